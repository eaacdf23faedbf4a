"""The optimiser on the host, and the curvature that it and the covariance rest on.

Steps are measured along natural axes, whatever the units of the numbers themselves. The curvature comes from
finite differences of the gradient, with the posteriors settling in between, so it holds all that the hidden
paths leave unknown. BFGS updates it on the way, and it is measured again at the optimum.

SciPy's methods need the objective's values to find a step. In float32 those are lost in rounding near the
optimum, while the gradients are still good. So the line search here falls back on the gradients.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbjax.ensemble.em import Estimate
from hbjax.inference.objective import Evaluation, Objective
from hbjax.inference.prior_maps import Axes, PathStatistics, Point
from hbjax.numerics import Status
from hbjax.results.errors import Profiles

DIFFERENCE_STEP = 0.25
"""The finite-difference step, in standard errors, and at most this in natural units."""

LEAST_CURVATURE = 0.25
"""Added along each natural axis. A logarithm that the data leave free, such as that of a concentration on its
way to the cap, then has a standard error of 2."""

SETTLING_STEPS = (1, 1, 2, 4, 4)
"""The posteriors follow a finite-difference step for these runs of E-steps, until they have settled."""

SETTLED_CURVATURE = 0.02
"""They have settled once the curvature is expected to change by less than this fraction of itself."""

UNSETTLED_CURVATURE = 0.3
"""If the steps run out while it may still change by this fraction, the intervals are in doubt."""

DAMPING = 0.01
"""Added to each curvature in a step, so that none is infinite."""

STEP_LENGTHS = (1.0, 0.3, 0.1, 0.02)
"""The fractions of a step that are tried."""

MAX_UPDATES, MAX_TRAVEL = 40, 6.0
"""The curvature is measured again after this many steps, or this far from where it was measured."""

ROUGH_ERROR = 0.12
"""A coefficient is profiled if its standard error is above this, in the logarithm of a rate."""

STRIDES = 0.15, 0.5
"""The least and the most by which a profile steps it. In between, a step is about one standard error."""

MAX_STRIDES, PROFILE_DEPTH = 10, 2.0
"""A profile ends after this many steps, or this many standard errors from the optimum."""

PROFILE_TOLERANCE = 0.03
"""The nats to which each point of a profile is optimised."""

HIGHER = 0.3
"""A point of a profile that is this many nats above the optimum shows that the search had ended too soon."""


class Difference(NamedTuple):
    """One finite difference: the estimates with and without the step, after as many E-steps.

    Attributes:
        direction: a unit vector, along the axes of its `Curvature`.
        step: how far the point was moved.
        moved: None if the objective is not finite there.
        has_settled: whether the posteriors had.
    """

    direction: Float[np.ndarray, " axes"]
    step: float
    moved: Estimate | None
    unmoved: Estimate
    has_settled: bool


class Curvature(NamedTuple):
    """Minus the Hessian of an objective along some axes.

    Attributes:
        guess, differences: if it was measured, what had been expected, and the measurements.
    """

    axes: Axes
    matrix: Float[np.ndarray, "axes axes"]
    guess: Any = None
    differences: tuple[Difference, ...] = ()

    @property
    def whitening(self) -> Float[np.ndarray, "axes point"]:
        """The matrix that turns a gradient into the way to the optimum, in standard errors."""
        values, vectors = np.linalg.eigh(self.matrix)
        return (self.axes.natural @ vectors / np.sqrt(np.abs(values) + LEAST_CURVATURE)).T

    def expected_gain(self, evaluation: Evaluation) -> float:
        """The nats that Newton's step would gain."""
        return float(np.sum((self.whitening @ evaluation.gradient) ** 2) / 2)

    def along(self, axes: Axes) -> "Curvature":
        """The same curvature along other axes."""
        change = np.linalg.lstsq(self.axes.natural, axes.natural)[0]
        return Curvature(axes, change.T @ self.matrix @ change)


