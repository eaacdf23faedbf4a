"""Probabilistic principal component analysis (PPCA), with weights and missing entries.

A row of D numbers is `x = mean + loadings @ z + noise`, where z holds Q standard normal latent variables, and
the noise has the same variance in every column. `fit` finds the subspace, `latents` projects rows onto it,
and `impute` fills in their missing entries.
"""

from __future__ import annotations

import functools
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models.parts.climbing import MAX_STEPS, TOLERANCE, Effort, solve
from hbjax.models.parts.rows import Rows
from hbjax.models.parts.subspace import (
    Subspace,
    check_latents,
    expect,
    maximize,
    principal_axes,
    random_subspace,
)
from hbjax.numerics import Solution, Status
from hbjax.numerics.matrices import einsum
from hbjax.numerics.trees import as_key, is_traced, repeat
from hbjax.support.checks import check_choice, check_whole_number

__all__ = ["Subspace", "fit", "impute", "init", "latents", "log_density", "sample", "step"]

BLOCK_ROWS = 4096

_begin, _expect = eqx.filter_jit(random_subspace), jax.jit(expect)


@jax.jit
def _advance(model: Subspace, rows: Rows) -> tuple[Subspace, Array]:
    expectation = expect(model, rows)
    return maximize(model, rows, expectation, rows.weights), rows.total(expectation.log_density)


@eqx.filter_jit
def _by_em(rows: Rows, key: PRNGKeyArray, size: int, effort: Effort) -> Solution[Subspace]:
    run = solve(_advance, functools.partial(_begin, size=size), rows, key, effort, jnp.sum(rows.weights))
    return run._holding(principal_axes(run.value))


def _moments(rows: Rows) -> tuple[Array, Array]:
    """The mean and the covariance."""
    x = rows.values
    responsibilities = rows.weights / jnp.sum(rows.weights)
    if rows.seen is not None:  # A gap that could not be refused while tracing gives no answer.
        x = jnp.where(rows.seen | (responsibilities == 0)[:, None], x, jnp.nan)
    first = x[jnp.argmax(responsibilities)]
    mean = first + einsum("n,nd->d", responsibilities, x - first[None])
    return mean, einsum("n,nd,ne->de", responsibilities, x - mean[None], x - mean[None])


