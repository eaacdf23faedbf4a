"""Where a fit begins: weak priors whose levels, spread and noise come from the data."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.analysis.preparation import Prepared
from hbjax.ensemble import HMMDistribution, Outliers
from hbjax.families import AbstractEmission, Dirichlet

STAY_COUNT = 5.0
"""A weak prior's pseudo-count for staying in a state."""

MOVE_COUNT = 0.5
"""A weak prior's pseudo-count for each way out of a state."""

OUTLIER_WIDTH = 1.5
"""The narrowest density of outliers has a half-width of this many halves of the data's central 90%."""

PACE_RANGE = 30.0
"""States on one level start with rates up to this factor apart, or they would stay alike."""

PACED_COUNT = 10.0
"""Such a start is this many times firmer than a weak prior, so that all traces break the tie the same way."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _assemble(
    family: type[AbstractEmission], state_levels: tuple[int, ...] | None, moves: Array, *shape: Array
) -> HMMDistribution:
    initial = Dirichlet(jnp.ones_like(moves[0]))
    return HMMDistribution(initial, Dirichlet(moves), family.around(*shape), state_levels=state_levels)


_around = jax.jit(Outliers.around)


def in_design(data: Prepared, distribution: HMMDistribution) -> HMMDistribution:
    """The distribution with the blur that the design asks for, and with weak outliers if it lacks them."""
    outliers = distribution.outliers
    if data.design.outliers and outliers is None:
        low, centre, high = quantiles(data, np.array([0.05, 0.5, 0.95]))
        width = max((high - low) / 2, data.survey.noise)
        outliers = _around(*map(data.number, (centre, OUTLIER_WIDTH * width)))
    return dataclasses.replace(distribution, outliers=outliers, blur=data.design.blur)


def weak_prior(
    data: Prepared,
    levels: Float[np.ndarray, " levels"],
    spread: float | None = None,
    rng: np.random.Generator | None = None,
) -> HMMDistribution:
    """A prior that says little more than where its levels are. By default they vary by their spacing.

    With `rng`, states that share a level get random paces.
    """
    design, noise = data.design, data.survey.noise
    if spread is None:
        spread = float(np.ptp(even_levels(data, 2, 0.02))) / len(levels)
    exits = np.full((design.num_states, 1), MOVE_COUNT)
    stays = STAY_COUNT * np.eye(design.num_states)
    if rng is not None and design.shares_levels:
        exits = PACED_COUNT * exits * PACE_RANGE ** rng.uniform(-0.75, 0.25, exits.shape)
        stays = PACED_COUNT * stays
    moves = np.where(stays > 0, stays, exits * design.allowed)
    numbers = data.number(moves), data.number(levels), data.number(max(spread, noise)), data.number(noise)
    return in_design(data, _assemble(design.family, design.state_levels, *numbers))


def vague_prior(data: Prepared) -> HMMDistribution:
    """A prior to hold fixed: every level may lie anywhere in the data."""
    return weak_prior(
        data, even_levels(data, data.design.num_levels, 0.02), float(np.ptp(data.observations)) / 2
    )


def quantiles(data: Prepared, fractions: np.ndarray) -> np.ndarray:
    """The observed values at these fractions of their sorted order."""
    return data.observations[np.round(fractions * (len(data.observations) - 1)).astype(int)].astype(float)


def even_levels(data: Prepared, num_levels: int, tail: float) -> Float[np.ndarray, " levels"]:
    """Levels evenly spaced between the quantiles `tail` and 1 - `tail`."""
    low, high = quantiles(data, np.array([tail, 1 - tail]))
    return np.linspace(low, high, num_levels) if num_levels > 1 else np.array([(low + high) / 2])


def starting_levels(data: Prepared) -> list[Float[np.ndarray, " levels"]]:
    """Starts that suit rare states at the edges, evenly spaced states, and evenly occupied states."""
    num_levels = data.design.num_levels
    occupied = quantiles(data, (np.arange(num_levels) + 0.5) / num_levels)
    # With outliers the edges of the data are outliers, and would only strand a state there.
    edges = [] if data.design.outliers else [even_levels(data, num_levels, 0.002)]
    return [*edges, even_levels(data, num_levels, 0.05), occupied]
