"""The stages of a discovery: the levels, the measurement, the scheme, and a full fit of each that ties."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import Traces
from hbjax.ensemble.em import Position
from hbjax.ensemble.outliers import RELATIVE_WIDTHS
from hbjax.fitting.complexity import count_shapes, price
from hbjax.fitting.design import Design
from hbjax.fitting.discovery import account, blinks, graphs
from hbjax.fitting.discovery.finishing import start_for
from hbjax.fitting.discovery.levels import LevelFit, LevelSearch
from hbjax.fitting.discovery.memo import Memo
from hbjax.fitting.discovery.pooled import PooledData, PooledFit
from hbjax.fitting.discovery.schemes import MAX_GRAPHS, Ranked, SchemeSearch
from hbjax.fitting.discovery.scoring import FINE, Scorer
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.residuals import residuals_of
from hbjax.fitting.result import Fit
from hbjax.fitting.room import Room
from hbjax.fitting.running import new_search, run_fit
from hbjax.fitting.search import Effort, Search
from hbjax.fitting.selection import of_discovery
from hbjax.kinetics.rates import generator
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.trees import seed_of
from hbjax.results.findings import Findings, LevelTrial, SchemeTrial
from hbjax.support.files.atomic import PathLike
from hbjax.support.progress import Report
from hbjax.support.selection import TIE, Selection
from hbjax.support.text import count
from hbjax.support.threads import in_threads

LEVEL_EFFORT = Effort(search_rounds=4, max_steps=40, tolerance=0.3)
"""A number of levels is judged by nats, not by thousandths of them."""

MAX_DARK_STATES = 2
"""The levels are sought again after masking at most this many kinds of blink."""

MAX_TIES = 8
"""The most tied schemes that get a fit of their own."""


class Known(NamedTuple):
    """What the user has pinned. Each is an option of `hb.discover`, and None leaves it to the data."""

    max_states: int
    num_levels: int | None
    levels: tuple[int, ...] | None
    scheme: Scheme | None
    blur: bool | None
    outliers: bool | None
    keep_blinks: bool


@dataclasses.dataclass
class Discovery:
    """One run of `hb.discover`.

    Attributes:
        traces: the data, in which blinks are masked as they are found.
        design: the model of the measurement, which is pruned once the levels are known.
        known: what is not in question.
        effort: that of the final fits.
        key, group, folder: the seed, the devices, and where checkpoints go.
        report: the progress bar.
        replicates: as in `hb.fit`.
        room: the model that all its fits are special cases of.
        said: what has been decided, in words.
        warnings: what the user should know before trusting it.
    """

    traces: Traces
    design: Design
    known: Known
    effort: Effort
    key: int | PRNGKeyArray
    group: ProcessGroup
    folder: PathLike | None
    report: Report
    replicates: Sequence[Hashable] | None
    room: Room
    said: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def _progress(self, stage: str, done: float) -> Report:
        """A report for the whole discovery's bar, on which a stage stands still."""
        return lambda phase, steps, bound, own: self.report(stage, steps, bound, done)

    def _level_search(self, num_levels: int, start: Position | None = None) -> Search:
        design = dataclasses.replace(self.design, num_states=num_levels, copies=1)
        report = self._progress(count(num_levels, "level"), 0.1 + 0.4 * num_levels / (num_levels + 3))
        arguments = self.traces, design, LEVEL_EFFORT, self.key, report, self.group
        return new_search(*arguments, start=start, folder=self.folder, room=self.room)

    def _is_blinks(self, fit: LevelFit) -> bool:
        return blinks.dark_stretches(fit, self.traces) is not None

    def find_levels(self) -> tuple[LevelFit, tuple[LevelTrial, ...]]:
        """The best fit of the levels, and all that were tried. Blinks are masked as they are found."""
        known = self.known
        if known.num_levels is not None:
            best = LevelSearch(self._level_search, known.num_levels).exactly()
            return best, (best.trial,)
        for attempts_left in range(0 if known.keep_blinks else MAX_DARK_STATES, -1, -1):
            search = LevelSearch(self._level_search, known.max_states)
            best = search.run(self._is_blinks if attempts_left else None)
            if not attempts_left or (found := blinks.dark_stretches(best, self.traces)) is None:
                break
            self.traces = blinks.without(self.traces, *found)
        if best.num_levels == known.max_states:
            self.warnings.append(f"The levels reached max_states={known.max_states}. More may fit better.")
        return best, tuple(search.fits[size].trial for size in sorted(search.fits))

    def _decide(self, option: str, gain: float) -> bool:
        """Keep blur or outliers in the design only if they gain something, and say so."""
        changes: dict[str, Any] = {option: bool(gain > 0)}
        self.design = dataclasses.replace(self.design, **changes)
        self.said.append(account.about_switch(option, gain > 0, gain))
        return gain > 0

    def decide_noise(self, levels: LevelFit) -> None:
        """Drop the shapes if every level stayed Gaussian, and the outliers unless they pay for themselves."""
        if self.design.noise_shape:
            self.said.append(account.about_shape(levels))
            shaped = count_shapes(self.design, levels.estimate.prior) > 0
            self.design = dataclasses.replace(self.design, noise_shape=shaped)
        if self.known.outliers is not None:
            self.said.append(account.about_switch("outliers", self.known.outliers, None))
        elif self.design.outliers:
            residuals, position = levels.residuals, levels.estimate.position
            if position.posterior.blur and not self.design.blur:  # Sharp jumps look like outliers to blur.
                sharp = position._replace(posterior=dataclasses.replace(position.posterior, blur=False))
                residuals = residuals_of(levels.data, levels.estimate._replace(position=sharp))
            # Without outliers, each frame would lose the factor by which they raise its weight.
            stray = np.minimum(residuals.stray.astype(float), 1 - 1e-9)
            cost = (1 + len(RELATIVE_WIDTHS)) * price(levels.data.num_traces)
            self._decide("outliers", -np.sum(np.log1p(-stray) + stray) - cost)

    def decide_blur(self, levels: LevelFit) -> tuple[PooledData, PooledFit]:
        """The frames with or without blur, and their rates with one state on each level."""
        data, scheme = PooledData.of(levels.data, levels.estimate), graphs.saturated(range(levels.num_levels))
        rates, _ = generator(
            levels.states.transition_matrix, np.ones(levels.num_levels, bool), scheme.allowed
        )
        fit = data.fit(scheme, np.tile(rates, (len(data.first), 1, 1)), FINE)
        if self.known.blur is not None:
            self.said.append(account.about_switch("blur", self.known.blur, None))
        elif levels.num_levels == 1:
            self.design = dataclasses.replace(self.design, blur=False)
        elif self.design.blur:
            sharp = data.without_blur()
            rival = sharp.fit(scheme, fit.rates, FINE)
            if not self._decide("blur", fit.log_likelihood - rival.log_likelihood):
                return sharp, rival
        return data, fit

    def find_schemes(self, levels: LevelFit, data: PooledData, visible: PooledFit) -> list[Ranked]:
        """The schemes that were tried, from the best down."""
        known, cost = self.known, price(levels.data.num_traces)
        if levels.num_levels == 1 or not (levels.is_discrete or known.levels):
            return [Ranked(visible, 0.0, False)]
        checkpoint = self._level_search(levels.num_levels).checkpoint

        def new_scorer(frames: PooledData, name: str) -> Scorer:
            def report(stage: str) -> None:
                self.report(stage, 1, levels.trial.criterion, 0.6)

            seed, memo = seed_of(self.key).tolist(), Memo.beside(checkpoint, name)
            return Scorer(frames, visible.rates, cost, seed, report, memo, levels.data.layout.workers)

        scorer = new_scorer(data, "schemes")
        if known.scheme is not None:
            self.said.append("Scheme: as given.")
            return [Ranked(scorer.score([known.scheme])[0].fit, 0.0, False)]
        # Excursions are measured beside the hidden states, or they would take the brief visits to those.
        widest = SchemeSearch(scorer).widest(known.max_states, known.levels)[-1]
        if (allowing := data.with_excursions(widest.fit, cost)) is not data:
            scorer = new_scorer(allowing, "excursions")
        search = SchemeSearch(scorer)
        ranked = search.run(known.max_states, known.levels)
        best, trials = ranked[0].fit.scheme, [_as_trial(each, data) for each in ranked]
        self.said += [account.about_states(trials, scorer.variety_of(best)), account.about_jumps(trials)]
        self.said += account.about_ties(trials, self.traces.dt)
        if scorer.jumps(visible).clip(0).sum() < 1:
            self.warnings.append(
                "No jump was seen. Each molecule stays on its level, so the links mean nothing."
            )
        if search.fleeting_gain > TIE:
            self.warnings.append(
                "The dwell times point to a hidden state that is too brief to be told from "
                "noise. Shorter frames would show whether it is real."
            )
        if best.levels.count(0) > 1 and blinks.has_dark_acceptor(self.traces):
            self.warnings.append(
                "The acceptor blinks, and its briefest blinks cannot be told from visits to the lowest "
                "level. A short-lived state there may be made of them."
            )
        if search.exhausted:
            self.warnings.append(f"The search stopped after {MAX_GRAPHS} graphs. A better one may remain.")
        if known.levels is None and best.num_states == known.max_states > levels.num_levels:
            self.warnings.append(f"The states reached max_states={known.max_states}. More may fit better.")
        return ranked

    def full_fit(self, levels: LevelFit, data: PooledData, pooled: PooledFit, notes: Sequence[str]) -> Fit:
        """The hierarchical fit of one scheme, from its pooled rates."""
        design = dataclasses.replace(self.design, num_states=pooled.scheme.num_states, scheme=pooled.scheme)
        start = start_for(design, levels.estimate, pooled, data)
        arguments = self.traces, design, self.effort, self.key, self._progress("final fits", 0.85), self.group
        options: dict[str, Any] = {"folder": self.folder, "replicates": self.replicates, "room": self.room}
        return Fit._of(run_fit(*arguments, start=start, notes=notes, **options))

    def run(self, notes: Sequence[str]) -> Selection[Fit]:
        """All stages, and all again if a hidden state turns out to be blinks. Each fit gets the `notes`."""
        if not self.known.keep_blinks and (dark := blinks.dark_frames(self.traces)).any():
            self.traces = blinks.without(self.traces, dark, "in which both dyes are dark")
        again = dataclasses.replace(self, said=list(self.said), warnings=[])
        found = self._once(notes)
        pinned = self.known.keep_blinks or self.known.levels is not None
        if pinned or (blinking := blinks.dark_hidden_stretches(found.best)) is None:
            return found
        again.traces = blinks.without(self.traces, *blinking)
        return again._once(notes)

    def _once(self, notes: Sequence[str]) -> Selection[Fit]:
        levels, level_trials = self.find_levels()
        self.said.append(account.about_levels(levels.trial, level_trials, self.known.num_levels is not None))
        wandering = list(account.about_wander(levels))
        data, visible = self.decide_blur(levels)
        self.decide_noise(levels)
        ranked = self.find_schemes(levels, data, visible)

        ties = [each for each in ranked if each.tied]
        if len(ties) > MAX_TIES:
            self.warnings.append(f"{len(ties)} schemes tie. Only the first {MAX_TIES} have fits in ties.")
        chosen = ranked[0], *ties[:MAX_TIES]
        fits = in_threads(
            lambda each: self.full_fit(levels, data, each.fit, [*notes, *wandering]),
            chosen,
            levels.data.layout.workers,
        )
        findings = Findings(
            discrete=levels.is_discrete,
            account=tuple(self.said),
            levels=level_trials,
            schemes=tuple(_as_trial(each, data) for each in ranked),
            notes=(*wandering, *self.warnings),
        )
        return of_discovery(fits, findings)


def _as_trial(ranked: Ranked, data: PooledData) -> SchemeTrial:
    """With the mean rates of all groups."""
    rates = np.average(ranked.fit.rates, 0, data.frames.sum(1))
    return SchemeTrial(ranked.fit.scheme, rates, ranked.criterion, ranked.tied)
