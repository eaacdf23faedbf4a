"""Whether an estimate leaves room for a better optimum, and in which traces.

A better optimum would put frames in other states. That takes states that overlap, a state that covers
several levels, or a trace whose levels could bear other labels. Where none of these shows, the search rests.
"""

import numpy as np
from jaxtyping import Bool, Float

from hbjax.inference.data import FitData
from hbjax.results.states import Snapshot

DISTINCT = 3.0
"""Two levels are distinct if they lie this many of their noises, or of their summed spreads, apart."""

WIDE = 1.5
"""A state may cover several levels if its noise is this many times the usual one."""

VISITED_FRAMES = 5
"""A trace has visited a level once it has spent this many frames there."""

CLEAR_FRACTION = 0.8
"""An ensemble is clear only if this fraction of its frames lie in traces that are."""

SAME_LEVELS = 0.1
"""Two estimates are on their way to one optimum if levels and noises agree to this fraction of the noise."""


def _separation(level: np.ndarray, width: np.ndarray) -> Float[np.ndarray, "*batch"]:
    """The least distance between two levels, in their mean width. Both are `[*batch, levels, channels]`."""
    first, second = np.triu_indices(level.shape[-2], 1)
    gaps = level[..., first, :] - level[..., second, :]
    widths = (width[..., first, :] + width[..., second, :]) / 2
    return np.linalg.norm(gaps / np.maximum(widths, 1e-30), axis=-1).min(-1, initial=np.inf)


def _by_channel(values: np.ndarray, rank: int) -> np.ndarray:
    return values.reshape(*values.shape[:rank], -1)


def doubtful_chains(data: FitData, now: Snapshot) -> Bool[np.ndarray, " chains"] | None:
    """The chains that may have a better optimum, or None if the ensemble as a whole may have one."""
    if data.model.shares_levels or not np.isfinite(now.level + now.noise).all():
        return None
    level, spread, noise = (_by_channel(part, 1) for part in now.averages(now.memberships))
    used = np.all(now.memberships @ now.frames >= VISITED_FRAMES)
    if not used or _separation(level, noise) < DISTINCT or np.any(noise > WIDE * np.ravel(data.survey.noise)):
        return None

    own_level = _by_channel(now.level, 2)
    own_noise = _by_channel(now.noise, 2)
    # Where levels vary between traces by much of their gaps, only a visit to each fixes the labels.
    labelled = (_separation(level, 2 * spread) >= DISTINCT) | np.all(now.frames >= VISITED_FRAMES, 1)
    # Each of a typical trace's levels is at least twice as near to its own mean as to any other.
    distances = np.linalg.norm((own_level[:, :, None] - level) / noise.mean(0), axis=-1)
    nearest = np.argmin(distances * (1 + np.eye(len(level))), -1)
    typical = np.all(nearest == np.arange(len(level)), 1) & np.all(own_noise <= WIDE * noise, (1, 2))
    clear = labelled & typical & (_separation(own_level, own_noise) >= DISTINCT)
    frames = now.memberships * now.frames.sum(1)
    return ~clear if frames @ clear >= CLEAR_FRACTION * frames.sum() else None


def has_firm_labels(data: FitData, now: Snapshot) -> bool:
    """Whether the ensemble's levels say which state is which in every trace, however noisy the frames are.

    They do not if states share a level, if there are several populations, or if the levels vary between
    traces by much of their gaps. A trace may then have many optima.
    """
    if data.model.shares_levels or data.model.copies > 1:
        return False
    level, spread, _ = (_by_channel(part, 1) for part in now.averages(now.memberships))
    return bool(_separation(level, spread) >= DISTINCT)


def have_same_states(data: FitData, one: Snapshot, other: Snapshot) -> bool:
    """Whether one estimate has the levels and noises of another with firm labels, in whatever order."""

    def in_order(now: Snapshot) -> np.ndarray:
        level, _, noise = now.averages(now.memberships)
        return np.stack([level, noise])[:, np.argsort(data.model.family.rank(level))]

    first = in_order(one)
    second = in_order(other)
    return bool(np.all(np.abs(first - second) < SAME_LEVELS * first[1].mean(0))) and has_firm_labels(
        data, other
    )
