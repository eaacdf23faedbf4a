"""Profiles of the likelihood, for results whose errors are too lopsided for its curvature to tell."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri


class Profiles(NamedTuple):
    """Straight pieces of the paths along which the likelihood falls most slowly.

    Attributes:
        changes: those of some results at the two ends of each piece.
        depths: the square root of twice the fall there, which is the distance in standard errors.
        reach: how far each piece may be continued, in its own length. Only a path's last has more than 1.
    """

    changes: Float[np.ndarray, "pieces 2 *shape"]
    depths: Float[np.ndarray, "pieces 2"]
    reach: Float[np.ndarray, " pieces"]

    def of(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Profiles":
        """For a linear function of the results, which takes leading axes."""
        return self._replace(changes=linear(self.changes))

    def within(self, confidence: float) -> Float[np.ndarray, "points *shape"]:
        """The furthest change on each piece that a likelihood-ratio test lets pass, and no change at all."""
        limit, (near, far) = ndtri((1 + confidence) / 2), self.depths.T
        fractions = np.minimum((limit - near) / np.maximum(far - near, 1e-9), self.reach)
        first, last = np.moveaxis(self.changes[near < limit], (1, 0), (0, -1))
        found = np.moveaxis(first + fractions[near < limit] * (last - first), -1, 0)
        return np.concatenate([found, 0 * self.changes[:1, 0]])
