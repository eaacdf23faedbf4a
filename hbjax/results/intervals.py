"""Intervals that keep to the range of their quantity, from a value and a symmetric half-width."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import observed_frames
from hbjax.families import AbstractEmission, AbstractFamily
from hbjax.numerics.interval import Interval
from hbjax.numerics.trees import align

_WIDEST = 1e100


def count_interval(
    value: np.ndarray, half_width: np.ndarray, exposure: np.ndarray, confidence: float
) -> Interval:
    """The score interval of a Poisson rate, widened to this half-width.

    Its variance grows with the rate, so it leans upward, and an event that was never seen still gets a bound.
    Up to one event, it is never narrower than counting makes it.
    """
    z, width = ndtri((1 + confidence) / 2), np.minimum(half_width, _WIDEST)
    error = width / z
    lean = z**2 / 2 * np.maximum(error**2 / (value + error + 1e-300), 1 / exposure)
    reach = np.hypot(np.maximum(width, z * np.sqrt(np.minimum(value * exposure, 1)) / exposure), lean)
    return Interval(
        value, np.maximum(value + lean - reach, 0), np.where(width < _WIDEST, value + lean + reach, np.inf)
    )


def fraction_interval(value: np.ndarray, half_width: np.ndarray) -> Interval:
    """Wilson's interval for the sample size that gives this half-width. It stays between 0 and 1."""
    half_width = np.minimum(half_width, _WIDEST)
    ratio = half_width**2 / np.maximum(value * (1 - value), 1e-9)  # At 0 and 1 the width is rounding.
    share = ratio / (1 + ratio)
    centre, reach = value + share * (0.5 - value), np.hypot(half_width / (1 + ratio), share / 2)
    return Interval(value, np.clip(centre - reach, 0, value), np.clip(centre + reach, value, 1))


class LevelRange(NamedTuple):
    """What a level may be, in each channel.

    Attributes:
        lowest, highest: its limits.
        trials: how many draws a frame counts, where the level is a mean count or a probability.
    """

    lowest: Float[np.ndarray, "*channels"]
    highest: Float[np.ndarray, "*channels"]
    trials: Float[np.ndarray, "*channels"]

    @classmethod
    def of(cls, family: AbstractFamily, traces: Traces) -> "LevelRange":
        if not isinstance(family, AbstractEmission):  # It says nothing of its levels.
            return cls(*(np.full(family.frame_shape, value) for value in (-np.inf, np.inf, _WIDEST)))
        factor = family.noise_factor(observed_frames(traces))
        counted = ~np.ravel(family.continuous)[family.sources]
        return cls(*family.level_limits, np.where(counted, np.asarray(factor, float) ** -2, _WIDEST))

    def interval(
        self,
        level: np.ndarray,
        half_width: np.ndarray,
        frames: Float[np.ndarray, " states"],
        confidence: float,
    ) -> Interval:
        """Symmetric where there is no limit. Otherwise that of a count, measured from the nearer limit."""
        falling = self.highest - level < level - self.lowest
        limit = np.where(falling, self.highest, self.lowest)
        limited = np.isfinite(limit)
        distance = np.where(limited, np.abs(level - limit), 1)
        away = count_interval(distance, half_width, align(frames, level) * self.trials + 1e-30, confidence)
        inward, outward = (
            np.where(limited, gap, half_width) for gap in (away.upper - distance, distance - away.lower)
        )
        lower, upper = level - np.where(falling, inward, outward), level + np.where(falling, outward, inward)
        return Interval(level, np.maximum(lower, self.lowest), np.minimum(upper, self.highest))
