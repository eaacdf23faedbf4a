"""Excel workbooks. Each sheet is read as the table that its cells would make as text."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.io.tables.parsing import parse_table
from hbjax.io.tables.reading import read_table
from hbjax.io.tables.table import Table
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.limits import check_frames
from hbjax.support.files.source import Source

MARKER = "xl/workbook.xml"
OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"

_ROWS_IN_BLOCK = 10_000
_MAX_ROWS = 2**20


def _text(cell: Any) -> str:
    if cell is None or isinstance(cell, int | float):
        return "" if cell is None else repr(cell)
    return '"' + " ".join(str(cell).split()).replace('"', '""') + '"'


def _blocks(where: str, sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # The stated ones may be false.
    lines = []
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        check_frames(where, number, len(row))
        if number > _MAX_ROWS:
            raise FileError(where, "it claims more rows than Excel has. Save it again.")
        lines.append("\t".join(map(_text, row)) + "\t\n")
        if len(lines) == _ROWS_IN_BLOCK:
            yield "".join(lines)
            lines = []
    yield "".join(lines)


def each_sheet(source: Source, decimal: str | None, read: Callable[[Table], Any]) -> tuple[list, list[str]]:
    """What `read` makes of each sheet, and the titles of those that hold something else."""
    import openpyxl

    parts, passed = [], {}
    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles and extensions that are not read.
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            where = f"{source}, sheet {sheet.title}"
            name = f"{source.name}:{sheet.title}" if len(sheets) > 1 else source.name
            try:
                parts.append(read(parse_table(where, name, _blocks(where, sheet), decimal, full_rows=True)))
            except OtherFileError as error:
                passed[sheet.title] = error
    if not parts:
        raise next(iter(passed.values()), OtherFileError(source, "it has no sheet of cells."))
    return parts, list(passed)


def read_excel(source: Source, options: Options) -> Contents:
    parts, passed = each_sheet(source, options.decimal, lambda table: read_table(table, options))
    notes = (
        [f"Skipped as not holding traces: the sheets {', '.join(passed)} of {source.name}."] if passed else []
    )
    return Contents.joined(parts[0].format, parts, *notes)
