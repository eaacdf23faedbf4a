"""The sampler's move of the priors, given the paths: a Metropolis-Hastings step on each row.

The traces' parameters are integrated out, so the target is the F(u) = sum_n A(u + s_n) - A(u) that
`prior_step` maximises, plus the hyperprior. Along each axis of its Hessian, with slope g and curvature c, the
proposal is

    x' = x + t g + sqrt(t (2 - t c)) e,      t = h / (c + ridge),      e standard normal.

For a Gaussian target it is always accepted. At t c = 1 it is an independent draw. Above 1 it overshoots
the centre, which makes up for some of the paths' memory of the last prior. Along a flat axis it is a
Langevin step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families import AbstractPriorSpace
from hbjax.numerics.draws import Streams
from hbjax.numerics.newton import autodiff_derivatives
from hbjax.numerics.trees import take

Vector = Float[Array, " size"]

MAX_STEP, MIN_STEP = 1.85, 1e-4
"""The range of h."""

TARGET_ACCEPTANCE = 0.6
"""While the sampler warms up, each row's h follows this rate of acceptance."""

SHORT_STEPS = 0.15
"""This fraction of the steps is shortened at random, to get out of places that are far from Gaussian."""

RIDGE = 1.5
"""In the space's units. It limits the steps along directions that the data leave free."""


class Quadratic(NamedTuple):
    """The terms of the log target at a point, its principal axes, and the slope and curvature along each."""

    terms: Float[Array, " terms"]
    axes: Float[Array, "size size"]
    slopes: Vector
    curvatures: Vector

    def proposal(self, step: Array) -> tuple[Vector, Vector]:
        """The mean and the standard deviation of a move along each axis."""
        time = step / (self.curvatures + RIDGE)
        return time * self.slopes, jnp.sqrt(time * (2 - time * self.curvatures))

    def log_proposal(self, move: Vector, step: Array) -> Float[Array, ""]:
        mean, deviation = self.proposal(step)
        offset = (jnp.sum(self.axes * move[:, None], 0) - mean) / deviation
        return -jnp.sum(jnp.log(deviation) + offset**2 / 2)


def quadratic(terms: Array, gradient: Vector, hessian: Array, units: Vector) -> Quadratic:
    """The expansion of a log target that is the sum of `terms`, in these units."""
    values, axes = jnp.linalg.eigh(-hessian * jnp.outer(units, units))
    slopes = jnp.sum(axes * (units * gradient)[:, None], 0)
    return Quadratic(terms, axes, slopes, jnp.abs(values))


def metropolis_move(
    key: PRNGKeyArray,
    expand: Callable[[Vector], Quadratic],
    is_allowed: Callable[[Vector], Array],
    x: Vector,
    units: Vector,
    step: Float[Array, ""],
) -> tuple[Vector, Float[Array, ""]]:
    """The next point, and the probability that its proposal had of being accepted.

    Args:
        key: for the proposal and its test.
        expand: gives the log target's expansion at a point.
        is_allowed: says whether a point lies within the target's limits.
        x: the present point.
        units: those of the expansion.
        step: h.
    """
    streams = Streams.of_shape(key, x.shape)
    normal = streams.normal(0, x.dtype)
    coin, test = (streams.uniform(n, x.dtype)[0] for n in (1, 2))
    step *= jnp.minimum(coin / SHORT_STEPS, 1) ** 2 + MIN_STEP

    def propose(point: Vector, _: None) -> tuple[Vector, tuple[Vector, Quadratic]]:
        at = expand(point)
        mean, deviation = at.proposal(step)
        return point + units * jnp.sum(at.axes * (mean + deviation * normal)[None], 1), (point, at)

    # A scan, so that the derivatives at both points are compiled once.
    points, expansions = lax.scan(propose, x, length=2)[1]
    here, there = (take(expansions, n) for n in range(2))
    trial = points[1]
    move = (trial - x) / units
    log_ratio = (
        jnp.sum(there.terms - here.terms) + there.log_proposal(-move, step) - here.log_proposal(move, step)
    )
    probability = jnp.where(is_allowed(trial) & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    return jnp.where(test < probability, trial, x), probability


def move_row(
    key: PRNGKeyArray,
    space: AbstractPriorSpace,
    x: Vector,
    fitted: Vector,
    sums: Any,
    weights: Float[Array, " traces"],
    step: Float[Array, ""],
) -> tuple[Vector, Float[Array, ""]]:
    """One row's next coordinates, and the probability that its proposal had of being accepted.

    Args:
        key: for the proposal and its test.
        space: the set of priors that the row lies in.
        x: its coordinates there.
        fitted: the coordinates about which the hyperprior lies.
        sums: each trace's statistics for this row.
        weights: how much each trace counts.
        step: h.
    """
    units = space.units(fitted)
    lower, upper = space.limits(x)

    def log_hyperprior(point: Vector) -> Array:
        return space.log_hyperprior(point, fitted)

    def expand(point: Vector) -> Quadratic:
        of_data = space.marginal_derivatives(point, sums, weights)
        gradient, hessian = map(jnp.add, of_data, autodiff_derivatives(log_hyperprior)(point))
        terms = jnp.where(weights > 0, space.marginal_terms(point, sums, weights), 0)
        return quadratic(jnp.append(terms, log_hyperprior(point)), gradient, hessian, units)

    return metropolis_move(
        key, expand, lambda trial: jnp.all((trial >= lower) & (trial <= upper)), x, units, step
    )


def adapted(step: Array, probability: Array, pace: Array) -> Array:
    """h after a step with this probability of acceptance. With a `pace` of zero it stays."""
    return jnp.clip(step * jnp.exp(pace * (probability - TARGET_ACCEPTANCE)), MIN_STEP, MAX_STEP)
