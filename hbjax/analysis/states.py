"""What a fit says about each state of the ensemble."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.ensemble import HMMDistribution

MIN_FRAMES = 0.5
"""A state in which the whole ensemble is expected to spend fewer frames than this is unused."""

MIN_DETECTED_SPREAD = 0.1
"""A learned spread is reported as zero when the traces' own estimates vary by less than this
fraction of it. It is then far below what one trace can resolve, and is heading for the cap."""


@dataclasses.dataclass(frozen=True)
class States:
    """One entry for each state, in ascending order of level.

    Attributes:
        level: the ensemble's mean signal in the state.
        spread: the standard deviation of that level between traces; zero if none was detected.
        noise: the standard deviation of a frame about its trace's level.
        frames: the expected number of frames in the state, over all traces.
        transition_matrix: the probabilities of each state one frame later, row = from.
    """

    level: Float[np.ndarray, " states"]
    spread: Float[np.ndarray, " states"]
    noise: Float[np.ndarray, " states"]
    frames: Float[np.ndarray, " states"]
    transition_matrix: Float[np.ndarray, "states states"]

    @property
    def occupancy(self) -> Float[np.ndarray, " states"]:
        """The fraction of all frames that each state has."""
        return self.frames / self.frames.sum()

    @property
    def used(self) -> Bool[np.ndarray, " states"]:
        """False for a state that no frame is in. Its other entries mean nothing."""
        return self.frames >= MIN_FRAMES

    def relabelled(self, order: np.ndarray) -> "States":
        """New state k is old state `order[k]`."""
        vectors = (vector[order] for vector in (self.level, self.spread, self.noise, self.frames))
        level, spread, noise, frames = vectors
        return States(level, spread, noise, frames, self.transition_matrix[np.ix_(order, order)])


@jax.jit
def _describe(distribution: HMMDistribution) -> tuple[Array, Array, Array]:
    return distribution.emission.level, distribution.emission.spread, distribution.emission.noise


def describe_states(
    prior: HMMDistribution,
    posterior: HMMDistribution,
    initial_counts: Float[np.ndarray, "traces states"],
    transition_counts: Float[np.ndarray, "traces states states"],
    *,
    learned: bool,
) -> States:
    """From the prior if it was `learned`, and otherwise from the traces, each weighted by its frames."""
    frames = initial_counts + transition_counts.sum(1)
    levels, _, noises = (np.asarray(value, np.float64) for value in _describe(posterior))
    moves = np.asarray(prior.transition.concentration, np.float64)
    weights = frames + 1e-30
    level = np.average(levels, 0, weights)
    spread = np.sqrt(np.average((levels - level) ** 2, 0, weights))
    if learned:
        level, learned_spread, noise = (np.asarray(value, np.float64) for value in _describe(prior))
        spread = np.where(spread > MIN_DETECTED_SPREAD * learned_spread, learned_spread, 0)
    else:
        noise = np.sqrt(np.average(noises**2, 0, weights))
        spread = np.where(np.ptp(levels, 0) > 0, spread, 0)
        moves = moves + transition_counts.sum(0)
    return States(level, spread, noise, frames.sum(0), moves / moves.sum(1, keepdims=True))
