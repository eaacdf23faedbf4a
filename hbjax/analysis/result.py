"""The result of `hb.fit`."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.analysis.preparation import Data, padded_values
from hbjax.analysis.rates import Rates, rates_from
from hbjax.analysis.states import States
from hbjax.analysis.summary import summarize
from hbjax.ensemble import GradientCheck, HMMDistribution, Traces, best_paths, state_probabilities
from hbjax.numerics import Status

Model = Literal["hierarchical", "fixed prior", "shared"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted ensemble, in the units of its traces. States are numbered from 0 by ascending level.

    Attributes:
        traces: the data.
        model: whether the prior was learned, held fixed, or over parameters that all traces share.
        prior: the distribution of the traces' parameters.
        posterior: each trace's posterior.
        states: the level, spread, noise and occupancy of each state.
        elbo: the summed bound on the log evidence.
        history: the bound after each round of the search, and then after each final step.
        status: why the final steps ended.
        gradient_check: the autodiff gradient of the bound at this result.
        notes: assumptions and warnings, which `print(fit)` also shows.
    """

    traces: Traces
    model: Model
    prior: HMMDistribution
    posterior: HMMDistribution
    states: States
    elbo: float
    history: Float[np.ndarray, " steps"]
    status: Status
    gradient_check: GradientCheck
    notes: tuple[str, ...]

    @property
    def num_states(self) -> int:
        """K, unused states included."""
        return self.prior.num_states

    @property
    def converged(self) -> bool:
        """Whether the fit ended at an optimum."""
        return self.status == Status.CONVERGED

    @property
    def means(self) -> Float[np.ndarray, " states"]:
        """The level of each state, ascending."""
        return self.states.level

    def rates(self) -> Rates:
        """The rate constants, per second if the traces have a frame time and per frame otherwise."""
        return rates_from(self.states.transition_matrix, self.states.used, self.traces.dt)

    def paths(self) -> list[Int[np.ndarray, " frames"]]:
        """Each trace's most probable path: a state for every frame, missing frames included."""
        return self._per_frame(best_paths)

    def state_probabilities(self) -> list[Float[np.ndarray, "frames states"]]:
        """For each trace, the probability of each state at each frame."""
        return self._per_frame(state_probabilities)

    def decode(
        self,
        traces: Data,
        *,
        dt: float | None = None,
        key: int | PRNGKeyArray = 0,
        progress: bool | None = None,
    ) -> "Fit":
        """Fit new traces under what this fit learned, which stays fixed. States keep their numbers."""
        from hbjax.analysis.fitting import decode

        return decode(self, traces, dt=dt, key=key, progress=progress)

    def _per_frame(self, decode: Callable[[HMMDistribution, Traces], Array]) -> list[np.ndarray]:
        values, lengths = padded_values(self.traces)
        index = np.minimum(np.arange(len(values)), len(self.traces) - 1)
        posterior = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.posterior)
        rows = np.asarray(decode(posterior, Traces(values, None, lengths)))
        return [rows[n, : lengths[n]].copy() for n in range(len(self.traces))]

    def __repr__(self) -> str:
        return summarize(self)
