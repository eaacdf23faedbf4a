"""A table with a row for each spot of a particle: which columns hold what, and in which units."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.notes import Note
from hbjax.tables.clocks import row_of_drift, with_times_of_day
from hbjax.tables.names import meaning
from hbjax.tables.options import Columns, paired_columns
from hbjax.tables.owners import clock_of, movie_column
from hbjax.tables.table import Table

AXES = ("x", "y", "z")

_NAMES = {
    "track": "track id, trajectory, particle, track, trajectory id, particle id, track n, track index, traj, "
    "traj id, molecule, molecule id",
    "frame": "frame, frames, frame number, frame index, frame id, slice, slice n",
    "time": "position t, time, t",
    **{
        axis: f"position {axis}, {axis}, pos {axis}, {axis} pos, {axis} position, centroid {axis}"
        for axis in AXES
    },
}
_MICROMETRES = {
    **dict.fromkeys(
        ("um", "\N{GREEK SMALL LETTER MU}m", "micron", "microns", "micrometer", "micrometre"), 1.0
    ),
    **{"nm": 1e-3, "nanometer": 1e-3, "nanometre": 1e-3, "mm": 1e3, "m": 1e6},
}
_UNITS = {*_MICROMETRES, "px", "pix", "pixel", "pixels", "s", "sec", "ms"}

_NO_TRACK = "\N{LATIN SMALL LETTER O WITH STROKE}"
"""TrackMate's mark for a spot in no track."""

MAX_FRAME = 2**53
"""Beyond this, floats do not tell one frame from the next."""

MAX_JITTER = 0.25
"""With times but no frame numbers, a spot may be off its frame by this fraction of the frame time."""


class Spots(NamedTuple):
    """One table's spots.

    Attributes:
        ids: text or numbers, with NaN for a spot in no track.
        micrometres: the unit of each axis, or NaN where the table does not say.
        dt: the frame time in seconds, if the table says.
        doubt: why its clock gives no frame time, if it has one that should.
    """

    where: str
    name: str
    ids: np.ndarray
    frames: Float[np.ndarray, " spots"]
    positions: Float[np.ndarray, "spots axes"]
    micrometres: Float[np.ndarray, " axes"]
    dt: float | None
    notes: tuple[str, ...]
    doubt: str | None = None


def numbered_tracks(ids: Any) -> tuple[Int[np.ndarray, " spots"], list[str]]:
    """Each spot's track from 0, or -1 if it has none, and the tracks' names."""
    labels = np.asarray(ids)
    if labels.dtype.kind not in "iuf":
        texts = np.array(["" if label is None or label != label else str(label) for label in labels])
        try:
            labels = np.where(texts == "", "nan", texts).astype(float)
        except ValueError:
            labels = texts
    assigned = labels != "" if labels.dtype.kind == "U" else (labels >= 0) & np.isfinite(labels)
    distinct, inverse = np.unique(labels[assigned], return_inverse=True)
    track = np.full(len(labels), -1)
    track[assigned] = inverse
    if distinct.dtype.kind == "f" and np.all((distinct == np.floor(distinct)) & (distinct < MAX_FRAME)):
        distinct = distinct.astype(np.int64)
    return track, list(map(str, distinct.tolist()))


def checked_columns(columns: Columns) -> dict[str, str | int]:
    chosen = paired_columns(columns)
    by_role = {str(role).lower(): column for role, column in chosen}
    if not by_role or len(by_role) < len(chosen) or set(by_role) - set(_NAMES):
        raise ValueError(
            f"columns takes each of {', '.join(_NAMES)} at most once: in order, such as track,frame,-,x,y, "
            f"or by name, such as track=id,x=col; got {columns!r}."
        )
    return by_role


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.casefold())


def _key(name: str) -> str:
    """Without its unit, its case and its punctuation."""
    words = _words(re.sub(r"\(.*?\)|\[.*?\]", " ", name))
    return "".join(words[:-1] if len(words) > 1 and words[-1] in _UNITS else words)


