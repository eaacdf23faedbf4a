"""From tables of spots to `Tracks` in micrometres and seconds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hbjax.diffusion.tracks import Tracks
from hbjax.support.checks import check_quantity, is_data_frame
from hbjax.support.files.errors import FileError
from hbjax.support.text import count, some
from hbjax.tables import data_frames
from hbjax.tables.pooling import FRAME_TIME_TOLERANCE
from hbjax.tables.spots import Spots, numbered_tracks, read_spots

LOST_JUMPS = 5.0
"""A coordinate of exactly 0 marks a lost spot if its track is never within this many long jumps of 0."""

LONG_JUMP, MIN_JUMPS = 0.99, 10
"""A long jump is this quantile of the moves along an axis, of which there must be this many."""


def _require_units(files: list[Spots], dt: float | None, pixel_size: object) -> None:
    for part in files:
        if dt is None and part.doubt:
            raise FileError(part.where, part.doubt)
        needs = ["the frame time in seconds as dt (--dt)"] if dt is None and part.dt is None else []
        if pixel_size is None and np.isnan(part.micrometres).any():
            needs.append("the micrometres in a unit of position as pixel_size (--pixel-size)")
        if needs:
            raise FileError(part.where, f"it does not state its calibration. Give {', and '.join(needs)}.")


def _frame_time(files: list[Spots], given: float | None) -> tuple[float, list[str]]:
    stated = [part.dt for part in files if part.dt]
    dt = given or float(np.median(stated))
    others = sorted({time for time in stated if abs(time / dt - 1) > FRAME_TIME_TOLERANCE})
    if given is None and max(stated) > min(stated) * (1 + FRAME_TIME_TOLERANCE):
        raise ValueError(
            f"The files have frames of {min(stated):g} to {max(stated):g} s. Tracks that are fitted "
            "together need one frame time; read them separately, or if the files are wrong, set dt (--dt)."
        )
    return dt, [f"dt={dt:g} s overrules a file's own frame time of {time:g} s." for time in others[:1]]


def _pixel_sizes(pixel_size: float | Sequence[float] | None, size: int) -> np.ndarray:
    if pixel_size is None:
        return np.full(size, np.nan)
    listed = list(pixel_size) if np.ndim(pixel_size) == 1 else [pixel_size] * size  # type: ignore[arg-type]
    if len(listed) != size:
        raise ValueError(
            f"pixel_size takes one number, or one for each of the {size} axes; got {pixel_size!r}."
        )
    return np.array([check_quantity("pixel_size", "the micrometres in a pixel", each) for each in listed])


def _joined(files: list[Spots]) -> tuple[np.ndarray, list[str]]:
    """Each spot's track, and the tracks' names. Every table has tracks of its own."""
    ids = []
    names = list[str]()
    distinct = len({part.name for part in files}) == len(files)
    for part in files:
        track, labels = numbered_tracks(part.ids)
        ids.append(np.where(track < 0, -1, track + len(names)))
        owner = part.name if distinct else "/".join(Path(part.where).parts[-2:])
        names += [f"{owner}:{label}" for label in labels] if len(files) > 1 else labels
    return np.concatenate(ids), names


def _lost_spots(tracks: np.ndarray, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Which spots are where a tracker writes 0 on losing its particle. A track may truly begin at 0."""
    lost = np.zeros(len(tracks), bool)
    if not np.any(positions == 0):
        return lost
    order = np.lexsort((frames, tracks))
    linked = (np.diff(tracks[order]) == 0) & (tracks[order][1:] >= 0)
    for coordinate in positions.T:
        others = np.where(coordinate == 0, np.nan, coordinate)
        moves = np.abs(np.diff(others[order]))[linked]
        moves = moves[~np.isnan(moves)]
        if len(moves) >= MIN_JUMPS:
            nearest = np.full(tracks.max() + 2, np.nan)  # The last entry is for the spots in no track.
            np.fmin.at(nearest, tracks, np.abs(others))
            lost |= (coordinate == 0) & (nearest[tracks] > LOST_JUMPS * np.quantile(moves, LONG_JUMP))
    return lost & (tracks >= 0)


def calibrated(
    files: list[Spots], dt: float | None, pixel_size: float | Sequence[float] | None, notes: list[str]
) -> Tracks:
    """`dt` and `pixel_size` are as in `hb.read_tracks`."""
    if len({len(part.micrometres) for part in files}) > 1:
        raise ValueError("Only some of the files have a y column. Read them separately, or set dimensions.")
    _require_units(files, dt, pixel_size)
    (dt, time_notes) = _frame_time(files, dt)
    pixels = _pixel_sizes(pixel_size, len(files[0].micrometres))
    if pixel_size is not None and (
        stated := [part.name for part in files if np.isfinite(part.micrometres).any()]
    ):
        notes.append(f"pixel_size was not applied where a unit of length is stated: {some(stated)}.")
    positions = [
        part.positions * np.where(np.isnan(part.micrometres), pixels, part.micrometres) for part in files
    ]
    notes = [*dict.fromkeys(note for part in files for note in part.notes), *time_notes, *notes]
    ids, names = _joined(files)
    frames = np.concatenate([part.frames for part in files])
    places = np.concatenate(positions)
    if (lost := _lost_spots(ids, frames, places)).any():
        places[lost] = np.nan
        where = some([names[track] for track in np.unique(ids[lost])], 8)
        notes.append(f"Taken as lost: {count(int(lost.sum()), 'spot')} at exactly 0, in the tracks {where}.")
    try:
        return Tracks(ids, frames, places, dt, names=names, notes=notes)
    except ValueError as error:
        raise FileError(some([part.where for part in files]), str(error)) from None


def as_tracks(tracks: Any) -> Tracks:
    """A data frame is read as `hb.read_tracks` does, so its header must give the units."""
    if not is_data_frame(tracks):
        return tracks
    return calibrated([read_spots(data_frames.table_of(tracks), {}, None)], None, None, [])
