"""A mixture of probabilistic PCAs, for clusters that each lie near a subspace of their own.

Each of the K components is a `ppca` model, with its own mean, loadings and noise variance.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.models import kmeans
from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.mixture_steps import for_trials, share_out
from hbjax.models.parts.rows import Rows
from hbjax.models.parts.subspace import (
    Latents,
    Subspace,
    check_latents,
    expect,
    maximize,
    principal_axes,
    random_subspace,
)
from hbjax.numerics import Solution
from hbjax.numerics.trees import as_key, take
from hbjax.support.checks import check_whole_number

__all__ = ["SubspaceMixture", "fit", "init", "log_density", "memberships", "sample", "step"]


@final
class SubspaceMixture(eqx.Module):
    """A mixture of K probabilistic PCAs.

    Attributes:
        weights: the probability of each component, `[K]`.
        components: a `ppca.Subspace` with a leading axis of components, so its `loadings` are `[K, D, Q]`.
    """

    weights: Float[Array, " components"]
    components: Subspace


@eqx.filter_jit
def _begin(rows: Rows, key: PRNGKeyArray, size: int, num_latents: int) -> SubspaceMixture:
    first, second = jax.random.split(key)
    seeds = kmeans.seeded(rows, first, size)
    components = jax.vmap(lambda key: random_subspace(rows, key, num_latents))(jax.random.split(second, size))
    return SubspaceMixture(seeds.weights, dataclasses.replace(components, mean=seeds.means))


@jax.jit
def _expect(model: SubspaceMixture, rows: Rows) -> tuple[Array, Float[Array, "components rows"], Latents]:
    expectation = jax.vmap(expect, (0, None))(model.components, rows)
    total, responsibilities = share_out(expectation.log_density + jnp.log(model.weights)[:, None])
    used = rows.weights > 0
    return (
        jnp.where(used, total, 0),
        jnp.where(used[None], responsibilities, model.weights[:, None]),
        expectation,
    )


@jax.jit
def _advance(model: SubspaceMixture, rows: Rows) -> tuple[SubspaceMixture, Array]:
    total, responsibilities, expectation = _expect(model, rows)
    responsibilities = responsibilities * rows.weights[None]
    components = jax.vmap(maximize, (0, None, 0, 0))(model.components, rows, expectation, responsibilities)
    return SubspaceMixture(jnp.sum(responsibilities, 1) / jnp.sum(responsibilities), components), rows.total(
        total
    )


@eqx.filter_jit
def _fit(rows: Rows, key: PRNGKeyArray, sizes: tuple[int, int], effort: Effort) -> Solution[SubspaceMixture]:
    begin = functools.partial(_begin, size=sizes[0], num_latents=sizes[1])
    run = solve(_advance, begin, rows, key, effort, jnp.sum(rows.weights), for_trials(rows))
    best = take(run.value, jnp.argsort(run.value.components.mean[:, 0]))
    return run._holding(SubspaceMixture(best.weights, jax.vmap(principal_axes)(best.components)))


def _sizes(rows: Rows, num_components: int, num_latents: int) -> tuple[int, int]:
    return check_whole_number("num_components", num_components, 1), check_latents(rows, num_latents)


def fit(
    data: Float[ArrayLike, "rows columns"],
    num_components: int,
    *,
    num_latents: int,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[SubspaceMixture]:
    """Fit a mixture of probabilistic PCAs by EM.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_components: the number of components, K.
        num_latents: the number of latent dimensions in each component, Q, which must be less than D.
        key: an integer seed or a JAX random key.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is a `SubspaceMixture`, sorted by the first column of its means, and whose
        `objective` is the log likelihood in nats.

    Example:
        Two clusters, each stretched along another axis:

        >>> import numpy as np
        >>> from hbjax.models import ppca_mixture
        >>> rng = np.random.default_rng(0)
        >>> points = np.r_[rng.normal([1, 2], [1, 0.1], (100, 2)), rng.normal([9, 5], [0.1, 1], (100, 2))]
        >>> found = ppca_mixture.fit(points, 2, num_latents=1).value.components
        >>> np.asarray(found.mean).round().tolist()
        [[1.0, 2.0], [9.0, 5.0]]
        >>> np.abs(np.asarray(found.loadings))[:, :, 0].round().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    rows = Rows.table(data, weights, mask)
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(rows, as_key(key), _sizes(rows, num_components, num_latents), effort)


def init(
    data: Float[ArrayLike, "rows columns"],
    num_components: int,
    *,
    num_latents: int,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> SubspaceMixture:
    """Draw a starting point for EM, with random subspaces around centres from k-means++.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_components: the number of components, K.
        num_latents: the number of latent dimensions in each component, Q, which must be less than D.
        key: an integer seed or a JAX random key.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `SubspaceMixture` whose components have equal weights.
    """
    rows = Rows.table(data, weights, mask)
    return _begin(rows, as_key(key), *_sizes(rows, num_components, num_latents))


def _rows(model: SubspaceMixture, data: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    return Rows.table(data, weights, mask).suiting(model.components.mean.shape[1:], model.weights.dtype)


def step(
    model: SubspaceMixture,
    data: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> tuple[SubspaceMixture, Float[Array, ""]]:
    """Take one step of EM.

    Args:
        model: a `SubspaceMixture`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `SubspaceMixture`, and the log likelihood of the one that was given, in nats.
    """
    return _advance(model, _rows(model, data, weights, mask))


def log_density(
    model: SubspaceMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Compute the log density of the observed entries of each row.

    Args:
        model: a `SubspaceMixture`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities in nats, `[rows]`. A row with nothing observed gets 0.
    """
    return _expect(model, _rows(model, data, None, mask))[0]


def memberships(
    model: SubspaceMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows components"]:
    """Compute the responsibilities: the probability that each row came from each component.

    Args:
        model: a `SubspaceMixture`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[rows, K]`. A row with nothing observed gets the mixture's weights.
    """
    return _expect(model, _rows(model, data, None, mask))[1].T


def sample(
    model: SubspaceMixture, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, Int[Array, " rows"]]:
    """Draw new rows from the mixture.

    Args:
        model: a `SubspaceMixture`, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The rows, `[rows, D]`, and the component of each, `[rows]`.
    """
    keys = jax.random.split(as_key(key), 3)
    size = check_whole_number("num_rows", num_rows, 1)
    labels = jax.random.categorical(keys[0], jnp.log(model.weights), shape=(size,))
    z = jax.random.normal(keys[1], (size, model.components.loadings.shape[-1]), model.weights.dtype)
    return take(model.components, labels)._emit(keys[2], z), labels
