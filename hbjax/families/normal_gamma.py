"""The Normal-Gamma distribution, conjugate to a Gaussian of unknown mean and precision."""

import math
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION, AbstractPriorSpace
from hbjax.families.emission import AbstractEmission, Survey
from hbjax.families.survey import survey_signal
from hbjax.numerics import maximize
from hbjax.numerics.special import (
    LOG_TWO_PI,
    digamma_steps,
    log_gamma,
    log_gamma_gap,
    log_gamma_ratio,
    log_gap,
    log_minus_digamma,
    stirling_remainder,
    trigamma_excess,
)
from hbjax.numerics.trees import as_floats

MIN_SHAPE = 0.05
"""The floor on a learned shape. Only traces with no noise at all push the shape this low."""


class NormalStatistics(NamedTuple):
    """Weighted sums of 1, x - origin and (x - origin)^2. Raw moments would cancel in float32."""

    count: Float[Array, "*batch"]
    first: Float[Array, "*batch"]
    second: Float[Array, "*batch"]
    origin: Float[Array, "*batch"]


class NormalParameters(NamedTuple):
    """The mean and the precision of a Gaussian."""

    mean: Float[Array, "*batch"]
    precision: Float[Array, "*batch"]


@final
class NormalGamma(AbstractEmission):
    """lambda ~ Gamma(shape, rate) and mu ~ Normal(mean, 1 / (count lambda)).

    The four arguments broadcast against each other. Formulas call them m, beta, a and b.
    """

    mean: Float[Array, "*batch"]
    count: Float[Array, "*batch"]
    shape: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]

    def __init__(self, mean: ArrayLike, count: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> None:
        self.mean, self.count, self.shape, self.rate = as_floats(mean, count, shape, rate)

    @classmethod
    def from_wishart(cls, mean: ArrayLike, count: ArrayLike, scale: ArrayLike, dof: ArrayLike) -> Self:
        """From the Normal-Wishart's m, beta, W and nu, as ebFRET and vbFRET store them."""
        m, beta, w, nu = as_floats(mean, count, scale, dof)
        return cls(m, beta, nu / 2, 0.5 / w)

    @classmethod
    def around(cls, level: ArrayLike, spread: ArrayLike, noise: ArrayLike, shape: ArrayLike = 1.0) -> Self:
        """Levels that vary by `spread` between traces, and a noise that varies by 1 / (2 sqrt(shape))."""
        m, deviation, sigma, a = as_floats(level, spread, noise, shape)
        return cls(m, (sigma / deviation) ** 2, a, a * sigma**2)

    @classmethod
    def survey(cls, values: Float[np.ndarray, "traces frames"], num_states: int) -> Survey:
        return survey_signal(values, num_states)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def level(self) -> Float[Array, "*batch"]:
        return self.mean

    @property
    def spread(self) -> Float[Array, "*batch"]:
        """The standard deviation of mu at the mean precision."""
        return self.noise / jnp.sqrt(self.count)

    @property
    def noise(self) -> Float[Array, "*batch"]:
        """E[lambda]^(-1/2)."""
        return jnp.sqrt(self.rate / self.shape)

    def rescaled(self, shift: Array, scale: Array) -> "NormalGamma":
        return NormalGamma(shift + scale * self.mean, self.count, self.shape, self.rate * scale**2)

    def statistics(self, x: Array) -> tuple[Array, Array, Array]:
        """1, x - m and (x - m)^2."""
        deviation = jnp.subtract(*jnp.broadcast_arrays(x, self.mean))
        return jnp.ones_like(deviation), deviation, deviation**2

    def expected_parameters(self) -> tuple[Array, Array, Array]:
        """From E[ln p(x)] = (psi(a) - ln b - ln 2 pi - 1/beta - (a/b)(x - m)^2) / 2."""
        precision = self.shape / self.rate
        constant = jnp.log(precision) - log_minus_digamma(self.shape) - LOG_TWO_PI - 1 / self.count
        return constant / 2, jnp.zeros_like(precision), -precision / 2

    def collect(self, sums: tuple[Array, Array, Array]) -> NormalStatistics:
        return NormalStatistics(*sums, jnp.broadcast_to(self.mean, sums[0].shape))

    def changes(self, statistics: NormalStatistics) -> tuple[Array, Array]:
        """What the statistics add to the mean and to the rate."""
        count, first, second, origin = statistics
        offset = origin - self.mean
        move = (first + count * offset) / (self.count + count)
        # Squares are summed about the new mean, where a prior that is far away cancels nothing.
        miss = (first - self.count * offset) / (self.count + count)
        scatter = second - miss * (2 * first - count * miss)
        return move, (jnp.where(scatter < 0, 0, scatter) + self.count * move**2) / 2

    def update(self, statistics: NormalStatistics) -> "NormalGamma":
        move, added_rate = self.changes(statistics)
        count = statistics.count
        return NormalGamma(self.mean + move, self.count + count, self.shape + count / 2, self.rate + added_rate)

    def log_partition(self) -> Float[Array, "*batch"]:
        """ln Gamma(a) - a ln b + ln(2 pi / beta) / 2."""
        return log_gamma(self.shape) - self.shape * jnp.log(self.rate) + (LOG_TWO_PI - jnp.log(self.count)) / 2

    def log_marginal(self, statistics: NormalStatistics) -> Float[Array, "*batch"]:
        _, added_rate = self.changes(statistics)
        return (
            log_gamma_ratio(self.shape, statistics.count / 2, self.rate + added_rate)
            - self.shape * jnp.log1p(added_rate / self.rate)
            - jnp.log1p(statistics.count / self.count) / 2
        )

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        added_rate, added_shape = self.rate - other.rate, self.shape - other.shape
        gamma = (
            log_gamma_gap(self.shape, other.shape, added_shape)
            + other.shape * log_gap(self.rate, other.rate, added_rate)
            - added_shape * added_rate / self.rate
        )
        width = log_gap(self.count, other.count, self.count - other.count)
        precision = self.shape / self.rate
        return gamma + (width + other.count * precision * (self.mean - other.mean) ** 2) / 2

    def sample(self, key: PRNGKeyArray) -> NormalParameters:
        gamma_key, normal_key = jax.random.split(key)
        precision = jax.random.gamma(gamma_key, self.shape, dtype=self.shape.dtype) / self.rate
        return NormalParameters(self.emit(normal_key, NormalParameters(self.mean, self.count * precision)), precision)

    def emit(self, key: PRNGKeyArray, parameters: NormalParameters) -> Array:
        mean, precision = parameters
        return mean + jax.random.normal(key, mean.shape, mean.dtype) / jnp.sqrt(precision)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> "NormalGammaSpace":
        return NormalGammaSpace(tied, jnp.asarray(min_noise, self.mean.dtype))


def _counts(log_counts: Array) -> tuple[Array, Array]:
    """beta and a, from (ln beta, ln a) or, in the tied form beta = 2a - 1, from ln beta alone."""
    count = jnp.exp(log_counts[..., 0])
    return count, (count + 1) / 2 if log_counts.shape[-1] == 1 else jnp.exp(log_counts[..., 1])


def matching_objective(log_counts: Array, scatter: Array, gap: Array) -> Float[Array, ""]:
    """Minus the mean KL from the posteriors, up to a constant, once m and b/a are at their best.

    `scatter` is <lambda (mu - m)^2> and `gap` is ln <lambda> - <ln lambda>.
    """
    count, shape = _counts(log_counts)
    return (jnp.log(count * shape) - count * scatter) / 2 - stirling_remainder(shape) - shape * gap


def matching_derivatives(log_counts: Array, scatter: Array, gap: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of `matching_objective`, which is diagonal."""
    count, shape = _counts(log_counts)
    tied = log_counts.shape[-1] == 1
    speed = count / 2 if tied else shape  # The derivative of a in its coordinate, and the second too.
    slope = speed * (log_minus_digamma(shape) - gap)
    gradient = jnp.stack([(1 - count * scatter) / 2, slope])
    curvature = jnp.stack([-count * scatter / 2, slope - speed**2 * trigamma_excess(shape)])
    if tied:
        return jnp.sum(gradient)[None], jnp.sum(curvature)[None, None]
    return gradient, jnp.diag(curvature)


@final
class NormalGammaSpace(AbstractPriorSpace):
    """Normal-Gammas in the coordinates m, ln(b/a), ln beta and, unless tied, ln a.

    The Fisher information is diagonal in them.
    """

    tied: bool = eqx.field(static=True)
    min_noise: Float[Array, ""]

    def encode(self, distribution: NormalGamma) -> Float[Array, "*batch size"]:
        positive = [distribution.rate / distribution.shape, distribution.count, distribution.shape]
        return jnp.stack([distribution.mean, *map(jnp.log, positive[: 2 if self.tied else 3])], -1)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> NormalGamma:
        count, shape = _counts(coordinates[..., 2:])
        return NormalGamma(coordinates[..., 0], count, shape, shape * jnp.exp(coordinates[..., 1]))

    def limits(self, like: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        widest = -0.9 * math.log(jnp.finfo(like.dtype).tiny)
        narrowest = jnp.maximum(2 * jnp.log(self.min_noise), -widest)
        lower = [-math.inf, narrowest, math.log(MIN_CONCENTRATION), math.log(MIN_SHAPE)]
        upper = [math.inf, widest, math.log(MAX_CONCENTRATION), math.log(MAX_CONCENTRATION)]
        return jnp.array(lower[: like.size], like.dtype), jnp.array(upper[: like.size], like.dtype)

    def match(self, posteriors: NormalGamma, weights: Float[Array, " traces"]) -> NormalGamma:
        """m and b/a in closed form, then beta and psi(a) - ln a = <ln lambda> - ln <lambda> by Newton."""
        precisions = posteriors.shape / posteriors.rate
        precision = jnp.sum(weights * precisions)
        # The second pass recovers the digits that the first loses when the means are nearly equal.
        mean = jnp.sum(weights * precisions * posteriors.mean) / precision
        mean += jnp.sum(weights * precisions * (posteriors.mean - mean)) / precision
        variance = jnp.maximum(1 / precision, self.min_noise**2)
        scatter = jnp.sum(weights * (1 / posteriors.count + precisions * (posteriors.mean - mean) ** 2))
        ratios = precisions * variance
        gap = jnp.sum(weights * (log_minus_digamma(posteriors.shape) + (ratios - 1 - jnp.log(ratios))))

        start = self.encode(NormalGamma(mean, 1 / scatter, 0.5 / gap, variance * 0.5 / gap))
        lower, upper = self.limits(start)
        log_counts = maximize(
            lambda x: matching_objective(x, scatter, gap),
            start[2:],
            lower[2:],
            upper[2:],
            derivatives=lambda x: matching_derivatives(x, scatter, gap),
        )
        count, shape = _counts(log_counts)
        return NormalGamma(mean, count, shape, shape * variance)

    def marginal_derivatives(
        self, coordinates: Float[Array, " size"], statistics: NormalStatistics, weights: Float[Array, " traces"]
    ) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
        prior = self.decode(coordinates[None])
        beta, a, n = prior.count, prior.shape, statistics.count
        move, added_rate = prior.changes(statistics)
        rate, shape = prior.rate + added_rate, a + n / 2
        # The data's shares of the posterior's rate and count. Written with them, nothing of size a cancels.
        rate_share, count_share = added_rate / rate, n / (beta + n)
        # The derivatives of ln(rate) in m and in ln beta.
        by_mean, by_count = -beta * move / rate, beta * move**2 / (2 * rate)
        first, second = digamma_steps(a, n / 2)
        variance_slope = a * rate_share - n / 2 * prior.rate / rate
        shape_slope = a * (first - jnp.log1p(added_rate / prior.rate))
        kept = shape * prior.rate / rate

        mm = shape * (by_mean**2 - beta * count_share / rate)
        mc = shape * by_mean * (by_count - count_share)
        cc = shape * by_count * (by_count + 1 - 2 * count_share) - count_share * beta / (beta + n) / 2
        va = rate_share * variance_slope
        aa = shape_slope + a**2 * second + a * rate_share + va
        mv, cv, ma, ca = kept * by_mean, kept * by_count, -variance_slope * by_mean, -variance_slope * by_count
        slopes = [-shape * by_mean, variance_slope, count_share / 2 - shape * by_count, shape_slope + variance_slope]
        entries = [*slopes, mm, mv, mc, ma, mv, -kept * rate_share, cv, va, mc, cv, cc, ca, ma, va, ca, aa]
        sums = jnp.sum(weights[None] * jnp.stack(entries), 1).reshape(5, 4)
        gradient, hessian = sums[0], sums[1:]
        if not self.tied:
            return gradient, hessian

        # ln a follows ln beta at this speed.
        speed = beta[0] / (beta[0] + 1)

        def fold(rows: Array) -> Array:
            return rows[:3].at[2].add(speed * rows[3])

        return fold(gradient), fold(fold(hessian).T).at[2, 2].add(speed * (1 - speed) * gradient[3])

    def fisher_norm(
        self, coordinates: Float[Array, " size"], gradient: Float[Array, " size"]
    ) -> Float[Array, ""]:
        count, shape = _counts(coordinates[2:])
        excess = trigamma_excess(shape)
        counts = [0.5 + (count / 2) ** 2 * excess] if self.tied else [0.5, shape**2 * excess]
        information = jnp.array([count * jnp.exp(-coordinates[1]), shape, *counts], gradient.dtype)
        return jnp.sum((gradient / jnp.sqrt(information)) ** 2)
