"""How far a fit's results could be off, by linear response.

The traces are independent, so the learned priors solve sum_n g_n = 0, where g_n is the gradient of trace n's
converged bound. The curvature H of that sum is measured by nudging the priors and letting every trace settle
again, so it includes all that the hidden states leave unknown. Two estimates of the error follow:

- from the model, H^-1, which needs no more than one trace but trusts the model;
- from the sample, the scatter of each trace's influence H^-1 g_n, which holds even if molecules differ in
  ways that the model has missed.

An interval takes the wider of the two.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate
from hbjax.ensemble.expectation import collect
from hbjax.ensemble.steps import m_step
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.response import Response
from hbjax.numerics.trees import align, take
from hbjax.results.errors import Errors
from hbjax.results.snapshot import Snapshot
from hbjax.results.states import Measures, Viewpoint
from hbjax.support.programs import COLD, program

LEAST_INFORMATION = 1e-3
"""A direction keeps at least this share of the curvature that known paths would give it."""

SHARPNESS = 1000.0
"""A prior with this many times the counts of all the data lets no trace depart from it."""


def _flat(measures: Measures, leading: int = 0) -> np.ndarray:
    return np.concatenate([np.reshape(part, (*np.shape(part)[:leading], -1)) for part in measures], -1)


def _compact(changes: Float[np.ndarray, "changes size"], like: Measures) -> Measures:
    """No more changes than there are measures, with the same covariance."""
    rows = np.linalg.qr(changes, "r")
    parts = np.split(rows, np.cumsum([np.size(part) for part in like])[:-1], 1)
    return Measures(*(part.reshape(len(rows), *np.shape(one)) for part, one in zip(parts, like, strict=True)))


def _counting_errors(view: Viewpoint, now: Snapshot) -> Float[np.ndarray, "changes size"]:
    """The errors if the paths were known, for fits that average their posteriors."""
    states, zero = view.states(now), Measures(*map(np.zeros_like, view.measures(now)))
    frames, identity = np.maximum(states.frames, 1), np.eye(len(states.frames))
    errors = np.diag(np.ravel(states.noise / align(np.sqrt(frames), states.noise)))
    changes = [zero._replace(level=row.reshape(states.level.shape)) for row in errors]
    for (i, j), probability in np.ndenumerate(states.transition_matrix):
        row = np.sqrt(probability / frames[i]) * (identity[j] - states.transition_matrix[i])
        changes.append(zero._replace(transition_matrix=np.outer(identity[i], row)))
    return np.array([_flat(change) for change in changes])


@program(COLD)
def _sharp_prior(estimate: Estimate) -> HMMDistribution:
    """The prior with no spread, under which a hierarchical fit is this fit with shared parameters."""
    sums = jax.tree.map(lambda leaf: SHARPNESS * leaf.sum(0, keepdims=True), estimate.sums)
    shared = take(estimate.posterior, slice(1))
    return m_step(shared, collect(shared, sums))


def _errors(
    data: Prepared, view: Viewpoint, now: Snapshot, model: np.ndarray, indirect: np.ndarray | float
) -> Errors:
    """Add what each trace does to a measure directly to what it does through the priors."""
    like, copies = view.measures(now), data.design.copies
    direct = [
        (top - value * bottom) / bottom.sum(0)
        for (top, bottom), value in zip(view.ratios(now), like, strict=True)
    ]
    influences = _flat(Measures(*direct), 1)
    influences = influences.reshape(copies, -1, influences.shape[1]).sum(0) + indirect
    real = now.memberships.reshape(copies, -1).sum(0) > 0
    # The sizes of known groups were chosen, not drawn, so only scatter within a group is an error.
    strata = np.asarray(data.problem.populations.owner)[: len(real)]
    for stratum in np.unique(strata[real]):
        rows = real & (strata == stratum)
        influences[rows] -= influences[rows].mean(0)
    count = float(view.members @ now.memberships)
    freedom = count - len(np.unique(strata[real & view.members.reshape(copies, -1).any(0)]))
    sample = influences[real] * np.sqrt(count / max(freedom, 1))
    return Errors(_compact(model, like), _compact(sample, like), freedom)


def measure_errors(data: Prepared, estimate: Estimate, views: Sequence[Viewpoint]) -> list[Errors]:
    """The errors of each viewpoint on an estimate whose bound is finite."""
    if data.design.model == "fixed prior":
        now = data.snapshot(estimate)
        return [_errors(data, view, now, _counting_errors(view, now), 0.0) for view in views]
    if data.design.model == "shared":
        estimate = estimate._replace(position=estimate.position._replace(prior=_sharp_prior(estimate)))
        views = [dataclasses.replace(view, learned=True) for view in views]

    def measures(now: Snapshot) -> Float[np.ndarray, "views size"]:
        return np.array([_flat(view.measures(now)) for view in views])

    response, curvature, sensitivity = Response(data, estimate), {}, {}
    for index, effect in response.effects():
        curvature[index] = effect.curvature
        sensitivity[index] = (
            measures(effect.nudged.snapshot) - measures(effect.unmoved.snapshot)
        ) / effect.step
    hessian, jacobian = (
        np.array([rows[index] for index in sorted(rows)]) for rows in (curvature, sensitivity)
    )
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2 + np.diag(response.ridge))
    root = axes / np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION))
    now, gradients = effect.unmoved
    changes = np.einsum("fg,fvs->vgs", root, jacobian)
    return [
        _errors(data, view, now, model, gradients @ root @ model)
        for view, model in zip(views, changes, strict=True)
    ]
