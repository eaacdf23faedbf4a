"""The search for the best optimum. It runs on the host, and drives jitted steps.

Local optima cost hundreds of nats, at two levels. A trace may put its frames in the wrong states,
which restarts and swaps of labels mend. The ensemble may lack a state, which several starts and
the relocation of single states mend. The first kind hides the second, so a start or a relocation
is judged only after its traces have been restarted for as long as it is catching up.
"""

import dataclasses
import itertools

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Estimate, Position
from hbjax.inference.checkpoint import Checkpoint, Mark, describe_fit
from hbjax.inference.clarity import doubtful_chains, has_firm_labels, have_same_states
from hbjax.inference.data import FitData, prepare
from hbjax.inference.layout import MAX_STRIDE, Reached, Run
from hbjax.inference.noise_shapes import compile_residuals, propose_shapes
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.restarts import (
    SETTLED_GAIN,
    begin,
    may_catch_up,
    relocation,
    reopen,
    replace_states,
    restart_traces,
)
from hbjax.inference.room import Room
from hbjax.inference.starts import completed, starting_levels, vague_prior, weak_prior
from hbjax.model.description import Model
from hbjax.model.options import Effort, Options
from hbjax.numerics import Status, rounding_error
from hbjax.numerics.loop import PATIENCE
from hbjax.numerics.trees import seed_of, take_on_host
from hbjax.support.devices import in_threads
from hbjax.support.notes import Note, as_notes
from hbjax.support.progress import Report

PROBE_STEPS = 4
"""E-steps after which the starts are first compared. On clear data most agree by then."""

TRIAL_STEPS = 10
"""E-steps that a start or a relocation gets before its first round."""

PACED_STEPS = 50
"""The same where states share levels. Only their kinetics tell them apart, which takes longer."""

PACED_STARTS = 2
"""Each set of starting levels is tried with this many sets of paces, where states share levels."""

BREADTHS = (0.5, 0.0)
"""With outliers, each start is tried with wide states, which find their levels from afar, and with narrow
ones, which leave blinks to the outliers."""

RACE_ROUNDS = 8
"""The most rounds that rival starts or relocations get before the best is chosen."""

TRAILING = 0.1
"""A rival's trace trails if its bound is this many nats below the incumbent's."""

LEARNING_STEPS = 24
"""The most E-steps at the end of a round, in which the prior follows the traces."""

RESTART_COST = 30
"""A round's restarts cost about this many E-steps. Learning goes on while it gains faster."""

CALM_GAIN = 5.0
"""A relocation is tried after each round that gained fewer nats than this."""

SAME_BOUND = 0.2
"""Bounds that differ by fewer nats than this count as the same optimum."""

PROGRESS = 1.0
"""A round that gains fewer nats than this is quiet."""

LARGE_FRAMES = 500_000
"""In a larger ensemble the gains above are for each this many frames. Otherwise some trace would always
have a little more to gain, and the rounds would grow with the ensemble."""

CLOSED_COUNT = 0.05
"""A learned count below this gives its event so little weight that no E-step can find one again."""

SHAPE_ROUNDS = 4
"""The most times that the shapes of the noise are fitted again before the final steps."""

SIZE_CLASSES = 64, 256
"""A search pads a small ensemble to the first of these numbers of traces that holds it, so that many share
their programs. The empty traces cost a millisecond or two a step, and compiling takes seconds."""

QUIET_ROUNDS = 3
"""The search ends after this many quiet rounds in a row, or K - 1 if that is more, or one if it is clear."""


def _repeated(prior: HMMDistribution, count: int) -> HMMDistribution:
    """`per_trace`, with nothing to compile."""
    return prior if prior.batch_shape else take_on_host(take_on_host(prior, None), np.zeros(count, int))


