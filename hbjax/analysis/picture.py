"""An estimate as plain NumPy arrays, for the parts of a fit that run on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hbjax.analysis.engine import Engine
from hbjax.ensemble.ascent import Estimate, Problem
from hbjax.numerics.trees import align

PerLevel = Float[np.ndarray, "chains levels ..."]


class Picture(NamedTuple):
    """What each chain and its prior look like, in standard units and in float64.

    Attributes:
        memberships: how much each chain counts. An empty trace counts for nothing.
        state_frames, frames: the expected frames in each state and on each level, missing ones included.
        counts: the expected transitions.
        moves, prior_moves: the concentrations of the transitions.
        level, noise: of the posterior.
        prior_level, prior_spread, prior_noise: of the chain's prior.
    """

    memberships: Float[np.ndarray, " chains"]
    state_frames: Float[np.ndarray, "chains states"]
    frames: Float[np.ndarray, "chains levels"]
    counts: Float[np.ndarray, "chains states states"]
    moves: Float[np.ndarray, "chains states states"]
    prior_moves: Float[np.ndarray, "chains states states"]
    level: PerLevel
    noise: PerLevel
    prior_level: PerLevel
    prior_spread: PerLevel
    prior_noise: PerLevel

    @classmethod
    def of(cls, engine: Engine, estimate: Estimate) -> "Picture":
        initial, counts, *rest = (np.array(part, float) for part in _arrays(engine.problem, estimate))
        memberships, prior = engine.weigh(estimate)[0], estimate.prior
        # A blurred frame is split between the states at its two ends.
        frames = (counts.sum(1) + counts.sum(2)) / 2 if prior.blur else initial + counts.sum(1)
        return cls(memberships, frames, frames @ np.eye(prior.num_levels)[prior._level_index], counts, *rest)

    def averages(
        self, weights: Float[np.ndarray, " chains"], total: Callable[[Any], np.ndarray] = np.asarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chains' mean level, its standard deviation, and their noise, weighted also by frames.

        `total` sums over processes, if the picture has only the chains of one.
        """
        shares = align(weights[:, None] * self.frames + 1e-30, self.level)
        shares /= total(shares.sum(0))
        level = total(np.sum(shares * self.level, 0))
        spread, noise = np.sqrt(total(np.sum(shares * np.square([self.level - level, self.noise]), 1)))
        return level, np.where(total(np.ptp(self.level, 0)) > 0, spread, 0), noise


@jax.jit
def _arrays(problem: Problem, estimate: Estimate) -> tuple[Array, ...]:
    own, prior = estimate.posterior, problem.chain_priors(estimate.prior)
    kinetics = estimate.sums.initial, estimate.sums.transition, own.transition.concentration
    factor = problem.noise_factor[None, None]
    emissions = own.emission.level, factor * own.emission.noise, prior.emission.level, prior.emission.spread
    return *kinetics, prior.transition.concentration, *emissions, factor * prior.emission.noise
