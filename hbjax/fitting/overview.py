"""Where the signal lies: all that the starts and the proposals of a search know of the data."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from hbjax.families import AbstractEmission
from hbjax.fitting.processes import ProcessGroup
from hbjax.numerics.ragged import Ragged

OUTLYING_TAIL = 0.02
"""With outliers, no level is sought far beyond this quantile from either end of the data."""

NUM_GLIMPSES = 16
"""With several channels, a trace's levels are proposed from this many of its frames."""

CLUSTER_STEPS = 20
"""The steps of k-means for a start with several channels."""


def _running_mean(signal: np.ndarray, size: int) -> np.ndarray:
    """Over the observed frames among each `size` in a row. A missing frame stays missing."""
    if size == 1:
        return signal
    from scipy.ndimage import uniform_filter1d

    seen = ~np.isnan(signal)
    mean = functools.partial(uniform_filter1d, size=size, axis=1, mode="constant")
    return mean(np.where(seen, signal, 0)) / np.where(seen, mean(seen.astype(signal.dtype)), np.nan)


def _with_nearest(signal: Ragged) -> Ragged:
    """A frame that lacks a channel takes that channel's last value in its trace, or else its median."""
    frames = signal.flat
    # A trace's first frame stands for itself, so that nothing is carried over from the trace before.
    known = ~np.isnan(frames) | (signal.time == 0)[:, None]
    latest = np.maximum.accumulate(np.where(known, np.arange(len(frames))[:, None], 0))
    last = np.take_along_axis(frames, latest, 0)
    filled = np.where(np.isnan(last), np.nanmedian(frames, 0), last)
    return signal.like(np.where(signal.present[:, None], filled, np.nan))


@dataclasses.dataclass(frozen=True)
class Overview:
    """The smoothed signal in standard units. With outliers, it is clipped.

    Attributes:
        family: says how levels are ranked and spaced.
        ordered: evenly spaced quantiles of the ensemble's frames, by rank.
        own: each trace's lowest and highest value or, with several channels, some of its frames.
    """

    family: AbstractEmission
    ordered: Float[np.ndarray, "frames ..."]
    own: Float[np.ndarray, "traces glimpses ..."]

    @classmethod
    def of(
        cls,
        values: Ragged,
        family: AbstractEmission,
        outliers: bool,
        group: ProcessGroup,
    ) -> "Overview":
        signal = values.through(lambda row: _running_mean(family.signal(row), family.smoothing_frames))
        if signal.flat.ndim == 1:
            ordered = np.sort(signal.flat[signal.present])
            own = np.stack([np.nan_to_num(signal.reduce(extreme)) for extreme in (np.fmin, np.fmax)], 1)
        else:
            signal = _with_nearest(signal) if signal.partial else signal
            seen = ~np.isnan(signal.flat).any(-1)
            frames = signal.flat[seen]
            counts = signal.like(seen).reduce(np.add)
            ordered = frames[np.argsort(family.rank(frames), kind="stable")]
            offsets = np.outer(counts, (np.arange(NUM_GLIMPSES) + 0.5) / NUM_GLIMPSES).astype(int)
            own = frames[np.minimum((np.cumsum(counts) - counts)[:, None] + offsets, len(frames) - 1)]
        ordered, own = group.in_order(ordered, family.rank), group.concatenate(own)
        if outliers:
            reach = np.quantile(ordered, [OUTLYING_TAIL, 1 - OUTLYING_TAIL]) + np.array([-1, 1])
            ordered, own = (np.clip(part, *reach).astype(values.dtype) for part in (ordered, own))
        return cls(family, ordered, own)

    @property
    def has_channels(self) -> bool:
        return self.ordered.ndim > 1

    def quantiles(self, fractions: np.ndarray) -> Float[np.ndarray, "fractions ..."]:
        """The frames at these fractions of their order."""
        return self.ordered[np.round(fractions * (len(self.ordered) - 1)).astype(int)].astype(float)

    @functools.cached_property
    def sample(self) -> Float[np.ndarray, "frames ..."]:
        """A few thousand frames that stand for all."""
        return self.quantiles((np.arange(2000) + 0.5) / 2000)

    def width(self, tail: float) -> Float[np.ndarray, "..."]:
        """The range of each channel, without this fraction at either end."""
        ends = np.array([tail, 1 - tail])
        return np.ptp(np.quantile(self.sample, ends, 0) if self.has_channels else self.quantiles(ends), 0)

    def anywhere(
        self, rng: np.random.Generator, traces: np.ndarray, size: int
    ) -> Float[np.ndarray, "chains size ..."]:
        """Random levels within the range of each of these traces."""
        shape = len(traces), size
        if self.has_channels:
            return self.own[traces[:, None], rng.integers(NUM_GLIMPSES, size=shape)]
        return rng.uniform(self.own[traces, :1], self.own[traces, 1:], shape)

    def in_order(self, levels: Float[np.ndarray, "levels ..."]) -> Float[np.ndarray, "levels ..."]:
        return levels[np.argsort(self.family.rank(levels), kind="stable")]

    def even_levels(self, size: int, tail: float) -> Float[np.ndarray, " levels"]:
        """Levels of one channel, evenly spaced between the quantiles `tail` and 1 - `tail`."""
        low, high = self.quantiles(np.array([tail, 1 - tail]))
        return (
            self.family.spaced_levels(low, high, size)
            if size > 1
            else self.family.spaced_levels(low, high, 3)[1:2]
        )

    def clusters(self, size: int, units: np.ndarray, seed: int) -> Float[np.ndarray, "levels channels"]:
        """Centres by k-means++, with each channel measured in its `units`."""
        from scipy.spatial.distance import cdist

        rng, points = np.random.default_rng(seed), self.sample / units
        centres = points[rng.integers(len(points), size=1)]
        while len(centres) < size:
            odds = cdist(points, centres, "sqeuclidean").min(1) + 1e-30
            centres = np.append(centres, rng.choice(points, 1, p=odds / odds.sum()), 0)
        for _ in range(CLUSTER_STEPS):
            nearest = cdist(points, centres).argmin(1)
            for k in np.unique(nearest):
                centres[k] = points[nearest == k].mean(0)
        return self.in_order(centres * units)
