"""How a text table is written, judged from its first lines: separator, decimal mark, and first row."""

import csv
import dataclasses
import itertools
import re
import statistics

from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.tables.names import is_known, is_unit_row

COMMENTS = "%#@$&/"
MISSING = ("", "na", "n/a", "#n/a", "null", "none", "nan")
BLANKS = ' \t,;|"\xa0\x1a'

BROKEN_FORMULAS = ("#NAME?", "#REF!")
FAILED_FORMULAS = ("#DIV/0!", "#N/A", "#NULL!", "#NUM!", "#VALUE!", *BROKEN_FORMULAS)
"""A spreadsheet's error cells. They begin like comments, but a row that starts with one is data."""

_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}' \xa0\u202f])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_NUM_PROBES, _MAX_PREAMBLE = 20, 1000

Line = tuple[int, str]


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell: NaN if it is missing, and None if it is text."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-").replace("\N{FULLWIDTH FULL STOP}", ".")
    if cell.lower() in MISSING or cell in FAILED_FORMULAS:
        return float("nan")
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    try:
        return None if "_" in cell or (decimal == "," and "." in cell) else float(cell.replace(decimal, "."))
    except ValueError:
        return None


def is_comment(line: str) -> bool:
    line = line.lstrip(" ")
    return line[0] in COMMENTS and not line.startswith(FAILED_FORMULAS)


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line. A separator of None is any white space."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    spaced = line if separator else " ".join(line.split())
    return [
        cell.strip() for cell in next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
    ]


def _is_number(cell: str) -> bool:
    if not any(c.isdigit() for c in cell) or cell in FAILED_FORMULAS:
        return False
    return any(
        number(text, mark) is not None
        for text, mark in ((re.sub(r"[,.]", "", cell), "."), *((cell, m) for m in ".,"))
    )


def _is_word(cell: str) -> bool:
    return not _is_number(cell) and number(cell, ".") is None


def _has_numbers(line: str) -> bool:
    cells = [cell for cell in re.split(r'[\s;,|"]+', line[:10_000]) if cell]
    return 4 * sum(number(cell, ".") is not None for cell in cells) >= len(cells) and any(
        map(_is_number, cells)
    )


def _separator(probes: list[str], decimal: str | None) -> str | None:
    # Neither quoted text nor a list such as TrackMate's colour, r=255;g=0;b=0, holds a separator.
    bare = [re.sub(r'"[^"]*"|\b\w{1,20}=\w+(;\w+=\w+)+', "0", line).strip(" ") for line in probes]

    def usual(pattern: str) -> bool:
        return 2 * sum(re.search(pattern, line) is not None for line in bare) >= len(bare)

    # Semicolons come before commas, which may be decimal marks beside them.
    for separator in (";", "\t", "|"):
        if usual(re.escape(separator)):
            return separator
    spaced = usual(r"^[-+\d,eE]*\d( +[-+]?\d[-+\d,eE]*)+$")
    quoted = any('"' in line for line in probes)
    return "," if usual(",") and not spaced and (decimal != "," or quoted) else None


