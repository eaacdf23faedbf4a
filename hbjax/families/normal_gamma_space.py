"""Empirical Bayes for the Normal-Gamma: its coordinates, its M-step, and their derivatives."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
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
from hbjax.numerics import maximize
from hbjax.numerics.special import (
    digamma_steps,
    log_minus_digamma,
    stirling_remainder,
    trigamma_excess,
)

LEAST_LEVEL_COUNT = 0.1
"""The hyperprior is flat in a level's spread until that is about as large as this count makes it."""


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

    family: Any = eqx.field(static=True)
    tied: bool = eqx.field(static=True)
    min_noise: Float[Array, ""]

    def encode(self, distribution: Any) -> Float[Array, "*batch size"]:
        positive = [distribution.rate / distribution.shape, distribution.count, distribution.shape]
        return jnp.stack([distribution.mean, *map(jnp.log, positive[: 2 if self.tied else 3])], -1)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Any:
        count, shape = _counts(coordinates[..., 2:])
        return self.family(coordinates[..., 0], count, shape, shape * jnp.exp(coordinates[..., 1]))

    def limits(self, like: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        widest = -0.9 * math.log(jnp.finfo(like.dtype).tiny)
        narrowest = 2 * jnp.log(jnp.maximum(self.min_noise, math.exp(-widest / 2)))
        lower = [-math.inf, narrowest, math.log(MIN_CONCENTRATION), math.log(MIN_SHAPE)]
        upper = [math.inf, widest, math.log(MAX_CONCENTRATION), math.log(MAX_CONCENTRATION)]
        return jnp.array(lower[: like.size], like.dtype), jnp.array(upper[: like.size], like.dtype)

    def units(self, coordinates: Float[Array, " size"]) -> Float[Array, " size"]:
        """The level moves in units of the noise."""
        return jnp.ones_like(coordinates).at[0].set(jnp.exp(coordinates[1] / 2))

    def log_hyperprior(
        self, coordinates: Float[Array, " size"], fitted: Float[Array, " size"]
    ) -> Float[Array, ""]:
        """Flat in the spread of the level, up to a few noises, and in that of the noise."""
        return (
            log_near(coordinates[0], fitted[0], LOCATION_WIDTH * jnp.exp(fitted[1] / 2))
            + log_near(coordinates[1], fitted[1], LOG_SCALE_WIDTH)
            + log_flat_spread(coordinates[2], LEAST_LEVEL_COUNT)
            + jnp.sum(log_flat_spread(coordinates[3:]))
        )

    def match(self, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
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

        start = self.encode(self.family(mean, 1 / scatter, 0.5 / gap, variance * 0.5 / gap))
        lower, upper = self.limits(start)
        log_counts = maximize(
            lambda x: matching_objective(x, scatter, gap),
            start[2:],
            lower[2:],
            upper[2:],
            derivatives=lambda x: matching_derivatives(x, scatter, gap),
        )
        count, shape = _counts(log_counts)
        return self.family(mean, count, shape, shape * variance)

    def marginal_derivatives(
        self,
        coordinates: Float[Array, " size"],
        statistics: Any,
        weights: Float[Array, " traces"],
    ) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
        prior = self.decode(coordinates[None])
        beta = prior.count
        a = prior.shape
        n = statistics.weight
        half = statistics.frames / 2
        move, added_rate = prior._changes(statistics)
        rate = prior.rate + added_rate
        shape = a + half
        # The data's shares of the posterior's rate and count. Written with them, nothing of size a cancels.
        rate_share = added_rate / rate
        count_share = n / (beta + n)
        # The derivatives of ln(rate) in m and in ln beta.
        by_mean = -beta * move / rate
        by_count = beta * move**2 / (2 * rate)
        first, second = digamma_steps(a, half)
        variance_slope = a * rate_share - half * prior.rate / rate
        shape_slope = a * (first - jnp.log1p(added_rate / prior.rate))
        kept = shape * prior.rate / rate

        mm = shape * (by_mean**2 - beta * count_share / rate)
        mc = shape * by_mean * (by_count - count_share)
        cc = shape * by_count * (by_count + 1 - 2 * count_share) - count_share * beta / (beta + n) / 2
        va = rate_share * variance_slope
        aa = shape_slope + a**2 * second + a * rate_share + va
        mv = kept * by_mean
        cv = kept * by_count
        ma = -variance_slope * by_mean
        ca = -variance_slope * by_count
        gradients = [
            -shape * by_mean,
            variance_slope,
            count_share / 2 - shape * by_count,
            shape_slope + variance_slope,
        ]
        entries = [*gradients, mm, mv, mc, ma, mv, -kept * rate_share, cv, va, mc, cv, cc, ca, ma, va, ca, aa]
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
