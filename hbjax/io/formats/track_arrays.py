"""Tracks in a container, as a table of spots: those of Spot-On and u-track, named columns, or matrices."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from hbjax.io.containers.choosing import names_arrays
from hbjax.io.containers.reading import stated_frame_time, table_of
from hbjax.io.containers.tree import Tree, last_name, outline, parent_of
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.source import Source
from hbjax.support.text import some
from hbjax.tables import evidence
from hbjax.tables.options import Options
from hbjax.tables.recording import extent
from hbjax.tables.spots import AXES
from hbjax.tables.table import Table

_UTRACK_FIELDS = 8
"""x, y, z and the amplitude, and then the error of each."""

MAX_COLUMNS = 6
"""An array of three axes may hold tracks if one of them is no longer than this, given `columns`."""

CLEARLY_LESS = 0.8
"""Its frames run along the axis on which the positions change by under this share of the other's change."""

MIN_DISTANCE, MIN_STRAYING = 5.0, 1.4
"""Its particles lie this many moves apart, or else get this many moves far in four frames."""


def _each(tree: Tree, path: str) -> list[np.ndarray]:
    """Each track's array. A structure of one track has no list."""
    value = tree[path].load()
    lone = tree[path].kind != "list"
    return [np.asarray(item, float) for item in ([value] if lone else value)]


def _table(source: Source, header: Sequence[str], tracks: list[np.ndarray], *notes: str) -> Table:
    rows = np.concatenate([np.c_[np.full(len(track), n), track] for n, track in enumerate(tracks, 1)])
    return Table(str(source), source.name, rows, ("track", *header), notes=notes)


def _spot_on(source: Source, tree: Tree, group: str) -> Table:
    """Positions are in micrometres, and times in seconds."""
    fields = [
        _each(tree, f"{group}/{name}") for name in ("Frame", "xy", "TimeStamp") if f"{group}/{name}" in tree
    ]
    frames = np.concatenate([field.ravel() for field in fields[0]])
    places = [field.reshape(-1, 2) for field in fields[1]]
    table = _table(source, ("x (um)", "y (um)"), places)
    clocks = {"frame": frames}
    if len(fields) > 2:
        clocks["time (s)"] = np.concatenate([field.ravel() for field in fields[2]])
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


def _matrices(source: Source, tree: Tree, path: str, tracks: list[np.ndarray], options: Options) -> Table:
    """From a matrix for each track, as vbSPT has. Its rows are consecutive frames.

    Unless `columns` counts them out, its first columns are the position, in no stated unit.
    """
    if len({track.shape[1] for track in tracks}) > 1:
        raise FileError(source, f"the matrices of {path} differ in their columns. Export the spots as CSV.")
    rows = np.concatenate(tracks)
    frames = np.concatenate([np.arange(len(track)) for track in tracks])
    added: dict[str, np.ndarray] = {
        "track": np.repeat(np.arange(1, len(tracks) + 1), [len(track) for track in tracks])
    }
    chosen = options.columns or {}
    if "frame" not in chosen and "time" not in chosen:
        added["frame"] = frames
        # No calibration is assumed, and an exposure with no unit is as often in milliseconds.
        stated = stated_frame_time(tree, path, max_exposure=0)
        if stated.step is not None and stated.doubt is None:
            added["time (s)"] = frames * stated.step * (stated.seconds or 1)
    header = [""] * rows.shape[1]
    notes: tuple[str, ...] = ()
    if not chosen or names_arrays(chosen):
        if any(evidence.rises_evenly(column) for column in max(tracks, key=len).T[:2]):
            advice = "Say what they hold with columns (--columns), such as frame,x,y."
            raise FileError(source, f"the columns of {path} do not begin with the position. {advice}")
        axes = "xyz"[: len(header)]
        header[: len(axes)] = axes
        read = f"were read as {', '.join(axes)}, in consecutive frames."
        notes = (f"The first columns of each matrix in {path} {read}",)
    table = Table.of_series(str(source), source.name, [*header, *added], [*rows.T, *added.values()])
    return dataclasses.replace(table, notes=notes)