def measure_curvature(
    objective: Objective, point: Point, statistics: PathStatistics, guess: Curvature
) -> tuple[Evaluation, Curvature]:
    """Measure the curvature by a finite difference along each principal axis of a guess at it.

    The point itself takes as many E-steps as the moved ones do, so whatever it still had to settle cancels.

    Returns:
        The evaluation at the point after those steps, and the curvature.
    """
    objective = dataclasses.replace(objective, priors=objective.priors.linearised(point))
    values, vectors = np.linalg.eigh(guess.matrix)
    directions = guess.axes.natural @ vectors
    scales = np.sqrt(np.abs(values) + LEAST_CURVATURE)
    steps = np.clip(DIFFERENCE_STEP / scales, objective.priors.min_step, DIFFERENCE_STEP)

    rows = np.diag(values)
    last_changes = np.zeros(len(values))
    differences = {}
    unsettled = dict.fromkeys(range(len(values)), statistics)
    for stage, num_steps in enumerate(SETTLING_STEPS, 1):
        points = [point + steps[axis] * directions[:, axis] for axis in unsettled]
        evaluations = iter(
            objective.evaluate_each([point, *points], [statistics, *unsettled.values()], num_steps)
        )
        unmoved = next(evaluations)
        statistics = unmoved.statistics
        for axis, moved in zip(list(unsettled), evaluations, strict=True):
            is_finite = moved.total > -np.inf
            row = (unmoved.gradient - moved.gradient) @ directions / steps[axis] if is_finite else 0 * values
            change = np.linalg.norm((row - rows[axis]) / scales) * scales[axis]
            # Once the changes shrink geometrically, their ratio says how much is still to come.
            remaining = change * (
                change / (last_changes[axis] - change) if last_changes[axis] > 2 * change else 1
            )
            remaining *= objective.has_posteriors and is_finite
            rows[axis] = row
            last_changes[axis] = change
            size = abs(row[axis] + LEAST_CURVATURE)
            if remaining > SETTLED_CURVATURE * size and stage < len(SETTLING_STEPS):
                unsettled[axis] = moved.statistics
                continue
            del unsettled[axis]
            estimates = moved.estimate if is_finite else None, unmoved.estimate
            has_settled = remaining <= UNSETTLED_CURVATURE * size
            differences[axis] = Difference(vectors[:, axis], steps[axis], *estimates, has_settled)
        if not unsettled:
            break
    matrix = vectors @ (rows + rows.T) / 2 @ vectors.T
    return unmoved, Curvature(guess.axes, matrix, guess.matrix, tuple(differences.values()))


