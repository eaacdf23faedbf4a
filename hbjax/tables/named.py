"""The layout of a table whose columns have names, or whose user has named them."""

import dataclasses
import itertools
import re
import unicodedata

import numpy as np

from hbjax.support.files.errors import OtherFileError
from hbjax.support.notes import Note
from hbjax.support.text import some
from hbjax.tables import evidence, owners, questions
from hbjax.tables.evidence import Verdict
from hbjax.tables.layouts import Layout, side_by_side, spare_columns
from hbjax.tables.names import matching, meaning, names_a_background, names_a_channel, pattern
from hbjax.tables.owners import Roles
from hbjax.tables.questions import Question
from hbjax.tables.table import Table

_PLACING = ("id", "time", "frame")


def _positions(table: Table, role: str, column: str | int) -> list[int]:
    """The column with this name or position, or all whose names fit a pattern with a *."""
    names = [name.casefold() for name in table.header]
    text = unicodedata.normalize("NFC", str(column)).casefold()
    if isinstance(column, str) and text in names:
        return [names.index(text)]
    if text.isdecimal() and int(text) < table.width:
        return [int(text)]
    if fitting := set(matching(text, names)):
        return [c for c, name in enumerate(names) if name in fitting]
    present = ", ".join(table.header[:20]) or f"numbered from 0 to {table.width - 1}"
    raise OtherFileError(table.where, f"there is no column {column!r} for the {role}. They are {present}.")


def chosen_layout(table: Table, columns: dict[str, str | int]) -> Layout:
    chosen = {role: _positions(table, role, column) for role, column in columns.items()}
    taken = {column for of_role in chosen.values() for column in of_role}
    # The clock and the ids need not be named again, unless the user counted the columns out.
    if all(isinstance(column, str) for column in columns.values()):
        for role in (role for role in _PLACING if role not in chosen):
            if free := [c for c in _named_for(table, role) if c not in taken]:
                chosen[role] = free[:1]
    sizes = {len(of_role) for role, of_role in chosen.items() if role not in _PLACING}
    if len(sizes) > 1 or (sizes != {1} and "id" in chosen):
        raise table.error("the patterns in columns do not give one column of each role for each trace.")
    sets = [{role: of_role[n % len(of_role)] for role, of_role in chosen.items()} for n in range(sizes.pop())]
    if len(sets) > 1:
        return Layout("unstacked" if "donor" in chosen else "wide", sets)
    return Layout("long", [_with_movie(table, sets[0])])


def _named_for(table: Table, role: str) -> list[int]:
    """The columns that are named for a role. Those named for it alone come before such as "donor raw"."""
    matches = [c for c, name in enumerate(table.header) if meaning(name).role == role]
    # Among other single letters, "a" and "d" are letters too.
    if any(len(name) == 1 and name.casefold() in "bcfg" for name in table.header):
        matches = [c for c in matches if len(table.header[c]) > 1 or role == "time"]
    if role == "time" and not matches and not _named_for(table, "frame"):
        return [c for c in range(len(table.header) - 1) if _is_unlabelled_clock(table, c)]
    return [c for c in matches if meaning(table.header[c]).exact] or matches


def _is_unlabelled_clock(table: Table, column: int) -> bool:
    """Whether it rises evenly under no name, under that of a plot's axis, or under a unit of time."""
    name = table.header[column]
    values = table.rows[:, column]
    if table.seconds(column) is None:
        # Whole numbers with no unit are an index.
        if not re.fullmatch(r"(?i)(x[ _]?\d*|unnamed.*)?", name) or not np.any(values[:100] % 1 > 0):
            return False
    elif meaning(name).role not in (None, "unused"):
        return False
    return evidence.rises_evenly(values)


def _backgrounds(table: Table) -> dict[int, int]:
    """For each channel such as CH1 that is followed by a background which it still contains, that column."""
    pairs = {}
    for column, (name, following) in enumerate(itertools.pairwise(table.header)):
        if names_a_channel(name) and names_a_background(following):
            channel, background = table.rows[:, column : column + 2].T
            if evidence.contains_background(channel, background):
                pairs[column] = column + 1
    return pairs


