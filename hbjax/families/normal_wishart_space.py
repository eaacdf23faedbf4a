"""Empirical Bayes for the Normal-Wishart: its coordinates and its M-step."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.families.base import (
    LOCATION_WIDTH,
    MAX_CONCENTRATION,
    MIN_CONCENTRATION,
    AbstractPriorSpace,
    log_flat_spread,
    log_near,
)
from hbjax.families.gamma import MIN_SHAPE, best_shape
from hbjax.families.normal_gamma_space import LEAST_LEVEL_COUNT
from hbjax.numerics.matrices import (
    Factors,
    Matrix,
    Vector,
    apply,
    composed,
    diagonal_matrix,
    product,
    relative_change,
    transposed,
)
from hbjax.numerics.special import trigamma_excess


@final
class NormalWishartSpace(AbstractPriorSpace):
    """The coordinates are m, ln d, the entries of L below its diagonal, ln count and ln((dof - D + 1) / 2).

    The covariance is L diag(d) L', so d holds each channel's variance given those before it. `min_noise`
    is a floor on the square root of that.
    """

    family: Any = eqx.field(static=True)
    min_noise: Float[Array, " channels"]

    @property
    def _below(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tril_indices(len(self.min_noise), -1)

    def _parts(self, coordinates: Vector) -> tuple[Vector, Vector, Matrix, Array, Array]:
        """The entries of L come as a matrix with zeros elsewhere."""
        size = len(self.min_noise)
        mean, logs, entries, counts = jnp.split(coordinates, [size, 2 * size, coordinates.shape[-1] - 2], -1)
        below = jnp.zeros((*mean.shape, size), mean.dtype).at[..., *self._below].set(entries)
        return mean, logs, below, counts[..., 0], counts[..., 1]

    def encode(self, distribution: Any) -> Vector:
        lower, _, pivots = Factors.of(distribution.covariance, unroll=False)
        counts = jnp.stack([distribution.count, distribution._shapes[..., -1]], -1)
        return jnp.concatenate(
            [distribution.mean, jnp.log(pivots), lower[..., *self._below], jnp.log(counts)], -1
        )

    def decode(self, coordinates: Vector) -> Any:
        mean, logs, below, log_count, log_shape = self._parts(coordinates)
        dof = 2 * jnp.exp(log_shape) + (mean.shape[-1] - 1)
        scatter = composed(below + diagonal_matrix(jnp.ones_like(mean)), dof[..., None] * jnp.exp(logs))
        return self.family(mean, jnp.exp(log_count), dof, scatter)

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        size = len(self.min_noise)
        reach = -0.6 * math.log(jnp.finfo(like.dtype).tiny)
        upper = np.array(
            [*[np.inf] * size, *[reach] * size, *[np.inf] * len(self._below[0]), 0, 0], like.dtype
        )
        lower = -upper
        lower[-2:] = np.log([MIN_CONCENTRATION, MIN_SHAPE])
        upper[-2:] = math.log(MAX_CONCENTRATION)
        narrowest = 2 * jnp.log(jnp.maximum(self.min_noise, math.exp(-reach / 2)))
        return jnp.asarray(lower).at[size : 2 * size].set(narrowest.astype(like.dtype)), jnp.asarray(upper)

    def units(self, coordinates: Vector) -> Vector:
        noise = jnp.exp(self._parts(coordinates)[1] / 2)
        (rows, columns) = self._below
        ones = jnp.ones_like(coordinates)
        return jnp.concatenate([noise, ones[: len(noise)], noise[rows] / noise[columns], ones[:2]])

    def log_hyperprior(self, coordinates: Vector, fitted: Vector) -> Float[Array, ""]:
        *_, log_count, log_shape = self._parts(coordinates)
        near = log_near(coordinates[:-2], fitted[:-2], LOCATION_WIDTH * self.units(fitted)[:-2])
        return near + log_flat_spread(log_count, LEAST_LEVEL_COUNT) + log_flat_spread(log_shape)

    def match(self, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
        """The mean, the covariance and the count in closed form, and then the dof by Newton's method."""
        size = len(self.min_noise)
        precisions = Factors.of(posteriors.covariance).inverse
        weighted = weights[:, None, None] * precisions
        covariance = Factors.of(jnp.sum(weighted, 0)).inverse
        mean = jnp.zeros_like(self.min_noise)
        for _ in range(2):  # The second pass recovers the digits that the first loses.
            mean += apply(covariance, jnp.sum(apply(weighted, posteriors.mean - mean[None]), 0))
        lower, _, pivots = Factors.of(covariance)
        covariance = composed(lower, jnp.maximum(pivots, self.min_noise**2))
        offsets = posteriors.mean - mean[None]
        scatter = jnp.sum(weights * size / posteriors.count) + jnp.sum(offsets * apply(weighted, offsets))
        count = jnp.clip(size / scatter, MIN_CONCENTRATION, MAX_CONCENTRATION)
        trace, log_determinant = relative_change(
            posteriors.covariance, covariance[None] - posteriors.covariance
        )
        gap = jnp.sum(weights * (posteriors._determinant_gap() + (trace - log_determinant)))
        dof = 2 * best_shape(gap, jnp.arange(size, dtype=gap.dtype) / 2)
        return self.family(mean, count, dof, dof * covariance)

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        # The information is diagonal in m whitened, ln d, the E of a change L -> L (I + E), and the counts.
        prior = self.decode(coordinates)
        by_mean, by_logs, by_lower, by_count, by_shape = self._parts(gradient)
        _, logs, below, _, _ = self._parts(coordinates)
        lower = below + jnp.eye(len(logs), dtype=logs.dtype)
        shape = prior.dof / 2
        shapes = prior._shapes
        turned = jnp.tril(product(transposed(lower), by_lower), -1)
        information = jnp.sum(
            trigamma_excess(shapes) + jnp.arange(len(logs), dtype=logs.dtype) / (2 * shape * shapes)
        )
        return (
            jnp.sum(by_mean * apply(prior.covariance, by_mean)) / prior.count
            + (jnp.sum(by_logs**2) + jnp.sum(turned**2 * jnp.exp(logs[:, None] - logs[None, :])) / 2) / shape
            + 2 * by_count**2 / len(logs)
            + by_shape**2 / (shapes[-1] ** 2 * information)
        )
