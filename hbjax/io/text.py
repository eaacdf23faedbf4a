"""A table of numbers from a text file. It knows nothing of what the columns mean."""

import codecs
import dataclasses
import re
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
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
# Semicolons come before commas, which may be decimal marks beside them. None means any white space.
_SEPARATORS = ("\t", ";", ",", None)


class NoTableError(ValueError):
    """The file holds no table of numbers at all."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Numbers, the line of the file that each row came from, and the column names if there are any."""

    path: Path
    rows: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    header: tuple[str, ...]

    def error(self, message: str, row: int | None = None) -> ValueError:
        """An error that names the file and, given a row, its line."""
        return ValueError(f"{self.path}{'' if row is None else f', line {self.lines[row]}'}: {message}")


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw:
        raise NoTableError(f"{path}: this is not a text file. Export the traces as columns of text.")
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise ValueError(f"{path}: the file is marked as {encoding} but is damaged. Save it again.") from None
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


def _is_data(line: str) -> bool:
    """Whether a line is mostly numbers. One bad cell makes it a faulty row, not a title."""
    cells = [cell for cell in re.split(r'[\s;,"]+', line) if cell]
    return 2 * sum(_number(cell) is not None for cell in cells) > len(cells)


def _header(lines: list[str], separator: str | None, width: int) -> tuple[str, ...]:
    """The last line above the numbers that has a name for each column."""
    for line in reversed(lines):
        names = _cells(line.strip().lstrip('"').lstrip(_COMMENTS).strip(), separator)
        if separator is None:
            # A unit in brackets belongs to the name before it.
            names = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", " ".join(names).replace("FRET E", "FRET"))
        while names and not names[-1]:
            names.pop()
        if len(names) == width:
            return tuple(names)
    return ()


def read_table(path: Path) -> Table:
    """Parse a file with any title, header, comments and blank lines around one table of numbers."""
    lines = re.split(r"\r\n|\r|\n", _decode(path).rstrip("\x1a"))
    content = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"\xa0')]
    body = [(n, line) for n, line in content if line.lstrip()[0] not in _COMMENTS]
    start = next((i for i, (_, line) in enumerate(body) if _is_data(line)), None)
    if start is None:
        raise NoTableError(f"{path}: the file has no rows of numbers.")
    body = body[start:]
    separator = _separator(body[0][1])

    rows = []
    for n, line in body:
        cells = _cells(line.lstrip(" "), separator)
        row = [_number(cell) for cell in cells]
        if None in row:
            cell = cells[row.index(None)]
            advice = "Write numbers with a decimal point and no grouping." if "," in cell else "Correct or remove it."
            raise ValueError(f"{path}, line {n}: {cell[:40]!r} is not a number. {advice}")
        rows.append(row)
    width = len(rows[0])
    while width > 1 and all(len(row) < width or row[width - 1] != row[width - 1] for row in rows):
        width -= 1  # A separator at the end of each line makes no column.
    for (n, _), row in zip(body, rows, strict=True):
        if len(row) < width or any(value == value for value in row[width:]):
            raise ValueError(
                f"{path}, line {n}: {len(row)} columns, but line {body[0][0]} has {width}. "
                "The file may be cut short; correct or remove the line."
            )
    header = _header([line for n, line in content if n < body[0][0]], separator, width)
    return Table(path, np.array([row[:width] for row in rows], np.float64), np.array([n for n, _ in body]), header)
