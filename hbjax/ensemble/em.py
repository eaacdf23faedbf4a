"""Variational EM on an ensemble: the one step, and the one loop, of `vbem`, `empirical_bayes` and `fit`.

A step is an E-step, an update of the priors and an M-step. Where states overlap, such steps crawl along a
ridge, and momentum carries them further (Nesterov's, with restarts). A position that it has made worse is
not kept, so the bound never falls.

The steps see a flat batch of chains: a chain
is a trace under one prior (see `populations`). Priors have a leading axis, even if there is only one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hbjax.chains.lanes import Plan, Spans
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import collect, expect
from hbjax.ensemble.populations import Populations
from hbjax.ensemble.prior_step import full_steps, improve_priors
from hbjax.ensemble.steps import divergence, m_step
from hbjax.families import AbstractFamily, AbstractPriorSpace
from hbjax.numerics import Solution, iterate
from hbjax.numerics.loop import PATIENCE, ROUNDING_ULPS, movement
from hbjax.numerics.trees import Either, select, take

CRAWLING = 0.5
"""Momentum builds up for as long as each step gains at least this fraction of what the one before did."""


@final
class Problem(eqx.Module):
    """What is fitted, apart from the frames and the start.

    Attributes:
        populations: which prior each chain has.
        weights: how much each chain's trace counts. It is zero for a trace with no observation.
        min_noise, tied: as in `update_prior`.
        learn: whether the priors follow the traces, or None if they never do. It is an array, so that all
            phases of a fit share one program.
        shared: likewise, whether all traces have one set of parameters, and so one posterior.
    """

    populations: Populations
    weights: Float[Either, " chains"]
    min_noise: Any = 0.0
    learn: Any = None
    shared: Any = None
    tied: bool = eqx.field(static=True, default=False)

    def chain_priors(self, priors: HMMDistribution) -> HMMDistribution:
        """The prior of each chain."""
        if priors.batch_shape == (1,):
            return take(priors, 0).per_trace(len(self.weights))
        return take(priors, self.populations.owner)

    def space_of(self, row: AbstractFamily) -> AbstractPriorSpace:
        """The set in which one row of a prior is learned."""
        return row.prior_space(tied=self.tied, min_noise=self.min_noise)

    def admissible(self, priors: HMMDistribution) -> HMMDistribution:
        """The priors moved into that set: within the caps, and tied if need be."""

        def project(row: AbstractFamily) -> Any:
            space = self.space_of(row)
            coordinates = space.encode(row)
            return space.decode(jnp.clip(coordinates, *space.limits(coordinates)))

        return priors.with_blocks(*map(jax.vmap(jax.vmap(project)), priors.blocks))


class Position(NamedTuple):
    """All that a fit varies: the priors, each chain's ln rho in a mixture, and each chain's posterior."""

    prior: HMMDistribution
    log_weights: Float[Either, " chains"]
    posterior: HMMDistribution

    def map_chains(self, function: Callable[[Any], Any]) -> "Position":
        """With `function` applied to each part that has a leading axis of chains."""
        return Position(self.prior, function(self.log_weights), function(self.posterior))


class Estimate(NamedTuple):
    """A position, with what an E-step found there.

    Attributes:
        position: where it is.
        sums, underflow: as in `Expectation`.
        bounds: L = ln Z - KL(posterior || prior) of each chain.
        gains: how much each rose in its last step.
        memberships: how much each chain counts: its trace's weight, times its share of that trace.
        trace_bounds: the bound of each trace, which in a mixture sums over its chains.
    """

    position: Position
    sums: HMMStatistics
    underflow: Float[Array, " chains"]
    bounds: Float[Array, " chains"]
    gains: Float[Array, " chains"]
    memberships: Float[Array, " chains"]
    trace_bounds: Float[Array, " traces"]

    @property
    def prior(self) -> HMMDistribution:
        return self.position.prior

    @property
    def posterior(self) -> HMMDistribution:
        return self.position.posterior

    @property
    def statistics(self) -> HMMStatistics:
        return collect(self.posterior, self.sums)

    def map_chains(self, function: Callable[[Any], Any]) -> "Estimate":
        """With `function` applied to each part that has a leading axis of chains."""
        names = "sums", "underflow", "bounds", "gains", "memberships"
        parts = {name: function(getattr(self, name)) for name in names}
        return self._replace(position=self.position.map_chains(function), **parts)


class Stopping(NamedTuple):
    """When the loop ends, as in `numerics.iterate`.

    Under fixed priors the chains are independent, and each rests once a step gains no more than
    `chain_tolerance`. By default that is its share of `tolerance`. `accelerated` says whether the steps
    have momentum, or is None if they never do.
    """

    num_steps: Any
    tolerance: Any
    patience: Any = PATIENCE
    chain_tolerance: Any = None
    accelerated: Any = None


class Setting(NamedTuple):
    """What is fixed when the loop compiles.

    Attributes:
        plan: the layout of the lanes.
        max_steps: the length of the history.
        exact_up_to: as in `expect`.
        axis: the name of the devices' axis, if the chains are divided among several.
    """

    plan: Plan
    max_steps: int
    exact_up_to: int | None = None
    axis: str | None = None

    def total(self, tree: Any) -> Any:
        """The sum over the devices. Nothing else crosses between them, or between processes, in a step."""
        return tree if self.axis is None else lax.psum(tree, self.axis)


class State(NamedTuple):
    """What one step hands to the next.

    Attributes:
        estimate: the position that was scored last.
        following: the position to score next.
        step_lengths: as in `improve_priors`.
        resting: the chains that have converged, and take no more E-steps.
        moved: how far each chain moved in the last step, if the loop has no tolerance.
        bound, gain: the summed bound of the estimate, and how much it rose in that step.
        updated: where the last M-step led, before momentum carried it on to `following`.
        streak: for how many steps in a row the gain has hardly shrunk.
    """

    estimate: Estimate
    following: Position
    step_lengths: Array
    resting: Bool[Array, " chains"]
    moved: Float[Array, " chains"]
    bound: Float[Array, ""]
    gain: Float[Array, ""]
    updated: Position
    streak: Float[Array, ""]


def _score(state: State, spans: Spans, problem: Problem, setting: Setting) -> Estimate:
    """The E-step and the bounds at the following position. A resting chain keeps those that it has."""
    position, last = state.following, state.estimate
    active = spans._replace(lengths=jnp.where(state.resting, 0, spans.lengths))
    sums, log_normalizer, underflow = expect(position.posterior, active, setting.plan, setting.exact_up_to)
    paid = divergence(problem.chain_priors(position.prior), position.posterior)
    if problem.shared is not None:  # A shared posterior pays its divergence once.
        paid /= jnp.where(problem.shared, setting.total(jnp.sum(problem.weights)), 1)
    bounds = jnp.where(spans.lengths > 0, log_normalizer - paid, 0)
    sums, underflow, bounds, gains = select(
        state.resting,
        (last.sums, last.underflow, last.bounds, last.gains),
        (sums, underflow, bounds, bounds - last.bounds),
    )
    responsibilities, trace_bounds = problem.populations.memberships(bounds + position.log_weights)
    return Estimate(
        position, sums, underflow, bounds, gains, responsibilities * problem.weights, trace_bounds
    )


def _update_priors(estimate: Estimate, step_lengths: Array, problem: Problem, setting: Setting) -> tuple:
    """The priors after a Newton step, the mixture's ln rho, and the lengths of the next Newton steps."""
    populations, memberships = problem.populations, estimate.memberships
    unchanged = estimate.prior, estimate.position.log_weights, step_lengths

    def learn() -> tuple:
        priors, lengths = improve_priors(
            estimate.prior,
            estimate.statistics,
            memberships,
            step_lengths,
            populations,
            problem.space_of,
            setting.total,
        )
        if populations.copies == 1:
            return priors, estimate.position.log_weights, lengths
        owned = populations.owner[None] == jnp.arange(priors.batch_shape[0])[:, None]
        sizes = setting.total(jnp.sum(jnp.where(owned, memberships[None], 0), 1)).reshape(
            -1, populations.copies
        )
        return priors, jnp.log(sizes / jnp.sum(sizes, 1, keepdims=True)).ravel()[populations.owner], lengths

    return unchanged if problem.learn is None else lax.cond(problem.learn, learn, lambda: unchanged)


