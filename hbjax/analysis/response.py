"""How a converged fit responds when its priors are nudged."""

import jax
import numpy as np
from jaxtyping import Float

from hbjax.analysis.engine import Engine
from hbjax.analysis.picture import Picture
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.scores import chain_derivatives, displaced

SETTLING_STEPS = 12
"""E-steps in which the traces follow a nudge."""

LEAST_CURVATURE = 0.25
"""Added in each coordinate. A logarithm that the data leave free, such as that of a concentration on its
way to the cap, then has a standard error of 2."""


class Response:
    """Nudges of the priors and of the mixture's weights, as flat vectors, and what they lead to."""

    def __init__(self, engine: Engine, estimate: Estimate) -> None:
        problem = engine.problem
        self.engine, self.problem, self.estimate, self.copies = engine, problem, estimate, engine.copies
        self.owned = np.equal.outer(
            np.asarray(problem.populations.owner), np.arange(*estimate.prior.batch_shape)
        )
        self.dtype = estimate.bounds.dtype
        self.hessians = [np.asarray(hessian, float) for _, hessian in chain_derivatives(problem, estimate)]
        self.shapes = [(self.owned.shape[1], *hessian.shape[1:3]) for hessian in self.hessians]
        self.ends = np.cumsum([np.prod(shape) for shape in self.shapes])

    def _parts(self, vector: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        *blocks, weights = np.split(vector, self.ends)
        return [block.reshape(shape) for block, shape in zip(blocks, self.shapes, strict=True)], weights

    def directions(self, now: Picture) -> tuple[Float[np.ndarray, "size free"], Float[np.ndarray, " free"]]:
        """Orthogonal nudges of one standard error for known paths, and the `LEAST_CURVATURE` in each."""
        weights, found = self.owned * now.memberships[:, None], []
        commons = self.problem.populations.common_blocks(self.estimate.prior)
        for block, (hessians, common) in enumerate(zip(self.hessians, jax.device_get(commons), strict=True)):
            curvatures = np.einsum("cp,crij->prij", weights, hessians)
            for row, shared in enumerate(common):
                for priors in (
                    [slice(None)] if shared else [slice(p, p + 1) for p in np.flatnonzero(weights.any(0))]
                ):
                    values, axes = np.linalg.eigh(curvatures[priors, row].sum(0))
                    for value, axis in zip(np.abs(values), axes.T, strict=True):
                        vector = np.zeros(self.ends[-1] + self.copies)
                        self._parts(vector)[0][block][priors, row] = axis
                        found.append((vector, value))
        totals = now.memberships.reshape(self.copies, -1).sum(1)
        for copy in np.flatnonzero(totals)[1:]:
            vector = np.zeros(self.ends[-1] + self.copies)
            self._parts(vector)[1][copy] = 1
            found.append((vector, totals[copy] * (1 - totals[copy] / totals.sum())))
        vectors, values = map(np.array, zip(*found, strict=True))
        return vectors.T / np.sqrt(values + LEAST_CURVATURE), LEAST_CURVATURE / (values + LEAST_CURVATURE)

    def settle(self, nudge: Float[np.ndarray, " size"]) -> tuple[Picture, Float[np.ndarray, "traces size"]]:
        """The picture after a nudge, and each trace's gradient there."""
        steps, shifts = self._parts(nudge)
        logs = np.asarray(self.estimate.log_weights, float).reshape(self.copies, -1) + shifts[:, None]
        logs -= np.logaddexp.reduce(logs, 0)
        start = displaced(
            self.problem,
            self.estimate,
            [step.astype(self.dtype) for step in steps],
            logs.ravel().astype(self.dtype),
        )
        (estimate,) = self.engine.settle([start], SETTLING_STEPS)
        now = Picture.of(self.engine, estimate)
        weights, memberships = self.owned * now.memberships[:, None], now.memberships.reshape(self.copies, -1)
        gradients = [
            np.einsum("cp,cri->cpri", weights, np.asarray(gradient, float))
            .reshape(*memberships.shape, -1)
            .sum(0)
            for gradient, _ in chain_derivatives(self.problem, estimate)
        ]
        return now, np.concatenate([*gradients, (memberships - np.exp(logs) * memberships.sum(0)).T], 1)
