"""The numbers that a global fit learned, and how far they could be off."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbjax.numerics.interval import Interval, tails
from hbjax.results.errors import widest
from hbjax.results.profiles import Profiles

Changes = Float[np.ndarray, "changes numbers"]

Jacobian = Float[np.ndarray, "*shape numbers"]


class NumberErrors(NamedTuple):
    """As `Errors`, for a vector of numbers.

    Attributes:
        free: changes that the data hardly notice. A result that they move has no finite interval.
        profiles: of the likelihood, if the fit has any. An interval also covers what they let pass.
    """

    model: Changes
    sample: Changes
    freedom: float
    replicates: Changes | None
    replicate_freedom: float
    free: Changes
    profiles: Profiles | None = None

    def leave_free(self, jacobian: Jacobian) -> Bool[np.ndarray, "*shape"]:
        """Whether most of a result's variance comes from the directions that are free."""
        free, model = (np.sum((jacobian @ changes.T) ** 2, -1) for changes in (self.free, self.model))
        return free > model / 2 + 1e-20

    def half_width(self, jacobian: Jacobian, confidence: float) -> Float[np.ndarray, "*shape"]:
        """That of the interval of a result with these derivatives in the numbers."""
        tails(confidence)
        estimates = (
            (self.model, np.inf),
            (self.sample, self.freedom),
            (self.replicates, self.replicate_freedom),
        )
        found = widest(estimates, lambda changes: np.moveaxis(jacobian @ changes.T, -1, 0), confidence)
        return np.where(self.leave_free(jacobian), np.inf, found)


class Coefficient(NamedTuple):
    """A law's number or a module's array. If it is `logarithmic`, its exponential is reported."""

    name: str
    unit: str
    value: Float[np.ndarray, "*shape"]
    jacobian: Jacobian
    logarithmic: bool

    def interval(self, errors: NumberErrors, confidence: float) -> Interval:
        width = errors.half_width(self.jacobian, confidence)
        ends = np.array([self.value, self.value - width, self.value + width])
        if errors.profiles is not None:
            passing = self.value + errors.profiles.within(confidence) @ self.jacobian
            ends[1:] = np.minimum(ends[1], passing.min(0)), np.maximum(ends[2], passing.max(0))
        with np.errstate(over="ignore"):
            return Interval(*(np.exp(ends) if self.logarithmic else ends))
