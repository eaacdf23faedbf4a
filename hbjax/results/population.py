"""The kinetics of the whole ensemble or of one population, with intervals."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import final

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from hbjax.kinetics import rates
from hbjax.numerics.interval import CONFIDENCE, Interval, tails
from hbjax.numerics.trees import align
from hbjax.results.errors import Errors
from hbjax.results.states import Measures, States

NEVER = 0.01
"""A rate that would give fewer jumps than this in all the data is reported as zero."""


@final
@dataclasses.dataclass(frozen=True)
class Rates:
    """Rate constants, `[K, K]` with row = from.

    Attributes:
        value: the mean over molecules. Each diagonal entry is minus the rest of its row. The rows and
            columns of unused states are zero.
        lower, upper: the confidence interval of that mean.
        spread: the standard deviation between molecules, or zero if none was detected. It is no error bar.
        unit: "second", or "frame" if the traces have no frame time.
        exact: whether a continuous-time process gives the fitted switching probabilities. If
            not, `value` is an approximation.
    """

    value: Float[np.ndarray, "states states"]
    lower: Float[np.ndarray, "states states"]
    upper: Float[np.ndarray, "states states"]
    spread: Float[np.ndarray, "states states"]
    unit: str
    exact: bool


def _count_interval(value: np.ndarray, half_width: np.ndarray, exposure: np.ndarray, z: float) -> np.ndarray:
    """Both ends of the score interval of a Poisson rate, widened to this half-width.

    Its variance grows with the rate, so it leans upward, and a jump that was never seen still gets a bound.
    Up to one jump, it is never narrower than counting makes it.
    """
    error = half_width / z
    lean = z**2 / 2 * np.maximum(error**2 / (value + error + 1e-300), 1 / exposure)
    reach = np.hypot(np.maximum(half_width, z * np.sqrt(np.minimum(value * exposure, 1)) / exposure), lean)
    return np.array([np.maximum(value + lean - reach, 0), value + lean + reach])


def _fraction_interval(value: np.ndarray, half_width: np.ndarray) -> Interval:
    """Wilson's interval for the sample size that gives this half-width. It stays between 0 and 1."""
    ratio = half_width**2 / np.maximum(value * (1 - value), 1e-9)  # At 0 and 1 the width is rounding.
    share = ratio / (1 + ratio)
    centre, reach = value + share * (0.5 - value), np.hypot(half_width / (1 + ratio), share / 2)
    return Interval(value, np.clip(centre - reach, 0, value), np.clip(centre + reach, value, 1))


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """The molecules that have one prior, or the whole ensemble.

    Intervals cover the uncertainty of the hidden states and of the sample of molecules.

    Attributes:
        name: a group's label, a population's number, or None for the whole ensemble.
        weight: its fraction of the traces.
        states: its levels, noises, occupancies and transition matrix.
        dt: the frame time in seconds, if known.
    """

    name: Hashable
    weight: float
    states: States
    dt: float | None
    _errors: Errors | None = dataclasses.field(repr=False)  # None if the bound is not finite.
    _allowed: Bool[np.ndarray, "states states"] = dataclasses.field(repr=False)

    @property
    def used(self) -> bool:
        """False for a population that no trace is in. Its other entries mean nothing."""
        return bool(self.states.used.any())

    def _half_width(self, function: Callable[[Measures], np.ndarray], confidence: float) -> np.ndarray:
        states = self.states
        tails(confidence)
        if self._errors is None:
            raise ValueError("This fit's bound is not finite, so it has no results. See its notes.")
        at = Measures(states.level, states.occupancy, states.transition_matrix, np.array(self.weight))
        return self._errors.half_width(function, at, confidence)

    def _per_frame(self, confidence: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """The rates, the ends of their intervals, and whether they are exact. The diagonal is positive."""
        states, allowed = self.states, self._allowed
        used, matrix = states.used, states.transition_matrix
        width = self._half_width(lambda at: rates.logarithm(at.transition_matrix, used), confidence)
        value, exact = rates.generator(matrix, used, allowed)
        exposure = states.frames[:, None] + 1e-30
        value = np.where(value * exposure > NEVER, value, 0)
        value += np.diag(value.sum(1))
        ends = _count_interval(value, width, exposure, ndtri((1 + confidence) / 2))
        if not rates.has_logarithm(matrix, used):
            ends[1] = np.inf
        possible = allowed & np.outer(used, used) & ~np.eye(len(used), dtype=bool)
        return value, np.where(possible | np.diag(possible.any(1)), ends, 0), exact

    def rates(self, *, confidence: float = CONFIDENCE) -> Rates:
        """The rate constants, per second if the traces have a frame time and per frame otherwise."""
        value, (lower, upper), exact = self._per_frame(confidence)
        matrix, diagonal = self.states.transition_matrix, np.eye(len(value), dtype=bool)
        # A rate varies by the same fraction as the probability of its jump.
        spread = value * self.states.transition_spread / (np.where(diagonal, 1 - matrix, matrix) + 1e-300)
        signed = np.where(diagonal, 0 - np.array([value, upper, lower]), [value, lower, upper])
        value, lower, upper, spread = (part / (self.dt or 1) for part in (*signed, spread))
        return Rates(value, lower, upper, spread, "frame" if self.dt is None else "second", exact)

    def lifetimes(self, *, confidence: float = CONFIDENCE) -> Interval:
        """One over each state's total rate of leaving, in seconds or else in frames. NaN if it is unused."""
        value, (lower, upper), _ = self._per_frame(confidence)
        with np.errstate(divide="ignore"):
            times = (
                np.where(self.states.used, (self.dt or 1) / np.diag(rate), np.nan)
                for rate in (value, upper, lower)
            )
            return Interval(*times)

    def levels(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The mean signal in each state."""
        level, width = self.states.level, self._half_width(lambda at: at.level, confidence)
        width = np.where(align(self.states.used, width), width, np.inf)
        return Interval(level, level - width, level + width)

    def _stationary(self, at: Measures) -> np.ndarray:
        return rates.stationary(at.transition_matrix, self.states.used, at.occupancy)

    def stationary(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The occupancies that the mean rates lead to in the long run."""
        states, width = self.states, self._half_width(self._stationary, confidence)
        return _fraction_interval(
            rates.stationary(states.transition_matrix, states.used, states.occupancy), width
        )

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The fraction of frames in each state."""
        width = self._half_width(lambda at: at.occupancy, confidence)
        # One trace has no others to differ from, but its dwells scatter.
        if self._errors is not None and self._errors.freedom < 1:
            width = self._half_width(self._stationary, confidence)
        return _fraction_interval(self.states.occupancy, width)

    def fraction(self, *, confidence: float = CONFIDENCE) -> Interval:
        """`weight`, with its interval."""
        return _fraction_interval(
            np.array(self.weight), self._half_width(lambda at: np.array(at.weight), confidence)
        )
