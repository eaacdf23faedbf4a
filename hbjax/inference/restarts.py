"""Moves between local optima, which no E-step or M-step can make.

A trace may have put its frames in the wrong states. It is then restarted from other levels, and keeps the
posterior with the best bound. The ensemble may lack a state, so a little-used one is relocated. The host
draws the levels to try, which needs no compilation. From there on a round stays on the device.
"""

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
from hbjax.inference.data import FitData
from hbjax.numerics import rounding_error
from hbjax.numerics.trees import Either, align, select
from hbjax.results.states import Snapshot
from hbjax.support.devices import in_threads
from hbjax.support.programs import COLD, HOT, program

HORIZON = 5
"""A candidate may go on for as long as this many times its latest gain would put it ahead."""


def may_catch_up(lag: Either | float, gain: Either | float) -> Either | bool:
    """Whether a candidate that is `lag` nats behind, and has just gained `gain`, may still win.

    Gains shrink as an optimum nears, so a few times the latest is a generous guess at all that is to come.
    The rule serves a trace's restarts, an ensemble's starts, a further level, and a scheme's rates.
    """
    return HORIZON * gain > lag


WIDENING = 3.0
"""A proposed state is up to this many times noisier than usual, so that it can gather scattered frames."""

Proposal = tuple[Float[np.ndarray, "chains levels ..."], Float[np.ndarray, "chains levels ..."]]
"""A level and a noise for each level of each chain."""


