"""Where levels may lie: a first guess at their number, and places for one more."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.em import Estimate, Position
from hbjax.inference.data import FitData
from hbjax.inference.noise_shapes import Residuals
from hbjax.inference.restarts import replace_states
from hbjax.inference.starts import weak_prior
from hbjax.numerics.trees import take_on_host

DIP = 0.7
"""A peak of the histogram counts if the way to every higher one dips below this fraction of its height."""

LEAST_PEAK = 0.1
"""A lower peak than this fraction of the highest is left for the search to find."""

RUN_FRAMES, RUN_RESIDUAL = 3, 1.2
"""This many frames in a row that lie this many noises to one side of their level may be a missing state."""

NUM_RUN_PLACES, NUM_SPLITS = 2, 2
"""A new level is tried at this many places where such runs gather, and beside this many of the old levels."""

NEW_ENTRY = 0.01
"""A new level is at first entered with at most this probability a frame."""


def count_peaks(data: FitData) -> int:
    """The clear peaks in the histogram of the signal, or of its first channel."""
    rank = data.model.family.rank
    sample = rank(data.overview.sample)
    width = float(rank(np.asarray(data.survey.noise))) / 2
    # Levels of one noise are sought in one long record, where the survey may take frequent jumps for noise.
    width /= 1 if data.model.noise is None else 2
    grid = np.linspace(sample.min(), sample.max(), 200)
    density = np.exp(-(((grid[:, None] - sample) / max(width, np.ptp(sample) / 100, 1e-30)) ** 2) / 2).sum(1)

    def stands_out(index: int) -> bool:
        for side in density[index::-1], density[index:]:
            higher = np.flatnonzero(side > side[0])
            if len(higher) and side[: higher[0]].min() > DIP * side[0]:
                return False
        return True

    return sum(map(stands_out, np.flatnonzero(density > LEAST_PEAK * density.max()).tolist()))


def _mean_residuals(residuals: Residuals) -> Float[np.ndarray, "frames channels"]:
    """Each frame's residual, averaged over the levels that it may be on. NaN if it was not observed."""
    on_level = residuals.on_level
    return np.sum([on_level[..., [n]] * residuals.from_level(n) for n in range(on_level.shape[-1])], 0)


def _run_places(residuals: Residuals, noise: Float[np.ndarray, " channels"]) -> Iterator[np.ndarray]:
    """The values about which runs of frames gather that no level explains, the most marked first."""
    if residuals.signal.longest < RUN_FRAMES:
        return
    window = np.lib.stride_tricks.sliding_window_view
    runs = window(residuals.signal.like(_mean_residuals(residuals)).in_one_row(), RUN_FRAMES, 1)
    least = np.maximum(runs.min(-1), -runs.max(-1)).max(-1)
    marked = least > RUN_RESIDUAL
    values = np.median(window(residuals.signal.in_one_row(), RUN_FRAMES, 1)[marked], -1) / noise
    step = max(len(values) // 1000, 1)
    values = values[::step]
    weights = np.minimum(least[marked], 4)[::step] ** 4
    near = np.sum((values[:, None] - values[None]) ** 2, -1)
    for _ in range(NUM_RUN_PLACES):
        if not weights.any():
            return
        centre = np.argmax((near < 1) @ weights)
        yield noise * np.average(values, 0, (near[centre] < 1) * weights)
        weights = weights * (near[centre] > 4)


def _with_copy(distribution: HMMDistribution, parent: int) -> HMMDistribution:
    """A batch of distributions with one state more: a copy of `parent`, which is seldom entered."""
    order = np.append(np.arange(distribution.num_states), parent)
    larger = relabel(take_on_host(distribution, ...), order, rank=1)
    counts = np.array(larger.transition.concentration)
    counts[..., -1] = np.minimum(counts[..., -1], NEW_ENTRY * counts.sum(-1))
    return eqx.tree_at(lambda model: model.transition.concentration, larger, counts)


def one_more_level(data: FitData, fewer: FitData, estimate: Estimate, residuals: Residuals) -> list[Position]:
    """Starts for `data`, from the `estimate` of a model with one level `fewer`. Other levels stay put."""
    now = fewer.snapshot(estimate)
    size = fewer.model.num_levels
    level, spread, noise = (part.reshape(size, -1) for part in now.averages(now.memberships))
    frames = now.memberships @ now.frames
    unit = np.ravel(fewer.survey.noise)

    def start(parent: int, levels: np.ndarray, changed: list[int]) -> Position:
        copied = Position(
            _with_copy(estimate.prior, parent),
            estimate.position.log_weights,
            _with_copy(estimate.posterior, parent),
        )
        own_spread = np.average(spread, 0, frames).reshape(np.shape(data.survey.noise))
        fresh = weak_prior(data, levels.reshape(size + 1, *now.level.shape[2:]), own_spread)
        return replace_states(data.problem, copied, fresh, np.isin(np.arange(size + 1), changed))

    starts = []
    for place in _run_places(residuals, unit):
        rarest = int(np.argmin(frames))
        starts.append(start(rarest, np.vstack([level, place]), [size]))
    widths = np.hypot(spread, noise)
    for parent in np.argsort(-frames * np.sum((widths / unit) ** 2, -1))[:NUM_SPLITS]:
        levels = np.vstack([level, level[parent] + 0.8 * widths[parent]])
        levels[parent] -= 0.8 * widths[parent]
        starts.append(start(parent, levels, [parent, size]))
    return starts
