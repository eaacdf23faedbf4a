"""The search within each trace: fresh posteriors compete with the one that it holds."""

import functools

import numpy as np

from hbjax.analysis.engine import keep_better
from hbjax.analysis.picture import Picture
from hbjax.analysis.preparation import Prepared
from hbjax.analysis.proposals import TRACE_PROPOSALS
from hbjax.ensemble.ascent import Estimate, Position
from hbjax.ensemble.moves import challenger, swap_labels
from hbjax.numerics.threads import in_threads

CHALLENGER_STEPS = 3
"""E-steps that a challenger gets before its labels are swapped, and again after."""

SETTLED_GAIN = 0.01
"""A trace's challenger, or the learning in a round, stops early once a step gains fewer nats than this."""

CHALLENGER_HORIZON = 6
"""A challenger drops out if this many times the gain of its last step and swap would not put it ahead."""

SAME_PATHS = 0.5
"""It also drops out if it has only found the holder's paths again, to within this many transitions."""


def _may_win(rival: Estimate, jumps: np.ndarray, holder: Estimate) -> np.ndarray:
    """The chains in which a challenger deserves more steps. `jumps` is what its swaps of labels gain."""
    distance = np.abs(rival.sums.transition - holder.sums.transition).sum((1, 2))
    with np.errstate(invalid="ignore"):
        lag, pace = holder.bounds - rival.bounds, rival.gains + jumps
        known = (distance < SAME_PATHS) & (np.maximum(jumps, -lag) < SETTLED_GAIN)
        return np.asarray((pace > SETTLED_GAIN) & (CHALLENGER_HORIZON * pace > lag) & ~known)


def challenge(data: Prepared, holder: Estimate, rng: np.random.Generator) -> Position:
    """Each trace's best of its own posterior and a fresh one of each kind.

    They compete under the same priors, so their steps leave those alone.
    """
    engine, swap = data.engine, functools.partial(swap_labels, data.problem)
    now = Picture.of(engine, holder)
    proposals = [map(data.number, propose(data, now, rng)) for propose in TRACE_PROPOSALS]
    fresh = [challenger(data.problem, holder, *proposal) for proposal in proposals]
    rivals = engine.settle(fresh, CHALLENGER_STEPS, SETTLED_GAIN)
    swapped, jumps = zip(*in_threads(swap, rivals, engine.pages.workers), strict=True)
    earlier = [
        (rival, _may_win(rival, np.asarray(jump), holder)) for rival, jump in zip(rivals, jumps, strict=True)
    ]
    rivals += engine.settle(swapped, CHALLENGER_STEPS, SETTLED_GAIN, earlier)
    return swap(keep_better([holder, *rivals]))[0]
