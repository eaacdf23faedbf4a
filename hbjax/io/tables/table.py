"""A table of numbers. It knows nothing of what the columns mean."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hbjax.support.files.errors import FileError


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

    @classmethod
    def of_columns(cls, where: str, name: str, columns: Mapping[str, Any]) -> "Table":
        """From named series, as the self-describing formats hold them."""
        series = [np.asarray(values, float).ravel() for values in columns.values()]
        if len({len(values) for values in series}) != 1:
            sizes = ", ".join(f"{key} {len(values)}" for key, values in zip(columns, series, strict=True))
            raise FileError(where, f"its series do not have one length ({sizes or 'none'}). Save it again.")
        return cls(where, name, np.stack(series, 1), tuple(map(str, columns)))

    @property
    def width(self) -> int:
        return self.rows.shape[1]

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
        return dataclasses.replace(
            self, rows=self.rows[1:], header=header, lines=lines, words=words, widths=widths
        )

    def require_numbers(self, columns: Iterable[int]) -> None:
        """Refuse text in these columns. The others may hold remarks."""
        if faults := [(self.words[c][0][0], self.words[c][1][0]) for c in columns if c in self.words]:
            row, text = min(faults)
            grouped = text.translate(str.maketrans("", "", ".,' \xa0\u202f+-")).isdigit()
            advice = (
                "Write numbers with one decimal mark and no grouping." if grouped else "Correct or remove it."
            )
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
        numbers = self.rows[:, column]
        empty, changes = np.isnan(numbers), numbers[1:] != numbers[:-1]
        texts = None
        if column in self.words:
            texts = np.full(len(numbers), "", object)
            texts[self.words[column][0]] = self.words[column][1]
            changes = (changes & ~(empty[1:] & empty[:-1])) | (texts[1:] != texts[:-1])
            empty &= texts == ""
        if empty.any():
            raise self.error("the id is empty. Give every row the id of its trace.", int(np.argmax(empty)))
        starts = np.append(0, np.flatnonzero(changes) + 1)
        return starts, [(texts is not None and texts[row]) or f"{numbers[row]:.15g}" for row in starts]
