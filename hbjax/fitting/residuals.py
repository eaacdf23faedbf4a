"""What is left of each frame once its state's level is taken away."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.ensemble.blocks import compile_for_blocks, for_every_frame
from hbjax.ensemble.decoding import assignments_on
from hbjax.ensemble.em import Estimate
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import take_on_host
from hbjax.support.programs import HOT, Program

_assignments = Program(assignments_on, HOT)


class Residuals(NamedTuple):
    """The frames of this process's chains, end to end, against each level.

    Attributes:
        signal: `[frames, channels]`, in standard units, with NaN wherever nothing was observed.
        level, noise: each chain's own.
        on_level, resting, stray: as in `Assignments`, by level, and times the chain's membership.
    """

    signal: Ragged
    level: Float[np.ndarray, "chains levels channels"]
    noise: Float[np.ndarray, "chains levels channels"]
    on_level: Float[np.ndarray, "frames levels"]
    resting: Float[np.ndarray, "frames levels"]
    stray: Float[np.ndarray, " frames"]

    def from_level(self, index: int) -> Float[np.ndarray, "frames channels"]:
        """How many of its noises each frame lies above this level."""
        level, noise = (
            np.repeat(part[:, index], self.signal.lengths, 0) for part in (self.level, self.noise)
        )
        return (self.signal.flat - level) / noise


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
    signal = data.values.through(data.design.family.signal).take(rows)
    weights = np.repeat(data.number(now.memberships[chains]), signal.lengths)
    to_levels = data.number(np.eye(posterior.num_levels)[posterior.level_index])
    level, noise = (
        data.number(part[chains].reshape(len(chains), posterior.num_levels, -1))
        for part in (now.level, now.noise)
    )
    on_level, resting = (weights[:, None] * (part.flat @ to_levels) for part in (found.states, found.resting))
    channels = signal.like(signal.flat.reshape(len(signal.flat), -1))
    return Residuals(channels, level, noise, on_level, resting, weights * found.stray.flat)
