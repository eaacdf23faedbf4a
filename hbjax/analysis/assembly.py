"""From the search's last estimate to a `Fit`: checked, in order, in the user's units, with its notes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from hbjax.analysis.diagnosis import diagnose
from hbjax.analysis.preparation import Prepared, rescale
from hbjax.analysis.proposals import Picture
from hbjax.analysis.result import Fit, Model
from hbjax.analysis.states import describe_states
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.gradients import check_frames
from hbjax.numerics import Status


@jax.jit
def _in_user_units(distribution: HMMDistribution, gradient: HMMDistribution, shift: Any, scale: Any) -> tuple:
    moved = rescale(distribution, shift, scale)
    return moved, jax.vjp(lambda d: rescale(d, -shift / scale, 1 / scale), moved)[1](gradient)[0]


@jax.jit
def _relabelled(distribution: HMMDistribution, order: Any) -> HMMDistribution:
    move = jax.vmap(relabel, (0, None)) if distribution.batch_shape else relabel
    return move(distribution, order)


def _rows(tree: Any, index: Any) -> Any:
    """`take` on the host, since on the device each new shape would compile."""
    return jax.device_put(jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree))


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
    checked = _rows(estimate.posterior, 0) if model == "shared" else estimate.posterior
    check = check_frames(
        estimate.prior,
        checked,
        data.frames,
        data.number(data.problem.packed.nonempty),
        tied=data.problem.tied,
        fixed_prior=model != "hierarchical",
        min_noise=data.problem.min_noise,
        tolerance=data.number(tolerance),
    )
    units = data.units
    prior, prior_gradient = _in_user_units(estimate.prior, check.prior, *units)
    if given is not None:
        prior = jax.tree.map(data.number, given)  # Not a copy that has been through two changes of units.
    posterior = rescale(estimate.posterior, *units)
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
    warnings = diagnose(fit, Picture.of(estimate), data.survey.noise)
    return dataclasses.replace(fit, notes=(*traces.notes, *notes, *warnings))
