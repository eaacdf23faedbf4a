"""From a table, and what each of its columns holds, to molecules."""

import dataclasses
from typing import NamedTuple

import numpy as np

from hbjax.io.fret import SIGNAL
from hbjax.io.recording import Contents, Recording, extent, record
from hbjax.io.tables.names import meaning
from hbjax.io.tables.table import Table
from hbjax.support.files.errors import FileError
from hbjax.support.text import count

Roles = dict[str, int]

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Layout(NamedTuple):
    """What the columns hold.

    Attributes:
        format: "long" and "stacked" have one set of columns, and the others a set for each trace.
        sets: the column of each role.
        note: what was assumed.
    """

    format: str
    sets: list[Roles]
    note: str = ""


def side_by_side(columns: list[int], roles: tuple[str, ...], clock: Roles) -> list[Roles]:
    groups = np.reshape(columns, (-1, len(roles))).tolist()
    return [clock | dict(zip(roles, group, strict=True)) for group in groups]


def _recording(table: Table, name: str, roles: Roles, rows: slice | np.ndarray, label: str) -> Recording:
    def fault(message: str, row: int) -> FileError:
        return table.error(message, int(np.arange(len(table.rows))[rows][row]))

    seconds = meaning(table.header[roles["time"]]).seconds if table.header and "time" in roles else None
    series = {role: table.rows[rows, column] for role, column in roles.items() if role != "id"}
    return record(name, series, fault, label=label, seconds=seconds)


def _rows_by_id(table: Table, roles: Roles) -> dict[str, slice | np.ndarray]:
    starts, labels = table.labels(roles["id"])
    stops = np.append(starts[1:], len(table.rows))
    if stops[-1] - starts[-1] == 1 and labels[-1].casefold() in _SUMMARIES:
        raise table.error(
            f"the row {labels[-1]!r} sums up the others, and is no trace. Remove it.", starts[-1]
        )
    if len(set(labels)) == len(labels):
        return dict(zip(labels, map(slice, starts, stops), strict=True))
    index = {label: n for n, label in enumerate(dict.fromkeys(labels))}
    owners = np.array([index[label] for label in labels])
    if "time" not in roles and "frame" not in roles:
        again = int(np.argmax(owners != np.arange(len(owners))))
        message = f"trace {labels[again]} appears a second time. Keep its rows together, under its own id."
        raise table.error(message, starts[again])
    owners = np.repeat(owners, stops - starts)
    return dict(
        zip(
            index,
            np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1]),
            strict=True,
        )
    )


def _long(table: Table, roles: Roles) -> list[Recording]:
    label = table.header[roles["signal"]] if table.header and "signal" in roles else SIGNAL
    if "id" not in roles:
        return [_recording(table, table.name, roles, slice(None), label)]
    return [
        _recording(table, f"{table.name}:{key}", roles, rows, label)
        for key, rows in _rows_by_id(table, roles).items()
    ]


def _wide(table: Table, sets: list[Roles]) -> list[Recording]:
    found = []
    for n, roles in enumerate(sets, 1):
        columns = [column for role, column in roles.items() if role not in ("time", "frame")]
        title = table.header[columns[0]] if table.header else ""
        own = (
            title
            if title and table.header.count(title) <= len(columns) and meaning(title).role != "donor"
            else n
        )
        rows = slice(extent(~np.isnan(table.rows[:, columns]).all(1)))
        found.append(_recording(table, f"{table.name}:{own}", roles, rows, SIGNAL))
    return found


def _check_ragged(table: Table) -> None:
    """Rows may end early, as traces do, but not grow again."""
    for (_, before), (row, width) in zip(table.widths, table.widths[1:], strict=False):
        if width > before and not np.isnan(table.rows[row, before:]).all():
            message = (
                f"{width} columns, but the row above has {before}. Leave an empty cell for each missing "
                "value."
            )
            raise table.error(message, row)


def arrange(table: Table, layout: Layout) -> Contents:
    table.require_numbers(column for roles in layout.sets for role, column in roles.items() if role != "id")
    first = layout.sets[0]
    if layout.format in ("long", "stacked"):
        table.require_whole_rows()
        recordings = _long(table, first)
    else:
        _check_ragged(table)
        recordings = _wide(table, layout.sets)
    columns = ", ".join(
        f"{role} = {table.header[c] if table.header and table.header[c] else f'column {c + 1}'}"
        for role, c in first.items()
    )
    # A time column says for itself whether an empty row was a frame.
    notes = () if "time" in first or "frame" in first else table.notes
    lone = [recording.name for recording in recordings if len(recording) == 1]
    if "id" in first and 0 < len(lone) < len(recordings):
        notes += (
            f"{count(len(lone), 'trace')} with a single row, such as {lone[0]}. Check for a mistyped id.",
        )
    more = ", and so on" * (len(layout.sets) > 1)
    return Contents(
        layout.format, recordings, columns + more, (*notes, layout.note) if layout.note else tuple(notes)
    )


def by_rows(table: Table) -> Contents:
    """A trace in each row, after its name if the first column is text."""
    named = 0 in table.words
    table.require_numbers(range(named, table.width))
    titles = ()
    if named:
        starts, labels = table.labels(0)
        titles = tuple(np.repeat(labels, np.diff(np.append(starts, len(table.rows)))).tolist())
    turned = Table(table.where, table.name, table.rows[:, int(named) :].T, titles)
    contents = arrange(turned, Layout("rows", side_by_side(list(range(turned.width)), ("signal",), {})))
    return dataclasses.replace(contents, columns="a trace in each row")
