"""From lines of text to a `Table`, a block at a time, so that memory is little more than the numbers."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_frames
from hbjax.support.text import count
from hbjax.tables.dialect import (
    BLANKS,
    BROKEN_FORMULAS,
    COMMENTS,
    FAILED_FORMULAS,
    MISSING,
    Dialect,
    Line,
    is_comment,
    number,
    sniff,
    sniff_labelled,
    split,
)
from hbjax.tables.names import is_known
from hbjax.tables.recording import extent
from hbjax.tables.table import Table

_ALIKE_ROWS = 50
"""How many rows show the form that the last number of a file should have."""

_LEADING_ZEROS = re.compile(r"00(?:(?<=0[.,]00)\d{15}|000000[1-9])")
"""A long number below 0.01, or one padded with zeros. Starting with plain text keeps the search quick."""

_SPELLINGS = sorted({form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"})


def _numbered(where: str, blocks: Iterable[str], ends: list[bool]) -> Iterator[list[Line]]:
    """Each block's lines that are not blank. `ends` is told whether each block ends its last line."""
    first = 1
    for block in blocks:
        if "\0" in block:
            line = first + block.count("\n", 0, block.index("\0"))
            raise FileError(f"{where}, line {line}", "this is not text. The file is damaged; copy it again.")
        lines = block.split("\n")
        ends.append(not lines[-1].strip(BLANKS))
        yield [(n, line) for n, line in enumerate(lines, first) if line.strip(BLANKS)]
        first += len(lines) - 1


def _is_row(line: str, dialect: Dialect) -> bool:
    if dialect.labelled:
        return not line.lstrip().startswith("#")  # A path begins like other comments.
    if not is_comment(line):
        return True
    cells = split(line, dialect.separator)
    return (
        dialect.named_rows
        and len(cells) > 1
        and all(number(c, dialect.decimal) is not None for c in cells[1:])
    )


def _without_repeated_headings(lines: list[Line], dialect: Dialect) -> list[Line]:
    """Some programs write the titles and the header again before each sweep. They count as empty lines."""
    if not dialect.preamble or is_comment(header := dialect.preamble[-1]):
        return lines
    # Titles may differ in their numbers. A header may not, since Cy3,Cy5 is not Cy5,Cy3.
    titles = {_without_numbers(line) for line in dialect.preamble[:-1] if re.search(r"[^\W\d_]{2}", line)}
    heading: set[int] = set()
    # The next block may open with the header, after titles that end this one.
    for end in [index for index, line in enumerate(lines) if line[1] == header] + [len(lines)]:
        start = end
        while start > 0 and _without_numbers(lines[start - 1][1]) in titles:
            start -= 1
        heading.update(range(start, end + 1))
    if heading == {len(lines)}:
        return lines
    return [line for index, line in enumerate(lines) if index not in heading]


def _without_numbers(line: str) -> str:
    return re.sub(r"[-+\d\s]+", "0", line)


def _widths(where: str, lines: list[Line], separator: str | None, quoted: bool) -> np.ndarray:
    if quoted:
        for n, line in lines:
            if line.count('"') % 2:
                raise FileError(f"{where}, line {n}", "a quotation mark is not closed. Correct the line.")
        return np.array([len(split(line, separator)) for _, line in lines])
    return np.array([line.count(separator) + 1 if separator else len(line.split()) for _, line in lines])