def _typical(changes: np.ndarray) -> float:
    """The median size of those that are neither zero nor NaN, as padding is."""
    sizes = np.abs(changes)[np.abs(changes) > 0]
    return float(np.median(sizes)) if sizes.size else np.inf


def _tracks_of_cube(source: Source, path: str, cube: np.ndarray, options: Options) -> list[np.ndarray]:
    """Each track's matrix, without its padding. A particle moves less than particles lie apart."""
    # Of axes that are equally short, the last is that of the coordinates.
    cube = np.moveaxis(cube, 2 - int(np.argmin(cube.shape[::-1])), -1).astype(float)
    # The first column is left out, since it may be a clock.
    moves = [_typical(np.diff(cube[..., 1:], axis=axis)) for axis in (0, 1)]
    if not min(moves) < CLEARLY_LESS * max(moves):
        raise FileError(source, f"either axis of {path} may be that of the frames. Export the spots as CSV.")
    tracks = cube if moves[1] < moves[0] else cube.swapaxes(0, 1)
    # Other signals are stored in such arrays too. Particles either lie far apart, or stray ever farther.
    strays = _typical(tracks[:, 4:, 1:] - tracks[:, :-4, 1:]) > MIN_STRAYING * min(moves)
    are_apart = max(moves) >= MIN_DISTANCE * min(moves)
    is_fret = evidence.donor_and_acceptor(track.T[-2:] for track in tracks) == evidence.Verdict.FOR
    if not options.columns and (is_fret or not (are_apart or strays)):
        advice = "Export the spots as CSV, or if it does hold tracks, set columns (--columns x,y)."
        raise OtherFileError(source, f"{path} does not behave as tracks do. {advice}")
    return [track[:size] for track in tracks if (size := extent(np.nan_to_num(track).any(1)))]


def _plain_array(source: Source, tree: Tree, options: Options) -> Table | None:
    """From the only array that can hold tracks: cells of matrices, a cube, or a matrix of spots."""
    cells = [
        path
        for path, entry in tree.items()
        if entry.kind == "list" and any(np.ndim(item) == 2 for item in entry.load())
    ]
    if "finalTraj" in cells or len(cells) == 1:
        path = "finalTraj" if "finalTraj" in cells else cells[0]
        tracks = [np.atleast_2d(track) for track in _each(tree, path) if track.size]
        return _matrices(source, tree, path, tracks, options)
    arrays = {path: entry for path, entry in tree.items() if entry.kind == "numbers" and entry.size > 1}
    most = MAX_COLUMNS if options.columns else len(AXES)
    cubes = [path for path, entry in arrays.items() if len(entry.shape) == 3 and min(entry.shape) <= most]
    if len(cubes) == 1:
        tracks = _tracks_of_cube(source, cubes[0], tree[cubes[0]].load(), options)
        return _matrices(source, tree, cubes[0], tracks, options)
    matrices = [path for path, entry in arrays.items() if len(entry.shape) == 2]
    if len(matrices) != 1 or cells or cubes:
        return None
    rows = np.asarray(tree[matrices[0]].load(), float)
    return Table(str(source), source.name, rows if len(rows) >= rows.shape[1] else rows.T)


def spots_of_tree(source: Source, tree: Tree, options: Options) -> Table:
    for field, read in {"xy": _spot_on, "tracksCoordAmpCG": _utrack}.items():
        groups = [parent_of(path) for path in tree if last_name(path) == field]
        groups = [group for group in groups if f"{group}/Frame" in tree or f"{group}/seqOfEvents" in tree]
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
    if (plain := _plain_array(source, tree, options)) is not None:
        return plain
    arrays = some(outline(tree), 8)
    raise OtherFileError(source, f"no one array in it holds tracks ({arrays}). Export the spots as CSV.")
