"""Averages over chosen frames. Each gives NaN where none is chosen."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

Channel = Float[np.ndarray, "traces frames"]
Channels = Float[np.ndarray, "2 traces frames"]
Frames = Bool[np.ndarray, "traces frames"]

BLOCK = 5
"""Levels are judged on means over this many frames."""

MEAN_NORMAL_GAP = 2 / np.sqrt(np.pi)
"""The mean distance between two draws from a standard normal."""

STEP = 3.5
"""A change of this many times the mean change between frames is a step, and does not count as noise."""

MIN_SMOOTHING = 1.5
"""Noise counts as smoothed if it seems to be over more frames than this. A drift alone gives less."""


def mean(values: np.ndarray, where: np.ndarray, axis: int = -1) -> np.ndarray:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(where, values, 0).sum(axis) / where.sum(axis, dtype=values.dtype)


def median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(values, axis)


def spread(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """A standard deviation that a few strays do not move."""
    return 1.4826 * median(np.abs(values - np.expand_dims(median(values, axis), axis)), axis)


def noise(values: np.ndarray, where: Frames, lag: int = 1) -> np.ndarray:
    """From the changes over `lag` frames, without those that are large enough to be steps."""
    changes = np.abs(values[..., lag:] - values[..., :-lag])
    paired = where[:, lag:] & where[:, :-lag]
    return mean(changes, paired & (changes <= STEP * mean(changes, paired)[..., None])) / MEAN_NORMAL_GAP


def smoothing(values: Channel, where: Frames) -> float:
    """Over about how many frames the noise was smoothed. So many frames say no more than one would."""
    with np.errstate(invalid="ignore", divide="ignore"):
        span = median(noise(values, where, BLOCK) / noise(values, where)) ** 2
    return float(span) if span > MIN_SMOOTHING else 1.0


def block_means(values: np.ndarray, where: Frames, size: int = BLOCK) -> np.ndarray:
    """NaN for a block in which no more than half of the frames are chosen."""
    starts = np.arange(0, where.shape[1], size)
    counts = np.add.reduceat(where, starts, -1, np.float32)
    return np.add.reduceat(np.where(where, values, 0), starts, -1) / np.where(
        counts > size / 2, counts, np.nan
    )


def first(where: Frames, number: int) -> Frames:
    return where & (np.cumsum(where, 1, np.int32) <= number)


def last(where: Frames, number: int) -> Frames:
    return first(where[:, ::-1], number)[:, ::-1]


def interior(where: Frames) -> Frames:
    """Without the frame at each end of a stretch, which may hold a part of the step."""
    padded = np.pad(where, [(0, 0), (1, 1)], constant_values=True)
    return where & padded[:, 2:] & padded[:, :-2]


def shrunk(estimates: np.ndarray, errors: np.ndarray, floor: float | np.ndarray = 0.0) -> np.ndarray:
    """Each molecule's posterior mean under a normal prior that is learned from all, along the last axis.

    The prior's standard deviation is at least `floor`. A molecule with no value gets the prior's mean.
    """
    centre = median(estimates)[..., None]
    variance = np.fmax(spread(estimates) ** 2 - median(errors**2), np.square(floor))[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        return centre + np.nan_to_num((estimates - centre) * variance / (variance + errors**2))
