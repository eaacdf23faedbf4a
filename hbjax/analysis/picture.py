"""An estimate as plain NumPy arrays, for the parts of a fit that run on the host."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble.ascent import Estimate, Problem

PerLevel = Float[np.ndarray, "chains levels"]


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
    frames: PerLevel
    counts: Float[np.ndarray, "chains states states"]
    moves: Float[np.ndarray, "chains states states"]
    prior_moves: Float[np.ndarray, "chains states states"]
    level: PerLevel
    noise: PerLevel
    prior_level: PerLevel
    prior_spread: PerLevel
    prior_noise: PerLevel

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate) -> "Picture":
        memberships, initial, counts, *rest = (np.array(part, float) for part in _arrays(problem, estimate))
        prior = estimate.prior
        # A blurred frame is split between the states at its two ends.
        frames = (counts.sum(1) + counts.sum(2)) / 2 if prior.blur else initial + counts.sum(1)
        return cls(memberships, frames, frames @ np.eye(prior.num_levels)[prior.level_index], counts, *rest)

    def averages(self, weights: Float[np.ndarray, " chains"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chains' mean level, its standard deviation, and their noise, weighted also by frames."""
        shares = weights[:, None] * self.frames + 1e-30
        level = np.average(self.level, 0, shares)
        variances = (np.average(square, 0, shares) for square in ((self.level - level) ** 2, self.noise**2))
        spread, noise = map(np.sqrt, variances)
        return level, np.where(np.ptp(self.level, 0) > 0, spread, 0), noise


@jax.jit
def _arrays(problem: Problem, estimate: Estimate) -> tuple[Array, ...]:
    own, prior = estimate.posterior, problem.chain_priors(estimate.prior)
    memberships = (
        problem.populations.weigh(estimate.log_weights, estimate.bounds)[0] * problem.packed.nonempty
    )
    kinetics = estimate.sums.initial, estimate.sums.transition, own.transition.concentration
    emissions = own.emission.level, own.emission.noise, prior.emission.level, prior.emission.spread
    return memberships, *kinetics, prior.transition.concentration, *emissions, prior.emission.noise
