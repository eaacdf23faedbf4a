"""Which rows of a long table belong to which trace, and what its other columns say of each."""

import itertools
from collections.abc import Collection

import numpy as np

from hbjax.tables import evidence
from hbjax.tables.names import is_known, meaning, names_a_kind_of_signal, names_a_movie, names_a_state
from hbjax.tables.table import Table

Roles = dict[str, int]
Rows = slice | np.ndarray

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


def clock_of(table: Table, roles: Roles) -> np.ndarray | None:
    return next((table.rows[:, roles[role]] for role in ("time", "frame") if role in roles), None)


def _changes(cells: np.ndarray) -> np.ndarray:
    """The rows whose cell differs from the one above. An empty cell differs from all."""
    return np.flatnonzero(cells[1:] != cells[:-1]) + 1


def leftover_id(table: Table, roles: Roles, spare: Collection[int]) -> int | None:
    """A column with no known name that numbers the traces.

    Either the clock begins again just where it changes, or it counts up in runs and is not named for a state.
    """
    clock = clock_of(table, roles)
    restarts = np.empty(0, int) if clock is None else np.flatnonzero(np.diff(clock) <= 0) + 1
    for column in spare:
        cells = table.cells(column)
        starts = _changes(cells)
        if not 0 < len(starts) < len(cells) / 3:
            continue
        firsts = cells[np.append(0, starts)]
        if len(restarts) and np.isin(restarts, starts).all() and len(set(firsts)) == len(firsts):
            return column
        counting = cells.dtype != object and evidence.counts_up(firsts)
        if counting and not len(restarts) and not names_a_state(table.header[column]):
            return column
    return None


def _has_repeats(clock: np.ndarray, *labels: np.ndarray) -> bool:
    """Whether two rows have the same time and the same labels."""
    import pandas as pd

    return bool(pd.DataFrame(dict(enumerate([clock, *labels]))).duplicated().any())


def _may_name_molecules(table: Table, column: int) -> bool:
    """Whether a column holds labels in long runs, and not such as "donor" and "acceptor"."""
    cells = table.cells(column)
    starts = _changes(cells)
    if not 0 < len(starts) < len(cells) / 3 or names_a_kind_of_signal(table.header[column]):
        return False
    if cells.dtype != object and np.any(cells % 1 > 0):  # Fractions are measured, and are no labels.
        return False
    return not all(is_known(str(cell)) for cell in cells[np.append(0, starts)[:10]])


def movie_column(
    table: Table, ids: np.ndarray, clock: np.ndarray | None, spare: Collection[int]
) -> int | None:
    """The column in each of whose values the ids begin again.

    Either it is named for the movie and some id occurs in several, or an id has the same time twice and this
    column tells those rows apart.
    """
    if not table.header:
        return None
    for column in spare:
        if names_a_movie(table.header[column]):
            movies = table.cells(column)
            starts = np.unique(np.concatenate([[0], _changes(ids), _changes(movies)]))
            pairs = {(label, movie) for label, movie in zip(ids[starts], movies[starts], strict=True)}
            known = {
                (label, movie) for label, movie in pairs if label == label and movie == movie and label != ""
            }
            if len({label for label, _ in known}) < len(known):
                return column
    labels = [column for column in spare if _may_name_molecules(table, column)]
    if clock is None or not labels or not _has_repeats(clock, ids):
        return None
    return next((column for column in labels if not _has_repeats(clock, ids, table.cells(column))), None)


def refuse_summary(table: Table, row: int, label: str) -> None:
    """`label` is the table's last, and begins at this row."""
    if row == len(table.rows) - 1 and label.casefold() in _SUMMARIES:
        raise table.error(f"the row {label!r} sums up the others, and is no trace. Remove it.", row)


def rows_by_id(table: Table, roles: Roles) -> dict[str, Rows]:
    """With a "movie" among the roles, a trace is an id within a movie."""
    starts, labels = table.labels(roles["id"])
    if "movie" in roles:
        pairs = (starts, labels), table.labels(roles["movie"])
        starts = np.union1d(starts, pairs[1][0])
        ids, movies = (np.array(names)[np.searchsorted(at, starts, "right") - 1] for at, names in pairs)
        labels = [f"{movie}/{name}" for movie, name in zip(movies, ids, strict=True)]
    stops = np.append(starts[1:], len(table.rows))
    refuse_summary(table, starts[-1], labels[-1])
    if len(set(labels)) == len(labels):
        return dict(zip(labels, map(slice, starts, stops), strict=True))
    index = {label: n for n, label in enumerate(dict.fromkeys(labels))}
    owners = np.array([index[label] for label in labels])
    # Rows that go through all the ids by turns are in the order of time, even with no clock.
    by_turns = len(labels) == len(table.rows) and np.array_equal(owners, np.arange(len(owners)) % len(index))
    if clock_of(table, roles) is None and not (by_turns and len(labels) >= 3 * len(index)):
        again = int(np.argmax(owners != np.arange(len(owners))))
        message = f"trace {labels[again]} appears a second time. Keep its rows together, under its own id."
        raise table.error(message, starts[again])
    owners = np.repeat(owners, stops - starts)
    parts = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
    return dict(zip(index, parts, strict=True))


def block_starts(table: Table, roles: Roles) -> list[int]:
    """The rows at which a new trace begins after an empty line.

    A clock says so by beginning again, after a comment too. With none, every block must be long enough.
    """
    clock = clock_of(table, roles)
    if clock is not None and table.lines is not None:
        return (np.flatnonzero((np.diff(clock) <= 0) & (np.diff(table.lines) > 1)) + 1).tolist()
    starts = sorted(set(table.blanks))
    return starts if min(np.diff([0, *starts, len(table.rows)])) >= evidence.MIN_FRAMES else []


def rows_by_block(table: Table, starts: list[int]) -> dict[str, Rows]:
    edges = itertools.pairwise([0, *starts, len(table.rows)])
    return {str(n): slice(*edge) for n, edge in enumerate(edges, 1)}


def conditions(table: Table, traces: Collection[Rows], spare: Collection[int]) -> dict[int, list]:
    """For each named column that has one value within every trace, those values."""
    by_name = {}
    for column in spare if table.header else ():
        name = table.header[column]
        cells = table.cells(column)
        # In one trace alone, a state may be constant by chance.
        if meaning(name).role or (len(traces) == 1 and names_a_state(name) and not names_a_movie(name)):
            continue
        if all(len(of_trace := cells[rows]) and np.all(of_trace == of_trace[0]) for rows in traces):
            by_name[column] = [None if (first := cells[rows][0]) == "" else first for rows in traces]
    return by_name
