"""The contents of a `Fit`, and all that follows from them without fitting again."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.ensemble import GradientCheck, HMMDistribution, Traces
from hbjax.ensemble.blocks import in_blocks
from hbjax.ensemble.decoding import marginals_on, paths_on, strays_on
from hbjax.ensemble.traces import Frames, observed_values
from hbjax.kinetics.dwells import MAX_GAP, Dwells, find_dwells
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics import Status
from hbjax.numerics.interval import CONFIDENCE, Interval
from hbjax.numerics.sizes import padded_count, round_up
from hbjax.numerics.trees import as_key, take_on_host
from hbjax.results.contrasts import KINDS, Compared, contrast
from hbjax.results.convergence import Convergence
from hbjax.results.draws import Sampling
from hbjax.results.named_draws import as_arviz, named_draws
from hbjax.results.population import Population, Rates
from hbjax.results.predictive import SIGNIFICANCE, PredictiveCheck, predictive_check
from hbjax.results.states import States
from hbjax.support.checks import check_choice, check_whole_number
from hbjax.support.placement import host_device, on_host, running_on
from hbjax.support.programs import HOT, Program

Model = Literal["hierarchical", "fixed prior", "shared"]

_paths, _marginals, _strays = (Program(decode, HOT) for decode in (paths_on, marginals_on, strays_on))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """Plain data, which any method of inference can fill. `hb.Fit` describes the fields."""

    traces: Traces
    model: Model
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
    notes: tuple[str, ...]
    _sampling: Sampling | None = None

    @property
    def num_states(self) -> int:
        """K, unused states included."""
        return self.prior.num_states

    @property
    def converged(self) -> bool:
        """Whether the fit ended at an optimum or, if it is refined, its chains converged."""
        return self.status == Status.CONVERGED

    @property
    def states(self) -> States:
        """The level, spread, noise and occupancy of each state."""
        return self.ensemble.states

    @property
    def means(self) -> Float[np.ndarray, "states ..."]:
        """Each state's level, in each channel if there are several: ascending, unless there is a scheme."""
        return self.states.level

    @property
    def weights(self) -> Float[np.ndarray, " populations"]:
        """Each population's fraction of the traces."""
        return np.array([population.weight for population in self.populations])

    @property
    def _copies(self) -> int:
        """How many populations each group has or, if there are no groups, the ensemble."""
        return len(self.populations) // (len(self.groups) or 1)

    def rates(self, *, confidence: float = CONFIDENCE) -> Rates:
        """The rate constants, per second if the traces have a frame time and per frame otherwise."""
        return self.ensemble.rates(confidence=confidence)

    def lifetimes(self, *, confidence: float = CONFIDENCE) -> Interval:
        """One over each state's total rate of leaving."""
        return self.ensemble.lifetimes(confidence=confidence)

    def levels(self, *, confidence: float = CONFIDENCE) -> Interval:
        """`means`, with intervals."""
        return self.ensemble.levels(confidence=confidence)

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The fraction of frames in each state."""
        return self.ensemble.occupancies(confidence=confidence)

    def stationary(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The occupancies that the rates lead to in the long run."""
        return self.ensemble.stationary(confidence=confidence)

    def level_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The standard deviation of each level between molecules."""
        return self.ensemble.level_spreads(confidence=confidence)

    def rate_spreads(self, *, confidence: float = CONFIDENCE) -> Interval:
        """The standard deviation of each rate between molecules, in the units of `rates`."""
        return self.ensemble.rate_spreads(confidence=confidence)

    def contrast(
        self, a: Hashable, b: Hashable, *, of: Compared = "rates", confidence: float = CONFIDENCE
    ) -> Interval:
        """Compare two groups. If the fit was given replicates, the interval covers their variation.

        Args:
            a, b: the groups' labels.
            of: "rates" or "lifetimes", for the ratio a / b; "levels" or "occupancies", for a - b.
            confidence: of the interval.

        Returns:
            An `Interval` of `[K, K]` for rates, whose diagonal compares the total rates of leaving, and
            otherwise with an entry for each state. It is NaN for a jump that neither group can make.

        Example:
            fit = hb.fit(traces, 2, groups=conditions, replicates=days)
            fit.contrast("drug", "control").value[0, 1]
        """
        check_choice("of", of, KINDS)
        if not self.groups:
            raise ValueError("This fit has no groups to compare. Fit with groups=, a label for each trace.")
        for label in a, b:
            if label not in self.groups:
                raise ValueError(f"This fit has no group {label!r}. Choose from {list(self.groups)}.")
        if a == b:
            raise ValueError(f"Both labels are {a!r}. Name two different groups.")
        if of == "levels" and np.ptp(np.asarray(self.prior.emission.level), 0).max() == 0:
            raise ValueError(
                "The groups were fitted with the same levels. To compare them, fit with share=()."
            )
        return contrast(self.groups[a], self.groups[b], of, confidence)

    @property
    def convergence(self) -> Convergence | None:
        """R-hat and the effective draws of a refined fit. None if the fit is variational."""
        return None if self._sampling is None else self._sampling.convergence

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chains draws ..."]] | None:
        """A refined fit's draws of each result, by name. None if the fit is variational."""
        return None if self._sampling is None else named_draws(self.ensemble, self.populations)

    def _sampled(self) -> Sampling:
        if self._sampling is None:
            raise ValueError("Only a refined fit has draws. Call this on the result of fit.refine().")
        return self._sampling

    def to_arviz(self) -> Any:
        """The `draws` of a refined fit as the posterior of ArviZ's data structure, with named axes."""
        self._sampled()
        return as_arviz(self.ensemble, self.populations)

    def trace_levels(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Each trace's own level in each state, `[N, K]`, from a refined fit."""
        return self._sampled().levels.interval(confidence)

    def trace_rates(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Each trace's own rates, `[N, K, K]`, from a refined fit. They are laid out as in `rates`."""
        found = self._sampled().rates.interval(confidence)
        ends = np.maximum([found.value, found.lower, found.upper], 0) / (self.traces.dt or 1)
        return Interval(*np.where(np.eye(self.num_states, dtype=bool), 0 - ends[[0, 2, 1]], ends))

    def paths(self) -> list[Int[np.ndarray, " frames"]]:
        """Each trace's most probable path: a state for every frame, missing frames included."""
        return [path.copy() for path in self._best_paths]

    @functools.cached_property
    def _best_paths(self) -> list[np.ndarray]:
        return self._per_frame(_paths)

    def state_probabilities(self) -> list[Float[np.ndarray, "frames states"]]:
        """For each trace, the probability of each state at each frame."""
        return self._per_frame(_marginals)

    def outlier_probabilities(self) -> list[Float[np.ndarray, " frames"]]:
        """For each trace, the probability that each frame is an outlier."""
        if self.prior.outliers is None:
            raise ValueError("This fit has no outliers in its model. Fit with outliers=True.")
        return self._per_frame(_strays)

    def dwells(self, *, by_level: bool = False, max_gap: int = MAX_GAP) -> Dwells:
        """The dwells along `paths`.

        Args:
            by_level: join the states that share a level, and number the dwells by its rank.
            max_gap: the most missing frames that a dwell goes on through. A longer gap censors it.
        """
        max_gap = check_whole_number("max_gap", max_gap, 0)
        family = self.prior.emission
        values = family.rank(family.signal(observed_values(self.traces)[0]).astype(float))
        paths, rank = np.zeros(values.shape, np.int32), self.posterior.level_index
        for row, path in zip(paths, self.paths(), strict=True):
            row[: len(path)] = rank[path] if by_level else path
        size = self.posterior.num_levels if by_level else self.num_states
        return find_dwells(paths, values, size, self.traces.dt, max_gap)

    def predictive_check(self, *, num_simulations: int = 99, key: int | PRNGKeyArray = 0) -> PredictiveCheck:
        """Simulate the experiment from this fit, and compare histograms and dwell times with the data."""
        # With fewer, no p-value could be small enough to fail.
        count = check_whole_number("num_simulations", num_simulations, round(1 / SIGNIFICANCE) - 1)
        with running_on(host_device()):  # Its scans over frames are serial, and a GPU is slow at them.
            return predictive_check(*self._padded(), count, as_key(key))

    def _padded(self) -> tuple[HMMDistribution, Traces]:
        """The posteriors and the traces, grown to a size that similar data share."""
        values, lengths = observed_values(self.traces)
        extra = padded_count(len(values)) - len(values), round_up(values.shape[1], 128) - values.shape[1]
        values = np.pad(
            values, [(0, size) for size in extra + (0,) * (values.ndim - 2)], constant_values=np.nan
        )
        index = np.minimum(np.arange(len(values)), len(self.traces) - 1)
        traces = Traces(values, None, np.pad(lengths, (0, extra[0])), self.traces.dt)
        return on_host(take_on_host(self.posterior, index)), traces

    def _per_frame(self, decode: Callable[[HMMDistribution, Frames], Array]) -> list[np.ndarray]:
        values, lengths = observed_values(self.traces)
        found = {
            n: row[: lengths[n]].copy()
            for block in in_blocks(decode, self.posterior, values, lengths, np.arange(len(values)))
            for n, row in zip(*block, strict=True)
        }
        return [found[n] for n in range(len(values))]
