"""Empirical Bayes for the regression: its coordinates and its M-step."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.families.base import (
    LOCATION_WIDTH,
    LOG_SCALE_WIDTH,
    MAX_CONCENTRATION,
    MIN_CONCENTRATION,
    AbstractPriorSpace,
    log_flat_spread,
    log_near,
)
from hbjax.families.gamma import MIN_SHAPE
from hbjax.families.natural_space import match_by_newton
from hbjax.families.normal_gamma_space import LEAST_LEVEL_COUNT
from hbjax.numerics import matrices
from hbjax.numerics.matrices import Matrix, Vector, apply, outer
from hbjax.numerics.special import trigamma_excess


@final
class RegressionSpace(AbstractPriorSpace):
    """The coordinates are the mean, the logarithm of the count's diagonal, ln(rate / shape) and ln shape.

    The count's `correlation` and the `centre` are held. Learned correlations would go to 1 or -1 wherever a
    coefficient hardly varies between traces.
    """

    family: Any = eqx.field(static=True)
    correlation: Matrix
    centre: Vector
    min_noise: Float[Array, ""]

    @property
    def _size(self) -> int:
        return self.correlation.shape[-1]

    def _parts(self, coordinates: Vector) -> tuple[Vector, Vector, Array, Array]:
        size = self._size
        return coordinates[..., :size], coordinates[..., size:-2], coordinates[..., -2], coordinates[..., -1]

    def encode(self, distribution: Any) -> Vector:
        noise = jnp.stack([distribution.rate / distribution.shape, distribution.shape], -1)
        positive = jnp.concatenate([matrices.diagonal_of(distribution.count), noise], -1)
        return jnp.concatenate([distribution.mean, jnp.log(positive)], -1)

    def decode(self, coordinates: Vector) -> Any:
        mean, log_counts, log_variance, log_shape = self._parts(coordinates)
        roots = jnp.exp(log_counts / 2)
        count = jnp.multiply(*jnp.broadcast_arrays(outer(roots, roots), self.correlation))
        return self.family(mean, count, jnp.exp(log_shape), jnp.exp(log_shape + log_variance), self.centre)

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        widest = -0.9 * math.log(jnp.finfo(like.dtype).tiny)
        cap = math.log(MAX_CONCENTRATION)
        lower = [*np.repeat([-np.inf, math.log(MIN_CONCENTRATION)], self._size), 0, math.log(MIN_SHAPE)]
        upper = [*np.repeat([np.inf, cap], self._size), widest, cap]
        narrowest = 2 * jnp.log(jnp.maximum(self.min_noise, math.exp(-widest / 2))).astype(like.dtype)
        return jnp.array(lower, like.dtype).at[-2].set(narrowest), jnp.array(upper, like.dtype)

    def units(self, coordinates: Vector) -> Vector:
        """The level and the slopes move in units of the noise."""
        return jnp.ones_like(coordinates).at[: self._size].set(jnp.exp(coordinates[-2] / 2))

    def log_hyperprior(self, coordinates: Vector, fitted: Vector) -> Float[Array, ""]:
        mean, log_counts, log_variance, log_shape = self._parts(coordinates)
        return (
            log_near(mean, fitted[: self._size], LOCATION_WIDTH * jnp.exp(fitted[-2] / 2))
            + log_near(log_variance, fitted[-2], LOG_SCALE_WIDTH)
            + jnp.sum(log_flat_spread(log_counts, LEAST_LEVEL_COUNT))
            + log_flat_spread(log_shape)
        )

    def match(self, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
        return match_by_newton(self, posteriors, weights)

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        prior = self.decode(coordinates)
        (by_mean, by_counts, by_variance, by_shape) = self._parts(gradient)
        identity = jnp.eye(self._size, dtype=gradient.dtype)
        information = (identity + self.correlation * matrices.inverse(self.correlation)) / 4
        return (
            jnp.sum(by_mean * apply(matrices.inverse(prior.count), by_mean)) * prior.rate / prior.shape
            + jnp.sum(by_counts * apply(matrices.inverse(information), by_counts))
            + by_variance**2 / prior.shape
            + by_shape**2 / (prior.shape**2 * trigamma_excess(prior.shape))
        )
