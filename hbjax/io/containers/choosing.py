"""Which arrays of a tree hold the traces: by the user's word, by their names, or by how they behave."""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from hbjax.io.containers.shapes import MAX_CHANNELS
from hbjax.io.containers.tree import Tree, addressed, last_name, parent_of, series_of
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.source import Source
from hbjax.support.text import by_number, some
from hbjax.tables import evidence, questions
from hbjax.tables.evidence import Verdict
from hbjax.tables.names import meaning, names_a_channel, pattern
from hbjax.tables.questions import Question

SIGNALS = ("donor", "acceptor", "alex", "fret", "signal")

MAX_PROBED = 20_000_000
"""An array with more values than this is not loaded just to see whether it has memory."""

Selection = dict[str, list[str]]
"""For each role, the paths of its arrays: one, or a series with one for each molecule or group."""


def split_channel(address: str) -> tuple[str, int | None]:
    """NAME[1] is channel 1 of the array NAME."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", address)
    return (match[1], int(match[2])) if match else (address, None)


def _listing(tree: Tree) -> str:
    series = series_of([path for path, entry in tree.items() if entry.is_series])
    return some([f"{key} ({tree[members[0]]})" for key, members in series.items()], 12)


def _samples(tree: Tree, members: list[str]) -> list[list[np.ndarray]]:
    """Some of the series in these arrays, for each way in which their frames could run."""
    values = [tree[path].load() for path in members[: evidence.MAX_SERIES]]
    items = [np.squeeze(item) for value in values for item in (value if isinstance(value, list) else [value])]
    items = [item for item in items if item.ndim and item.size][: evidence.MAX_SERIES]
    ways = []
    for axis in range(max((item.ndim for item in items), default=0)):
        rows = (np.moveaxis(item, axis, -1) for item in items if item.ndim > axis)
        ways.append(
            [row for array in rows for row in array.reshape(-1, array.shape[-1])[: evidence.MAX_SERIES]]
        )
    return ways


def _behaves_as_traces(tree: Tree, members: list[str]) -> bool:
    if sum(tree[path].size for path in members[: evidence.MAX_SERIES]) > MAX_PROBED:
        return True
    for rows in _samples(tree, members):
        # A clock and a fit have memory too, but no noise.
        noisy = [row for row in rows if not evidence.repeats(row) and not np.all(np.diff(row) >= 0)]
        if 2 * len(noisy) >= len(rows) and evidence.has_memory(noisy):
            return True
    return False


def _as_pair(tree: Tree, first: list[str], second: list[str]) -> Verdict:
    if [tree[path].shape for path in first] != [tree[path].shape for path in second]:
        return Verdict.AGAINST
    verdicts = [
        evidence.donor_and_acceptor(pair for pair in zip(*ways, strict=False) if len(pair[0]) == len(pair[1]))
        for ways in zip(_samples(tree, first), _samples(tree, second), strict=False)
    ]
    return next(
        (verdict for verdict in (Verdict.FOR, Verdict.SILENT) if verdict in verdicts), Verdict.AGAINST
    )


def _ask(source: Source, tree: Tree, series: dict[str, list[str]], doubt: str) -> Question:
    keys = [key for key in series if not set(key) & set(",=")]
    pairs = itertools.pairwise(keys[:5])
    choices = [
        questions.columns(donor=first, acceptor=second)
        for first, second in pairs
        if _as_pair(tree, series[first], series[second]) == Verdict.FOR
    ]
    choices += [questions.columns(signal=key) for key in keys]
    return Question(str(source), f"{doubt} Its arrays are {_listing(tree)}.", choices, passable=True)


def _candidates(format: str, tree: Tree, paths: list[str]) -> dict[str, list[str]]:
    """Numbered arrays are one candidate, unless they are two channels or the columns of a matrix of cells."""
    by_pattern: dict[str, list[str]] = {}
    for key, members in series_of(paths).items():
        unlike = len({(tree[path].kind, len(tree[path].shape)) for path in members}) > 1
        # The arrays of an ABF file are the inputs of one amplifier, and its traces are their sweeps.
        columns = format == "abf" or (tree[members[0]].kind == "list" and last_name(key) == "*")
        channels = len(members) == 2 and (
            names_a_channel(last_name(members[0])) or _as_pair(tree, members[:1], members[1:]) == Verdict.FOR
        )
        by_pattern |= {path: [path] for path in members} if unlike or columns or channels else {key: members}
    return by_pattern


def _are_one_ensemble(tree: Tree, paths: list[str]) -> bool:
    """Whether each array is a molecule, under whatever name, as `np.savez` stores a dict of traces."""
    kinds = {tree[path].shape[1:] for path in paths}
    if len(kinds) > 1 or sum(kinds.pop()) > MAX_CHANNELS:
        return False
    if len(paths) == 2 and (
        any(map(names_a_channel, paths)) or _as_pair(tree, paths[:1], paths[1:]) == Verdict.FOR
    ):
        return False
    return evidence.may_be_one_kind([np.ravel(tree[path].load()) for path in paths[: evidence.MAX_SERIES]])


def by_behaviour(source: Source, format: str, tree: Tree, paths: list[str]) -> list[str]:
    """The only array or numbered series, or else the only one that behaves as traces do."""
    series = _candidates(format, tree, paths)
    # Settings are often saved as JSON or in a structure, so there even a lone array needs evidence.
    plain = [key for key in series if format != "json" and not (format == "matlab" and "/" in key)]
    if len(series) == 1 and plain:
        return paths
    lively = {key: members for key, members in series.items() if _behaves_as_traces(tree, members)}
    if format == "abf":  # Inputs in one unit measure the same kind of thing, so the user must choose.
        units = {key.rpartition("(")[2] for key in lively}
        lively = {key: members for key, members in series.items() if key.rpartition("(")[2] in units}
    if format == "numpy" and _are_one_ensemble(tree, paths):
        return paths
    if len(lively) == 1:
        return next(iter(lively.values()))
    largest = max(series, key=lambda key: sum(tree[path].size for path in series[key]))
    if not lively and plain == [largest]:
        return series[largest]
    doubt = (
        "several arrays could hold the traces."
        if lively
        else "no array is named for a role, or behaves as traces do."
    )
    raise _ask(source, tree, lively or series, doubt)


def _named(tree: Tree, role: str) -> dict[str, list[str]]:
    """The series that are named for a role. "fret" comes before "fret 2", and that before "fret raw"."""
    matches = series_of(
        [path for path, entry in tree.items() if entry.is_series and meaning(last_name(path)).role == role]
    )

    def rank(key: str) -> tuple[bool, bool]:
        said = meaning(last_name(matches[key][0]))
        return not said.exact, said.stem is not None and len(matches[key]) == 1

    best = min(map(rank, matches), default=None)
    return {key: members for key, members in matches.items() if rank(key) == best}


def _shapes(tree: Tree, members: list[str]) -> list[tuple[int, ...]]:
    return [tuple(size for size in tree[path].shape if size != 1) for path in members]


def _are_settings(tree: Tree, paths: list[str]) -> bool:
    """Whether arrays with such a name as "fret" do not behave as traces, while a larger one does."""
    size = sum(tree[path].size for path in paths)
    candidates = set(paths)
    others = {path: entry for path, entry in tree.items() if entry.is_series and path not in candidates}
    larger = series_of([path for path, entry in others.items() if entry.size > size or entry.kind == "list"])
    if not larger or _behaves_as_traces(tree, paths):
        return False
    return any(_behaves_as_traces(tree, members) for members in larger.values())


def by_name(source: Source, tree: Tree) -> Selection:
    """The arrays that are named for their roles. It is empty if there are none."""
    named = {role: _named(tree, role) for role in SIGNALS}
    pairs = [
        {"donor": donor, "acceptor": acceptor}
        for donor in named["donor"]
        for acceptor in named["acceptor"]
        if parent_of(donor) == parent_of(acceptor) or len(named["donor"]) == len(named["acceptor"]) == 1
    ]
    options = (
        pairs or [{"fret": key} for key in named["fret"]] or [{"signal": key} for key in named["signal"]]
    )
    if len(options) > 1:
        # The same names in several groups may be conditions to read together, or stages of processing.
        first = options[0]
        parents = {parent_of(key) for option in options for key in option.values()}
        together = [{role: f"*/{last_name(key)}" for role, key in first.items()}] if len(parents) > 1 else []
        doubt = f"several arrays are named as its traces. Its arrays are {_listing(tree)}."
        raise Question(
            str(source),
            doubt,
            [questions.columns(**columns) for columns in [*together, *options]],
            passable=True,
        )
    chosen = {role: named[role][key] for option in options for role, key in option.items()}
    for role in ("alex", "fret") if pairs else ():
        fitting = [
            paths for paths in named[role].values() if _shapes(tree, paths) == _shapes(tree, chosen["donor"])
        ]
        exact = fitting and meaning(last_name(fitting[0][0])).exact
        if len(fitting) == 1 and (exact or _behaves_as_traces(tree, fitting[0])):
            chosen[role] = fitting[0]
    if pairs:
        return {role: sorted(paths, key=by_number) for role, paths in chosen.items()}
    return {role: paths for role, paths in chosen.items() if not _are_settings(tree, paths)}


def _refuse_unreadable(source: Source, tree: Tree, paths: Iterable[str]) -> None:
    for path in paths:
        if tree[path].kind == "unreadable":
            raise OtherFileError(source, tree[path].load())


def is_clock(tree: Tree, path: str) -> bool:
    """Whether an array is named as a time or a frame number. One such as "time_series" must also rise."""
    said = meaning(last_name(path))
    if said.role not in ("time", "frame"):
        return False
    if said.exact or tree[path].size > MAX_PROBED:
        return True
    return any(all(map(evidence.is_clock, rows)) for rows in _samples(tree, [path]))


def by_user(source: Source, format: str, tree: Tree, columns: dict[str, str | int]) -> Selection:
    chosen = {}
    for role, address in columns.items():
        name, channel = (str(address), None) if str(address) in tree else split_channel(str(address))
        paths = [
            path for path in addressed(tree, name) if tree[path].size > 1 or tree[path].kind != "numbers"
        ]
        if not paths:
            raise OtherFileError(source, f"it has no array {name!r}. Its arrays are {_listing(tree)}.")
        _refuse_unreadable(source, tree, paths)
        if "*" not in name and len({pattern(path) for path in paths}) + (
            last_name(paths[0]).isdecimal()
        ) > 1 < len(paths):
            paths = by_behaviour(
                source, format, tree, [path for path in paths if tree[path].is_series] or paths
            )
        chosen[role] = paths if channel is None else [f"{path}[{channel}]" for path in paths]
    if len({len(paths) for role, paths in chosen.items() if role in SIGNALS}) > 1:
        raise FileError(
            source, "columns does not give as many arrays for one role as for another. Correct it."
        )
    return chosen


def names_arrays(columns: dict[str, str | int] | None) -> bool:
    """Whether `columns` names arrays, and does not count the columns of one."""
    return any(isinstance(column, str) and not column.isdecimal() for column in (columns or {}).values())


def choose(source: Source, format: str, tree: Tree, columns: dict[str, str | int] | None) -> Selection:
    """The arrays of the signals, and any others that the user named."""
    if columns and names_arrays(columns):
        return by_user(source, format, tree, columns)
    chosen = by_name(source, tree)
    if chosen and not (format == "abf" and max(map(len, chosen.values())) > 1):
        if columns and "signal" not in chosen:
            advice = f"Name them, as in signal=NAME. They are {_listing(tree)}."
            raise FileError(source, f"its arrays have names, and no columns to count. {advice}")
        return chosen
    series = [path for path, entry in tree.items() if entry.is_series]
    paths = [path for path in series if not is_clock(tree, path) and meaning(last_name(path)).role != "id"]
    # One array that is called "traces" or "molecule" is no column of ids.
    paths += [
        path
        for path in series
        if meaning(last_name(path)).role == "id" and (not paths or len(tree[path].shape) > 1)
    ]
    if not paths:
        _refuse_unreadable(source, tree, tree)
        raise OtherFileError(source, "it holds no array of numbers that could be a trace.")
    return {"signal": by_behaviour(source, format, tree, paths)}
