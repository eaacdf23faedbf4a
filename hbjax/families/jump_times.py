"""Blur by averaging over the time of the jump, for frames that have no closed form for it.

Arrays have lanes on their last axis. Those of a jump are `[times, pairs, lanes]`, where a pair is two states
on different levels, and the first of them fills one of `FRACTIONS` of the frame.
"""

import functools
from collections.abc import Iterable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hbjax.numerics.kernels import computed_once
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


def mean_over_times(jumping: PerJump) -> Float[Array, "pairs lanes"]:
    """The average over the time of the jump."""
    return computed_once(add_up(jumping) / NUM_TIMES)


def largest(resting: PerState, jumping: PerJump) -> Float[Array, "1 lanes"]:
    """The largest of these log-weights in each lane. Written out it vectorises, as a reduction would not."""
    by_pair = computed_once(functools.reduce(jnp.maximum, jumping))
    return lax.stop_gradient(computed_once(functools.reduce(jnp.maximum, [*resting, *by_pair])[None]))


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

    def _same(self, dtype: np.dtype) -> Float[np.ndarray, "states states 1"]:
        """As a factor, since XLA does not vectorise a choice by a constant mask."""
        return np.array(self.same_level, dtype)[..., None]

    def mixed(self, values: Float[Array, "*batch states lanes"]) -> Float[Array, "*batch times pairs lanes"]:
        """The average of each state's value over a frame."""
        first, second = (values[..., None, states, :] for states in self.states)
        fractions = np.expand_dims(FRACTIONS.astype(values.dtype), tuple(range(values.ndim - 2)))
        return fractions * first + (1 - fractions) * second

    def to_edges(self, resting: PerState, jumping: PerJump) -> PerEdge:
        """The weight of each edge, from those of a frame with no jump and of one with a jump at each time."""
        weights = self._same(resting.dtype) * resting[None]
        for i, j, between in zip(*self.states, mean_over_times(jumping), strict=True):
            edges = np.zeros((len(resting), len(resting), 1), resting.dtype)
            edges[[i, j], [j, i]] = 1
            weights += edges * between[None, None]
        return weights

    def to_states(self, gradients: PerEdge, resting: PerState, first: PerJump, second: PerJump) -> PerState:
        """The expectation of a statistic of each state.

        Args:
            gradients: the derivative of ln Z in the weight of each edge.
            resting: the statistic times the weight, for a frame with no jump.
            first, second: the same for the two states of a jump.
        """
        total = resting * add_up(self._same(resting.dtype) * gradients)
        is_state = np.eye(len(resting), dtype=resting.dtype)[..., None]
        for i, j, early, late in zip(*self.states, *map(mean_over_times, (first, second)), strict=True):
            total += (gradients[i, j] + gradients[j, i])[None] * (
                is_state[i] * early[None] + is_state[j] * late[None]
            )
        return total
