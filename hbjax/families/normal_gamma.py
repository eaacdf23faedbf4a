"""The Normal-Gamma distribution, conjugate to a Gaussian of unknown mean and precision."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import SHARP, AbstractPriorSpace
from hbjax.families.channel_edges import ChannelEdges
from hbjax.families.edges import GaussianEdges
from hbjax.families.emission import AbstractEmission
from hbjax.families.gamma import LEAST_GAMMA
from hbjax.families.normal_gamma_space import NormalGammaSpace
from hbjax.families.survey import Survey, survey_signal
from hbjax.numerics.draws import Streams, draw_gamma
from hbjax.numerics.special import (
    LOG_TWO_PI,
    log_gamma,
    log_gamma_gap,
    log_gamma_ratio,
    log_gap,
    log_minus_digamma,
)
from hbjax.numerics.trees import as_floats, same_rank


class NormalStatistics(NamedTuple):
    """The sufficient statistics of Gaussian observations, weighted by their responsibilities.

    They are taken about an origin near the mean, since raw moments would cancel in float32. For a
    `NormalWishart` of D channels, `first` and `origin` are `[*batch, D]` and `second` is `[*batch, D, D]`.

    Attributes:
        weight: the expected number of observations, `[*batch]`.
        first: the weighted sum of `x - origin`, `[*batch]`.
        second: the weighted sum of `(x - origin)^2`, `[*batch]`.
        origin: the value that they are measured from, `[*batch]`, in the signal's units.
    """

    weight: Float[Array, "*batch"]
    first: Float[Array, "*batch"]
    second: Float[Array, "*batch"]
    origin: Float[Array, "*batch"]

    @property
    def frames(self) -> Float[Array, "*batch"]:
        """The number of observations that inform the noise, `[*batch]`, which equals `weight`."""
        return self.weight


class WeightedStatistics(NamedTuple):
    """`NormalStatistics` of `frames` observations whose precisions are known multiples of one unknown."""

    weight: Float[Array, "*batch"]
    first: Float[Array, "*batch"]
    second: Float[Array, "*batch"]
    frames: Float[Array, "*batch"]
    origin: Float[Array, "*batch"]


class NormalParameters(NamedTuple):
    """The parameters of a Gaussian, as `NormalGamma.sample` returns them.

    Attributes:
        mean: the mean, `[*batch]`, in the signal's units.
        precision: one over the variance, `[*batch]`.
    """

    mean: Float[Array, "*batch"]
    precision: Float[Array, "*batch"]


@final
class NormalGamma(AbstractEmission):
    """The emission family for a real signal with Gaussian noise, such as a FRET ratio, a force or a current.

    A frame is Gaussian, with an unknown mean mu and precision lambda:

        x ~ Normal(mu, 1 / lambda)
        mu ~ Normal(mean, 1 / (count lambda))
        lambda ~ Gamma(shape, rate)

    `sample` returns mu and lambda as `NormalParameters`. The four arguments broadcast against each other to
    the batch shape, such as `[K]`. `NormalGamma.around` makes one from a level, a spread and a noise instead.

    Args:
        mean: m, the expected level, in the signal's units.
        count: beta, the number of frames that the knowledge of the level is worth. It is positive.
        shape: a, half the number of frames that the knowledge of the noise is worth. It is positive.
        rate: b, which is positive and in the signal's units squared. The noise is `sqrt(rate / shape)`.

    Example:
        >>> import hbjax as hb
        >>> emission = hb.NormalGamma(mean=0.3, count=9.0, shape=50.0, rate=0.18)
        >>> print(f"{emission.level:.2f} {emission.spread:.2f} {emission.noise:.2f}")
        0.30 0.02 0.06
    """

    mean: Float[Array, "*batch"]
    count: Float[Array, "*batch"]
    shape: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]

    has_blur: ClassVar[bool] = True

    def __init__(self, mean: ArrayLike, count: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> None:
        self.mean, self.count, self.shape, self.rate = as_floats(mean, count, shape, rate)

    @classmethod
    def from_wishart(cls, mean: ArrayLike, count: ArrayLike, scale: ArrayLike, dof: ArrayLike) -> Self:
        """Make a distribution from the Normal-Wishart parameters that ebFRET and vbFRET store.

        The arguments broadcast against each other.

        Args:
            mean: m, the expected level, in the signal's units.
            count: beta, the pseudo-count of the level.
            scale: W, the Wishart's scale, in one over the signal's units squared.
            dof: nu, the Wishart's degrees of freedom.

        Returns:
            The same distribution, with `shape = dof / 2` and `rate = 1 / (2 scale)`.
        """
        m, beta, w, nu = as_floats(mean, count, scale, dof)
        return cls(m, beta, nu / 2, 0.5 / w)

    @classmethod
    def around(cls, level: ArrayLike, spread: ArrayLike, noise: ArrayLike, shape: ArrayLike = 1.0) -> Self:
        """Make a distribution from each state's level, its variation between traces, and the noise.

        The arguments broadcast against each other to the batch shape, such as `[K]`.

        Args:
            level: the mean signal, in the signal's units.
            spread: the standard deviation of the level between traces, in the signal's units.
            noise: the standard deviation of the signal within a state, in the signal's units.
            shape: how alike the traces' noises are. They vary by a fraction of about `1 / (2 sqrt(shape))`.

        Returns:
            The distribution with this `level`, `spread` and `noise`.
        """
        m, deviation, sigma, a = as_floats(level, spread, noise, shape)
        return cls(m, (sigma / deviation) ** 2, a, a * sigma**2)

    def survey(self, values: Float[np.ndarray, "traces frames"], num_states: int) -> Survey:
        return survey_signal(values, num_states)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def level(self) -> Float[Array, "*batch"]:
        return self.mean

    @property
    def spread(self) -> Float[Array, "*batch"]:
        """The standard deviation of the level at the mean precision, `[*batch]`, in the signal's units."""
        return self.noise / jnp.sqrt(self.count)

    @property
    def noise(self) -> Float[Array, "*batch"]:
        """The standard deviation of a frame at the mean precision, `[*batch]`, in the signal's units."""
        return jnp.sqrt(self.rate / self.shape)

    def level_at(self, parameters: NormalParameters) -> Array:
        return parameters.mean

    def rescaled(self, shift: Array, scale: Array) -> NormalGamma:
        return NormalGamma(shift + scale * self.mean, self.count, self.shape, self.rate * scale**2)

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> GaussianEdges | ChannelEdges:
        # The batch may also be `[states, lanes, channels]`, for channels that jump together.
        parts = self.mean, self.noise, self.expected_parameters()[0]
        if self.mean.ndim == 2:
            return GaussianEdges(*parts, same_level)
        level, noise, height = (jnp.moveaxis(part, -1, 0) for part in parts)
        return ChannelEdges(level, noise, height, same_level)

    def statistics(self, x: Array) -> tuple[Array, Array, Array]:
        # 1, x - m and (x - m)^2.
        deviation = jnp.subtract(*jnp.broadcast_arrays(x, self.mean))
        return jnp.ones_like(deviation), deviation, deviation**2

    def expected_parameters(self) -> tuple[Array, Array, Array]:
        # From E[ln p(x)] = (psi(a) - ln b - ln 2 pi - 1/beta - (a/b)(x - m)^2) / 2.
        precision = self.shape / self.rate
        constant = jnp.log(precision) - log_minus_digamma(self.shape) - LOG_TWO_PI - 1 / self.count
        return constant / 2, jnp.zeros_like(precision), -precision / 2

    def collect(self, sums: tuple[Array, ...]) -> Any:
        kind = NormalStatistics if len(sums) == 3 else WeightedStatistics
        return kind._make([*sums, jnp.broadcast_to(self.mean, sums[0].shape)])

    def _changes(self, statistics: NormalStatistics) -> tuple[Array, Array]:
        """What the statistics add to the mean and to the rate."""
        count, first, second = statistics.weight, statistics.first, statistics.second
        offset = statistics.origin - self.mean
        move = (first + count * offset) / (self.count + count)
        # Squares are summed about the new mean, where a prior that is far away cancels nothing.
        miss = (first - self.count * offset) / (self.count + count)
        scatter = second - miss * (2 * first - count * miss)
        return move, (jnp.where(scatter < 0, 0, scatter) + self.count * move**2) / 2

    def update(self, statistics: NormalStatistics) -> NormalGamma:
        move, added_rate = self._changes(statistics)
        count = self.count + statistics.weight
        shape = self.shape + statistics.frames / 2
        return NormalGamma(self.mean + move, count, shape, self.rate + added_rate)

    def log_partition(self) -> Float[Array, "*batch"]:
        # ln Gamma(a) - a ln b + ln(2 pi / beta) / 2.
        return (
            log_gamma(self.shape) - self.shape * jnp.log(self.rate) + (LOG_TWO_PI - jnp.log(self.count)) / 2
        )

    def log_marginal(self, statistics: NormalStatistics) -> Float[Array, "*batch"]:
        _, added_rate = self._changes(statistics)
        return (
            log_gamma_ratio(self.shape, statistics.frames / 2, self.rate + added_rate)
            - self.shape * jnp.log1p(added_rate / self.rate)
            - jnp.log1p(statistics.weight / self.count) / 2
        )

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        added_rate = self.rate - other.rate
        added_shape = self.shape - other.shape
        gamma = (
            log_gamma_gap(self.shape, other.shape, added_shape)
            + other.shape * log_gap(self.rate, other.rate, added_rate)
            - added_shape * added_rate / self.rate
        )
        width = log_gap(self.count, other.count, self.count - other.count)
        precision = self.shape / self.rate
        return gamma + (width + other.count * precision * (self.mean - other.mean) ** 2) / 2

    def log_likelihood(self, parameters: NormalParameters, x: Array) -> Array:
        (mean, precision), x = same_rank(parameters, x)
        return (jnp.log(precision) - LOG_TWO_PI - precision * (x - mean) ** 2) / 2

    def log_density(self, parameters: NormalParameters) -> Float[Array, "*batch"]:
        mean, precision = parameters
        rate = self.rate + self.count * (mean - self.mean) ** 2 / 2
        return (self.shape - 0.5) * jnp.log(precision) - rate * precision - self.log_partition()

    def mode(self) -> NormalParameters:
        return NormalParameters(self.mean, jnp.maximum(self.shape - 0.5, 0) / self.rate)

    def estimate(self, statistics: NormalStatistics, min_noise: Array | float = 0.0) -> NormalParameters:
        count, first, second, origin = statistics
        variance, floor = jnp.broadcast_arrays(second / count - (first / count) ** 2, min_noise**2)
        return NormalParameters(origin + first / count, 1 / jnp.maximum(variance, floor))

    def sample(self, key: PRNGKeyArray) -> NormalParameters:
        gamma_key, normal_key = jax.random.split(key)
        precision = jax.random.gamma(gamma_key, self.shape, dtype=self.shape.dtype) / self.rate
        return NormalParameters(
            self.emit(normal_key, NormalParameters(self.mean, self.count * precision)), precision
        )

    def draw(self, key: PRNGKeyArray) -> NormalGamma:
        gamma_key, normal_key = jax.random.split(key)
        precision = jnp.maximum(draw_gamma(gamma_key, self.shape), LEAST_GAMMA * self.shape) / self.rate
        normal = Streams.of_shape(normal_key, self.batch_shape).normal(0, precision.dtype)
        sharp = jnp.full_like(precision, SHARP)
        return NormalGamma(
            self.mean + normal / jnp.sqrt(self.count * precision), sharp, sharp, sharp / precision
        )

    def emit(self, key: PRNGKeyArray, parameters: NormalParameters) -> Array:
        mean, precision = parameters
        return mean + jax.random.normal(key, mean.shape, mean.dtype) / jnp.sqrt(precision)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        return NormalGammaSpace(NormalGamma, tied, jnp.asarray(min_noise, self.mean.dtype))
