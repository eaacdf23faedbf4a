"""A distribution over some results as a short table of quantiles, from which any interval can be read."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from hbjax.numerics.interval import Interval, tails

SCORES = ndtri(0.975) / 7 * np.arange(-10, 11)
"""The normal scores at which quantiles are kept. They include the median and the ends of a 95% interval."""

PROBABILITIES = ndtr(SCORES)


class Quantiles(NamedTuple):
    """`table` has a row for each of `PROBABILITIES`."""

    table: Float[np.ndarray, "quantiles *shape"]

    @classmethod
    def of_draws(cls, draws: Float[np.ndarray, "draws *shape"]) -> "Quantiles":
        """By the rule under which a new draw falls below each quantile as often as it should."""
        return cls(np.quantile(draws, PROBABILITIES, 0, method="weibull"))

    @classmethod
    def of_density(cls, edges: Float[np.ndarray, "cells+1 *shape"], log_masses: np.ndarray) -> "Quantiles":
        """From the mass of each cell of a grid, which need not be normalised."""
        masses = np.exp(log_masses - log_masses.max(0)) + 1e-300
        below = np.concatenate([0 * masses[:1], np.cumsum(masses, 0) / masses.sum(0)])
        table = np.empty((len(SCORES), *masses.shape[1:]))
        for index in np.ndindex(masses.shape[1:]):
            table[:, *index] = np.interp(PROBABILITIES, below[:, *index], edges[:, *index])
        return cls(table)

    def at(self, probability: float) -> Float[np.ndarray, "*shape"]:
        """Linear in the normal score, also beyond the table."""
        place = (ndtri(probability) - SCORES[0]) / (SCORES[1] - SCORES[0])
        row = int(np.clip(place, 0, len(SCORES) - 2))
        return self.table[row] + (place - row) * (self.table[row + 1] - self.table[row])

    def interval(self, confidence: float) -> Interval:
        """The median, and the central interval."""
        return Interval(self.at(0.5), *map(self.at, tails(confidence)))

    def spread_interval(self, value: Float[np.ndarray, "*shape"], confidence: float) -> Interval:
        """An interval about `value` for a standard deviation. It starts at zero if that makes it shorter."""
        central, most = self.interval(confidence), self.at(confidence)
        from_zero = most <= central.upper - central.lower
        lower, upper = np.where(from_zero, 0, central.lower), np.where(from_zero, most, central.upper)
        return Interval(value, np.clip(lower, 0, value), np.maximum(upper, value))
