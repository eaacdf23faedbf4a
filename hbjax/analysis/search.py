"""The search for the best optimum. It runs on the host, and drives jitted steps.

Local optima cost hundreds of nats, at two levels. The ensemble may lack a state, which several
starts and the relocation of single states mend. A trace may put its frames in the wrong states,
which challengers and swaps of labels mend.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.analysis.preparation import Prepared
from hbjax.analysis.progress import Report
from hbjax.analysis.starts import distant_level, starting_levels, weak_prior
from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.ascent import MAX_STRIDE, Ascent, Estimate, ascend
from hbjax.ensemble.moves import challengers, keep_better, replace_states, swap_labels
from hbjax.numerics import Solution, Status, rounding_error

TRIAL_STEPS = 12
"""E-steps that a start or a relocated state gets before it is judged."""

CHALLENGER_STEPS = 3
"""E-steps that a challenger gets before its labels are swapped, and again after."""

LEARNING_STEPS = 6
"""E-steps at the end of a round, in which the prior follows the traces."""

QUIET_ROUNDS = 4
"""The search ends after this many rounds in a row in which no jump gained `QUIET_GAIN`."""

QUIET_GAIN = 0.2
"""In nats."""

_per_trace = jax.jit(HMMDistribution.per_trace, static_argnums=1)
_rounding_error = jax.jit(rounding_error)


def _total(estimate: Estimate) -> float:
    """The summed bound, with NaN as the worst of all."""
    total = float(np.sum(np.asarray(estimate.bounds), dtype=np.float64))
    return total if np.isfinite(total) else -np.inf


@dataclasses.dataclass
class Search:
    """One run of the search.

    Attributes:
        data: the traces.
        learn: whether the prior is learned.
        key: the source of every random choice.
        report: is told of each run of steps.
        history: the bounds of the estimates that led to the current one.
    """

    data: Prepared
    learn: bool
    key: PRNGKeyArray
    report: Report
    history: list[float] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._rng = np.random.default_rng(np.asarray(jax.random.key_data(self.key)))
        self._shared = bool(self.data.problem.shared)
        self._attempts = 0

    def _run(
        self, phase: str, prior: HMMDistribution, posterior: HMMDistribution, steps: int, *, learn: bool, tolerance: float = 0.0
    ) -> Solution[Ascent]:
        run = ascend(self.data.problem, prior, posterior, np.bool_(learn), np.int32(steps), self.data.number(tolerance))
        self.report(phase, int(run.num_steps), self.history[-1] if self.history else float(run.objective))
        return run

    def _accept(self, estimate: Estimate) -> Estimate:
        self.history.append(_total(estimate))
        return estimate

    def begin(self, prior: HMMDistribution, start: HMMDistribution | None = None, steps: int = TRIAL_STEPS) -> Estimate:
        """A few steps from a prior, with every posterior at `start` or else at that prior."""
        posterior = _per_trace(prior if start is None else start, len(self.data.low))
        return self._run("starting", prior, posterior, steps, learn=self.learn).value.estimate

    def best_start(self, num_states: int, fixed: HMMDistribution | None) -> Estimate:
        """The best of several starts, under a learned prior or under `fixed`."""
        starts = [weak_prior(self.data, levels) for levels in starting_levels(self.data, num_states)]
        if fixed is None:
            return max((self.begin(start) for start in starts), key=_total)
        return max((self.begin(fixed, start) for start in [fixed, *starts]), key=_total)

    def _challenge(self, holder: Estimate) -> Estimate:
        """Let two fresh posteriors compete for each trace."""
        prior = holder.prior
        for _ in range(2):
            self._attempts += 1
            posterior = challengers(self.key, np.int32(self._attempts), prior, self.data.low, self.data.high)
            trial = self._run("searching", prior, posterior, CHALLENGER_STEPS, learn=False).value.estimate
            trial = self._run("searching", prior, swap_labels(trial), CHALLENGER_STEPS, learn=False).value.estimate
            holder = keep_better(holder, trial)
        return holder

    def _relocate(self, holder: Estimate, turn: int) -> Estimate:
        """Start one state again at another level, and keep the result if it is better."""
        prior = holder.prior
        frames = np.asarray(holder.statistics.initial) + np.asarray(holder.statistics.transition).sum(1)
        levels, noises = (np.asarray(value) for value in _typical(holder))
        occupancy = frames.sum(0)
        # What the fit would lose, roughly, if a state's frames went to its nearest neighbour.
        distances = ((levels[:, None] - levels[None, :]) / noises[None, :]) ** 2
        np.fill_diagonal(distances, np.inf)
        moved = np.argsort(occupancy * distances.min(1))[turn // 2 % min(len(levels), 2)]
        others = np.delete(np.arange(len(levels)), moved)
        chosen = np.arange(len(levels)) == moved
        levels = levels.astype(float)
        if turn % 2:
            levels[moved] = distant_level(self.data, levels[others], self._rng)
        else:
            weights = (occupancy[others] + 1.0).astype(float) * noises[others] ** 2
            split = self._rng.choice(others, p=weights / weights.sum())
            levels[[moved, split]] = levels[split] + np.array([-1, 1]) * noises[split]
            chosen[split] = True
        fresh = weak_prior(self.data, levels)
        if self.learn:
            prior = replace_states(prior, fresh, chosen)
        posterior = replace_states(holder.posterior, fresh, chosen)
        trial = self._run("searching", prior, posterior, TRIAL_STEPS, learn=self.learn).value.estimate
        return max(holder, trial, key=_total)

    def explore(self, estimate: Estimate, max_rounds: int, *, relocate: bool) -> Estimate:
        """Rounds of jumps, each followed by a few ordinary steps, until they stop paying."""
        self._accept(estimate)
        quiet = 0
        for turn in range(max_rounds if estimate.prior.num_states > 1 else 0):
            before = _total(estimate)
            if relocate:
                estimate = self._relocate(estimate, turn)
            posterior = estimate.posterior
            if not self._shared:
                estimate = self._challenge(estimate)
                posterior = swap_labels(estimate)
            quiet = 0 if _total(estimate) > before + QUIET_GAIN else quiet + 1
            run = self._run("searching", estimate.prior, posterior, LEARNING_STEPS, learn=self.learn)
            estimate = self._accept(run.value.estimate)
            if quiet >= QUIET_ROUNDS:
                break
        return estimate

    def finish(
        self, prior: HMMDistribution, posterior: HMMDistribution, max_steps: int, tolerance: float
    ) -> tuple[Estimate, Status]:
        """Ordinary steps to convergence."""
        while True:
            run = self._run("refining", prior, posterior, min(max_steps, MAX_STRIDE), learn=self.learn, tolerance=tolerance)
            estimate, prior, posterior = run.value
            bounds = np.asarray(run.history)[: int(run.num_steps)]
            status = Status(int(run.status))
            allowance = float(_rounding_error(run.objective, self.data.problem.num_frames))
            if self.history and bounds[0] < self.history[-1] - allowance:
                status = Status.BOUND_FELL
            self.history.extend(bounds.tolist())
            max_steps -= len(bounds)
            if status != Status.OUT_OF_STEPS or max_steps == 0:
                return estimate, status


@jax.jit
def _typical(estimate: Estimate) -> tuple[jax.Array, jax.Array]:
    weights = estimate.statistics.frames + 1e-9
    weights = weights / weights.sum(0, keepdims=True)
    emission = estimate.posterior.emission
    return (weights * emission.level).sum(0), (weights * emission.noise).sum(0)
