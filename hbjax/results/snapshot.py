"""An estimate as plain NumPy arrays, for the parts of a fit that run on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.numerics.trees import align

PerLevel = Float[np.ndarray, "chains levels ..."]


class Snapshot(NamedTuple):
    """What each chain and its prior look like, in standard units and in float64.

    Attributes:
        memberships: how much each chain counts. An empty trace counts for nothing.
        state_frames, frames: the expected frames in each state and on each level, missing ones included.
        counts: the expected transitions.
        transition, prior_transition: the concentrations of the transitions.
        level, noise: of the posterior.
        prior_level, prior_spread, prior_noise: of the chain's prior.
    """

    memberships: Float[np.ndarray, " chains"]
    state_frames: Float[np.ndarray, "chains states"]
    frames: Float[np.ndarray, "chains levels"]
    counts: Float[np.ndarray, "chains states states"]
    transition: Float[np.ndarray, "chains states states"]
    prior_transition: Float[np.ndarray, "chains states states"]
    level: PerLevel
    noise: PerLevel
    prior_level: PerLevel
    prior_spread: PerLevel
    prior_noise: PerLevel

    def averages(self, weights: Float[np.ndarray, " chains"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chains' mean level, its standard deviation, and their noise, weighted also by frames."""
        fractions = align(weights[:, None] * self.frames + 1e-30, self.level)
        fractions /= fractions.sum(0)
        level = np.sum(fractions * self.level, 0)
        spread, noise = np.sqrt(np.sum(fractions * np.square([self.level - level, self.noise]), 1))
        return level, np.where(np.ptp(self.level, 0) > 0, spread, 0), noise
