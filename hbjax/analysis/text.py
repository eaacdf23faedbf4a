"""Tables, counts and numbers as a person would write them."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from hbjax.ensemble import Traces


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


def some_names(traces: Traces, indices: np.ndarray) -> str:
    """Such as "2 traces (a.dat, b.dat)". Traces with no names go by their numbers."""
    names = [traces.names[n] if traces.names else str(n) for n in indices[:5]] + ["..."] * (len(indices) > 5)
    return f"{count(len(indices), 'trace')} ({', '.join(names)})"


def figure(value: float) -> str:
    """Three significant digits, with no exponent for a number in the thousands."""
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:z.3g}"


def note_lines(notes: Iterable[str]) -> list[str]:
    """Each note, wrapped."""
    return [textwrap.fill(f"Note: {note}", 100, subsequent_indent="      ") for note in notes]
