"""The contents of a `Fit`, and its estimates for the ensemble. `record.py` adds those for each frame."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, Self

import numpy as np
from jaxtyping import Float

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.traces import observed_values
from hbjax.instrument.record import Instrument
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics import Status
from hbjax.numerics.interval import CONFIDENCE, Interval
from hbjax.numerics.ragged import Ragged
from hbjax.results.contrasts import KINDS, Compared, contrast
from hbjax.results.convergence import Convergence
from hbjax.results.dependence import Covariates, Dependence, ModuleSource, pooled
from hbjax.results.draws import Sampling
from hbjax.results.population import Average, Population, Rates, as_arviz, named_draws
from hbjax.results.states import States
from hbjax.results.static import Static
from hbjax.support.checks import check_choice
from hbjax.support.notes import Note

Kind = Literal["hierarchical", "fixed prior", "shared"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitEstimates:
    """Plain data, which any method of inference can fill. `hb.Fit` describes the fields."""

    traces: Traces
    model: Kind
    scheme: Scheme | None
    prior: HMMDistribution
    posterior: HMMDistribution
    ensemble: Population
    populations: tuple[Population, ...]
    groups: dict[Hashable, Population]
    memberships: Float[np.ndarray, "traces populations"]
    elbo: float
    num_parameters: int
    history: Float[np.ndarray, " steps"]
    status: Status
    gradient_check: GradientCheck
    notes: tuple[Note, ...]
    _sampling: Sampling | None = None
    _dependence: Dependence | None = None
    _instrument: Instrument | None = None
    _static: Static | None = None

    @property
    def num_states(self) -> int:
        """The number of states K, unused ones included."""
        return self.prior.num_states

    @property
    def converged(self) -> bool:
        """Whether the fit ended at an optimum or, if it is refined, whether its chains converged."""
        return self.status == Status.CONVERGED

    @property
    def states(self) -> States:
        """The level, spread, noise and occupancy of each state, as `States`, with no intervals."""
        return self.ensemble.states

    @property
    def means(self) -> Float[np.ndarray, "states ..."]:
        """The mean signal in each state, `[K]` or `[K, channels]`, in the signal's units.

        The levels ascend, unless a scheme numbers the states. `levels` gives them with intervals.
        """
        return self.states.level

    @property
    def weights(self) -> Float[np.ndarray, " populations"]:
        """The fraction of the traces in each of the `populations`, `[M]`."""
        return np.array([population.weight for population in self.populations])

    @property
    def _copies(self) -> int:
        """How many populations each group has or, if there are no groups, the ensemble."""
        return len(self.populations) // (len(self.groups) or 1)

    @property
    def _first_group(self) -> Hashable:
        """The label of the first trace's group. The tables compare each other group with this one."""
        return list(self.groups)[int(self.memberships[0].argmax()) // self._copies]

    @property
    def _has_levels_by_group(self) -> bool:
        return bool(np.ptp(np.asarray(self.prior.emission.level), 0).max() > 0)

    @property
    def _signal(self) -> Ragged:
        """The frames that the hidden Markov model describes, with NaN wherever nothing was observed."""
        return observed_values(self.traces) if self._instrument is None else self._instrument.signal

    def _global(self) -> Dependence:
        if self._dependence is None:
            raise ValueError("Only a global fit has covariates and coefficients. Fit with laws= or model=.")
        return self._dependence

    def _at(self, at: Any) -> Population:
        return self.ensemble if at is None else self.at(at).ensemble

    def _with_populations(
        self,
        populations: Sequence[Population],
        pool: Callable[[Population, Sequence[Population]], Population],
    ) -> Self:
        """The fit with these populations. `pool` renews the ensemble or a group, from those that it holds."""
        copies = self._copies
        groups = {
            label: populations[n] if copies == 1 else pool(group, populations[n * copies : (n + 1) * copies])
            for n, (label, group) in enumerate(self.groups.items())
        }
        ensemble = pool(self.ensemble, populations)
        return dataclasses.replace(self, ensemble=ensemble, populations=tuple(populations), groups=groups)

    def _evaluated(self, reference: Covariates) -> Self:
        dependence = dataclasses.replace(self._global(), reference=reference)
        populations = [dependence.evaluated(each, number) for number, each in enumerate(self.populations)]
        return dataclasses.replace(self._with_populations(populations, pooled), _dependence=dependence)

    def at(self, covariates: Any) -> Self:
        """Evaluate a global fit at other covariates than its `reference`.

        Args:
            covariates: a value for each, such as `{"dose": 1.0}`, or just the value if there is one.

        Returns:
            The fit with that `reference`. Its groups, populations, contrasts and tables are for those
            covariates. Its occupancies and its paths stay those of the data.
        """
        return self._evaluated(self._global().checked(covariates))

    @property
    def covariates(self) -> dict[str, np.ndarray] | None:
        """A global fit's covariates by name, each with a row for each trace, or None for any other fit."""
        return None if self._dependence is None else dict(self._dependence.covariates)

    @property
    def reference(self) -> dict[str, np.ndarray] | None:
        """The covariates of a global fit's middle condition, by name, or None for any other fit.

        `rates`, `lifetimes`, `levels` and `stationary` are given at this condition unless `at` names another.
        """
        return None if self._dependence is None else dict(self._dependence.reference)

    @property
    def module(self) -> Any:
        """The `model` that was given to `hb.fit`, with its fitted arrays, or None if there was none."""
        source = self._dependence and self._dependence.sources[0]
        return source.available() if isinstance(source, ModuleSource) else None

    def coefficients(self, *, confidence: float = CONFIDENCE) -> dict[str, Interval]:
        """Estimate the coefficients of a global fit's laws, or the arrays of its model, with intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` for each by its name, such as `"activation_energy_0_1"` for the transition from 0 to
            1. Each law in `hb.laws` gives its names and units. If the data do not determine a coefficient,
            its interval is unbounded. If groups or populations differ in their rates, each has its own, such
            as `"rate_1_0[drug]"`.
        """
        dependence = self._global()
        return {each.name: each.interval(dependence.errors, confidence) for each in dependence.coefficients}

    def rates(
        self, *, at: Any = None, average: Average = "ensemble", confidence: float = CONFIDENCE
    ) -> Rates:
        """Estimate the rate constants between states, with confidence intervals.

        A rate is the ensemble's: the expected jumps over the expected time in the state that is left, which
        is what an analysis of dwell times estimates. The intervals cover the uncertainty of the hidden states
        and of the sample of molecules, and the variation between any replicates. They assume the number of
        states, the scheme and the frame time. Where states share a level, see `level_rates`.

        Args:
            at: for a global fit, the covariates at which to evaluate it, such as `{"dose": 1.0}`, or just the
                value if there is one covariate. None means `reference`.
            average: `"molecules"` gives the plain mean of the molecules' own rates. Where those differ it is
                higher, since fast molecules spend little time in the state. In a global fit both are the
                rates of the laws, about which the molecules vary.
            confidence: the probability that each interval holds the true value.

        Returns:
            `Rates`, whose `value`, `lower` and `upper` are `[K, K]`, with the rate from state i to state j at
            `[i, j]`. They are per second, or per frame if the traces have no frame time.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.examples.traces(), num_states=2)
            >>> rates = fit.rates()
            >>> print(rates.value[0, 1].round(2), "per", rates.unit)  # From state 0 to state 1.
            0.43 per second
            >>> print(rates.lower[0, 1].round(2), "to", rates.upper[0, 1].round(2))
            0.34 to 0.55
            >>> print(rates.lower[0, 1] < 0.5 < rates.upper[0, 1])  # The true rate from 0 to 1.
            True
        """
        return self._at(at).rates(average=average, confidence=confidence)

    def level_rates(self, *, at: Any = None, confidence: float = CONFIDENCE) -> Rates:
        """Estimate the rate constants between the levels of the signal, with confidence intervals.

        Each is the expected jumps from one level to another, over the expected time on the first. So it
        hardly depends on the scheme of hidden states, which the data often leave open. With one state on
        each level these are the `rates`.

        Args:
            at: for a global fit, the covariates at which to evaluate it, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            `Rates` of `[L, L]` for L levels, numbered from low to high, in the units of `rates`.
        """
        return self._at(at).level_rates(confidence=confidence)

    def lifetimes(
        self, *, at: Any = None, average: Average = "ensemble", confidence: float = CONFIDENCE
    ) -> Interval:
        """Estimate each state's lifetime, one over its total rate of leaving, with confidence intervals.

        Args:
            at: for a global fit, the covariates at which to evaluate it, as in `Fit.rates`.
            average: how molecules that differ are averaged, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, in seconds, or in frames if the traces have no frame time. It is NaN for
            an unused state.
        """
        return self._at(at).lifetimes(average=average, confidence=confidence)

    def levels(self, *, at: Any = None, confidence: float = CONFIDENCE) -> Interval:
        """Estimate each state's level, its mean signal over molecules, with confidence intervals.

        Args:
            at: for a global fit, the covariates at which to evaluate it, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]` or `[K, channels]`, in the signal's units.
        """
        return self._at(at).levels(confidence=confidence)

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the fraction of all frames that is spent in each state, with confidence intervals.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, whose values sum to 1.
        """
        return self.ensemble.occupancies(confidence=confidence)

    def stationary(self, *, at: Any = None, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the stationary distribution, the occupancies that the rates lead to in the long run.

        Args:
            at: for a global fit, the covariates at which to evaluate it, as in `Fit.rates`.
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]`, whose values sum to 1.
        """
        return self._at(at).stationary(confidence=confidence)

    def level_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the standard deviation of each level between molecules, with confidence intervals.

        This spread is not an error bar, and does not shrink with more data. If its interval starts at 0, no
        variation was detected.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K]` or `[K, channels]`, in the signal's units.
        """
        return self.ensemble.level_spreads(confidence=confidence)

    def rate_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the standard deviation of each rate between molecules, with confidence intervals.

        This spread is not an error bar, and does not shrink with more data. If its interval starts at 0, no
        variation was detected.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K, K]`, with the layout and the units of `rates`.
        """
        return self.ensemble.rate_spreads(confidence=confidence)

    def contrast(
        self, a: Hashable, b: Hashable, *, of: Compared = "rates", confidence: float = CONFIDENCE
    ) -> Interval:
        """Compare two groups by a ratio or a difference, with confidence intervals.

        The fit needs `groups`. If it was also given `replicates`, the intervals cover their variation, and a
        replicate that occurs in both groups pairs them.

        Args:
            a: the label of one group.
            b: the label of the group to compare it with, such as the control.
            of: what to compare. `"rates"`, `"level_rates"` and `"lifetimes"` give the ratio `a / b`.
                `"levels"` and `"occupancies"` give the difference `a - b`. Groups share their levels unless
                they were fitted with `share=()`.
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[K, K]` for rates or `[L, L]` between levels, and otherwise with an entry for
            each state. For rates, the row is the state that is left, and the diagonal compares the total
            rates of leaving. A transition that one group never made gives 0 or infinity, with a limit on the
            other side. One that neither can make gives NaN.

        Example:
            >>> import hbjax as hb
            >>> groups = ["control"] * 15 + ["drug"] * 15
            >>> fit = hb.fit(hb.examples.traces(), num_states=2, groups=groups)
            >>> ratio = fit.contrast("drug", "control")
            >>> print(ratio.lower[0, 1] < 1 < ratio.upper[0, 1])  # This drug does nothing.
            True
        """
        check_choice("of", of, KINDS)
        if not self.groups:
            raise ValueError("This fit has no groups to compare. Fit with groups=, a label for each trace.")
        for label in a, b:
            if label not in self.groups:
                raise ValueError(f"This fit has no group {label!r}. Choose from {list(self.groups)}.")
        if a == b:
            raise ValueError(f"Both labels are {a!r}. Name two different groups.")
        if of == "levels" and not self._has_levels_by_group:
            raise ValueError(
                "The groups were fitted with the same levels. To compare them, fit with share=()."
            )
        return contrast(self.groups[a], self.groups[b], of, confidence)

    @property
    def convergence(self) -> Convergence | None:
        """A refined fit's R-hat and effective sample sizes, as `Convergence`, or None if not refined."""
        return None if self._sampling is None else self._sampling.convergence

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chains draws ..."]] | None:
        """A refined fit's posterior draws by name, each `[chains, draws, ...]`, or None if not refined.

        The names are `levels`, `level_spreads`, `noises`, `rates`, `rate_spreads`, `lifetimes` and
        `occupancies`, in the units of the fit's other results. With several populations or groups there are
        also `population_levels` and so on, and `population_weights`, whose third axis is the population.
        """
        return None if self._sampling is None else named_draws(self.ensemble, self.populations)

    def _sampled(self) -> Sampling:
        if self._sampling is None:
            raise ValueError("Only a refined fit has draws. Call this on the result of fit.refine().")
        return self._sampling

    def to_arviz(self) -> Any:
        """Convert a refined fit's `draws` for ArviZ, with named axes.

        It needs `pip install "hbjax[arviz]"`.

        Returns:
            A `DataTree`, or an `InferenceData` before ArviZ 1.0, with the draws as its posterior.
        """
        self._sampled()
        return as_arviz(self.ensemble, self.populations)

    def trace_levels(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate each trace's own level in each state, with credible intervals, from a refined fit.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[N, K]` or `[N, K, channels]`, in the signal's units. It has the median and the
            quantiles of 128 draws of each trace.
        """
        return self._sampled().levels.interval(confidence)

    def trace_rates(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate each trace's own rate constants, with credible intervals, from a refined fit.

        Args:
            confidence: the probability that each interval holds the true value.

        Returns:
            An `Interval` of `[N, K, K]`, with the layout and the units of `rates`. It has the median and the
            quantiles of 128 draws of each trace.
        """
        per_frame = self._sampled().rates.interval(confidence)
        ends = (
            np.maximum([per_frame.value, per_frame.lower, per_frame.upper], 0)
            / self.traces._own_dt[:, None, None]
        )
        return Interval(*np.where(np.eye(self.num_states, dtype=bool), 0 - ends[[0, 2, 1]], ends))
