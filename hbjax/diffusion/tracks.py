"""The positions of single particles, frame by frame, and the jumps between them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, ParamSpec, final

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hbjax.support.checks import check_quantity, is_data_frame
from hbjax.support.text import as_text, count
from hbjax.tables.spots import MAX_FRAME, numbered_tracks

__all__ = ["Tracks"]

MAX_BRANCHING = 0.5
"""If more than this share of the tracks have two spots in a frame, the ids are wrong, not the tracks."""

Arguments = ParamSpec("Arguments")


class Jumps(NamedTuple):
    """A row for each move from one spot of a track to its next, in the order of the tracks and of time.

    Attributes:
        track: whose it is.
        start: its first frame.
        frames: how many frame times it takes. It is 1 unless there is a gap.
        displacement: in micrometres.
    """

    track: Int[np.ndarray, " jumps"]
    start: Int[np.ndarray, " jumps"]
    frames: Int[np.ndarray, " jumps"]
    displacement: Float[np.ndarray, "jumps dimensions"]

    @property
    def squares(self) -> Float[np.ndarray, " jumps"]:
        """The squared lengths."""
        return np.einsum("jd,jd->j", self.displacement, self.displacement)

    def where(self, chosen: np.ndarray) -> Jumps:
        return self if chosen.all() else Jumps(*(np.compress(chosen, column, 0) for column in self))


def _checked_columns(ids: Any, frames: Any, positions: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        times = np.asarray(frames, float)
        places = np.asarray(positions, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"frames and positions must be arrays of numbers ({error}).") from None
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or not np.shape(ids) == times.shape == places.shape[:1] or places.shape[1] == 0:
        raise ValueError(
            "ids, frames and positions must have shapes [spots], [spots] and [spots, dimensions]; got "
            f"{np.shape(ids)}, {times.shape} and {places.shape}. For an array a track, use Tracks.from_list."
        )
    if len(bad := np.flatnonzero((times != np.floor(times)) | (np.abs(times) >= MAX_FRAME))):
        raise ValueError(
            f"Spot {bad[0]} is in frame {times[bad[0]]:g}. Give frames as whole numbers, not times."
        )
    if len(bad := np.flatnonzero(np.isinf(places)) // places.shape[1]):
        raise ValueError(f"Spot {bad[0]} has an infinite position. Mark it as missing by NaN.")
    return times.astype(np.int64), places


def _refusing_data_frames(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """A check in the constructor's body would come too late: Python would first miss its other arguments."""

    @functools.wraps(init)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        if len(args) > 1 and is_data_frame(args[1]):
            raise TypeError(
                "hb.Tracks takes arrays of ids, frames and positions. For a data frame, use "
                "hb.read_tracks(table, dt=..., pixel_size=...)."
            )
        init(*args, **kwargs)

    return checked


