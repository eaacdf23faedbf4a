"""How a converged fit responds when its priors are nudged."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble.em import Estimate, Position, Problem
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import take
from hbjax.results.snapshot import Snapshot
from hbjax.support.programs import COLD, program
from hbjax.support.threads import in_threads

NUDGE = 0.25
"""The finite differences' step: in standard errors for known paths, and at most this in a coordinate."""

SETTLING_STEPS = (1, 1, 2, 4, 4)
"""The traces follow a nudge for these runs of E-steps, one after another, until they have settled."""

SETTLED_CURVATURE = 0.02
"""They have settled once the curvature is expected to change by less than this fraction of itself."""

UNSETTLED_CURVATURE = 0.3
"""If the steps run out while it may still change by this fraction, the intervals are in doubt."""

LEAST_CURVATURE = 0.25
"""Added in each coordinate. A logarithm that the data leave free, such as that of a concentration on its
way to the cap, then has a standard error of 2."""


@program(COLD)
def _derivatives(problem: Problem, estimate: Estimate) -> tuple[list[Array], list[Array]]:
    """For each block, the gradients and the Hessians of A(u + s_n) - A(u), as `[chains, rows, ...]`.

    Where the posterior has converged, that gradient is the whole bound's. The Hessian is what it would
    be if the paths were known.
    """

    def one(row: AbstractFamily, statistics: Any) -> tuple[Array, Array]:
        space = problem.space_of(row)
        x = space.encode(row)
        return space.marginal_derivatives(x, take(statistics, None), jnp.ones(1, x.dtype))

    priors = problem.chain_priors(estimate.prior)
    gradients, hessians = zip(
        *map(jax.vmap(jax.vmap(jax.jit(one))), priors.blocks, estimate.statistics.blocks), strict=True
    )
    return list(gradients), list(hessians)


@program(COLD)
def _displaced(
    problem: Problem, estimate: Estimate, steps: list[Float[Array, "priors rows size"]], log_weights: Array
) -> Position:
    """The priors moved by these steps in their coordinates, with the posteriors following."""

    def one(row: AbstractFamily, step: Array) -> Any:
        space = problem.space_of(row)
        return space.decode(space.encode(row) + step)

    priors = estimate.prior.with_blocks(*map(jax.vmap(jax.vmap(one)), estimate.prior.blocks, steps))
    return Position(priors, log_weights, m_step(problem.chain_priors(priors), estimate.statistics))


def compile_response(data: Prepared, estimate: Estimate) -> None:
    """Begin to compile for a `Response`. Only the shapes of `estimate` count."""
    gradients, _ = _derivatives.compile_ahead(data.problem, estimate)
    steps = [data.number(np.zeros((data.design.num_priors, *block.shape[1:]))) for block in gradients]
    _displaced.compile_ahead(data.problem, estimate, steps, estimate.bounds)


class Settled(NamedTuple):
    """A fit after a nudge, and each trace's gradient there along each of the response's directions."""

    snapshot: Snapshot
    gradients: Float[np.ndarray, "traces directions"]


class Effect(NamedTuple):
    """What a step of this length along one direction leads to, beside as many E-steps with no nudge."""

    nudged: Settled
    unmoved: Settled
    step: float
    has_settled: bool = True

    @property
    def curvature(self) -> Float[np.ndarray, " directions"]:
        """This direction's row of minus the Hessian of the summed bound."""
        return (self.unmoved.gradients - self.nudged.gradients).sum(0) / self.step


