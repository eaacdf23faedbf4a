"""Tables with a trace in each row, after any columns that describe it."""

import dataclasses
import re

import numpy as np

from hbjax.tables import evidence
from hbjax.tables.clocks import checked_step
from hbjax.tables.layouts import Layout, arrange, side_by_side
from hbjax.tables.names import meaning, pattern
from hbjax.tables.owners import refuse_summary
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table

_NUMBER = re.compile(r"\d+(?:\.\d+)?")


def numbered_columns(table: Table) -> range:
    """The longest run of columns whose names differ only by a number that rises evenly, if it is long."""
    stems = [_NUMBER.sub("*", name) for name in table.header]
    best = range(0)
    for start in (c for c, stem in enumerate(stems) if stem.count("*") == 1 and stems[c - 1 : c] != [stem]):
        stop = next((c for c in range(start, len(stems)) if stems[c] != stems[start]), len(stems))
        best = max(best, range(start, stop), key=len)
    return (
        best
        if len(best) >= evidence.MIN_FRAMES and evidence.rises_evenly(_numbers(table, best))
        else range(0)
    )


def _numbers(table: Table, columns: range) -> np.ndarray:
    return np.array([_NUMBER.findall(table.header[c])[0] for c in columns], float)


def has_a_row_for_each_trace(table: Table) -> bool | None:
    """Whether the numbered columns of a header are frames, and not traces. None if nothing tells."""
    numbered = numbered_columns(table)
    if not numbered:
        return False
    roles = [meaning(name).role for c, name in enumerate(table.header) if c not in numbered]
    stem = meaning(pattern(table.header[numbered[0]]).replace("*", "") or "number").role
    if "time" in roles or "frame" in roles or stem == "id":
        return False
    if stem in ("time", "frame") or len(table.rows) == 1:
        return True
    axis = evidence.time_axis(table.rows[:, numbered.start : numbered.stop])
    if axis is not None:
        return axis == 1
    return (
        True if "id" in roles else None if evidence.is_implausible(len(numbered), len(table.rows)) else False
    )


def _frames_and_names(table: Table) -> tuple[range, int | None]:
    """The columns of the frames, and the one that names the traces."""
    if frames := numbered_columns(table):
        others = [c for c in range(table.width) if c not in frames]
        named = [c for c in others if meaning(table.header[c]).role == "id" or c in table.words]
        return frames, named[0] if named else None
    named_first = 0 in table.words or (len(table.rows) > 2 and evidence.counts_up(table.rows[:, 0]))
    return (range(1, table.width), 0) if named_first else (range(table.width), None)


def turned(table: Table) -> Table:
    """With a column for each row's frames."""
    frames, named = _frames_and_names(table)
    table.require_numbers(frames)
    titles: tuple[str, ...] = ()
    if named is not None:
        starts, labels = table.labels(named)
        refuse_summary(table, starts[-1], labels[-1])
        titles = tuple(np.repeat(labels, np.diff(np.append(starts, len(table.rows)))).tolist())
    rows = table.rows[:, frames.start : frames.stop].T
    return Table(table.where, table.name, rows, titles, notes=table.notes)


def by_rows(table: Table) -> Contents:
    """The other columns become metadata. Numbers in the header that are not whole are times."""
    (frames, named) = _frames_and_names(table)
    upright = turned(table)
    layout = Layout("rows", side_by_side(list(range(upright.width)), ("signal",), {}))
    contents = dataclasses.replace(arrange(upright, layout), columns="a trace in each row")
    if not numbered_columns(table):
        return contents
    times = _numbers(table, frames)
    seconds = meaning(table.header[frames[0]]).seconds
    if seconds or np.any(times % 1):
        contents = contents.timed(checked_step(np.ptp(times) / (len(times) - 1), seconds))
    others = [c for c in range(table.width) if c not in frames and c != named and table.header[c]]
    return contents.each_described({table.header[c]: table.cells(c) for c in others})
