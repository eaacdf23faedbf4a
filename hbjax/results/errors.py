"""How far results could be off, and the intervals that follow.

A covariance is kept as a list of changes whose squares add up to the variance. Any smooth function of the
results then gets its interval from what each change does to it (the delta method).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri, stdtrit

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import observed_frames
from hbjax.families import AbstractEmission, AbstractFamily
from hbjax.numerics.interval import Interval, tails
from hbjax.numerics.trees import align
from hbjax.results.states import Measures

_TINY_STEP = 1e-5


def effects(function: Callable[[Measures], np.ndarray], at: Measures, changes: Measures) -> np.ndarray:
    """What each change does to a smooth function of the measures, to first order."""
    centre = function(at)
    # A change that is not finite could be anything.
    rows = np.full((len(changes.weight), *centre.shape), np.inf)
    for row, change in enumerate(zip(*changes, strict=True)):
        if all(np.isfinite(part).all() for part in change):
            step = _TINY_STEP / max(np.abs(Measures(*change).ensemble_matrix).max(), 1)
            moved = Measures(*(value + step * part for value, part in zip(at, change, strict=True)))
            rows[row] = (function(moved) - centre) / step
    return rows


class Profiles(NamedTuple):
    """Straight pieces of the paths along which the likelihood falls most slowly.

    Attributes:
        changes: those of some results at the two ends of each piece.
        depths: the square root of twice the fall there, which is the distance in standard errors.
        reach: how far each piece may be continued, in its own length. Only a path's last has more than 1.
    """

    changes: Float[np.ndarray, "pieces 2 *shape"]
    depths: Float[np.ndarray, "pieces 2"]
    reach: Float[np.ndarray, " pieces"]

    def of(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Profiles":
        """For a linear function of the results, which takes leading axes."""
        return self._replace(changes=linear(self.changes))

    def within(self, confidence: float) -> Float[np.ndarray, "points *shape"]:
        """The furthest change on each piece that a likelihood-ratio test lets pass, and no change at all."""
        limit = ndtri((1 + confidence) / 2)
        (near, far) = self.depths.T
        fractions = np.minimum((limit - near) / np.maximum(far - near, 1e-9), self.reach)
        first, last = np.moveaxis(self.changes[near < limit], (1, 0), (0, -1))
        furthest = np.moveaxis(first + fractions[near < limit] * (last - first), -1, 0)
        return np.concatenate([furthest, 0 * self.changes[:1, 0]])


Jacobian = Float[np.ndarray, "*shape numbers"]


class Errors(NamedTuple):
    """The errors of a population's `Measures`, or of a vector of numbers. Each has a leading axis of changes.

    Attributes:
        model, sample: the estimates from the curvature, and from the scatter between molecules.
        freedom: the degrees of freedom of `sample`.
        replicates: a third estimate, if replicates were given. It has a change for each, in the same order
            in every population of a fit.
        replicate_freedom: its degrees of freedom.
        free: for numbers, changes that the data hardly notice. A result that they move has no finite
            interval.
        profiles: for numbers, those of the likelihood, if the fit has any.
        draws: for numbers, a sampler's draws less their mean. They take the place of `model`.
    """

    model: Any
    sample: Any
    freedom: float
    replicates: Any = None
    replicate_freedom: float = 0.0
    free: Any = None
    profiles: Profiles | None = None
    draws: Any = None

    def map(self, linear: Callable[[Any], Any]) -> "Errors":
        """The errors of a linear function of the results, which takes leading axes."""
        names = "model", "sample", "replicates", "free", "draws"
        changes = {name: linear(getattr(self, name)) for name in names if getattr(self, name) is not None}
        return self._replace(**changes, profiles=self.profiles and self.profiles.of(linear))

    def half_width(self, effects_of: Callable[[Any], np.ndarray], confidence: float) -> np.ndarray:
        """The widest of Student's half-widths for a result. `effects_of` says what changes do to it."""
        upper_tail = tails(confidence)[1]
        estimates = (
            (self.model, np.inf),
            (self.sample, self.freedom),
            (self.replicates, self.replicate_freedom),
        )
        widths = [
            stdtrit(freedom, upper_tail) * np.linalg.norm(effects_of(changes), axis=0)
            for changes, freedom in estimates
            if changes is not None and freedom >= 1
        ]
        return np.max(widths, 0)

    def leave_free(self, jacobian: Jacobian) -> Bool[np.ndarray, "*shape"]:
        """Whether most of a result's variance comes from the directions that are free."""
        free, model = (np.sum((jacobian @ changes.T) ** 2, -1) for changes in (self.free, self.model))
        return free > model / 2 + 1e-20


class Coefficient(NamedTuple):
    """A law's number or a module's array. If it is `logarithmic`, its exponential is reported."""

    name: str
    unit: str
    value: Float[np.ndarray, "*shape"]
    jacobian: Jacobian
    logarithmic: bool

    def interval(self, errors: Errors, confidence: float) -> Interval:
        """Its interval, which also covers the central draws, and what any profiles let pass."""

        def effects_of(changes: np.ndarray) -> np.ndarray:
            return np.tensordot(changes, self.jacobian, (-1, -1))

        widening = errors if errors.draws is None else errors._replace(model=errors.model[:0])
        width = np.where(
            errors.leave_free(self.jacobian), np.inf, widening.half_width(effects_of, confidence)
        )
        passing = [-width, width]
        if errors.profiles is not None:
            passing += list(effects_of(errors.profiles.within(confidence)))
        if errors.draws is not None:
            passing += list(np.quantile(effects_of(errors.draws), tails(confidence), (0, 1)))
        ends = self.value + np.array([0 * self.value, np.min(passing, 0), np.max(passing, 0)])
        with np.errstate(over="ignore"):
            return Interval(*(np.exp(ends) if self.logarithmic else ends))


_WIDEST = 1e100


def count_interval(
    value: np.ndarray, half_width: np.ndarray, exposure: np.ndarray, confidence: float
) -> Interval:
    """The score interval of a Poisson rate, widened to this half-width.

    Its variance grows with the rate, so it leans upward, and an event that was never seen still gets a bound.
    Up to one event, it is never narrower than counting makes it.
    """
    z = ndtri((1 + confidence) / 2)
    width = np.minimum(half_width, _WIDEST)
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
    centre = value + share * (0.5 - value)
    reach = np.hypot(half_width / (1 + ratio), share / 2)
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
        lower = level - np.where(falling, inward, outward)
        upper = level + np.where(falling, outward, inward)
        return Interval(level, np.maximum(lower, self.lowest), np.minimum(upper, self.highest))
