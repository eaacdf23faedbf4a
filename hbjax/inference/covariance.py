"""How far the results of any fit could be off, by linear response.

The traces are independent, so the optimum solves sum_n g_n = 0, where g_n is the gradient of trace n's term
of the objective. With H the curvature of that sum, there are up to three estimates of the error:

- from the model, H^-1, which needs no more than one trace but trusts the model;
- from the sample, the scatter of each molecule's influence H^-1 g_n (the sandwich), which holds even if
  molecules differ in ways that the model has missed;
- from the replicates, if there are any, the scatter of their summed influences.

An interval takes the widest. All assume that the fit is at a maximum, and that the posteriors settled while H
was measured. Both are checked.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import Traces
from hbjax.ensemble.em import Estimate
from hbjax.ensemble.pieces import origins
from hbjax.inference.data import FitData
from hbjax.inference.quasi_newton import LEAST_CURVATURE, Curvature, Optimum, measure_curvature
from hbjax.model.description import Groups
from hbjax.model.options import check_labels
from hbjax.numerics.trees import align
from hbjax.results.errors import Errors
from hbjax.results.states import Measures, Snapshot, Viewpoint
from hbjax.support.notes import Note

LEAST_INFORMATION = 1e-3
"""A direction keeps at least this share of the curvature that was expected along it."""

WRONG_CURVATURE = 0.02
"""The objective curves the wrong way if it does so by this share of the expected curvature."""

MAX_SHIFT = 0.5
"""A fit is short of its optimum if the way there would move a result by this many standard errors."""

IDLE_ERROR = 100.0
"""The standard error that stands for infinity along a direction that changes no prior."""

MAX_LEVERAGE = 0.9
"""No cluster is taken to have decided more than this share of a law's slope."""


class Clusters(NamedTuple):
    """Which traces are not independent of each other, or were chosen and not drawn.

    Attributes:
        molecules: the number of each trace's molecule. The pieces that `hb.clean` cut from one share it.
        replicates: that of its replicate, if they were given.
        conditions: in a global fit, the rank of its condition.
    """

    molecules: Int[np.ndarray, " traces"]
    replicates: Int[np.ndarray, " traces"] | None = None
    conditions: Int[np.ndarray, " traces"] | None = None

    @classmethod
    def of(cls, traces: Traces, replicates: Any = None) -> "Clusters":
        whole = [molecule for molecule, _ in origins(traces)] if traces.names else []
        was_cut = {molecule for molecule, name in zip(whole, traces.names, strict=True) if molecule != name}
        first: dict[str, int] = {}
        molecules = [first.setdefault(name, n) if name in was_cut else n for n, name in enumerate(whole)]
        labels = None if replicates is None else check_labels(replicates, traces, "replicate").owner
        return cls(np.array(molecules or range(len(traces))), labels)

    def notes(self, groups: Groups | None) -> Iterator[Note]:
        """A note for each group that cannot show how its replicates vary."""
        if self.replicates is None:
            return
        for number, label in enumerate(groups.labels if groups else [None]):
            if len(set(self.replicates[groups.owner == number] if groups else self.replicates)) < 2:
                whose = f"Group {label} has" if groups else "The traces have"
                lack = "only one replicate, so the intervals hold no variation between replicates"
                yield Note("assumption", f"{whose} {lack}.")


