"""What is left of each frame once its state's level is taken away."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate
from hbjax.fitting.layout import Layout
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.processes import ProcessGroup
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import align, take_on_host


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


def _on_one_device(data: Prepared, estimate: Estimate) -> tuple[Layout, HMMDistribution, np.ndarray]:
    """This process's chains on one device: their layout, the posteriors there, and the chains' places."""
    if data.layout.mesh is None:
        return data.layout, estimate.posterior, data.own_chains.ravel()
    size, copies = len(data.own), data.design.copies
    layout = Layout.of(data.values, data.lengths, size, copies, ProcessGroup.of(data.group.local[:1]))
    places = np.arange(copies * size).reshape(copies, size).T
    return layout, take_on_host(estimate.posterior, data.own_chains.T.ravel()), places.ravel()


def compile_residuals(data: Prepared, estimate: Estimate) -> None:
    """Begin to compile for `residuals_of`. Only the shapes of `estimate` count."""
    layout, posterior, _ = _on_one_device(data, estimate)
    layout.compile_assignments(posterior)


def residuals_of(data: Prepared, estimate: Estimate) -> Residuals:
    """Decode every frame."""
    layout, posterior, places = _on_one_device(data, estimate)
    assigned = layout.assignments(posterior, places)
    chains, now = data.own_chains.ravel(), data.snapshot(estimate)
    rows = np.repeat(np.arange(len(data.own)), data.design.copies)
    signal = data.values.through(data.design.family.signal).take(rows)
    # A trace with no observation has frames, but no lane.
    decoded = np.repeat(data.lengths[rows] > 0, signal.lengths)
    weights = np.repeat(data.number(now.memberships[chains]), data.lengths[rows])

    def weighted(part: Any) -> np.ndarray:
        if decoded.all():
            return align(weights, part) * part
        whole = np.zeros((len(decoded), *part.shape[1:]), part.dtype)
        whole[decoded] = align(weights, part) * part
        return whole

    to_levels = data.number(np.eye(posterior.num_levels)[posterior.level_index])
    level, noise = (
        data.number(part[chains].reshape(len(chains), posterior.num_levels, -1))
        for part in (now.level, now.noise)
    )
    on_level, resting = (weighted(part @ to_levels) for part in (assigned.states, assigned.resting))
    channels = signal.like(signal.flat.reshape(len(signal.flat), -1))
    return Residuals(channels, level, noise, on_level, resting, weighted(assigned.stray))
