"""The stages of a discovery: the levels, the measurement, the scheme, and a full fit of each that ties."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Int

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Estimate, Position
from hbjax.fitting.fitting import fit_with
from hbjax.fitting.pipeline import fit_model
from hbjax.fitting.result import Fit
from hbjax.inference.room import Room
from hbjax.inference.static_search import kinds_of
from hbjax.inference.trials import Trials
from hbjax.kinetics.laws import Fixed, SameAs, check_jump
from hbjax.kinetics.rate_table import as_list
from hbjax.kinetics.rates import equilibrium, generator
from hbjax.kinetics.scheme import Scheme
from hbjax.model.description import Model, penalty
from hbjax.model.links import ConditionBins
from hbjax.model.options import DEFAULT_SHARE, Options, with_laws
from hbjax.numerics.trees import seed_of, take_on_host
from hbjax.results.findings import Findings, LevelTrial, SchemeTrial
from hbjax.selection import account, graphs, measurement
from hbjax.selection.comparison import of_discovery
from hbjax.selection.levels import LevelFit, LevelSearch, with_one_noise
from hbjax.selection.measurement import (
    Decision,
    as_decided,
    decide,
    with_account,
    with_exact_rival,
)
from hbjax.selection.pooled import GroupRates, PooledData, PooledFit
from hbjax.selection.schemes import FINE, MAX_GRAPHS, Memo, Ranked, SchemeSearch, Scorer, states_last
from hbjax.selection.signal import (
    DarkFrames,
    dark_frames,
    dark_hidden_stretches,
    dark_stretches,
    without_blinks,
)
from hbjax.support.devices import in_threads
from hbjax.support.notes import Note, of_kind
from hbjax.support.progress import Report
from hbjax.support.selection import TIE, Selection
from hbjax.support.text import count

START_JUMPS, START_FRAMES = 20.0, 1e5
"""With hidden states, a start is as firm as this many of a state's rarest jump, or this many frames."""

MAX_DARK_STATES = 2
"""The levels are sought again after masking at most this many kinds of blink."""

MAX_TIES = 8
"""The most tied schemes that get a fit of their own."""