def cluster_sums(
    influences: Float[np.ndarray, "traces size"],
    clusters: Int[np.ndarray, " traces"],
    groups: Int[np.ndarray, " traces"],
    counts: Float[np.ndarray, " traces"],
    conditions: Int[np.ndarray, " traces"] | None = None,
) -> tuple[Float[np.ndarray, "clusters size"], float]:
    """The sandwich: changes whose squares add up to the variance between clusters.

    Args:
        influences: each trace's, which add up to zero in each group.
        clusters: each trace's molecule, or its replicate.
        groups: each trace's known group.
        counts: how much each trace belongs to the population in question.
        conditions: as in `Clusters`.

    Returns:
        A change for each cluster, and their degrees of freedom.
    """
    sums = np.zeros((clusters.max() + 1, influences.shape[1]))
    freedom = 0.0
    for group in np.unique(groups):
        rows = groups == group
        members = clusters[rows]
        # A cluster has pulled the estimate toward itself, by its leverage. That grows with its size and,
        # where a slope was fitted, with the distance of its conditions from the middle.
        shares = leverage = np.bincount(members) / rows.sum()
        num_fitted = 1
        if conditions is not None and np.ptp(conditions[rows]) > 0:
            distances = conditions[rows] - conditions[rows].mean()
            on_slope = np.bincount(members, distances) ** 2 / np.maximum(np.bincount(members), 1)
            leverage = np.minimum(shares + on_slope / np.sum(distances**2), np.maximum(shares, MAX_LEVERAGE))
            # Where each cluster has one condition, the slope takes a degree of freedom too.
            num_fitted += np.unique([members, conditions[rows]], axis=1).shape[1] == np.count_nonzero(shares)
        stretch = 1 / np.sqrt(np.where(shares < 1, 1 - leverage, np.inf))
        np.add.at(sums, members, influences[rows] * stretch[members, None])
        sizes = np.bincount(members, counts[rows])
        if np.count_nonzero(sizes) > num_fitted:  # Clusters of unequal size are worth fewer equal ones.
            effective = min(sizes.sum() ** 2 / np.sum(sizes**2), sizes.sum())
            freedom += max(effective - num_fitted, sizes.sum() >= 2)
    return sums, min(freedom, len(np.unique(clusters)) - 1)


class Covariance(NamedTuple):
    """The model's covariance of a point and of some results, as changes whose squares add up to it.

    Attributes:
        of_point, of_results: the changes.
        scores: how much of each change each trace's gradient asks for. Their product is its influence.
        free: the changes of the point that the data hardly notice.
        estimate: the priors and the posteriors at which the gradients were taken.
        doubts: the assumptions that do not hold, in words.
    """

    of_point: Float[np.ndarray, "changes point"]
    of_results: Float[np.ndarray, "changes results"]
    scores: Float[np.ndarray, "traces changes"]
    free: Float[np.ndarray, "free point"]
    estimate: Estimate
    doubts: list[str]


def covariance_at(optimum: Optimum, results_of: Callable[[Estimate], np.ndarray]) -> Covariance:
    """Invert the curvature at an optimum, and carry the changes over to a vector of results."""
    objective, point, evaluation, curvature = optimum[:4]
    if curvature is None:
        lower, upper = objective.priors.box(point)
        axes = objective.priors.axes(point, lower < upper)
        known = axes.natural.T @ objective.priors.known_path_curvature(evaluation.estimate) @ axes.natural
        evaluation, curvature = measure_curvature(
            objective, point, evaluation.statistics, Curvature(axes, known)
        )

    unmoved = {id(each.unmoved): each.unmoved for each in curvature.differences}
    at_point = {key: results_of(estimate) for key, estimate in unmoved.items()}
    jacobian = np.zeros((len(curvature.matrix), len(results_of(evaluation.estimate))))
    unsettled = np.zeros_like(jacobian)
    for difference in curvature.differences:
        if difference.moved is not None:
            slope = (results_of(difference.moved) - at_point[id(difference.unmoved)]) / difference.step
            jacobian += np.outer(difference.direction, np.nan_to_num(slope))
            unsettled += np.outer(difference.direction, np.nan_to_num(slope)) * (not difference.has_settled)

    values, vectors = np.linalg.eigh(curvature.matrix)
    expected = np.abs(np.sum(vectors * (curvature.guess @ vectors), 0)) + LEAST_CURVATURE
    root = (vectors / np.sqrt(np.maximum(np.abs(values) + LEAST_CURVATURE, LEAST_INFORMATION * expected))).T
    of_point = root @ curvature.axes.natural.T
    of_results = root @ jacobian
    scores = evaluation.gradients @ of_point.T
    variance = np.sum(of_results**2, 0)

    def matter(changes: Float[np.ndarray, "changes results"]) -> bool:
        """Whether these changes are large beside the standard error of any result."""
        return bool(np.any(np.sum(changes**2, 0) > MAX_SHIFT**2 * variance + 1e-12))

    curves_upward = values + LEAST_CURVATURE < -WRONG_CURVATURE * expected
    failed = {
        "the curvature of the bound is not finite": any(each.moved is None for each in curvature.differences),
        "the fit has not settled at its optimum": matter((scores.sum(0) @ of_results)[None]),
        "the traces did not settle when the prior was moved": matter(root @ unsettled),
        "the bound curves upward in some direction": matter(of_results[curves_upward]),
    }
    free = np.vstack([of_point[np.abs(values) < LEAST_CURVATURE], IDLE_ERROR * curvature.axes.idle.T])
    doubts = [doubt for doubt, fails in failed.items() if fails]
    return Covariance(of_point, of_results, scores, free, evaluation.estimate, doubts)


