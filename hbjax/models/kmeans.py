"""k-means clustering, with weights and missing entries.

It is the limit of a spherical Gaussian mixture in which each row belongs to just one component. The objective
is minus the inertia, the sum of squared distances to the nearest centre over the observed entries.
"""

from __future__ import annotations

import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.families.emission import moments
from hbjax.families.spherical import SphericalNormalGamma
from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.mixture_steps import for_trials, share_out
from hbjax.models.parts.rows import Rows
from hbjax.models.parts.seeding import seed_components
from hbjax.numerics import Solution
from hbjax.numerics.matrices import einsum
from hbjax.numerics.trees import as_key, repeat
from hbjax.support.checks import check_whole_number

__all__ = ["Clusters", "fit", "init", "labels", "log_density", "sample", "step"]


@final
class Clusters(eqx.Module):
    """The K clusters that k-means found.

    Attributes:
        means: the centres, `[K, D]`.
        weights: each cluster's share of the rows, `[K]`.
        variance: the mean squared distance of an entry from its centre, in the data's units squared.
    """

    means: Float[Array, "clusters columns"]
    weights: Float[Array, " clusters"]
    variance: Float[Array, ""]


def _distances(clusters: Clusters, rows: Rows) -> Float[Array, "clusters rows"]:
    return jax.vmap(lambda mean: jnp.sum(rows.observed(rows.values - mean[None]) ** 2, 1))(clusters.means)


@eqx.filter_jit
def seeded(rows: Rows, key: PRNGKeyArray, size: int) -> Clusters:
    mean, deviation = moments(rows.with_gaps(), rows.weights)
    # So vague a mean that each seed lands on its row.
    prior = repeat(SphericalNormalGamma.around(mean, 100 * deviation, deviation), size)
    weights = jnp.full(size, 1 / size, mean.dtype)
    return Clusters(seed_components(prior, rows, key, 0).mean, weights, jnp.mean(deviation**2))


@jax.jit
def _advance(clusters: Clusters, rows: Rows) -> tuple[Clusters, Array]:
    distances = _distances(clusters, rows)
    seen = rows.observed(jnp.ones_like(rows.values))
    nearest = jnp.argmin(distances, 0)
    inertia = rows.total(jnp.min(distances, 0))
    responsibilities = jax.nn.one_hot(nearest, len(distances), dtype=seen.dtype, axis=0) * rows.weights[None]
    counts = einsum("kn,nd->kd", responsibilities, seen)
    moves = einsum("kn,nd->kd", responsibilities, seen * (rows.values - clusters.means[nearest]))
    means = clusters.means + moves / jnp.where(counts > 0, counts, 1)
    return Clusters(
        means, jnp.sum(responsibilities, 1) / jnp.sum(responsibilities), inertia / jnp.sum(counts)
    ), -inertia


@eqx.filter_jit
def _fit(rows: Rows, key: PRNGKeyArray, size: int, effort: Effort) -> Solution[Clusters]:
    begin = functools.partial(seeded, size=size)
    run = solve(_advance, begin, rows, key, effort, jnp.sum(rows.weights), for_trials(rows))
    order = jnp.argsort(run.value.means[:, 0])
    return run._holding(Clusters(run.value.means[order], run.value.weights[order], run.value.variance))


def fit(
    data: Float[ArrayLike, "rows columns"],
    num_clusters: int,
    *,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = 2 * NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
) -> Solution[Clusters]:
    """Cluster the rows by Lloyd's algorithm from k-means++ starts, until the inertia stops falling.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_clusters: the number of clusters, K.
        key: an integer seed or a JAX random key.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.

    Returns:
        A `Solution` whose `value` is the `Clusters`, sorted by the first column of their centres, and whose
        `objective` is minus the inertia.

    Example:
        >>> import numpy as np
        >>> from hbjax.models import kmeans
        >>> points = np.array([[0.0, 1.0], [2.0, 3.0], [9.0, 5.0], [11.0, 7.0]])
        >>> clusters = kmeans.fit(points, 2).value
        >>> np.asarray(clusters.means).round().tolist()
        [[1.0, 2.0], [10.0, 6.0]]
        >>> kmeans.labels(clusters, points).tolist()
        [0, 0, 1, 1]
    """
    size = check_whole_number("num_clusters", num_clusters, 1)
    effort = Effort.of(max_steps, 0, num_starts, trial_steps)
    return _fit(Rows.table(data, weights, mask), as_key(key), size, effort)


def init(
    data: Float[ArrayLike, "rows columns"],
    num_clusters: int,
    *,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Clusters:
    """Choose starting centres by k-means++.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_clusters: the number of clusters, K.
        key: an integer seed or a JAX random key.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        `Clusters` of equal weights, for `step`.
    """
    return seeded(
        Rows.table(data, weights, mask), as_key(key), check_whole_number("num_clusters", num_clusters, 1)
    )


def _rows(clusters: Clusters, data: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    return Rows.table(data, weights, mask).suiting(clusters.means.shape[1:], clusters.means.dtype)


def step(
    model: Clusters, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Clusters, Float[Array, ""]]:
    """Take one step of Lloyd's algorithm: assign the rows, and move the centres. A centre with no row stays.

    Args:
        model: the `Clusters`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `Clusters`, and minus the inertia of those that were given.
    """
    return _advance(model, _rows(model, data, weights, mask))


def labels(model: Clusters, data: ArrayLike, *, mask: ArrayLike | None = None) -> Int[Array, " rows"]:
    """Assign each row to its nearest centre.

    Args:
        model: the `Clusters`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The cluster of each row, `[rows]`, or -1 if nothing in it was observed.
    """
    rows = _rows(model, data, None, mask)
    return jnp.where(rows.weights > 0, jnp.argmin(_distances(model, rows), 0), -1)


def log_density(model: Clusters, data: ArrayLike, *, mask: ArrayLike | None = None) -> Float[Array, " rows"]:
    """Compute each row's log density under the spherical Gaussian mixture that the clusters define.

    Args:
        model: the `Clusters`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities of the observed entries in nats, `[rows]`. A row with nothing observed gets 0.
    """
    rows = _rows(model, data, None, mask)
    logs = jnp.log(model.weights)[:, None] - _distances(model, rows) / (2 * model.variance)
    count = jnp.sum(rows.observed(jnp.ones_like(rows.values)), 1)
    return jnp.where(
        rows.weights > 0, share_out(logs)[0] - count * jnp.log(2 * jnp.pi * model.variance) / 2, 0
    )


def sample(
    model: Clusters, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, Int[Array, " rows"]]:
    """Draw new rows from the spherical Gaussian mixture that the clusters define.

    Args:
        model: the `Clusters`, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The rows, `[rows, D]`, and the cluster of each, `[rows]`.
    """
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_rows", num_rows, 1)
    chosen = jax.random.categorical(first, jnp.log(model.weights), shape=(size,))
    means = model.means[chosen]
    return means + jnp.sqrt(model.variance) * jax.random.normal(second, means.shape, means.dtype), chosen
