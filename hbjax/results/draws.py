"""Results that are known by their distribution: the spreads between molecules, and a sampler's draws.

In a variational fit, a spread has a posterior on a grid, under a flat prior, with the traces' expected
statistics held. Where states overlap those understate it, and `Fit.refine` samples it instead.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln, ndtr, ndtri

from hbjax.kinetics.rates import relative_variance
from hbjax.numerics.interval import Interval, tails
from hbjax.numerics.trees import align
from hbjax.results.convergence import Convergence
from hbjax.results.states import States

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
        central = self.interval(confidence)
        most = self.at(confidence)
        from_zero = most <= central.upper - central.lower
        lower = np.where(from_zero, 0, central.lower)
        upper = np.where(from_zero, most, central.upper)
        return Interval(value, np.clip(lower, 0, value), np.maximum(upper, value))


GRID = np.append(0, np.geomspace(1e-3, 1, 90))
"""The edges of the cells, as fractions of the largest spread that is considered."""

LEAST_WEIGHT = 1e-6
"""A trace that belongs to a population with a lower probability is left out of its spreads."""

MAX_VARIANCE = 0.99
"""Between molecules, a probability p varies by at most this share of p (1 - p)."""


class Spreads(NamedTuple):
    """The standard deviations between molecules: of each level, and of each rate over that rate."""

    level: Quantiles
    relative_rate: Quantiles


def _counting(weights: Float[np.ndarray, " chains"]) -> tuple[np.ndarray, np.ndarray]:
    """The chains that count, and their weights."""
    rows = np.flatnonzero(weights > LEAST_WEIGHT)
    return rows, weights[rows]


def level_spreads(
    estimates: Float[np.ndarray, "chains states ..."],
    variances: np.ndarray,
    weights: Float[np.ndarray, " chains"],
) -> Quantiles:
    """From each chain's own estimates of the levels, which are taken as Gaussian with these variances."""
    rows, counts = _counting(weights)
    estimates, variances, counts = estimates[rows], variances[rows], align(counts, estimates)

    def log_likelihood(spread: np.ndarray) -> np.ndarray:
        precisions = 1 / (variances + spread**2)
        total = np.sum(counts * precisions, 0) + 1e-300
        misfit = (estimates - np.sum(counts * precisions * estimates, 0) / total) ** 2
        return (np.sum(counts * (np.log(precisions) - precisions * misfit), 0) - np.log(total)) / 2

    known = variances < 100 * variances.min(0, initial=np.inf)
    reach = estimates.max(0, where=known, initial=-np.inf) - estimates.min(0, where=known, initial=np.inf)
    largest = np.nan_to_num(10 * (reach + np.sqrt(variances.min(0, initial=1e30))), neginf=1.0)
    edges = np.multiply.outer(GRID**1.5, largest)
    logs = np.array([log_likelihood(spread) for spread in (edges[1:] + edges[:-1]) / 2])
    return Quantiles.of_density(edges, logs + np.log(np.diff(edges, axis=0)))


def relative_rate_spreads(
    counts: Float[np.ndarray, "chains states states"],
    mean: Float[np.ndarray, "states states"],
    weights: Float[np.ndarray, " chains"],
    own_means: Float[np.ndarray, "chains states states"] | None = None,
) -> Quantiles:
    """From each chain's transitions, if its rows are Dirichlet about `mean`.

    If the chains have `own_means`, their rates vary about those by the same fraction as they would about
    `mean`.
    """
    rows, times = _counting(weights)
    counts = counts[rows]
    mean = np.clip(mean, 1e-12, 1 - 1e-12)
    means = mean[None] if own_means is None else np.clip(own_means[rows], 1e-12, 1 - 1e-12)
    breadth = relative_variance(1 - np.diagonal(means, 0, 1, 2)) / relative_variance(1 - np.diag(mean))

    def log_likelihood(size: float) -> np.ndarray:
        """A probability p has the standard deviation size x sqrt(p (1 - p))."""
        total = 1 / np.clip(size**2 * breadth, 1e-9, MAX_VARIANCE) - 1
        outcomes = np.sum(gammaln(total[..., None] * means + counts), 2) - np.sum(
            gammaln(total[..., None] * means), 2
        )
        return times @ (outcomes - gammaln(total + counts.sum(2)) + gammaln(total))

    logs = np.array([log_likelihood(size) for size in (GRID[1:] + GRID[:-1]) / 2])
    sizes = Quantiles.of_density(np.outer(GRID, np.ones(len(mean))), logs + np.log(np.diff(GRID))[:, None])
    return Quantiles(relative_spread(mean, sizes.table[..., None] * np.sqrt(mean * (1 - mean))))


