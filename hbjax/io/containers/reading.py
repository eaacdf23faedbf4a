"""The molecules in any tree of named arrays, with their clock and what else the file says of them."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Collection, Iterator

import numpy as np

from hbjax.io.containers import shapes
from hbjax.io.containers.choosing import SIGNALS, choose, is_clock, names_arrays, split_channel
from hbjax.io.containers.shapes import Array
from hbjax.io.containers.tree import Entry, Tree, last_name, outline, parent_of, series_of
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.support.ratios import FRET
from hbjax.tables import evidence
from hbjax.tables.clocks import MAX_UNSTATED_SECONDS, FrameTime, checked_step
from hbjax.tables.layouts import not_used
from hbjax.tables.names import meaning, timing
from hbjax.tables.options import Options
from hbjax.tables.questions import answered
from hbjax.tables.reading import read_table
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table

MAX_UNSTATED_EXPOSURE = 0.99
"""An exposure with no unit is read as seconds up to this. Cameras state theirs in milliseconds."""


def title(tree: Tree, path: str) -> str:
    """An array's name with its unit, as a column would have it."""
    return f"{last_name(path)} ({tree[path].unit})" if tree[path].unit else last_name(path)


def table_of(source: Source, tree: Tree, path: str) -> tuple[Table, list[str]]:
    """The arrays beside this one that have its length, as the columns of a table, and their paths."""
    paths = [
        other
        for other, entry in tree.items()
        if parent_of(other) == parent_of(path)
        and entry.kind in ("numbers", "text")
        and entry.shape == tree[path].shape
    ]
    header = [title(tree, column) for column in paths]
    series = [tree[column].load() for column in paths]
    return Table.of_series(str(source), source.name, header, series), paths


def stated_frame_time(tree: Tree, near: str, max_exposure: float = MAX_UNSTATED_EXPOSURE) -> FrameTime:
    """From the nearest number that is named as a frame time, a frame rate or an exposure.

    An exposure with no unit is in doubt if it is over `max_exposure`.
    """
    frame_times = []
    for path, entry in tree.items():
        named = timing(last_name(path)) if entry.kind == "numbers" and entry.size == 1 else None
        if named is None or named.has_other_unit:
            continue
        value = float(np.ravel(entry.load())[0])
        if not 0 < value < np.inf:
            continue
        seconds = named.seconds or meaning(f"x ({entry.unit})").seconds
        if named.is_rate:
            stated = FrameTime(1 / value, 1.0)
        else:
            stated = checked_step(value, seconds, max_exposure if named.is_exposure else MAX_UNSTATED_SECONDS)
        distance = -len(parent_of(path)) if near.startswith(parent_of(path)) else 1
        frame_times.append(((distance, named.is_exposure, named.is_rate), stated))
    return min(frame_times, key=lambda each: each[0])[1] if frame_times else FrameTime()


