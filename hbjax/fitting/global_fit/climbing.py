"""The search for the best point, by a quasi-Newton method that needs no learning rate.

Steps are measured along natural axes: a step of 1 changes a rate or a concentration by a factor e, or a level
by its noise, whatever the units of the numbers themselves. The curvature comes from differences of the
gradient, with the posteriors settling in between, so it holds all that the hidden paths leave unknown. BFGS
updates it on the way, and it is measured again at the top.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hbjax.fitting.global_fit.scores import Memory, Objective, Score, settled
from hbjax.fitting.response import LEAST_CURVATURE, NUDGE
from hbjax.numerics import Status
from hbjax.support.threads import in_threads

LEAST_NUDGE = 0.003
"""A shorter nudge, in natural units, would be lost in the rounding of float32."""

DAMPING = 0.01
"""Added to each curvature in a step, so that none is infinite."""

LENGTHS = (1.0, 0.3, 0.1, 0.02)
"""The fractions of a step that are tried."""

MAX_UPDATES, MAX_TRAVEL = 40, 6.0
"""The curvature is measured again after this many steps, or this far from where it was measured."""


class Axes(NamedTuple):
    """Natural steps in a point, one in each column, and the steps that change no prior at all."""

    natural: Float[np.ndarray, "numbers axes"]
    idle: Float[np.ndarray, "numbers idle"]


class Curvature(NamedTuple):
    """Minus the Hessian of the summed bound along some axes.

    Attributes:
        by_trace: each trace's part of it, if it was measured.
        frames: how the frames in each state change along each axis, likewise.
    """

    axes: Axes
    matrix: Float[np.ndarray, "axes axes"]
    by_trace: Float[np.ndarray, "traces axes axes"] | None = None
    frames: Float[np.ndarray, "states axes"] | None = None

    @property
    def whitening(self) -> Float[np.ndarray, "axes numbers"]:
        """Turns a gradient into the way to the top, in standard errors."""
        values, vectors = np.linalg.eigh(self.matrix)
        return (self.axes.natural @ vectors / np.sqrt(np.abs(values) + LEAST_CURVATURE)).T

    def promise(self, score: Score) -> float:
        """The nats that are left to gain."""
        return float(np.sum((self.whitening @ score.gradient) ** 2) / 2)

    def along(self, axes: Axes) -> "Curvature":
        change = np.linalg.lstsq(self.axes.natural, axes.natural)[0]
        return Curvature(axes, change.T @ self.matrix @ change)


class Summit(NamedTuple):
    """Where a climb ended, with the summed bound after each of its steps."""

    point: Float[np.ndarray, " numbers"]
    score: Score
    curvature: Curvature
    history: list[float]
    status: Status


def _frames(score: Score) -> Float[np.ndarray, " states"]:
    sums = (score.estimate or score.memory).sums
    return np.sum(sums.transition, (0, 1), float)


@dataclasses.dataclass(frozen=True)
class Climb:
    """
    Attributes:
        objective: what is maximised.
        lower, upper: the box that the point stays in.
        axes_at: the natural axes at a point, among the numbers that may move.
        tolerance: the climb has converged when fewer nats than this are left to gain.
        rounding: the change in the summed bound that rounding can cause.
        workers: how many points may be scored at once.
        report: is told of the summed bound after each step.
    """

    objective: Objective
    lower: Float[np.ndarray, " numbers"]
    upper: Float[np.ndarray, " numbers"]
    axes_at: Callable[[np.ndarray, Bool[np.ndarray, " numbers"]], Axes]
    tolerance: float
    max_steps: int
    rounding: float
    workers: int
    report: Callable[[float], None]

    def settle(self, point: np.ndarray, memory: Memory, curvature: Curvature, precision: float) -> Score:
        """The score, once its gradient is known to this many standard errors."""
        whitening = curvature.whitening / precision
        return settled(self.objective, point, memory, lambda score: whitening @ score.gradient)

    def _axes(self, point: np.ndarray, score: Score) -> Axes:
        """Without the numbers that the gradient pushes against the box."""
        pushed = np.where(score.gradient > 0, point >= self.upper, point <= self.lower)
        return self.axes_at(point, ~pushed & (self.lower < self.upper))

    def _measured(self, point: np.ndarray, score: Score, guess: Curvature) -> tuple[Score, Curvature]:
        """The curvature, by a nudge along each principal axis of the guess. And the score, well settled."""
        guess = guess.along(self._axes(point, score))
        score = self.settle(point, score.memory, guess, NUDGE / 100) if self.objective.settles else score
        natural, (values, vectors) = guess.axes.natural, np.linalg.eigh(guess.matrix)
        sizes = np.sqrt(np.maximum(np.abs(values), 1))
        near = dataclasses.replace(self, objective=self.objective.near(point))
        steps = np.maximum(NUDGE / sizes, LEAST_NUDGE)

        def response(index: int) -> tuple[np.ndarray, np.ndarray]:
            step = steps[index]
            found = near.settle(
                point + step * natural @ vectors[:, index], score.memory, guess, step * sizes[index] / 50
            )
            if found.total == -np.inf:
                return np.zeros((len(score.bounds), len(steps))), 0 * _frames(score)
            return (score.gradients - found.gradients) @ natural / step, (
                _frames(found) - _frames(score)
            ) / step

        rows, frames = zip(*in_threads(response, range(len(steps)), self.workers), strict=True)
        by_trace = np.stack(rows, -1) @ vectors.T
        by_trace = (by_trace + by_trace.transpose(0, 2, 1)) / 2
        return score, Curvature(guess.axes, by_trace.sum(0), by_trace, np.transpose(frames) @ vectors.T)

    def _step(self, point: np.ndarray, score: Score, curvature: Curvature) -> tuple[np.ndarray, Score] | None:
        """A higher point, if Newton's direction leads to one."""
        natural, (values, vectors) = curvature.axes.natural, np.linalg.eigh(curvature.matrix)
        # Each axis is limited on its own, so that a flat one does not shorten the steps along the others.
        # Nor may it more than double a number, which in a module could take it far from its tangent.
        principal = natural @ vectors
        reach = 1 / np.max(np.abs(principal) / (np.abs(point) + 1)[:, None], 0, initial=1)
        step = principal @ np.clip(score.gradient @ principal / (np.abs(values) + DAMPING), -reach, reach)
        precision = max(np.sqrt(2 * curvature.promise(score)), np.sqrt(self.tolerance), 0.01) / 5
        for length in LENGTHS:
            trial = np.clip(point + length * step, self.lower, self.upper)
            found = self.settle(trial, score.memory, curvature, length * precision)
            gain = found.total - score.total
            if abs(gain) < self.rounding:  # The gradients resolve smaller gains than the bounds do.
                gain = (score.gradient + found.gradient) @ (trial - point) / 2
            if gain > 0:
                return trial, found
        return None

    def _ascend(self, point: np.ndarray, score: Score, curvature: Curvature, history: list[float]) -> tuple:
        """BFGS steps, which add to `history`: the point, its score and the curvature where they end."""
        axes, (values, vectors) = curvature.axes, np.linalg.eigh(curvature.matrix)
        matrix, travel = vectors * (np.abs(values) + DAMPING) @ vectors.T, np.zeros(len(values))
        for _ in range(min(MAX_UPDATES, self.max_steps + 1 - len(history))):
            if (found := self._step(point, score, Curvature(axes, matrix))) is None:
                break
            move = np.linalg.lstsq(axes.natural, found[0] - point)[0]
            change, expected = (score.gradient - found[1].gradient) @ axes.natural, matrix @ move
            # Powell's damping keeps the matrix positive where the bound curves the wrong way.
            if change @ move < 0.2 * (expected @ move):
                share = 0.8 * (expected @ move) / ((expected - change) @ move)
                change = share * change + (1 - share) * expected
            matrix = (
                matrix
                + np.outer(change, change) / (change @ move)
                - np.outer(expected, expected) / (expected @ move)
            )
            (point, score), travel = found, travel + move
            history.append(score.total)
            self.report(score.total)
            if self._axes_changed(point, score, axes) or np.abs(travel).max() > MAX_TRAVEL:
                break
            if Curvature(axes, matrix).promise(score) < self.tolerance / 4:
                break
        return point, score, Curvature(axes, matrix)

    def _axes_changed(self, point: np.ndarray, score: Score, axes: Axes) -> bool:
        """Whether a number that may move has run into the box."""
        pushed = np.where(score.gradient > 0, point >= self.upper, point <= self.lower)
        return bool(np.any(axes.natural[pushed]))

    def roughly(
        self, point: np.ndarray, memory: Memory, guess: Curvature
    ) -> tuple[np.ndarray, Score, Curvature]:
        """The point, the score and the curvature at the end of a climb that measures no curvature."""
        score = self.objective.score(point, memory)
        if score.total == -np.inf:
            return point, score, guess
        return self._ascend(point, score, guess.along(self._axes(point, score)), [])

    def run(self, point: np.ndarray, memory: Memory, guess: Curvature | None = None) -> Summit:
        """Climb from this point. A `guess` at the curvature saves its first measurement."""
        score = self.objective.score(point, memory)
        axes = self._axes(point, score)
        # The scatter of the traces' gradients is the curvature, at the top of a model that fits.
        scatter = np.nan_to_num(score.gradients @ axes.natural)
        curvature = Curvature(axes, scatter.T @ scatter) if guess is None else guess.along(axes)
        if score.total == -np.inf:
            return Summit(point, score, curvature, [score.total], Status.NOT_FINITE)
        if guess is None:
            score, curvature = self._measured(point, score, curvature)
        elif self.objective.settles:
            score = self.settle(point, score.memory, curvature, 0.1)
        history, stalls = [score.total], 0
        while True:
            before = score.total
            point, score, curvature = self._ascend(point, score, curvature, history)
            score, curvature = self._measured(point, score, curvature)
            stalls = stalls + 1 if score.total - before < self.tolerance else 0
            # A climb cannot be asked for more than the bound resolves.
            enough = max(self.tolerance, self.rounding / 4) if stalls else self.tolerance
            converged = curvature.promise(score) <= enough
            if converged or stalls > 2 or len(history) > self.max_steps:
                status = Status.CONVERGED if converged else Status.OUT_OF_STEPS
                return Summit(point, score, curvature, [*history[:-1], score.total], status)
