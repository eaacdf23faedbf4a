"""How far a population's results could be off, in a form that gives any function of them an interval."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.special import stdtrit

from hbjax.results.states import Measures

_TINY_STEP = 1e-5


@dataclasses.dataclass(frozen=True)
class Errors:
    """One population's errors, as lists of changes whose squares add up to the variance.

    Attributes:
        model, sample: the two estimates. Each field has a leading axis of changes.
        freedom: the degrees of freedom of `sample`, one less than the number of molecules.
        replicates: a third estimate, if replicates were given. It has a change for each, in the same order
            in every population of a fit.
        replicate_freedom: its degrees of freedom.
    """

    model: Measures
    sample: Measures
    freedom: float
    replicates: Measures | None = None
    replicate_freedom: float = 0.0

    def half_width(
        self, function: Callable[[Measures], np.ndarray], at: Measures, confidence: float
    ) -> np.ndarray:
        """Half the width of the interval for a smooth function of the measures: the widest estimate."""
        estimates = (
            (self.model, np.inf),
            (self.sample, self.freedom),
            (self.replicates, self.replicate_freedom),
        )
        return widest(estimates, lambda changes: effects(function, at, changes), confidence)

    def without_model(self) -> "Errors":
        """For a refined fit, whose draws take the place of the model's estimate."""
        return dataclasses.replace(self, model=Measures(*(part[:0] for part in self.model)))


def widest(
    estimates: Iterable[tuple[Any, float]], effects_of: Callable[[Any], np.ndarray], confidence: float
) -> np.ndarray:
    """The largest of Student's half-widths, among some lists of changes with their degrees of freedom."""
    widths = [
        stdtrit(freedom, (1 + confidence) / 2) * np.linalg.norm(effects_of(changes), axis=0)
        for changes, freedom in estimates
        if changes is not None and freedom >= 1
    ]
    return np.max(widths, 0)


def effects(function: Callable[[Measures], np.ndarray], at: Measures, changes: Measures) -> np.ndarray:
    """What each change does to a smooth function of the measures, to first order."""
    centre = function(at)
    # A change that is not finite could be anything.
    found = np.full((len(changes.weight), *centre.shape), np.inf)
    for row, change in enumerate(zip(*changes, strict=True)):
        if all(np.isfinite(part).all() for part in change):
            step = _TINY_STEP / max(np.abs(Measures(*change).transition_matrix).max(), 1)
            moved = Measures(*(value + step * part for value, part in zip(at, change, strict=True)))
            found[row] = (function(moved) - centre) / step
    return found