def _flat(measures: Measures, leading: int = 0) -> np.ndarray:
    """The measures end to end, after so many leading axes."""
    return np.concatenate([np.reshape(part, (*np.shape(part)[:leading], -1)) for part in measures], -1)


def _as_measures(rows: Float[np.ndarray, "changes size"], like: Measures) -> Measures:
    """The inverse of `_flat`, for a list of changes."""
    parts = np.split(rows, np.cumsum([np.size(part) for part in like])[:-1], 1)
    return Measures(*(part.reshape(len(rows), *np.shape(one)) for part, one in zip(parts, like, strict=True)))


def _counting_errors(view: Viewpoint, now: Snapshot) -> Float[np.ndarray, "changes size"]:
    """The errors that would remain if the paths were known, of the measures that no learned prior gives."""
    states = view.states(now)
    zero = Measures(*map(np.zeros_like, view.measures(now)))
    frames = np.maximum(states.frames, 1)
    identity = np.eye(len(frames))
    changes = []
    for (i, j), probability in np.ndenumerate(states.ensemble_matrix):
        row = np.sqrt(probability / frames[i]) * (identity[j] - states.ensemble_matrix[i])
        change = np.outer(identity[i], row)
        changes.append(zero._replace(ensemble_matrix=change, transition_matrix=change * (not view.learned)))
    if not view.learned:
        errors = np.diag(np.ravel(states.noise / align(np.sqrt(frames), states.noise)))
        changes += [zero._replace(level=row.reshape(states.level.shape)) for row in errors]
    return np.array([_flat(change) for change in changes])


def _direct_influences(view: Viewpoint, now: Snapshot, copies: int) -> Float[np.ndarray, "traces size"]:
    """What each trace does to the measures directly, and not through the priors."""
    pairs = zip(view.ratios(now), view.measures(now), strict=True)
    by_chain = _flat(Measures(*((top - value * bottom) / bottom.sum(0) for (top, bottom), value in pairs)), 1)
    return by_chain.reshape(copies, -1, by_chain.shape[1]).sum(0)


def _baseline_influences(data: FitData, view: Viewpoint, now: Snapshot) -> Float[np.ndarray, "traces size"]:
    """What each trace's offset and gain do to the levels, which are means over the molecules at hand."""
    measures = view.measures(now)
    weights = (view.members * now.memberships).reshape(data.model.copies, -1).sum(0)
    changes = Measures(*(np.zeros((len(weights), *np.shape(part))) for part in measures))
    if (instrument := data.model.instrument) is not None:
        departures = instrument.offsets[:, None] + (instrument.gains[:, None] - 1) * measures.level
        changes.level[: len(departures)] = (
            departures * weights[: len(departures), None] / (weights.sum() + 1e-30)
        )
    return _flat(changes, 1)