class Response:
    """Nudges of the priors and of the mixture's weights, as flat vectors, and what they lead to.

    Attributes:
        directions: orthogonal nudges of one standard error for known paths, one in each column.
        curvatures: what the curvature along each would be if the paths were known. It is 1 or -1, unless
            `LEAST_CURVATURE` is a large part of the whole.
        ridge: that part.
    """

    def __init__(self, data: Prepared, estimate: Estimate) -> None:
        self.data, self.estimate, self.copies = data, estimate, data.design.copies
        self.size = data.design.num_priors
        self.owned = np.equal.outer(data.problem.populations.owner, np.arange(data.design.num_priors))
        hessians = [np.asarray(block, float) for block in _derivatives(data.problem, estimate)[1]]
        self.shapes = [(data.design.num_priors, *block.shape[1:3]) for block in hessians]
        self.ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        axes, values = self._axes(hessians)
        sizes = np.abs(values) + LEAST_CURVATURE
        self.directions, self.curvatures, self.ridge = (
            axes.T / np.sqrt(sizes),
            values / sizes,
            LEAST_CURVATURE / sizes,
        )

    def _parts(self, vector: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Views of a nudge's steps in each block, and of its shifts in the mixture's log-weights."""
        *blocks, weights = np.split(vector, self.ends)
        return [block.reshape(shape) for block, shape in zip(blocks, self.shapes, strict=True)], weights

    def _axes(self, hessians: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The principal axes of each row that is learned, and the curvatures along them for known paths."""
        memberships = np.asarray(self.estimate.memberships, float)
        weights = self.owned * memberships[:, None]
        axes: list[np.ndarray] = []
        values: list[float] = []
        commons = self.data.problem.populations.common_blocks(self.estimate.prior)
        for block, (own, common) in enumerate(zip(hessians, commons, strict=True)):
            curvatures = -np.einsum("cp,crij->prij", weights, own)
            for row, shared in enumerate(common):
                for priors in (
                    [slice(None)] if shared else [slice(p, p + 1) for p in np.flatnonzero(weights.any(0))]
                ):
                    row_values, row_axes = np.linalg.eigh(curvatures[priors, row].sum(0))
                    values.extend(row_values)
                    for axis in row_axes.T:
                        axes.append(np.zeros(self.ends[-1] + self.size))
                        self._parts(axes[-1])[0][block][priors, row] = axis
        for group, totals in enumerate(weights.sum(0).reshape(-1, self.copies)):
            for copy in np.flatnonzero(totals)[1:]:
                axes.append(np.zeros(self.ends[-1] + self.size))
                self._parts(axes[-1])[1][group * self.copies + copy] = 1
                values.append(totals[copy] * (1 - totals[copy] / totals.sum()))
        return np.array(axes), np.array(values)

    def _nudged(self, nudge: Float[np.ndarray, " size"]) -> Position:
        steps, shifts = self._parts(nudge)
        logs = (np.asarray(self.estimate.position.log_weights, float) + self.owned @ shifts).reshape(
            self.copies, -1
        )
        logs -= np.logaddexp.reduce(logs, 0)
        number = self.data.number
        return _displaced(self.data.problem, self.estimate, list(map(number, steps)), number(logs.ravel()))

    def _settled(self, estimate: Estimate) -> Settled:
        blocks, _ = _derivatives(self.data.problem, estimate)
        now = self.data.snapshot(estimate)
        weights, memberships = self.owned * now.memberships[:, None], now.memberships.reshape(self.copies, -1)
        gradients = [
            (weights[:, :, None, None] * np.asarray(block)[:, None]).reshape(*memberships.shape, -1).sum(0)
            for block in blocks
        ]
        expected = np.exp(np.asarray(estimate.position.log_weights, float)).reshape(self.copies, -1)
        surplus = self.owned * (memberships - expected * memberships.sum(0)).reshape(-1, 1)
        gradients.append(surplus.reshape(*memberships.shape, -1).sum(0))
        return Settled(now, np.concatenate(gradients, 1) @ self.directions)

    def effects(self) -> Iterator[tuple[int, Effect]]:
        """Each direction's number and its effect. All take their E-steps side by side, until they settle."""
        data, steps = self.data, NUDGE / np.maximum(np.abs(self.directions).max(0), 1)
        positions = [
            self._nudged(nudge) for nudge in (0 * self.directions[:, 0], *(steps * self.directions).T)
        ]
        going, rows, changes = list(range(len(steps))), np.diag(self.curvatures), np.zeros(len(steps))
        for stage, count in enumerate(SETTLING_STEPS, 1):
            runs = data.layout.run_each(positions, data.independent, data.stopping(count, -np.inf))
            unmoved, *nudged = in_threads(
                self._settled, [run.value.estimate for run in runs], data.layout.workers
            )
            unsettled = []
            for index, run, settled in zip(going, runs[1:], nudged, strict=True):
                effect = Effect(settled, unmoved, steps[index])
                change = np.linalg.norm(effect.curvature - rows[index])
                # Once the changes shrink geometrically, their ratio says how much is still to come.
                remaining = change * (
                    change / (changes[index] - change) if changes[index] > 2 * change else 1
                )
                rows[index], changes[index] = effect.curvature, change
                size = abs(rows[index, index] + self.ridge[index])
                if remaining > SETTLED_CURVATURE * size and stage < len(SETTLING_STEPS):
                    unsettled.append((index, run.value.following))
                else:
                    yield index, effect._replace(has_settled=remaining <= UNSETTLED_CURVATURE * size)
            if not unsettled:
                return
            going = [index for index, _ in unsettled]
            positions = [runs[0].value.following, *(position for _, position in unsettled)]