def _clock_for(tree: Tree, clocks: list[str], path: str) -> dict[str, str]:
    """The nearest time, or else frame number, whose length fits the signal."""
    signal = tree[path]

    def fits(candidate: str) -> bool:
        clock = tree[candidate]
        if clock.kind == "list" or clock.size > max(clock.shape):
            return clock.shape == signal.shape
        fitting = clock.size in signal.shape or signal.kind == "list"
        return fitting and (
            (meaning(last_name(candidate)).exact and last_name(candidate) != "x")
            or evidence.rises_evenly(np.ravel(clock.load()))
        )

    def rank(clock: str) -> tuple:
        numbers = [re.findall(r"\d+", each) for each in (clock, path)]
        return (
            parent_of(clock) != parent_of(path),
            meaning(last_name(clock)).role == "frame",
            numbers[0] != numbers[1],
        )

    best = next((clock for clock in sorted(clocks, key=rank) if clock != path and fits(clock)), None)
    return {} if best is None else {meaning(last_name(best)).role or "time": best}


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Reads one set of arrays, such as a donor, an acceptor and a time, into the traces called `name`."""

    source: Source
    tree: Tree
    options: Options

    def split(self, address: str) -> tuple[str, int | None]:
        return (address, None) if address in self.tree else split_channel(address)

    def array(self, name: str, address: str, clock: Entry | None) -> Array:
        path, channel = self.split(address)
        entry = self.tree[path]
        num_frames = clock.size if clock and clock.kind == "numbers" and clock.size in clock.shape else None
        whole = Array(
            str(self.source), name, entry.load(), shapes.frame_axis_of(entry.shape, entry.axes, num_frames)
        )
        return whole if channel is None else shapes.channel_of(whole, channel)

    def long_table(self, roles: dict[str, str]) -> tuple[Contents, list[str]] | None:
        """If the arrays are columns, and one beside them has the ids."""
        first = next(path for role, path in roles.items() if role in SIGNALS)
        if first not in self.tree or self.tree[first].kind != "numbers" or len(self.tree[first].shape) > 1:
            return None
        beside = [
            other
            for other in self.tree
            if parent_of(other) == parent_of(first) and self.tree[other].shape == self.tree[first].shape
        ]
        if "id" not in roles and not any(meaning(last_name(other)).role == "id" for other in beside):
            return None
        table, paths = table_of(self.source, self.tree, first)
        if not set(roles.values()) <= set(paths):
            return None
        columns: dict[str, str | int] = {role: title(self.tree, path) for role, path in roles.items()}
        return read_table(table, Options(columns=columns)), paths

    def with_ids(self, name: str, roles: dict[str, str]) -> Contents:
        """If the user has named an array of ids, which makes all the arrays the columns of a table."""
        series = [self.array(name, address, None).value for address in roles.values()]
        if any(isinstance(array, list) or array.size != max(array.shape) for array in series):
            advice = "Choose a column of a matrix as NAME[0], or drop id."
            raise FileError(self.source, f"with an id, each array must have one value for each row. {advice}")
        table = Table.of_series(str(self.source), name, list(roles), series)
        return read_table(table, Options(columns={role: n for n, role in enumerate(roles)}))

    def signal(self, array: Array, in_series: bool, timed: bool) -> Contents:
        """In a series, a small matrix is one molecule's channels. So is a single row that has a clock."""
        shape = np.shape(array.value) if isinstance(array.value, np.ndarray) else ()
        is_small = len(shape) == 2 and (shape[0] == 2 or shape[1] <= shapes.MAX_CHANNELS)
        if (in_series and is_small) or (len(shape) == 2 and shape[0] == 1 and (in_series or timed)):
            return shapes.read_list(array.where, [array.name], [array.value], self.options)
        return shapes.read_array(array, self.options)

    def read(self, name: str, roles: dict[str, str], in_series: bool) -> Contents:
        if "id" in roles:
            return self.with_ids(name, roles)
        if "alex" in roles and "donor" not in roles:
            raise FileError(self.source, "alex needs a donor and an acceptor. Name them too, or drop it.")
        clock = next((role for role in ("time", "frame") if role in roles), None)
        entry = self.tree[self.split(roles[clock])[0]] if clock else None
        arrays = {role: self.array(name, roles[role], entry) for role in (*SIGNALS, clock) if role in roles}
        seconds = meaning(title(self.tree, self.split(roles[clock])[0])).seconds if clock else None
        if "signal" in arrays and "donor" not in arrays:
            contents = self.signal(arrays.pop("signal"), in_series, clock is not None)
            if not clock or contents.is_timed or any(each.num_skipped for each in contents.recordings):
                return contents
            series = [each.series for each in contents.recordings]
            names = [each.name for each in contents.recordings]
            times = shapes.traces_by_role(arrays, self.options)[clock]
        else:
            traces = shapes.traces_by_role(arrays, self.options)
            times = traces.pop(clock or "", [])
            contents = Contents("", [])
            if len(set(map(len, traces.values()))) > 1:
                raise FileError(
                    self.source,
                    f"{', '.join(roles.values())} do not hold the same traces. Choose with columns.",
                )
            series = [dict(zip(traces, arrays, strict=True)) for arrays in zip(*traces.values(), strict=True)]
            names = [f"{name}:{n + 1}" for n in range(len(series))] if len(series) > 1 else [name]
        if len(times) not in (0, 1, len(series)):
            raise FileError(
                self.source, f"{roles[clock or '']} is not the clock of these traces. Choose with columns."
            )
        recordings = [
            shapes.molecule(
                str(self.source),
                trace_name,
                series[n] | ({clock: times[n % len(times)]} if clock else {}),
                seconds,
            )
            for n, trace_name in enumerate(names)
        ]
        return dataclasses.replace(contents, recordings=recordings)


def _labelled(contents: Contents, tree: Tree, path: str) -> Contents:
    """A signal is called by its array's name, if that says what it is or has a unit."""
    name = title(tree, path) if path in tree else ""
    if meaning(last_name(path)).role != "signal" and not name.endswith((")", "]")):
        return contents
    label = re.sub(r" ?\d+(?= |$)", "", name)
    return dataclasses.replace(
        contents,
        recordings=[
            each if each.label == FRET else dataclasses.replace(each, label=label)
            for each in contents.recordings
        ],
    )


