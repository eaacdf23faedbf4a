"""The loop that `hb.fit` runs: the tuned E-step, the fast prior update and the M-step.

What is learned is set by arrays, not by Python branches, so every phase of a fit and every kind of
fit shares one compilation. Priors have a leading axis of populations, even if there is only one.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import PackedFrames, collect, expect_quickly
from hbjax.ensemble.populations import Populations
from hbjax.ensemble.prior import optimize_block
from hbjax.ensemble.steps import divergence, m_step
from hbjax.numerics import Solution, iterate
from hbjax.numerics.trees import select, take

MAX_STRIDE = 50
"""The most steps in one call of `ascend`. The host reports progress between calls."""

NEWTON_STEPS = 1
"""Newton steps on the prior after each E-step. More would settle it on statistics that are still poor."""

NEWTON_TOLERANCE = 1e-6
"""A block of the prior that promises fewer nats than this is left alone."""


class Problem(eqx.Module):
    """The data and the model of a fit.

    Attributes:
        packed: the frames of every chain.
        populations: which prior each chain has.
        num_frames: how many frames the traces have.
        min_noise, tied: as in `update_prior`.
        shared: all traces have one set of parameters, and so one posterior.
    """

    packed: PackedFrames
    populations: Populations
    num_frames: Int[Array, ""]
    min_noise: Float[Array, ""]
    shared: Bool[Array, ""]
    tied: bool = eqx.field(static=True)

    def chain_priors(self, priors: HMMDistribution) -> HMMDistribution:
        """The prior of each chain."""
        return take(priors, self.populations.owner)


class Position(NamedTuple):
    """All that a fit varies: the priors, each chain's ln rho in a mixture, and the posteriors."""

    prior: HMMDistribution
    log_weights: Float[Array, " chains"]
    posterior: HMMDistribution


class Estimate(NamedTuple):
    """A position, with what an E-step found there. `doubt` is that of `chains.batched`."""

    prior: HMMDistribution
    log_weights: Float[Array, " chains"]
    posterior: HMMDistribution
    sums: HMMStatistics
    bounds: Float[Array, " chains"]
    doubt: Float[Array, " chains"]

    @property
    def position(self) -> Position:
        return Position(self.prior, self.log_weights, self.posterior)

    @property
    def statistics(self) -> HMMStatistics:
        return collect(self.posterior, self.sums)


class Ascent(NamedTuple):
    """The last estimate, and the position that follows from its statistics."""

    estimate: Estimate
    following: Position


def pooled(sums: HMMStatistics) -> HMMStatistics:
    """The sums of all chains together, for a posterior that they share."""
    return jax.tree.map(lambda leaf: jnp.sum(leaf, 0, keepdims=True), sums)


@jax.jit
def ascend(
    problem: Problem,
    start: Position,
    learn: Bool[Array, ""],
    num_steps: Int[Array, ""],
    tolerance: Float[Array, ""],
) -> Solution[Ascent]:
    """Take up to `num_steps` steps from `start`. The first step scores it."""
    populations, nonempty = problem.populations, problem.packed.nonempty
    # A shared posterior pays its divergence once.
    pays = ~problem.shared | (jnp.arange(len(nonempty)) == 0)
    solve = functools.partial(
        optimize_block,
        tied=problem.tied,
        min_noise=problem.min_noise,
        max_steps=NEWTON_STEPS,
        tolerance=NEWTON_TOLERANCE,
    )

    def step(state: Ascent) -> tuple[Ascent, Float[Array, ""]]:
        prior, log_weights, posterior = state.following
        (sums, log_normalizer), doubt = expect_quickly(posterior, problem.packed)
        paid = divergence(problem.chain_priors(prior), posterior, len(nonempty))
        bounds = log_normalizer - jnp.where(pays, paid, 0)
        estimate = Estimate(prior, log_weights, posterior, sums, bounds, doubt)
        memberships, trace_bounds = populations.weigh(log_weights, bounds)
        memberships *= nonempty
        statistics = collect(posterior, select(problem.shared, pooled(sums), sums))
        prior, log_weights = lax.cond(
            learn,
            lambda: (
                populations.improve(solve, prior, statistics, memberships),
                populations.log_weights(memberships),
            ),
            lambda: (prior, log_weights),
        )
        following = Position(prior, log_weights, m_step(problem.chain_priors(prior), statistics))
        return Ascent(estimate, following), jnp.sum(trace_bounds)

    shapes = jax.eval_shape(expect_quickly, start.posterior, problem.packed)[0]
    sums, zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return iterate(
        step,
        Ascent(Estimate(*start, sums, zeros, zeros), start),
        max_steps=MAX_STRIDE,
        tolerance=tolerance,
        num_terms=problem.num_frames,
        stop_after=num_steps,
    )
