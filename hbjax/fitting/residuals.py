"""What is left of each frame once its state's level is taken away."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.ensemble.blocks import compile_for_blocks, for_every_frame
from hbjax.ensemble.decoding import assignments_on
from hbjax.ensemble.em import Estimate
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import take_on_host
from hbjax.support.programs import HOT, Program

_assignments = Program(assignments_on, HOT)


class Residuals(NamedTuple):
    """The frames of this process's chains against each level. Signals have a last axis of channels.

    Attributes:
        signal: in standard units, with NaN wherever nothing was observed.
        level, noise: each chain's own.
        on_level, resting, stray: as in `Assignments`, by level, and times the chain's membership.
    """

    signal: Float[np.ndarray, "chains frames channels"]
    level: Float[np.ndarray, "chains levels channels"]
    noise: Float[np.ndarray, "chains levels channels"]
    on_level: Float[np.ndarray, "chains frames levels"]
    resting: Float[np.ndarray, "chains frames levels"]
    stray: Float[np.ndarray, "chains frames"]

    def from_level(self, index: int) -> Float[np.ndarray, "chains frames channels"]:
        """How many of its noises each frame lies above this level."""
        return (self.signal - self.level[:, None, index]) / self.noise[:, None, index]


def compile_residuals(data: Prepared, estimate: Estimate) -> None:
    """Begin to compile for `residuals_of`. Only the shapes of `estimate` count."""
    lengths = np.tile(data.lengths, data.design.copies)
    compile_for_blocks(_assignments, estimate.posterior, data.values, lengths)


def residuals_of(data: Prepared, estimate: Estimate) -> Residuals:
    """Decode every frame."""
    chains, now = data.own_chains.ravel(), data.snapshot(estimate)
    rows = np.repeat(np.arange(len(data.own)), data.design.copies)
    posterior = take_on_host(estimate.posterior, chains)
    found = for_every_frame(_assignments, posterior, data.values, data.lengths, rows)
    weights = data.number(now.memberships[chains])[:, None]
    to_levels = data.number(np.eye(posterior.num_levels)[posterior.level_index])
    signal = data.design.family.signal(data.values)[rows]
    level, noise = (
        data.number(part[chains].reshape(len(chains), posterior.num_levels, -1))
        for part in (now.level, now.noise)
    )
    on_level, resting = (weights[..., None] * (part @ to_levels) for part in (found.states, found.resting))
    return Residuals(
        signal.reshape(*signal.shape[:2], -1), level, noise, on_level, resting, weights * found.stray
    )
