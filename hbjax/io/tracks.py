"""`hb.read_tracks`: from files and folders to `Tracks`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hbjax.diffusion.calibration import calibrated
from hbjax.diffusion.tracks import Tracks
from hbjax.io.containers.hdf5_tree import tree_of_hdf5
from hbjax.io.containers.matlab_73 import is_matlab_73, load_matlab_73
from hbjax.io.containers.tree import tree_of
from hbjax.io.formats import excel, numpy_files
from hbjax.io.formats.detection import each_file, is_json
from hbjax.io.formats.track_arrays import spots_of_tree
from hbjax.io.formats.trackmate import spots_of_xml
from hbjax.io.gathering import Paths, digest_of, gather_files
from hbjax.support.checks import check_frame_time, check_whole_number, is_data_frame
from hbjax.support.files import hdf5
from hbjax.support.files.errors import OtherFileError, blamed_on
from hbjax.support.files.matlab import is_mat, load_mat
from hbjax.support.files.source import Source
from hbjax.support.files.text import beginning, decoded, load_json
from hbjax.tables import data_frames
from hbjax.tables.options import Columns, Options
from hbjax.tables.parsing import parse_table
from hbjax.tables.spots import AXES, Spots, checked_columns, read_spots
from hbjax.tables.table import Table

_TABLE_SUFFIXES = (".txt", ".dat", ".csv", ".tsv")


def _table(source: Source, members: list[str] | None, options: Options) -> Table:
    if members is not None or source.read(8).startswith(numpy_files.SIGNATURE):
        with blamed_on(source, "NumPy"):
            return spots_of_tree(source, numpy_files.tree_of_numpy(source, members), options)
    if hdf5.is_hdf5(source):
        with hdf5.opened(source) as file:
            tree = (
                tree_of(load_matlab_73(source, file))
                if is_matlab_73(file)
                else tree_of_hdf5(source, hdf5.walk(source, file))
            )
            return spots_of_tree(source, tree, options)
    if is_mat(source):
        with blamed_on(source, "MATLAB"):
            return spots_of_tree(source, tree_of(load_mat(source)), options)
    text = beginning(source, options.encoding)
    if text.startswith("<"):
        with blamed_on(source, "XML"):
            return spots_of_xml(source)
    if not is_json(text) and "\0" in text and source.path.suffix.lower() not in _TABLE_SUFFIXES:
        raise OtherFileError(source, "this is not a table. Export the spots and their tracks as CSV.")
    with blamed_on(source, "text"):
        if is_json(text):
            return spots_of_tree(source, tree_of(load_json(source, options.encoding), stack=True), options)
        return parse_table(str(source), source.name, decoded(source, options.encoding), options.decimal)


def _tables(
    options: Options, read: Callable[[Table], Spots], source: Source, members: list[str] | None, lenient: bool
) -> list[Spots]:
    if members is None or excel.MARKER not in members:
        return [read(_table(source, members, options))]
    with blamed_on(source, "Excel"):
        parts, notes = excel.each_sheet(source, options.decimal, read, "tracks")
    return [part._replace(notes=(*part.notes, *notes)) for part in parts]


def _gather(paths: Paths, options: Options, read: Callable[[Table], Spots]) -> tuple[list[Spots], list[str]]:
    if is_data_frame(paths):
        return [read(data_frames.table_of(paths))], []

    def read_file(source: Source, by_chance: bool) -> Iterator[tuple[Source, Spots | OtherFileError | None]]:
        for member, parts in each_file(source, by_chance, functools.partial(_tables, options, read)):
            for part in parts if isinstance(parts, list) else [parts]:
                yield member, part

    def digest(spots: Spots) -> bytes | None:
        # Sorted, since another export of the same spots may have another order.
        return digest_of([np.sort(spots.frames), np.sort(spots.positions, axis=0)])

    files, notes = gather_files(paths, "tracks", read_file, digest)
    return [file.contents for file in files], notes


def read_tracks(
    paths: Paths,
    *,
    dt: float | None = None,
    pixel_size: float | Sequence[float] | None = None,
    dimensions: int | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tracks:
    """Read tracks from tables or arrays of spots, or the files of TrackMate, Spot-On, u-track and vbSPT.

    Whatever was assumed, skipped or left out is in the result's `notes`, which a fit repeats.

    Args:
        paths: a file, a folder or a glob pattern, a list of them, or a data frame.
        dt: the frame time in seconds, which overrules the files. With None, they must state it.
        pixel_size: the micrometres in one unit of position, for all axes or for each. With None, the files
            must state a unit of length.
        dimensions: how many of x, y and z to use. None means x and y, or x alone if there is no y.
        columns: what the columns hold, from the roles `track`, `frame`, `time`, `x`, `y` and `z`, given as in
            `hb.read`.
        encoding: the encoding of text files, as in `hb.read`.
        decimal: the decimal mark, as in `hb.read`.

    Returns:
        The `Tracks`, with positions in micrometres.

    Example:
        >>> import hbjax as hb
        >>> with open("spots.csv", "w") as file:
        ...     print("track,frame,x,y", "1,0,10,20", "1,1,11,22", "1,2,13,21", sep="\\n", file=file)
        >>> tracks = hb.read_tracks("spots.csv", dt=0.01, pixel_size=0.1)
        >>> print(tracks.positions.round(1))
        [[1.  2. ]
         [1.1 2.2]
         [1.3 2.1]]
    """
    dt = check_frame_time(dt)
    options = Options.checked(None, None, encoding, decimal)
    size = None if dimensions is None else check_whole_number("dimensions", dimensions, 1, len(AXES))
    roles = {} if columns is None else checked_columns(columns)
    options = dataclasses.replace(options, columns=roles)
    files, notes = _gather(paths, options, functools.partial(read_spots, columns=roles, dimensions=size))
    return calibrated(files, dt, pixel_size, notes)