def without_backgrounds(table: Table) -> Table:
    """With each channel less the background beside it."""
    if not (pairs := _backgrounds(table)):
        return table
    table.require_numbers(pairs.values())
    rows = table.rows.copy()
    rows[:, list(pairs)] -= rows[:, list(pairs.values())]
    note = f"The background in {some([table.header[c] for c in pairs.values()], 4)} was subtracted."
    return dataclasses.replace(table, rows=rows, notes=(*table.notes, note), subtracted=tuple(pairs.values()))


def _choices(table: Table, signals: list[int]) -> list[questions.Choice]:
    """The ways to read these columns: as a pair, unless the data speak against that, or one series of
    them."""
    if len(signals) > 1 and evidence.rises_evenly(table.rows[:, signals[0]]):
        clock = f"time={table.key(signals[0])},"
        return [{"columns": clock + choice["columns"]} for choice in _choices(table, signals[1:])]
    choices = []
    if len(signals) > 1 and evidence.donor_and_acceptor([table.rows[:, signals[:2]].T]) != Verdict.AGAINST:
        choices.append(questions.columns(donor=table.key(signals[0]), acceptor=table.key(signals[1])))
    for key, members in _series(table, signals).items():
        if len(members) > 1 and not set(key) & set(",="):
            choices.append(questions.columns(signal=key))
        if len(members) <= 2:
            choices += [questions.columns(signal=table.key(c)) for c in members]
    return choices


def _with_role(table: Table, role: str) -> list[int]:
    matches = _named_for(table, role)
    if len(matches) < 2 or meaning(table.header[matches[0]]).exact:
        return matches
    partner = {"donor": "acceptor", "acceptor": "donor"}.get(role)
    needed = [partner] if partner else [] if role == "fret" else ["donor", "acceptor", "fret", "signal"]
    others = {other: table.key(columns[0]) for other in needed if (columns := _named_for(table, other))}
    others = {other: key for other, key in others.items() if other != "signal" or len(others) == 1}
    doubt = f"several columns may be the {role} ({some([table.header[c] for c in matches], 4)})."
    raise Question(table.where, doubt, [questions.columns(**{role: table.key(c)}, **others) for c in matches])


def _clocks(table: Table, columns: list[int]) -> list[Roles]:
    """The time or the frame number of each column: the nearest to its left, if there are several."""
    for role in ("time", "frame"):
        if matches := _with_role(table, role):
            return [{role: max([c for c in matches if c < column] or matches[:1])} for column in columns]
    return [{} for _ in columns]


def _series(table: Table, columns: list[int]) -> dict[str, list[int]]:
    """The columns whose names differ only in their numbers."""
    by_pattern: dict[str, list[int]] = {}
    for column in columns:
        by_pattern.setdefault(pattern(table.header[column]), []).append(column)
    return by_pattern


def _other_columns(table: Table) -> list[int]:
    """All but the clocks, the ids, the remarks and the backgrounds."""
    clocks = _named_for(table, "time")
    columns = [
        c
        for c, name in enumerate(table.header)
        if c not in clocks
        and meaning(name).role not in (*_PLACING, "unused")
        and not (meaning(name).stem is None and np.isnan(table.rows[:, c]).all())
    ]
    return [c for c in columns if not names_a_background(table.header[c])] or columns


def _signals(table: Table) -> list[int]:
    """The one signal, or one numbered series of them. Of several series, the only one that has memory."""
    named = _with_role(table, "signal")
    columns = named or _other_columns(table)
    if not named and len(columns) == 2 and not _named_for(table, "id"):
        columns = [c for c in columns if c != owners.leftover_id(table, _clocks(table, [c])[0], columns)]
    series = list(_series(table, columns).values())
    numbered = all(meaning(table.header[c]).stem is not None for c in columns)
    if len(series) > 1 and numbered:
        series = [group for group in series if evidence.has_memory(table.rows[:, c] for c in group)] or series
    channels = not named and len(columns) == 2 and any(names_a_channel(table.header[c]) for c in columns)
    if len(series) == 1 and not channels:
        return series[0]
    choices = _choices(table, columns)
    if named:
        doubt = f"several columns may be the signal ({some([table.header[c] for c in columns], 4)})."
        raise Question(table.where, doubt, choices)
    if evidence.are_alike([table.rows[:, c] for c in columns]) and len(series) > 1:
        choices = [*questions.formats("wide"), *choices]
    doubt = (
        f"the columns are {some(table.header, 12)[:200]}. Name two of them donor and acceptor, or one fret "
        "or signal."
    )
    raise Question(table.where, doubt, choices, passable=True)


