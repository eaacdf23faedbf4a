"""The derivatives of each chain's bound in its prior's coordinates, and steps in those coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbjax.ensemble import compiling
from hbjax.ensemble.ascent import Estimate, Position, Problem
from hbjax.ensemble.distribution import HMMStatistics
from hbjax.ensemble.expectation import collect
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily
from hbjax.numerics.trees import take

SHARPNESS = 1000.0
"""A prior with this many times the counts of all the data lets no trace depart from it."""


@compiling.step(compiling.QUICKLY)
def chain_derivatives(
    problem: Problem, estimate: Estimate
) -> list[tuple[Float[Array, "chains rows size"], Float[Array, "chains rows size size"]]]:
    """For each block, the gradient and the Hessian of A(u + s_n) - A(u).

    Where the posterior has converged, that gradient is the whole bound's. The Hessian is what it would
    be if the paths were known.
    """

    def one(row: AbstractFamily, statistics: Any) -> tuple[Array, Array]:
        space = row.prior_space(tied=problem.tied)
        x = space.encode(row)
        return space.marginal_derivatives(x, take(statistics, None), jnp.ones(1, x.dtype))

    priors = problem.chain_priors(estimate.prior)
    return list(map(jax.vmap(jax.vmap(one)), priors._blocks, estimate.statistics._blocks))


@jax.jit
def displaced(
    problem: Problem,
    estimate: Estimate,
    steps: list[Float[Array, "priors rows size"]],
    log_weights: Float[Array, " chains"],
) -> Position:
    """The priors moved by these steps in their coordinates, with the posteriors following."""

    def one(row: AbstractFamily, step: Array) -> Any:
        space = row.prior_space(tied=problem.tied)
        return space.decode(space.encode(row) + step)

    priors = estimate.prior._with_blocks(*map(jax.vmap(jax.vmap(one)), estimate.prior._blocks, steps))
    return Position(priors, log_weights, m_step(problem.chain_priors(priors), estimate.statistics))


@jax.jit
def as_hierarchical(estimate: Estimate, pooled: HMMStatistics) -> Estimate:
    """A fit with shared parameters as the limit of a hierarchical one, whose prior has no spread."""
    sums = jax.tree.map(lambda leaf: SHARPNESS * leaf, pooled)
    shared = take(estimate.posterior, slice(1))
    return estimate._replace(prior=m_step(shared, collect(shared, sums)))
