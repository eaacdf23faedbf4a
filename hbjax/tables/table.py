"""A table of numbers. It knows nothing of what the columns mean."""

import dataclasses
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hbjax.support.files.errors import FileError
from hbjax.tables.dialect import number
from hbjax.tables.names import meaning


def _cells(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers, and the rows and the text of the other cells."""
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False), np.empty(0, int), np.empty(0, object)
    distinct, codes = np.unique(values.astype(str), return_inverse=True)
    distinct = np.array([unicodedata.normalize("NFC", cell) for cell in distinct], object)
    numbers = [number(cell, ".") for cell in distinct]
    rows = np.flatnonzero(np.array([number is None for number in numbers], bool)[codes])
    return np.array(numbers, float)[codes], rows, distinct[codes[rows]]


@dataclasses.dataclass(frozen=True)
class Table:
    """The cells of a file, of a sheet or of an array.

    Attributes:
        where, name: what errors call it, and what its traces are called.
        rows: the numbers, with NaN for every other cell.
        header: the names of the columns, if there are any.
        lines: the line of the file that each row came from, if it is text.
        words: for each column that has text in it, those rows and their text.
        widths: the row and its number of cells, wherever that number changes.
        preamble: the lines above the table.
        notes: what was assumed in reading it.
        blanks: for each empty line within the table, the row that follows it.
        in_seconds: the columns that were dates or times of day, and now count seconds.
        subtracted: the columns of background that have been taken from their channels.
    """

    where: str
    name: str
    rows: Float[np.ndarray, "rows columns"]
    header: tuple[str, ...] = ()
    lines: Int[np.ndarray, " rows"] | None = None
    words: dict[int, tuple[np.ndarray, np.ndarray]] = dataclasses.field(default_factory=dict)
    widths: tuple[tuple[int, int], ...] = ()
    preamble: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    blanks: tuple[int, ...] = ()
    in_seconds: tuple[int, ...] = ()
    subtracted: tuple[int, ...] = ()

    @classmethod
    def of_columns(cls, where: str, name: str, columns: Mapping[str, Any]) -> "Table":
        """From named series, as the self-describing formats hold them."""
        return cls.of_series(where, name, list(map(str, columns)), list(columns.values()))

    @classmethod
    def of_series(cls, where: str, name: str, header: Sequence[str], series: Sequence[Any]) -> "Table":
        """The same, for names that may repeat. A series may hold text."""
        cells = [_cells(np.ravel(values)) for values in series]
        if len({len(numbers) for numbers, _, _ in cells}) != 1:
            sizes = ", ".join(f"{key} {len(pair[0])}" for key, pair in zip(header, cells, strict=True))
            raise FileError(where, f"its series do not have one length ({sizes or 'none'}). Save it again.")
        words = {column: (rows, texts) for column, (_, rows, texts) in enumerate(cells) if len(rows)}
        return cls(where, name, np.stack([pair[0] for pair in cells], 1), tuple(header), words=words)

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def title(self, column: int) -> str:
        """What a message calls a column."""
        return self.header[column] if self.header and self.header[column] else f"column {column + 1}"

    def seconds(self, column: int) -> float | None:
        """The length of a time column's unit, if that is known."""
        if column in self.in_seconds:
            return 1.0
        return meaning(self.header[column]).seconds if self.header else None

    def key(self, column: int) -> str | int:
        """What `columns` calls it: its name, if that is plain and its own, or else its position."""
        name = self.header[column] if self.header else ""
        plain = name and not name.isdecimal() and not set(name) & set(",=*")
        return (
            name
            if plain and [title.casefold() for title in self.header].count(name.casefold()) == 1
            else column
        )

    def cells(self, column: int) -> np.ndarray:
        """The column's numbers or, if it has any text, its cells as text. An empty one is then ""."""
        numbers = self.rows[:, column]
        if column not in self.words:
            return numbers
        texts = np.full(len(numbers), "", object)
        filled = ~np.isnan(numbers)
        texts[filled] = [f"{number:.15g}" for number in numbers[filled]]
        texts[self.words[column][0]] = self.words[column][1]
        return texts

    def error(self, message: str, row: int | None = None) -> FileError:
        """An error that names the file and, given a row, its line."""
        place = (
            "" if row is None else f", row {row + 1}" if self.lines is None else f", line {self.lines[row]}"
        )
        return FileError(self.where + place, message)

    def without_first_row(self, header: tuple[str, ...]) -> "Table":
        lines = None if self.lines is None else self.lines[1:]
        words = {column: (rows - 1, texts) for column, (rows, texts) in self.words.items()}
        widths = tuple((max(row - 1, 0), count) for row, count in self.widths)
        blanks = tuple(row - 1 for row in self.blanks if row > 1)
        return dataclasses.replace(
            self, rows=self.rows[1:], header=header, lines=lines, words=words, widths=widths, blanks=blanks
        )

    def require_numbers(self, columns: Iterable[int]) -> None:
        """Refuse text in these columns. The others may hold remarks."""
        if faults := [(self.words[c][0][0], self.words[c][1][0]) for c in columns if c in self.words]:
            row, text = min(faults)
            grouped = text.translate(str.maketrans("", "", ".,' \xa0\u202f+-")).isdigit()
            advice = "Write all numbers with the same decimal mark." if grouped else "Correct or remove it."
            raise self.error(f"{text[:40]!r} is not a number. {advice}", row)

    def require_whole_rows(self) -> None:
        """Refuse a row with more or fewer cells than the first. Remarks at the end may be left out."""
        if len(self.widths) < 2 and (not self.widths or self.widths[0][1] >= self.width):
            return
        first = self.widths[0][1]
        numeric = [c for c in range(self.width) if not np.isnan(self.rows[:, c]).all()]
        needed = numeric[-1] + 1 if numeric else 0
        faults = [
            (row, count) for row, count in self.widths if count < min(needed, max(first, len(self.header)))
        ]
        beyond = ~np.isnan(self.rows[:, max(first, len(self.header)) :]).all(1)
        if beyond.any():
            row = int(np.argmax(beyond))
            faults.append((row, [count for start, count in self.widths if start <= row][-1]))
        if faults:
            row, count = min(faults)
            expected = len(self.header) or first
            advice = "The file may be cut short; correct or remove the line."
            raise self.error(f"{count} columns, but the table has {expected}. {advice}", row)

    def labels(self, column: int) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Where each run of equal cells starts, and its cell as text."""
        cells = self.cells(column)
        empty = cells == "" if cells.dtype == object else np.isnan(cells)
        if empty.any():
            raise self.error("the id is empty. Give every row the id of its trace.", int(np.argmax(empty)))
        starts = np.append(0, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
        return starts, [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells[starts]]
