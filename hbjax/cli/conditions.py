"""`--conditions` and `--law`: a table that gives each file its covariates, and the laws that read them."""

import dataclasses
import fnmatch
import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hbjax as hb
from hbjax.io.formats import excel
from hbjax.io.formats.detection import each_file
from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.source import Source
from hbjax.support.files.text import decoded
from hbjax.support.notes import as_notes, without_kind
from hbjax.support.text import listed, some
from hbjax.tables.clocks import MAX_UNSTATED_SECONDS
from hbjax.tables.dialect import number
from hbjax.tables.names import Timing, timing
from hbjax.tables.options import Options
from hbjax.tables.parsing import parse_table
from hbjax.tables.table import Table

KINDS = {
    "proportional": hb.laws.Proportional,
    "arrhenius": hb.laws.Arrhenius,
    "eyring": hb.laws.Eyring,
    "bell": hb.laws.Bell,
    "loglinear": hb.laws.LogLinear,
    "fixed": hb.laws.Fixed,
    "same": lambda jump, factor=1.0: hb.laws.SameAs(*map(int, jump.split("to")), factor=factor),
}


def _argument(text: str) -> float | str:
    """A law's argument, as a number if it is one."""
    value = number(text, ".")
    if value is not None and "," in text:
        raise ValueError("The comma may be a decimal mark, or may group thousands.")
    value = number(text, ",") if value is None else value
    return unicodedata.normalize("NFC", text) if value is None or math.isnan(value) else value


def _law(text: str) -> Any:
    kind, *arguments = (part.strip() for part in text.split(":"))
    if kind.lower() in KINDS:
        try:
            return KINDS[kind.lower()](*map(_argument, arguments))  # type: ignore[operator]
        except (TypeError, AttributeError, ValueError):
            pass
    raise ValueError(
        "A law is proportional:NAME, arrhenius:NAME, eyring:NAME, bell:NAME, loglinear:NAME, fixed:RATE or "
        f"same:1to0, with a decimal point in any number; got {text!r}."
    )


def parse_laws(texts: Sequence[str]) -> dict[tuple[int, int], list]:
    """From such as "0to1=proportional:dose". Several laws for one jump multiply."""
    laws: dict[tuple[int, int], list] = {}
    for text in texts:
        match = re.fullmatch(r"\s*(\d+)(-|to)(\d+)\s*=(.+)", text)
        if not match:
            raise ValueError(f"--law takes a jump and its law, such as 0to1=proportional:dose; got {text!r}.")
        i = int(match[1])
        j = int(match[3])
        for jump in [(i, j), (j, i)] if match[2] == "-" else [(i, j)]:
            laws.setdefault(jump, []).append(_law(match[4]))
    return laws


class Conditions(NamedTuple):
    """A table with a row for each file or folder.

    Attributes:
        timings: the columns that are named as a frame time, a frame rate or an exposure.
    """

    path: Path
    table: Table
    timings: dict[int, Timing]

    @property
    def has_frame_times(self) -> bool:
        """Whether they overrule those of the files. An exposure does not, since it may be shorter."""
        return any(not named.is_exposure for named in self.timings.values())


def _with_either_decimal_mark(table: Table) -> Table:
    """A table that was typed may have doses of 0,5 beside frame times of 0.05. Each column keeps to one."""
    rows = table.rows.copy()
    words = dict(table.words)
    for column, (places, texts) in table.words.items():
        # Beside 0.05, a cell that was read as a fraction or as thousands has had its mark misread.
        others = rows[~np.isnan(rows[:, column]), column]
        if np.any(others % 1 != 0) or np.any(np.abs(others) >= 1000):
            continue
        for mark in ".,":
            values = [number(text, mark) for text in texts]
            if None not in values:
                rows[places, column] = values
                del words[column]
                break
    return dataclasses.replace(table, rows=rows, words=words)


def read_conditions(path: Path, options: Options) -> Conditions:
    """From text or from a workbook, with the `encoding` and the `decimal` of the options."""
    source = Source(path.expanduser())
    if not source.path.is_file():
        raise FileNotFoundError(f"{source}: there is no such file. Check the path of --conditions.")

    def read(source: Source, members: list[str] | None, _: bool) -> list[Table]:
        with blamed_on(source, "conditions"):
            if members is not None:
                return excel.each_sheet(source, options.decimal, lambda table: table, "", labelled=True)[0]
            blocks = decoded(source, options.encoding)
            return [parse_table(str(source), source.name, blocks, options.decimal, labelled=True)]

    tables = [
        table for _, parts in each_file(source, False, read) if isinstance(parts, list) for table in parts
    ]
    if len(tables) != 1:
        raise FileError(source, f"it holds {len(tables)} tables. Save the conditions alone.")
    table = _with_either_decimal_mark(tables[0])
    table.require_whole_rows()
    names = [name for name in table.header if name]
    if len(names) < 2 or len(set(names)) < len(names):
        raise table.error("it needs a header such as file,dose with distinct names, and a row for each file.")
    timings = {column: named for column, name in enumerate(table.header) if (named := timing(name))}
    return Conditions(source.path, table, timings)