def _sharp_chain(scheme: Scheme, rates: GroupRates, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Concentrations for the first state and for the transitions, close about each set of these rates."""
    levels = np.array(scheme.levels)
    transition = np.maximum(scipy.linalg.expm(rates), 1 / START_FRAMES)
    rarest = np.where(scheme.allowed, transition, 1).min(2, keepdims=True)
    occupancy = np.array([equilibrium(each) for each in rates])
    initial = first[:, levels] * occupancy / (occupancy @ np.equal.outer(levels, levels))
    return START_JUMPS * initial + 1, transition * np.minimum(START_JUMPS / rarest, START_FRAMES)


def start_for(model: Model, estimate: Estimate, fit: PooledFit, data: PooledData) -> Position:
    """The position of `model` that has the levels of `estimate`, and the rates of `fit`."""
    levels = np.array(fit.scheme.levels)

    def converted(old: HMMDistribution, cells: np.ndarray | None) -> HMMDistribution:
        """The batch in the new model. Where states share a level, each takes the rates of its cell."""
        old = take_on_host(old, ...)
        initial = old.initial.concentration[:, levels]
        transition = old.transition.concentration[:, levels][..., levels]
        if model.shares_levels and cells is not None:
            sharp = _sharp_chain(fit.scheme, data.cell_rates(fit.scheme, fit.rates), data.first)
            initial, transition = (part[cells] for part in sharp)
        initial, transition = (
            eqx.tree_at(lambda part: part.concentration, old.initial, counts.astype(old.dtype))
            for counts in (initial, transition * model.allowed)
        )
        return dataclasses.replace(
            old, initial=initial, transition=transition, state_levels=model.state_levels
        )

    # A learned prior starts from the first cell of its group.
    of_groups = np.unique(data.owner, return_index=True)[1] if model.kind == "hierarchical" else None
    prior = converted(estimate.prior, of_groups)
    return Position(prior, estimate.position.log_weights, converted(estimate.posterior, data.cells))


class Known(NamedTuple):
    """What the user has pinned. Each is an option of `hb.discover`, and None leaves it to the data."""

    max_states: int
    num_levels: int | None
    levels: tuple[int, ...] | None
    scheme: Scheme | None
    keep_blinks: bool
    num_populations: int | None


@dataclasses.dataclass
class Discovery:
    """One run of `hb.discover`.

    Attributes:
        traces: the data, in which blinks are masked as they are found.
        model: that of the measurement, which is pruned once the levels are known. It has no link.
        parts: those of the measurement that the data are to decide.
        extras: as `open_extras` gives them.
        known: what else is not in question.
        options: those of the final fits.
        link: that of the laws, if the final fits are global. Only its covariates count.
        report: the progress bar.
        room: the model that all its fits are special cases of.
        said: what has been decided, in words.
        warnings: what the user should know before trusting it.
        kinds: each trace's kind, if kinds of molecule visit different levels.
    """

    traces: Traces
    model: Model
    parts: list[str]
    extras: Mapping[str, bool | None]
    known: Known
    options: Options
    link: Any
    report: Report
    room: Room
    said: list[str] = dataclasses.field(default_factory=list)
    warnings: list[Note] = dataclasses.field(default_factory=list)
    kinds: Int[np.ndarray, " traces"] | int = 0

    def _warn(self, statement: str, remedy: str = "") -> None:
        self.warnings.append(Note("search", statement, remedy))

    def _progress(self, stage: str, done: float) -> Report:
        """A report for the whole discovery's bar, on which a stage stands still."""
        return lambda phase, steps, bound, _: self.report(stage, steps, bound, done)

    def _searched(self, most: int, run: Callable[[LevelSearch], LevelFit]) -> tuple[LevelSearch, LevelFit]:
        """A search for up to so many levels, and the fit that `run` has chosen from it."""

        def trials_for(num_levels: int) -> Trials:
            report = self._progress(count(num_levels, "level"), 0.1 + 0.4 * num_levels / (num_levels + 3))
            return Trials(self.traces, self.options, report, self.room)

        search = LevelSearch(trials_for, self.model, self.extras, most)
        alike = None if self.options.noise_shape else with_one_noise(search, run)
        return alike or (search, run(search))

    def _is_blinks(self, fit: LevelFit) -> bool:
        return dark_stretches(fit, self.traces) is not None

    def find_levels(self) -> tuple[LevelFit, tuple[LevelTrial, ...]]:
        """The best fit of the levels, and all that were tried. Blinks are masked as they are found."""
        known = self.known
        if known.num_levels is not None:
            _, best = self._searched(known.num_levels, LevelSearch.exactly)
            return best, (best.trial,)
        for attempts_left in range(0 if known.keep_blinks else MAX_DARK_STATES, -1, -1):
            stop = self._is_blinks if attempts_left else None
            search, best = self._searched(known.max_states, functools.partial(LevelSearch.run, stop=stop))
            if not attempts_left or (dark := dark_stretches(best, self.traces)) is None:
                break
            self.traces = without_blinks(self.traces, dark)
        if best.num_levels == known.max_states:
            self._warn(
                f"The levels reached the limit of {known.max_states}.",
                "More may fit better: raise `max_states`.",
            )
        return best, tuple(search.fits[size].trial for size in sorted(search.fits))

    def decide_measurement(self, levels: LevelFit) -> tuple[LevelFit, Decision]:
        """Drop the parts of the measurement that do not pay, from the model and from the levels' fit."""
        trials = Trials(self.traces, self.options, self._progress("measurement", 0.5), self.room)
        decision = decide(trials, levels.best, self.parts)
        self.model = as_decided(self.model, decision)
        return levels._replace(best=decision.trial), decision

    @property
    def _groups(self) -> Int[np.ndarray, " traces"]:
        return self.model.groups.owner if self.model.groups else np.zeros(len(self.traces), int)

    def _cells(self) -> Int[np.ndarray, " traces"]:
        """The traces that have the same rates: those of one group, and of one kind or one condition."""
        conditions = self.kinds
        if self.link is not None and not self.link.is_driven:
            conditions = ConditionBins.of(self.link.covariates, np.ones(len(self.traces), bool)).owner
        return np.unique(self._groups * len(self.traces) + conditions, return_inverse=True)[1]

    def pool(self, levels: LevelFit) -> tuple[PooledData, PooledFit]:
        """The frames as weights on the levels, and their rates with one state on each level."""
        data = PooledData.of(levels.data, levels.estimate, self._cells())
        scheme = graphs.saturated(range(levels.num_levels))
        rates, _ = generator(
            levels.states.transition_matrix, np.ones(levels.num_levels, bool), scheme.allowed
        )
        return data, data.fit(scheme, np.tile(rates, (len(data.first), 1, 1)), FINE)

    def _why_no_search(self, levels: LevelFit) -> str | None:
        """What about the levels or the laws leaves no scheme to seek."""
        if levels.may_be_slices and self.known.levels is None:
            return "the signal wanders between levels that overlap, which bends the dwell times"
        if self.link is not None and self.link.is_driven:
            return "rates that change in time bend the dwell times, as hidden states would"
        laws = [law for given in (self.options.laws or {}).values() for law in as_list(given)]
        if any(isinstance(law, Fixed | SameAs) for law in laws):
            return "a fixed or a tied rate belongs to a known jump"
        return None

    def find_schemes(self, levels: LevelFit, data: PooledData, visible: PooledFit) -> list[Ranked]:
        """The schemes that were tried, from the best down."""
        known = self.known
        cost = penalty(levels.data.num_traces)
        if levels.num_levels == 1:
            return [Ranked(visible, 0.0, False)]
        if known.scheme is None and (reason := self._why_no_search(levels)):
            self.said.append(f"Scheme: not sought, because {reason}. Every jump is allowed.")
            if known.levels is None:
                return [Ranked(visible, 0.0, False)]
            known = known._replace(scheme=Scheme(known.levels))
        checkpoint = (
            Trials(self.traces, self.options, self.report, self.room)
            .search(levels.best.model, checkpoint=True)
            .checkpoint
        )

        def new_scorer(frames: PooledData, name: str) -> Scorer:
            def report(stage: str) -> None:
                self.report(stage, 1, levels.trial.criterion, 0.6)

            seed = seed_of(self.options.key).tolist()
            memo = Memo.beside(checkpoint, name)
            return Scorer(frames, visible.rates, cost, seed, report, memo, levels.data.layout.workers)

        scorer = new_scorer(data, "schemes")
        if known.scheme is not None:
            self.said += ["Scheme: as given."] * (self.known.scheme is not None)
            return [Ranked(scorer.score([known.scheme])[0].fit, 0.0, False)]
        # Excursions are measured beside the hidden states, or they would take the brief visits to those.
        widest = SchemeSearch(scorer, self.options.detailed_balance).widest(known.max_states, known.levels)[
            -1
        ]
        if (allowing := data.with_excursions(widest.fit, cost)) is not data:
            scorer = new_scorer(allowing, "excursions")
        search = SchemeSearch(scorer, self.options.detailed_balance)
        ranked = search.run(known.max_states, known.levels)
        best = ranked[0].fit.scheme
        trials = [_as_trial(each, data) for each in ranked]
        self.said += [
            account.about_states(trials, scorer.heterogeneity_of(best)),
            account.about_jumps(trials),
        ]
        if scorer.jumps(visible).clip(0).sum() < 1:
            self._warn("No jump was seen. Each molecule stays on its level, so the links mean nothing.")
        if search.fleeting_gain > TIE:
            self._warn(
                "The dwell times point to a hidden state that is too brief to be told from "
                "noise. Shorter frames would show whether it is real."
            )
        if best.levels.count(0) > 1 and of_kind(self.traces.notes, "acceptor blinks"):
            self._warn(
                "The acceptor blinks, and its briefest blinks cannot be told from visits to the lowest "
                "level. A short-lived state there may be made of them."
            )
        if search.exhausted:
            self._warn(f"The search stopped after {MAX_GRAPHS} graphs. A better one may remain.")
        if known.levels is None and best.num_states == known.max_states > levels.num_levels:
            self._warn(
                f"The states reached the limit of {known.max_states}.",
                "More may fit better: raise `max_states`.",
            )
        return ranked

    def _options_for(self, scheme: Scheme) -> tuple[Options, list[Note]]:
        """The options with the laws on the jumps of this scheme, and a note on each law that has no jump.

        Unless the states were given, a law is between two levels, and holds for every jump between them.
        """
        given = {check_jump(jump): law for jump, law in (self.options.laws or {}).items()}
        names = scheme.levels if self.known.levels is None else range(scheme.num_states)
        jumps = {(i, j): (names[i], names[j]) for i, j in graphs.links_of(scheme, directed=True)}
        laws = {jump: given[name] for jump, name in jumps.items() if name in given}
        notes = [
            Note("laws", f"No jump from {i} to {j} was found, so its law was not used.")
            for i, j in given
            if (i, j) not in jumps.values()
        ]
        covariates = self.options.covariates if laws else None
        return dataclasses.replace(self.options, laws=laws or None, covariates=covariates), notes

    def full_fit(self, levels: LevelFit, data: PooledData, pooled: PooledFit, notes: Sequence[Note]) -> Fit:
        """The fit of one scheme in which molecules may differ, from its pooled rates."""
        options, unused = self._options_for(pooled.scheme)
        model = dataclasses.replace(self.model, num_states=pooled.scheme.num_states, scheme=pooled.scheme)
        position = start_for(model, levels.estimate, pooled, data)
        if num_kinds := int(np.max(self.kinds)):
            share = model.share if model.groups else DEFAULT_SHARE
            model = dataclasses.replace(model, copies=num_kinds + 1, share=share)
        model = with_laws(model, self.traces, options)
        report = self._progress("final fits", 0.85)
        record = fit_model(
            self.traces, model, options, report, [*notes, *unused], position=position, room=self.room
        )
        return Fit._of(record)

    def _with_exact_rival(self, fit: Fit, scheme: Scheme) -> tuple[Fit, float | None]:
        options, _ = self._options_for(scheme)
        options = dataclasses.replace(options, scheme=scheme, emission=self.model.family)
        model = dataclasses.replace(self.model, link=self.link)
        return with_exact_rival(
            fit, model, options, functools.partial(fit_with, self.traces, scheme.num_states, like=model)
        )

    def run(self, notes: Sequence[Note]) -> Selection[Fit]:
        """All stages, and all again if a hidden state turns out to be blinks. Each fit gets the `notes`."""
        if not self.known.keep_blinks and (dark := dark_frames(self.traces)).any():
            self.traces = without_blinks(self.traces, DarkFrames(dark, "in which both dyes are dark"))
        again = dataclasses.replace(self, said=list(self.said), warnings=[])
        selection = self._once(notes)
        pinned = self.known.keep_blinks or self.known.levels is not None
        if pinned or (blinking := dark_hidden_stretches(selection.best)) is None:
            return selection
        again.traces = without_blinks(self.traces, blinking)
        return again._once(notes)

    def _once(self, notes: Sequence[Note]) -> Selection[Fit]:
        self.model = measurement.in_dim_light(self.model, self.traces, self.options)
        levels, level_trials = self.find_levels()
        self.said.append(account.about_levels(levels.trial, level_trials, self.known.num_levels is not None))
        wandering = list(account.about_wander(levels))
        levels, decision = self.decide_measurement(levels)
        is_open = self.known.num_populations is None and self.link is None
        if is_open and self.model.kind == "hierarchical" and not levels.may_be_slices:
            self.kinds = kinds_of(levels.best)
        if np.max(self.kinds):
            self.said.append(f"Populations: {np.max(self.kinds) + 1}, since they visit different levels.")
        data, visible = self.pool(levels)
        num_said = len(self.said)
        if len(data.first) > self.model.num_groups:
            members = np.unique(self._cells(), return_index=True)[1]
            data, visible = data.with_conditions_held(
                visible, self._groups[members], self.traces._own_dt[members]
            )
        ranked = self.find_schemes(levels, data, visible)

        ties = [each for each in ranked if each.tied]
        if len(ties) > MAX_TIES:
            self._warn(f"{len(ties)} schemes tie. Only the first {MAX_TIES} have fits in ties.")
        chosen = ranked[0], *ties[:MAX_TIES]
        fits = in_threads(
            lambda each: self.full_fit(levels, data, each.fit, [*notes, *wandering]),
            chosen,
            levels.data.layout.workers,
        )
        # A scheme needs states that last. That was known only for molecules that are alike.
        lapsed = [n for n in range(1, len(fits)) if not _lasts(fits[n])]
        if lapsed:
            self._warn(
                f"Of the tied schemes, {len(lapsed)} fell away: once molecules may differ, one of its hidden "
                "states is too brief to be told from noise."
            )
            fits = [fit for n, fit in enumerate(fits) if n not in lapsed]
            schemes = {chosen[n].fit.scheme for n in lapsed}
            ranked = [each._replace(tied=False) if each.fit.scheme in schemes else each for each in ranked]
        exact_lead = None
        if (
            "blur" in self.parts
            and levels.is_discrete
            and not levels.may_be_slices
            and not np.max(self.kinds)
        ):
            fits[0], exact_lead = self._with_exact_rival(fits[0], ranked[0].fit.scheme)
        extras = measurement.about_extras(self.model, self.extras, fits[0])
        measured = measurement.account(decision, self.options, fits[0], exact_lead) + extras
        fits = [
            with_account(fits[0], decision, measured),
            *(with_account(fit, decision, decision.sentences(self.options) + extras) for fit in fits[1:]),
        ]
        self.said[num_said:num_said] = measured
        findings = Findings(
            discrete=levels.is_discrete,
            account=(account.headline(levels, ranked[0].fit.scheme), *self.said, *account.about_ties(fits)),
            levels=level_trials,
            schemes=tuple(_as_trial(each, data) for each in ranked),
            notes=(*wandering, *self.warnings),
        )
        return of_discovery(fits, findings)


def _lasts(fit: Fit) -> bool:
    """`states_last`, for the fit of a scheme in which molecules may differ."""
    per_frame = fit.rates().value * np.median(fit.traces._own_dt)
    return fit.scheme is None or states_last(fit.scheme, per_frame[None])


def _as_trial(ranked: Ranked, data: PooledData) -> SchemeTrial:
    """What the findings keep of a scheme, with the mean rates of all groups."""
    return SchemeTrial(ranked.fit.scheme, data.mean_rates(ranked.fit.rates), ranked.criterion, ranked.tied)