class Optimum(NamedTuple):
    """Where a fit ended.

    Attributes:
        objective, point, evaluation: what was maximised, where, and its value there.
        curvature: None after EM, which needs none.
        history: the objective on the way, in standard units.
        status: why the fit ended.
        profiles: of the likelihood, as changes of the point, if any were needed.
    """

    objective: Objective
    point: Point
    evaluation: Evaluation
    curvature: Any
    history: list[float]
    status: Status
    profiles: Profiles | None = None


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """BFGS within a box.

    Attributes:
        objective: what is maximised.
        lower, upper: the box that the point stays in.
        tolerance: it has converged when fewer nats than this are left to gain.
        max_steps: the most steps.
        rounding: the change in the objective that rounding can cause.
        report: is told of the objective after each step.
    """

    objective: Objective
    lower: Point
    upper: Point
    tolerance: float
    max_steps: int
    rounding: float
    report: Callable[[float], None]

    def settle(
        self, point: Point, statistics: PathStatistics, curvature: Curvature, precision: float
    ) -> Evaluation:
        """The evaluation, once its gradient is known to this many standard errors."""
        whitening = curvature.whitening / precision
        return self.objective.settle(point, statistics, lambda evaluation: whitening @ evaluation.gradient)

    def _pushed(self, point: Point, evaluation: Evaluation) -> Bool[np.ndarray, " point"]:
        """The numbers that the gradient pushes against the box."""
        return np.where(evaluation.gradient > 0, point >= self.upper, point <= self.lower)

    def _axes(self, point: Point, evaluation: Evaluation) -> Axes:
        return self.objective.priors.axes(point, ~self._pushed(point, evaluation) & (self.lower < self.upper))

    def _measured(
        self, point: Point, evaluation: Evaluation, guess: Curvature
    ) -> tuple[Evaluation, Curvature]:
        """The evaluation once it has settled well, and the curvature there."""
        guess = guess.along(self._axes(point, evaluation))
        if self.objective.has_posteriors:
            evaluation = self.settle(point, evaluation.statistics, guess, DIFFERENCE_STEP / 100)
        return evaluation, measure_curvature(self.objective, point, evaluation.statistics, guess)[1]

    def _line_search(
        self, point: Point, evaluation: Evaluation, curvature: Curvature
    ) -> tuple[Point, Evaluation] | None:
        """A higher point, if Newton's direction leads to one."""
        values, vectors = np.linalg.eigh(curvature.matrix)
        principal = curvature.axes.natural @ vectors
        # Each axis is limited on its own, so that a flat one does not shorten the steps along the others.
        # Nor may it more than double a number, which in a module could take it far from its tangent.
        reach = 1 / np.max(np.abs(principal) / (np.abs(point) + 1)[:, None], 0, initial=1)
        newton = evaluation.gradient @ principal / (np.abs(values) + DAMPING)
        step = principal @ np.clip(newton, -reach, reach)
        distance = np.sqrt(2 * curvature.expected_gain(evaluation))
        precision = max(distance, np.sqrt(self.tolerance), 0.01) / 5
        for length in STEP_LENGTHS:
            trial = np.clip(point + length * step, self.lower, self.upper)
            there = self.settle(trial, evaluation.statistics, curvature, length * precision)
            gain = there.total - evaluation.total
            if abs(gain) < self.rounding:  # The gradients resolve smaller gains than the values do.
                gain = (evaluation.gradient + there.gradient) @ (trial - point) / 2
            if gain > 0:
                return trial, there
        return None

    def _ascend(
        self, point: Point, evaluation: Evaluation, curvature: Curvature, history: list[float]
    ) -> tuple[Point, Evaluation, Curvature]:
        """Take BFGS steps until the curvature needs measuring again. They add to `history`."""
        axes = curvature.axes
        values, vectors = np.linalg.eigh(curvature.matrix)
        curvature = Curvature(axes, vectors * (np.abs(values) + DAMPING) @ vectors.T)
        travel = np.zeros(len(values))
        for _ in range(min(MAX_UPDATES, self.max_steps + 1 - len(history))):
            if (higher := self._line_search(point, evaluation, curvature)) is None:
                break
            move = np.linalg.lstsq(axes.natural, higher[0] - point)[0]
            change = (evaluation.gradient - higher[1].gradient) @ axes.natural
            curvature = Curvature(axes, _bfgs_update(curvature.matrix, move, change))
            point, evaluation = higher
            travel += move
            history.append(evaluation.total)
            self.report(evaluation.total)
            has_hit_box = np.any(axes.natural[self._pushed(point, evaluation)])
            is_near = curvature.expected_gain(evaluation) < self.tolerance / 4
            if has_hit_box or is_near or np.abs(travel).max() > MAX_TRAVEL:
                break
        return point, evaluation, curvature

    def run(self, point: Point, statistics: PathStatistics, guess: Curvature | None = None) -> Optimum:
        """Maximise from this point. A `guess` at the curvature saves its first measurement."""
        evaluation = self.objective.evaluate(point, statistics)
        axes = self._axes(point, evaluation)
        # The scatter of the traces' gradients is the curvature, at the optimum of a model that fits.
        scatter = np.nan_to_num(evaluation.gradients @ axes.natural)
        curvature = Curvature(axes, scatter.T @ scatter) if guess is None else guess.along(axes)
        if evaluation.total == -np.inf:
            return Optimum(self.objective, point, evaluation, curvature, [-np.inf], Status.NOT_FINITE)
        if guess is None:
            evaluation, curvature = self._measured(point, evaluation, curvature)
        elif self.objective.has_posteriors:
            evaluation = self.settle(point, evaluation.statistics, curvature, 0.1)

        history = [evaluation.total]
        num_stalls = 0
        while True:
            before = evaluation.total
            point, evaluation, curvature = self._ascend(point, evaluation, curvature, history)
            evaluation, curvature = self._measured(point, evaluation, curvature)
            num_stalls = num_stalls + 1 if evaluation.total - before < self.tolerance else 0
            # It cannot be asked for more than the objective resolves.
            enough = max(self.tolerance, self.rounding / 4) if num_stalls else self.tolerance
            converged = curvature.expected_gain(evaluation) <= enough
            if converged or num_stalls > 2 or len(history) > self.max_steps:
                history[-1] = evaluation.total
                status = Status.CONVERGED if converged else Status.OUT_OF_STEPS
                return Optimum(self.objective, point, evaluation, curvature, history, status)

    def _profile(
        self, optimum: Optimum, index: int, stride: float, ridge: Point
    ) -> list[tuple[Point, float]]:
        """Step one number away from the optimum, and maximise over the others at each step.

        `ridge` is how the others are expected to follow. Returns the points with their objectives.
        """
        top = optimum.evaluation.total
        path = [(optimum.point, top)]
        curvature = optimum.curvature
        while len(path) <= MAX_STRIDES and -HIGHER < top - path[-1][1] < PROFILE_DEPTH**2 / 2:
            start = np.clip(path[-1][0] + stride * ridge, self.lower, self.upper)
            evaluation = self.objective.evaluate(start, optimum.evaluation.statistics)
            if evaluation.total == -np.inf:
                break
            lower, upper = np.where(np.arange(len(start)) == index, start, [self.lower, self.upper])
            held = dataclasses.replace(self, lower=lower, upper=upper, tolerance=PROFILE_TOLERANCE)
            curvature = curvature.along(held._axes(start, evaluation))
            point, evaluation, curvature = held._ascend(start, evaluation, curvature, [])
            ridge = (point - path[-1][0]) / stride
            path.append((point, evaluation.total))
        return path

    def profiles(self, optimum: Optimum, indices: Iterable[int]) -> tuple[Profiles | None, Point | None]:
        """Profile the objective both ways along each of these numbers that is poorly known.

        Returns:
            The profiles, if any were needed, and a point above the optimum if they came upon one.
        """
        covariance = optimum.curvature.whitening.T @ optimum.curvature.whitening
        top = optimum.evaluation.total
        pieces = []
        for index, sign in itertools.product(indices, (-1, 1)):
            if (error := np.sqrt(covariance[index, index])) < ROUGH_ERROR:
                continue
            path = self._profile(
                optimum, index, sign * np.clip(error, *STRIDES), covariance[index] / error**2
            )
            if path[-1][1] > top + HIGHER:
                return None, path[-1][0]
            for number, ends in enumerate(itertools.pairwise(path), 2):
                points, totals = map(np.array, zip(*ends, strict=True))
                depths = np.sqrt(2 * np.maximum(top - totals, 0))
                pieces.append((points - optimum.point, depths, MAX_STRIDES if number == len(path) else 1.0))
        return Profiles(*map(np.array, zip(*pieces, strict=True))) if pieces else None, None


def _bfgs_update(matrix: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The curvature that also explains how a move lowered the gradient by `change`."""
    expected = matrix @ move
    # Powell's damping keeps the matrix positive where the objective curves the wrong way.
    if change @ move < 0.2 * (expected @ move):
        share = 0.8 * (expected @ move) / ((expected - change) @ move)
        change = share * change + (1 - share) * expected
    return (
        matrix + np.outer(change, change) / (change @ move) - np.outer(expected, expected) / (expected @ move)
    )
