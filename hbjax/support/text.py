"""Tables, counts and numbers as a person would write them."""

import dataclasses
import html
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Labelled:
    """A paragraph after a label, such as "Note:"."""

    label: str
    text: str


Block = str | Labelled | Sequence[Sequence[object]]
"""A line, a paragraph, or a table whose first row names its columns."""


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """Lines with right-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]


def count(number: int, noun: str) -> str:
    """Such as "1 trace" and "1,200 frames"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def some_names(known: Sequence[str], indices: Any) -> str:
    """Such as "2 traces (a.dat, b.dat)". Traces with no names go by their numbers."""
    names = [known[n] if known else str(n) for n in indices[:5]]
    if len(indices) > 5:
        names.append("...")
    return f"{count(len(indices), 'trace')} ({', '.join(names)})"


def figure(value: float) -> str:
    """Three significant digits, with no exponent for a number in the thousands."""
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:z.3g}"


def percent(value: float) -> str:
    return f"{value:.1%}"


def _lines(block: Block) -> list[str]:
    if isinstance(block, Labelled):
        indent = " " * min(len(block.label) + 1, 6)
        return textwrap.wrap(f"{block.label} {block.text}", 100, subsequent_indent=indent)
    return [block] if isinstance(block, str) else [*table(block), ""]


def as_text(blocks: Iterable[Block], notes: Iterable[str] = ()) -> str:
    """Each table is followed by an empty line, and each paragraph is wrapped."""
    blocks = [*blocks, *(Labelled("Note:", note) for note in notes)]
    return "\n".join(line for block in blocks for line in _lines(block)).rstrip("\n")


def _html_table(rows: Sequence[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in rows[1:])
    return f"<table><thead>{row(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _element(block: Block) -> str:
    if isinstance(block, Labelled):
        return f"<p><b>{html.escape(block.label)}</b> {html.escape(block.text)}</p>"
    return f"<p>{html.escape(block)}</p>" if isinstance(block, str) else _html_table(block)


def as_html(blocks: Iterable[Block], notes: Iterable[str] = ()) -> str:
    """The same for a page or a notebook. All text is escaped."""
    blocks = [*blocks, *(Labelled("Note:", note) for note in notes)]
    return "\n".join(_element(block) for block in blocks if block)


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def by_number(name: object) -> list[str | int]:
    """Sorts trace_2 before trace_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", str(name)))]


def nats(value: float) -> str:
    """Such as "3.2 nats" and "1,250 nats"."""
    return f"{value:,.0f} nats" if value >= 100 else f"{value:z.1f} nats"
