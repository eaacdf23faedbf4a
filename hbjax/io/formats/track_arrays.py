"""Tracks in a container, as a table of spots: those of Spot-On, u-track and vbSPT, or columns by name."""

from collections.abc import Sequence

import numpy as np

from hbjax.io.containers.reading import stated_frame_time, table_of
from hbjax.io.containers.tree import Tree, last_name, outline, parent_of
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.source import Source
from hbjax.support.text import some
from hbjax.tables import evidence
from hbjax.tables.table import Table

_UTRACK_FIELDS = 8
"""x, y, z and the amplitude, and then the error of each."""


def _each(tree: Tree, path: str) -> list[np.ndarray]:
    """Each track's array. A structure of one track has no list."""
    value, lone = tree[path].load(), tree[path].kind != "list"
    return [np.asarray(item, float) for item in ([value] if lone else value)]


def _table(source: Source, header: Sequence[str], tracks: list[np.ndarray], *notes: str) -> Table:
    rows = np.concatenate([np.c_[np.full(len(own), n), own] for n, own in enumerate(tracks, 1)])
    return Table(str(source), source.name, rows, ("track", *header), notes=notes)


def _spot_on(source: Source, tree: Tree, group: str) -> Table:
    """Positions are in micrometres, and times in seconds."""
    fields = [
        _each(tree, f"{group}/{name}") for name in ("Frame", "xy", "TimeStamp") if f"{group}/{name}" in tree
    ]
    frames = np.concatenate([own.ravel() for own in fields[0]])
    places = [own.reshape(-1, 2) for own in fields[1]]
    table = _table(source, ("x (um)", "y (um)"), places)
    clocks = {"frame": frames}
    if len(fields) > 2:
        clocks["time (s)"] = np.concatenate([own.ravel() for own in fields[2]])
    return Table.of_columns(
        table.where, table.name, dict(zip(table.header, table.rows.T, strict=True)) | clocks
    )


def _utrack(source: Source, tree: Tree, group: str) -> Table:
    """A compound track has a row for each of its segments, with NaN in the frames that a segment lacks."""
    segments = []
    for values, events in zip(
        *(_each(tree, f"{group}/{name}") for name in ("tracksCoordAmpCG", "seqOfEvents")), strict=True
    ):
        for row in np.atleast_2d(values):
            places = row.reshape(-1, _UTRACK_FIELDS)[:, :3]
            frames = np.atleast_2d(events)[:, 0].min() + np.arange(len(places))
            segments.append(np.c_[frames, places][~np.isnan(places[:, 0])])
    return _table(source, ("frame", "x", "y", "z"), segments)


def _cells(source: Source, tree: Tree, path: str) -> Table:
    """vbSPT has a matrix for each track, whose first columns are the position. It states no unit of
    length."""
    tracks = [np.atleast_2d(own) for own in _each(tree, path) if own.size]
    longest = max(tracks, key=len)
    if len({own.shape[1] for own in tracks}) > 1 or any(evidence.rises_evenly(own) for own in longest.T[:2]):
        raise FileError(
            source, f"the columns of {path} do not begin with the position. Export the spots as CSV."
        )
    axes = "xyz"[: longest.shape[1]]
    step, seconds = stated_frame_time(tree, path) or (np.nan, None)
    rows = [
        np.c_[np.arange(len(own)), np.arange(len(own)) * step * (seconds or 1), own[:, :3]] for own in tracks
    ]
    note = (
        f"The first columns of each matrix in {path} were read as {', '.join(axes)}, in consecutive frames."
    )
    return _table(source, ("frame", "time (s)", *axes), rows, note)


def spots_of_tree(source: Source, tree: Tree) -> Table:
    for field, read in {"xy": _spot_on, "tracksCoordAmpCG": _utrack}.items():
        groups = [parent_of(path) for path in tree if last_name(path) == field]
        groups = [own for own in groups if f"{own}/Frame" in tree or f"{own}/seqOfEvents" in tree]
        if groups:
            table = read(source, tree, groups[0])
            passed = (f"Not used: {some(groups[1:])} of {source.name}.",) if groups[1:] else ()
            return Table(table.where, table.name, table.rows, table.header, notes=passed)
    for path, entry in tree.items():
        if (
            last_name(path).casefold().split(" ")[0] in ("x", "position_x")
            and entry.kind == "numbers"
            and len(entry.shape) == 1
        ):
            return table_of(source, tree, path)[0]
    cells = [
        path
        for path, entry in tree.items()
        if entry.kind == "list" and any(np.ndim(own) == 2 for own in entry.load())
    ]
    if "finalTraj" in cells or len(cells) == 1:
        return _cells(source, tree, "finalTraj" if "finalTraj" in cells else cells[0])
    arrays = some(outline(tree), 8)
    raise OtherFileError(
        source, f"it holds no tracks of Spot-On, u-track or vbSPT ({arrays}). Export the spots as CSV."
    )
