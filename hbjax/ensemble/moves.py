"""Jumps between local optima, which no E-step or M-step can make."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.ascent import Estimate, Problem
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics, relabel
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily, Dirichlet
from hbjax.numerics import rounding_error
from hbjax.numerics.trees import select, take

OPENING_COUNT = 0.5
"""Added to the counts of a proposal. A count near zero gives an event no weight, so that it could
never be seen again."""


def _opened(distribution: HMMDistribution, emission: object) -> HMMDistribution:
    initial, transition = (Dirichlet(part.concentration + OPENING_COUNT) for part in distribution.parts[:2])
    return HMMDistribution(initial, transition, emission)


@jax.jit
def admissible(prior: HMMDistribution, problem: Problem) -> HMMDistribution:
    """The prior moved into the set that is searched: within the caps, and tied if need be."""

    def project(block: AbstractFamily) -> Any:
        space = block.prior_space(tied=problem.tied, min_noise=problem.min_noise)
        coordinates = space.encode(block)
        return space.decode(jnp.clip(coordinates, *(limit[None] for limit in space.limits(coordinates[0]))))

    return HMMDistribution.from_blocks(*map(project, prior.blocks))


@jax.jit
def challenger(
    prior: HMMDistribution, levels: Float[Array, "traces states"], noises: Float[Array, "traces states"]
) -> HMMDistribution:
    """A fresh posterior for each trace: these levels and noises, and the prior's kinetics."""
    return _opened(prior.per_trace(len(levels)), prior.emission.around(levels, noises, noises))


@jax.jit
def keep_better(holder: Estimate, rival: Estimate) -> Estimate:
    """For each trace, whichever of two estimates under one prior has the higher bound."""
    wins = rival.bounds > holder.bounds
    return Estimate(holder.prior, *select(wins, rival[1:], holder[1:]))


@jax.jit
def swap_labels(estimate: Estimate) -> HMMDistribution:
    """The next posteriors, after each trace has relabelled its states to suit the prior best.

    Relabelling permutes a trace's statistics and leaves the entropy of its paths alone, so
    A(u + s) scores it exactly, with no E-step. Every swap of two states is tried. Ascending order
    is tried too and wins ties, which settles the labels under a prior that treats states alike.
    """
    prior, posterior, statistics, bounds = estimate
    num_traces, num_states = statistics.initial.shape
    swaps = np.tile(np.arange(num_states, dtype=np.int32), (num_states * (num_states - 1) // 2 + 1, 1))
    for swap, (i, j) in zip(swaps[1:], itertools.combinations(range(num_states), 2), strict=True):
        swap[[i, j]] = j, i
    ascending = jnp.argsort(posterior.emission.level).astype(jnp.int32)
    orders = jnp.concatenate(
        [ascending[None], jnp.broadcast_to(swaps[:, None], (len(swaps), *ascending.shape))]
    )

    def relabelled(order: Int[Array, "traces states"]) -> HMMStatistics:
        return jax.vmap(relabel)(statistics, order)

    scores = lax.map(lambda order: take(prior, None).log_marginal(relabelled(order)), orders)
    scores = scores.at[0].add(rounding_error(bounds, jnp.sum(statistics.frames, 1)) / 4)
    return m_step(prior, relabelled(orders[jnp.argmax(scores, 0), jnp.arange(num_traces)]))


@jax.jit
def replace_states(
    distribution: HMMDistribution, fresh: HMMDistribution, chosen: Bool[Array, " states"]
) -> HMMDistribution:
    """Per-trace distributions, or a prior, with the chosen states started again from `fresh`."""

    def one(old: HMMDistribution) -> HMMDistribution:
        opened = _opened(old, select(chosen, fresh.emission, old.emission))
        return eqx.tree_at(
            lambda d: d.transition, opened, select(chosen, fresh.transition, opened.transition)
        )

    return jax.vmap(one)(distribution) if distribution.batch_shape else one(distribution)
