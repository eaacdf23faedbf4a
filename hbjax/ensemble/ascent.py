"""The loop that `hb.fit` runs: the tuned E-step, the fast prior update and the M-step.

What is learned is set by arrays, not by Python branches, so every phase of a fit and every kind of
fit shares one compilation.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import PackedFrames, collect, expect_quickly
from hbjax.ensemble.prior import optimize_prior
from hbjax.ensemble.steps import divergence, m_step
from hbjax.numerics import Solution, iterate
from hbjax.numerics.trees import select

MAX_STRIDE = 50
"""The most steps in one call of `ascend`. The host reports progress between calls."""

NEWTON_STEPS = 1
"""Newton steps on the prior after each E-step. More would settle it on statistics that are still poor."""

NEWTON_TOLERANCE = 1e-6
"""A block of the prior that promises fewer nats than this is left alone."""


class Problem(eqx.Module):
    """The data and the model of a fit.

    Attributes:
        packed: the frames.
        num_frames: how many there are.
        min_noise, tied: as in `update_prior`.
        shared: all traces have one set of parameters, and so one posterior.
    """

    packed: PackedFrames
    num_frames: Int[Array, ""]
    min_noise: Float[Array, ""]
    shared: Bool[Array, ""]
    tied: bool = eqx.field(static=True)


class Estimate(NamedTuple):
    """A prior and posteriors, with the statistics and the bounds that an E-step found for them."""

    prior: HMMDistribution
    posterior: HMMDistribution
    statistics: HMMStatistics
    bounds: Float[Array, " traces"]


class Ascent(NamedTuple):
    """The last estimate, and the prior and the posteriors that follow from its statistics."""

    estimate: Estimate
    prior: HMMDistribution
    posterior: HMMDistribution


@jax.jit
def ascend(
    problem: Problem,
    prior: HMMDistribution,
    posterior: HMMDistribution,
    learn: Bool[Array, ""],
    num_steps: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Solution[Ascent]:
    """Take up to `num_steps` steps from this prior and these posteriors. The first step scores them."""
    num_traces = len(problem.packed.nonempty)
    # A shared posterior pays its divergence once.
    pays = ~problem.shared | (jnp.arange(num_traces) == 0)

    def improve(prior: HMMDistribution, statistics: HMMStatistics) -> HMMDistribution:
        return optimize_prior(
            prior,
            statistics,
            problem.packed.nonempty,
            tied=problem.tied,
            min_noise=problem.min_noise,
            max_steps=NEWTON_STEPS,
            tolerance=NEWTON_TOLERANCE,
        )

    def step(state: Ascent) -> tuple[Ascent, Float[Array, ""]]:
        _, prior, posterior = state
        (sums, log_normalizer), _ = expect_quickly(posterior, problem.packed)
        bounds = log_normalizer - jnp.where(pays, divergence(prior, posterior, num_traces), 0)
        estimate = Estimate(prior, posterior, collect(posterior, sums), bounds)
        pooled = jax.tree.map(lambda s: jnp.sum(s, 0, keepdims=True), sums)
        statistics = collect(posterior, select(problem.shared, pooled, sums))
        prior = lax.cond(learn, improve, lambda prior, _: prior, prior, statistics)
        return Ascent(estimate, prior, m_step(prior, statistics)), jnp.sum(bounds)

    shapes = jax.eval_shape(expect_quickly, posterior, problem.packed)[0]
    sums, bounds = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = Ascent(Estimate(prior, posterior, collect(posterior, sums), bounds), prior, posterior)
    return iterate(
        step,
        start,
        max_steps=MAX_STRIDE,
        tolerance=tolerance,
        num_terms=problem.num_frames,
        stop_after=num_steps,
    )
