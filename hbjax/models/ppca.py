"""Probabilistic PCA: in closed form, or by EM, which also takes missing entries."""

import functools
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models.climbing import MAX_STEPS, TOLERANCE, Effort, solve
from hbjax.models.rows import Rows, is_traced
from hbjax.models.subspace import Subspace, check_latents, expect, maximize, principal_axes, random_subspace
from hbjax.numerics import Solution, Status
from hbjax.numerics.checks import check_choice, check_whole_number
from hbjax.numerics.matrices import einsum
from hbjax.numerics.trees import as_key, repeat

__all__ = ["Subspace", "fit", "impute", "init", "latents", "log_density", "sample", "step"]

_begin, _expect = eqx.filter_jit(random_subspace), jax.jit(expect)


@jax.jit
def _advance(model: Subspace, rows: Rows) -> tuple[Subspace, Array]:
    found = expect(model, rows)
    return maximize(model, rows, found, rows.weights), rows.total(found.log_density)


@eqx.filter_jit
def _by_em(rows: Rows, key: PRNGKeyArray, size: int, effort: Effort) -> Solution[Subspace]:
    run = solve(_advance, functools.partial(_begin, size=size), rows, key, effort, jnp.sum(rows.weights))
    return run.holding(principal_axes(run.value))


@eqx.filter_jit
def _closed(rows: Rows, size: int) -> Solution[Subspace]:
    total, x = jnp.sum(rows.weights), rows.values
    if rows.seen is not None:  # A gap that could not be refused while tracing gives no answer.
        x = jnp.where(rows.seen | (rows.weights == 0)[:, None], x, jnp.nan)
    first = x[jnp.argmax(rows.weights)]
    mean = first + einsum("n,nd->d", rows.weights, x - first[None]) / total
    offsets = (x - mean[None]) * jnp.sqrt(rows.weights / total)[:, None]
    values, axes = (part[..., ::-1] for part in jnp.linalg.eigh(einsum("nd,ne->de", offsets, offsets)))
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
    """Maximum likelihood. The loadings are orthogonal, longest first.

    By default it is in closed form if the rows are known to be complete, which traced ones are not.
    """
    rows, effort = Rows.table(data, weights, mask), Effort.of(max_steps, tolerance)
    size, method = check_latents(rows, num_latents), method or ("closed" if rows.seen is None else "em")
    check_choice("method", method, ("closed", "em"))
    if method == "closed" and rows.seen is not None and not is_traced(rows):
        raise ValueError('The closed form needs complete rows. Use method="em".')
    return _closed(rows, size) if method == "closed" else _by_em(rows, as_key(key), size, effort)


def init(
    data: Float[ArrayLike, "rows columns"],
    num_latents: int,
    *,
    key: int | PRNGKeyArray = 0,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Subspace:
    """Random loadings, on the scale of the data."""
    rows = Rows.table(data, weights, mask)
    return _begin(rows, as_key(key), check_latents(rows, num_latents))


def _rows(model: Subspace, data: ArrayLike, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    return Rows.table(data, weights, mask).suiting(model.mean.shape, model.mean.dtype)


def step(
    model: Subspace, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Subspace, Float[Array, ""]]:
    """A step of EM."""
    return _advance(model, _rows(model, data, weights, mask))


def log_density(model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None) -> Float[Array, " rows"]:
    """Of what was observed in each row."""
    rows = _rows(model, data, None, mask)
    return jnp.where(rows.weights > 0, _expect(model, rows).log_density, 0)


def latents(
    model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows latents"]:
    """The posterior mean of each row's z."""
    rows = _rows(model, data, None, mask)
    return jnp.where(rows.weights[:, None] > 0, _expect(model, rows).mean, 0)


def impute(
    model: Subspace, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows columns"]:
    """The data, with each missing entry at its mean given the rest of its row."""
    guesses = model.mean[None] + einsum("nq,dq->nd", latents(model, data, mask=mask), model.loadings)
    return _rows(model, data, None, mask).filled(guesses)


def sample(
    model: Subspace, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, Float[Array, "rows latents"]]:
    """New rows, and their z."""
    (first, second), size = jax.random.split(as_key(key)), check_whole_number("num_rows", num_rows, 1)
    z = jax.random.normal(first, (size, model.loadings.shape[1]), model.mean.dtype)
    return repeat(model, size).emit(second, z), z
