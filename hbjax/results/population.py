"""The kinetics of the whole ensemble or of one population, with intervals."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, final, get_args

import numpy as np
from jaxtyping import Bool, Float, Int

from hbjax.kinetics import rates
from hbjax.kinetics.rates import with_diagonal
from hbjax.numerics.interval import CONFIDENCE, Interval, tails
from hbjax.numerics.trees import align
from hbjax.results.draws import Draws, Quantiles, Spreads, covering, relative_spread
from hbjax.results.errors import Errors, LevelRange, Profiles, count_interval, effects, fraction_interval
from hbjax.results.states import Measures, States
from hbjax.support.checks import check_choice

Average = Literal["ensemble", "molecules"]

NEVER = 0.01
"""A rate that would give fewer jumps than this in all the data is reported as zero."""


@final
@dataclasses.dataclass(frozen=True)
class Rates:
    """The rate constants between states, with confidence intervals, as `Fit.rates` gives them.

    Each array is `[K, K]`, with the rate from state i to state j at `[i, j]`, per `unit` of time.

    Attributes:
        value: the expected jumps over the expected time in the state that is left. Each diagonal entry is
            minus the sum of the rest of its row. The rows and columns of unused states are zero.
        lower: the lower end of its confidence interval.
        upper: the upper end. It is infinite if the switching is too fast for the frames to resolve.
        spread: the standard deviation between molecules, or zero if none was detected. It is not an error
            bar. `Fit.rate_spreads` gives its interval. Between levels with hidden states it is NaN.
        unit: `"second"`, or `"frame"` if the traces have no frame time.
        exact: whether a continuous-time process gives the fitted transition matrix. If not, `value` is an
            approximation.
    """

    value: Float[np.ndarray, "states states"]
    lower: Float[np.ndarray, "states states"]
    upper: Float[np.ndarray, "states states"]
    spread: Float[np.ndarray, "states states"]
    unit: str
    exact: bool


class LawRates(NamedTuple):
    """Rates per frame that follow laws, and so need no logarithm of a transition matrix.

    Attributes:
        value: with a diagonal of zero.
        free: those that the data leave free.
        exposure: the frames in which a jump could have been seen, if it has one rate in all. Otherwise zero.
        profiles: of the logarithms of the rates, if the fit has any.
    """

    value: Float[np.ndarray, "states states"]
    free: Bool[np.ndarray, "states states"]
    exposure: Float[np.ndarray, "states states"]
    profiles: Profiles | None = None

    def interval(self, half_width: np.ndarray, confidence: float) -> Interval:
        """Symmetric in the logarithm. The diagonal has each state's total rate of leaving."""
        value = self.value + np.diag(self.value.sum(1))
        free = self.free | np.diag(np.sum(self.value * self.free, 1) > self.value.sum(1) / 2)
        exposure = self.exposure + np.diag(np.where(self.value > 0, self.exposure, np.inf).min(1))
        with np.errstate(over="ignore"):
            factor = np.exp(np.where(free, np.inf, half_width / (value + 1e-300)))
        # A jump that was hardly seen is free only downward.
        counted = count_interval(value, 0 * value, np.clip(exposure, 1e-30, 1e30), confidence).upper
        unseen = free & (exposure > 0) & (value * np.minimum(exposure, 1e30) < 1)
        lower = value / factor
        upper = np.where(unseen, counted, value * np.where(value > 0, factor, 1))
        if self.profiles is not None:
            passing = np.abs(with_diagonal(self.value * np.exp(self.profiles.within(confidence))))
            lower = np.minimum(lower, passing.min(0))
            upper = np.maximum(upper, passing.max(0))
        return Interval(value, lower, upper)


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Population:
    """The states and the kinetics of one sub-population, one group, or the whole ensemble.

    `Fit.populations`, `Fit.groups` and `Fit.ensemble` hold these. Their confidence intervals cover the
    uncertainty of the hidden states and of the sample of molecules, and the variation between replicates if
    those were given. In a refined fit they also cover the central interval of the draws.

    Attributes:
        name: a group's label, a population's number, both as a pair, or None for the whole ensemble.
        weight: its fraction of all traces.
        states: its levels, noises, occupancies and transition matrix, as `States`.
        dt: the frame time in seconds, or None if it is not known.
    """

    name: Hashable
    weight: float
    states: States
    dt: float | None
    _errors: Errors | None = dataclasses.field(repr=False)  # None if the bound is not finite.
    _allowed: Bool[np.ndarray, "states states"] = dataclasses.field(repr=False)
    _levels: Int[np.ndarray, " states"] = dataclasses.field(repr=False)
    _range: LevelRange = dataclasses.field(repr=False)
    _spreads: Spreads | None = dataclasses.field(default=None, repr=False)
    _draws: Draws | None = dataclasses.field(default=None, repr=False)
    # If these are given, they stand for the matrices in `_measures` and in `_errors`.
    _rates: LawRates | None = dataclasses.field(default=None, repr=False)

    @property
    def used(self) -> bool:
        """Whether any trace is in this population. If none is, its other results mean nothing."""
        return bool(self.states.used.any())

    @property
    def _measures(self) -> Measures:
        states = self.states
        mean, ensemble = states.transition_matrix, states.ensemble_matrix
        if self._rates is not None:
            mean = ensemble = self._rates.value
        return Measures(states.level, states.occupancy, mean, np.array(self.weight), ensemble)

    def _averaged(self, average: Average) -> Population:
        """The population in which the ensemble's matrix is the one that this kind of average asks for."""
        check_choice("average", average, get_args(Average))
        if average == "ensemble":
            return self

        def by_molecule(results: Any) -> Any:
            return results._replace(ensemble_matrix=results.transition_matrix)

        return dataclasses.replace(
            self,
            states=dataclasses.replace(self.states, ensemble_matrix=self.states.transition_matrix),
            _errors=self._errors and self._errors.map(by_molecule),
            _draws=self._draws and by_molecule(self._draws),
        )

    def _half_width(self, function: Callable[[Measures], np.ndarray], confidence: float) -> np.ndarray:
        if self._errors is None:
            raise ValueError("This fit's bound is not finite, so it has no results. See its notes.")
        return self._errors.half_width(functools.partial(effects, function, self._measures), confidence)

    def _without_replicates(self) -> Population:
        return dataclasses.replace(self, _errors=self._errors and self._errors._replace(replicates=None))

    def _covering(
        self, interval: Interval, read: Callable[[Draws], np.ndarray], confidence: float
    ) -> Interval:
        return interval if self._draws is None else covering(interval, read(self._draws), confidence)

    def _logarithm(self, at: Measures) -> np.ndarray:
        """The matrix of rates per frame that goes with some measures."""
        if self._rates is not None:
            return with_diagonal(at.ensemble_matrix)
        return rates.logarithm(at.ensemble_matrix, self.states.used)

    @functools.cached_property
    def _drawn_rates(self) -> Float[np.ndarray, "chains draws states states"]:
        """Per frame, with a positive diagonal."""
        assert self._draws is not None
        return np.abs(rates.generator(self._draws.ensemble_matrix, self.states.used, self._allowed)[0])

    @property
    def _point_rates(self) -> Float[np.ndarray, "states states"]:
        """Per frame, with a positive diagonal."""
        if self._rates is not None:
            return np.abs(with_diagonal(self._rates.value))
        value, _ = rates.generator(self.states.ensemble_matrix, self.states.used, self._allowed)
        return np.abs(with_diagonal(np.where(value * self.states.frames[:, None] > NEVER, value, 0)))

    def _per_frame(self, confidence: float) -> tuple[Interval, bool]:
        """The rates, and whether they are exact. The diagonal is positive."""
        width = self._half_width(self._logarithm, confidence)
        if self._rates is not None:
            interval = self._rates.interval(width, confidence)
            return self._covering(interval, lambda _: self._drawn_rates, confidence), True
        used = self.states.used
        matrix = self.states.ensemble_matrix
        interval = count_interval(self._point_rates, width, self.states.frames[:, None] + 1e-30, confidence)
        interval = self._covering(interval, lambda _: self._drawn_rates, confidence)
        upper = np.where(rates.has_logarithm(matrix, used), interval.upper, np.inf)
        possible = self._allowed & np.outer(used, used) & ~np.eye(len(used), dtype=bool)
        ends = np.where(possible | np.diag(possible.any(1)), [interval.lower, upper], 0)
        return Interval(interval.value, *ends), rates.generator(matrix, used, self._allowed)[1]

    def _in_seconds(self, per_frame: Interval, spread: np.ndarray, exact: bool) -> Rates:
        """`Rates`, from an interval whose diagonal is positive."""
        value, lower, upper = per_frame.value, per_frame.lower, per_frame.upper
        is_diagonal = np.eye(len(value), dtype=bool)
        signed = np.where(is_diagonal, 0 - np.array([value, upper, lower]), [value, lower, upper])
        value, lower, upper, spread = (part / (self.dt or 1) for part in (*signed, spread))
        return Rates(value, lower, upper, spread, "frame" if self.dt is None else "second", exact)

    def rates(self, *, average: Average = "ensemble", confidence: float = CONFIDENCE) -> Rates:
        """Estimate the rate constants between states, with confidence intervals.

        Args:
            average: how molecules that differ are averaged, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            `Rates`, whose `value`, `lower` and `upper` are `[K, K]`, with the rate from state i to state j at
            `[i, j]`. They are per second, or per frame if the traces have no frame time.
        """
        interval, exact = self._averaged(average)._per_frame(confidence)
        return self._in_seconds(interval, self._rate_spread, exact)

    @property
    def _rate_spread(self) -> Float[np.ndarray, "states states"]:
        """Per frame. It is the spread about the mean over molecules."""
        mean = self._averaged("molecules")._point_rates
        return mean * relative_spread(self.states.transition_matrix, self.states.transition_spread)

    @property
    def _has_hidden_states(self) -> bool:
        return len(set(self._levels)) < len(self._levels)

    def _between_levels(self, between_states: np.ndarray, at: Measures | Draws) -> np.ndarray:
        """Rates between levels from those between states, with a positive diagonal."""
        # Under laws the results may be for other covariates than the data's, whose occupancies are no guide.
        occupancy = at.occupancy if self._rates is None else self._occupancy_under_laws(between_states)
        return rates.between_levels(between_states, occupancy, self._levels)

    def _occupancy_under_laws(self, between_states: np.ndarray) -> np.ndarray:
        # Over a short time, which leads to the same occupancies.
        short = with_diagonal(between_states) / (2 * np.abs(between_states).sum(-1).max() + 1e-300)
        return rates.stationary(np.eye(len(self._levels)) + short, self.states.used, self.states.occupancy)

    def _level_logarithm(self, at: Measures) -> np.ndarray:
        return self._between_levels(self._logarithm(at), at)

    @property
    def _drawn_level_rates(self) -> Float[np.ndarray, "chains draws levels levels"]:
        assert self._draws is not None
        return self._between_levels(self._drawn_rates, self._draws)

    def _per_frame_between_levels(self, confidence: float) -> tuple[Interval, bool]:
        """As `_per_frame`, between levels."""
        by_state, exact = self._per_frame(confidence)
        if not self._has_hidden_states:
            order = np.ix_(*[np.argsort(self._levels)] * 2)
            return Interval(by_state.value[order], by_state.lower[order], by_state.upper[order]), exact
        value = self._between_levels(by_state.value, self._measures)
        exposure = np.bincount(self._levels, self.states.frames)[:, None] + 1e-30
        interval = count_interval(
            value, self._half_width(self._level_logarithm, confidence), exposure, confidence
        )
        interval = self._covering(interval, lambda _: self._drawn_level_rates, confidence)
        is_possible, is_unbounded = (
            rates.between_levels(1.0 * flags, 1.0 * self.states.used, self._levels) > 0
            for flags in (by_state.upper > 0, np.isinf(by_state.upper))
        )
        upper = np.where(is_unbounded, np.inf, interval.upper)
        return Interval(value, *np.where(is_possible, [interval.lower, upper], 0)), exact

    def level_rates(self, *, confidence: float = CONFIDENCE) -> Rates:
        """Estimate the rate constants between levels, whatever states lie on each, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            `Rates` of `[L, L]`, with the levels numbered from low to high.
        """
        interval, exact = self._per_frame_between_levels(confidence)
        spread = np.full_like(interval.value, np.nan)
        if not self._has_hidden_states:
            spread[np.ix_(self._levels, self._levels)] = self._rate_spread
        return self._in_seconds(interval, spread, exact)

    def lifetimes(self, *, average: Average = "ensemble", confidence: float = CONFIDENCE) -> Interval:
        """Estimate each state's lifetime, one over its total rate of leaving, with confidence intervals.

        Args:
            average: how molecules that differ are averaged, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, in seconds, or in frames if the traces have no frame time. It is NaN for
            an unused state.
        """
        interval, _ = self._averaged(average)._per_frame(confidence)
        with np.errstate(divide="ignore"):
            times = (
                np.where(self.states.used, (self.dt or 1) / np.diag(rate), np.nan)
                for rate in (interval.value, interval.upper, interval.lower)
            )
            return Interval(*times)

    def levels(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate each state's level, its mean signal over molecules, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]` or `[K, channels]`, in the signal's units.
        """
        states = self.states
        width = self._half_width(lambda at: at.level, confidence)
        width = np.where(align(states.used, width), width, np.inf)
        interval = self._range.interval(states.level, width, states.frames, confidence)
        return self._covering(interval, lambda draws: draws.level, confidence)

    def level_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the standard deviation of each level between molecules, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]` or `[K, channels]`, in the signal's units. If it starts at 0, no variation
            was detected.
        """
        value = self.states.spread
        if self._spreads is None:
            return _unbounded(value, confidence)
        return self._spreads.level.spread_interval(value, confidence)

    def rate_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the standard deviation of each rate between molecules, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K, K]`, with the layout and the units of `rates`. If it starts at 0, no
            variation was detected.
        """
        interval = self.rates(average="molecules", confidence=confidence)
        if self._spreads is None:
            return _unbounded(interval.spread, confidence)
        sizes = np.abs(interval.value)
        if self._draws is None:
            quantiles = Quantiles(self._spreads.relative_rate.table * sizes)
        else:
            drawn = (
                self._averaged("molecules")._drawn_rates * self._draws.relative_rate_spread / (self.dt or 1)
            )
            quantiles = Quantiles.of_draws(np.concatenate(drawn) * (sizes > 0))
        return quantiles.spread_interval(interval.spread, confidence)

    def _stationary(self, at: Measures | Draws) -> np.ndarray:
        matrix = at.ensemble_matrix
        if self._rates is not None and isinstance(at, Measures):
            return self._occupancy_under_laws(matrix)
        start = at.occupancy if isinstance(at, Measures) else self.states.occupancy
        return rates.stationary(matrix, self.states.used, start)

    def stationary(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the stationary distribution, the occupancies that the rates lead to in the long run.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, whose values sum to 1.
        """
        interval = fraction_interval(
            self._stationary(self._measures), self._half_width(self._stationary, confidence)
        )
        return self._covering(interval, self._stationary, confidence)

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the fraction of its frames that is spent in each state, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, whose values sum to 1.
        """
        width = self._half_width(lambda at: at.occupancy, confidence)
        # One trace has no others to differ from, but its dwells scatter.
        if self._errors is not None and self._errors.freedom < 1:
            interval = fraction_interval(
                self.states.occupancy, self._half_width(self._stationary, confidence)
            )
            return self._covering(interval, self._stationary, confidence)
        interval = fraction_interval(self.states.occupancy, width)
        return self._covering(interval, lambda draws: draws.occupancy, confidence)

    def fraction(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the fraction of all traces that is in this population, with a confidence interval.

        Args:
            confidence: the probability that the interval holds the true value.

        Returns:
            An `Interval` of single numbers, whose `value` is `weight`.
        """
        return self._share_of(1.0, confidence)

    def _share_of(self, whole: float, confidence: float) -> Interval:
        """Its fraction of a group that has this weight."""
        width = self._half_width(lambda at: np.array(at.weight), confidence)
        interval = fraction_interval(np.minimum(self.weight / whole, 1), width / whole)
        return self._covering(interval, lambda draws: draws.weight / whole, confidence)


def _unbounded(spread: np.ndarray, confidence: float) -> Interval:
    """For a fit that did not measure how large its spreads could be."""
    tails(confidence)
    return Interval(spread, np.zeros_like(spread), np.full_like(spread, np.inf))


_JUMPS = ["from_state", "to_state"]
_AXES = {"rates": _JUMPS, "rate_spreads": _JUMPS, "weights": []}
_EACH = "population_"


def draws_of(population: Population) -> dict[str, np.ndarray]:
    """Those of one population, as `[chains, draws, ...]`."""
    draws = population._draws
    assert draws is not None
    rates = population._drawn_rates / (population.dt or 1)
    mean_rates = population._averaged("molecules")._drawn_rates / (population.dt or 1)
    with np.errstate(divide="ignore"):
        lifetimes = 1 / np.diagonal(rates, 0, -2, -1)
    return {
        "levels": draws.level,
        "level_spreads": draws.spread,
        "noises": draws.noise,
        "rates": np.where(np.eye(rates.shape[-1], dtype=bool), 0 - rates, rates),
        "rate_spreads": mean_rates * draws.relative_rate_spread,
        "lifetimes": lifetimes,
        "occupancies": draws.occupancy,
        "weights": draws.weight,
    }


def named_draws(ensemble: Population, populations: Sequence[Population]) -> dict[str, np.ndarray]:
    """Those of the ensemble and, if there are several populations, theirs with one more axis."""
    named = {name: draws for name, draws in draws_of(ensemble).items() if name != "weights"}
    if len(populations) > 1:
        each = list(map(draws_of, populations))
        named |= {_EACH + name: np.stack([draws[name] for draws in each], 2) for name in each[0]}
    return named


def as_arviz(ensemble: Population, populations: Sequence[Population]) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` since."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError('to_arviz needs ArviZ. Install it with: pip install "hbjax[arviz]"') from error

    draws = named_draws(ensemble, populations)
    dims = {}
    for name, values in draws.items():
        axes = ["population"] if name.startswith(_EACH) else []
        axes += _AXES.get(name.removeprefix(_EACH), ["state", "channel"])
        dims[name] = axes[: values.ndim - 2]
    coords = {"population": [str(population.name) for population in populations]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws, dims=dims, coords=coords)
    return arviz.from_dict({"posterior": draws}, dims=dims, coords=coords)
