"""A Gamma distribution over a positive rate, which serves both counts and squared displacements."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families.base import (
    LOG_SCALE_WIDTH,
    MAX_CONCENTRATION,
    SHARP,
    AbstractPriorSpace,
    log_flat_spread,
    log_near,
)
from hbjax.families.emission import AbstractEmission
from hbjax.numerics import maximize
from hbjax.numerics.draws import draw_gamma
from hbjax.numerics.special import (
    log_gamma,
    log_gamma_ratio,
    log_gap,
    log_minus_digamma,
    log_ratio,
    shape_gap,
    stirling_remainder,
    trigamma_excess,
)

MIN_SHAPE = 0.05
"""The floor on a learned shape. Only traces with no noise at all, or no counts, push the shape this low."""

LEAST_GAMMA = 1e-8
"""A drawn rate or precision is at least this fraction of its mean."""


class GammaStatistics(NamedTuple):
    """The n and the s of a likelihood lambda^n exp(-s lambda)."""

    events: Float[Array, "*batch"]
    exposure: Float[Array, "*batch"]


def gamma_divergence(shape: Array, mean: Array, other_shape: Array, other_mean: Array) -> Array:
    """The KL divergence between two Gammas. Unlike its usual form, it has no term as large as the shapes."""
    return other_shape * log_gap(other_mean, mean, other_mean - mean) + shape_gap(shape, other_shape)


def relative_fit(statistics: GammaStatistics, mean: Array) -> Array:
    """The log likelihood at `mean`, less that at a rate near the best, which the statistics alone decide."""
    events, exposure = statistics
    usable = exposure > jnp.finfo(exposure.dtype).tiny ** 0.5
    best, mean = jnp.broadcast_arrays(jnp.maximum(events, 1) / jnp.where(usable, exposure, 1), mean)
    return events * log_ratio(mean, best, mean - best) - exposure * (mean - best)


def best_shape(gap: Float[Array, ""], offsets: Float[Array, " size"]) -> Float[Array, ""]:
    """The a > max(offsets) that solves sum(ln a - psi(a - offsets)) = gap, by Newton's method."""
    last = jnp.max(offsets)

    def objective(coordinate: Array) -> Array:
        shape = last + jnp.exp(coordinate[0])
        shapes = jnp.exp(coordinate[0]) + (last - offsets)
        # The sum of a ln a - a - ln Gamma(a - offsets), up to a constant.
        terms = (
            shape * jnp.log1p(offsets / shapes)
            + (offsets + 0.5) * jnp.log(shapes)
            - stirling_remainder(shapes)
        )
        return jnp.sum(terms) - shape * gap

    limits = (jnp.full(1, math.log(limit), gap.dtype) for limit in (MIN_SHAPE, MAX_CONCENTRATION))
    return last + jnp.exp(maximize(objective, jnp.log(jnp.sum(offsets + 0.5) / gap)[None], *limits)[0])


class AbstractGamma(AbstractEmission):
    """lambda ~ Gamma(a, b), where a and b are the subclass's two arrays."""

    @property
    def _pair(self) -> tuple[Array, Array]:
        shape, rate = jax.tree.leaves(self)
        return shape, rate

    def _with_pair(self, shape: Array, rate: Array) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), jnp.broadcast_arrays(shape, rate))

    @property
    def _mean(self) -> Float[Array, "*batch"]:
        return jnp.divide(*self._pair)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._pair[0].shape

    @property
    def level_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(()), np.array(np.inf)

    @property
    def spread(self) -> Float[Array, "*batch"]:
        return self.level / jnp.sqrt(self._pair[0])

    def expected_parameters(self) -> GammaStatistics:
        # E[ln lambda] and -E[lambda].
        return GammaStatistics(jnp.log(self._mean) - log_minus_digamma(self._pair[0]), -self._mean)

    def update(self, statistics: GammaStatistics) -> Self:
        return self._with_pair(*map(jnp.add, self._pair, statistics))

    def log_partition(self) -> Float[Array, "*batch"]:
        # ln Gamma(a) - a ln b.
        shape, rate = self._pair
        return log_gamma(shape) - shape * jnp.log(rate)

    def log_marginal(self, statistics: GammaStatistics) -> Float[Array, "*batch"]:
        (shape, rate), (events, exposure) = self._pair, statistics
        return log_gamma_ratio(shape, events, rate + exposure) - shape * jnp.log1p(exposure / rate)

    def relative_marginal(self, statistics: GammaStatistics) -> Float[Array, "*batch"]:
        posterior = self.update(statistics)
        digamma_correction = statistics.events * log_minus_digamma(posterior._pair[0])
        return relative_fit(statistics, posterior._mean) - digamma_correction - posterior.kl(self)

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        return gamma_divergence(self._pair[0], self._mean, other._pair[0], other._mean)

    def draw(self, key: PRNGKeyArray) -> Self:
        shape, rate = self._pair
        drawn = jnp.maximum(draw_gamma(key, shape), LEAST_GAMMA * shape) / rate
        return self._with_pair(jnp.full_like(drawn, SHARP), SHARP / drawn)

    def _sample_rate(self, key: Array) -> Float[Array, "*batch"]:
        shape, rate = self._pair
        return jax.random.gamma(key, shape, dtype=shape.dtype) / rate


