"""Random levels and noises for the search to try. Drawn on the host, they need no compilation."""

import numpy as np
from jaxtyping import Bool, Float

from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import align
from hbjax.results.snapshot import Snapshot

WIDENING = 3.0
"""A proposed state is up to this many times noisier than usual, so that it can gather scattered frames."""

Proposal = tuple[Float[np.ndarray, "chains levels ..."], Float[np.ndarray, "chains levels ..."]]
"""A level and a noise for each level of each chain."""


def across_the_trace(data: Prepared, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """Levels anywhere in the trace's own range, in the order of the prior's."""
    levels, rank = data.overview.anywhere(rng, data.chain_traces, now.level.shape[1]), data.design.family.rank
    order = np.take_along_axis(np.argsort(rank(levels)), np.argsort(np.argsort(rank(now.prior_level))), 1)
    return np.take_along_axis(levels, align(order, levels), 1), now.prior_noise


def from_the_prior(data: Prepared, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """Levels as the ensemble has them."""
    return rng.normal(now.prior_level, now.prior_spread), now.prior_noise


def one_state_moved(data: Prepared, now: Snapshot, rng: np.random.Generator) -> Proposal:
    """The trace's own states, but for one that becomes wider and moves: anywhere, or onto the main level."""
    traces = np.arange(len(now.level))
    main = np.argmax(now.frames, 1)
    moved = (main + rng.integers(1, now.level.shape[1], len(traces))) % now.level.shape[1]
    levels, noises = now.level.copy(), now.noise.copy()
    level, noise = levels[traces, main], noises[traces, main]
    anywhere = align(rng.random(len(traces)) < 0.5, level)
    levels[traces, moved] = np.where(anywhere, data.overview.anywhere(rng, data.chain_traces, 1)[:, 0], level)
    noises[traces, moved] = noise * align(rng.uniform(1, WIDENING, len(traces)), noise)
    return levels, noises


TRACE_PROPOSALS = (across_the_trace, from_the_prior, one_state_moved)


def relocation(
    data: Prepared, now: Snapshot, rng: np.random.Generator, turn: int
) -> tuple[Float[np.ndarray, "states ..."], Bool[np.ndarray, " states"]]:
    """New levels for the ensemble, and the states that they change.

    A state that would be little missed is freed. By turns it splits one of the other states, the
    wide and busy ones first, or goes to values that lie far from every level.
    """
    overview, averages = data.overview, now.averages(now.memberships)
    levels, spreads, noises = (part.reshape(len(part), -1) for part in averages)
    widths, occupancy = np.hypot(spreads, noises), now.memberships @ now.frames + 1e-9
    distances = np.sum(((levels[:, None] - levels[None, :]) / widths[None, :]) ** 2, -1)
    np.fill_diagonal(distances, np.inf)
    moved = np.argsort(occupancy * distances.min(1))[int(turn % 4 == 3)]
    chosen, units = np.arange(len(levels)) == moved, data.survey.noise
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
