"""Profiles of a fit whose exchange is so fast that the likelihood is a long and curved ridge.

Each coefficient that is poorly known is stepped away from its estimate, and all other numbers climb again.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from hbjax.fitting.global_fit.climbing import Climb, Summit
from hbjax.results.profiles import Profiles

ROUGH_ERROR = 0.12
"""A coefficient is profiled if its standard error is above this, in the logarithm of a rate."""

STRIDES = 0.15, 0.5
"""The least and the most by which it is stepped. In between, a step is about one standard error."""

MAX_STRIDES, DEPTH = 10, 2.0
"""A profile ends after this many steps, or this many standard errors from the top."""

TOLERANCE = 0.03
"""The nats to which each of its points is climbed."""

HIGHER = 0.3
"""A point that is this many nats above the summit shows that the climb had ended too soon."""


class Profiled(NamedTuple):
    """The profiles of the point, if any were needed, and a higher point if they came upon one."""

    profiles: Profiles | None
    higher: np.ndarray | None = None


def _path(climb: Climb, summit: Summit, index: int, stride: float, ridge: np.ndarray) -> list[tuple]:
    """Points with their summed bounds. `ridge` is how the others are expected to follow the coefficient."""
    path, curvature = [(summit.point, summit.score.total)], summit.curvature
    while len(path) <= MAX_STRIDES and -HIGHER < summit.score.total - path[-1][1] < DEPTH**2 / 2:
        start, own = (
            np.clip(path[-1][0] + stride * ridge, climb.lower, climb.upper),
            np.arange(len(ridge)) == index,
        )
        lower, upper = np.where(own, start, [climb.lower, climb.upper])
        held = dataclasses.replace(climb, lower=lower, upper=upper, tolerance=TOLERANCE)
        point, score, curvature = held.roughly(start, summit.score.memory, curvature)
        if score.total == -np.inf:
            break
        ridge = (point - path[-1][0]) / stride
        path.append((point, score.total))
    return path


def profile(climb: Climb, summit: Summit, num_coefficients: int) -> Profiled:
    """Both ways along each of the point's first numbers that needs it."""
    covariance, pieces = summit.curvature.whitening.T @ summit.curvature.whitening, []
    for index, sign in itertools.product(range(num_coefficients), (-1, 1)):
        if (error := np.sqrt(covariance[index, index])) < ROUGH_ERROR:
            continue
        stride = sign * np.clip(error, *STRIDES)
        path = _path(climb, summit, index, stride, covariance[index] / error**2)
        if path[-1][1] > summit.score.total + HIGHER:
            return Profiled(None, path[-1][0])
        for number, ends in enumerate(itertools.pairwise(path), 2):
            points, totals = map(np.array, zip(*ends, strict=True))
            depths = np.sqrt(2 * np.maximum(summit.score.total - totals, 0))
            pieces.append((points - summit.point, depths, MAX_STRIDES if number == len(path) else 1.0))
    return Profiled(Profiles(*map(np.array, zip(*pieces, strict=True))) if pieces else None)
