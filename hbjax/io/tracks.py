"""`hb.read_tracks`: from files and folders to `Tracks`."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from hbjax.diffusion.tracks import Tracks, numbered_tracks
from hbjax.io.formats import excel
from hbjax.io.formats.detection import each_file
from hbjax.io.gathering import Paths, files_in, listed_paths, some
from hbjax.io.options import Columns, Options
from hbjax.io.reading import FRAME_TIME_TOLERANCE
from hbjax.io.tables.parsing import parse_table
from hbjax.io.tables.spots import AXES, Spots, checked_columns, read_spots
from hbjax.io.tables.table import Table
from hbjax.support.checks import check_frame_time, check_quantity, check_whole_number
from hbjax.support.files.errors import FileError, OtherFileError, blamed_on
from hbjax.support.files.source import Source
from hbjax.support.files.text import decoded, marked_encoding

_TABLE_SUFFIXES = (".txt", ".dat", ".csv", ".tsv")


def _tables(
    options: Options, read: Callable[[Table], Spots], source: Source, members: list[str] | None, lenient: bool
) -> list[Spots]:
    if members is not None and excel.MARKER in members:
        with blamed_on(source, "Excel"):
            parts, passed = excel.each_sheet(source, options.decimal, read)
        notes = (
            [f"Skipped as not holding tracks: the sheets {', '.join(passed)} of {source.name}."]
            if passed
            else []
        )
        return [part._replace(notes=(*part.notes, *notes)) for part in parts]
    head = source.read(1024)
    text = head.decode(options.encoding or marked_encoding(head) or "latin-1", "replace").lstrip(
        "\ufeff \t\r\n"
    )
    if text.startswith(("<", "{")) or ("\0" in text and source.path.suffix.lower() not in _TABLE_SUFFIXES):
        raise OtherFileError(source, "this is not a table. Export the spots and their tracks as CSV.")
    with blamed_on(source, "text"):
        return [
            read(parse_table(str(source), source.name, decoded(source, options.encoding), options.decimal))
        ]


def _gather(paths: Paths, options: Options, read: Callable[[Table], Spots]) -> tuple[list[Spots], list[str]]:
    found: list[Spots] = []
    skipped, copies, marks = list[str](), list[str](), set()
    for given in listed_paths(paths):
        before = len(found), len(copies)
        for path, lenient in files_in(given):
            within = each_file(Source(path), lenient, functools.partial(_tables, options, read))
            for source, parts in within if path.is_file() else [(Source(path), None)]:
                if parts is None:
                    skipped.append(source.name)
                for part in parts or ():
                    mark = np.round(np.nansum(part.positions), 3), part.frames.sum(), len(part.frames)
                    copies.append(part.name) if mark in marks else found.append(part)
                    marks.add(mark)
        if before == (len(found), len(copies)):
            raise FileError(given, "no file in it holds tracks. Name one file to see why it is not read.")
    notes = [f"Skipped as not holding tracks: {some(skipped)}."] if skipped else []
    if copies:
        notes.append(f"Skipped as repeating tracks that were already read: {some(copies)}.")
    return found, notes


def _require_units(found: list[Spots], dt: float | None, pixel_size: object) -> None:
    for part in found:
        needs = ["the frame time in seconds as dt (--dt)"] if dt is None and part.dt is None else []
        if pixel_size is None and np.isnan(part.micrometres).any():
            needs.append("the micrometres in a unit of position as pixel_size (--pixel-size)")
        if needs:
            raise FileError(part.where, f"it does not state its calibration. Give {', and '.join(needs)}.")


def _frame_time(found: list[Spots], given: float | None) -> tuple[float, list[str]]:
    stated = [part.dt for part in found if part.dt]
    dt = given or float(np.median(stated))
    others = sorted({own for own in stated if abs(own / dt - 1) > FRAME_TIME_TOLERANCE})
    if given is None and max(stated) > min(stated) * (1 + FRAME_TIME_TOLERANCE):
        raise ValueError(
            f"The files have frames of {min(stated):g} to {max(stated):g} s. Tracks that are fitted "
            "together need one frame time; read them separately, or if the files are wrong, set dt (--dt)."
        )
    return dt, [f"dt={dt:g} s overrules a file's own frame time of {own:g} s." for own in others[:1]]


def _pixel_sizes(pixel_size: float | Sequence[float] | None, size: int) -> np.ndarray:
    if pixel_size is None:
        return np.full(size, np.nan)
    listed = list(pixel_size) if np.ndim(pixel_size) == 1 else [pixel_size] * size  # type: ignore[arg-type]
    if len(listed) != size:
        raise ValueError(
            f"pixel_size takes one number, or one for each of the {size} axes; got {pixel_size!r}."
        )
    return np.array([check_quantity("pixel_size", "the micrometres in a pixel", each) for each in listed])


def _joined(found: list[Spots]) -> tuple[np.ndarray, list[str]]:
    """Each spot's track, and the tracks' names. Every table has tracks of its own."""
    ids, names = [], list[str]()
    distinct = len({part.name for part in found}) == len(found)
    for part in found:
        track, labels = numbered_tracks(part.ids)
        ids.append(np.where(track < 0, -1, track + len(names)))
        owner = part.name if distinct else "/".join(Path(part.where).parts[-2:])
        names += [f"{owner}:{label}" for label in labels] if len(found) > 1 else labels
    return np.concatenate(ids), names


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
    """Read particle tracks from tables with a row for each spot, such as TrackMate, trackpy and quot write.

    Whatever was assumed, skipped or left out is in the result's `notes`, which a fit repeats.

    Args:
        paths: a file, a folder or a pattern, or several.
        dt: the frame time in seconds. It is needed unless the files state it, and overrules them.
        pixel_size: the micrometres in a unit of position, for all axes or for each. It is needed unless
            the files state a unit of length.
        dimensions: how many of x, y and z to use. By default x and y, or x if there is no y.
        columns: what the columns hold, from track, frame, time, x, y and z, given as in `hb.read`.
        encoding, decimal: as in `hb.read`.
    """
    dt, options = check_frame_time(dt), Options.checked(None, None, encoding, decimal)
    size = None if dimensions is None else check_whole_number("dimensions", dimensions, 1, len(AXES))
    roles = {} if columns is None else checked_columns(columns)
    found, notes = _gather(paths, options, functools.partial(read_spots, columns=roles, dimensions=size))
    if len({len(part.micrometres) for part in found}) > 1:
        raise ValueError("Only some of the files have a y column. Read them separately, or set dimensions.")
    _require_units(found, dt, pixel_size)
    (dt, time_notes), pixels = _frame_time(found, dt), _pixel_sizes(pixel_size, len(found[0].micrometres))
    if pixel_size is not None and (
        stated := [part.name for part in found if np.isfinite(part.micrometres).any()]
    ):
        notes.append(f"pixel_size was not applied where a unit of length is stated: {some(stated)}.")
    positions = [
        part.positions * np.where(np.isnan(part.micrometres), pixels, part.micrometres) for part in found
    ]
    notes = [*dict.fromkeys(note for part in found for note in part.notes), *time_notes, *notes]
    ids, names = _joined(found)
    try:
        frames = np.concatenate([part.frames for part in found])
        return Tracks(ids, frames, np.concatenate(positions), dt, names=names, notes=notes)
    except ValueError as error:
        raise FileError(some([part.where for part in found]), str(error)) from None