def _decimal(where: str, lines: list[Line], separator: str | None) -> str:
    """The mark in the cells. If every one could also be grouping thousands, the user must say."""
    doubtful: dict[str, tuple[int, str]] = {}
    for n, line in lines:
        for cell in filter(_is_number, split(line, separator)):
            mark = max(",.", key=cell.rfind)
            if mark not in cell:
                continue
            if cell.count(mark) > 1 and number(cell, other := ",."[mark == ","]) is not None:
                return other
            if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[,.]\d{3}", cell):
                return mark
            doubtful.setdefault(mark, (n, cell))
    for mark, (n, cell) in doubtful.items():
        if mark == "," or separator == ";":
            raise FileError(
                f"{where}, line {n}",
                f"the mark in {cell!r} may be decimal or may group thousands. If it is decimal, set decimal "
                f"(--decimal {mark}), and if it groups, --decimal {',.'[mark == ',']}",
            )
    return "."


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How to read a table.

    Attributes:
        first_line: the number of the table's first row of numbers.
        preamble: the lines above it.
        named_rows: the first column is text, so a row may begin like a comment.
        labelled: as for `parse_table`.
    """

    separator: str | None
    decimal: str
    first_line: int
    preamble: tuple[str, ...]
    named_rows: bool
    labelled: bool = False

    def header(self, least: int, most: int) -> tuple[str, ...]:
        """The last line above the numbers that has a name for each column, with any units beneath it."""
        fitting = []
        for line in self.preamble:
            bare = line.lstrip(" ").lstrip(COMMENTS).lstrip(" ")
            delimited = self.separator is not None and self.separator in bare
            names = split(bare, self.separator) if delimited else _spaced_names(bare, least)
            filled = len(names) - next((i for i, name in enumerate(names[::-1]) if name), 0)
            if filled < least and not (len(names) >= least and is_unit_row(names)):
                continue
            if delimited or (filled <= most and (not is_comment(line) or any(map(is_known, names)))):
                fitting.append(names[:filled])
        if len(fitting) > 1 and is_unit_row(fitting[-1]):
            pairs = zip(fitting[-2], fitting[-1] + [""] * len(fitting[-2]), strict=False)
            return tuple(_with_unit(name, unit.strip("()[]")) for name, unit in pairs)
        return tuple(fitting[-1]) if fitting else ()


def _with_unit(name: str, unit: str) -> str:
    is_said = unit in ("", "-") or name.endswith((f"({unit})", f"[{unit}]"))
    return name if is_said else f"{name} ({unit})"


def _spaced_names(line: str, width: int) -> list[str]:
    for names in (split(line, ";"), split(line, "\t"), split(line, ","), re.split(r"\s{2,}", line.strip())):
        if len(names) == width:
            return names
    if '"' in line:
        return split(line, None)
    # A unit in brackets belongs to the name before it.
    return re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", re.sub(r"(?i)\b(FRET) E\b", r"\1", line))


def sniff(where: str, lines: list[Line], decimal: str | None) -> Dialect:
    """From the first lines that are not blank."""
    body = list(itertools.islice(((n, line) for n, line in lines if not is_comment(line)), _MAX_PREAMBLE))
    probes = list(itertools.islice(filter(_has_numbers, (line for _, line in body)), _NUM_PROBES))
    if not probes:
        raise OtherFileError(where, "the file has no rows of numbers.")
    separator = _separator(probes, decimal)
    sample = [split(line, separator) for line in probes[len(probes) // 2 :]]
    texts = {
        column
        for column in range(min(map(len, sample)))
        if all(_is_word(row[column]) or not row[column] for row in sample)
        and any(row[column] for row in sample)
        and len(probes) > 1
    }
    usual = statistics.median_high(sum(map(bool, row)) for row in sample)

    def is_row(cells: list[str]) -> bool:
        words = [cell for column, cell in enumerate(cells) if _is_word(cell) and column not in texts]
        readable = sum(bool(cell) and not _is_word(cell) for cell in cells)
        # A header may number the frames, after the names of a few other columns.
        numbered = len(words) > 1 and cells[-9].isdecimal() if len(cells) > 9 else False
        if numbered and cells[-9:] == [str(int(cells[-9]) + n) for n in range(9)]:
            return False
        return (readable > len(words) or not words) and not any(map(is_known, words))

    # A title may be a number too, but it does not fill a row.
    rows = (split(line, separator) for _, line in body)
    start = next(
        (i for i, cells in enumerate(rows) if sum(map(bool, cells)) >= usual and is_row(cells)), None
    )
    if start is None:
        raise OtherFileError(where, "the file has no rows of numbers.")
    while start > 0 and is_row(split(body[start - 1][1], separator)):
        start -= 1
    first = body[start][0]
    preamble = tuple(line for _, line in itertools.takewhile(lambda line: line[0] < first, lines))
    dialect = Dialect(
        separator, decimal or _decimal(where, body[start:], separator), first, preamble, 0 in texts
    )
    halves = (
        re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line.strip()) for line in probes[len(probes) // 2 :]
    )
    return _one_column_or_two(where, dialect, first) if decimal is None and all(halves) else dialect


def sniff_labelled(where: str, lines: list[Line], decimal: str | None) -> Dialect:
    """`sniff` for a table that has a header and more words than numbers, so that its shape must tell."""
    body = [(n, line) for n, line in lines if not line.lstrip().startswith("#")]
    if len(body) < 2:
        raise OtherFileError(where, "it needs a header, and rows beneath it.")
    probes = [line for _, line in body[len(body) // 2 :][:_NUM_PROBES]]
    # A header has commas only if they part the cells, whatever the decimal mark.
    separator = _separator(probes, "." if any("," in line for _, line in body[: len(body) // 2]) else decimal)
    rows = [[cell for cell in split(line, separator) if cell] for _, line in body]
    width = statistics.median_low(map(len, rows[len(rows) // 2 :]))
    headers = [
        i for i, cells in enumerate(rows[:-1]) if len(cells) >= max(width, 2) and all(map(_is_word, cells))
    ]
    if not headers:
        raise OtherFileError(where, "it needs a header with a name for each column, and rows beneath it.")
    # A title may fill a row too, so the header is the last row of words before the numbers, if there are any.
    numbers = next((i for i, cells in enumerate(rows) if i > headers[0] and not all(map(_is_word, cells))), 0)
    start = 1 + max((i for i in headers if i < numbers), default=headers[0])
    if start < len(body) - 1 and is_unit_row(rows[start]) and all(map(_is_word, rows[start])):
        start += 1
    preamble = tuple(line for _, line in body[:start])
    mark = decimal or _decimal(where, body[start:], separator)
    return Dialect(separator, mark, body[start][0], preamble, named_rows=True, labelled=True)


def _one_column_or_two(where: str, dialect: Dialect, line: int) -> Dialect:
    """Lines such as "0,25" hold one number or two, and only a header can tell."""
    if dialect.separator != "," or (dialect.preamble and "," in dialect.preamble[-1]):
        return dialect
    if dialect.preamble and is_known(dialect.preamble[-1]):
        return dataclasses.replace(dialect, separator=None, decimal=",")
    raise FileError(
        f"{where}, line {line}",
        "the comma may be a decimal mark or may part two columns. Set decimal (--decimal , or --decimal .).",
    )
