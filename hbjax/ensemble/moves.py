"""Jumps between local optima, which no E-step or M-step can make."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble import compiling
from hbjax.ensemble.ascent import Estimate, Position, Problem
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics, relabel
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily, Dirichlet
from hbjax.numerics import rounding_error
from hbjax.numerics.trees import select

OPENING_COUNT = 0.5
"""Added to the counts of a proposal. A count near zero gives an event no weight, so that it could
never be seen again."""


def _opened(distribution: HMMDistribution, emission: object) -> HMMDistribution:
    def open_up(part: Dirichlet) -> Dirichlet:
        return Dirichlet(jnp.where(part.support, part.concentration + OPENING_COUNT, 0))

    rows, _, *extra = distribution._blocks
    return distribution._with_blocks(open_up(rows), emission, *map(open_up, extra))


@jax.jit
def admissible(priors: HMMDistribution, problem: Problem) -> HMMDistribution:
    """The priors moved into the set that is searched: within the caps, and tied if need be."""

    def project(row: AbstractFamily) -> Any:
        space = row.prior_space(tied=problem.tied, min_noise=problem.min_noise)
        coordinates = space.encode(row)
        return space.decode(jnp.clip(coordinates, *space.limits(coordinates)))

    return priors._with_blocks(*map(jax.vmap(jax.vmap(project)), priors._blocks))


@jax.jit
def challenger(
    problem: Problem,
    holder: Estimate,
    levels: Float[Array, "chains levels ..."],
    noises: Float[Array, "chains levels ..."],
) -> Position:
    """A fresh posterior for each chain: these levels and noises, and its prior's kinetics."""
    fresh = _opened(problem.chain_priors(holder.prior), holder.prior.emission.around(levels, noises, noises))
    return holder.position._replace(posterior=fresh)


@jax.jit
def receptive(distribution: HMMDistribution, breadth: Float[Array, ""]) -> HMMDistribution:
    """A first posterior from a prior. With outliers, `breadth` times its spread turns into noise.

    An uncertain level lowers the weight of every frame, and the outliers would take them all.
    """
    if distribution.outliers is None:
        return distribution
    emission = distribution.emission
    width = jnp.hypot(emission.noise, breadth * emission.spread)
    return dataclasses.replace(distribution, emission=emission.around(emission.level, width, width))


@compiling.step(compiling.QUICKLY)
def swap_labels(problem: Problem, estimate: Estimate) -> tuple[Position, Float[Array, " chains"]]:
    """The next position once each chain has relabelled its states to suit its prior, and what that gains.

    Relabelling permutes a chain's statistics and leaves the entropy of its paths alone, so
    A(u + s) scores it exactly, with no E-step. Every swap of two states is tried. Ascending order
    is tried too and wins ties, which settles the labels under a prior that treats states alike.
    Where states share levels, only states on one level swap.
    """
    prior, statistics = problem.chain_priors(estimate.prior), estimate.statistics
    num_chains, num_states = statistics.initial.shape
    free, level = prior.state_levels is None, prior._level_index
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

    scores = lax.map(lambda order: prior._relative_marginal(relabelled(order)), orders)
    gains = jnp.max(scores, 0) - scores[int(free)]
    scores = scores.at[0].add(rounding_error(estimate.bounds, jnp.sum(statistics.transition, (1, 2)) + 1) / 4)
    best = orders[jnp.argmax(scores, 0), jnp.arange(num_chains)]
    return estimate.position._replace(posterior=m_step(prior, relabelled(best))), gains


@jax.jit
def replace_states(
    distributions: HMMDistribution, fresh: HMMDistribution, chosen: Bool[Array, " states"]
) -> HMMDistribution:
    """A batch of distributions, with the chosen states started again from `fresh`."""

    def one(old: HMMDistribution) -> HMMDistribution:
        opened = _opened(old, select(chosen, fresh.emission, old.emission))
        return dataclasses.replace(opened, transition=select(chosen, fresh.transition, opened.transition))

    return jax.vmap(one)(distributions)
