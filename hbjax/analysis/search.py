"""The search for the best optimum. It runs on the host, and drives jitted steps.

Local optima cost hundreds of nats, at two levels. A trace may put its frames in the wrong states,
which challengers and swaps of labels mend. The ensemble may lack a state, which several starts and
the relocation of single states mend. The first kind hides the second, so a start or a relocation
is judged only after its traces have been challenged for as long as it is catching up.
"""

import dataclasses

import jax
import numpy as np

from hbjax.analysis.preparation import Prepared
from hbjax.analysis.progress import Report
from hbjax.analysis.proposals import TRACE_PROPOSALS, Picture, relocation
from hbjax.analysis.starts import starting_levels, weak_prior
from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.ascent import MAX_STRIDE, Ascent, Estimate, ascend
from hbjax.ensemble.moves import admissible, challenger, keep_better, replace_states, swap_labels
from hbjax.numerics import Solution, Status, rounding_error

TRIAL_STEPS = 10
"""E-steps that a start or a relocation gets before its first round."""

RACE_ROUNDS = 8
"""The most rounds that rival starts or relocations get before the best is chosen."""

RACE_HORIZON = 3
"""A rival drops out if this many more rounds at its present pace would not put it ahead."""

CHALLENGER_STEPS = 3
"""E-steps that a challenger gets before its labels are swapped, and again after."""

LEARNING_STEPS = 6
"""E-steps at the end of a round, in which the prior follows the traces."""

CALM_GAIN = 5.0
"""A relocation is tried after each round that gained fewer nats than this."""

QUIET_GAIN = 0.2
"""Bounds that differ by fewer nats than this count as the same optimum."""

