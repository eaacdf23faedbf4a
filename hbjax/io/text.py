"""A table of numbers from a text file. It knows nothing of what the columns mean."""

import codecs
import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENTS = "%#@$&"
# A spreadsheet's failed formulas begin like comments, but a row that starts with one is data.
_FAILED_FORMULAS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
# Semicolons come before commas, which may be decimal marks beside them. None means any white space.
_SEPARATORS = ("\t", ";", ",", None)


class NoTableError(ValueError):
    """The file holds no table of numbers at all."""


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells of a file.

    Attributes:
        rows: the numbers, with NaN for every other cell.
        lines: the line of the file that each row came from.
        header: the names of the columns, if there are any.
        words: for each column that has text in it, the first such row and its text.
    """

    path: Path
    rows: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    header: tuple[str, ...]
    words: dict[int, tuple[int, str]]

    def error(self, message: str, row: int | None = None) -> ValueError:
        """An error that names the file and, given a row, its line."""
        return ValueError(f"{self.path}{'' if row is None else f', line {self.lines[row]}'}: {message}")

    def require_numbers(self, columns: Iterable[int]) -> None:
        """Refuse text in these columns. The others may hold remarks."""
        if faults := [self.words[column] for column in columns if column in self.words]:
            row, text = min(faults)
            advice = (
                "Write numbers with a decimal point and no grouping."
                if "," in text
                else "Correct or remove it."
            )
            raise self.error(f"{text[:40]!r} is not a number. {advice}", row)


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:
        raise NoTableError(f"{path}: this is not a text file. Export the traces as columns of text.")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(
                f"{path}: the file is marked as {encoding} but is damaged. Save it again."
            ) from None
        return raw.decode("cp1252", errors="replace")


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip().strip('"').strip() for cell in line.split(separator)]


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan if cell.lower() in _MISSING else None


def _separator(line: str) -> str | None:
    return next(separator for separator in _SEPARATORS if separator is None or separator in line.strip())


def _is_comment(line: str) -> bool:
    return line[0] in _COMMENTS and not line.startswith(_FAILED_FORMULAS)


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers. One bad cell makes it a faulty row, not a title."""
    cells = [cell for cell in re.split(r'[\s;,"]+', line) if cell]
    return 2 * sum(_number(cell) is not None for cell in cells) > len(cells)


def _header(lines: list[str], widths: range) -> tuple[str, ...]:
    """The last line above the numbers that has a name for each column."""
    for line in reversed(lines):
        bare = line.lstrip(" ").lstrip(_COMMENTS).lstrip(" ")
        names = _cells(bare, _separator(bare))
        if _separator(bare) is None:
            # A unit in brackets belongs to the name before it.
            names = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", " ".join(names).replace("FRET E", "FRET"))
        while names and not names[-1]:
            names.pop()
        if len(names) in widths:
            return tuple(names)
    return ()


def read_table(path: Path) -> Table:
    """Parse a file with any title, header, comments and blank lines around one table of numbers."""
    lines = re.split(r"\r\n|\r|\n", _decode(path).rstrip("\x1a"))
    content = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"\xa0')]
    body = [(n, line) for n, line in content if not _is_comment(line.lstrip())]
    start = next((i for i, (_, line) in enumerate(body) if _is_data(line)), None)
    if start is None:
        raise NoTableError(f"{path}: the file has no rows of numbers.")
    body = body[start:]
    first_line, separator = body[0][0], _separator(body[0][1])
    cells = [_cells(line.lstrip(" "), separator) for _, line in body]

    # A separator at the end of each line makes no column, unless the header names one there.
    width = len(cells[0])
    while width > 1 and not any(row[width - 1] for row in cells if len(row) >= width):
        width -= 1
    above = [line for n, line in content if n < first_line]
    header = _header(above, range(width, len(cells[0]) + 1))
    if not header and above and "donor" in above[-1].lower() and "acceptor" in above[-1].lower():
        raise ValueError(
            f"{path}: the header does not have one name for each of the {width} columns. Correct it."
        )

    rows = np.full((len(body), max(width, len(header))), np.nan)
    words: dict[int, tuple[int, str]] = {}
    for index, ((n, _), row) in enumerate(zip(body, cells, strict=True)):
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"{path}, line {n}: {len(row)} columns, but line {first_line} has {width}. "
                "The file may be cut short; correct or remove the line."
            )
        numbers = [_number(cell) for cell in row[:width]]
        rows[index, :width] = numbers
        if None in numbers:
            for column in (column for column, number in enumerate(numbers) if number is None):
                words.setdefault(column, (index, row[column]))
    return Table(path, rows, np.array([n for n, _ in body]), header, words)