def _statistics(estimate: Estimate, problem: Problem, setting: Setting) -> HMMStatistics:
    """What each posterior adds to its prior: its own chain's statistics or, if it is shared, those of all."""
    if problem.shared is None:
        return estimate.statistics
    pooled = setting.total(jax.tree.map(lambda leaf: jnp.sum(leaf, 0, keepdims=True), estimate.sums))
    return collect(estimate.posterior, select(problem.shared, pooled, estimate.sums))


def _converged(state: State, estimate: Estimate, following: Position, tolerance: Any) -> tuple[Array, Array]:
    """Which chains would gain nothing from more steps under their present priors, and how far each moved."""
    if tolerance is not None:
        return estimate.gains <= tolerance, state.moved
    # A posterior near the cap hides the last digits of its statistics, so their counts are watched too.
    before = estimate.posterior, state.estimate.sums.transition
    moved = movement(before, (following.posterior, estimate.sums.transition), 1)
    epsilon = jnp.finfo(moved.dtype).eps
    stalled = (moved >= state.moved) & (moved <= 4 * ROUNDING_ULPS * epsilon)
    return stalled | (moved <= ROUNDING_ULPS * epsilon / 2), moved


def _extrapolated(new: Position, old: Position, momentum: Array, problem: Problem) -> Position:
    """`new`, moved on by this fraction of the way from `old`, in coordinates that keep it valid."""

    def onward(rows: AbstractFamily, old_rows: AbstractFamily, space: AbstractPriorSpace) -> Array:
        coordinates = space.encode(rows)
        return coordinates + momentum * (coordinates - space.encode(old_rows))

    @jax.jit
    def move_prior(row: AbstractFamily, old_row: AbstractFamily) -> Any:
        space = problem.space_of(row)
        coordinates = onward(row, old_row, space)
        return space.decode(jnp.clip(coordinates, *space.limits(coordinates)))

    def move_posteriors(rows: AbstractFamily, old_rows: AbstractFamily) -> Any:
        space = rows.prior_space()
        return space.decode(onward(rows, old_rows, space))

    prior = new.prior
    if problem.learn is not None:
        moved = map(jax.vmap(jax.vmap(move_prior)), new.prior.blocks, old.prior.blocks)
        prior = select(problem.learn, prior.with_blocks(*moved), prior)
    posterior = new.posterior.with_blocks(*map(move_posteriors, new.posterior.blocks, old.posterior.blocks))
    return Position(prior, new.log_weights, posterior)