def _moments_on_host(x: Any, weights: Any) -> tuple[Any, Any]:
    """The same, for rows that would take longer to copy to a device than to sum where they are."""
    total = weights.sum(dtype=float)
    weighted = np.any(weights != 1)
    first = x[:BLOCK_ROWS]
    sample = x[:: len(x) // 64 + 1]
    centre = weights @ x / weights.sum() if weighted else sample.mean(0)
    # Rows that lie about zero already lose no digits. Broadcasting one short row would be much slower.
    near = not weighted and np.all(np.abs(centre) < np.median(np.abs(sample - centre), 0))
    centres = None if near else np.tile(centre, (len(first), 1))
    shift = np.zeros(len(centre))
    squares = np.zeros((len(centre),) * 2)
    for start in range(0, len(x), BLOCK_ROWS):
        block_weights = weights[start : start + BLOCK_ROWS]
        block = x[start : start + BLOCK_ROWS]
        block = block if centres is None else block - centres[: len(block_weights)]
        shift += block_weights @ block / total
        squares += (block * block_weights[:, None] if weighted else block).T @ block / total
    mean = shift if near else centre + shift
    return mean.astype(x.dtype), (squares - np.outer(shift, shift)).astype(x.dtype)


@eqx.filter_jit
def _closed(mean: Array, covariance: Array, total: Array, size: int) -> Solution[Subspace]:
    values, axes = (part[..., ::-1] for part in jnp.linalg.eigh(covariance))
    floor = MIN_RELATIVE_NOISE**2 * jnp.where(values[0] > 0, jnp.mean(values), 1)
    noise = jnp.maximum(jnp.mean(values[size:]), floor)
    fitted = jnp.where(jnp.arange(len(values)) < size, jnp.maximum(values, noise), noise)
    objective = -total * jnp.sum(jnp.log(2 * jnp.pi * fitted) + jnp.maximum(values, 0) / fitted) / 2
    model = principal_axes(
        Subspace(mean, axes[:, :size] * jnp.sqrt(fitted[:size] - noise)[None], noise, floor)
    )
    status = jnp.where(jnp.isfinite(objective), jnp.int32(Status.CONVERGED), jnp.int32(Status.NOT_FINITE))
    return Solution(model, objective, objective[None], jnp.int32(1), status)


def fit(
    data: Float[ArrayLike, "rows columns"],
    num_latents: int,
    *,
    key: int | PRNGKeyArray = 0,
    method: Literal["closed", "em"] | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[Subspace]:
    """Fit probabilistic PCA by maximum likelihood, in closed form or by EM.

    Only EM uses `key`, `max_steps` and `tolerance`.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_latents: the number of latent dimensions, Q, which must be less than D.
        key: an integer seed or a JAX random key.
        method: `"closed"` for the eigendecomposition, which needs complete rows, or `"em"`. None chooses the
            closed form if the rows are known to be complete, which traced ones (as under `jit`) are not.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is a `Subspace` with orthogonal loadings, longest first, and whose
        `objective` is the log likelihood in nats.

    Example:
        Points near a line, with some entries missing:

        >>> import numpy as np
        >>> from hbjax.models import ppca
        >>> rng = np.random.default_rng(0)
        >>> points = rng.normal(size=(200, 1)) * [1, 2, 3] + rng.normal(0, 0.1, (200, 3))
        >>> points[::10, 0] = np.nan
        >>> model = ppca.fit(points, 1).value
        >>> round(float(model.noise_variance) ** 0.5, 1)
        0.1
        >>> np.asarray(ppca.impute(model, [[np.nan, 4.0, 6.0]])).round().tolist()
        [[2.0, 4.0, 6.0]]
    """
    rows = Rows.table(data, weights, mask)
    effort = Effort.of(max_steps, tolerance)
    size = check_latents(rows, num_latents)
    method = method or ("closed" if rows.seen is None else "em")
    check_choice("method", method, ("closed", "em"))
    if method == "closed" and rows.seen is not None and not is_traced(rows):
        raise ValueError('The closed form needs complete rows. Use method="em".')
    if method == "em":
        return _by_em(rows, as_key(key), size, effort)
    mean, covariance = _moments(rows) if is_traced(rows) else _moments_on_host(rows.values, rows.weights)
    return _closed(mean, covariance, rows.weights.sum(), size)


def init(
    data: Float[ArrayLike, "rows columns"],
    num_latents: int,
    *,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Subspace:
    """Draw a starting point for EM, with random loadings on the scale of the data.

    Args:
        data: the observations, `[rows, D]`. NaN is missing.
        num_latents: the number of latent dimensions, Q, which must be less than D.
        key: an integer seed or a JAX random key.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Subspace`, for `step`.
    """
    rows = Rows.table(data, weights, mask)
    return _begin(rows, as_key(key), check_latents(rows, num_latents))


def _rows(model: Subspace, data: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    return Rows.table(data, weights, mask).suiting(model.mean.shape, model.mean.dtype)


def step(
    model: Subspace, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Subspace, Float[Array, ""]]:
    """Take one step of EM.

    Args:
        model: a `Subspace`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `Subspace`, and the log likelihood of the one that was given, in nats.
    """
    return _advance(model, _rows(model, data, weights, mask))


def log_density(model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None) -> Float[Array, " rows"]:
    """Compute the log density of the observed entries of each row.

    Args:
        model: a `Subspace`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities in nats, `[rows]`. A row with nothing observed gets 0.
    """
    rows = _rows(model, data, None, mask)
    return jnp.where(rows.weights > 0, _expect(model, rows).log_density, 0)


def latents(
    model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows latents"]:
    """Project the rows onto the subspace, as the posterior means of their latent variables.

    Args:
        model: a `Subspace`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The posterior mean of each row's z, `[rows, Q]`.
    """
    rows = _rows(model, data, None, mask)
    return jnp.where(rows.weights[:, None] > 0, _expect(model, rows).mean, 0)


def impute(
    model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows columns"]:
    """Fill in each missing entry with its conditional mean, given the rest of its row.

    Args:
        model: a `Subspace`, such as the `value` of a fit.
        data: the observations, `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The completed data, `[rows, D]`.
    """
    guesses = model.mean[None] + einsum("nq,dq->nd", latents(model, data, mask=mask), model.loadings)
    return _rows(model, data, None, mask).filled(guesses)


def sample(
    model: Subspace, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, Float[Array, "rows latents"]]:
    """Draw new rows from the model.

    Args:
        model: a `Subspace`, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The rows, `[rows, D]`, and their latent variables, `[rows, Q]`.
    """
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_rows", num_rows, 1)
    z = jax.random.normal(first, (size, model.loadings.shape[1]), model.mean.dtype)
    return repeat(model, size)._emit(second, z), z
