"""The first stage of a discovery: how many levels the signal has.

Each number of levels is an ordinary hierarchical fit with one state on each, so molecules may differ. It gets
whatever offsets, baseline, memory and static molecules pay for it, so a continuum competes as one level with
memory. Every number costs a compilation. The search therefore starts at the peaks of the histogram, goes down
only while the levels are in doubt, and goes up only while one more level pays.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from hbjax.ensemble.em import Estimate
from hbjax.families import NormalGamma
from hbjax.inference.data import FitData
from hbjax.inference.instrument_search import LARGE_GAIN, NEW_OPTIMUM
from hbjax.inference.noise_shapes import gain_of_own_noises, residuals_of
from hbjax.inference.ordering import in_order
from hbjax.inference.restarts import may_catch_up
from hbjax.inference.search import LEARNING_STEPS, TRIAL_STEPS, Search
from hbjax.inference.trials import Trial, Trials, best_trial
from hbjax.model.description import SHAPE_PARAMETERS, Model, penalty
from hbjax.results.findings import LevelTrial
from hbjax.results.states import ONE_LEVEL, OVERLAP, States, fleeting_state, separations
from hbjax.selection.level_proposals import count_peaks, one_more_level
from hbjax.selection.measurement import instrument_search, without_parts, without_static
from hbjax.support.selection import choose


def least_separation(states: States) -> float:
    """The distance between the two closest levels, in noises."""
    return float(separations(states)[np.triu_indices(len(states.level), 1)].min(initial=np.inf))


def level_flaw(states: States) -> str:
    """Why not every state is a level, or an empty string.

    Such a state may well raise the criterion, as a hidden state or as a part of the noise. Those are for the
    search of schemes, and for the measurement.
    """
    if not states.used.all():
        return "a level is unused"
    if fleeting_state(states, np.arange(len(states.level))) is not None:
        return "a level does not last"
    return "two levels coincide" if least_separation(states) < ONE_LEVEL else ""


CLEAR = 4.0
"""Levels this many noises apart are beyond doubt. Slices of a continuum are at most 3.5 apart."""

CLEAR_FRAMES = 100
"""Nor is a level beyond doubt with fewer frames than this."""

LONG_RECORD = 2000
"""One trace of this many frames is first tried with one noise for all states."""

MISFIT = 0.005
"""It fits if it loses fewer nats a frame than this, as do two equally common noises that are 15% apart."""

MAX_GUESS = 5
"""The search starts with at most this many levels."""

PATIENCE = 2
"""It stops once this many further levels have only described what memory or a baseline describes better."""

FREQUENT_JUMPS = 0.1
"""With a jump in this share of the frames, a blur that is not there often earns a false level."""

NUM_HOPEFUL = 2
"""This many places for a new level get more steps, if the first few did not decide."""

TRIAL_ROUNDS = 5
"""The most rounds that a new level gets before it must pay."""


class LevelFit(NamedTuple):
    """The fits of one number of levels, with one state on each.

    Attributes:
        plain: that of the frames as they were recorded.
        corrected: the best with an instrument, if any part of one pays.
        best: the best in which every level counts, without the static molecules if that pays. Its states are
            numbered from low to high.
        states: those of the best or, if that does better without its blur, of that fit.
        trial: how they scored.
    """

    plain: Trial
    corrected: Trial
    best: Trial
    states: States
    trial: LevelTrial

    @property
    def data(self) -> FitData:
        return self.best.data

    @property
    def estimate(self) -> Estimate:
        return self.best.estimate

    @property
    def num_levels(self) -> int:
        return self.trial.num_levels

    @property
    def parts(self) -> list[str]:
        """Those of its instrument."""
        return self.best.model.instrument.parts if self.best.model.instrument else []

    @property
    def is_discrete(self) -> bool:
        """False for one level about which the signal wanders."""
        instrument = self.best.model.instrument
        wanders = instrument is not None and (instrument.drift > 0 or "memory" in instrument.parts)
        return self.num_levels > 1 or not wanders

    @property
    def may_be_slices(self) -> bool:
        """Whether noise with memory carries the signal from one level to the next."""
        instrument = self.best.model.instrument
        return instrument is not None and instrument.memory > 0 and least_separation(self.states) < OVERLAP

    @property
    def is_clear(self) -> bool:
        """Whether a fit with one level fewer could not possibly do."""
        return (
            not self.trial.flaw
            and self.best.model.static is None
            and "offsets" not in self.parts
            and least_separation(self.states) >= CLEAR
            and self.states.frames.min() >= CLEAR_FRAMES
        )


def _states(trial: Trial) -> States:
    data = trial.data
    states = data.viewpoint().states(data.snapshot(trial.estimate))
    return states._with_shape(trial.estimate.prior, data.survey.scale)


def _grown(trials: Trials, search: Search, fewer: Trial, *, brief: bool = False) -> Trial:
    """The best of several places for one more level. Unless `brief`, one that pays gets a search."""

    def lead(estimate: Estimate) -> float:
        return Trial(search, estimate).criterion - fewer.criterion

    def counts(estimate: Estimate) -> bool:
        return not level_flaw(_states(Trial(search, estimate)))

    starts = one_more_level(search.data, fewer.data, fewer.estimate, residuals_of(fewer.data, fewer.estimate))
    runs = search.side_by_side(list(map(search.under_fixed, starts)), TRIAL_STEPS)
    hopeful = [run for run in runs if counts(run.estimate)][:NUM_HOPEFUL]
    if hopeful and lead(hopeful[0].estimate) <= 0:  # A level that overlaps another is slow to pay.
        runs = search.side_by_side([run.following for run in hopeful], LEARNING_STEPS)
        hopeful = [run for run in runs if counts(run.estimate)]
    best = (hopeful or runs)[0].estimate
    for _ in range(0 if brief else TRIAL_ROUNDS):
        if not counts(best):
            break
        if lead(best) > 0:
            explored = search.explore(best, relocate=True)
            # The search may trade a rare level for a hidden state on a common one.
            best = search.converge((explored if counts(explored) else best).position)[0]
            break
        before = best
        best = search.round(best)
        if not may_catch_up(-lead(best), search.total(best) - search.total(before)):
            break
    return trials.with_noise_learned(Trial(search, best))


def _best_of(fits: list[LevelFit]) -> LevelFit:
    """The fit with the highest score, of those in which every level counts."""
    best, _ = choose([fit.trial.score for fit in fits], [not fit.trial.flaw for fit in fits])
    return fits[best]


@dataclasses.dataclass
class LevelSearch:
    """The fits of several numbers of levels to one set of traces.

    Attributes:
        trials_for: gives the maker of the candidates with a number of levels.
        model: theirs, but for that number.
        extras: as `open_extras` gives them.
        most: the most levels to try.
        fits: by their numbers of levels.
    """

    trials_for: Callable[[int], Trials]
    model: Model
    extras: Mapping[str, bool | None]
    most: int
    fits: dict[int, LevelFit] = dataclasses.field(default_factory=dict)

    def search(self, num_levels: int, fewer: Trial | None = None) -> Search:
        """A search on the frames as they were recorded, from the usual starts or from a smaller fit."""
        model = dataclasses.replace(fewer.model if fewer else self.model, num_states=num_levels)
        return self.trials_for(num_levels).search(model, fewer and fewer.estimate.position, checkpoint=True)

    def _plain(self, num_levels: int, fewer: LevelFit | None) -> Trial:
        trials = self.trials_for(num_levels)
        search = self.search(num_levels, fewer and fewer.plain)
        search.compile_ahead()
        if fewer is None and num_levels < self.most and not self.fits:
            # One more level is always tried, so it may as well compile while this fit runs.
            self.search(num_levels + 1).compile_ahead()
        mark = search.restore()
        if fewer is not None and mark is None:
            # Where an instrument is far ahead, this fit is only a start for another.
            is_behind = fewer.trial.wander > LARGE_GAIN * search.data.num_observed and bool(fewer.parts)
            return _grown(trials, search, fewer.plain, brief=is_behind)
        return trials.with_noise_learned(Trial(search, search.run(None, mark)[0]))

    def _corrected(self, plain: Trial, neighbour: LevelFit | None) -> list[Trial]:
        """With the instrument that is learned from the plain fit, and from that of a neighbouring fit."""
        trials = self.trials_for(plain.model.num_levels)
        known = None
        if neighbour is not None and (similar := neighbour.corrected).model.instrument is not None:
            model = dataclasses.replace(similar.model, num_states=plain.model.num_states)
            if neighbour.num_levels < model.num_levels:
                known = _grown(trials, trials.search(model, similar.estimate.position), similar)
            else:
                known = trials.searched(model)
        return instrument_search(trials, self.extras).run(plain, known)

    def _sharp_if_better(self, trial: Trial) -> Trial:
        """Without its blur, if that is in question and does not pay. Further levels could make up for it."""
        trials = self.trials_for(trial.model.num_levels)
        counts = trial.level_counts.sum(0)
        is_busy = np.trace(counts) < (1 - FREQUENT_JUMPS) * counts.sum()
        room = trial.data.layout.room
        is_cheap = room is not None and room.instants  # It then needs no compilation.
        if not ((is_busy or is_cheap) and trial.model.blur and trials.options.blur is None):
            return trial
        return best_trial(trial, without_parts(trials, trial, "blur"))

    def _assessed(self, plain: Trial, rivals: list[Trial]) -> LevelFit:
        """The fit from these rivals. It is kept, unless a better one has its number of levels."""
        num_levels = plain.model.num_levels
        best = best_trial(*([each for each in rivals if not level_flaw(_states(each))] or rivals))
        best = without_static(self.trials_for(num_levels), best, self.extras)
        best = best._replace(estimate=in_order(best.data, best.estimate))
        judged = self._sharp_if_better(best)
        states = _states(judged)
        criterion = plain.criterion + judged.criterion - best.criterion
        trial = LevelTrial(num_levels, criterion, best.criterion - plain.criterion, level_flaw(states))
        assessed = LevelFit(plain, best_trial(*rivals), best, states, trial)
        self.fits[num_levels] = _best_of([self.fits.get(num_levels, assessed), assessed])
        return assessed

    def fit(self, num_levels: int, fewer: LevelFit | None = None) -> LevelFit:
        """From the usual starts, or from a fit with one level `fewer`."""
        plain = self._plain(num_levels, fewer)
        if not np.isfinite(plain.criterion):
            raise ValueError("The bound is not finite, so no model can be compared. Look for extreme values.")
        assessed = self._assessed(plain, self._corrected(plain, fewer or self.fits.get(num_levels + 1)))
        if fewer and max(assessed.corrected.criterion, assessed.trial.score) > fewer.trial.score:
            self._lend_instrument(assessed.corrected)
        return assessed

    def _lend_instrument(self, lender: Trial) -> None:
        """A lead may come from a better instrument, and not from a level. So fewer levels try it too."""
        found = lender.model.instrument
        fewer = self.fits.get(lender.model.num_levels - 1)
        if found is None or fewer is None:
            return
        trials = self.trials_for(fewer.num_levels)
        search = instrument_search(trials, self.extras)
        start = trials.sketched(dataclasses.replace(lender.model, num_states=fewer.num_levels))
        again = search.crossed(search.ascended(start, filtered=bool(found.filter)))
        self._assessed(fewer.plain, [again])
        if again.criterion > max(fewer.corrected.criterion + NEW_OPTIMUM, lender.criterion):
            self._lend_instrument(again)

    @property
    def best(self) -> LevelFit:
        """The fit with the highest score, of those in which every level counts."""
        return _best_of(list(self.fits.values()))

    def _guess(self) -> int:
        return min(max(count_peaks(self.search(2).data), 2), MAX_GUESS, self.most)

    def exactly(self) -> LevelFit:
        """The best fit with the `most` levels. Unless they are clear, they are also grown one at a time."""
        direct = self.fit(self.most)
        if direct.is_clear or (self._guess() == self.most and not direct.trial.flaw) or self.most == 1:
            return direct
        # A fit in which two levels coincide has found the others, and has missed a rare one.
        grown = self.fit(self.most - 1 if direct.trial.flaw else self._guess())
        while grown.num_levels < self.most:
            grown = self.fit(grown.num_levels + 1, grown)
        return self.fits[self.most]

    def run(self, stop: Callable[[LevelFit], bool] | None) -> LevelFit:
        """The best fit, or the first one for which `stop` holds."""
        for num_levels in range(self._guess(), 0, -1):
            lowest = self.fit(num_levels)
            if stop and stop(lowest):
                return lowest
            if lowest.is_clear:
                break
        largest = max(size for size, fit in self.fits.items() if size == 1 or not fit.trial.flaw)
        # If a smaller fit leads with other parts of the instrument, the larger ones have yet to try those.
        if self.best.parts and self.best.parts != self.fits[largest].parts:
            stopped = self._climb(self.best, stop)
            if stopped or largest + 1 in self.fits:
                return stopped or self.best
        return self._climb(self.fits[largest], stop) or self.best

    def _climb(self, current: LevelFit, stop: Callable[[LevelFit], bool] | None) -> LevelFit | None:
        """Add levels for as long as they pay. Return the first fit for which `stop` holds, if any."""
        while current.num_levels < min(self.most, self.best.num_levels + PATIENCE):
            larger = self.fit(current.num_levels + 1, current)
            current = self.fits[current.num_levels]
            # Memory or a baseline may stand in for several levels, until all of those are there.
            is_changing = larger.parts != current.parts and larger.trial.criterion > current.trial.criterion
            pays = larger.trial.score > current.trial.score or is_changing
            if pays and stop and stop(larger):
                return larger
            if larger.trial.flaw or not pays:
                break
            current = larger
        return None


def _one_noise_fits(alike: Trial) -> bool:
    """Whether its residuals are Gaussian and alike on all levels, as nearly as matters or can be told."""
    data = alike.data
    by_chance = data.model.num_levels * (1 + SHAPE_PARAMETERS) * penalty(data.num_traces)
    return gain_of_own_noises(data, alike.estimate) < by_chance + MISFIT * data.num_observed


def with_one_noise(
    search: LevelSearch, run: Callable[[LevelSearch], LevelFit]
) -> tuple[LevelSearch, LevelFit] | None:
    """The search with one Gaussian noise for all states, and what `run` found, if that fits one long record.

    It comes first, because a state with a noise and a shape of its own can cover two levels. That frees
    another to follow hidden kinetics, which may gain more than the level was worth.
    """
    model = search.model
    if not (model.kind == "shared" and model.prior is None and isinstance(model.family, NormalGamma)):
        return None
    data = search.search(2).data
    if data.num_traces > 1 or data.num_observed < LONG_RECORD or model.clipping is not None:
        return None
    noise = float(data.survey.noise * data.survey.scale)
    alike = dataclasses.replace(
        search, model=dataclasses.replace(model, noise=noise, noise_shape=False), fits={}
    )
    best = run(alike)
    fits = not best.trial.flaw and _one_noise_fits(best.best)
    return (alike, best) if fits else None
