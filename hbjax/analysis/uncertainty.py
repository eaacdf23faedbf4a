"""How far a fit's results could be off, by linear response.

The traces are independent, so the learned priors solve sum_n g_n = 0, where g_n is the gradient of trace n's
converged bound. The curvature H of that sum is measured by nudging the priors and letting every trace settle
again, so it includes all that the hidden states leave unknown. Two estimates of the error follow:

- from the model, H^-1, which needs no more than one trace but trusts the model;
- from the sample, the scatter of each trace's influence H^-1 g_n, which holds even if molecules differ in
  ways that the model has missed.

An interval takes the wider of the two.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from hbjax.analysis.design import Design
from hbjax.analysis.engine import Engine
from hbjax.analysis.picture import Picture
from hbjax.analysis.response import Response
from hbjax.analysis.states import Measures, Viewpoint
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.scores import as_hierarchical
from hbjax.numerics.threads import enable_x64
from hbjax.numerics.trees import align

NUDGE = 0.25
"""The finite differences' step: in standard errors for known paths, and at most this in a coordinate."""

LEAST_INFORMATION = 1e-3
"""A direction keeps at least this share of the curvature that known paths would give it."""

_TINY_STEP = 1e-5


@dataclasses.dataclass(frozen=True)
class Errors:
    """One population's errors, as lists of changes whose squares add up to the variance.

    Attributes:
        model, sample: the two estimates. Each field has a leading axis of changes.
        freedom: the degrees of freedom of `sample`, one less than the number of traces.
    """

    model: Measures
    sample: Measures
    freedom: float

    def half_width(
        self, function: Callable[[Measures], np.ndarray], at: Measures, confidence: float
    ) -> np.ndarray:
        """Half the width of the interval for a smooth function of the measures."""
        centre, quantile = function(at), (1 + confidence) / 2

        def deviation(changes: Measures) -> np.ndarray:
            squares = np.zeros_like(centre)
            for change in zip(*changes, strict=True):
                moved = Measures(*(value + _TINY_STEP * step for value, step in zip(at, change, strict=True)))
                squares += ((function(moved) - centre) / _TINY_STEP) ** 2
            return np.sqrt(squares)

        width = ndtri(quantile) * deviation(self.model)
        return (
            np.maximum(width, stdtrit(self.freedom, quantile) * deviation(self.sample))
            if self.freedom >= 1
            else width
        )


def _flat(measures: Measures, leading: int = 0) -> np.ndarray:
    return np.concatenate([np.reshape(part, (*np.shape(part)[:leading], -1)) for part in measures], -1)


def _compact(changes: Float[np.ndarray, "changes size"], like: Measures) -> Measures:
    """No more changes than there are measures, with the same covariance."""
    rows = np.linalg.qr(changes, "r")
    parts = np.split(rows, np.cumsum([np.size(part) for part in like])[:-1], 1)
    return Measures(*(part.reshape(len(rows), *np.shape(one)) for part, one in zip(parts, like, strict=True)))


def _counting_errors(view: Viewpoint, now: Picture) -> Float[np.ndarray, "changes size"]:
    """The errors if the paths were known, for fits that average their posteriors."""
    states, zero = view.states(now), Measures(*map(np.zeros_like, view.measures(now)))
    frames, identity = np.maximum(states.frames, 1), np.eye(len(states.frames))
    errors = np.diag(np.ravel(states.noise / align(np.sqrt(frames), states.noise)))
    changes = [zero._replace(level=row.reshape(states.level.shape)) for row in errors]
    for (i, j), chance in np.ndenumerate(states.transition_matrix):
        row = np.sqrt(chance / frames[i]) * (identity[j] - states.transition_matrix[i])
        changes.append(zero._replace(transition_matrix=np.outer(identity[i], row)))
    return np.array([_flat(change) for change in changes])


@dataclasses.dataclass(frozen=True)
class KnownUncertainty:
    """What an `Uncertainty` found, as a saved fit holds it."""

    errors: list[Errors]
    allowed: np.ndarray


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """The errors of each viewpoint on a fit. They take hundreds of E-steps, so they wait until asked for."""

    design: Design
    engine: Engine
    estimate: Estimate
    views: Sequence[Viewpoint]

    @property
    def allowed(self) -> np.ndarray:
        return self.design.allowed

    @functools.cached_property
    def errors(self) -> list[Errors]:
        """Empty if the bound is not finite."""
        if not np.isfinite(np.asarray(self.estimate.bounds)).all():
            return []
        # A float64 fit may be asked after its caller has left JAX's 64-bit mode.
        needs_switch = self.estimate.bounds.dtype != jax.dtypes.canonicalize_dtype(self.estimate.bounds.dtype)
        with enable_x64(True) if needs_switch else contextlib.nullcontext(), self.engine.team.at_work():
            return self._measure()

    def _measure(self) -> list[Errors]:
        engine, estimate, views = self.engine, self.estimate, self.views
        if self.design.model == "fixed prior":
            now = Picture.of(engine, estimate)
            return [self._errors(view, now, _counting_errors(view, now), 0.0) for view in views]
        if self.design.model == "shared":
            engine = dataclasses.replace(engine, shared=False)
            estimate = as_hierarchical(estimate, engine.pooled(estimate.sums))
            views = [dataclasses.replace(view, learned=True) for view in views]

        response = Response(engine, estimate)
        basis, ridge = response.directions(Picture.of(engine, estimate))
        now, gradients = response.settle(np.zeros(len(basis)))
        centres = np.array([_flat(view.measures(now)) for view in views])
        slopes, curvature = [], []
        for direction in basis.T:
            step = NUDGE / max(np.abs(direction).max(), 1)
            moved, moved_gradients = response.settle(step * direction)
            slopes.append((np.array([_flat(view.measures(moved)) for view in views]) - centres) / step)
            curvature.append((gradients - moved_gradients).sum(0) @ basis / step)
        values, axes = np.linalg.eigh((np.array(curvature) + np.transpose(curvature)) / 2 + np.diag(ridge))
        root = axes / np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION))
        influences = gradients @ basis @ root
        changes = np.einsum("fg,fvs->vgs", root, np.array(slopes))
        return [
            self._errors(view, now, model, influences @ model)
            for view, model in zip(views, changes, strict=True)
        ]

    def _errors(
        self, view: Viewpoint, now: Picture, model: np.ndarray, indirect: np.ndarray | float
    ) -> Errors:
        """Add what each trace does to a measure directly to what it does through the priors."""
        like, copies = view.measures(now), self.design.copies
        direct = [
            (top - value * bottom) / bottom.sum(0)
            for (top, bottom), value in zip(view.ratios(now), like, strict=True)
        ]
        influences = _flat(Measures(*direct), 1)
        influences = influences.reshape(copies, -1, influences.shape[1]).sum(0) + indirect
        real = now.memberships.reshape(copies, -1).sum(0) > 0
        # The sizes of known groups were chosen, not drawn, so only scatter within a group is an error.
        strata = np.asarray(self.engine.problem.populations.owner)[: len(real)]
        for stratum in np.unique(strata[real]):
            rows = real & (strata == stratum)
            influences[rows] -= influences[rows].mean(0)
        count = float(view.members @ now.memberships)
        freedom = count - len(np.unique(strata[real & view.members.reshape(copies, -1).any(0)]))
        sample = influences[real] * np.sqrt(count / max(freedom, 1))
        return Errors(_compact(model, like), _compact(sample, like), freedom)