def _position(table: Table, role: str, column: str | int) -> int:
    # TrackMate names each column three times.
    lines = [table.header, *(re.split(r"[,;\t]", line) for line in table.preamble)]
    lines = [line for line in lines if len(line) == len(table.header)]
    if isinstance(column, str):
        # The unit may be left out, but one that is given must agree: X_(nm) is not X_(px).
        has_unit = _key(column) != "".join(_words(column))
        spellings: list[Callable] = [_words] if has_unit else [_words, _key]
        for spelling in spellings:
            for line in lines:
                if spelling(column) in (spelled := list(map(spelling, line))) and spelling(column):
                    return spelled.index(spelling(column))
    if str(column).isdecimal() and int(column) < table.width:
        return int(column)
    raise table.error(f"it has no column {column!r} for {role}. Its columns are {_listed(table)}.")


def _listed(table: Table) -> str:
    return (
        ", ".join(table.header[:12]) + ", ..." * (len(table.header) > 12)
        or f"0 to {table.width - 1}, unnamed"
    )


def _roles(table: Table, chosen: Mapping[str, str | int]) -> dict[str, int]:
    keys = list(map(_key, table.header))
    given = {role: _position(table, role, c) for role, c in chosen.items()}
    roles = {
        role: matches[0]
        for role, names in _NAMES.items()
        if (matches := [keys.index(key) for key in map(_key, names.split(", ")) if key in keys])
        and matches[0] not in given.values()
    } | given
    clock = roles.get("frame", roles.get("time"))
    # Localisation programs number their spots as "id", so it names the tracks only if it repeats.
    if "track" not in roles and "id" in keys and keys.index("id") not in roles.values():
        ids = table.cells(keys.index("id"))
        if len(set(ids)) < len(ids):
            roles["track"] = keys.index("id")
    is_one_track = clock is not None and "y" in roles and np.all(np.diff(table.rows[:, clock]) > 0)
    present = {"track": "track" in roles or is_one_track, "x": "x" in roles, "frame": clock is not None}
    missing = [role for role, is_there in present.items() if not is_there]
    if missing:
        example = "track=id,frame=n,x=col,y=row" if table.header else "track,frame,-,x,y"
        advice = "Link the spots into tracks, or name" if missing == ["track"] else "Name"
        raise OtherFileError(
            table.where,
            f"it has no column for {' or '.join(missing)}; it has {_listed(table)}. {advice} them with "
            f"columns (--columns), such as {example}.",
        )
    return roles


def _ids(table: Table, column: int) -> np.ndarray:
    numbers = table.rows[:, column]
    rows, texts = table.words.get(column, (np.empty(0, int), np.empty(0, object)))
    rows = rows[texts != _NO_TRACK]
    texts = texts[texts != _NO_TRACK]
    if not len(rows):
        return numbers
    if len(rows) < np.sum(~np.isnan(numbers)):
        table.require_numbers([column])
    ids = np.array([f"{number:.15g}" if number >= 0 else "" for number in numbers], object)
    ids[rows] = texts
    return ids


def _ids_by_movie(table: Table, roles: Mapping[str, int]) -> tuple[np.ndarray, list[str]]:
    """Where the ids begin again in each movie, a track is an id within a movie."""
    if "track" not in roles:
        return np.zeros(len(table.rows)), ["With one spot in each frame and no ids, a table is one track."]
    ids = _ids(table, roles["track"])
    movie = movie_column(
        table, ids, clock_of(table, dict(roles)), [c for c in range(table.width) if c not in roles.values()]
    )
    if movie is None:
        return ids, []
    starts, movies = table.labels(movie)
    track, labels = numbered_tracks(ids)
    owners = np.repeat(np.array(movies, object), np.diff(np.append(starts, len(ids))))
    joined = np.where(track < 0, "", owners + "/" + np.array(labels, object)[track])
    return joined, [f"The ids repeat for each {table.header[movie]}, and were told apart by it."]


def _unit(table: Table, column: int) -> float:
    """The micrometres in the unit that a column's name gives, or else a column of units."""
    stated = _MICROMETRES.get(["", *_words(table.header[column])][-1], np.nan)
    for other in table.words if np.isnan(stated) else ():
        if _key(table.header[other]) in ("unit", "units") and len(units := set(table.cells(other))) == 1:
            return _MICROMETRES.get(units.pop().casefold(), np.nan)
    return stated


