"""What the optimiser maximises and the covariance is measured on: a sum over the traces, at a point.

An `Objective` gives each trace's value and gradient. The usual one is the variational bound, in which each
posterior follows the point by a few steps of EM. To add another, subclass `ChainObjective` and name it in
`Model.objective`, as `driven.py` and `exact_blur.py` are named by default.
"""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate, Position
from hbjax.ensemble.frames import Frames
from hbjax.inference.data import FitData
from hbjax.inference.prior_maps import PathStatistics, Point, Row
from hbjax.numerics.sizes import ceil_div, round_up
from hbjax.numerics.trees import align, is_observed, take_on_host
from hbjax.support.devices import host_device, in_threads, num_workers, running_on

STEPS = 2
"""The E-steps in one evaluation, unless it asks for another number."""

MAX_SETTLING = 15
"""The most evaluations in which the posteriors settle at one point."""

BLOCK_FRAMES = 2**15
"""A `ChainObjective` takes about this many frames in one call."""


class Steps(NamedTuple):
    """Each frame's transition matrix in each chain, and the weights that the E-step took for it."""

    matrices: Float[Any, "chains frames states states"]
    weights: Float[Any, "chains frames states states"]


class Evaluation(NamedTuple):
    """An objective at one point. Padding has rows too, which hold zeros.

    Attributes:
        values: each trace's term of the objective, in nats.
        gradients: their derivatives in the point.
        statistics: where the posteriors go on from.
        estimate: the priors and the posteriors, unless the paths were held.
        by_offsets: the derivatives in the offsets of each `Row`, under a link.
        steps: if the transitions change from frame to frame.
    """

    values: Float[np.ndarray, " traces"]
    gradients: Float[np.ndarray, "traces point"]
    statistics: PathStatistics
    estimate: Any = None
    by_offsets: Any = None
    steps: Steps | None = None

    @property
    def total(self) -> float:
        """The objective, or minus infinity if it or its gradient is not finite."""
        return float(self.values.sum()) if np.isfinite(self.values.sum() + self.gradient.sum()) else -np.inf

    @property
    def gradient(self) -> Point:
        return self.gradients.sum(0)