def relative_spread(matrix: Float[np.ndarray, "*batch states states"], spread: np.ndarray) -> np.ndarray:
    """A rate varies by the same fraction as the probability of its jump or, on the diagonal, of leaving."""
    return spread / (np.abs(matrix - np.eye(matrix.shape[-1])) + 1e-300)


class Draws(NamedTuple):
    """The fields of `States`, and the population's fraction of the traces, in each draw of each chain."""

    level: Float[np.ndarray, "chains draws states ..."]
    spread: Float[np.ndarray, "chains draws states ..."]
    noise: Float[np.ndarray, "chains draws states ..."]
    frames: Float[np.ndarray, "chains draws states"]
    transition_matrix: Float[np.ndarray, "chains draws states states"]
    transition_spread: Float[np.ndarray, "chains draws states states"]
    ensemble_matrix: Float[np.ndarray, "chains draws states states"]
    weight: Float[np.ndarray, "chains draws"]

    @classmethod
    def pooled(cls, parts: Sequence["Draws"]) -> "Draws":
        """Several populations as one. Its spreads include the differences between them."""
        if len(parts) == 1:
            return parts[0]
        each = Draws(*map(np.stack, zip(*parts, strict=True)))
        shares = each.weight / (each.weight.sum(0) + 1e-300)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.sum(align(shares, values) * values, 0)

        def spread(values: np.ndarray, within: np.ndarray) -> np.ndarray:
            return np.sqrt(mean(within**2 + (values - mean(values)) ** 2))

        frames = each.frames[..., None] + 1e-300
        return cls(
            mean(each.level),
            spread(each.level, each.spread),
            np.sqrt(mean(each.noise**2)),
            each.frames.sum(0),
            mean(each.transition_matrix),
            spread(each.transition_matrix, each.transition_spread),
            np.sum(frames * each.ensemble_matrix, 0) / frames.sum(0),
            each.weight.sum(0),
        )

    @property
    def occupancy(self) -> Float[np.ndarray, "chains draws states"]:
        return self.frames / (self.frames.sum(-1, keepdims=True) + 1e-300)

    @property
    def relative_rate_spread(self) -> Float[np.ndarray, "chains draws states states"]:
        return relative_spread(self.transition_matrix, self.transition_spread)

    @property
    def states(self) -> States:
        """The posterior means and, for the spreads, the medians."""
        return States(
            self.level.mean((0, 1)),
            np.median(self.spread, (0, 1)),
            self.noise.mean((0, 1)),
            self.frames.mean((0, 1)) + 1e-30,
            self.transition_matrix.mean((0, 1)),
            np.median(self.transition_spread, (0, 1)),
            self.ensemble_matrix.mean((0, 1)),
        )

    @property
    def spreads(self) -> Spreads:
        return Spreads(
            *(Quantiles.of_draws(np.concatenate(d)) for d in (self.spread, self.relative_rate_spread))
        )


def covering(interval: Interval, draws: Float[np.ndarray, "chains draws ..."], confidence: float) -> Interval:
    """`interval`, widened to hold the central interval of the draws."""
    lower, upper = np.quantile(draws, tails(confidence), (0, 1))
    return Interval(interval.value, np.minimum(interval.lower, lower), np.maximum(interval.upper, upper))


@dataclasses.dataclass(frozen=True)
class Sampling:
    """What a refined fit has besides its populations' draws.

    Attributes:
        convergence: the diagnostics.
        levels: each trace's level in each state.
        rates: each trace's rates per frame, with the total rate of leaving on the diagonal.
    """

    convergence: Convergence
    levels: Quantiles
    rates: Quantiles


def with_jumps_scaled(matrices: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Transition matrices in which each jump has changed by its factor from `before` to `after`."""
    identity = np.eye(len(before))
    jumps = (1 - identity) * matrices * after / (before + 1e-300)
    jumps /= np.maximum(jumps.sum(-1, keepdims=True), 1)
    return jumps + identity * (1 - jumps.sum(-1, keepdims=True))
