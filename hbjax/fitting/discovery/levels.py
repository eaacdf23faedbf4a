"""The first stage of a discovery: how many levels the signal has.

Each number of levels is an ordinary hierarchical fit with one state on each, so molecules may differ. Every
number costs a compilation. The search therefore starts at the peaks of the histogram, goes down only while
the levels are in doubt, and goes up only while one more level pays.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hbjax.ensemble.em import Estimate, Position
from hbjax.fitting.complexity import count_parameters, count_shapes, price
from hbjax.fitting.discovery.judging import SLICES, least_separation, level_flaw
from hbjax.fitting.discovery.placing import count_peaks, one_more_level
from hbjax.fitting.discovery.wander import Wander, measure_wander
from hbjax.fitting.ordering import reordered, state_order
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.racing import may_catch_up
from hbjax.fitting.residuals import Residuals, residuals_of
from hbjax.fitting.running import compile_search
from hbjax.fitting.search import LEARNING_STEPS, TRIAL_STEPS, Search
from hbjax.results.findings import LevelTrial
from hbjax.results.lasting import OVERLAP
from hbjax.results.states import States

CLEAR = 4.0
"""Levels this many noises apart are beyond doubt. Slices of a continuum are at most 3.5 apart."""

CLEAR_FRAMES = 100
"""Nor is a level beyond doubt with fewer frames than this."""

MAX_GUESS = 5
"""The search starts with at most this many levels."""

PATIENCE = 2
"""It stops once this many further levels have only described the wandering of the signal."""

NUM_HOPEFUL = 2
"""This many places for a new level get more steps, if the first few did not decide."""

TRIAL_ROUNDS = 5
"""The most rounds that a new level gets before it must pay."""


class LevelFit(NamedTuple):
    """A fit with one state on each level. Its states are numbered from low to high."""

    data: Prepared
    estimate: Estimate
    states: States
    residuals: Residuals
    wander: Wander
    trial: LevelTrial

    @property
    def num_levels(self) -> int:
        return self.trial.num_levels

    @property
    def is_discrete(self) -> bool:
        """False for slices of a continuum, and for a signal that wanders with no levels that stand apart."""
        apart = self.num_levels > 1 and least_separation(self.states) >= OVERLAP
        return self.trial.flaw != SLICES and (apart or not self.wander.is_marked)

    @property
    def is_clear(self) -> bool:
        """Whether a fit with one level fewer could not possibly do."""
        return (
            not self.trial.flaw
            and least_separation(self.states) >= CLEAR
            and self.states.frames.min() >= CLEAR_FRAMES
        )


def _states(data: Prepared, estimate: Estimate) -> States:
    states = data.viewpoint().states(data.snapshot(estimate))
    return states._with_shape(estimate.prior, data.survey.scale)


def _criterion(search: Search, estimate: Estimate) -> float:
    data = search.data
    count = count_parameters(data.design, data.design.num_priors) + count_shapes(data.design, estimate.prior)
    return search.total(estimate) + data.bound_offset - count * price(data.num_traces)


def _assess(search: Search, estimate: Estimate) -> LevelFit:
    data, criterion = search.data, _criterion(search, estimate)
    if not np.isfinite(criterion):
        raise ValueError("The bound is not finite, so no model can be compared. Look for extreme values.")
    order = state_order(data.design, _states(data, estimate))
    estimate = reordered(estimate, order, np.zeros((data.design.num_groups, 1), int), data.trace_groups)
    states, residuals = _states(data, estimate), residuals_of(data, estimate)
    wander = measure_wander(residuals, price(data.num_traces))
    trial = LevelTrial(data.design.num_levels, criterion, wander.gain, level_flaw(states))
    return LevelFit(data, estimate, states, residuals, wander, trial)


def _grown(search: Search, fewer: LevelFit) -> Estimate:
    """The best of several places for one more level. Only one that pays gets a search of its own."""
    data = search.data

    def lead(estimate: Estimate) -> float:
        return _criterion(search, estimate) - fewer.trial.criterion

    def counts(estimate: Estimate) -> bool:
        return not level_flaw(_states(data, estimate))

    runs = search.side_by_side(one_more_level(data, fewer.data, fewer.estimate, fewer.residuals), TRIAL_STEPS)
    hopeful = [run for run in runs if counts(run.estimate)][:NUM_HOPEFUL]
    if hopeful and lead(hopeful[0].estimate) <= 0:  # A level that overlaps another is slow to pay.
        runs = search.side_by_side([run.following for run in hopeful], LEARNING_STEPS)
        hopeful = [run for run in runs if counts(run.estimate)]
    best = (hopeful or runs)[0].estimate
    for _ in range(TRIAL_ROUNDS):
        if not counts(best):
            break
        if lead(best) > 0:
            return search.converge(search.explore(best, relocate=True).position)[0]
        before, best = best, search.round(best)
        if not may_catch_up(-lead(best), search.total(best) - search.total(before)):
            break
    return best


@dataclasses.dataclass
class LevelSearch:
    """The fits of several numbers of levels to one set of traces.

    Attributes:
        new_search: gives a fresh search for a number of levels, and the position that it grows from.
        most: the most levels to try.
        fits: by their numbers of levels.
    """

    new_search: Callable[[int, Position | None], Search]
    most: int
    fits: dict[int, LevelFit] = dataclasses.field(default_factory=dict)

    def fit(self, num_levels: int, fewer: LevelFit | None = None) -> LevelFit:
        """From the usual starts, or from a fit with one level `fewer`."""
        search = self.new_search(num_levels, fewer and fewer.estimate.position)
        compile_search(search)
        if fewer is None and num_levels < self.most and not self.fits:
            # One more level is always tried, so it may as well compile while this fit runs.
            compile_search(self.new_search(num_levels + 1, None))
        mark = search.restore()
        estimate = _grown(search, fewer) if fewer is not None and mark is None else search.run(None, mark)[0]
        found, earlier = _assess(search, estimate), self.fits.get(num_levels)
        if earlier is None or not found.trial.flaw:
            self.fits[num_levels] = found
        return found

    @property
    def best(self) -> LevelFit:
        """The fit with the highest score, of those in which every level counts."""
        return max(self.fits.values(), key=lambda each: (not each.trial.flaw, each.trial.score))

    def _guess(self) -> int:
        return min(max(count_peaks(self.new_search(2, None).data), 2), MAX_GUESS, self.most)

    def exactly(self) -> LevelFit:
        """The best fit with the `most` levels. Unless they are clear, they are also grown one at a time."""
        direct = self.fit(self.most)
        if direct.is_clear or self._guess() == self.most:
            return direct
        grown = self.fit(self._guess())
        while grown.num_levels < self.most:
            grown = self.fit(grown.num_levels + 1, grown)
        return max(direct, grown, key=lambda each: (not each.trial.flaw, each.trial.criterion))

    def run(self, stop: Callable[[LevelFit], bool] | None) -> LevelFit:
        """The best fit, or the first one for which `stop` holds. A continuum gets one level."""
        for num_levels in range(self._guess(), 0, -1):
            lowest = self.fit(num_levels)
            if stop and stop(lowest):
                return lowest
            if lowest.is_clear:
                break
        current = max(self.fits.values(), key=lambda each: (not each.trial.flaw, each.trial.criterion))
        while current.num_levels < min(self.most, self.best.num_levels + PATIENCE):
            larger = self.fit(current.num_levels + 1, current)
            if larger.trial.criterion > current.trial.criterion and stop and stop(larger):
                return larger
            if larger.trial.flaw or larger.trial.criterion <= current.trial.criterion:
                break
            current = larger
        if not self.best.is_discrete and 1 in self.fits and not self.fits[1].is_discrete:
            for size, each in self.fits.items():
                if size > 1:
                    self.fits[size] = each._replace(trial=dataclasses.replace(each.trial, flaw=SLICES))
        return self.best