QUIET_ROUNDS = 4
"""The search ends after this many rounds in a row at the same optimum."""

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
        fixed: the prior to hold fixed, or None to learn one.
        rng: the source of every random choice.
        report: is told of each run of steps.
        history: the bounds of the estimates that led to the result.
        done: a rough fraction of the work, for the progress bar.
    """

    data: Prepared
    fixed: HMMDistribution | None
    rng: np.random.Generator
    report: Report
    history: list[float] = dataclasses.field(default_factory=list)
    done: float = 0.0

    def run(
        self,
        num_states: int,
        start: HMMDistribution | None,
        max_rounds: int,
        max_steps: int,
        tolerance: float,
    ) -> tuple[Estimate, Status]:
        """Search for up to `max_rounds` rounds, then converge. A given `start` is never relocated."""
        if start is not None:
            starts = [start]
        else:
            starts = [weak_prior(self.data, levels) for levels in starting_levels(self.data, num_states)]
            starts = starts if self.fixed is None else [self.fixed, *starts]
        if max_rounds == 0 or num_states == 1:
            return self._converge(*self._begin(starts[0]), max_steps, tolerance)
        relocate = start is None and (self.fixed is None or self._shared)
        best = self._race([self._trial("starting", *self._begin(start)) for start in starts])
        estimate = self._explore(best, max_rounds, relocate)
        return self._converge(estimate.prior, estimate.posterior, max_steps, tolerance)

    @property
    def _shared(self) -> bool:
        return bool(self.data.problem.shared)

    def _steps(
        self,
        phase: str,
        prior: HMMDistribution,
        posterior: HMMDistribution,
        steps: int,
        tolerance: float = 0.0,
    ) -> Solution[Ascent]:
        """Ordinary steps. Challengers compete under one prior, so theirs leave it alone."""
        learn = np.bool_(self.fixed is None and phase != "challenging")
        run = ascend(self.data.problem, prior, posterior, learn, np.int32(steps), self.data.number(tolerance))
        self.report(
            phase, int(run.num_steps), self.history[-1] if self.history else float(run.objective), self.done
        )
        return run

    def _prior_from(self, proposal: HMMDistribution) -> HMMDistribution:
        return admissible(proposal, self.data.problem) if self.fixed is None else self.fixed

    def _begin(self, start: HMMDistribution) -> tuple[HMMDistribution, HMMDistribution]:
        return self._prior_from(start), _per_trace(start, len(self.data.low))

    def _round(self, holder: Estimate) -> Estimate:
        """A fresh posterior of each kind competes for every trace. Then the prior follows."""
        prior, posterior = holder.prior, holder.posterior
        if not self._shared:
            now = Picture.of(holder)
            for propose in TRACE_PROPOSALS:
                fresh = challenger(prior, *map(self.data.number, propose(self.data, now, self.rng)))
                rival = self._steps("challenging", prior, fresh, CHALLENGER_STEPS).value.estimate
                rival = self._steps("challenging", prior, swap_labels(rival), CHALLENGER_STEPS).value.estimate
                holder = keep_better(holder, rival)
            posterior = swap_labels(holder)
        return self._steps("searching", prior, posterior, LEARNING_STEPS).value.estimate

    def _race(self, rivals: list[Estimate], holder: Estimate | None = None) -> Estimate:
        """The best of all, after each rival has had rounds for as long as it might still win."""
        finished = [] if holder is None else [holder]
        running: list[Estimate] = []
        for rival in rivals:
            if all(abs(_total(rival) - _total(other)) >= QUIET_GAIN for other in finished + running):
                running.append(rival)
        for _ in range(RACE_ROUNDS):
            best = max(finished + running, key=_total)
            if all(rival is best for rival in running):
                break
            before, after = map(_total, running), [self._round(rival) for rival in running]
            lead = max(map(_total, finished + after))
            running = []
            for old, rival in zip(before, after, strict=True):
                gain = _total(rival) - old
                hopeful = gain > QUIET_GAIN and _total(rival) + RACE_HORIZON * gain >= lead
                (running if hopeful else finished).append(rival)
        return max(finished + running, key=_total)

    def _trial(self, phase: str, prior: HMMDistribution, posterior: HMMDistribution) -> Estimate:
        return self._steps(phase, prior, posterior, TRIAL_STEPS).value.estimate

    def _relocate(self, holder: Estimate, turn: int) -> Estimate:
        """Start a state again at another level, and keep the result if it is better."""
        levels, chosen = relocation(self.data, Picture.of(holder), self.rng, turn)
        fresh = weak_prior(self.data, levels)
        prior = self._prior_from(replace_states(holder.prior, fresh, chosen))
        posterior = replace_states(holder.posterior, fresh, chosen)
        return self._race([self._trial("searching", prior, posterior)], holder)

    def _explore(self, estimate: Estimate, max_rounds: int, relocate: bool) -> Estimate:
        self.history.append(_total(estimate))
        quiet = turn = 0
        for index in range(max_rounds):
            self.done = max(self.done, 0.25 + 0.7 * max(index / max_rounds, quiet / QUIET_ROUNDS))
            estimate = self._round(estimate)
            if relocate and _total(estimate) < self.history[-1] + CALM_GAIN:
                estimate, turn = self._relocate(estimate, turn), turn + 1
            quiet = 0 if _total(estimate) > self.history[-1] + QUIET_GAIN else quiet + 1
            self.history.append(_total(estimate))
            if quiet == QUIET_ROUNDS:
                break
        return estimate

    def _converge(
        self, prior: HMMDistribution, posterior: HMMDistribution, max_steps: int, tolerance: float
    ) -> tuple[Estimate, Status]:
        self.done = 0.95
        while True:
            run = self._steps("refining", prior, posterior, min(max_steps, MAX_STRIDE), tolerance)
            estimate, prior, posterior = run.value
            bounds = np.asarray(run.history)[: int(run.num_steps)].tolist()
            status = Status(int(run.status))
            self.history.extend(bounds)
            # The loop watches the steps of one call. The seams and the search are watched here.
            rounding = float(_rounding_error(run.objective, self.data.problem.num_frames))
            if status != Status.NOT_FINITE and np.any(np.diff(self.history) < -rounding):
                status = Status.BOUND_FELL
            max_steps -= len(bounds)
            if status != Status.OUT_OF_STEPS or max_steps == 0:
                return estimate, status
