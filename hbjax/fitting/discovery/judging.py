"""Whether the states of a fit, one on each level, are really levels."""

import numpy as np

from hbjax.results.lasting import ONE_LEVEL, fleeting_state, separations
from hbjax.results.states import States

STRAY_SPREAD, STRAY_REACH = 2.0, 2.5
"""A state is no level if it varies between molecules this many times as much as the others do, and has two of
them within this many of its spreads."""

MAX_LEAPS = 0.1
"""Levels form a ladder if no more than this fraction of the jumps skip one."""

NO_GAP = 2.0
"""Between levels that are fewer noises apart than this, the histogram has no dip."""

SLICES = "the levels are slices of a continuum"


def ladder_gap(states: States) -> float:
    """The widest gap between neighbouring levels, in noises, if the signal steps only between neighbours."""
    rank = np.argsort(np.argsort(states.level.reshape(len(states.level), -1)[:, 0]))
    jumps, distance = states.frames[:, None] * states.transition_matrix, np.abs(np.subtract.outer(rank, rank))
    if len(rank) == 1 or jumps[distance > 1].sum() > MAX_LEAPS * jumps[distance > 0].sum():
        return np.inf
    return float(separations(states)[distance == 1].max())


def least_separation(states: States) -> float:
    """The distance between the two closest levels, in noises."""
    return float(separations(states)[np.triu_indices(len(states.level), 1)].min(initial=np.inf))


def _is_stray(states: States, index: int) -> bool:
    """Whether a state only takes up whatever each molecule does between the real levels."""
    level, spread, noise = (
        part.reshape(len(part), -1)[:, 0] for part in (states.level, states.spread, states.noise)
    )
    others = np.arange(len(level)) != index
    reached = np.abs(level[others] - level[index]) < STRAY_REACH * spread[index]
    return reached.sum() >= 2 and spread[index] > STRAY_SPREAD * np.median(np.maximum(spread, noise)[others])


def level_flaw(states: States) -> str:
    """Why not every state is a level, or an empty string."""
    each = np.arange(len(states.level))
    if not states.used.all():
        return "a level is unused"
    if fleeting_state(states, each) is not None:
        return "a level does not last"
    if least_separation(states) < ONE_LEVEL:
        return "two levels coincide"
    if any(_is_stray(states, index) for index in range(len(each))):
        return "a level lies elsewhere in each molecule"
    return SLICES if len(each) > 2 and ladder_gap(states) < NO_GAP else ""
