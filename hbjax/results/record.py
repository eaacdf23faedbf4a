"""What a `Fit` says of each frame of each trace, without fitting again: paths, dwells and their checks."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.blocks import in_blocks
from hbjax.ensemble.decoding import marginals_on, strays_on
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.traces import count_observed
from hbjax.kinetics.dwells import MAX_GAP, Dwells, find_dwells
from hbjax.numerics.interval import CONFIDENCE, Interval
from hbjax.numerics.trees import as_key
from hbjax.results.estimates import FitEstimates
from hbjax.results.predictive import SIGNIFICANCE, PredictiveCheck, Replica, best_paths, predictive_check
from hbjax.results.static import fraction_of, log_odds_of_counts
from hbjax.support.checks import check_whole_number
from hbjax.support.devices import host_device, on_host, running_on
from hbjax.support.programs import HOT, Program

_marginals, _strays = (Program(decode, HOT) for decode in (marginals_on, strays_on))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitRecord(FitEstimates):
    """All results of a fit, as plain data. `hb.Fit` adds the methods that fit again."""

    def paths(self) -> list[Int[np.ndarray, " frames"]]:
        """Find each trace's most probable sequence of states (its Viterbi path, or idealised trace).

        Returns:
            For each trace an integer array `[T]` of its own length, with a state for every frame, missing
            frames included.
        """
        return [path.copy() for path in self._best_paths]

    @functools.cached_property
    def _best_paths(self) -> list[np.ndarray]:
        return self._per_frame(best_paths)

    def state_probabilities(self) -> list[Float[np.ndarray, "frames states"]]:
        """Compute the posterior probability of each state at each frame.

        Returns:
            For each trace an array `[T, K]` of its own length, whose rows sum to 1.
        """
        return self._per_frame(_marginals)

    def transition_matrices(self) -> list[Float[np.ndarray, "frames states states"]]:
        """Compute each trace's own transition matrix for the step into each frame.

        It changes from frame to frame only if a covariate does.

        Returns:
            For each trace an array `[T, K, K]` of its own length. Entry `[t, i, j]` is the probability of
            state j at frame t, given state i at the frame before.
        """
        steps = self._steps
        lengths = np.asarray(self.traces.lengths)
        if steps is None:
            means = np.asarray(self.posterior.transition.mean)[:, None]
            steps = np.broadcast_to(means, (len(means), lengths.max(), *means.shape[2:]))
        return [matrices[:length].copy() for matrices, length in zip(steps, lengths, strict=True)]

    @property
    def _steps(self) -> Float[np.ndarray, "traces frames states states"] | None:
        return None if self._dependence is None else self._dependence.steps

    def baselines(self) -> list[Float[np.ndarray, " frames"]]:
        """Give each trace's baseline: its offset, its drift and its hum together.

        The levels of a fit are those of the signal less this baseline, and over the molecule's gain.

        Returns:
            For each trace an array `[T]` of its own length, in the signal's units. It is zero if the fit has
            none of those parts.
        """
        if self._instrument is None:
            return [np.zeros(length) for length in np.asarray(self.traces.lengths)]
        return [row.copy() for row in self._instrument.baseline]

    def static_fraction(self, group: Hashable = None, *, confidence: float = CONFIDENCE) -> Interval:
        """Estimate the share of molecules that never switch, with a credible interval.

        A molecule that can switch may show no jump by chance, and this allows for that. If the fit has no
        static molecules, the share is 0, and the interval says how many the paths leave room for.

        Args:
            group: the label of one of the fit's groups. None means all molecules.
            confidence: the probability that the interval holds the true value.

        Returns:
            An `Interval` of scalars, from 0 to 1.
        """
        members = count_observed(self.traces) > 0
        if group is not None:
            if group not in self.groups:
                raise ValueError(f"This fit has no group {group!r}. Choose from {list(self.groups)}.")
            members &= self.memberships.argmax(1) // self._copies == list(self.groups).index(group)
        if self._static is not None:
            return fraction_of(self._static.log_odds[members], confidence)
        upper = fraction_of(log_odds_of_counts(self._level_counts()[members]), confidence).upper
        return Interval(np.zeros(()), np.zeros(()), upper)

    def _level_counts(self) -> Int[np.ndarray, "traces levels levels"]:
        """The transitions between levels along each best path."""
        size = self.posterior.num_levels
        paths = (self.posterior.level_index[path] for path in self._best_paths)
        counts = [np.bincount(path[:-1] * size + path[1:], minlength=size**2) for path in paths]
        return np.reshape(counts, (-1, size, size))

    def outlier_probabilities(self) -> list[Float[np.ndarray, " frames"]]:
        """Compute the probability that each frame is an outlier, in a fit with `outliers=True`.

        Returns:
            For each trace an array `[T]` of its own length.
        """
        if self.prior.outliers is None:
            raise ValueError("This fit has no outliers in its model. Fit with outliers=True.")
        return self._per_frame(_strays)

    def dwells(self, *, by_level: bool = False, max_gap: int = MAX_GAP) -> Dwells:
        """List the dwells, the uninterrupted stays in one state, along the most probable paths.

        Those paths miss short visits. Use the dwells to look at the data, and take rates from `rates`.

        Args:
            by_level: join the states that share a level. A dwell's `state` is then the rank of its level,
                with 0 for the lowest.
            max_gap: the most missing frames in a row that a dwell goes on through. A longer gap censors it.

        Returns:
            `Dwells`, a table with a row for each dwell, which also gives survival curves.

        Example:
            >>> import hbjax as hb
            >>> fit = hb.fit(hb.examples.traces(), num_states=2)
            >>> dwells = fit.dwells()
            >>> whole = dwells[~dwells.left_censored & ~dwells.right_censored]
            >>> print(whole.duration[whole.state == 0][:3].round(1))  # In seconds.
            [2.6 1.  6.4]
            >>> dwells.transition_counts().shape
            (2, 2)
        """
        max_gap = check_whole_number("max_gap", max_gap, 0)
        family = self.prior.emission
        values = self._signal.through(lambda row: family.rank(family.signal(row).astype(float)))
        paths = np.concatenate(self.paths()).astype(np.int32)
        if by_level:
            paths = self.posterior.level_index[paths]
        size = self.posterior.num_levels if by_level else self.num_states
        dwells = find_dwells(paths, values, size, self.traces.dt, max_gap)
        times = self.traces.frame_times
        return dwells if times is None else dataclasses.replace(dwells, dt=np.asarray(times)[dwells.trace])

    def predictive_check(self, *, num_simulations: int = 99, key: int | PRNGKeyArray = 0) -> PredictiveCheck:
        """Check the model by simulating the experiment from this fit, and comparing that with the data.

        Each simulated trace has the length and the gaps of a real one, is drawn from that trace's posterior,
        and is decoded as the data were. The histogram of the signal and the dwell times on each level are
        compared.

        Args:
            num_simulations: how many times to simulate the experiment, at least 99.
            key: an integer or a JAX key, which seeds the simulations.

        Returns:
            A `PredictiveCheck`. `print` shows which comparisons agree.
        """
        # With fewer, no p-value could be small enough to fail.
        count = check_whole_number("num_simulations", num_simulations, round(1 / SIGNIFICANCE) - 1)
        with running_on(host_device()):  # Its scans over frames are serial, and a GPU is slow at them.
            return predictive_check(self._replica(), count, as_key(key))

    def _replica(self) -> Replica:
        rates = None
        if (dependence := self._dependence) is not None and dependence.exact_blur:
            by_population = [source.rates_at(dependence.covariates) for source in dependence.sources]
            per_frame = [self.traces._own_dt[:, None, None] * each for each in by_population]
            rates = np.array(per_frame)[self.memberships.argmax(1), np.arange(len(self.traces))]
        dt = self.traces.dt if self.traces.frame_times is None else None
        return Replica(on_host(self.posterior), self._signal, dt, self._steps, rates)

    def _per_frame(self, decode: Callable[[HMMDistribution, Frames], Array]) -> list[np.ndarray]:
        values = self._signal
        lengths = values.lengths
        blocks = in_blocks(decode, self.posterior, values, lengths, np.arange(len(values)), self._steps)
        by_trace = {n: row[: lengths[n]].copy() for block in blocks for n, row in zip(*block, strict=True)}
        return [by_trace[n] for n in range(len(values))]
