"""How far a population's results could be off, in a form that gives any function of them an interval."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri, stdtrit

from hbjax.results.states import Measures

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
