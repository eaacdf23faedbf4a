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
from hbjax.inference.data import FitData
from hbjax.inference.noise_shapes import Residuals, residuals_of
from hbjax.inference.ordering import in_order
from hbjax.inference.restarts import may_catch_up
from hbjax.inference.search import LEARNING_STEPS, TRIAL_STEPS, Search
from hbjax.model.description import penalty
from hbjax.results.findings import LevelTrial
from hbjax.results.states import ONE_LEVEL, OVERLAP, States, fleeting_state, separations
from hbjax.selection.autocorrelation import Autocorrelation, measure_autocorrelation
from hbjax.selection.level_proposals import count_peaks, one_more_level
from hbjax.selection.measurement import trial_criterion
from hbjax.support.selection import choose

STRAY_SPREAD, STRAY_REACH = 2.0, 3.0
"""A state is no level if it varies between molecules this many times as much as the others do, and has two of
them within this many of its spreads. That is the distance within which any two states overlap."""

MAX_LEAPS = 0.1
"""Levels form a ladder if no more than this fraction of the jumps skip one."""

NO_GAP = 2.0
"""Between levels that are fewer noises apart than this, the histogram has no dip."""

SLICES = "the levels are slices of a continuum"


def ladder_gap(states: States) -> float:
    """The widest gap between neighbouring levels, in noises, if the signal steps only between neighbours."""
    rank = np.argsort(np.argsort(states.level.reshape(len(states.level), -1)[:, 0]))
    jumps = states.frames[:, None] * states.transition_matrix
    distance = np.abs(np.subtract.outer(rank, rank))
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

    search: Search
    estimate: Estimate
    states: States
    residuals: Residuals
    autocorrelation: Autocorrelation
    trial: LevelTrial

    @property
    def data(self) -> FitData:
        return self.search.data

    @property
    def num_levels(self) -> int:
        return self.trial.num_levels

    @property
    def is_discrete(self) -> bool:
        """False for slices of a continuum, and for a signal that wanders with no levels that stand apart."""
        apart = self.num_levels > 1 and least_separation(self.states) >= OVERLAP
        return self.trial.flaw != SLICES and (apart or not self.autocorrelation.is_marked)

    @property
    def is_clear(self) -> bool:
        """Whether a fit with one level fewer could not possibly do."""
        return (
            not self.trial.flaw
            and least_separation(self.states) >= CLEAR
            and self.states.frames.min() >= CLEAR_FRAMES
        )


def _states(data: FitData, estimate: Estimate) -> States:
    states = data.viewpoint().states(data.snapshot(estimate))
    return states._with_shape(estimate.prior, data.survey.scale)


def _assess(search: Search, estimate: Estimate) -> LevelFit:
    data = search.data
    criterion = trial_criterion(search, estimate)
    if not np.isfinite(criterion):
        raise ValueError("The bound is not finite, so no model can be compared. Look for extreme values.")
    estimate = in_order(data, estimate)
    states = _states(data, estimate)
    residuals = residuals_of(data, estimate)
    autocorrelation = measure_autocorrelation(residuals, penalty(data.num_traces))
    trial = LevelTrial(data.model.num_levels, criterion, autocorrelation.gain, level_flaw(states))
    return LevelFit(search, estimate, states, residuals, autocorrelation, trial)


def _grown(search: Search, fewer: LevelFit) -> Estimate:
    """The best of several places for one more level. Only one that pays gets a search of its own."""
    data = search.data

    def lead(estimate: Estimate) -> float:
        return trial_criterion(search, estimate) - fewer.trial.criterion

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
        before = best
        best = search.round(best)
        if not may_catch_up(-lead(best), search.total(best) - search.total(before)):
            break
    return best


def _best_of(fits: list[LevelFit], score: Callable[[LevelTrial], float]) -> LevelFit:
    """The fit with the highest score, of those in which every level counts."""
    best, _ = choose([score(fit.trial) for fit in fits], [not fit.trial.flaw for fit in fits])
    return fits[best]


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
        search.compile_ahead()
        if fewer is None and num_levels < self.most and not self.fits:
            # One more level is always tried, so it may as well compile while this fit runs.
            self.new_search(num_levels + 1, None).compile_ahead()
        mark = search.restore()
        estimate = _grown(search, fewer) if fewer is not None and mark is None else search.run(None, mark)[0]
        assessed = _assess(search, estimate)
        earlier = self.fits.get(num_levels)
        if earlier is None or not assessed.trial.flaw:
            self.fits[num_levels] = assessed
        return assessed

    @property
    def best(self) -> LevelFit:
        """The fit with the highest score, of those in which every level counts."""
        return _best_of(list(self.fits.values()), lambda trial: trial.score)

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
        return _best_of([direct, grown], lambda trial: trial.criterion)

    def run(self, stop: Callable[[LevelFit], bool] | None) -> LevelFit:
        """The best fit, or the first one for which `stop` holds. A continuum gets one level."""
        for num_levels in range(self._guess(), 0, -1):
            lowest = self.fit(num_levels)
            if stop and stop(lowest):
                return lowest
            if lowest.is_clear:
                break
        current = _best_of(list(self.fits.values()), lambda trial: trial.criterion)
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
