"""The jitted steps of `hb.fit`: variational EM on a piece of the ensemble, and the fast prior update.

What is learned is set by arrays, not by Python branches, so every phase of a fit and every kind of
fit shares these compilations. Priors have a leading axis of populations, even if there is only one.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from hbjax.chains.lanes import Plan
from hbjax.chains.tape import Tape
from hbjax.ensemble import compiling
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import Spans, collect, expect_quickly
from hbjax.ensemble.populations import Populations
from hbjax.ensemble.prior import optimize_block
from hbjax.ensemble.steps import m_step
from hbjax.numerics.table import Table
from hbjax.numerics.trees import Either, select, take

NEWTON_STEPS = 1
"""Newton steps on the prior after each E-step. More would settle it on statistics that are still poor."""

NEWTON_TOLERANCE = 1e-6
"""A block of the prior that promises fewer nats than this is left alone."""


class Problem(eqx.Module):
    """The model of a fit, and the little that its jitted steps know of the data besides the frames.

    Attributes:
        populations: which prior each chain has.
        nonempty: which chains have an observation.
        min_noise, tied: as in `update_prior`.
        noise_factor: that of `AbstractEmission`.
    """

    populations: Populations
    nonempty: Bool[Either, " chains"]
    min_noise: Any
    noise_factor: Any
    tied: bool = eqx.field(static=True)

    def chain_priors(self, priors: HMMDistribution) -> HMMDistribution:
        """The prior of each chain."""
        return take(priors, self.populations.owner)


class Position(NamedTuple):
    """All that a fit varies: the priors, each chain's ln rho in a mixture, and the posteriors."""

    prior: HMMDistribution
    log_weights: Float[Either, " chains"]
    posterior: HMMDistribution


class Estimate(NamedTuple):
    """A position, with what an E-step found there.

    `doubt` is that of `chains.batched`. `gains` are the rises of the bounds in the last step, or infinite.
    """

    prior: HMMDistribution
    log_weights: Float[Either, " chains"]
    posterior: HMMDistribution
    sums: HMMStatistics
    bounds: Float[Either, " chains"]
    doubt: Float[Array, " chains"]
    gains: Float[Array, " chains"]

    @property
    def position(self) -> Position:
        return Position(self.prior, self.log_weights, self.posterior)

    @property
    def statistics(self) -> HMMStatistics:
        return collect(self.posterior, self.sums)


class Task(NamedTuple):
    """Where each chain starts, and the bound from which its first gain is measured."""

    prior: HMMDistribution
    posterior: HMMDistribution
    bounds: Float[Either, " chains"]


class Settled(NamedTuple):
    """The fields of an `Estimate` that belong to a chain, and the divergence that its bound has paid."""

    posterior: HMMDistribution
    sums: HMMStatistics
    bounds: Float[Either, " chains"]
    doubt: Float[Array, " chains"]
    gains: Float[Array, " chains"]
    divergence: Float[Array, " chains"]


def _settle(task: Task, spans: Spans, num_steps: Int[Array, ""], tolerance: Array, plan: Plan) -> Table:
    def step(state: tuple) -> tuple:
        count, active, posterior, before, last = state
        own = spans._replace(lengths=jnp.where(active, spans.lengths, 0))
        (sums, log_normalizer), doubt = expect_quickly(posterior, own, plan)
        paid = posterior.kl(task.prior)
        bounds = log_normalizer - paid
        found = Settled(posterior, sums, bounds, doubt, bounds - before, paid)
        following = m_step(task.prior, collect(posterior, sums))
        going = active & ~(found.gains <= tolerance)
        return count + 1, going, following, bounds, select(active, Table.of(found), last)

    (sums, zeros), _ = jax.eval_shape(functools.partial(expect_quickly, plan=plan), task.posterior, spans)
    shapes = jax.eval_shape(Table.of, Settled(task.posterior, sums, zeros, zeros, zeros, zeros))
    blank = shapes.holding(jnp.zeros(shapes.rows.shape, shapes.rows.dtype))
    start = jnp.int32(0), spans.lengths > 0, task.posterior, task.bounds, blank
    return lax.while_loop(lambda state: (state[0] < num_steps) & jnp.any(state[1]), step, start)[-1]


@compiling.step(compiling.ONE_CORE, "plan", "mesh")
def settle(
    tasks: Table,
    tapes: Float[Array, "cells ..."],
    spans: Int[Array, "chains 2"],
    num_steps: Int[Array, ""],
    tolerance: Float[Array, ""],
    *,
    plan: Plan,
    mesh: Mesh | None,
) -> Table:
    """From a table of `Task` to one of `Settled`, by up to `num_steps` steps under fixed priors.

    The first step scores the start. A chain drops out once a step gains no more than `tolerance`.
    With a mesh, each device gets an equal part of the chains and of the tape, and no number crosses.
    `spans` holds each chain's first cell in its device's part, and its length.
    """

    def run(tasks: Table, tape: Array, spans: Array, num_steps: Array, tolerance: Array) -> Table:
        return _settle(tasks.tree(), Spans(Tape(tape), spans[:, 0], spans[:, 1]), num_steps, tolerance, plan)

    if mesh is not None:
        divided, whole = PartitionSpec(mesh.axis_names), PartitionSpec()
        specs = divided, divided, divided, whole, whole
        run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False)
    return run(tasks, tapes, spans, num_steps, tolerance)


@compiling.step(compiling.QUICKLY, "tied", "learn")
def advance(
    priors: Table,
    settled: Table,
    memberships: Float[Array, " chains"],
    populations: Populations,
    min_noise: Float[Array, ""],
    *,
    tied: bool,
    learn: bool,
) -> tuple[Table, Table]:
    """The priors, after a Newton step if they are to `learn`, and the tasks that the M-step then gives.

    The chains may be sharded, in any order. Only sums over them then cross between devices.
    """
    found: Settled = settled.tree()
    prior, statistics = priors.tree(), collect(found.posterior, found.sums)
    if learn:
        solve = functools.partial(
            optimize_block, tied=tied, min_noise=min_noise, max_steps=NEWTON_STEPS, tolerance=NEWTON_TOLERANCE
        )
        prior = populations.improve(solve, prior, statistics, memberships)
    own = take(prior, populations.owner)
    return Table.of(prior), Table.of(Task(own, m_step(own, statistics), found.bounds))
