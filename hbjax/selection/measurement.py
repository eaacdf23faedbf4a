"""Which parts the model of the measurement needs: blur, outliers, and a shape of the noise.

The states are first sought with every part that is in question. Each part is then left out in turn, and stays
out unless the criterion falls. Where states are brief, the exact blur competes with the finished fit.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Estimate, Position
from hbjax.families import GammaPoisson, NormalGamma
from hbjax.fitting.conditions import population_priors
from hbjax.fitting.result import Fit
from hbjax.inference.room import Room
from hbjax.inference.search import Search
from hbjax.model.description import Model, penalty
from hbjax.model.links import ModuleLink
from hbjax.model.options import Options
from hbjax.numerics.trees import take_on_host
from hbjax.selection.comparison import criterion
from hbjax.support.notes import Note, without_kind
from hbjax.support.progress import Report
from hbjax.support.text import nats

PARTS = {"blur": "Blur", "outliers": "Outliers", "noise_shape": "Skewed or heavy-tailed noise"}
"""The options that the data can decide, in the order in which they are tested, and their names in words."""

TRIAL_EFFORT: dict[str, Any] = {"search_rounds": 4, "max_steps": 40, "tolerance": 0.3}
"""A candidate is judged by nats, not by thousandths of them."""

FAST_LEAVING = 0.2
"""The exact blur is tried if a state is left with this probability in a frame. Below it, two jumps in one
frame are rare enough for the usual blur to allow for them."""

FAST_OCCUPANCY = 0.05
"""That state must hold this share of the frames. Rarer ones are mostly spare, and would each cost a fit."""

MAX_EXACT_CELLS = 2 * 10**7
"""The exact blur pads the traces to one length, and is not tried unasked on more frames than this."""


def open_parts(model: Model, options: Options) -> list[str]:
    """The parts that no option pins, and that this model could have. A given distribution pins them all."""
    if options.plain or options.prior is not None or options.start is not None:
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


def trial_search(
    traces: Traces, model: Model, options: Options, report: Report, room: Room, start: Position | None = None
) -> Search:
    """A search for the states of one candidate, with no more effort than it takes to compare it."""
    effort = {
        name: min(getattr(options, name), TRIAL_EFFORT[name]) for name in ("search_rounds", "max_steps")
    }
    brief = dataclasses.replace(options, **effort, tolerance=TRIAL_EFFORT["tolerance"])
    return Search.of(traces, dataclasses.replace(model.first_stage, copies=1), brief, report, start, room)


def trial_criterion(search: Search, estimate: Estimate) -> float:
    """`comparison.criterion`, for a fit that has not been assembled."""
    data = search.data
    count = data.model.num_parameters(data.model.num_priors) + data.model.num_shape_parameters(estimate.prior)
    return search.total(estimate) + data.bound_offset - count * penalty(data.num_traces)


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
        search, estimate: the fit that has only the parts that pay.
        gains: what each part that was in question adds to the criterion, in nats. It is kept if that is
            above zero. A shape that no level took up has zero.
    """

    search: Search
    estimate: Estimate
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


def decide(
    search: Search, estimate: Estimate, parts: list[str], new_search: Callable[[Model], Search]
) -> Decision:
    """Leave out each of these parts in turn, unless the criterion falls.

    Args:
        search, estimate: a fit that has all of them.
        parts: from `open_parts`.
        new_search: gives a search for another model of the same traces.
    """

    def without(*dropped: str) -> tuple[Search, Estimate, float]:
        """The fit that goes on from the present one without these parts, and how far it stays behind."""
        model = with_parts(search.data.model, dict.fromkeys(dropped, False))
        rival = new_search(model)
        prior, log_weights, posterior = estimate.position
        start = Position(in_model(prior, model), log_weights, in_model(posterior, model))
        effort = rival.effort
        run = rival.steps("comparing", start, effort.max_steps, effort.tolerance, accelerated=True)
        reached = run.value.estimate
        return rival, reached, trial_criterion(search, estimate) - trial_criterion(rival, reached)

    gains = {}
    for part in parts:
        model = search.data.model
        is_idle = part == "noise_shape" and not model.num_shape_parameters(estimate.prior)
        # With one level, no frame holds a jump that could be seen.
        is_idle |= part == "blur" and model.num_levels == 1
        rival, reached, gain = without(part)
        gains[part] = 0.0 if is_idle else gain
        if gains[part] <= 0:
            search, estimate = rival, reached
    # A shape can make up for a blur that is not there, so that each seems to need the other.
    pair = "blur", "noise_shape"
    if all(gains.get(part, 0) > 0 for part in pair):
        rival, reached, gain = without(*pair)
        if gain <= 0:
            return Decision(rival, reached, gains | dict.fromkeys(pair, gain))
    return Decision(search, estimate, gains)


def rival_searches(traces: Traces, options: Options, report: Report, room: Room) -> Callable[[Model], Search]:
    """The `new_search` of `decide`."""
    brief = dataclasses.replace(options, checkpoint=None)

    def new_search(model: Model) -> Search:
        return trial_search(traces, model, brief, report, room)

    return new_search


def _might_be_exact(fit: Fit, model: Model, options: Options) -> bool:
    """Whether some frames hold several jumps, and the exact blur could describe these data."""
    levels = fit.prior.level_index
    leaving = np.sum(fit.states.ensemble_matrix * np.not_equal.outer(levels, levels), 1)
    if fit._dependence is not None:  # The fastest condition counts.
        by_trace = np.asarray(fit.prior.transition.mean) * np.not_equal.outer(levels, levels)
        leaving = by_trace.sum(2).max(0)
    is_fast = np.any((leaving > FAST_LEAVING) & (fit.states.occupancy > FAST_OCCUPANCY))
    is_steady = model.link is None or not (model.link.is_driven or isinstance(model.link, ModuleLink))
    return bool(
        is_fast
        and is_steady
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
