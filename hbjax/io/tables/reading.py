"""The molecules in any table."""

import dataclasses

from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.io.tables import programs
from hbjax.io.tables.layouts import arrange, by_rows
from hbjax.io.tables.named import chosen_layout, named_layout
from hbjax.io.tables.names import is_known
from hbjax.io.tables.table import Table
from hbjax.io.tables.unnamed import guessed_layout, unfolded, with_first_row_as_header
from hbjax.support.files.conventions import LAYOUTS


def read_table(table: Table, options: Options, *, prefer_signal: bool = False) -> Contents:
    format = options.format if options.format in LAYOUTS else None
    if options.columns is not None:
        table = table if table.header else unfolded(table)
        return arrange(table, chosen_layout(table, options.columns))
    if format == "rows":
        return by_rows(table)
    if format == "sf-tracer" or (format is None and programs.is_sf_tracer(table)):
        return programs.read_sf_tracer(table)
    if format is None and programs.is_deepfret(table):
        return programs.read_deepfret(table)
    if format is None and programs.is_mash(table):
        return programs.read_mash(table)

    labels = table.header[table.width % 2 :]
    twice = len(labels) > 1 and labels[::2] == labels[1::2] and not any(map(is_known, labels))
    if format is None and twice:
        format = "unstacked"
    if not table.header:
        table = with_first_row_as_header(unfolded(table))
    unknown = format in ("unstacked", "stacked") and not any(map(is_known, table.header[1:]))
    if table.header and not unknown:
        contents = arrange(table, named_layout(table, format, prefer_signal))
        labelled = [note for note in table.notes if "labels" in note]
        return dataclasses.replace(contents, notes=tuple(dict.fromkeys([*contents.notes, *labelled])))
    return arrange(table, guessed_layout(table, format))
