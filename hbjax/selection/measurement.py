"""Which parts the model of the measurement needs: blur, outliers, and a shape of the noise.

The states are first sought with every part that is in question. Each part is then left out in turn, and stays
out unless the criterion falls. Where states are brief, the exact blur competes with the finished fit.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Position
from hbjax.ensemble.traces import observed_totals, observed_values
from hbjax.families import GammaPoisson, NormalGamma
from hbjax.fitting.conditions import population_priors
from hbjax.fitting.diagnosis import RESOLVED_SEPARATION
from hbjax.fitting.result import Fit
from hbjax.inference.instrument_search import InstrumentSearch
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.static_search import with_static
from hbjax.inference.trials import Trial, Trials
from hbjax.instrument.ratio import is_dim, steadied
from hbjax.instrument.record import PARTS as INSTRUMENT
from hbjax.model.description import Model, penalty
from hbjax.model.links import ModuleLink
from hbjax.model.options import Options
from hbjax.numerics.trees import take_on_host
from hbjax.results.states import separations
from hbjax.selection.comparison import criterion
from hbjax.support.checks import check_switches
from hbjax.support.notes import Note, without_kind
from hbjax.support.text import count, listed, nats

PARTS = {"blur": "Blur", "outliers": "Outliers", "noise_shape": "Skewed or heavy-tailed noise"}
"""The options that the data can decide, in the order in which they are tested, and their names in words."""

EXTRAS = INSTRUMENT | {"static": "Molecules that never switch"}
"""Those that are added to a fit if they pay, where the others are left out unless they do."""

FAST_LEAVING = 0.2
"""The exact blur is tried if a state is left with this probability in a frame. Below it, two jumps in one
frame are rare enough for the usual blur to allow for them."""

FAST_OCCUPANCY = 0.05
"""That state must hold this share of the frames. Rarer ones are mostly spare, and would each cost a fit."""

MAX_EXACT_CELLS = 2 * 10**7
"""The exact blur pads the traces to one length, and is not tried unasked on more frames than this."""


def open_parts(model: Model, options: Options) -> list[str]:
    """The parts that no option pins, and that this model could have. A given distribution pins them all."""
    if options.pins_measurement:
        return []
    family = model.family
    is_possible = {
        "blur": family.has_blur,
        "outliers": not family.frame_shape and bool(family.continuous),
        # A shape is learned from a histogram, which clipping would distort.
        "noise_shape": isinstance(family, NormalGamma) and not model.exact_blur and model.clipping is None,
    }
    return [
        part
        for part in PARTS
        if is_possible[part] and getattr(options, part) is None and not getattr(model, part)
    ]


def with_parts(model: Model, parts: Mapping[str, Any]) -> Model:
    return dataclasses.replace(model, **parts)


def open_extras(model: Model, options: Options, num_traces: int) -> dict[str, bool | None]:
    """The parts of the instrument, and `static`, that are to be learned: True if pinned, and else None."""
    check_switches(**options.given(*EXTRAS))
    obstacles = dict.fromkeys(EXTRAS, "")
    if not isinstance(model.family, NormalGamma):
        obstacles = dict.fromkeys(EXTRAS, "is for one Gaussian signal")
    elif ProcessGroup.of(options.devices).size > 1:
        obstacles = dict.fromkeys(EXTRAS, "is learned from all traces in one process")
    elif model.clipping is not None:
        obstacles |= dict.fromkeys(INSTRUMENT, "would move the limits at which the signal was clipped")
    if num_traces < 2:
        obstacles |= dict.fromkeys(["offsets", "gains"], "needs several traces")
    if model.first_stage.kind != "hierarchical" or model.num_levels < 2:
        obstacles["static"] = "needs a learned prior, and several levels"

    # What the user has said about the levels or the rates would be explained away by these.
    has_own_levels = "emission" not in model.share or isinstance(model.link, ModuleLink)
    unasked = {"offsets", "gains"} if has_own_levels else set()
    unasked |= {"static"} if options.laws or options.model is not None or model.copies > 1 else set()
    extras: dict[str, bool | None] = {}
    for part, obstacle in obstacles.items():
        value = getattr(options, part)
        if value and obstacle:
            raise ValueError(f"{part}=True {obstacle}, so it does not apply here. Drop it.")
        if value or (value is None and not (obstacle or options.pins_measurement or part in unasked)):
            extras[part] = value
    return extras


def in_dim_light(model: Model, traces: Traces, options: Options) -> Model:
    """The model with its FRET `steadied`, if the light is dim and that pays."""
    is_possible = isinstance(model.family, NormalGamma) and model.clipping is None
    is_refused = options.pins_measurement or options.noise_shape is False
    if is_refused or not is_possible or ProcessGroup.of(options.devices).size > 1:
        return model
    if (totals := observed_totals(traces)) is None or not is_dim(totals):
        return model
    instrument, gain = steadied(observed_values(traces), totals)
    return dataclasses.replace(model, steadied=instrument if gain > penalty(len(traces)) else None)


def with_extras(trials: Trials, trial: Trial, extras: Mapping[str, bool | None]) -> Trial:
    """The trial with the instrument, and then without the static molecules, as far as those pay."""
    return without_static(trials, instrument_search(trials, extras).run(trial)[0], extras)


def instrument_search(trials: Trials, extras: Mapping[str, bool | None]) -> InstrumentSearch:
    """The search for those of the extras that belong to the instrument."""
    return InstrumentSearch(trials, {part: value for part, value in extras.items() if part in INSTRUMENT})


def without_static(trials: Trials, trial: Trial, extras: Mapping[str, bool | None]) -> Trial:
    """The trial without its static molecules, if they are in question and pay."""
    if "static" not in extras or trial.model.num_levels < 2 or not np.isfinite(trial.criterion):
        return trial
    return with_static(trials, trial, pinned=bool(extras["static"]))


def about_extras(model: Model, extras: Mapping[str, bool | None], fit: Fit) -> list[str]:
    """What was found of the instrument and of static molecules, and what was sought in vain."""
    found = model.instrument.describe(fit.traces.dt) if model.instrument else {}
    if model.static is not None:
        found["static"] = f"{count(int(model.static.chosen.sum()), 'trace')}, which the rates leave out"
    sentences = [
        f"{EXTRAS[part]}: yes{', as given' if extras[part] else ''}, {words}."
        for part, words in found.items()
    ]
    if model.steadied is not None:
        sentences.append("Dim light: yes, so the noise of each frame follows its total intensity.")
    absent = [EXTRAS[part].lower() for part in extras if part not in found]
    if model.noise is not None and fit._dependence is None:  # A global fit learns each state's again.
        sentences.append("Noise: the same in all states.")
    return [*sentences, f"Sought, and not found: {listed(absent)}."] if absent else sentences


def in_model(batch: HMMDistribution, model: Model) -> HMMDistribution:
    """The distributions without the parts that this model lacks."""
    return dataclasses.replace(
        batch,
        **model.blur_fields,
        outliers=batch.outliers if model.outliers else None,
        noise_shape=batch.noise_shape if model.noise_shape else None,
    )


class Decision(NamedTuple):
    """What the data have decided.

    Attributes:
        trial: the fit that has only the parts that pay.
        gains: what each part that was in question adds to the criterion, in nats. It is kept if that is
            above zero. A shape that no level took up has zero.
    """

    trial: Trial
    gains: dict[str, float]

    @property
    def parts(self) -> dict[str, bool]:
        return {part: gain > 0 for part, gain in self.gains.items()}

    def sentences(self, options: Options) -> list[str]:
        """What was chosen and by what margin, and what an option had pinned."""
        sentences = []
        for part, name in PARTS.items():
            if (gain := self.gains.get(part)) is not None:
                margin = f", by {nats(abs(gain))}" if gain else ""
                sentences.append(f"{name}: {'yes' if gain > 0 else 'no'}{margin}.")
            elif (given := getattr(options, part)) is not None:
                sentences.append(
                    f"{name}: {'exact' if given == 'exact' else 'yes' if given else 'no'}, as given."
                )
        return sentences


def without_parts(trials: Trials, trial: Trial, *dropped: str) -> Trial:
    """The fit that goes on from this one without these parts."""
    model = with_parts(trial.model, dict.fromkeys(dropped, False))
    prior, log_weights, posterior = trial.estimate.position
    start = Position(in_model(prior, model), log_weights, in_model(posterior, model))
    return trials.with_noise_learned(trials.continued(model, start))


def decide(trials: Trials, trial: Trial, parts: list[str]) -> Decision:
    """Leave out each of these parts in turn from a trial that has them all, unless the criterion falls."""

    def without(*dropped: str) -> tuple[Trial, float]:
        """The rival without these parts, and how far it stays behind."""
        rival = without_parts(trials, trial, *dropped)
        return rival, trial.criterion - rival.criterion

    gains = {}
    for part in parts:
        is_idle = part == "noise_shape" and not trial.model.num_shape_parameters(trial.estimate.prior)
        # With one level, no frame holds a jump that could be seen.
        is_idle |= part == "blur" and trial.model.num_levels == 1
        rival, gain = without(part)
        gains[part] = 0.0 if is_idle else gain
        if gains[part] <= 0:
            trial = rival
    # A shape can make up for a blur that is not there, so that each seems to need the other.
    pair = "blur", "noise_shape"
    if all(gains.get(part, 0) > 0 for part in pair):
        rival, gain = without(*pair)
        if gain <= 0:
            return Decision(rival, gains | dict.fromkeys(pair, gain))
    return Decision(trial, gains)


def as_decided(model: Model, decision: Decision) -> Model:
    """The model with the measurement of a decision."""
    decided = decision.trial.model
    learned = {name: getattr(decided, name) for name in ("noise_shape", "instrument", "noise", "static")}
    return with_parts(model, decision.parts | learned)


def _might_be_exact(fit: Fit, model: Model, options: Options) -> bool:
    """Whether some frames hold several jumps, and the exact blur could describe these data."""
    levels = fit.prior.level_index
    leaving = np.sum(fit.states.ensemble_matrix * np.not_equal.outer(levels, levels), 1)
    if fit._dependence is not None:  # The fastest condition counts.
        by_trace = np.asarray(fit.prior.transition.mean) * np.not_equal.outer(levels, levels)
        leaving = by_trace.sum(2).max(0)
    is_fast = np.any((leaving > FAST_LEAVING) & (fit.states.occupancy > FAST_OCCUPANCY))
    # Where levels stand clear, frequent jumps with no blur at all show that frames are instants.
    gaps = separations(fit.states)[np.not_equal.outer(levels, levels)]
    is_sharp = not fit.prior.blur and gaps.min(initial=np.inf) > RESOLVED_SEPARATION
    is_steady = model.link is None or not (model.link.is_driven or isinstance(model.link, ModuleLink))
    return bool(
        is_fast
        and is_steady
        and not is_sharp
        and isinstance(model.family, NormalGamma | GammaPoisson)
        and model.clipping is None
        and not (options.noise_shape or options.tied or options.refine)
        and np.prod(fit.traces._shape) <= MAX_EXACT_CELLS
    )


def with_exact_rival(
    fit: Fit, model: Model, options: Options, fit_exactly: Callable[[Options], Fit]
) -> tuple[Fit, float | None]:
    """The better of this fit and one with the exact blur, and the latter's lead if it was tried.

    That blur allows any number of jumps in a frame, but no differences between molecules.
    """
    if not (np.isfinite(fit.elbo) and _might_be_exact(fit, model, options)):
        return fit, None
    source = fit.posterior if fit.model == "shared" else population_priors(fit)
    first = take_on_host(source, 0)
    if fit.scheme is not None:  # Under laws, two jumps in one frame may have crossed a forbidden one.
        allowed = first.transition.concentration * fit.scheme.allowed
        first = eqx.tree_at(lambda node: node.transition.concentration, first, allowed)
    # Outliers may only have stood in for the frames with several jumps.
    choices = {fit.prior.outliers is not None, bool(options.outliers)}
    rivals = []
    for outliers in sorted(choices):
        exact = with_parts(model, {"blur": True, "outliers": outliers, "noise_shape": False})
        pinned: dict[str, Any] = {"blur": "exact", "outliers": outliers, "noise_shape": False}
        rivals.append(fit_exactly(dataclasses.replace(options, **pinned, start=in_model(first, exact))))
    rival = max(rivals, key=criterion)
    lead = criterion(rival) - criterion(fit)
    return rival if lead > 0 else fit, lead


def account(decision: Decision, options: Options, fit: Fit, exact_lead: float | None) -> list[str]:
    """The sentences of a decision, with the outcome of `with_exact_rival`."""
    sentences = decision.sentences(options)
    if exact_lead is None:
        return sentences
    if exact_lead <= 0:
        return [*sentences, f"Exact blur, for molecules that are alike: no, by {nats(-exact_lead)}."]
    return [
        f"Blur: exact, with any number of jumps in a frame and with molecules alike, by {nats(exact_lead)}.",
        f"Outliers: {'no' if fit.prior.outliers is None else 'yes'}.",
    ]


def with_account(fit: Fit, decision: Decision, sentences: list[str]) -> Fit:
    """The fit with a note of how its measurement was chosen."""
    # Advice on blur is idle once the data have shown that frames are instants.
    is_sharp = "blur" in decision.gains and not fit.prior.blur
    notes = without_kind(fit.notes, "blur") if is_sharp else list(fit.notes)
    notes += [Note("choice", " ".join(sentences))] if sentences else []
    return dataclasses.replace(fit, notes=tuple(notes))
