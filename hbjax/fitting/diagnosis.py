"""The warnings that a fit carries in its notes."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from hbjax.ensemble.traces import count_observed
from hbjax.families import GammaPoisson, NormalGamma
from hbjax.fitting.blur_signs import shows_blur
from hbjax.fitting.preparation import Prepared
from hbjax.kinetics.rates import generator
from hbjax.numerics import Status
from hbjax.results.record import FitRecord
from hbjax.results.snapshot import Snapshot
from hbjax.support.text import count, some_names

MIN_SEPARATION = 0.5
"""Two states whose levels are closer than this many of their noises get a note."""

FEW_FRAMES = 5
"""A state in use that holds fewer frames than this, over all traces, gets a note."""

CONSTANT_NOISE = 0.02
"""A trace in which a state has less than this fraction of the usual noise gets a note."""

RESOLVED_SEPARATION = 3.5
"""Between levels that are fewer noises apart than this, the variational bias can exceed the interval."""

FEW_VISITS = 30
"""That bias comes of each trace's own parameters, and is slight once a trace visits each state this often."""

FLICKER = 0.3
"""Overlapping states that trade places with this probability a frame describe noise, not kinetics."""

BRIEF = 2
"""A state that lasts under this many frames gets a note, which points to the exact blur."""

MANY_OUTLIERS = 0.5
"""A trace in which more than this fraction of the frames are outliers gets a note."""

REFINE = "fit.refine() samples the exact posterior instead."
"""The end of every note that sampling would answer."""

NO_SPREAD = "No spread detected: the levels are the same in every trace, as far as these data can tell."

ADVICE = {
    Status.OUT_OF_STEPS: "The fit had not converged when its steps ran out. Allow more with max_steps.",
    Status.NOT_FINITE: "The bound is not finite, so the result means nothing. Look for extreme values.",
    Status.BOUND_FELL: "The bound fell by more than rounding explains. Try float64 (jax_enable_x64).",
}


def about_states(fit: FitRecord) -> Iterator[str]:
    states, used, rank = fit.states, np.flatnonzero(fit.states.used), fit.prior.level_index
    if len(used) < fit.num_states:
        yield f"{count(fit.num_states - len(used), 'state')} went unused. {len(used)} would do."
    for k in used[states.frames[used] < FEW_FRAMES]:
        held = count(round(states.frames[k]), "frame")
        yield f"State {k} holds only {held}: outliers, or one state too many."
    ordered = used[np.argsort(fit.prior.emission.rank(states.level)[used], kind="stable")]
    visits = states.frames * (1 - np.diag(states.transition_matrix)) / len(fit.traces)
    for i, j in itertools.combinations(ordered, 2) if states.level.ndim > 1 else itertools.pairwise(ordered):
        gap, noises = states.level[j] - states.level[i], states.noise[[i, j]]
        overlap = np.linalg.norm(gap / noises.mean(0)) < RESOLVED_SEPARATION
        if rank[i] == rank[j]:
            continue
        # Levels that tie in the channel that orders them, as in a silent one, are in no wrong order.
        ordering = fit.prior.emission.rank
        if (
            fit.scheme is not None
            and rank[i] > rank[j]
            and ordering(gap) > 1e-3 * abs(ordering(noises.max(0)))
        ):
            yield f"State {i} ended below state {j}, against the scheme. The scheme may not suit these data."
        if np.linalg.norm(gap / noises.min(0)) < MIN_SEPARATION:
            yield f"States {i} and {j} have nearly the same level. Try fewer states."
        elif overlap and states.transition_matrix[[i, j], [j, i]].max() > FLICKER:
            yield (
                f"States {i} and {j} overlap and trade places from frame to frame. They are probably one "
                "state whose noise is not of the kind that was fitted. Try fewer states."
            )
        elif overlap and fit.model != "shared" and visits[[i, j]].min() < FEW_VISITS:
            yield (
                f"States {i} and {j} overlap. In short traces their rates can then be too low by more "
                f"than the intervals allow. {REFINE}"
            )
    if fit.model == "hierarchical" and not states.spread[used].any():
        yield NO_SPREAD