def _require(table: Table, sound: np.ndarray, message: str) -> None:
    if not sound.all():
        raise table.error(message, int(np.argmin(sound)))


def _frames_from_times(table: Table, times: np.ndarray) -> np.ndarray:
    moments, index = np.unique(times, return_inverse=True)
    steps = np.diff(moments)
    if not len(steps):
        return np.zeros(len(times))
    counts = steps / np.median(steps[steps < 1.5 * steps.min()])
    regular = np.append(True, np.abs(counts - np.round(counts)) <= MAX_JITTER)[index]
    _require(table, regular, "this time is not a whole number of frames after the last. Add a frame column.")
    return np.append(0, np.cumsum(np.round(counts)))[index]


def _frame_time(table: Table, column: int, frames: np.ndarray) -> tuple[float | None, str | None]:
    """The seconds between frames if the column names its unit, and why they are in doubt if they are."""
    seconds = table.seconds(column)
    if column in table.words and np.isnan(table.rows[:, column]).all():
        return (
            None,
            f"its time {table.words[column][1][0][:40]!r} is no number. Correct it, or set dt (--dt).",
        )
    known = np.isfinite(table.rows[:, column])
    times = table.rows[known, column]
    frames = frames[known]
    if seconds is None or not known.any() or np.ptp(frames) == 0:
        return None, None
    step = np.ptp(times) / np.ptp(frames)
    dt = float(f"{seconds * step:.6g}")
    # Exactly 1 s is what an image with no calibration gives.
    if not 0 < dt < np.inf or dt == 1:
        return None, None
    if row_of_drift(times, frames, step) is not None:
        return None, "its frame time changes. Read each part alone, or if its clock is wrong, set dt (--dt)."
    return dt, None


def _axes(table: Table, roles: Mapping[str, int], dimensions: int | None) -> tuple[Sequence[str], list[str]]:
    varies = {axis: len(np.unique(table.rows[:, roles[axis]])) > 1 for axis in AXES if axis in roles}
    axes = AXES[: dimensions or 1 + ("y" in roles)]
    for axis in axes[1:]:
        if not varies.get(axis) and (axis not in roles or len(table.rows) > 2):
            lack = f"its {axis} never changes" if axis in roles else f"it has no column for {axis}"
            raise FileError(table.where, f"{lack}. Lower dimensions (--dimensions) to {AXES.index(axis)}.")
    if dimensions is None and varies.get("z"):
        return axes, [Note("data", "The z column was not used.", "For three dimensions, set `dimensions=3`.")]
    return axes, []


def read_spots(table: Table, columns: Mapping[str, str | int], dimensions: int | None) -> Spots:
    clocks = [c for c in table.words if table.header and meaning(table.header[c]).role == "time"]
    table = with_times_of_day(table, clocks)
    roles = _roles(table, columns)
    table = dataclasses.replace(table, header=table.header + ("",) * (table.width - len(table.header)))
    table.require_whole_rows()
    (axes, notes) = _axes(table, roles, dimensions)
    clock = roles.get("frame", roles.get("time", 0))
    places = [roles[axis] for axis in axes]
    table.require_numbers([clock, *places])
    frames, positions = table.rows[:, clock], table.rows[:, places]
    _require(table, np.isfinite(frames), "the frame is missing. Correct or remove the line.")
    _require(table, ~np.isinf(positions).any(1), "a position is infinite. Correct it, or leave it empty.")
    if "frame" not in roles:
        frames = _frames_from_times(table, frames)
    _require(
        table,
        (frames == np.floor(frames)) & (np.abs(frames) < MAX_FRAME),
        "the frame is not a whole number. If it is a time, say so with columns.",
    )
    dt, doubt = _frame_time(table, roles["time"], frames) if "time" in roles else (None, None)
    units = [_unit(table, column) for column in places]
    (ids, told_apart) = _ids_by_movie(table, roles)
    return Spots(
        table.where,
        table.name,
        ids,
        frames,
        positions,
        np.array(units),
        dt,
        (*table.notes, *notes, *told_apart),
        doubt,
    )
