"""How far a fit's results could be off, by linear response.

The traces are independent, so the learned priors solve sum_n g_n = 0, where g_n is the gradient of trace n's
converged bound. The curvature H of that sum is measured by nudging the priors and letting every trace settle
again, so it includes all that the hidden states leave unknown. Two estimates of the error follow:

- from the model, H^-1, which needs no more than one trace but trusts the model;
- from the sample, the scatter of each trace's influence H^-1 g_n, which holds even if molecules differ in
  ways that the model has missed.

The pieces of one molecule enter that scatter as one. With replicates, the scatter of their summed influences
is a third estimate. An interval takes the widest.

All of this assumes that the fit is at a maximum, and that the traces settle after a nudge. Both are checked.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate
from hbjax.ensemble.expectation import collect
from hbjax.ensemble.steps import m_step
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.replicates import Clusters, cluster_sums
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

WRONG_CURVATURE = 0.02
"""The bound curves the wrong way if it does so by this share of the curvature for known paths."""

MAX_SHIFT = 0.5
"""A fit is short of its optimum if the way there would move a result by this many standard errors."""


class Uncertainty(NamedTuple):
    """The errors of each viewpoint, and the assumptions behind them that do not hold, in words."""

    errors: Sequence[Errors | None]
    doubts: Sequence[str] = ()


def _flat(measures: Measures, leading: int = 0) -> np.ndarray:
    return np.concatenate([np.reshape(part, (*np.shape(part)[:leading], -1)) for part in measures], -1)


def _compact(changes: Float[np.ndarray, "changes size"], like: Measures) -> Measures:
    """No more changes than there are measures, with the same covariance."""
    return _as_measures(np.asarray(np.linalg.qr(changes, "r")), like)


def _as_measures(rows: Float[np.ndarray, "changes size"], like: Measures) -> Measures:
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
def sharp_prior(estimate: Estimate) -> HMMDistribution:
    """The prior with no spread, under which a hierarchical fit is this fit with shared parameters."""
    sums = jax.tree.map(lambda leaf: SHARPNESS * leaf.sum(0, keepdims=True), estimate.sums)
    shared = take(estimate.posterior, slice(1))
    return m_step(shared, collect(shared, sums))


def _errors(
    data: Prepared,
    clusters: Clusters,
    view: Viewpoint,
    now: Snapshot,
    model: np.ndarray,
    indirect: np.ndarray | float,
) -> Errors:
    """Add what each trace does to a measure directly to what it does through the priors."""
    like, copies = view.measures(now), data.design.copies
    direct = [
        (top - value * bottom) / bottom.sum(0)
        for (top, bottom), value in zip(view.ratios(now), like, strict=True)
    ]
    influences = _flat(Measures(*direct), 1)
    influences = influences.reshape(copies, -1, influences.shape[1]).sum(0) + indirect
    real = np.flatnonzero(now.memberships.reshape(copies, -1).sum(0) > 0)
    influences, groups = influences[real], data.trace_groups[real]
    # The sizes of known groups were chosen, not drawn, so only scatter within a group is an error.
    for group in np.unique(groups):
        influences[groups == group] -= influences[groups == group].mean(0)
    counts = (view.members * now.memberships).reshape(copies, -1).sum(0)[real]
    sample, freedom = cluster_sums(influences, clusters.molecules[real], groups, counts)
    errors = Errors(_compact(model, like), _compact(sample, like), freedom)
    if clusters.replicates is None:
        return errors
    between, freedom = cluster_sums(influences, clusters.replicates[real], groups, counts)
    return dataclasses.replace(errors, replicates=_as_measures(between, like), replicate_freedom=freedom)


def measure_errors(
    data: Prepared, estimate: Estimate, views: Sequence[Viewpoint], clusters: Clusters
) -> Uncertainty:
    """The errors of each viewpoint on an estimate whose bound is finite."""
    if data.design.model == "fixed prior":
        now = data.snapshot(estimate)
        return Uncertainty(
            [_errors(data, clusters, view, now, _counting_errors(view, now), 0.0) for view in views]
        )
    if data.design.model == "shared":
        estimate = estimate._replace(position=estimate.position._replace(prior=sharp_prior(estimate)))
        views = [dataclasses.replace(view, learned=True) for view in views]

    def measures(now: Snapshot) -> Float[np.ndarray, "views size"]:
        return np.array([_flat(view.measures(now)) for view in views])

    response, curvature, sensitivity, settled = Response(data, estimate), {}, {}, {}
    for index, effect in response.effects():
        curvature[index], settled[index] = effect.curvature, effect.has_settled
        sensitivity[index] = (
            measures(effect.nudged.snapshot) - measures(effect.unmoved.snapshot)
        ) / effect.step
    hessian, jacobian, has_settled = (
        np.array([rows[index] for index in sorted(rows)]) for rows in (curvature, sensitivity, settled)
    )
    if not (np.isfinite(hessian).all() and np.isfinite(jacobian).all()):
        now = data.snapshot(estimate)
        counted = [_errors(data, clusters, view, now, _counting_errors(view, now), 0.0) for view in views]
        return Uncertainty(counted, ["the curvature of the bound is not finite"])
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2 + np.diag(response.ridge))
    root = axes / np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION))
    now, gradients = effect.unmoved
    changes = np.einsum("fg,fvs->vgs", root, jacobian)
    variance = np.sum(changes**2, 1)

    def matters(moves: Float[np.ndarray, "views changes size"]) -> bool:
        """Whether these changes are large beside the standard error of any result."""
        return bool(np.any(np.sum(moves**2, 1) > MAX_SHIFT**2 * variance + 1e-12))

    failed = {
        "the fit has not settled at its optimum": matters((gradients.sum(0) @ root @ changes)[:, None]),
        "the traces did not settle when the prior was nudged": matters(
            np.einsum("fg,fvs->vgs", root[~has_settled], jacobian[~has_settled])
        ),
        "the bound curves upward in some direction": matters(changes[:, values < -WRONG_CURVATURE]),
    }
    errors = [
        _errors(data, clusters, view, now, model, gradients @ root @ model)
        for view, model in zip(views, changes, strict=True)
    ]
    return Uncertainty(errors, [doubt for doubt, fails in failed.items() if fails])
