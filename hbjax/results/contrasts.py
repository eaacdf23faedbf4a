"""How two groups differ: the ratios of their rates, and the differences of their levels and occupancies."""

import operator
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy.special import stdtrit

from hbjax.numerics.interval import Interval
from hbjax.results.draws import covering
from hbjax.results.errors import effects
from hbjax.results.population import Population
from hbjax.results.states import Measures

Compared = Literal["rates", "level_rates", "lifetimes", "levels", "occupancies"]

KINDS = get_args(Compared)


class _Side(NamedTuple):
    """One group's result, on the scale on which two are subtracted.

    Attributes:
        interval: what its molecules alone leave open.
        replicates: what each replicate does to it, and `freedom` their degrees of freedom.
        draws: those of a refined fit.
    """

    interval: Interval
    replicates: np.ndarray | None
    freedom: float
    draws: np.ndarray | None


def _side(group: Population, of: Compared, confidence: float) -> _Side:
    errors = group._errors
    draws = group._draws
    alone = group._without_replicates()
    read: Callable[[Measures], np.ndarray]
    if of == "levels":
        interval = alone.levels(confidence=confidence)
        read = operator.attrgetter("level")
        drawn = draws and draws.level
    elif of == "occupancies":
        interval = alone.occupancies(confidence=confidence)
        read = operator.attrgetter("occupancy")
        drawn = draws and draws.occupancy
    else:
        is_by_level = of == "level_rates"
        rates, _ = (alone._per_frame_between_levels if is_by_level else alone._per_frame)(confidence)
        interval = Interval(*np.log([rates.value, rates.lower, rates.upper]))
        drawn = draws and np.log((group._drawn_level_rates if is_by_level else group._drawn_rates) + 1e-300)
        sizes = np.where(rates.value > 0, rates.value, np.inf)

        def read(at: Measures) -> np.ndarray:
            if is_by_level:
                return group._level_logarithm(at) / sizes
            return group._logarithm(at) / (sizes * (1 - 2 * np.eye(len(sizes))))

    if errors is None or errors.replicates is None:
        return _Side(interval, None, 0.0, drawn)
    return _Side(interval, effects(read, group._measures, errors.replicates), errors.replicate_freedom, drawn)


def _between_replicates(a: _Side, b: _Side, confidence: float) -> np.ndarray | float:
    """Half the width of Student's interval, which is paired if the groups share their replicates."""
    if a.replicates is None or b.replicates is None:
        return 0.0
    # Satterthwaite's rule, with the variances that the numbers of replicates lead one to expect. Their own
    # estimates, as in Welch's test, would make a few replicates seem fewer still.
    freedoms = np.array([each for each in (a.freedom, b.freedom) if each >= 1] or [1])
    variances = 1 / (freedoms + 1)
    freedom = min(variances.sum() ** 2 / np.sum(variances**2 / freedoms), max(len(a.replicates) - 1, 1))
    return stdtrit(freedom, (1 + confidence) / 2) * np.linalg.norm(a.replicates - b.replicates, axis=0)


def _difference(a: _Side, b: _Side, confidence: float) -> Interval:
    """Each end combines the two groups' own margins on that side, so it is as lopsided as they are."""
    first, second = a.interval, b.interval
    value = first.value - second.value
    least = _between_replicates(a, b, confidence)
    below = np.hypot(first.value - first.lower, second.upper - second.value)
    above = np.hypot(first.upper - first.value, second.value - second.lower)
    # A rate of zero has no margins on the scale of logarithms, only its upper end.
    lower = np.where(np.isfinite(value), value - np.maximum(below, least), first.lower - second.upper)
    upper = np.where(np.isfinite(value), value + np.maximum(above, least), first.upper - second.lower)
    interval = Interval(value, lower, upper)
    return (
        interval if a.draws is None or b.draws is None else covering(interval, a.draws - b.draws, confidence)
    )


def contrast(a: Population, b: Population, of: Compared, confidence: float) -> Interval:
    """a over b for rates and lifetimes, and a minus b for levels and occupancies."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        interval = _difference(_side(a, of, confidence), _side(b, of, confidence), confidence)
        if of in ("levels", "occupancies"):
            return interval
        value, lower, upper = np.exp([interval.value, interval.lower, interval.upper])
        if of == "lifetimes":
            return Interval(*(1 / np.diag(part) for part in (value, upper, lower)))
        return Interval(value, lower, upper)
