"""The loop of a fit. It runs on the host and keeps what it knows of each chain there, as NumPy arrays,
so that the frames can pass through the devices a page at a time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hbjax.analysis.pages import Pages
from hbjax.analysis.team import Team
from hbjax.ensemble import HMMStatistics
from hbjax.ensemble.ascent import Estimate, Position, Problem, Settled, Task, advance
from hbjax.numerics import Status, rounding_error
from hbjax.numerics.table import Table
from hbjax.numerics.trees import take


class Ascent(NamedTuple):
    """The last estimate, the position that follows from it, the bound at each step, and why they ended."""

    estimate: Estimate
    following: Position
    history: list[float]
    status: Status


def keep_better(estimates: Sequence[Estimate]) -> Estimate:
    """For each chain, the first of these estimates under the same priors that has the highest bound."""
    tables = [Table.of(estimate[2:]) for estimate in estimates]
    bounds = np.array([estimate.bounds for estimate in estimates])
    best = np.argmax(np.where(np.isnan(bounds), -np.inf, bounds), 0)
    rows = np.array([table.rows for table in tables])[best, np.arange(len(best))]
    return Estimate(*estimates[0][:2], *tables[0].holding(rows).tree())


@dataclasses.dataclass(frozen=True)
class Engine:
    """
    Attributes:
        problem: the model.
        pages: this process's frames.
        traces: each chain's trace in `pages`, or -1 if it is empty or lies with another process.
        num_frames: how many frames the whole ensemble has.
        shared: all traces have one set of parameters, and so one posterior.
        team: the processes among which the chains are divided.
        helpers: those that have all the same chains, and divide only the frames.
    """

    problem: Problem
    pages: Pages
    traces: Int[np.ndarray, " chains"]
    num_frames: int
    shared: bool
    team: Team
    helpers: Team

    @property
    def copies(self) -> int:
        return self.problem.populations.copies

    def whole(self, estimate: Estimate) -> tuple["Engine", Estimate]:
        """An engine and an estimate in which every process has the chains of all."""
        team, populations = self.team, self.problem.populations
        owner, nonempty, traces, ranks, chains = team.gather(
            (
                populations.owner,
                self.problem.nonempty,
                self.traces,
                np.full(len(self.traces), team.rank),
                estimate[1:],
            ),
            self.copies,
        )
        populations = dataclasses.replace(populations, owner=owner)
        engine = dataclasses.replace(
            self,
            problem=dataclasses.replace(self.problem, populations=populations, nonempty=nonempty),
            traces=np.where(ranks == team.rank, traces, -1),
            team=team.alone(),
            helpers=team,
        )
        return engine, Estimate(estimate.prior, *chains)

    def weigh(self, estimate: Estimate) -> tuple[Float[np.ndarray, " chains"], Float[np.ndarray, " traces"]]:
        """The memberships softmax_m(L_nm + ln rho_m), zero if empty, and the traces' bounds, in float64."""
        scores = (np.asarray(estimate.bounds, float) + np.asarray(estimate.log_weights)).reshape(
            self.copies, -1
        )
        nonempty = np.asarray(self.problem.nonempty, float)
        if self.copies == 1:
            return nonempty, scores[0]
        with np.errstate(invalid="ignore"):
            bounds = np.logaddexp.reduce(scores, 0)
            return np.exp(scores - bounds).ravel() * nonempty, bounds

    def total(self, estimate: Estimate) -> float:
        """The summed bound."""
        with np.errstate(invalid="ignore"):
            return float(self.team.sum(self.weigh(estimate)[1].sum()))

    def rounding(self, bound: float) -> float:
        """How far rounding may move a summed bound."""
        return float(rounding_error(self.problem.min_noise.dtype.type(bound), self.num_frames))

    def pooled(self, sums: HMMStatistics) -> HMMStatistics:
        """The sums of all chains together, with a leading axis of 1."""
        table = Table.of(sums)
        total = self.team.sum(table.rows.sum(0, float, keepdims=True))
        return table.holding(total.astype(table.rows.dtype)).tree()

    def _tasks(self, start: Position, bounds: Any = None) -> Table:
        priors = Table.of(start.prior)
        own = priors.holding(priors.rows[self.problem.populations.owner]).tree()
        unknown = np.full(len(self.traces), -np.inf, priors.rows.dtype)
        return Table.of(Task(own, start.posterior, unknown if bounds is None else bounds))

    def _sweep(
        self, tasks: Table, going: Bool[np.ndarray, " chains"], num_steps: int, tolerance: float
    ) -> Table:
        """`ascent.settle` on the chains of one start or of several, wherever their frames lie."""
        count = len(going) // len(self.traces)
        found = self.pages.settle(
            tasks, np.where(going, np.tile(self.traces, count), -1), num_steps, tolerance
        )
        rows, empty = self.helpers.sum(found.rows), ~np.tile(self.problem.nonempty, count)
        # An empty chain's posterior is known without a step. It is the first thing in its row.
        priors, posteriors = np.split(tasks.rows[empty, :-1], 2, 1)
        rows[empty, : priors.shape[1]] = posteriors if self.shared else priors
        return found.holding(rows)

    def _estimate(self, prior: Any, log_weights: Any, settled: Table) -> Estimate:
        found: Settled = settled.tree()
        if self.shared:  # A shared posterior pays its divergence once.
            pays = (np.arange(len(self.traces)) == np.argmax(self.problem.nonempty)) & (self.team.rank == 0)
            with np.errstate(invalid="ignore"):
                found = found._replace(bounds=found.bounds + found.divergence * ~pays)
        prior, log_weights = jax.tree.map(np.asarray, (prior, log_weights))
        return Estimate(prior, log_weights, *found[:-1])

    def settle(
        self,
        starts: Sequence[Position],
        num_steps: int,
        tolerance: float = -np.inf,
        earlier: Sequence[tuple[Estimate, Bool[np.ndarray, " chains"]]] = (),
    ) -> list[Estimate]:
        """Steps under fixed priors from several starts at once. The first step scores a start.

        A chain stops once a step gains no more than `tolerance`. `earlier` may hold, for each start, the
        estimate that it follows from and the chains that go on. The others get a bound of -inf.
        """
        bounds: list[Any] = [before.bounds for before, _ in earlier] or [None] * len(starts)
        going = np.array([chosen for _, chosen in earlier] or np.ones((len(starts), len(self.traces)), bool))
        tasks = list(map(self._tasks, starts, bounds))
        table = tasks[0].holding(np.concatenate([task.rows for task in tasks]))
        found = self._sweep(table, going.ravel(), num_steps, tolerance)
        estimates = [
            self._estimate(start.prior, start.log_weights, found.holding(rows))
            for start, rows in zip(starts, np.split(found.rows, len(starts)), strict=True)
        ]
        return [
            estimate._replace(bounds=np.where(chosen, estimate.bounds, -np.inf))
            for estimate, chosen in zip(estimates, going, strict=True)
        ]

    def _advance(self, priors: Table, settled: Table, memberships: np.ndarray, learn: bool) -> list[Table]:
        problem, team = self.problem, self.team
        if self.shared:
            found: Settled = settled.tree()
            settled = Table.of(found._replace(sums=take(self.pooled(found.sums), np.zeros_like(self.traces))))
        populations, chains = problem.populations, (settled, memberships.astype(settled.rows.dtype))
        if learn and team.size > 1:
            owner, chains = team.shard((populations.owner, chains))
            populations = dataclasses.replace(populations, owner=owner)
        tables = advance(priors, *chains, populations, problem.min_noise, tied=problem.tied, learn=learn)
        return [table.holding(np.asarray(table.rows.addressable_data(0))) for table in tables]

    def _log_weights(self, memberships: Float[np.ndarray, " chains"]) -> Any:
        """ln rho for each chain, where rho is the mean membership."""
        totals = self.team.sum(memberships.reshape(self.copies, -1).sum(1))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(totals / totals.sum()).astype(self.problem.min_noise.dtype)
        return np.repeat(logs, len(memberships) // self.copies)

    def _status(self, history: list[float], num_steps: int, tolerance: float, patience: int) -> Status | None:
        """The rules of `numerics.iterate`."""
        if not np.isfinite(history[-1]):
            return Status.NOT_FINITE
        if len(history) > 1 and history[-1] < history[-2] - self.rounding(history[-1]):
            return Status.BOUND_FELL
        if len(history) > patience and history[-1] - history[-1 - patience] <= tolerance:
            return Status.CONVERGED
        return Status.OUT_OF_STEPS if len(history) >= num_steps else None

    def ascend(self, start: Position, learn: bool, num_steps: int, tolerance: float, patience: int) -> Ascent:
        """Steps until `patience` of them together gain no more than `tolerance`. The first scores `start`.

        Under fixed priors the chains are independent, and each rests once it gains less than its share.
        """
        priors, log_weights, tasks = Table.of(start.prior), start.log_weights, self._tasks(start)
        going = np.ones(len(self.traces), bool)
        share = tolerance / patience / len(self.traces) / self.team.size
        settled, history = self._sweep(tasks, going, 1, 0), []
        while True:
            estimate = self._estimate(priors.tree(), log_weights, settled)
            history.append(self.total(estimate))
            memberships = self.weigh(estimate)[0]
            priors, tasks = self._advance(priors, settled, memberships, learn)
            if learn and self.copies > 1:
                log_weights = self._log_weights(memberships)
            if (status := self._status(history, num_steps, tolerance, patience)) is not None:
                return Ascent(
                    estimate, Position(priors.tree(), log_weights, tasks.tree().posterior), history, status
                )
            if not (learn or self.shared):
                going = ~np.asarray(estimate.gains <= share)
            before, settled = settled, self._sweep(tasks, going, 1, 0)
            settled.rows[~going] = before.rows[~going]
