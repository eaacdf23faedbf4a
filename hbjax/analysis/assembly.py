"""From the search's last estimate to a `Fit`: checked, in order, in the user's units, with its notes."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hbjax.analysis.preparation import Prepared, rescale
from hbjax.analysis.proposals import Picture
from hbjax.analysis.result import Fit, Model
from hbjax.analysis.states import describe_states
from hbjax.analysis.summary import count, some_names
from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.gradients import check_frames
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


@jax.jit
def _in_user_units(distribution: HMMDistribution, gradient: HMMDistribution, shift: Any, scale: Any) -> tuple:
    moved = rescale(distribution, shift, scale)
    return moved, jax.vjp(lambda d: rescale(d, -shift / scale, 1 / scale), moved)[1](gradient)[0]


@jax.jit
def _relabelled(distribution: HMMDistribution, order: Any) -> HMMDistribution:
    return (
        jax.vmap(relabel, (0, None))(distribution, order)
        if distribution.batch_shape
        else relabel(distribution, order)
    )


def _rows(tree: Any, index: Any) -> Any:
    """`take` on the host, since on the device each new shape would compile."""
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree))


def _check(data: Prepared, estimate: Estimate, model: Model, tolerance: float) -> GradientCheck:
    return check_frames(
        estimate.prior,
        _rows(estimate.posterior, 0) if model == "shared" else estimate.posterior,
        data.frames,
        data.number(data.problem.packed.nonempty),
        tied=data.problem.tied,
        fixed_prior=model != "hierarchical",
        min_noise=data.problem.min_noise,
        tolerance=data.number(tolerance),
    )


def _notes(fit: Fit, constant: np.ndarray) -> Iterator[str]:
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
    if len(constant):
        where = some_names(fit.traces, constant)
        yield f"In {where} a state sits on constant values. If those are not signal, set them to NaN."
    if fit.model == "hierarchical" and not states.spread[used].any():
        yield "No spread detected: the levels are the same in every trace, as far as these data can tell."
    if not fit.rates().exact:
        yield "No continuous-time process gives these switching probabilities, so the rates are approximate."


def make_fit(
    traces: Traces,
    data: Prepared,
    estimate: Estimate,
    history: list[float],
    status: Status,
    *,
    model: Model,
    tolerance: float,
    given: HMMDistribution | None,
    keep_order: bool,
    notes: list[str],
) -> Fit:
    """Assemble the result.

    `given` is the user's fixed prior. With `keep_order`, states keep their numbers whatever their levels.
    """
    check = _check(data, estimate, model, tolerance)
    shift, scale = data.survey.shift, data.survey.scale
    units = data.number(shift), data.number(scale)
    prior, prior_gradient = _in_user_units(estimate.prior, check.prior, *units)
    if given is not None:
        prior = jax.tree.map(data.number, given)  # Not a copy that has been through two changes of units.
    posterior = rescale(estimate.posterior, *units)
    checked = _rows(estimate.posterior, 0) if model == "shared" else estimate.posterior
    _, posterior_gradient = _in_user_units(checked, check.posterior, *units)

    initial, transition = (np.asarray(counts, np.float64) for counts in estimate.statistics[:2])
    states = describe_states(prior, posterior, initial, transition, learned=model == "hierarchical")
    order = np.arange(prior.num_states) if keep_order else np.argsort(states.level, kind="stable")
    prior, prior_gradient, posterior, posterior_gradient = (
        _relabelled(tree, order) for tree in (prior, prior_gradient, posterior, posterior_gradient)
    )
    real = slice(len(traces))
    if model != "shared":
        posterior_gradient = _rows(posterior_gradient, real)
    check = eqx.tree_at(lambda c: (c.prior, c.posterior), check, (prior_gradient, posterior_gradient))

    bounds = np.array(history) + data.bound_offset
    fit = Fit(
        traces,
        model,
        prior,
        _rows(posterior, real),
        states.relabelled(order),
        float(bounds[-1]),
        bounds,
        status,
        check,
        (),
    )
    now = Picture.of(estimate)
    constant = np.flatnonzero(((now.noise < CONSTANT_NOISE * data.survey.noise) & (now.frames > 2)).any(1))
    return dataclasses.replace(fit, notes=(*traces.notes, *notes, *_notes(fit, constant)))
