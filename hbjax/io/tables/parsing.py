"""From lines of text to a `Table`, a block at a time, so that memory is little more than the numbers."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from hbjax.analysis.text import count
from hbjax.files.errors import FileError
from hbjax.files.limits import check_frames
from hbjax.io.tables.dialect import BLANKS, COMMENTS, MISSING, Dialect, Line, is_comment, number, sniff, split
from hbjax.io.tables.names import is_known
from hbjax.io.tables.table import Table

_ALIKE_ROWS = 50
"""How many rows show the form that the last number of a file should have."""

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
    if not is_comment(line):
        return True
    cells = split(line, dialect.separator)
    return (
        dialect.named_rows
        and len(cells) > 1
        and all(number(c, dialect.decimal) is not None for c in cells[1:])
    )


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
    )
    words = {}
    for column in [column for column, dtype in enumerate(frame.dtypes) if dtype.kind not in "iuf"]:
        codes, distinct = pd.factorize(frame[column])
        cells = np.array([*(str(cell).strip() for cell in distinct), ""], object)
        values = [number(cell, dialect.decimal) for cell in cells]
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


def _stacked(where: str, parts: list[np.ndarray], width: int) -> np.ndarray:
    """The blocks as one array. Each is let go as soon as it is copied."""
    check_frames(where, sum(map(len, parts)), width)
    rows, at = np.empty((sum(map(len, parts)), width)), 0
    while parts:
        part = parts.pop(0)[:, :width]
        rows[at : at + len(part), : part.shape[1]], rows[at : at + len(part), part.shape[1] :] = part, np.nan
        at += len(part)
    return rows


def parse_table(
    where: str, name: str, blocks: Iterable[str], decimal: str | None, *, full_rows: bool = False
) -> Table:
    """One table of numbers, with any title, header, comments and blank lines around it.

    With `full_rows` no row can have been cut short, so a short one ends in empty cells.
    """
    ends: list[bool] = []
    numbered = _numbered(where, blocks, ends)
    first = next(numbered, [])
    dialect = sniff(where, first, decimal)
    parts, places, tail = [], [], first[:0]
    words: dict[int, list] = {}
    widths: list[tuple[int, int]] = []
    size = used = num_comments = 0
    for content in itertools.chain([[line for line in first if line[0] >= dialect.first_line]], numbered):
        lines = [(n, line) for n, line in content if line[0] not in COMMENTS + " " or _is_row(line, dialect)]
        if not lines:
            continue
        num_comments += sum(n < lines[-1][0] for n, _ in set(content) - set(lines)) if lines != content else 0
        text = "\n".join(line for _, line in lines).replace("\x1a", "")
        text = text if dialect.separator else re.sub(r"[^\S \t\n]", " ", text)
        counts = _widths(where, lines, dialect.separator, '"' in text)
        check_frames(where, size + len(lines), int(counts.max()))
        values, texts = _parse(text, int(counts.max()), dialect)
        for column, (rows, cells) in texts.items():
            words.setdefault(column, []).append((size + rows, cells))
        changes = np.flatnonzero(np.diff(counts, prepend=widths[-1][1] if widths else 0))
        widths += [(size + int(row), int(counts[row])) for row in changes]
        # A separator at the end of each line makes no column.
        used = max(
            used, *np.flatnonzero(~np.isnan(values).all(0))[-1:] + 1, *(column + 1 for column in texts), 1
        )
        parts.append(values)
        places.append(np.array([n for n, _ in lines], np.int32))
        size, tail = size + len(lines), (tail + lines[-_ALIKE_ROWS - 1 :])[-_ALIKE_ROWS - 1 :]
    if not ends[-1]:
        _check_ending(where, tail, dialect.separator, used)

    header = dialect.header(used, max(count for _, count in widths))
    if (
        not header
        and dialect.preamble
        and sum(map(is_known, re.findall(r"[^\W_]{4,}", dialect.preamble[-1]))) > 1
    ):
        if len(widths) > 1:  # The fault is in a row, not in the header.
            header = dialect.header(min(used, widths[0][1]), used)
        if not header:
            raise FileError(
                where, f"the header does not have one name for each of the {used} columns. Correct it."
            )
    lines_of_rows = np.concatenate(places)
    num_blank = int(lines_of_rows[-1] - lines_of_rows[0]) + 1 - size - num_comments
    return Table(
        where,
        name,
        _stacked(where, parts, max(used, len(header))),
        header,
        lines_of_rows,
        {
            column: (np.concatenate([p[0] for p in found]), np.concatenate([p[1] for p in found]))
            for column, found in words.items()
        },
        () if full_rows else tuple(widths),
        dialect.preamble,
        (f"{name}: {count(num_blank, 'empty row')} within the table took no time.",) if num_blank > 0 else (),
    )
