"""Blur by averaging over the time of the jump, for frames that have no closed form for it.

Arrays have lanes on their last axis. Those of a jump are `[times, pairs, lanes]`, where a pair is two states
on different levels, and the first of them fills one of `FRACTIONS` of the frame.
"""

from collections.abc import Iterable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.numerics.trees import add_up, same_rank

NUM_TIMES = 12
"""The times within a frame at which a jump may fall. They leave gaps only between levels 40 noises apart."""

FRACTIONS = ((np.arange(NUM_TIMES) + 0.5) / NUM_TIMES)[:, None, None]

PerChannel = Float[Array, "channels states lanes"]
PerState = Float[Array, "states lanes"]
PerEdge = Float[Array, "states states lanes"]
PerJump = Float[Array, "times pairs lanes"]


def sum_of_seen(terms: Iterable[Array], seen: Bool[Array, "1 lanes channels"] | None) -> Array:
    """The sum of a term for each channel, over the channels that were seen. None stands for all."""
    if seen is None:
        return add_up(terms)
    return add_up(jnp.where(same_rank(seen[..., c], term)[0], term, 0) for c, term in enumerate(terms))


@final
class Pairs(eqx.Module):
    """The pairs of states between which a jump shows."""

    same_level: tuple[tuple[bool, ...], ...] = eqx.field(static=True)

    def __init__(self, same_level: Bool[np.ndarray, "states states"]) -> None:
        self.same_level = tuple(map(tuple, same_level.tolist()))

    @property
    def states(self) -> tuple[np.ndarray, ...]:
        """The first and the second state of each pair."""
        return np.nonzero(np.triu(~np.array(self.same_level)))

    def mixed(self, values: Float[Array, "*batch states lanes"]) -> Float[Array, "*batch times pairs lanes"]:
        """The average of each state's value over a frame."""
        first, second = (values[..., None, states, :] for states in self.states)
        fractions = np.expand_dims(FRACTIONS.astype(values.dtype), tuple(range(values.ndim - 2)))
        return fractions * first + (1 - fractions) * second

    def to_edges(self, resting: PerState, jumping: PerJump) -> PerEdge:
        """The weight of each edge, from those of a frame with no jump and of one with a jump at each time."""
        weights = jnp.where(np.array(self.same_level)[..., None], resting[None], 0)
        for i, j, between in zip(*self.states, add_up(jumping) / NUM_TIMES, strict=True):
            edges = np.zeros((len(resting), len(resting), 1), bool)
            edges[[i, j], [j, i]] = True
            weights = jnp.where(edges, between[None, None], weights)
        return weights

    def to_states(self, gradients: PerEdge, resting: PerState, first: PerJump, second: PerJump) -> PerState:
        """The expectation of a statistic of each state.

        Args:
            gradients: the derivative of ln Z in the weight of each edge.
            resting: the statistic times the weight, for a frame with no jump.
            first, second: the same for the two states of a jump.
        """
        total = resting * add_up(jnp.where(np.array(self.same_level)[..., None], gradients, 0))
        states = np.arange(len(resting))[:, None]
        for i, j, early, late in zip(*self.states, add_up(first), add_up(second), strict=True):
            own = jnp.where(states == i, early[None], jnp.where(states == j, late[None], 0))
            total += (gradients[i, j] + gradients[j, i])[None] / NUM_TIMES * own
        return total
