"""How far a global fit's point could be off: by the three estimates of `fitting/uncertainty.py`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.fitting.global_fit.climbing import Summit
from hbjax.fitting.replicates import Clusters
from hbjax.fitting.response import LEAST_CURVATURE
from hbjax.results.coefficients import NumberErrors

IDLE_ERROR = 100.0
"""The standard error that stands for infinity along a direction that changes no prior."""

FEW_CLUSTERS = 200
"""Among up to this many, a cluster's pull on the estimate is allowed for."""

MAX_LEVERAGE = 0.9
"""No cluster is taken to have decided more than this share of any direction."""


class PointErrors(NamedTuple):
    """Changes of the point and, after it, of the occupancies. And whether the point is no maximum."""

    errors: NumberErrors
    curves_upward: bool


def _sums(values: np.ndarray, clusters: Int[np.ndarray, " traces"]) -> np.ndarray:
    totals = np.zeros((clusters.max() + 1, *values.shape[1:]))
    np.add.at(totals, clusters, values)
    return totals


def _occupancy_influences(frames: Float[np.ndarray, "traces states"], conditions: np.ndarray) -> np.ndarray:
    """What each trace does to the occupancies directly. The conditions were chosen, and so are no error."""
    conditions = conditions if len(frames) >= 3 * len(np.unique(conditions)) else 0 * conditions
    totals = _sums(frames, conditions)[conditions]
    return (frames - totals / totals.sum(1, keepdims=True) * frames.sum(1, keepdims=True)) / frames.sum()


def point_errors(
    summit: Summit, frames: Float[np.ndarray, "chains states"], clusters: Clusters, conditions: np.ndarray
) -> PointErrors:
    """`frames` are those of each chain in each state, and `conditions` has that of each trace."""
    (natural, idle), matrix, by_trace, by_frames = summit.curvature
    assert by_trace is not None and by_frames is not None
    values, vectors = np.linalg.eigh(matrix)
    root = vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))
    model = (np.vstack([natural, by_frames / frames.sum()]) @ root).T
    real = np.flatnonzero(frames.sum(1) > 0)
    gradients = summit.score.gradients[real] @ natural @ root
    direct = _occupancy_influences(frames[real], conditions[real])

    def between(labels: np.ndarray) -> tuple[np.ndarray, float]:
        own = np.unique(labels[real], return_inverse=True)[1]
        totals, sizes = _sums(gradients - gradients.mean(0), own), np.bincount(own)
        if len(totals) <= FEW_CLUSTERS:
            # A cluster has pulled the estimate toward itself, by its share of the curvature.
            shares, axes = np.linalg.eigh(root.T @ _sums(by_trace[real], own) @ root)
            stretch = 1 / np.sqrt(1 - np.clip(shares, 0, MAX_LEVERAGE))
            totals = np.einsum("cia,ca,cja,cj->ci", axes, stretch, axes, totals, optimize=True)
        changes = totals @ model
        changes[:, len(natural) :] += _sums(direct, own)
        # Where each cluster has one condition, the law's slope takes a degree of freedom too.
        nested = (
            np.unique([own, conditions[real]], axis=1).shape[1] == len(sizes) and np.ptp(conditions[real]) > 0
        )
        freedom = sizes.sum() ** 2 / np.sum(sizes**2) - 1 - nested
        return np.asarray(np.linalg.qr(changes, "r")), max(freedom, float(len(sizes) > 2))

    days, day_freedom = (None, 0.0) if clusters.replicates is None else between(clusters.replicates)
    sample, freedom = between(clusters.molecules)
    nowhere = IDLE_ERROR * np.pad(idle.T, [(0, 0), (0, frames.shape[1])])
    free = np.vstack([model[np.abs(values) < LEAST_CURVATURE], nowhere])
    errors = NumberErrors(model, sample, freedom, days, day_freedom, free)
    return PointErrors(errors, bool(np.any(values < -4 * LEAST_CURVATURE)))