@dataclasses.dataclass
class Search:
    """One run of the search.

    Attributes:
        data: the traces.
        effort: when to stop.
        fixed: the priors to hold fixed, or None to learn them.
        rng: the source of every random choice.
        report: is told of each run of steps.
        history: the bounds of the estimates that led to the result.
        done: a rough fraction of the work, for the progress bar.
        checkpoint: is given a mark before each round, and before each run of final steps.
        stage: the population that is being added, from 0.
        notes: what the search has to say.
        rival: where the usual starts have led under another model. It takes their place.
    """

    data: FitData
    effort: Effort
    fixed: HMMDistribution | None
    rng: np.random.Generator
    report: Report
    history: list[float] = dataclasses.field(default_factory=list)
    done: float = 0.0
    checkpoint: Checkpoint | None = None
    stage: int = 0
    notes: list[Note] = dataclasses.field(default_factory=list)
    rival: Position | None = None

    @classmethod
    def of(
        cls,
        traces: Traces,
        model: Model,
        options: Options,
        report: Report,
        start: HMMDistribution | Position | None = None,
        room: Room | None = None,
        rival: Position | None = None,
    ) -> "Search":
        """A search for the states of `model.first_stage` that has not begun. `room` is as in `Layout`."""
        processes = ProcessGroup.of(options.devices)
        seed = seed_of(options.key)
        first = model.first_stage
        effort = options.effort
        if model.link is not None:
            # Free priors are only the start of a global fit, so they need not converge.
            effort = Effort(effort.search_rounds, max_steps=100, tolerance=0.1)

        identity = describe_fit(dataclasses.replace(first, copies=model.copies)), first.noise_shape, effort
        arrays = jax.tree.leaves((model.prior, start, seed, model.allowed))
        settings = identity, [np.asarray(array).tolist() for array in arrays], traces.dt, traces._dtype
        processes.check_agreement(settings, "their options, their frame time or their precision")
        checkpoint = None
        if options.checkpoint is not None:
            marked = model if model.link is None else first
            learned = [model.correction.signal.flat] if model.correction else []
            learned += [model.static.chosen] if model.static else []
            learned += [] if model.noise is None else [np.asarray(model.noise)]
            given = seed, model.prior, start, *learned
            checkpoint = Checkpoint.of(options.checkpoint, traces, marked, effort, *given)

        # A global fit compiles for each number of traces anyway, and would pay for the padding in each step.
        is_padded = model.link is None or isinstance(rival or start, Position)
        data = prepare(traces, first, processes, SIZE_CLASSES if is_padded else (), room)
        fixed = model.prior and completed(data, data.to_standard_units(model.prior))
        if model.kind == "shared" and fixed is None:
            fixed = vague_prior(data)
        return cls(
            data, effort, fixed, np.random.default_rng(seed), report, checkpoint=checkpoint, rival=rival
        )

    def compile_ahead(self) -> Estimate:
        """Begin to compile the larger programs, and return a blank estimate in the shapes of theirs."""
        data = self.data
        start = self.begin(weak_prior(data, data.overview.quantiles(np.zeros(data.model.num_levels))))
        blank = data.layout.compile_ahead(start, data.problem, data.stopping(1, 0.0))
        if data.model.noise_shape:
            compile_residuals(data, blank)
        return blank

    def restore(self) -> Mark | None:
        """The checkpoint's last mark, if it has one. The search is then as it was when it made that mark."""
        if self.checkpoint is None or not self.checkpoint.exists:
            return None
        like = self.begin(weak_prior(self.data, starting_levels(self.data)[0]))
        model = self.data.model
        mark = self.checkpoint.load(like, self.data.num_chains // model.copies, model.num_groups)
        self.history = list(mark.history)
        self.notes = list(as_notes(mark.notes, "search"))
        self.stage = mark.stage
        self.rng.bit_generator.state = mark.random_state
        return mark

    def _mark(self, position: Position, is_final: bool, *counters: int) -> None:
        if self.checkpoint is not None:
            state = dict(self.rng.bit_generator.state)
            self.checkpoint.save(
                Mark(self.stage, is_final, counters, position, self.history, list(self.notes), state)
            )

    def run(self, start: HMMDistribution | Position | None, mark: Mark | None) -> tuple[Estimate, Status]:
        """Search, and then converge. A given `start` is never relocated, and a `Position` needs no search."""
        model = self.data.model
        relocate = start is None and model.kind != "fixed prior"
        start = self.under_fixed(start) if isinstance(start, Position) else start
        if mark is not None:
            return self.converge(mark if mark.is_final else self.explore(mark, relocate).position)
        if isinstance(start, Position):
            return self.converge(start)
        if start is not None:
            starts = [start]
        else:
            levels = starting_levels(self.data) * (PACED_STARTS if model.shares_levels else 1)
            starts = [weak_prior(self.data, each, rng=self.rng) for each in levels]
            # The prior of a shared fit treats the states on one level alike, and would never part them.
            if self.fixed is not None and not (model.kind == "shared" and model.shares_levels):
                starts = [self.fixed, *starts]
        if not self.searching:
            return self.converge(self.rival or self.begin(starts[0]))
        ways = itertools.product(starts, BREADTHS if model.outliers else BREADTHS[:1])
        best = self._best_start([self.rival] if self.rival else [self.begin(*way) for way in ways])
        return self.converge(self.explore(best, relocate).position)

    @property
    def searching(self) -> bool:
        """False if the search is off, or if there is only one optimum to find."""
        return self.effort.search_rounds > 0 and self.data.model.num_levels > 1

    def nats(self, gain: float) -> float:
        """A threshold on the summed bound, for an ensemble of this size."""
        return gain * max(self.data.num_frames / LARGE_FRAMES, 1)

    def total(self, estimate: Estimate) -> float:
        """The summed bound, with NaN as the worst of all."""
        total = self.data.total(estimate)
        return total if np.isfinite(total) else -np.inf

    def steps(
        self,
        phase: str,
        start: Position,
        count: int,
        tolerance: float = 0.0,
        patience: int = PATIENCE,
        *,
        accelerated: bool = False,
    ) -> Run:
        """Ordinary steps, in which the priors follow unless they are fixed. The first one scores `start`.

        Only steps towards an optimum that has been chosen are `accelerated`. Momentum would otherwise narrow
        the priors before the traces have found their own best states, and so lose the best optimum.
        """
        stopping = self.data.stopping(count, tolerance, patience)
        # Under fixed priors each trace rests on its own, which a momentum for all would disturb.
        if accelerated and self.data.model.kind != "fixed prior":
            stopping = stopping._replace(accelerated=np.True_)
        run = self.data.layout.run(start, self.data.problem, stopping)
        bound = self.history[-1] if self.history else float(run.objective)
        self.report(phase, int(run.num_steps), bound + self.data.bound_offset, self.done)
        return run

    def begin(self, start: HMMDistribution, breadth: float = BREADTHS[0]) -> Position:
        """The position in which every trace starts from this distribution."""
        data, count = self.data, self.data.model.num_priors
        with np.errstate(divide="ignore"):
            logs = np.zeros(count) if data.model.weights is None else np.log(data.model.weights)
        log_weights = data.number(logs[data.problem.populations.owner])
        position = begin(data.problem, _repeated(start, count), log_weights, data.number(breadth))
        return position if self.fixed is None else self._under(self.fixed, position)

    def _under(self, fixed: HMMDistribution, position: Position) -> Position:
        """Each posterior takes its prior's shape of the noise, as it does in any M-step."""
        priors = _repeated(fixed, self.data.model.num_priors)
        shapes = take_on_host(priors.noise_shape, self.data.problem.populations.owner)
        return Position(
            priors, position.log_weights, dataclasses.replace(position.posterior, noise_shape=shapes)
        )

    def under_fixed(self, position: Position) -> Position:
        """A position from another search, under this one's prior on the signal if that is held."""
        if self.fixed is None or self.data.model.prior is not None:
            return position
        emission = _repeated(self.fixed, self.data.model.num_priors).emission
        return position._replace(prior=dataclasses.replace(position.prior, emission=emission))

    def _doubtful(self, estimate: Estimate) -> np.ndarray | None:
        return doubtful_chains(self.data, self.data.snapshot(estimate))

    def side_by_side(self, starts: list[Position], count: int) -> list[Reached]:
        """`count` steps from each start, from the best result to the worst."""
        runs = in_threads(
            lambda start: self.steps("starting", start, count).value, starts, self.data.layout.workers
        )
        return sorted(runs, key=lambda run: self.total(run.estimate), reverse=True)

    def _best_start(self, starts: list[Position]) -> Estimate:
        """The winner of a race. A clear leader needs none, once no other start can overtake it."""
        probes = self.side_by_side(starts, PROBE_STEPS)
        leader = probes[0].estimate
        probes[1:] = [run for run in probes[1:] if not self._is_same(run.estimate, leader)]
        trials = self.side_by_side([run.following for run in probes], self._trial_steps - PROBE_STEPS)
        rivals = [run.estimate for run in trials]
        return self.race(rivals)[0] if self._doubtful(rivals[0]) is None else rivals[0]

    def round(self, estimate: Estimate, lender: Estimate | None = None, *, chasing: bool = False) -> Estimate:
        """Restarts compete for every trace that is in doubt. Then the prior follows.

        An estimate that is `chasing` a lender that has been searched doubts only the traces that trail it.
        """
        position = estimate.position
        gain = 0.0
        chains = self._doubtful(estimate)
        chains = np.ones(self.data.num_chains, bool) if chains is None else chains
        if chasing and lender is not None:
            chains &= ~(np.asarray(estimate.bounds) > np.asarray(lender.bounds) - TRAILING)
        if self.data.model.kind != "shared" and np.any(chains * self.data.problem.weights):
            position, gain = restart_traces(self.data, estimate, chains, self.rng, lender)
        tolerance = max(self.nats(SETTLED_GAIN), gain / RESTART_COST)
        is_settled = gain < self.nats(SAME_BOUND)
        run = self.steps("searching", position, LEARNING_STEPS, tolerance, 1, accelerated=is_settled)
        return self.reshaped(run.value.estimate)

    def reshaped(self, estimate: Estimate) -> Estimate:
        """With better shapes of the noise, if they are learned and there are any; or else itself."""
        if not self.data.model.noise_shape or self.total(estimate) == -np.inf:
            return estimate
        position = propose_shapes(self.data, estimate, self.nats(PROGRESS))
        if position is None:
            return estimate
        rival = self.steps("shaping", position, TRIAL_STEPS, self.nats(SAME_BOUND), 1).value.estimate
        return rival if self.total(rival) > self.total(estimate) else estimate

    def _settle_shapes(self, position: Position) -> Position:
        """The shapes and the paths follow each other. The final steps then hold the shapes."""
        estimate = self.steps("shaping", position, LEARNING_STEPS, self.nats(SAME_BOUND), 1).value.estimate
        for _ in range(SHAPE_ROUNDS):
            before = estimate
            estimate = self.reshaped(estimate)
            if estimate is before:
                break
        return estimate.position

    def race(self, rivals: list[Estimate], incumbent: Estimate | None = None) -> list[Estimate]:
        """All from best to worst, after each rival has had rounds for as long as it might still win."""
        finished = [] if incumbent is None else [incumbent]
        for _ in range(min(RACE_ROUNDS, self.effort.search_rounds)):
            running: list[Estimate] = []
            for rival in self._ranked(rivals):
                is_known = any(self._is_same(rival, other) for other in finished + running)
                (finished if is_known else running).append(rival)
            best, *_ = ranked = self._ranked(finished + running)
            if all(rival is best for rival in running):
                return ranked
            after = [self.round(rival, incumbent, chasing=True) for rival in running]
            lead = max(map(self.total, finished + after))
            rivals = []
            for before, rival in zip(running, after, strict=True):
                gain = self.total(rival) - self.total(before)
                hopeful = gain > self.nats(SAME_BOUND) and may_catch_up(lead - self.total(rival), gain)
                (rivals if hopeful else finished).append(rival)
        return self._ranked(finished + rivals)

    def _is_same(self, rival: Estimate, other: Estimate) -> bool:
        """Whether a rival is at another's optimum, or is behind it on the way there."""
        lag = self.total(other) - self.total(rival)
        if abs(lag) < self.nats(SAME_BOUND):
            return True
        return lag > 0 and have_same_states(self.data, *map(self.data.snapshot, (rival, other)))

    def _ranked(self, estimates: list[Estimate]) -> list[Estimate]:
        return sorted(estimates, key=self.total, reverse=True)

    @property
    def _trial_steps(self) -> int:
        return PACED_STEPS if self.data.model.shares_levels else TRIAL_STEPS

    def _relocate(self, incumbent: Estimate, turn: int) -> list[Estimate]:
        """The winner and the loser of a race against the incumbent with one state started again elsewhere."""
        now = self.data.snapshot(incumbent)
        model = self.data.model
        levels, chosen = relocation(self.data, now, self.rng, turn)
        if model.scheme is None:
            start = replace_states(
                self.data.problem, incumbent.position, weak_prior(self.data, levels), chosen
            )
        else:
            # A scheme ranks its levels, so all of it starts again: by turns with new levels or new paces.
            if model.shares_levels and turn % 3:
                levels = now.averages(now.memberships)[0]
            start = self.begin(weak_prior(self.data, self.data.overview.in_order(levels), rng=self.rng))
        return self.race([self.steps("searching", start, self._trial_steps).value.estimate], incumbent)

    def explore(self, start: Estimate | Mark, relocate: bool) -> Estimate:
        """Rounds, until several in a row end at the same optimum."""
        if isinstance(start, Mark):
            estimate = self.steps("resuming", start.position, 1).value.estimate
            first, quiet, turn = start.counters
        else:
            estimate, first, quiet, turn = start, 0, 0, 0
            self.history.append(self.total(estimate))
        max_rounds = self.effort.search_rounds
        # More states leave more relocations to try.
        patience = max(self.data.model.num_states - 1, QUIET_ROUNDS)
        for index in range(first, max_rounds):
            self._mark(estimate.position, False, index, quiet, turn)
            self.done = max(self.done, 0.25 + 0.7 * max(index / max_rounds, quiet / patience))
            calm = index > 0 and self.history[-1] < self.history[-2] + self.nats(CALM_GAIN)
            loser = None
            if relocate and calm and self._doubtful(estimate) is None:
                (estimate, loser) = self._relocate(estimate, turn)
                turn = turn + 1
            # Under firm labels, restarts that have once found nothing would find nothing again.
            is_unchanged = quiet > 0 and self.total(estimate) <= self.history[-1] + self.nats(PROGRESS)
            if not (is_unchanged and has_firm_labels(self.data, self.data.snapshot(estimate))):
                estimate = self.round(estimate, loser)
            quiet = 0 if self.total(estimate) > self.history[-1] + self.nats(PROGRESS) else quiet + 1
            self.history.append(self.total(estimate))
            if quiet >= (patience if self._doubtful(estimate) is None else 1):
                break
        return self._reopened(estimate) if relocate else estimate

    def _reopened(self, estimate: Estimate) -> Estimate:
        """The better of this estimate and one in which the starts and jumps that it has closed may return."""
        prior = estimate.prior
        counts = np.append(prior.initial.concentration, prior.transition.concentration)
        if not np.any((counts > 0) & (counts < CLOSED_COUNT)):
            return estimate
        start = reopen(self.data.problem, estimate.position)
        rival = self.steps("searching", start, LEARNING_STEPS, self.nats(SAME_BOUND), 1).value.estimate
        if self.total(rival) <= self.total(estimate) + self.nats(SAME_BOUND):
            return estimate
        self.history.append(self.total(rival))
        return rival

    def converge(self, start: Position | Mark) -> tuple[Estimate, Status]:
        """Ordinary steps until the bound stops rising."""
        self.done = 0.95
        position = start.position if isinstance(start, Mark) else start
        if self.data.model.noise_shape and not isinstance(start, Mark):
            position = self._settle_shapes(position)
        max_steps = start.counters[0] if isinstance(start, Mark) else self.effort.max_steps
        while True:
            self._mark(position, True, max_steps)
            count = min(max_steps, MAX_STRIDE)
            run = self.steps("converging", position, count, self.effort.tolerance, accelerated=True)
            (estimate, position) = run.value
            status = Status(int(run.status))
            bounds = [*np.asarray(run.history, float)[: int(run.num_steps) - 1], self.data.total(estimate)]
            self.history.extend(bounds)
            # The loop watches the steps of one call. The seams and the search are watched here.
            rounding = rounding_error(self.data.number(bounds[-1]), self.data.num_frames)
            if status != Status.NOT_FINITE and np.any(np.diff(self.history) < -rounding):
                status = Status.BOUND_FELL
            max_steps -= len(bounds)
            if status != Status.OUT_OF_STEPS or max_steps == 0:
                return estimate, status