def _facts(tree: Tree, near: str, contents: Contents, own_group: bool) -> dict[str, list]:
    """The arrays with one entry for each trace and, for a molecule with a group of its own, that group's
    scalars."""
    size = len(contents.recordings)
    facts = {}
    for path, entry in tree.items():
        if entry.kind in ("numbers", "text") and parent_of(path) in ("", parent_of(near)):
            per_trace = entry.size == size > 1 and entry.size in entry.shape
            if per_trace and size != len(contents.recordings[0]):
                facts[path] = list(np.ravel(entry.load()))
            elif entry.size == 1 and own_group and parent_of(path):
                facts[path] = [np.ravel(entry.load())[0]] * size
    return facts


def passed_over(tree: Tree, used: Collection[str]) -> list[str]:
    """Notes that name the other arrays, and the objects that cannot be read."""
    others = {path: entry for path, entry in tree.items() if path not in used}
    arrays = series_of([path for path, entry in others.items() if entry.is_series])
    objects = series_of([path for path, entry in others.items() if entry.kind == "unreadable"])
    return [*not_used("array", list(arrays)), *not_used("unreadable object", list(objects))]


def _read_tree(source: Source, format: str, tree: Tree, options: Options) -> Contents:
    selection = choose(source, format, tree, options.columns)
    reader = _Reader(
        source, tree, dataclasses.replace(options, columns=None) if names_arrays(options.columns) else options
    )
    leading = next(paths for role, paths in selection.items() if role in SIGNALS)
    clocks = [
        path
        for path, entry in tree.items()
        if entry.is_series and (is_clock(tree, path) or last_name(path) == "x")
    ]
    groups: dict[str, Tree] = {}
    for path, entry in tree.items():
        groups.setdefault(parent_of(path), {})[path] = entry
    parts = []
    used = set[str]()
    own_groups = len(set(map(parent_of, leading))) > 1
    for n, address in enumerate(leading):
        roles = {role: paths[n % len(paths)] for role, paths in selection.items()}
        path = reader.split(address)[0]
        # Only what lies near a molecule is searched, or the time would grow with the square of their number.
        near = (
            tree if len(leading) == 1 else groups.get("", {}) | groups[parent_of(path)] | groups.get(path, {})
        )
        if "time" not in roles and "frame" not in roles:
            own_clocks = (
                [clock for clock in groups[parent_of(path)] if clock in clocks] if len(clocks) > 1 else clocks
            )
            roles |= _clock_for(tree, own_clocks or clocks, path)
        name = (
            source.name
            if len(leading) == 1
            else f"{source.name}:{(len(roles.keys() & SIGNALS) > 1 and parent_of(path)) or path}"
        )
        contents, paths = dataclasses.replace(reader, tree=near).long_table(roles) or (
            reader.read(name, roles, len(leading) > 1),
            [],
        )
        if "time" not in roles and not contents.is_timed:
            contents = contents.timed(stated_frame_time(near, path))
        used |= {reader.split(address)[0] for address in (*roles.values(), *paths)}
        facts = {
            fact: values
            for fact, values in _facts(near, path, contents, own_groups).items()
            if fact not in used
        }
        used |= set(facts)
        contents = _labelled(contents, tree, path).each_described(
            {last_name(fact): values for fact, values in facts.items()}
        )
        several = len(leading) > 1 and len(contents.recordings) > 1
        parts.append(contents.described({"group": parent_of(path) or path}) if several else contents)
    said = ", ".join(f"{role} = {next(iter(series_of(paths)))}" for role, paths in selection.items())
    contents = Contents.joined(format, parts, *passed_over(tree, used))
    return dataclasses.replace(contents, columns="; ".join(filter(None, [said, contents.columns])))


@contextlib.contextmanager
def showing(tree: Tree) -> Iterator[None]:
    """An error within it carries the tree, for `hbjax inspect` to print."""
    try:
        yield
    except FileError as error:
        error.tree = outline(tree)
        raise


def read_tree(source: Source, format: str, tree: Tree, options: Options) -> Contents:
    """The traces, with a note that names the arrays that were passed over. Each array is loaded at most
    once."""
    once = {
        path: dataclasses.replace(entry, load=functools.cache(entry.load)) for path, entry in tree.items()
    }
    with showing(tree):
        contents = answered(functools.partial(_read_tree, source, format, once), options)
    return dataclasses.replace(contents, tree=outline(tree))
