"""From a table, and what each of its columns holds, to molecules."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.notes import Note
from hbjax.support.ratios import SIGNAL
from hbjax.support.text import count, some
from hbjax.tables import evidence, owners
from hbjax.tables.clocks import with_times_of_day
from hbjax.tables.names import meaning
from hbjax.tables.owners import Roles, Rows
from hbjax.tables.recording import Contents, Recording, extent, record
from hbjax.tables.table import Table


class Layout(NamedTuple):
    """What the columns hold.

    Attributes:
        format: "long", "stacked" and "blocks" have one set of columns, and the others a set for each trace.
        sets: the column of each role.
        note: what was assumed.
        understood: other columns that need no mention, such as a program's own background.
        may_split: whether empty lines may part the traces of a "long" table with no id.
    """

    format: str
    sets: list[Roles]
    note: str = ""
    understood: Collection[int] = ()
    may_split: bool = True


def side_by_side(columns: list[int], roles: tuple[str, ...], clock: Roles) -> list[Roles]:
    groups = np.reshape(columns, (-1, len(roles))).tolist()
    return [clock | dict(zip(roles, group, strict=True)) for group in groups]


def _recording(table: Table, name: str, roles: Roles, rows: Rows, label: str) -> Recording:
    def fault(message: str, row: int) -> FileError:
        return table.error(message, int(np.arange(len(table.rows))[rows][row]))

    seconds = table.seconds(roles["time"]) if "time" in roles else None
    series = {role: table.rows[rows, column] for role, column in roles.items() if role not in ("id", "movie")}
    return record(name, series, fault, label=label, seconds=seconds)


def spare_columns(table: Table, sets: list[Roles]) -> list[int]:
    """Those with no role, apart from further clocks, row counters and empty ones."""
    used = {column for roles in sets for column in roles.values()} | set(table.subtracted)
    return [
        c
        for c in range(table.width)
        if c not in used
        and not (table.header and meaning(table.header[c]).role in ("time", "frame", "unused"))
        and (c in table.words or not np.isnan(table.rows[:, c]).all())
    ]


def _about_empty_rows(table: Table, roles: Roles) -> list[str]:
    """A note that counts them. A time column says for itself whether an empty row was a frame."""
    if not table.blanks or "time" in roles or "frame" in roles:
        return []
    return [f"{table.name}: {count(len(table.blanks), 'empty row')} within the table took no time."]


def _traces_of_long(table: Table, layout: Layout) -> tuple[dict[str, Rows], list[str]]:
    """Each trace's rows, and a note on the empty lines."""
    roles = layout.sets[0]
    notes = _about_empty_rows(table, roles)
    if "id" in roles:
        return owners.rows_by_id(table, roles), notes
    if layout.format == "blocks":
        return owners.rows_by_block(table, sorted(set(table.blanks))), []
    if layout.may_split and (starts := owners.block_starts(table, roles)):
        note = "Each block of rows was read as a trace."
        remedy = 'If they are one, set `format="long"`.' if notes else ""
        return owners.rows_by_block(table, starts), [Note("data", note, remedy)]
    return {"": slice(None)}, [
        Note("data", note, 'If they part the traces, set `format="blocks"`.') for note in notes
    ]


def _long(table: Table, layout: Layout, spare: list[int]) -> tuple[Contents, list[int]]:
    """The traces, and the spare columns that they keep as metadata."""
    roles = layout.sets[0]
    (traces, notes) = _traces_of_long(table, layout)
    label = table.header[roles["signal"]] if table.header and "signal" in roles else SIGNAL
    recordings = [
        _recording(table, f"{table.name}:{key}" if key else table.name, roles, rows, label)
        for key, rows in traces.items()
    ]
    lone = [recording.name for recording in recordings if len(recording) == 1]
    if "id" in roles and 0 < len(lone) < len(recordings):
        notes.append(
            f"{count(len(lone), 'trace')} with a single row, such as {lone[0]}. Check for a mistyped id."
        )
    known = owners.conditions(
        table, traces.values(), [*spare, *(c for r, c in roles.items() if r == "movie")]
    )
    contents = Contents(layout.format, recordings, notes=tuple(notes))
    return contents.each_described({table.header[c]: values for c, values in known.items()}), list(known)


def _wide(table: Table, sets: list[Roles]) -> list[Recording]:
    recordings = []
    for n, roles in enumerate(sets, 1):
        columns = [column for role, column in roles.items() if role not in ("time", "frame")]
        title = table.header[columns[0]] if table.header else ""
        of_trace = (
            title
            if title and table.header.count(title) <= len(columns) and meaning(title).role != "donor"
            else n
        )
        rows = slice(extent(~np.isnan(table.rows[:, columns]).all(1)))
        recordings.append(_recording(table, f"{table.name}:{of_trace}", roles, rows, SIGNAL))
    return recordings


def _check_ragged(table: Table) -> None:
    """Rows may end early, as traces do, but not grow again."""
    for (_, before), (row, width) in zip(table.widths, table.widths[1:], strict=False):
        if width > before and not np.isnan(table.rows[row, before:]).all():
            message = (
                f"{width} columns, but the row above has {before}. Leave an empty cell for each missing "
                "value."
            )
            raise table.error(message, row)


def _is_recomputed(table: Table, column: int, sets: list[Roles]) -> bool:
    """Whether a column only repeats the ratio of the channels."""
    roles = max(
        (roles for roles in sets if roles.get("donor", column) < column),
        key=lambda roles: roles["donor"],
        default=sets[0],
    )
    return "donor" in roles and evidence.is_ratio_of(
        *(table.rows[:, c] for c in (column, roles["donor"], roles["acceptor"]))
    )


def not_used(noun: str, names: list[str]) -> list[str]:
    """The note that names what was passed over, if anything was."""
    distinct = list(dict.fromkeys(names))
    return (
        [f"Not used: the {noun}{'s' if len(distinct) > 1 else ''} {some(distinct, 8)}."] if distinct else []
    )


def arrange(table: Table, layout: Layout) -> Contents:
    """The molecules, with a note that names the columns that were passed over."""
    table = with_times_of_day(table, (roles["time"] for roles in layout.sets if "time" in roles))
    table.require_numbers(
        c for roles in layout.sets for role, c in roles.items() if role not in ("id", "movie")
    )
    spare = spare_columns(table, layout.sets)
    kept = list[int]()
    if layout.format in ("long", "stacked", "blocks"):
        table.require_whole_rows()
        contents, kept = _long(table, layout, [c for c in spare if c not in layout.understood])
    else:
        _check_ragged(table)
        contents = Contents(layout.format, _wide(table, layout.sets))
        contents = contents.noted(*_about_empty_rows(table, layout.sets[0]))
    passed = [
        c
        for c in sorted(set(spare) - {*kept, *layout.understood})
        if not _is_recomputed(table, c, layout.sets)
    ]
    names = [table.header[c] if table.header else str(c + 1) for c in passed]
    columns = ", ".join(f"{role} = {table.title(c)}" for role, c in layout.sets[0].items())
    more = ", and so on" if len(layout.sets) > 1 else ""
    notes = [*table.notes, *filter(None, [layout.note]), *not_used("column", names)]
    return dataclasses.replace(contents, columns=columns + more).noted(*notes)