def _parse(
    text: str, width: int, dialect: Dialect
) -> tuple[np.ndarray, dict[int, tuple[np.ndarray, np.ndarray]]]:
    import pandas as pd

    # Before 3.1, pandas' quick converter keeps 17 digits, among which it counts leading zeros.
    exact = _LEADING_ZEROS.search(text) and tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    frame = pd.read_csv(
        io.StringIO(text),
        sep=dialect.separator or r"\s+",
        decimal=dialect.decimal if dialect.decimal != dialect.separator else ".",
        header=None,
        names=range(width),
        index_col=False,
        skipinitialspace=dialect.separator != "\t",
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=_SPELLINGS,
        low_memory=False,
        **({"float_precision": "round_trip"} if exact else {}),
    )
    words = {}
    for column in [column for column, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"]:
        codes, distinct = pd.factorize(frame[column])
        cells = np.array([*(" ".join(str(cell).split()) for cell in distinct), ""], object)
        values = [number(cell, dialect.decimal) for cell in cells]
        if column == 0 and width > 1:  # This is usually the id or the time, which no row may lack.
            values = [
                None if cell in BROKEN_FORMULAS else value for cell, value in zip(cells, values, strict=True)
            ]
        frame[column] = np.array(values, float)[codes]
        rows = np.flatnonzero(np.array([value is None for value in values])[codes])
        if len(rows):
            words[column] = rows, cells[codes[rows]]
    return frame.to_numpy(float), words


def _check_ending(where: str, lines: list[Line], separator: str | None, width: int) -> None:
    """With no line end after it, the last row may be only the start of one."""
    rows = [split(line, separator) for _, line in lines]
    *before, last = (row[-1] for row in rows)
    *forms, form = (
        re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", cell)).replace("-", "+") for cell in (*before, last)
    )
    # Only a writer with a fixed number of digits keeps a zero at the end.
    fixed = (
        len(before) > 1
        and len(set(forms)) == 1
        and any(re.search(r"[.,]\d+0($|[eE])", cell) for cell in before)
    )
    clipped = fixed and last and form != forms[0] and forms[0].startswith(form)
    if clipped or (before and len(rows[-1]) < min(len(rows[-2]), width)):
        raise FileError(
            f"{where}, line {lines[-1][0]}",
            "the last row has fewer digits or cells than those above it, so the file seems cut short. "
            "If it is "
            "whole, end the line.",
        )


def _fitted(rows: np.ndarray, width: int) -> np.ndarray:
    """With this many columns, of which any new ones are empty."""
    extra = width - rows.shape[1]
    return np.pad(rows, [(0, 0), (0, extra)], constant_values=np.nan) if extra > 0 else rows[:, :width]


class _Body:
    """The rows of a table, as its blocks of lines come in. The fields are those of `Table`."""

    def __init__(self, where: str, dialect: Dialect) -> None:
        self.where, self.dialect = where, dialect
        self.rows = np.empty((0, 1))
        self.lines: list[np.ndarray] = []
        self.words: dict[int, list] = {}
        self.widths: list[tuple[int, int]] = []
        self.tail: list[Line] = []
        self.comments: list[int] = []
        self.num_failed = 0

    def add(self, content: list[Line]) -> None:
        dialect = self.dialect
        size = len(self.rows)
        content = _without_repeated_headings(content, dialect)
        marks = COMMENTS + " "  # Only a line that begins with one of these can be a comment.
        lines = [line for line in content if line[1][0] not in marks or _is_row(line[1], dialect)]
        if len(lines) < len(content):
            self.comments += [n for n, _ in set(content) - set(lines)]
        if not lines:
            return
        text = "\n".join([line for _, line in lines]).replace("\x1a", "")
        text = text if dialect.separator else re.sub(r"[^\S \t\n]", " ", text)
        counts = _widths(self.where, lines, dialect.separator, '"' in text)
        check_frames(self.where, size + len(lines), max(int(counts.max()), self.rows.shape[1]))
        if "#" in text:
            self.num_failed += sum(map(text.count, FAILED_FORMULAS))
        values, texts = _parse(text, int(counts.max()), dialect)
        for column, (rows, cells) in texts.items():
            self.words.setdefault(column, []).append((size + rows, cells))
        changes = np.flatnonzero(np.diff(counts, prepend=self.widths[-1][1] if size else 0))
        self.widths += [(size + int(row), int(counts[row])) for row in changes]
        self.lines.append(np.array([n for n, _ in lines], np.int32))
        self.tail = (self.tail + lines[-_ALIKE_ROWS - 1 :])[-_ALIKE_ROWS - 1 :]

        # A separator at the end of each line makes no column.
        width = max([extent(~np.isnan(values).all(0)), *(column + 1 for column in texts)])
        if width > self.rows.shape[1]:
            self.rows = _fitted(self.rows, width)
        # In place, since joining all blocks at the end would take twice the memory.
        self.rows.resize((size + len(lines), self.rows.shape[1]), refcheck=False)
        self.rows[size:] = _fitted(values, self.rows.shape[1])

    def header(self) -> tuple[str, ...]:
        dialect, width = self.dialect, self.rows.shape[1]
        header = dialect.header(width, max(count for _, count in self.widths))
        above = re.findall(r"[^\W_]{4,}", dialect.preamble[-1]) if dialect.preamble else []
        if header or sum(map(is_known, above)) < 2:
            return header
        # If it fits the first row, the fault is in a later one.
        if header := dialect.header(min(width, self.widths[0][1]), width):
            return header
        raise FileError(
            self.where, f"the header does not have one name for each of the {width} columns. Correct it."
        )


def parse_table(
    where: str,
    name: str,
    blocks: Iterable[str],
    decimal: str | None,
    *,
    full_rows: bool = False,
    labelled: bool = False,
) -> Table:
    """One table of numbers, with any title, header, comments and blank lines around it.

    With `full_rows` no row can have been cut short, so a short one ends in empty cells. A `labelled`
    table is one that a person typed, with a header and a name in each row. It need hold no number.
    """
    ends: list[bool] = []
    numbered = _numbered(where, blocks, ends)
    first = next(numbered, [])
    dialect = (sniff_labelled if labelled else sniff)(where, first, decimal)
    body = _Body(where, dialect)
    for content in itertools.chain([[line for line in first if line[0] >= dialect.first_line]], numbered):
        body.add(content)
    size, width = body.rows.shape
    if not ends[-1] and not labelled:
        _check_ending(where, body.tail, dialect.separator, width)

    header = body.header()
    lines = np.concatenate(body.lines)
    check_frames(where, size, len(header))
    words = {
        column: (np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))
        for column, parts in body.words.items()
    }
    gaps = np.flatnonzero(np.diff(lines) > 1) + 1
    comments = np.diff(np.searchsorted(np.sort(body.comments), [lines[gaps - 1], lines[gaps]]), axis=0)[0]
    blanks = np.repeat(gaps, lines[gaps] - lines[gaps - 1] - 1 - comments)
    failed = f"Treated as missing: {count(body.num_failed, 'cell')} of {name} with a spreadsheet's error."
    rows = _fitted(body.rows, max(width, len(header)))
    widths = () if full_rows else tuple(body.widths)
    notes = (failed,) if body.num_failed else ()
    return Table(
        where, name, rows, header, lines, words, widths, dialect.preamble, notes, tuple(blanks.tolist())
    )