@final
class GammaSpace(AbstractPriorSpace):
    """Gammas in the coordinates ln(b/a) and ln a, in which the Fisher information is diagonal.

    Attributes:
        structure: that of the family.
        floor: the least b/a.
    """

    structure: Any = eqx.field(static=True)
    floor: Float[Array, ""]

    def encode(self, distribution: AbstractGamma) -> Float[Array, "*batch 2"]:
        shape, rate = distribution._pair
        return jnp.log(jnp.stack([rate / shape, shape], -1))

    def decode(self, coordinates: Float[Array, "*batch 2"]) -> Any:
        shape = jnp.exp(coordinates[..., 1])
        return jax.tree.unflatten(self.structure, [shape, shape * jnp.exp(coordinates[..., 0])])

    def limits(self, like: Float[Array, " 2"]) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
        reach = -0.6 * math.log(jnp.finfo(like.dtype).tiny)
        lower = [jnp.log(jnp.maximum(self.floor, math.exp(-reach))), math.log(MIN_SHAPE)]
        return jnp.array(lower, like.dtype), jnp.array([reach, math.log(MAX_CONCENTRATION)], like.dtype)

    def log_hyperprior(self, coordinates: Float[Array, " 2"], fitted: Float[Array, " 2"]) -> Float[Array, ""]:
        return log_near(coordinates[0], fitted[0], LOG_SCALE_WIDTH) + log_flat_spread(coordinates[1])

    def match(self, posteriors: AbstractGamma, weights: Float[Array, " traces"]) -> Any:
        """a/b = <lambda>, and then psi(a) - ln a = <ln lambda> - ln <lambda> by Newton's method."""
        means = posteriors._mean
        mean = 1 / jnp.maximum(1 / jnp.sum(weights * means), self.floor)
        gaps = log_minus_digamma(posteriors._pair[0]) + log_gap(mean, means, mean - means)
        shape = best_shape(jnp.sum(weights * gaps), jnp.zeros(1, mean.dtype))
        return jax.tree.unflatten(self.structure, [shape, shape / mean])

    def marginal_derivatives(
        self, coordinates: Float[Array, " 2"], statistics: GammaStatistics, weights: Float[Array, " traces"]
    ) -> tuple[Float[Array, " 2"], Float[Array, "2 2"]]:
        prior = self.decode(coordinates[None])
        posterior = prior.update(statistics)
        (a, b), (shape, rate) = prior._pair, posterior._pair
        # With r the posterior's mean over the prior's, this is 1 - r.
        ratio = posterior._mean / prior._mean
        fall = (statistics.exposure - statistics.events * (b / a)) / rate
        share = statistics.exposure / rate
        slope = -a * (
            log_gap(jnp.ones_like(ratio), ratio, fall) + log_minus_digamma(shape) - log_minus_digamma(a)
        )
        curvature = slope + a**2 * (fall**2 / shape + trigamma_excess(shape) - trigamma_excess(a))
        entries = [a * fall, slope, -a * ratio * share, a * fall * share, a * fall * share, curvature]
        sums = jnp.sum(weights[None] * jnp.stack(entries), 1).reshape(3, 2)
        return sums[0], sums[1:]

    def fisher_norm(self, coordinates: Float[Array, " 2"], gradient: Float[Array, " 2"]) -> Float[Array, ""]:
        shape = jnp.exp(coordinates[1])
        return gradient[0] ** 2 / shape + gradient[1] ** 2 / (shape**2 * trigamma_excess(shape))