def _momentum(streak: Array) -> Array:
    return jnp.maximum(streak - 1, 0) / (streak + 2)


def _bound_and_gain(estimate: Estimate, last: Estimate, problem: Problem, setting: Setting) -> Array:
    """The summed bound, and its rise. Trace by trace, that keeps digits which two float32 sums would lose."""
    weights = problem.weights[: len(estimate.trace_bounds)]
    terms = jnp.stack([estimate.trace_bounds, estimate.trace_bounds - last.trace_bounds], 1)
    return setting.total(jnp.sum(terms * weights[:, None], 0))


def step(
    state: State, spans: Spans, problem: Problem, stopping: Stopping, setting: Setting
) -> tuple[State, Array]:
    """One step of variational EM: the next state, and the summed bound at the position that it kept."""
    estimate = _score(state, spans, problem, setting)
    bound, gain = _bound_and_gain(estimate, state.estimate, problem, setting)
    streak = state.streak
    if stopping.accelerated is not None:
        overshot = (_momentum(streak) > 0) & ~(gain >= 0)
        crawls = stopping.accelerated & (gain > 0) & (gain >= CRAWLING * state.gain)
        streak = jnp.where(crawls, streak + 1, 0)
        # A step that is taken back repeats the last gain, since it says nothing about convergence.
        estimate, bound, gain = select(
            overshot, (state.estimate, state.bound, state.gain), (estimate, bound, gain)
        )

    priors, log_weights, step_lengths = _update_priors(estimate, state.step_lengths, problem, setting)
    posterior = m_step(problem.chain_priors(priors), _statistics(estimate, problem, setting))
    updated = following = Position(priors, log_weights, posterior)
    if stopping.accelerated is not None:
        onward = _extrapolated(updated, state.updated, _momentum(streak), problem)
        following = select(_momentum(streak) > 0, onward, updated)

    resting, moved = _converged(state, estimate, updated, stopping.chain_tolerance)
    for coupling in problem.learn, problem.shared:
        resting = resting if coupling is None else resting & ~coupling
    resting |= state.resting
    following, updated = (
        position._replace(posterior=select(resting, estimate.posterior, position.posterior))
        for position in (following, updated)
    )
    moved = jnp.where(resting, 0, moved)
    return State(estimate, following, step_lengths, resting, moved, bound, gain, updated, streak), bound


def _first_state(start: Position, spans: Spans, problem: Problem, setting: Setting) -> State:
    """One whose estimate is a blank of the right shapes."""
    shapes = jax.eval_shape(
        lambda *data: expect(*data, setting.plan, setting.exact_up_to), start.posterior, spans
    )
    sums, zeros, _ = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    trace_bounds = zeros[: len(zeros) // problem.populations.copies]
    blank = Estimate(start, sums, zeros, zeros - jnp.inf, zeros, zeros, trace_bounds)
    lengths = jnp.ones(()) if problem.learn is None else full_steps(start.prior)
    zero = jnp.zeros((), zeros.dtype)
    resting = jnp.zeros(len(zeros), bool)
    return State(blank, start, lengths, resting, zeros + jnp.inf, zero, zero + jnp.inf, start, zero)


def run_em(
    start: Position, spans: Spans, problem: Problem, stopping: Stopping, setting: Setting
) -> Solution[State]:
    """Repeat `step` from `start`, which the first step scores, until `stopping` says so.

    The whole loop runs on the device. It has no derivatives; see `evidence` and `hierarchy` for those.
    """
    if stopping.chain_tolerance is None and stopping.tolerance is not None:
        share = stopping.tolerance / stopping.patience / setting.total(len(problem.weights))
        stopping = stopping._replace(chain_tolerance=share)
    num_frames = setting.total(jnp.sum(problem.weights * spans.lengths.astype(problem.weights.dtype)))
    return iterate(
        functools.partial(step, spans=spans, problem=problem, stopping=stopping, setting=setting),
        _first_state(start, spans, problem, setting),
        max_steps=setting.max_steps,
        stop_after=stopping.num_steps,
        tolerance=stopping.tolerance,
        patience=stopping.patience,
        num_terms=num_frames / problem.populations.copies,
        gain_of=lambda state: state.gain,
        movement_of=lambda _, state: jnp.mean(state.moved),
    )
