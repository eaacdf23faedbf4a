"""Excel workbooks. Each sheet is read as the table that its cells would make as text."""

import functools
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.limits import check_frames
from hbjax.support.files.source import Source
from hbjax.tables.options import Options
from hbjax.tables.parsing import parse_table
from hbjax.tables.questions import answered
from hbjax.tables.reading import read_table
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table

MARKER = "xl/workbook.xml"
OLD_SIGNATURE = b"\xd0\xcf\x11\xe0"

_ROWS_IN_BLOCK = 10_000
_MAX_ROWS = 2**20


def _text(cell: Any) -> str:
    if cell is None or isinstance(cell, int | float):
        return "" if cell is None else repr(cell)
    return '"' + " ".join(unicodedata.normalize("NFC", str(cell)).split()).replace('"', '""') + '"'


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


def each_sheet(
    source: Source, decimal: str | None, read: Callable[[Table], Any], things: str, *, labelled: bool = False
) -> tuple[list, list[str]]:
    """What `read` makes of each visible sheet, and notes on those that are hidden or do not hold `things`."""
    import openpyxl

    parts, passed = [], {}
    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # About styles and extensions that are not read.
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        hidden = [sheet.title for sheet in sheets if sheet.sheet_state != "visible"]
        for sheet in (sheet for sheet in sheets if sheet.title not in hidden):
            where = f"{source}, sheet {sheet.title}"
            name = f"{source.name}:{sheet.title}" if len(sheets) > 1 else source.name
            try:
                table = parse_table(
                    where, name, _blocks(where, sheet), decimal, full_rows=True, labelled=labelled
                )
                parts.append(read(table))
            except OtherFileError as error:
                passed[sheet.title] = error
    if not parts:
        raise next(iter(passed.values()), OtherFileError(source, "it has no visible sheet of cells."))
    skipped = {f"not holding {things}": list(passed), "hidden": hidden}
    return parts, [
        f"Skipped as {why}: the sheets {', '.join(sheets)} of {source.name}."
        for why, sheets in skipped.items()
        if sheets
    ]


def read_excel(source: Source, options: Options) -> Contents:
    def read(table: Table) -> Contents:
        return answered(functools.partial(read_table, table), options)

    parts, notes = each_sheet(source, options.decimal, read, "traces")
    return Contents.joined(parts[0].format, parts, *notes)
