"""The start of a fit of identical units, such as ion channels, from the levels that the signal shows.

With n units there are n + 1 levels in equal steps, but the outer ones may never be reached. So the levels are
sought freely, and are then placed on the ladder where a binomial distribution best explains their shares.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.em import Position
from hbjax.inference.trials import Trial
from hbjax.numerics.trees import take_on_host


def rungs_of(
    levels: Float[np.ndarray, " levels"], frames: Float[np.ndarray, " levels"], num_units: int
) -> Int[np.ndarray, " levels"]:
    """How many of the units are high on each of these ascending levels, which hold so many frames."""
    from scipy.stats import binom  # Slow to import, and few fits need it.

    gaps = np.diff(levels)
    steps = np.maximum(np.round(gaps / np.median(gaps)), 1).astype(int)
    rungs = np.cumsum([0, *steps]) if steps.sum() <= num_units else np.arange(len(levels))

    def log_likelihood(placed: np.ndarray) -> float:
        share = np.average(placed, weights=frames) / num_units
        return frames @ binom.logpmf(placed, num_units, share)

    return max((rungs + lowest for lowest in range(num_units - rungs[-1] + 1)), key=log_likelihood)


def on_ladder(trial: Trial, num_units: int) -> Position:
    """The position with a state for each number of high units, from a trial whose levels ascend."""
    now = trial.data.snapshot(trial.estimate)
    levels = now.averages(now.memberships)[0]
    if len(levels) < 2:
        raise ValueError(
            "The signal shows only one level, so the step of a channel is unknown. Drop channels."
        )
    frames = now.memberships @ now.frames + 1e-9
    rungs = rungs_of(levels, frames, num_units)
    every = np.arange(num_units + 1)
    ladder = np.polyval(np.polyfit(rungs, levels, 1, w=np.sqrt(frames)), every)
    nearest = np.abs(every[:, None] - rungs).argmin(1)

    def widened(batch: HMMDistribution, means: np.ndarray) -> HMMDistribution:
        batch = relabel(take_on_host(batch, ...), nearest, rank=1)
        means = trial.data.number(np.broadcast_to(means, batch.emission.mean.shape))
        batch = eqx.tree_at(lambda node: node.emission.mean, batch, means)
        return dataclasses.replace(batch, state_levels=tuple(every.tolist()))

    prior, log_weights, posterior = trial.estimate.position
    own_levels = now.level[:, nearest] + ladder - levels[nearest]
    return Position(widened(prior, ladder), log_weights, widened(posterior, own_levels))