def _centred(influences: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """The influences less the mean of their stratum, whose size was chosen and so is no source of error."""
    index = np.unique(strata, return_inverse=True)[1]
    totals = np.zeros((index.max() + 1, influences.shape[1]))
    np.add.at(totals, index, influences)
    return influences - (totals / np.bincount(index)[:, None])[index]


def _compacted(errors: list[Errors], together: bool) -> list[Errors]:
    """The errors with no more changes than they have columns, and the same covariance.

    If they are compacted `together`, a row stays the same change in all of them.
    """
    if not together:
        return [_compacted([each], True)[0] for each in errors]
    ends = np.cumsum([each.model.shape[1] for each in errors])[:-1]
    models, samples = (
        np.split(np.linalg.qr(np.hstack([getattr(each, name) for each in errors]), "r"), ends, 1)
        for name in ("model", "sample")
    )
    return [
        each._replace(model=model, sample=sample)
        for each, model, sample in zip(errors, models, samples, strict=True)
    ]


class Uncertainty(NamedTuple):
    """The errors of a fit.

    Attributes:
        errors: those of each viewpoint's measures.
        of_point: those of the point, row for row the same changes, if the fit is global.
        doubts: as in `Covariance`.
    """

    errors: Sequence[Errors | None]
    of_point: Errors | None = None
    doubts: Sequence[str] = ()


def measure_errors(optimum: Optimum, views: Sequence[Viewpoint], clusters: Clusters) -> Uncertainty:
    """The three estimates of the error, for each viewpoint on an optimum whose objective is finite."""
    data = optimum.objective.data
    copies = data.model.copies
    covariance = None
    if data.model.kind == "fixed prior":
        now = data.snapshot(optimum.evaluation.estimate)
        by_model = [_counting_errors(view, now) for view in views]
    else:
        views = [dataclasses.replace(view, learned=True) for view in views]

        def measures(estimate: Estimate) -> np.ndarray:
            snapshot = data.snapshot(estimate)
            return np.concatenate([_flat(view.measures(snapshot)) for view in views])

        covariance = covariance_at(optimum, measures)
        now = data.snapshot(covariance.estimate)
        by_model = np.split(covariance.of_results, len(views), 1)

    real = np.flatnonzero(now.memberships.reshape(copies, -1).sum(0) > 0)
    groups = strata = data.trace_groups[real]
    conditions = None if clusters.conditions is None else clusters.conditions[real]
    # A condition's mean can be taken out only if it has a few traces.
    if conditions is not None and len(real) >= 3 * len(np.unique(groups + len(real) * conditions)):
        strata = groups + len(real) * conditions

    def with_scatter(changes: np.ndarray, direct: np.ndarray | None, members: np.ndarray) -> Errors:
        influences = np.zeros((len(real), changes.shape[1]))
        if direct is not None:
            influences += _centred(direct[real], strata)
        if covariance is not None:
            influences += _centred(covariance.scores[real] @ changes, groups)
        counts = (members * now.memberships).reshape(copies, -1).sum(0)[real]
        by_molecule = cluster_sums(influences, clusters.molecules[real], groups, counts, conditions)
        if clusters.replicates is None:
            return Errors(changes, *by_molecule)
        by_replicate = cluster_sums(influences, clusters.replicates[real], groups, counts, conditions)
        return Errors(changes, *by_molecule, *by_replicate)

    errors = [
        with_scatter(
            changes,
            _direct_influences(view, now, copies) + _baseline_influences(data, view, now),
            view.members,
        )
        for view, changes in zip(views, by_model, strict=True)
    ]
    if data.model.kind == "hierarchical" and data.model.link is None:
        errors = [
            each._replace(model=np.vstack([each.model, _counting_errors(view, now)]))
            for each, view in zip(errors, views, strict=True)
        ]
    of_point = None
    if covariance is not None and data.model.link is not None:
        of_point = with_scatter(covariance.of_point, None, np.ones(data.num_chains))
        *errors, of_point = _compacted([*errors, of_point], together=True)
        of_point = of_point._replace(free=covariance.free, profiles=optimum.profiles)
    else:
        errors = _compacted(errors, together=False)
    like = views[0].measures(now)
    errors = [each.map(lambda rows: _as_measures(rows, like)) for each in errors]
    return Uncertainty(errors, of_point, covariance.doubts if covariance else ())
