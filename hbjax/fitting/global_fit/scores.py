"""What a global fit maximises: the sum of the traces' bounds, with each posterior at its optimum."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMStatistics
from hbjax.ensemble.em import Estimate
from hbjax.numerics.sizes import round_up
from hbjax.numerics.trees import take_on_host
from hbjax.support.threads import in_threads, num_workers

MAX_SETTLING = 15
"""The most times that the posteriors are stepped at one point."""

BLOCK_FRAMES = 2**15
"""The log-space scans take about this many frames in one call."""


class Memory(NamedTuple):
    """What the posteriors carry from one point to the next: their statistics.

    Attributes:
        emission: the posteriors under which `sums` were summed.
        factors: the statistics of each molecule's factors on its rates, if those change in time.
    """

    emission: Any
    sums: HMMStatistics
    factors: Any = None

    @classmethod
    def of(cls, estimate: Estimate) -> "Memory":
        return cls(estimate.posterior.emission, estimate.sums)


class Steps(NamedTuple):
    """Each frame's transition matrix in each trace, and the weights that the E-step took for it."""

    matrices: Float[Any, "traces frames states states"]
    weights: Float[Any, "traces frames states states"]


class Score(NamedTuple):
    """A point's bounds, with a row for every trace and for padding.

    Where the posteriors have converged the bound is stationary in them, so its gradient is that with their
    statistics held.

    Attributes:
        gradients, by_offsets: the derivatives of each bound in the point, and in the rows' offsets.
        estimate: the priors and the posteriors, unless the statistics were held.
        steps: if the transitions change from frame to frame.
    """

    bounds: Float[np.ndarray, " traces"]
    gradients: Float[np.ndarray, "traces numbers"]
    by_offsets: Float[np.ndarray, "*rows states states"]
    memory: Memory
    estimate: Any = None
    steps: Steps | None = None

    @property
    def total(self) -> float:
        """The summed bound, or minus infinity if it or its gradient is not finite."""
        return float(self.bounds.sum()) if np.isfinite(self.bounds.sum() + self.gradient.sum()) else -np.inf

    @property
    def gradient(self) -> Float[np.ndarray, " numbers"]:
        return self.gradients.sum(0)


class Objective(abc.ABC):
    """One way to score a point. It `settles` if it has posteriors, which need several steps to follow it."""

    settles: bool

    def near(self, point: np.ndarray) -> "Objective":
        """The one by which to measure the curvature at this point. By default, itself."""
        return self

    @abc.abstractmethod
    def score(self, point: np.ndarray, memory: Memory, offsets: np.ndarray | None = None) -> Score:
        """After a step or two of the posteriors from `memory`."""


def settled(
    objective: Objective,
    point: np.ndarray,
    memory: Memory,
    watched: Callable[[Score], np.ndarray],
    offsets: np.ndarray | None = None,
) -> Score:
    """The score once the vector that is `watched` is expected to change by less than 1."""
    found, last_change = objective.score(point, memory, offsets), 0.0
    for _ in range(MAX_SETTLING if objective.settles else 0):
        if found.total == -np.inf:
            break
        before, found = found, objective.score(point, found.memory, offsets)
        change = float(np.linalg.norm(watched(found) - watched(before)))
        # Once the changes shrink geometrically, their ratio says how much is still to come.
        if change * (change / (last_change - change) if last_change > 1.2 * change else 1) < 1:
            break
        last_change = change
    return found


def block_width(count: int, num_frames: int) -> int:
    """How many of these rows to take in one call. Every core gets a block."""
    most = max(min(BLOCK_FRAMES // num_frames, -(-count // num_workers())), 1)
    return min(round_up(most, 1), round_up(-(-count // -(-count // most)), 1, 4))


def in_blocks_of(width: int, function: Callable[[Any], Any], rows: Any, count: int) -> Any:
    """`function` of the first `count` rows of a tree, a block at a time, on every core."""
    rows = jax.device_get(rows)

    def block(first: int) -> Any:
        return jax.device_get(function(take_on_host(rows, np.minimum(first + np.arange(width), count - 1))))

    blocks = in_threads(block, range(0, count, width), num_workers())
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)