def _values(table: Table, column: int) -> list[float | str | None]:
    """A column's cells: each a number, a text, or None if it is empty."""
    values: list = [None if math.isnan(value) else value for value in table.rows[:, column].tolist()]
    for row, text in zip(*table.words.get(column, ((), ())), strict=True):
        values[row] = text
    return values


def _closeness(entry: float | str | None, folder: Path, name: str, file: Path) -> int:
    """How exactly a cell names a trace. It is zero if it does not."""
    resolved = file.resolve()
    if not isinstance(entry, str):  # A name such as 001 has been read as a number.
        return max(
            rank * (number(text, ".") == entry) for rank, text in ((2, resolved.parent.name), (3, file.stem))
        )
    entry = entry.replace("\\", "/")  # As Windows writes a path.
    places = {_spelled((base / entry).resolve()) for base in (folder, Path())}
    ways = (
        any(fnmatch.fnmatchcase(_spelled(text), entry) for text in (file.name, file.as_posix(), name)),
        entry == _spelled(resolved.parent.name) or not places.isdisjoint(map(_spelled, resolved.parents)),
        entry in (_spelled(file.name), _spelled(file.stem)),
        _spelled(resolved) in places,
        entry == _spelled(name),
    )
    return max((rank for rank, holds in enumerate(ways, 1) if holds), default=0)


def _spelled(name: object) -> str:
    """As a table's cell has it. macOS spells accents otherwise, and a cell has single spaces."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _rows_of_traces(
    conditions: Conditions, names: Sequence[str], files: Sequence[Path]
) -> tuple[int, list[int]]:
    """The column that names the files, and the row of each trace. Columns of text are tried first."""
    table = conditions.table

    def ranks(entries: list, name: str, file: Path) -> list[int]:
        return [
            0 if entry is None else _closeness(entry, conditions.path.parent, name, file) for entry in entries
        ]

    columns = sorted(range(table.width), key=lambda column: column not in table.words)
    naming = (
        c
        for c in columns
        if any(any(ranks(_values(table, c), *trace)) for trace in zip(names, files, strict=True))
    )
    column = next(naming, 0)
    entries = _values(table, column)
    rows = []
    for name, file in zip(names, files, strict=True):
        closeness = ranks(entries, name, file)
        if max(closeness) == 0 or closeness.count(max(closeness)) > 1:
            fault = "several rows name" if max(closeness) else "no row names"
            raise table.error(f"{fault} {file}. One column takes each file's name, folder or pattern once.")
        rows.append(closeness.index(max(closeness)))
    return column, rows


def _frame_times(table: Table, column: int, named: Timing, rows: list[int]) -> list[float]:
    """The seconds in these rows. With no unit a frame time is in seconds, if it can be."""
    name = table.header[column]
    table.require_numbers([column])
    values = table.rows[rows, column]
    if not (sound := np.isfinite(values) & (values > 0)).all():
        raise table.error(f"{name} must be a positive number.", rows[int(sound.argmin())])
    is_unclear = named.has_other_unit or named.is_exposure or values.max() > MAX_UNSTATED_SECONDS
    if named.seconds is None and is_unclear:
        raise table.error(f"the unit of its column {name} is not known. Call it dt (s) or dt (ms).")
    return (1 / values if named.is_rate else values * (named.seconds or 1)).tolist()


def with_conditions(traces: hb.Traces, files: Sequence[Path], conditions: Conditions) -> hb.Traces:
    """The traces with the table's columns as metadata, or as frame times. `files` has that of each."""
    table = conditions.table
    naming, rows = _rows_of_traces(conditions, traces.names, files)
    notes: list[str] = list(traces.notes)
    if unused := [str(entry) for row, entry in enumerate(_values(table, naming)) if row not in rows]:
        notes.append(f"{table.name} has rows that name no trace: {some(unused)}.")

    # An exposure stands in for the frame time only if nothing else gives one.
    clocks = [column for column, named in conditions.timings.items() if not named.is_exposure]
    if not clocks and traces.dt is None:
        clocks = list(conditions.timings)
    if len(clocks) > 1:
        raise table.error(f"{listed([table.header[c] for c in clocks])} each give frame times. Keep one.")
    for column in clocks:
        traces = traces.replace(dt=_frame_times(table, column, conditions.timings[column], rows))
        notes = list(without_kind(as_notes(notes, "data"), "no frame time"))
        notes.append(f"The frame times are those in {table.name}.")

    metadata = traces.metadata
    for column, name in enumerate(table.header):
        if name and column != naming and column not in clocks:
            values = _values(table, column)
            metadata[name] = [values[row] for row in rows]
    return traces.replace(metadata=metadata, notes=notes)
