"""Jumps between local optima, which no E-step or M-step can make."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics, relabel
from hbjax.ensemble.em import Estimate, Position, Problem
from hbjax.ensemble.steps import m_step
from hbjax.families import Dirichlet
from hbjax.numerics import rounding_error
from hbjax.numerics.trees import select
from hbjax.support.programs import COLD, program

OPENING_COUNT = 0.5
"""Added to the counts of a proposal. A count near zero gives an event no weight, so that it could
never be seen again."""


def _opened(distribution: HMMDistribution, emission: object) -> HMMDistribution:
    def open_up(part: Dirichlet) -> Dirichlet:
        return Dirichlet(jnp.where(part.support, part.concentration + OPENING_COUNT, 0))

    rows, _, *extra = distribution.blocks
    return distribution.with_blocks(open_up(rows), emission, *map(open_up, extra))


def _receptive(distribution: HMMDistribution, breadth: Float[Array, ""] | float) -> HMMDistribution:
    """A first posterior from a prior. With outliers, `breadth` times its spread turns into noise.

    An uncertain level lowers the weight of every frame, and the outliers would take them all.
    """
    if distribution.outliers is None:
        return distribution
    emission = distribution.emission
    width = jnp.hypot(emission.noise, breadth * emission.spread)
    return dataclasses.replace(distribution, emission=emission.around(emission.level, width, width))


@program(COLD)
def begin(
    problem: Problem, priors: HMMDistribution, log_weights: Float[Array, " chains"], breadth: Float[Array, ""]
) -> Position:
    """The position in which every chain's posterior is its prior."""
    posterior = _receptive(problem.chain_priors(priors), breadth)
    return Position(priors if problem.learn is None else problem.admissible(priors), log_weights, posterior)


@program(COLD)
def challenger(
    problem: Problem,
    incumbent: Position,
    levels: Float[Array, "chains levels ..."],
    noises: Float[Array, "chains levels ..."],
) -> Position:
    """A fresh posterior for each chain: these levels and noises, and its prior's kinetics."""
    emission = incumbent.prior.emission.around(levels, noises, noises)
    return incumbent._replace(posterior=_opened(problem.chain_priors(incumbent.prior), emission))


def swap_labels(problem: Problem, estimate: Estimate) -> tuple[Position, Float[Array, " chains"]]:
    """The next position once each chain has relabelled its states to suit its prior, and what that gains.

    Relabelling permutes a chain's statistics and leaves the entropy of its paths alone, so
    A(u + s) scores it exactly, with no E-step. Every swap of two states is tried. Ascending order
    is tried too and wins ties, which settles the labels under a prior that treats states alike.
    Where states share levels, only states on one level swap.
    """
    prior, statistics = problem.chain_priors(estimate.prior), estimate.statistics
    num_chains, num_states = statistics.initial.shape
    free, level = prior.state_levels is None, prior.level_index
    pairs = [(i, j) for i, j in itertools.combinations(range(num_states), 2) if free or level[i] == level[j]]
    swaps = np.tile(np.arange(num_states, dtype=np.int32), (len(pairs) + 1, 1))
    for swap, (i, j) in zip(swaps[1:], pairs, strict=True):
        swap[[i, j]] = j, i
    orders = jnp.broadcast_to(swaps[:, None], (len(swaps), num_chains, num_states))
    if free:
        emission = estimate.posterior.emission
        orders = jnp.concatenate([jnp.argsort(emission.rank(emission.level))[None].astype(jnp.int32), orders])

    def relabelled(order: Int[Array, "chains states"]) -> HMMStatistics:
        return jax.vmap(lambda s, o: relabel(s, o, move_levels=free))(statistics, order)

    scores = lax.map(lambda order: prior.relative_marginal(relabelled(order)), orders)
    gains = jnp.max(scores, 0) - scores[int(free)]
    scores = scores.at[0].add(rounding_error(estimate.bounds, jnp.sum(statistics.transition, (1, 2)) + 1) / 4)
    best = orders[jnp.argmax(scores, 0), jnp.arange(num_chains)]
    return estimate.position._replace(posterior=m_step(prior, relabelled(best))), gains


@program(COLD)
def replace_states(
    problem: Problem, position: Position, fresh: HMMDistribution, chosen: Bool[Array, " states"]
) -> Position:
    """With the chosen states started again from `fresh`, in the posteriors and in any learned prior."""

    def replaced(old: HMMDistribution, new: HMMDistribution) -> HMMDistribution:
        opened = _opened(old, select(chosen, new.emission, old.emission))
        transition, shape = select(
            chosen, (new.transition, new.noise_shape), (opened.transition, old.noise_shape)
        )
        return dataclasses.replace(opened, transition=transition, noise_shape=shape)

    each = jax.vmap(replaced, (0, None))
    priors = each(position.prior, fresh)
    if problem.learn is None:
        priors = dataclasses.replace(position.prior, noise_shape=priors.noise_shape)
    else:
        priors = problem.admissible(priors)
    return Position(priors, position.log_weights, each(position.posterior, _receptive(fresh, 0.0)))
