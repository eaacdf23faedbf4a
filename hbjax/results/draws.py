"""What a sampler's draws say of one population, and of each trace."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.numerics.interval import Interval, tails
from hbjax.numerics.trees import align
from hbjax.results.convergence import Convergence
from hbjax.results.quantiles import Quantiles
from hbjax.results.spreads import Spreads, relative_spread
from hbjax.results.states import States


class Draws(NamedTuple):
    """The fields of `States`, and the population's fraction of the traces, in each draw of each chain."""

    level: Float[np.ndarray, "chains draws states ..."]
    spread: Float[np.ndarray, "chains draws states ..."]
    noise: Float[np.ndarray, "chains draws states ..."]
    frames: Float[np.ndarray, "chains draws states"]
    transition_matrix: Float[np.ndarray, "chains draws states states"]
    transition_spread: Float[np.ndarray, "chains draws states states"]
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

        return cls(
            mean(each.level),
            spread(each.level, each.spread),
            np.sqrt(mean(each.noise**2)),
            each.frames.sum(0),
            mean(each.transition_matrix),
            spread(each.transition_matrix, each.transition_spread),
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
