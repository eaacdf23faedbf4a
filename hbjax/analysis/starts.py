"""Where a fit begins: weak priors whose levels, spread and noise come from the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.analysis.preparation import Prepared
from hbjax.ensemble import HMMDistribution
from hbjax.families import AbstractEmission, Dirichlet

STAY_COUNT = 5.0
"""A weak prior's pseudo-count for staying in a state."""

MOVE_COUNT = 0.5
"""A weak prior's pseudo-count for each way out of a state."""


@functools.partial(jax.jit, static_argnums=0)
def _weak_prior(
    family: type[AbstractEmission], levels: Array, spread: Array, noise: Array
) -> HMMDistribution:
    moves = MOVE_COUNT + (STAY_COUNT - MOVE_COUNT) * jnp.eye(len(levels), dtype=levels.dtype)
    return HMMDistribution(
        Dirichlet(jnp.ones_like(levels)), Dirichlet(moves), family.around(levels, spread, noise)
    )


def weak_prior(
    data: Prepared, levels: Float[np.ndarray, " states"], spread: float | None = None
) -> HMMDistribution:
    """A prior that says little more than where its levels are. By default they vary by their spacing."""
    noise = data.survey.noise
    if spread is None:
        spread = float(np.ptp(even_levels(data, 2, 0.02))) / len(levels)
    return _weak_prior(data.family, data.number(levels), data.number(max(spread, noise)), data.number(noise))


def vague_prior(data: Prepared, num_states: int) -> HMMDistribution:
    """A prior to hold fixed: every level may lie anywhere in the data."""
    return weak_prior(data, even_levels(data, num_states, 0.02), float(np.ptp(data.observations)) / 2)


def quantiles(data: Prepared, fractions: np.ndarray) -> np.ndarray:
    """The observed values at these fractions of their sorted order."""
    return data.observations[np.round(fractions * (len(data.observations) - 1)).astype(int)].astype(float)


def even_levels(data: Prepared, num_states: int, tail: float) -> Float[np.ndarray, " states"]:
    """Levels evenly spaced between the quantiles `tail` and 1 - `tail`."""
    low, high = quantiles(data, np.array([tail, 1 - tail]))
    return np.linspace(low, high, num_states) if num_states > 1 else np.array([(low + high) / 2])


def starting_levels(data: Prepared, num_states: int) -> list[Float[np.ndarray, " states"]]:
    """Starts that suit rare states at the edges, evenly spaced states, and evenly occupied states."""
    occupied = quantiles(data, (np.arange(num_states) + 0.5) / num_states)
    return [even_levels(data, num_states, 0.002), even_levels(data, num_states, 0.05), occupied]