def _with_movie(table: Table, roles: Roles) -> Roles:
    if "id" not in roles:
        return roles
    spare = spare_columns(table, [roles])
    movie = owners.movie_column(table, table.cells(roles["id"]), owners.clock_of(table, roles), spare)
    return roles if movie is None else roles | {"movie": movie}


def _channel_sets(table: Table, donors: list[int], acceptors: list[int], prefer_signal: bool) -> list[Roles]:
    if len(donors) != len(acceptors):
        doubt = f"{len(donors)} columns are named as the donor and {len(acceptors)} as the acceptor."
        pairs = [(d, a) for d in donors[:3] for a in acceptors[:3]]
        raise Question(
            table.where,
            doubt,
            [questions.columns(donor=table.key(d), acceptor=table.key(a)) for d, a in pairs],
        )
    sets = [{"donor": d, "acceptor": a} for d, a in zip(donors, acceptors, strict=True)]
    for role in ("alex", "fret") if prefer_signal else ("alex",):
        if len(matches := _named_for(table, role)) == len(sets):
            sets = [roles | {role: column} for roles, column in zip(sets, matches, strict=True)]
    return sets


def _are_two_channels(table: Table) -> bool:
    """Whether the table holds two channels with their backgrounds, and no other signal."""
    channels = [column - 1 for column in table.subtracted]
    return len(channels) == 2 and channels == _other_columns(table)


def named_layout(table: Table, format: str | None, prefer_signal: bool) -> Layout:
    """Donor and acceptor give the signal, unless `prefer_signal` and there is a ratio beside them."""
    ids, donors, acceptors = (_with_role(table, role) for role in ("id", "donor", "acceptor"))
    note = ""
    if format == "wide" and (others := _other_columns(table)):
        sets = side_by_side(others, ("signal",), {})
    elif donors and acceptors:
        sets = _channel_sets(table, donors, acceptors, prefer_signal)
    elif _are_two_channels(table):
        channels = _other_columns(table)
        is_pair = evidence.donor_and_acceptor([table.rows[:, channels].T]) != Verdict.AGAINST
        sets = side_by_side(channels, ("donor", "acceptor") if is_pair else ("signal",), {})
        read = "a donor and an acceptor" if is_pair else "a trace each, since they are no FRET pair"
        note = Note("data", f"The two channels were read as {read}.", "If not, set `columns`.")
    elif ratios := _with_role(table, "fret"):
        may_be_bins = table.width > 1 and evidence.MIN_FRAMES <= len(table.rows) <= evidence.MAX_BINS
        if (
            may_be_bins
            and not (ids or _clocks(table, ratios)[0])
            and evidence.rises_evenly(table.rows[:, ratios[0]])
        ):
            raise OtherFileError(table.where, "its FRET rises evenly, so this is a histogram and no trace.")
        sets = side_by_side(ratios, ("fret",), {})
    else:
        columns = _signals(table)
        sets = side_by_side(columns, ("signal",), {})
        if len(columns) > 1:
            note = "Each numbered column was read as one trace."
        elif donors or acceptors or table.width > 1 + len(ids) + len(_clocks(table, columns)[0]):
            note = f"The column {table.header[columns[0]]} was read as the signal."
    signals = [min(roles.values()) for roles in sets]
    if len(sets) > 1 and (ids or format in ("long", "stacked", "blocks")):
        choices = [questions.columns(**{role: table.key(c) for role, c in roles.items()}) for roles in sets]
        raise Question(table.where, "there are several signals for each trace.", choices)
    sets = [clock | roles for clock, roles in zip(_clocks(table, signals), sets, strict=True)]
    if len(sets) > 1 or format == "wide":
        return Layout("unstacked" if "donor" in sets[0] else "wide", sets, note)
    may_guess = not ids and format is None and not prefer_signal
    if (
        may_guess
        and (id_column := owners.leftover_id(table, sets[0], spare_columns(table, sets))) is not None
    ):
        guess = Note(
            "data",
            f"The column {table.header[id_column]} was read as the id.",
            'If not, set `format="long"`.',
        )
        ids = [id_column]
        note = f"{note} {guess}".strip()
    # Of "molecule" and "name", say, the first tells the traces apart.
    roles = _with_movie(table, {"id": ids[0]} | sets[0] if ids else sets[0])
    return Layout("blocks" if format == "blocks" else "long", [roles], note, may_split=format is None)
