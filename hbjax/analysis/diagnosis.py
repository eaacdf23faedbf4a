"""The warnings that a fit carries in its notes."""

import itertools
from collections.abc import Iterator

import numpy as np

from hbjax.analysis.proposals import Picture
from hbjax.analysis.result import Fit
from hbjax.analysis.summary import count, some_names
from hbjax.numerics import Status

MIN_SEPARATION = 0.5
"""Two states whose levels are closer than this many of their noises get a note."""

FEW_FRAMES = 5
"""A state in use that holds fewer frames than this, over all traces, gets a note."""

CONSTANT_NOISE = 0.02
"""A trace in which a state has less than this fraction of the usual noise gets a note."""

_ADVICE = {
    Status.OUT_OF_STEPS: "The fit had not converged when its steps ran out. Allow more with max_steps.",
    Status.NOT_FINITE: "The bound is not finite, so the result means nothing. Look for extreme values.",
    Status.BOUND_FELL: "The bound fell by more than rounding explains. Try float64 (jax_enable_x64).",
}


def diagnose(fit: Fit, now: Picture, usual_noise: float) -> Iterator[str]:
    """A note for each thing that looks wrong. `now` and `usual_noise` are in the same units."""
    if fit.status in _ADVICE:
        yield _ADVICE[fit.status]
    if not np.isfinite(fit.elbo):
        return
    states, used = fit.states, np.flatnonzero(fit.states.used)
    if num_empty := int(np.sum(~np.asarray(fit.traces.mask).any(1))):
        yield f"{count(num_empty, 'trace')} with no observed frame had no part in the fit."
    if len(used) < fit.num_states:
        yield f"{count(fit.num_states - len(used), 'state')} went unused. {len(used)} would do."
    for k in used[states.frames[used] < FEW_FRAMES]:
        held = count(round(states.frames[k]), "frame")
        yield f"State {k} holds only {held}: outliers, or one state too many."
    for i, j in itertools.pairwise(used):
        if abs(states.level[j] - states.level[i]) < MIN_SEPARATION * min(states.noise[[i, j]]):
            yield f"States {i} and {j} have nearly the same level. Try fewer states."
    constant = np.flatnonzero(((now.noise < CONSTANT_NOISE * usual_noise) & (now.frames > 2)).any(1))
    if len(constant):
        where = some_names(fit.traces, constant)
        yield f"In {where} a state sits on constant values. If those are not signal, set them to NaN."
    if fit.model == "hierarchical" and not states.spread[used].any():
        yield "No spread detected: the levels are the same in every trace, as far as these data can tell."
    if not fit.rates().exact:
        yield "No continuous-time process gives these switching probabilities, so the rates are approximate."
