"""A Gaussian whose channels share one precision. It serves mixtures, and has no learned prior."""

from typing import ClassVar, NoReturn, Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families.base import Scores
from hbjax.families.emission import AbstractEmission
from hbjax.families.gamma import gamma_divergence
from hbjax.families.independent import Independent
from hbjax.families.normal_gamma import NormalGamma, NormalParameters, NormalStatistics
from hbjax.numerics.special import LOG_TWO_PI, log_gamma


@final
class SphericalNormalGamma(AbstractEmission):
    """lambda ~ Gamma(shape, rate), and each mu_c ~ Normal(mean_c, 1 / (count_c lambda)).

    Each channel alone is a Normal-Gamma. The parameters repeat the precision for every channel.
    """

    mean: Float[Array, "*batch channels"]
    count: Float[Array, "*batch channels"]
    shape: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]

    num_columns: ClassVar[int | None] = None

    @classmethod
    def around(cls, level: Array, spread: Array, noise: Array) -> Self:
        level, spread, noise = jnp.broadcast_arrays(level, spread, noise)
        variance = jnp.mean(noise**2, -1)
        count = jnp.broadcast_to((variance / jnp.mean(spread**2, -1))[..., None], level.shape)
        return cls(level, count, jnp.ones_like(variance), variance)

    @property
    def _each(self) -> NormalGamma:
        return NormalGamma(self.mean, self.count, self.shape[..., None], self.rate[..., None])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape.shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-1:]

    @property
    def level(self) -> Float[Array, "*batch channels"]:
        return self.mean

    @property
    def spread(self) -> Float[Array, "*batch channels"]:
        return self._each.spread

    @property
    def noise(self) -> Float[Array, "*batch channels"]:
        return self._each.noise

    def level_at(self, parameters: NormalParameters) -> Array:
        return parameters.mean

    def statistics(self, x: Array) -> tuple[Array, Array, Array]:
        return self._each.statistics(x)

    def expected_parameters(self) -> tuple[Array, Array, Array]:
        return self._each.expected_parameters()

    def score_rows(self, x: Array, seen: Array | None, parameters: NormalParameters | None = None) -> Scores:
        return Independent(self._each).score_rows(x, seen, parameters)

    def update(self, statistics: NormalStatistics) -> Self:
        (move, added) = self._each._changes(statistics)
        count = statistics.weight
        shape = self.shape + jnp.sum(count, -1) / 2
        rate = self.rate + jnp.sum(added, -1)
        return SphericalNormalGamma(self.mean + move, self.count + count, shape, rate)

    def log_partition(self) -> Float[Array, "*batch"]:
        widths = jnp.sum(LOG_TWO_PI - jnp.log(self.count), -1) / 2
        return log_gamma(self.shape) - self.shape * jnp.log(self.rate) + widths

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        shared = gamma_divergence(self.shape, self.shape / self.rate, other.shape, other.shape / other.rate)
        return jnp.sum(self._each.kl(other._each) - shared[..., None], -1) + shared

    def _point(self, mean: Array, precision: Float[Array, "*batch"]) -> NormalParameters:
        return NormalParameters(mean, jnp.broadcast_to(precision[..., None], mean.shape))

    def log_density(self, parameters: NormalParameters) -> Float[Array, "*batch"]:
        precision = parameters.precision[..., 0]
        power = self.shape - 1 + self.mean.shape[-1] / 2
        rate = self.rate + jnp.sum(self.count * (parameters.mean - self.mean) ** 2, -1) / 2
        return power * jnp.log(precision) - rate * precision - self.log_partition()

    def mode(self) -> NormalParameters:
        return self._point(self.mean, jnp.maximum(self.shape - 1 + self.mean.shape[-1] / 2, 0) / self.rate)

    def estimate(self, statistics: NormalStatistics, min_noise: Array | float = 0.0) -> NormalParameters:
        count, first, second, origin = statistics
        scatter = jnp.sum(second - first**2 / jnp.where(count > 0, count, 1), -1)
        variance = jnp.maximum(scatter / jnp.sum(count, -1), jnp.mean(jnp.square(min_noise)))
        return self._point(origin + first / count, 1 / variance)

    def sample(self, key: PRNGKeyArray) -> NormalParameters:
        gamma_key, normal_key = jax.random.split(key)
        precision = jax.random.gamma(gamma_key, self.shape, dtype=self.shape.dtype) / self.rate
        mean = self.emit(normal_key, NormalParameters(self.mean, self.count * precision[..., None]))
        return self._point(mean, precision)

    def emit(self, key: PRNGKeyArray, parameters: NormalParameters) -> Array:
        return self._each.emit(key, parameters)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> NoReturn:
        raise ValueError("A spherical Gaussian has no learned prior. Use hb.NormalGamma, which is diagonal.")
