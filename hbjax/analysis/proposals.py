"""Random levels and noises for the search to try. Drawn on the host, they need no compilation."""

import numpy as np
from jaxtyping import Bool, Float

from hbjax.analysis.picture import Picture
from hbjax.analysis.preparation import Prepared
from hbjax.analysis.starts import quantiles

WIDENING = 3.0
"""A proposed state is up to this many times noisier than usual, so that it can gather scattered frames."""

_GRID = (np.arange(2000) + 0.5) / 2000


Proposal = tuple[Float[np.ndarray, "chains levels"], Float[np.ndarray, "chains levels"]]
"""A level and a noise for each level of each chain."""


def across_the_trace(data: Prepared, now: Picture, rng: np.random.Generator) -> Proposal:
    """Levels anywhere in the trace's own range, in the order of the prior's."""
    levels = np.sort(rng.uniform(data.low[:, None], data.high[:, None], now.level.shape), 1)
    return np.take_along_axis(levels, np.argsort(np.argsort(now.prior_level)), 1), now.prior_noise


def from_the_prior(data: Prepared, now: Picture, rng: np.random.Generator) -> Proposal:
    """Levels as the ensemble has them."""
    return rng.normal(now.prior_level, now.prior_spread), now.prior_noise


def one_state_moved(data: Prepared, now: Picture, rng: np.random.Generator) -> Proposal:
    """The trace's own states, but for one that becomes wider and moves: anywhere, or onto the main level."""
    traces = np.arange(len(now.level))
    main = np.argmax(now.frames, 1)
    moved = (main + rng.integers(1, now.level.shape[1], len(traces))) % now.level.shape[1]
    levels, noises = now.level.copy(), now.noise.copy()
    anywhere = rng.random(len(traces)) < 0.5
    levels[traces, moved] = np.where(anywhere, rng.uniform(data.low, data.high), levels[traces, main])
    noises[traces, moved] = noises[traces, main] * rng.uniform(1, WIDENING, len(traces))
    return levels, noises


TRACE_PROPOSALS = (across_the_trace, from_the_prior, one_state_moved)


def relocation(
    data: Prepared, now: Picture, rng: np.random.Generator, turn: int
) -> tuple[Float[np.ndarray, " states"], Bool[np.ndarray, " states"]]:
    """New levels for the ensemble, and the states that they change.

    A state that would be little missed is freed. By turns it splits one of the other states, the
    wide and busy ones first, or goes to values that lie far from every level.
    """
    total = data.engine.team.sum
    levels, spreads, noises = now.averages(now.memberships, total)
    widths, occupancy = np.hypot(spreads, noises), total(now.memberships @ now.frames) + 1e-9
    distances = ((levels[:, None] - levels[None, :]) / widths[None, :]) ** 2
    np.fill_diagonal(distances, np.inf)
    moved = np.argsort(occupancy * distances.min(1))[int(turn % 4 == 3)]
    chosen = np.arange(len(levels)) == moved
    if turn % 2:
        values = quantiles(data, _GRID)
        odds = np.min((values[:, None] - levels[~chosen]) ** 2, 1) + 1e-30
        levels[moved] = rng.choice(values, p=odds / odds.sum())
    else:
        candidates = np.argsort(np.where(chosen, np.inf, -occupancy * widths**2))
        split = candidates[turn // 2 % (len(levels) - 1)]
        levels[[moved, split]] = levels[split] + np.array([-1, 1]) * widths[split]
        chosen[split] = True
    return levels, chosen