@final
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Tracks:
    """Single-particle tracks, made from arrays with an entry for each spot, in any order.

    For a file or a data frame, use `hb.read_tracks`. For one array per track, use `Tracks.from_list`. A track
    with two spots in one frame is left out, and it is an error if most are so. `len` gives the number of
    tracks.

    Args:
        ids: each spot's track, as a number or a name, `[spots]`. A spot is left out if its id is negative,
            NaN, None or `""`.
        frames: each spot's frame number, `[spots]`. Frames that a track skips are a gap.
        positions: each spot's position in µm, `[spots, dimensions]`. A spot with a NaN is left out.
        dt: the frame time, in seconds. It must be given; None raises an error.
        names: a name for each track, in the ascending order of the ids. If empty, the ids are the names.
        notes: remarks on the data, which fits repeat.

    Attributes:
        positions: the positions in µm, sorted by track and then by frame, `[spots, dimensions]`.
        frames: the frame numbers in the same order, `[spots]`.
        lengths: the number of spots in each track, `[tracks]`.
        dt: the frame time, in seconds.
        names: the name of each track.
        notes: the remarks that were given, and others on what was left out or reordered.
    """

    positions: Float[np.ndarray, "spots dimensions"]
    frames: Int[np.ndarray, " spots"]
    lengths: Int[np.ndarray, " tracks"]
    dt: float
    names: tuple[str, ...]
    notes: tuple[str, ...]
    _tidied: dict[str, int]

    @_refusing_data_frames
    def __init__(
        self,
        ids: ArrayLike,
        frames: ArrayLike,
        positions: ArrayLike,
        dt: float | None = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> None:
        if dt is None:
            raise ValueError("The frame time is not known. Give it in seconds, as dt.")
        dt = check_quantity("dt", "the frame time in seconds", dt)
        times, places = _checked_columns(ids, frames, positions)
        track, labels = numbered_tracks(ids)
        if len(names) not in (0, len(labels)):
            raise ValueError(f"There are {len(labels)} tracks but {len(names)} names. Give one name each.")
        placed = ~functools.reduce(np.logical_or, np.isnan(places.T))
        kept = np.flatnonzero((track >= 0) & placed)
        order = kept[np.lexsort((times[kept], track[kept]))]
        linked = np.diff(track[order]) == 0
        branching = np.unique(track[order[1:]][linked & (np.diff(times[order]) == 0)])
        if len(branching) > MAX_BRANCHING * len(labels):
            raise ValueError(
                f"{count(len(branching), 'track')} of {len(labels):,} have several spots in one frame, "
                f"such as track {labels[branching[0]]}. If movies were joined, give the tracks distinct ids."
            )
        tidied = {
            "spots_without_track": int(np.sum(track < 0)),
            "spots_without_position": int(np.sum((track >= 0) & ~placed)),
            "branching_tracks": len(branching),
            "unsorted_spots": int(np.sum(linked & (np.diff(order) < 0))),
        }
        order = order[~np.isin(track[order], branching)]
        if len(order) == 0:
            raise ValueError("No spot has both a track and a position. Link the spots into tracks first.")
        sound = np.delete(np.arange(len(labels)), branching)
        known = np.array(list(map(str, names)) or labels, object)
        lengths = np.bincount(track[order], minlength=len(labels))[sound]
        vars(self).update(
            positions=np.take(places, order, 0), frames=times[order], lengths=lengths, dt=dt, _tidied=tidied
        )
        vars(self).update(names=tuple(known[sound]), notes=(*notes, *_remarks(self.counts)))

    @classmethod
    def from_list(
        cls,
        arrays: Iterable[ArrayLike | Sequence[Any]],
        dt: float | None = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
    ) -> Tracks:
        """Make tracks from a list with one array of positions for each track.

        Args:
            arrays: each track's positions in consecutive frames, `[frames, dimensions]`, in µm. A row of NaN
                is a gap.
            dt: the frame time, in seconds. It must be given; None raises an error.
            names: a name for each track. If empty, they are numbered from 0.
            notes: remarks on the data, which fits repeat.

        Returns:
            The `Tracks`, each of which starts at frame 0.
        """
        rows = [np.asarray(array, float) for array in arrays]
        if not rows or any(
            row.ndim not in (1, 2) or row.shape[1:] != rows[0].shape[1:] or not len(row) for row in rows
        ):
            raise ValueError(
                "Pass a list of arrays [frames, dimensions], with one number of dimensions, none empty."
            )
        frames = np.concatenate([np.arange(len(row)) for row in rows])
        return cls(
            np.repeat(np.arange(len(rows)), list(map(len, rows))),
            frames,
            np.concatenate(rows),
            dt,
            names=names,
            notes=notes,
        )

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def dimensions(self) -> int:
        """The number of coordinates in a position."""
        return self.positions.shape[1]

    @functools.cached_property
    def _jumps(self) -> Jumps:
        track = np.repeat(np.arange(len(self)), self.lengths)
        moves = Jumps(track[1:], self.frames[:-1], np.diff(self.frames), np.diff(self.positions, axis=0))
        return moves.where(track[1:] == track[:-1])

    @property
    def counts(self) -> dict[str, int]:
        """The size of the data, and how much of it was unusual, as a dictionary of counts.

        `tracks`, `spots` and `jumps` count what was kept, which includes the `single_point_tracks`,
        `zero_length_jumps` and `jumps_over_gaps`, and the `unsorted_spots` that were put in order.
        `spots_without_track`, `spots_without_position` and `branching_tracks` count what was left out.
        """
        return {
            "tracks": len(self),
            "spots": len(self.frames),
            "jumps": len(self._jumps.track),
            "single_point_tracks": int(np.sum(self.lengths < 2)),
            "zero_length_jumps": int(np.sum(self._jumps.squares == 0)),
            "jumps_over_gaps": int(np.sum(self._jumps.frames > 1)),
        } | self._tidied

    def to_list(self) -> list[Float[np.ndarray, "spots dimensions"]]:
        """Split the positions into one array for each track.

        Returns:
            A list of arrays `[spots, dimensions]`, in µm. Gaps have no rows; `frames` tells where they are.
        """
        return np.split(self.positions, np.cumsum(self.lengths)[:-1])

    @property
    def _headline(self) -> str:
        sizes = (
            count(len(self), "track"),
            count(len(self._jumps.track), "jump"),
            count(self.dimensions, "dimension"),
        )
        return "{}, {} in {}, frames of {:g} s".format(*sizes, self.dt)

    def __repr__(self) -> str:
        return as_text([self._headline], self.notes)


def _remarks(counts: dict[str, int]) -> list[str]:
    wording = {
        "spots_without_track": ("spot", "Left out: {} in no track."),
        "spots_without_position": ("spot", "Treated as gaps: {} with no position."),
        "branching_tracks": (
            "track",
            "Left out: {} with several spots in one frame, as where a track splits.",
        ),
        "unsorted_spots": ("spot", "Sorted by frame: {} out of order."),
        "single_point_tracks": ("track", "With a single point, and so no part in a fit: {}."),
        "zero_length_jumps": (
            "jump",
            "Of zero length, and kept: {}. Many are a sign of rounding or of copied spots.",
        ),
    }
    return [text.format(count(counts[name], noun)) for name, (noun, text) in wording.items() if counts[name]]


def check_tracks(tracks: Any) -> None:
    """Refuse anything but tracks that move."""
    if not isinstance(tracks, Tracks):
        raise TypeError(
            f"Expected hb.Tracks; got {type(tracks).__name__}. Use hb.read_tracks, or hb.Tracks.from_list."
        )
    if not tracks._jumps.displacement.any():
        cause = "Every jump has zero length" if len(tracks._jumps.track) else "Every track has a single point"
        raise ValueError(f"{cause}, so there is no motion to fit. Check the columns and the linking.")
