"""Each condition's own rates, to set beside the law. They are offsets, fitted while all else is held."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from hbjax.fitting.global_fit.climbing import Summit
from hbjax.fitting.global_fit.scores import Objective, Score, settled
from hbjax.results.dependence import Covariates

MAX_CONDITIONS, NUM_BINS = 40, 12
"""More conditions than the first number are put in this many bins of the most varied covariate."""

NUDGE = 0.1
"""The step in the logarithm of a rate by which its curvature is measured."""

ROUNDS, STEPS = 2, 3
"""The curvatures are measured this many times, and each time serve this many of Newton's steps."""

MAX_ERROR = 0.75
"""A rate whose logarithm has a larger standard error than this is left out."""


class Bins(NamedTuple):
    """The condition of each trace or frame, and for each condition the index of its middle member."""

    owner: Int[np.ndarray, "*rows"]
    members: tuple[Int[np.ndarray, " conditions"], ...]

    @classmethod
    def of(cls, covariates: Covariates, counted: Bool[np.ndarray, "*rows"]) -> "Bins":
        """Conditions ascend in the covariates. Rows that are not `counted` go in the first."""
        columns = [values[counted].reshape(counted.sum(), -1) for values in covariates.values()]
        table = np.hstack([*columns, np.zeros((counted.sum(), 1))])
        own = np.unique(table, return_inverse=True, axis=0)[1].ravel()
        if own.max() >= MAX_CONDITIONS:
            main = max(table.T, key=lambda column: len(np.unique(column)))
            edges = np.quantile(main, np.arange(1, NUM_BINS) / NUM_BINS)
            own, order = (
                np.unique(np.searchsorted(edges, main), return_inverse=True)[1],
                np.argsort(main, kind="stable"),
            )
        else:
            order = np.argsort(own, kind="stable")
        sizes, index = np.bincount(own), np.zeros(counted.shape, int)
        index[counted] = own
        middle = order[np.cumsum(sizes) - (sizes + 1) // 2]
        return cls(index, tuple(axis[middle] for axis in np.nonzero(counted)))

    @property
    def size(self) -> int:
        return len(self.members[0])


class Departures(NamedTuple):
    """ln(own rate / fitted rate) in each condition, its standard error, and the nats gained in all."""

    offsets: Float[np.ndarray, "conditions states states"]
    errors: Float[np.ndarray, "conditions states states"]
    gain: float

    def p_value(self, num_coefficients: int) -> float:
        """The probability of so large a gain, if the rates did follow the fit."""
        freedom = np.count_nonzero(self.errors < 2 * MAX_ERROR) - num_coefficients
        return float(chdtrc(freedom, 2 * max(self.gain, 0))) if freedom > 0 else 1.0


def departures(
    objective: Objective, summit: Summit, bins: Bins, jumps: Bool[np.ndarray, "states states"]
) -> Departures:
    """By Newton's method in all conditions at once, which share no offset."""
    score, shape = summit.score, summit.score.by_offsets.shape
    index = np.pad(
        bins.owner, [(0, whole - own) for whole, own in zip(shape, bins.owner.shape, strict=False)]
    )

    def slopes(found: Score) -> Float[np.ndarray, "conditions jumps"]:
        columns = found.by_offsets[..., jumps].reshape(index.size, -1).T
        return np.stack([np.bincount(index.ravel(), column, bins.size) for column in columns], 1)

    def spread_out(values: np.ndarray, filling: float) -> np.ndarray:
        full = np.full((bins.size, *jumps.shape), filling)
        full[:, jumps] = values
        return full

    def scored(offsets: np.ndarray, scale: np.ndarray) -> Score:
        every = spread_out(offsets, 0.0)[index]
        return settled(objective, summit.point, score.memory, lambda found: slopes(found) / scale, every)

    offsets = np.zeros((bins.size, jumps.sum()))
    jumped = np.maximum(np.sum(score.estimate.sums.transition, 0, float)[jumps] / bins.size, 1)
    for _ in range(ROUNDS):
        nudged = [slopes(scored(offsets + NUDGE * step, NUDGE * jumped / 10)) for step in np.eye(jumps.sum())]
        hessians = (slopes(score)[..., None] - np.stack(nudged, -1)) / NUDGE
        values, vectors = np.linalg.eigh(np.nan_to_num(hessians + hessians.transpose(0, 2, 1)) / 2)
        covariances = vectors / (np.abs(values) + 0.1)[:, None] @ vectors.transpose(0, 2, 1)
        errors = np.sqrt(np.diagonal(covariances, 0, 1, 2))
        for _ in range(STEPS):
            step = np.einsum("bij,bj->bi", covariances, np.nan_to_num(slopes(score)))
            if np.all(np.abs(step) < 0.05 * errors):
                break
            offsets += step / np.maximum(np.abs(step).max(1, keepdims=True), 1)
            score = scored(offsets, 0.2 / errors)
    return Departures(spread_out(offsets, 0.0), spread_out(errors, np.inf), score.total - summit.score.total)
