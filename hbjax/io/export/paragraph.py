"""What a fit did, in words for the methods section of a paper."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hbjax.ensemble.traces import count_observed
from hbjax.families.choosing import name_of
from hbjax.fitting import Fit
from hbjax.results.convergence import Convergence
from hbjax.results.findings import Findings
from hbjax.selection.comparison import Result, best_of
from hbjax.support.notes import FAILURES, of_kind
from hbjax.support.selection import TIE, Selection
from hbjax.support.text import count, listed
from hbjax.support.version import __version__

_MODELS = {
    "hierarchical": (
        "Each trace was described by a hidden Markov model with parameters of its own, and the prior that "
        "they share was learned by variational empirical Bayes."
    ),
    "fixed prior": (
        "Each trace was described by a hidden Markov model with parameters of its own, which were inferred "
        "by variational Bayes under a fixed prior."
    ),
    "shared": "All traces were described by one hidden Markov model.",
}

_INSTRUMENT = {
    "offsets": "an offset in each molecule",
    "gains": "a gain in each molecule",
    "baseline": "a baseline in each trace",
    "memory": "noise with memory",
}

_CRITERION = "the variational bound on the log evidence, less a penalty for each learned parameter"


def _data(fit: Fit) -> Iterator[str]:
    traces = fit.traces
    frames = count(int(count_observed(traces).sum()), "observed frame")
    if traces.frame_times is not None:
        frames += f" of {min(traces.frame_times):g} to {max(traces.frame_times):g} s"
    elif traces.dt:
        frames += f" of {traces.dt:g} s"
    yield f"We analysed {count(len(traces), 'trace')} ({frames}) with hbjax {__version__}."
    for note in of_kind(traces.notes, "corrections"):
        yield f"Frames in which a dye was dark had been removed. {note}"


def _model(fit: Fit) -> Iterator[str]:
    yield _MODELS[fit.model]
    prior, dependence = fit.prior, fit._dependence
    if (family := name_of(prior.emission)) != "NormalGamma":
        yield f"The emissions were of the {family} family."
    allowances = []
    if dependence is not None and dependence.exact_blur:
        allowances.append("any number of transitions within a frame")
    elif prior.blur:
        allowances.append("a transition within a frame")
    if prior.outliers is not None:
        allowances.append("outlying frames")
    if prior.noise_shape is not None:
        allowances.append("skewed or heavy-tailed noise")
    if fit._instrument is not None and fit._instrument.is_steadied:
        allowances.append("noise that follows each frame's total intensity")
    allowances += [_INSTRUMENT[part] for part in fit._instrument.parts] if fit._instrument else []
    if fit._static is not None:
        allowances.append("molecules that never switch")
    if allowances:
        yield f"The model allowed for {listed(allowances)}."
    if prior.exposure < 1:
        yield f"A frame was taken to be exposed for {prior.exposure:.0%} of the frame time."
    if prior.clipping is not None:
        yield "Clipped values were treated as censored."
    if choices := of_kind(fit.notes, "choice"):
        yield f"Unless given, the parts of that model were chosen by {_CRITERION}."
        yield from (note.statement for note in choices)
    if fit.groups:
        what = "parameters" if fit.model == "shared" else "a prior"
        yield f"The traces were in {count(len(fit.groups), 'group')}, each with {what} of its own."
    if fit._copies > 1:
        yield f"A prior was a mixture of up to {fit._copies} sub-populations."
    if dependence is None:
        return
    if dependence.table is None:
        yield f"Each trace's prior was a function of its covariates ({dependence.sources[0].name})."
    elif laws := dependence.table.description:
        yield f"The rates were constrained as follows: {'; '.join(laws)}."


def _states(fit: Fit) -> str:
    """Such as "3 states on 2 levels, with 4 of the 6 possible transitions"."""
    size = fit.num_states
    text = count(fit.num_states, "state")
    if fit.prior.num_levels < size:
        text += f" on {count(fit.prior.num_levels, 'level')}"
    if fit.scheme is not None:
        allowed = int(np.sum(fit.scheme.allowed & ~np.eye(size, dtype=bool)))
        if allowed < size * (size - 1):
            text += f", with {allowed} of the {size * (size - 1)} possible transitions"
    return text


def _discovery(fit: Fit, findings: Findings) -> Iterator[str]:
    if not findings.discrete:
        yield "No set of discrete states described the signal, so a single state was fitted."
        return
    if len(findings.levels) > 1:
        yield f"The numbers of levels were compared by {_CRITERION}."
        chosen = next((trial for trial in findings.levels if trial.num_levels == fit.prior.num_levels), None)
        for trial in findings.levels:
            if chosen and trial.flaw and trial.score > chosen.score:
                size = count(trial.num_levels, "level")
                yield f"A fit with {size} scored higher, but was set aside because {trial.flaw}."
    if len(findings.schemes) > 1:
        yield f"We compared {len(findings.schemes)} kinetic schemes by their penalised likelihood."
    yield f"The final model had {_states(fit)}."


def _choice(result: Result) -> Iterator[str]:
    fit = best_of(result)
    if not isinstance(result, Selection) or (result.findings is None and len(result.fits) == 1):
        yield f"The model had {_states(fit)}."
        return
    if result.findings is None:
        yield f"Of {len(result.fits)} models, one with {_states(fit)} was chosen by {_CRITERION}."
        scores = result.table["criterion"]
        for other, score, remark in zip(result.fits, scores, result._remarks, strict=True):
            if score > scores[result._place]:
                yield f"One with {_states(other)} scored higher, but was set aside ({remark})."
    else:
        yield from _discovery(fit, result.findings)
    if result.ties:
        others = count(len(result.ties), "other model")
        yield f"The data could not distinguish it from {others}, within {TIE:g} nats."


def _sampling(convergence: Convergence) -> str:
    return (
        f"The posterior was then sampled by Markov chain Monte Carlo, with {convergence.num_chains} chains "
        f"of {convergence.num_sweeps:,} sweeps (largest R-hat {max(convergence.r_hat.values()):.2f}, least "
        f"effective sample size {min(convergence.effective_draws.values()):.0f})."
    )


def _uncertainty(fit: Fit) -> Iterator[str]:
    if fit.convergence is not None:
        yield _sampling(fit.convergence)
    has_laws = fit._dependence is not None and fit._dependence.table is not None
    if fit.num_states > 1 and not has_laws:
        yield (
            "Rate constants are from the matrix logarithm of the expected transitions over the expected "
            f"frames in each state, in all molecules {'that switch' if fit._static else 'together'}."
        )
    sources = ["the uncertainty of the hidden states"]
    if len(fit.traces) > 1:
        sources.append("the sampling of molecules")
    if fit.ensemble._errors is not None and fit.ensemble._errors.replicates is not None:
        sources.append("the variation between replicates")
    yield f"Intervals are at the 95% level, are conditional on the model, and cover {listed(sources)}."


def _failures(fit: Fit) -> Iterator[str]:
    if failures := of_kind(fit.notes, *FAILURES):
        yield "THIS FIT FAILED A CHECK, so its results should not be reported as they stand."
        yield from (note.statement for note in failures)


def methods(result: Result) -> str:
    """Draft the paragraph of a methods section that says how a result was obtained.

    It describes only what the fit did, and begins with any check that failed. Add how you recorded and picked
    the traces, and read the fit's `notes`, since their other warnings are not repeated here. The version that
    it names is the one that is running, so correct that for a fit that an earlier version saved.

    Args:
        result: a `Fit`, or the `Selection` from `hb.discover` or `hb.select`. Only a selection knows how the
            model was chosen, so pass that and not its `best`.

    Returns:
        The paragraph, as one line of plain text.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), 2)
        >>> print(hb.export.methods(fit))
        We analysed 30 traces (3,600 observed frames of 0.1 s) with hbjax ...
    """
    fit = best_of(result)
    return " ".join([*_failures(fit), *_data(fit), *_model(fit), *_choice(result), *_uncertainty(fit)])
