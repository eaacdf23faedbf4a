"""Where a fit begins: weak priors whose levels, spread and noise come from the data."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble import HMMDistribution, Outliers
from hbjax.families import AbstractEmission, Dirichlet, NoiseShape
from hbjax.inference.data import FitData
from hbjax.numerics.trees import take_on_host
from hbjax.support.programs import COLD, program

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

FIRM_NOISE = 10.0
"""A prior that holds the noise has a shape of this many times the frames."""

NUM_CLUSTERINGS = 4
"""With several channels, the starts are the distinct results of this many runs of k-means."""


@program(COLD)
def _assemble(
    family: AbstractEmission,
    transition: Array,
    level: Array,
    spread: Array,
    noise: Array,
    *,
    state_levels: tuple[int, ...] | None,
) -> HMMDistribution:
    initial = Dirichlet(jnp.ones_like(transition[0]))
    return HMMDistribution(
        initial, Dirichlet(transition), family.around(level, spread, noise), state_levels=state_levels
    )


@program(COLD)
def _weak_outliers(centre: Array, width: Array) -> Outliers:
    return Outliers.around(centre, width)


@program(COLD)
def _gaussian_shape(like: Array) -> NoiseShape:
    return NoiseShape(jnp.zeros_like(like), 0, 1)


def completed(data: FitData, distribution: HMMDistribution) -> HMMDistribution:
    """With the model's blur and clipping, and with weak outliers and a Gaussian shape if it lacks them."""
    outliers, shape = distribution.outliers, distribution.noise_shape
    if data.model.noise_shape and shape is None:
        shape = _gaussian_shape(distribution.emission.mean)
    if data.model.outliers and outliers is None:
        low, centre, high = data.overview.quantiles(np.array([0.05, 0.5, 0.95]))
        width = max((high - low) / 2, data.survey.noise)
        outliers = _weak_outliers(*map(data.number, (centre, OUTLIER_WIDTH * width)))
    clipping: Any = distribution.clipping
    if data.model.clipping is not None and clipping is None:
        shift, scale = data.survey.shift, data.survey.scale
        clipping = data.number((np.array(data.model.clipping) - [shift, shift, 0]) / scale)
    return dataclasses.replace(
        distribution, outliers=outliers, noise_shape=shape, clipping=clipping, **data.model.blur_fields
    )


def weak_prior(
    data: FitData,
    levels: Float[np.ndarray, "levels ..."],
    spread: np.ndarray | None = None,
    rng: np.random.Generator | None = None,
) -> HMMDistribution:
    """A prior that says little more than where its levels are. By default they vary by their spacing.

    With `rng`, states that share a level get random paces.
    """
    model, noise = data.model, data.survey.noise
    if spread is None:
        spread = data.overview.width(0.02) / len(levels)
    exits = np.full((model.num_states, 1), MOVE_COUNT)
    stays = STAY_COUNT * np.eye(model.num_states)
    if rng is not None and model.shares_levels:
        exits = PACED_COUNT * exits * PACE_RANGE ** rng.uniform(-0.75, 0.25, exits.shape)
        stays = PACED_COUNT * stays
    transition = np.where(stays > 0, stays, exits * model.allowed)
    numbers = (
        data.number(transition),
        data.number(levels),
        data.number(np.maximum(spread, noise)),
        data.number(noise),
    )
    return completed(data, _assemble(model.family, *numbers, state_levels=model.state_levels))


def vague_prior(data: FitData) -> HMMDistribution:
    """A prior to hold fixed: every level may lie anywhere in the data. It holds the model's one noise."""
    overview = data.overview
    levels = (
        starting_levels(data)[0]
        if overview.has_channels
        else overview.even_levels(data.model.num_levels, 0.02)
    )
    prior = weak_prior(data, levels, overview.width(0) / 2)
    if data.model.noise is None:
        return prior
    prior = take_on_host(prior, ...)
    firm = np.full_like(prior.emission.shape, FIRM_NOISE * data.num_observed)
    changed = firm, data.number(firm * data.survey.noise**2)
    return eqx.tree_at(lambda node: (node.emission.shape, node.emission.rate), prior, changed)


def starting_levels(data: FitData) -> list[Float[np.ndarray, "levels ..."]]:
    """Starts that suit rare states at the edges, evenly spaced states, and evenly occupied states."""
    overview, size = data.overview, data.model.num_levels
    if overview.has_channels:
        clusterings = [overview.clusters(size, data.survey.noise, seed) for seed in range(NUM_CLUSTERINGS)]
        return list(
            {np.round(levels / data.survey.noise, 1).tobytes(): levels for levels in clusterings}.values()
        )
    occupied = overview.quantiles((np.arange(size) + 0.5) / size)
    # With outliers the edges of the data are outliers, and would only strand a state there.
    edges = [] if data.model.outliers else [overview.even_levels(size, 0.002)]
    return [*edges, overview.even_levels(size, 0.05), occupied]
