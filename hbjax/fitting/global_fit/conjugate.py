"""The usual objective: each trace has a prior of its own, under which the one loop finds its posterior."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Position
from hbjax.ensemble.steps import m_step
from hbjax.fitting.global_fit.models import Model, ModuleModel, Point, Row
from hbjax.fitting.global_fit.scores import Memory, Objective, Score
from hbjax.fitting.preparation import Prepared
from hbjax.support.programs import HOT, program

STEPS = 2
"""E-steps for each score."""


def statistics_under(prior: HMMDistribution, memory: Memory) -> HMMStatistics:
    """The statistics, without any count that the prior forbids. An ordinary fit may have had some."""
    sums = memory.sums
    return sums._replace(
        initial=jnp.where(prior.initial.support, sums.initial, 0),
        transition=jnp.where(prior.transition.support, sums.transition, 0),
        emission=memory.emission.collect(sums.emission),
    )


@program(HOT)
def _position(model: Model, point: Point, rows: Row, memory: Memory) -> Position:
    priors = jax.vmap(lambda row: model.prior(point, row))(rows)
    return Position(
        priors, jnp.zeros(len(rows.offsets), point.dtype), m_step(priors, statistics_under(priors, memory))
    )


@program(HOT)
def _marginals(model: Model, point: Point, rows: Row, memory: Memory) -> tuple[Array, tuple[Array, Array]]:
    """Each trace's A(u + s) - A(u), and its gradients in the point and in the offsets."""

    def marginal(at: Point, offsets: Array, row: Row, own: Memory) -> Array:
        prior = model.prior(at, row._replace(offsets=offsets))
        return prior.relative_marginal(statistics_under(prior, own))

    return jax.vmap(jax.value_and_grad(marginal, (0, 1)), (None, 0, 0, 0))(point, rows.offsets, rows, memory)


@dataclasses.dataclass(frozen=True)
class Conjugate(Objective):
    """
    Attributes:
        data: whose problem gives each chain its own prior.
        rows: those of every chain, padding included.
        settles: if False, the statistics are held, which needs no E-step.
    """

    data: Prepared
    model: Model
    rows: Row
    settles: bool = True

    def near(self, point: np.ndarray) -> "Conjugate":
        """With a module replaced by its tangent at this point."""
        if not isinstance(self.model, ModuleModel):
            return self
        model = dataclasses.replace(self.model, anchor=self.data.number(point), anchored=np.array(True))
        return dataclasses.replace(self, model=model)

    def compile_ahead(self, point: np.ndarray, memory: Memory) -> None:
        arguments = self.model, self.data.number(point), self.rows, memory
        _marginals.compile_ahead(*arguments)
        start = _position.compile_ahead(*arguments)
        self.data.layout.compile_ahead(start, self.data.problem, self.data.stopping(STEPS, -np.inf))

    def score(self, point: np.ndarray, memory: Memory, offsets: np.ndarray | None = None) -> Score:
        data, estimate = self.data, None
        rows = self.rows if offsets is None else self.rows._replace(offsets=data.number(offsets))
        if self.settles:
            start = _position(self.model, data.number(point), rows, memory)
            estimate = data.layout.run(start, data.problem, data.stopping(STEPS, -np.inf)).value.estimate
            memory = Memory.of(estimate)
        values, (gradients, by_offsets) = _marginals(self.model, data.number(point), rows, memory)
        counted = np.asarray(data.problem.weights) > 0
        parts = values if estimate is None else estimate.bounds, gradients, by_offsets
        bounds, by_point, by_offsets = (np.where(counted, np.asarray(part, float).T, 0).T for part in parts)
        return Score(bounds, by_point, by_offsets, memory, estimate)