def across_the_trace(data: FitData, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """Levels anywhere in the trace's own range, in the order of the prior's."""
    levels = data.overview.anywhere(rng, data.chain_traces, now.level.shape[1])
    rank = data.model.family.rank
    order = np.take_along_axis(np.argsort(rank(levels)), np.argsort(np.argsort(rank(now.prior_level))), 1)
    return np.take_along_axis(levels, align(order, levels), 1), now.prior_noise


def from_the_prior(data: FitData, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """Levels as the ensemble has them."""
    return rng.normal(now.prior_level, now.prior_spread), now.prior_noise


def one_state_moved(data: FitData, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """The trace's own states, but for one that becomes wider and moves: anywhere, or onto the main level."""
    traces = np.arange(len(now.level))
    main = np.argmax(now.frames, 1)
    moved = (main + rng.integers(1, now.level.shape[1], len(traces))) % now.level.shape[1]
    levels = now.level.copy()
    noises = now.noise.copy()
    level, noise = levels[traces, main], noises[traces, main]
    anywhere = align(rng.random(len(traces)) < 0.5, level)
    levels[traces, moved] = np.where(anywhere, data.overview.anywhere(rng, data.chain_traces, 1)[:, 0], level)
    noises[traces, moved] = noise * align(rng.uniform(1, WIDENING, len(traces)), noise)
    return levels, noises


TRACE_PROPOSALS = (across_the_trace, from_the_prior, one_state_moved)


def relocation(
    data: FitData, now: Snapshot, rng: np.random.Generator, turn: int
) -> tuple[Float[np.ndarray, "states ..."], Bool[np.ndarray, " states"]]:
    """New levels for the ensemble, and the states that they change.

    A state that would be little missed is freed. By turns it splits one of the other states, the
    wide and busy ones first, or goes to values that lie far from every level.
    """
    overview = data.overview
    averages = now.averages(now.memberships)
    levels, spreads, noises = (part.reshape(len(part), -1) for part in averages)
    widths = np.hypot(spreads, noises)
    occupancy = now.memberships @ now.frames + 1e-9
    distances = np.sum(((levels[:, None] - levels[None, :]) / widths[None, :]) ** 2, -1)
    np.fill_diagonal(distances, np.inf)
    moved = np.argsort(occupancy * distances.min(1))[int(turn % 4 == 3)]
    chosen = np.arange(len(levels)) == moved
    units = data.survey.noise
    if turn % 2:
        values = overview.sample.reshape(len(overview.sample), -1)
        odds = np.min(np.sum(((values[:, None] - levels[~chosen]) / units) ** 2, -1), 1) + 1e-30
        levels[moved] = rng.choice(values, p=odds / odds.sum())
    else:
        candidates = np.argsort(np.where(chosen, np.inf, -occupancy * np.sum((widths / units) ** 2, -1)))
        split = candidates[turn // 2 % (len(levels) - 1)]
        direction = rng.normal(size=levels.shape[1]) if overview.has_channels else np.ones(1)
        step = widths[split] * direction / np.linalg.norm(direction)
        levels[[moved, split]] = levels[split] + np.array([-step, step])
        chosen[split] = True
    return levels.reshape(averages[0].shape), chosen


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
def restart(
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
    prior = problem.chain_priors(estimate.prior)
    statistics = estimate.statistics
    num_chains, num_states = statistics.initial.shape
    free = prior.state_levels is None
    level = prior.level_index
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


@program(COLD)
def reopen(problem: Problem, position: Position) -> Position:
    """With every count raised, in the learned priors and in the posteriors."""
    opened = jax.vmap(lambda distribution: _opened(distribution, distribution.emission))
    priors = position.prior if problem.learn is None else problem.admissible(opened(position.prior))
    return Position(priors, position.log_weights, opened(position.posterior))


RESTART_STEPS = 3
"""E-steps that a restart gets before its labels are swapped, and again after."""

SETTLED_GAIN = 0.01
"""A trace's restart, or the learning in a round, stops early once a step gains fewer nats than this."""

SAME_PATHS = 0.5
"""A restart drops out if it has only found the incumbent's paths again, to within so many transitions."""


@program(HOT)
def _after_swaps(
    problem: Problem, rival: Estimate, incumbent: Estimate
) -> tuple[Position, Float[Array, " chains"]]:
    """A restart with its labels swapped, and weights that are zero wherever it deserves no more steps."""
    position, jumps = swap_labels(problem, rival)
    distance = jnp.sum(jnp.abs(rival.sums.transition - incumbent.sums.transition), (1, 2))
    lag = incumbent.bounds - rival.bounds
    pace = rival.gains + jumps
    known = (distance < SAME_PATHS) & (jnp.maximum(jumps, -lag) < SETTLED_GAIN)
    may_win = (pace > SETTLED_GAIN) & may_catch_up(lag, pace) & ~known
    return position, jnp.where(may_win, problem.weights, 0)


@program(COLD)
def _keep_better(best: Estimate, rival: Estimate, weights: Float[Array, " chains"]) -> Estimate:
    """For each chain that took part, the posterior with the higher bound, and its statistics."""
    wins = (weights > 0) & (rival.bounds > jnp.where(jnp.isnan(best.bounds), -jnp.inf, best.bounds))
    posterior, sums, bounds = select(
        wins, (rival.posterior, rival.sums, rival.bounds), (best.posterior, best.sums, best.bounds)
    )
    return best._replace(position=best.position._replace(posterior=posterior), sums=sums, bounds=bounds)


def restart_traces(
    data: FitData,
    incumbent: Estimate,
    chains: Bool[np.ndarray, " chains"],
    rng: np.random.Generator,
    lender: Estimate | None = None,
) -> tuple[Position, float]:
    """Each chain's best of its own posterior and its restarts, and the nats that they gained in all.

    Only these `chains` get restarts: a fresh posterior of each kind, and one with the paths that the
    `lender`, an estimate under other priors, has found. All compete under the incumbent's priors.
    """
    now = data.snapshot(incumbent)
    held = data.independent
    doubtful = dataclasses.replace(held, weights=held.weights * chains)
    stopping = data.stopping(RESTART_STEPS, 0.0, 1, SETTLED_GAIN)

    def compete(start: Position) -> list[tuple[Estimate, Either]]:
        first = data.layout.run(start, doubtful, stopping).value.estimate
        swapped, hopeful = _after_swaps(doubtful, first, incumbent)
        second = data.layout.run(swapped, dataclasses.replace(held, weights=hopeful), stopping).value.estimate
        return [(first, doubtful.weights), (second, hopeful)]

    starts = [
        restart(held, incumbent.position, *map(data.number, propose(data, now, rng)))
        for propose in TRACE_PROPOSALS
    ]
    if lender is not None:
        borrowed = lender._replace(position=incumbent.position._replace(posterior=lender.posterior))
        starts.append(_after_swaps(held, borrowed, incumbent)[0])
    best = incumbent
    for rivals in in_threads(compete, starts, data.layout.workers):
        for rival, weights in rivals:
            best = _keep_better(best, rival, weights)
    position, _ = _after_swaps(held, best, incumbent)
    with np.errstate(invalid="ignore"):
        gains = now.memberships * (np.asarray(best.bounds) - np.asarray(incumbent.bounds))
    return position, float(np.nansum(gains))