def about_traces(fit: FitRecord, now: Snapshot, data: Prepared) -> Iterator[str]:
    family = data.design.family
    if num_empty := int(np.sum(count_observed(fit.traces) == 0)):
        yield f"{count(num_empty, 'trace')} with no observed frame had no part in the fit."
    quiet = (now.noise < CONSTANT_NOISE * data.survey.noise) & (
        np.ravel(data.survey.min_noise)[family.sources] > 0
    )
    constant = np.flatnonzero((quiet.reshape(*now.frames.shape, -1).any(-1) & (now.frames > 2)).any(1))
    if len(constant):
        where = some_names(fit.traces.names, constant)
        yield f"In {where} a state sits on constant values. If those are not signal, set them to NaN."
    if fit.posterior.outliers is not None:
        shares = np.asarray(fit.posterior.outliers.shares.concentration)
        if len(wild := np.flatnonzero(shares[:, 0] < (1 - MANY_OUTLIERS) * shares.sum(1))):
            where = some_names(fit.traces.names, wild)
            yield f"In {where} most frames count as outliers. A state may be missing."
    used = np.unique(fit.prior.level_index[fit.states.used])
    if (
        family.has_blur
        and not fit.prior.blur
        and not family.sources.ndim
        and shows_blur(data.values.through(family.signal), now.level[:, used], now.noise[:, used])
    ):
        yield (
            "Frames at jumps lie between the levels, which is the sign of camera blur. It can make false "
            "states and wrong rates. Fit with blur=True (--blur)."
        )


def about_brief_states(fit: FitRecord, leaving: Float[np.ndarray, " states"]) -> Iterator[str]:
    """`leaving` is the probability that each state is left in a frame."""
    brief = np.flatnonzero(
        fit.states.used & (fit.states.frames >= FEW_FRAMES) & (leaving > 1 - np.exp(-1 / BRIEF))
    )
    if len(brief) and fit.num_states > 1 and isinstance(fit.prior.emission, NormalGamma | GammaPoisson):
        which = f"State {brief[0]} lasts" if len(brief) == 1 else f"States {', '.join(map(str, brief))} last"
        yield (
            f"{which} under {BRIEF} frames, so a frame often holds several jumps. If frames average over "
            'their exposure, fit with blur="exact" (--exact-blur).'
        )


def _about_rates(fit: FitRecord, underflow: float) -> Iterator[str]:
    allowed = fit.scheme.allowed if fit.scheme else np.ones((fit.num_states,) * 2, bool)
    if not all(generator(p.states.transition_matrix, p.states.used, allowed)[1] for p in fit.populations):
        yield "No continuous-time process gives these switching probabilities, so the rates are approximate."
    if underflow > 0.5 and not allowed.all():
        jumps = count(round(underflow), "jump")
        yield f"The data hold about {jumps} that the scheme forbids. No rate has them."


def diagnose(
    fit: FitRecord, now: Snapshot, data: Prepared, underflow: float, doubts: Sequence[str]
) -> Iterator[str]:
    """A note for each thing that looks wrong.

    `now` has a row for each trace, and `doubts` are those of the intervals.
    """
    if fit.status in ADVICE:
        yield ADVICE[fit.status]
    if np.isfinite(fit.elbo):
        yield from itertools.chain(
            about_states(fit), about_traces(fit, now, data), _about_rates(fit, underflow)
        )
        leaving = [(1 - np.diag(own.states.transition_matrix)) * own.states.used for own in fit.populations]
        yield from about_brief_states(fit, np.max(leaving, 0))
    if doubts:
        yield f"The intervals are in doubt: {', and '.join(doubts)}. {REFINE}"


def is_in_doubt(fit: FitRecord) -> bool:
    """Whether a variational fit has a note that sampling would answer."""
    return any(note.endswith(REFINE) for note in fit.notes)
