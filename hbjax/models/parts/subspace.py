"""The two steps of probabilistic PCA, for rows with any weights and any missing entries."""

from __future__ import annotations

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families.emission import moments
from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models.parts.rows import Rows
from hbjax.numerics.matrices import Factors, apply, einsum, outer, product, transposed
from hbjax.numerics.trees import select
from hbjax.support.checks import check_whole_number


@final
class Subspace(eqx.Module):
    """The parameters of probabilistic PCA, `x = mean + loadings @ z + noise` with z standard normal.

    In a `SubspaceMixture`, every field has a leading axis of K components.

    Attributes:
        mean: the mean of a row, `[D]`.
        loadings: the directions of the Q latent variables, scaled by their standard deviations, `[D, Q]`.
        noise_variance: the variance of the noise in every column, in the data's units squared.
        min_variance: the least `noise_variance` that a step may estimate.
    """

    mean: Float[Array, "*batch columns"]
    loadings: Float[Array, "*batch columns latents"]
    noise_variance: Float[Array, "*batch"]
    min_variance: Float[Array, "*batch"]

    @property
    def covariance(self) -> Float[Array, "*batch columns columns"]:
        """The covariance of a row, noise included, `[D, D]`, in the data's units squared."""
        noise = jnp.where(jnp.eye(self.mean.shape[-1], dtype=bool), self.noise_variance[..., None, None], 0)
        return product(self.loadings, transposed(self.loadings)) + noise

    def _emit(
        self, key: PRNGKeyArray, latents: Float[Array, "*batch latents"]
    ) -> Float[Array, "*batch columns"]:
        noise = (
            jax.random.normal(key, self.mean.shape, self.mean.dtype)
            * jnp.sqrt(self.noise_variance)[..., None]
        )
        return self.mean + apply(self.loadings, latents) + noise


class Latents(NamedTuple):
    """Each row's log density, the posterior of its z, and what that leaves of its observed entries.

    Complete rows all have the same covariance, which is then given once.
    """

    log_density: Float[Array, " rows"]
    mean: Float[Array, "rows latents"]
    covariance: Float[Array, "#rows latents latents"]
    residual: Float[Array, "rows columns"]


def check_latents(rows: Rows, num_latents: int) -> int:
    if rows.values.shape[1] < 2:
        raise ValueError("A subspace needs rows of at least two columns. Pass data as [rows, columns].")
    return check_whole_number("num_latents", num_latents, 1, rows.values.shape[1] - 1)


def random_subspace(rows: Rows, key: PRNGKeyArray, size: int) -> Subspace:
    mean, deviation = moments(rows.with_gaps(), rows.weights)
    loadings = deviation[:, None] * jax.random.normal(key, (len(mean), size), mean.dtype) / (2 * size**0.5)
    variance = jnp.mean(deviation**2)
    return Subspace(mean, loadings, variance / 4, MIN_RELATIVE_NOISE**2 * variance)


def _seen(rows: Rows) -> Float[Array, "#rows columns"]:
    return jnp.ones_like(rows.values[:1]) if rows.seen is None else rows.seen.astype(rows.values.dtype)


def expect(model: Subspace, rows: Rows) -> Latents:
    """The density is summed from squares that are all positive, so a small noise costs it no digits."""
    loadings = model.loadings
    variance = model.noise_variance
    seen = _seen(rows)
    gram = einsum("nd,dqr->nqr", seen, outer(loadings, loadings))
    factors = Factors.of(gram / variance + jnp.eye(loadings.shape[1], dtype=gram.dtype)[None])
    offset = rows.observed(rows.values - model.mean[None])
    mean = apply(factors.inverse, einsum("nd,dq->nq", offset, loadings) / variance)
    residual = rows.observed(offset - einsum("nq,dq->nd", mean, loadings))
    squares = jnp.sum(residual**2, 1) / variance + jnp.sum(mean**2, 1)
    logs = -(jnp.sum(seen, 1) * jnp.log(2 * jnp.pi * variance) + factors.log_determinant + squares) / 2
    return Latents(logs, mean, factors.inverse, residual)


def maximize(model: Subspace, rows: Rows, latents: Latents, weights: Float[Array, " rows"]) -> Subspace:
    """Regress each column's residual on z, and then give z mean 0 and covariance I again.

    The second part is parameter expansion. Without it, EM crawls when the noise is small.
    """
    precision = jnp.finfo(weights.dtype)
    total = jnp.sum(weights)
    responsibilities = weights / jnp.maximum(total, precision.tiny)
    size = model.loadings.shape[1]
    centre = einsum("n,nq->q", responsibilities, latents.mean)
    features = jnp.concatenate([latents.mean - centre[None], jnp.ones_like(responsibilities)[:, None]], 1)
    scatter = einsum("n,nq,nr->qr", responsibilities, features, features)
    typical = jnp.sum(responsibilities[:, None, None] * latents.covariance, 0)
    gram = scatter[None]
    covariance = typical[None]
    count = jnp.asarray(len(model.mean), total.dtype)
    if rows.seen is not None:
        shares = responsibilities[:, None] * rows.seen
        gram, covariance = (
            einsum("nd,nqr->dqr", shares, part) for part in (outer(features, features), latents.covariance)
        )
        count = jnp.sum(shares)
    pulled = apply(covariance, model.loadings)
    target = (
        einsum("nd,nq->dq", latents.residual, responsibilities[:, None] * features).at[:, :size].add(-pulled)
    )
    change = apply(Factors.of(gram.at[:, :size, :size].add(covariance), precision.eps**2).inverse, target)
    squares = jnp.sum(responsibilities * jnp.sum(latents.residual**2, 1)) + jnp.sum(pulled * model.loadings)
    variance = jnp.maximum((squares - jnp.sum(change * target)) / count, model.min_variance)
    mean = model.mean + change[:, size] + einsum("dq,q->d", model.loadings, centre)
    loadings = product(model.loadings + change[:, :size], Factors.of(scatter[:size, :size] + typical).root)
    return select(total > precision.tiny**0.5, Subspace(mean, loadings, variance, model.min_variance), model)


def principal_axes(model: Subspace) -> Subspace:
    """The same model with orthogonal loadings, longest first, each with its largest entry positive."""
    turn = jnp.linalg.eigh(product(model.loadings.T, model.loadings))[1][:, ::-1]
    loadings = product(model.loadings, turn)
    largest = jnp.take_along_axis(loadings, jnp.argmax(jnp.abs(loadings), 0)[None], 0)
    return Subspace(
        model.mean, jnp.where(largest < 0, -loadings, loadings), model.noise_variance, model.min_variance
    )
