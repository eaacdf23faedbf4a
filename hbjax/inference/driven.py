"""The objective for rates that change from frame to frame.

The laws give each frame a transition matrix P. A molecule multiplies the odds of each jump by a factor r of
its own, which has a Gamma prior of mean 1:

    p(j | i) = P_ij r_ij / sum_k P_ik r_ik,      r_ii = 1.

By Jensen's inequality, E[-ln sum] >= -ln E[sum]. That bound is linear in r about the present posterior, and
so conjugate: a jump is an event, and a frame in state i adds P_ij / E[sum] to the exposure.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import expect_one
from hbjax.ensemble.frames import Frames
from hbjax.families import GammaPoisson
from hbjax.families.gamma import GammaStatistics
from hbjax.inference.law_map import LawFunction
from hbjax.inference.objective import ChainObjective, ChainValues, Steps, in_blocks_of
from hbjax.inference.prior_maps import PathStatistics, Row
from hbjax.numerics.sizes import ceil_div
from hbjax.support.programs import HOT, program


class _Priors(NamedTuple):
    """What the numbers give one trace. The transitions of `prior` play no part."""

    prior: HMMDistribution
    factors: GammaPoisson
    matrices: Float[Array, "states states frames"]


def _priors(function: LawFunction, features: Array, numbers: Array, offsets: Array) -> _Priors:
    rates = function.rates(function.log_rates(numbers, features.T, jnp.moveaxis(offsets, 0, -1)))
    precision = jnp.broadcast_to(
        jnp.exp(function.split(numbers).log_precisions)[:, None], function.jumps.shape
    )
    first = Row(features[0], jnp.zeros_like(offsets[0]))
    return _Priors(
        function.prior(numbers, first), GammaPoisson(precision, precision), function.transitions(rates)
    )


def _without_transitions(prior: HMMDistribution, statistics: PathStatistics) -> HMMStatistics:
    """The statistics of all else. Those of the transitions go to the factors."""
    return statistics.under(prior)._replace(transition=jnp.zeros_like(statistics.sums.transition))


def _step(
    function: LawFunction, numbers: Array, row: Row, frames: Frames, statistics: PathStatistics
) -> ChainValues:
    """One chain's M-step, E-step and gradients."""
    priors, pull_back = jax.vjp(functools.partial(_priors, function, row.covariates), numbers, row.offsets)
    prior = priors.prior
    between = ~np.eye(len(function.jumps), dtype=bool)

    blocks = zip(prior.blocks, _without_transitions(prior, statistics).blocks, strict=True)
    posterior = prior.with_blocks(*(block.update(counts) for block, counts in blocks))
    factors = priors.factors.update(statistics.factors)
    mean = jnp.where(between, factors.level, 1)[..., None]
    log_factors = jnp.where(between, factors.expected_parameters().events, 0)[..., None]

    def log_steps(matrices: Array) -> Float[Array, "frames states states"]:
        logs = jnp.log(jnp.where(function.reachable[..., None], matrices, 1)) + log_factors
        return jnp.moveaxis(logs - jnp.log(jnp.sum(matrices * mean, 1, keepdims=True)), -1, 0)

    steps = jnp.where(function.reachable[None], log_steps(priors.matrices), -jnp.inf)
    sums, log_normalizer = expect_one(posterior, dataclasses.replace(frames, log_steps=steps))
    bound = log_normalizer - posterior.kl(prior) - jnp.sum(factors.kl(priors.factors))

    pairs = sums.transition
    totals = jnp.sum(priors.matrices * mean, 1, keepdims=True)
    leaving = jnp.sum(pairs, 2).T[:, None]
    events = jnp.sum(pairs, 0)
    exposure = jnp.sum(leaving * priors.matrices / totals, -1)
    of_factors = GammaStatistics(jnp.where(between, events, 0), jnp.where(between, exposure, 0))
    statistics = PathStatistics(posterior.emission, sums._replace(transition=events), of_factors)

    def varying(at: _Priors) -> Array:
        """The terms of the bound that move with the numbers, while the statistics are held."""
        marginal = at.prior.relative_marginal(_without_transitions(prior, statistics))
        return (
            marginal + jnp.sum(at.factors.log_marginal(of_factors)) + jnp.sum(pairs * log_steps(at.matrices))
        )

    # For the results, a trace's transitions are those of its average frame in each state.
    weights = leaving + 1e-6 / leaving.shape[-1]
    rows = function.rows(numbers, jnp.sum(weights * priors.matrices, -1) / jnp.sum(weights, -1))
    matrices = jnp.moveaxis(priors.matrices * mean / totals, -1, 0)
    is_inside = (jnp.arange(len(steps)) < frames.lengths)[:, None, None]
    gradient, by_offsets = pull_back(jax.grad(varying)(priors))
    return ChainValues(
        bound,
        gradient,
        by_offsets,
        prior=dataclasses.replace(prior, transition=rows),
        posterior=dataclasses.replace(posterior, transition=rows.update(events)),
        statistics=statistics,
        steps=Steps(matrices, jnp.where(is_inside, jnp.exp(steps), matrices)),
    )


@program(HOT)
def _steps(function: LawFunction, block: tuple) -> ChainValues:
    return jax.vmap(functools.partial(_step, function))(*block)


class Driven(ChainObjective):
    """The summed bound, when the covariates of the laws change in time."""

    def evaluate_chains(
        self, numbers: np.ndarray, rows: Row, statistics: PathStatistics, num_steps: int
    ) -> ChainValues:
        if statistics.factors is None:
            nothing: Any = np.zeros_like(statistics.sums.transition)
            statistics = statistics._replace(factors=GammaStatistics(nothing, nothing))
        step = functools.partial(_steps, self.priors.function)
        # A step here is dear, so it stands for two of the loop's.
        for _ in range(ceil_div(num_steps, 2)):
            chains = in_blocks_of(
                self.width, step, (self.data.number(numbers), rows, self.frames, statistics)
            )
            statistics = chains.statistics
        return chains