@dataclasses.dataclass(frozen=True)
class Objective(abc.ABC):
    """A function of a point.

    Attributes:
        priors: the map from the point to the priors.
        memberships: if these are given, each chain counts so much, whichever population suits its trace.
    """

    priors: Any
    memberships: Float[np.ndarray, " chains"] | None = None

    has_posteriors: ClassVar[bool] = True
    """Whether the traces have parameters of their own, which take several steps to follow a point."""

    @property
    def data(self) -> FitData:
        return self.priors.data

    @property
    def dtype(self) -> Any:
        """The type in which the values are computed."""
        return self.data.values.dtype

    @abc.abstractmethod
    def evaluate(
        self, point: Point, statistics: PathStatistics, num_steps: int = STEPS, offsets: Any = None
    ) -> Evaluation:
        """The objective, after the posteriors have taken `num_steps` from `statistics`."""

    def evaluate_each(
        self, points: Sequence[Point], statistics: Sequence[PathStatistics], num_steps: int
    ) -> Iterable[Evaluation]:
        """`evaluate` at several points. By default they take turns."""
        return map(self.evaluate, points, statistics, itertools.repeat(num_steps))

    def settle(
        self,
        point: Point,
        statistics: PathStatistics,
        watched: Callable[[Evaluation], np.ndarray],
        offsets: Any = None,
    ) -> Evaluation:
        """The evaluation once the vector that is `watched` is expected to change by less than 1."""
        latest = self.evaluate(point, statistics, STEPS, offsets)
        last_change = 0.0
        for _ in range(MAX_SETTLING if self.has_posteriors else 0):
            if latest.total == -np.inf:
                break
            before = latest
            latest = self.evaluate(point, before.statistics, STEPS, offsets)
            change = float(np.linalg.norm(watched(latest) - watched(before)))
            # Once the changes shrink geometrically, their ratio says how much is still to come.
            if change * (change / (last_change - change) if last_change > 1.2 * change else 1) < 1:
                break
            last_change = change
        return latest

    def _mixed(self, point: Point, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """Each trace's value and each chain's membership, from the chains' bounds."""
        sharing = self.priors.sharing
        counted = (np.asarray(self.data.problem.weights) > 0).reshape(sharing.copies, -1)
        joint = np.where(counted.ravel(), bounds, 0) + sharing.log_weights(point)
        joint = joint.reshape(counted.shape)
        with np.errstate(invalid="ignore"):  # A point may have no finite bound, which `total` reports.
            if self.memberships is not None:
                shares = self.memberships.reshape(counted.shape)
                return np.sum(np.where(shares > 0, shares * joint, 0), 0), self.memberships
            values = np.logaddexp.reduce(joint, 0)
            return np.where(counted[0], values, 0), (counted * np.exp(joint - values)).ravel()

    def _by_trace(
        self, point: Point, bounds: Any, gradients: Any, by_offsets: Any, **others: Any
    ) -> Evaluation:
        """The evaluation that follows from each chain's bound and gradients."""
        values, memberships = self._mixed(point, np.asarray(bounds, float))
        by_point = self.priors.sharing.gradients(point, np.asarray(gradients, float), memberships)
        if by_offsets is not None:
            weights = align(memberships, by_offsets).astype(by_offsets.dtype)
            by_offsets = np.where(weights > 0, weights * np.asarray(by_offsets), 0)
        return Evaluation(values, by_point, by_offsets=by_offsets, **others)


class Variational(Objective):
    """The summed bound, with the posteriors that the loop of EM finds under the point's priors.

    Where the posteriors have converged the bound is stationary in them, so its gradient is that with their
    statistics held.
    """

    def _at(self, point: Point, estimate: Estimate, offsets: Any = None) -> Evaluation:
        statistics = PathStatistics.of(estimate)
        _, *gradients = self.priors.chain_gradients(point, statistics, offsets, estimate.prior)
        return self._by_trace(point, estimate.bounds, *gradients, statistics=statistics, estimate=estimate)

    def evaluate(
        self, point: Point, statistics: PathStatistics, num_steps: int = STEPS, offsets: Any = None
    ) -> Evaluation:
        start = self.priors.position(point, statistics, offsets)
        run = self.data.layout.run(start, self.data.independent, self.data.stopping(num_steps, -np.inf))
        return self._at(point, run.value.estimate, offsets)

    def evaluate_each(
        self, points: Sequence[Point], statistics: Sequence[PathStatistics], num_steps: int
    ) -> Iterable[Evaluation]:
        """All take their E-steps side by side, on a CPU's cores."""
        calls = zip(points, statistics, itertools.repeat(num_steps))
        return in_threads(lambda call: self.evaluate(*call), calls, self.data.layout.workers)


class HeldPaths(Objective):
    """The bound with the paths and the memberships held. It needs no E-step, and leads most of the way."""

    has_posteriors = False

    def evaluate(
        self, point: Point, statistics: PathStatistics, num_steps: int = STEPS, offsets: Any = None
    ) -> Evaluation:
        by_chain = self.priors.chain_gradients(point, statistics, offsets, None)
        return self._by_trace(point, *by_chain, statistics=statistics)


class ChainValues(NamedTuple):
    """What a `ChainObjective` finds for each chain.

    Attributes:
        bound: its log likelihood, or a bound on that.
        gradient, by_offsets: the derivatives of `bound + log_prior` in its numbers and in its row's offsets.
        prior, posterior: its distributions. With no parameters of its own, both are the prior.
        statistics: those of its paths. Their emission may be None if it has no parameters of its own.
        steps: as in `Evaluation`.
        log_prior: its share of a penalty on the numbers, which the reported bound leaves out.
    """

    bound: Any
    gradient: Any
    by_offsets: Any
    prior: HMMDistribution
    posterior: HMMDistribution
    statistics: PathStatistics
    steps: Steps | None = None
    log_prior: Any = None


def in_blocks_of(width: int, function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of all rows of a tree, so many at a time and on every core, so that it has one shape."""
    rows = jax.device_get(rows)
    size = len(jax.tree.leaves(rows)[0])

    def block(first: int) -> Any:
        return jax.device_get(function(take_on_host(rows, np.minimum(first + np.arange(width), size - 1))))

    blocks = in_threads(block, range(0, size, width), num_workers())
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:size], *blocks)


def padded_length(data: FitData) -> int:
    """The number of frames to which a `ChainObjective` pads each trace."""
    return round_up(data.values.longest, 16, 4)


class ChainObjective(Objective):
    """An objective that works on each chain's padded frames, for a model that the loop of EM cannot run.

    It runs on the CPU, as all scans in log space do.
    """

    @abc.abstractmethod
    def evaluate_chains(
        self,
        numbers: Float[np.ndarray, "chains numbers"],
        rows: Row,
        statistics: PathStatistics,
        num_steps: int,
    ) -> ChainValues | None:
        """The values of the chains of `frames`, or None if these numbers have none."""

    @functools.cached_property
    def frames(self) -> Frames:
        """Those of every chain but the padding. Frames after the last observation would loosen a bound."""
        data = self.data
        values = np.concatenate([data.values.padded(np.nan, padded_length(data))] * data.model.copies)
        ends = np.max(is_observed(values) * np.arange(1, values.shape[1] + 1, dtype=np.int32), 1)
        return Frames.of_observed(values.astype(self.dtype), ends, data.layout.setting.plan.partial)

    @property
    def width(self) -> int:
        """How many chains to take in one call. Every core gets a block."""
        num_chains = self.data.local_chains.size
        most = max(min(BLOCK_FRAMES // padded_length(self.data), ceil_div(num_chains, num_workers())), 1)
        even = ceil_div(num_chains, ceil_div(num_chains, most))
        return min(round_up(most, 1), round_up(even, 1, 4))

    def evaluate(
        self, point: Point, statistics: PathStatistics, num_steps: int = STEPS, offsets: Any = None
    ) -> Evaluation:
        data = self.data
        real = data.local_chains.T.ravel()
        arguments = self.priors.chain_numbers(point), self.priors.rows_with(offsets), statistics
        with running_on(host_device()):
            chains = self.evaluate_chains(*take_on_host(arguments, real), num_steps)
        if chains is None:
            return Evaluation(np.full(1, -np.inf), np.zeros((1, len(point))), statistics)

        # Padding repeats the last trace of its population, and counts for nothing.
        copy = np.arange(data.num_chains) // len(data.trace_groups)
        chains = take_on_host(chains, copy * len(data.values) + data.chain_traces)
        counted = np.asarray(data.problem.weights) > 0
        sums, bounds = jax.tree.map(
            lambda leaf: np.where(align(counted, leaf), leaf, 0), (chains.statistics.sums, chains.bound)
        )
        trace_bounds, memberships = self._mixed(point, bounds)
        position = Position(chains.prior, self.priors.sharing.log_weights(point), chains.posterior)
        zeros = np.zeros_like(bounds)
        parts: tuple = position, sums, zeros, bounds, zeros, memberships, trace_bounds
        return self._by_trace(
            point,
            bounds if chains.log_prior is None else bounds + chains.log_prior,
            chains.gradient,
            chains.by_offsets,
            statistics=chains.statistics._replace(sums=sums),
            estimate=jax.tree.map(data.number, Estimate(*parts)),
            steps=chains.steps,
        )
