"""Blur for photon counts: the weight of a bin, given the states at its start and at its end.

If the first state fills a fraction f of the bin, photons arrive at f times its rate plus 1 - f times the
other's. That is averaged over evenly spaced f. Given f, each photon came from one state or the other, so the
weight is a true variational bound, and its statistics are the photons and the time that fall to each state.
"""

import functools
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.families.gamma import GammaStatistics
from hbjax.families.jump_times import FRACTIONS, Pairs, PerChannel, PerEdge, PerState, largest, sum_of_seen
from hbjax.numerics.special import log_poisson
from hbjax.numerics.trees import add_up, same_rank

Counting = Literal["poisson", "poisson channels", "binomial"]


class _Linear(NamedTuple):
    """Log-weights relative to state 0, which are linear in the counts."""

    slopes: Float[Array, "channels *batch lanes"]
    exposures: Float[Array, "channels *batch lanes"]

    def at(self, counts: list[Array], seen: Array | None) -> Array:
        channels = zip(counts, self.slopes, self.exposures, strict=True)
        return sum_of_seen(
            (jnp.multiply(*same_rank(count, slope)) - exposure for count, slope, exposure in channels), seen
        )


@final
class CountEdges(eqx.Module):
    """The weights and the statistics of blurred bins, with lanes on the last axis.

    Args:
        mean: each channel's expected count or, for a binomial, the probabilities of success and failure.
        gap: the logarithm of that mean, less the expected logarithm.
        same_level: the pairs of states that a bin cannot tell apart.
        kind: what a frame holds: one count, one for each channel, or successes and their total.
    """

    mean: PerChannel
    gap: PerChannel
    resting: _Linear
    jumping: _Linear
    from_first: Float[Array, "channels times pairs lanes"]
    pairs: Pairs
    kind: Counting = eqx.field(static=True)

    def __init__(
        self, mean: PerChannel, gap: PerChannel, same_level: Bool[np.ndarray, "states states"], kind: Counting
    ) -> None:
        self.mean, self.gap, self.kind = mean, gap, kind
        self.pairs = Pairs(same_level)
        logs = jnp.log(mean / mean[:, :1]) - (gap - gap[:, :1])
        exposure = (mean - mean[:, :1]) * float(kind != "binomial")
        self.resting = _Linear(logs, exposure)

        (first, second) = self.pairs.states
        fractions = FRACTIONS.astype(mean.dtype)
        early = np.log(fractions)[None] + logs[:, None, first]
        mixed = jnp.logaddexp(early, np.log1p(-fractions)[None] + logs[:, None, second])
        self.jumping = _Linear(mixed, self.pairs.mixed(exposure))
        self.from_first = jnp.exp(early - mixed)

    def _counts(self, x: Float[Array, "1 lanes ..."]) -> list[Float[Array, "1 lanes"]]:
        if self.kind == "binomial":
            return [x[..., 0], x[..., 1] - x[..., 0]]
        return [x] if self.kind == "poisson" else [x[..., channel] for channel in range(x.shape[-1])]

    def _best_log_weight(self, counts: list[Array], seen: Array | None) -> Float[Array, "1 lanes"]:
        """That of the likeliest state, with all its digits. The linear forms lose some to large counts."""
        trials: Any = add_up(counts) if self.kind == "binomial" else 1.0
        terms = (
            log_poisson(*same_rank(count, trials * mean)) - count * gap
            for count, mean, gap in zip(counts, self.mean, self.gap, strict=True)
        )
        logs = sum_of_seen(terms, seen)
        if self.kind == "binomial":
            logs -= log_poisson(trials, trials)
        return functools.reduce(jnp.maximum, logs)[None]

    def _relative(self, counts: list[Array], seen: Array | None) -> tuple[Array, Array, Array]:
        """The weights of each state and of each pair at each time, over the largest of them.

        The third result is the logarithm of the largest over that of the likeliest state.
        """
        resting = self.resting.at(counts, seen)
        jumping = self.jumping.at(counts, seen)
        best = functools.reduce(jnp.maximum, resting)[None]
        peak = largest(resting, jumping)
        return jnp.exp(resting - peak), jnp.exp(jumping - peak[None]), peak - best

    def weights(
        self, x: Float[Array, "1 lanes ..."], seen: Array | None = None
    ) -> tuple[PerEdge, Float[Array, "1 lanes"]]:
        """The weight of each edge, and the logarithm of the factor taken out of them.

        `seen` says which of several Poisson channels were observed, unless all were.
        """
        counts = self._counts(x)
        resting, jumping, excess = self._relative(counts, seen)
        return self.pairs.to_edges(resting, jumping), self._best_log_weight(counts, seen) + excess

    def sums(self, x: Float[Array, "1 lanes ..."], gradients: PerEdge, seen: Array | None = None) -> Any:
        """What the bins add to each state's statistics. `gradients` is that of ln Z in `weights`."""
        counts = self._counts(x)
        resting, jumping, _ = self._relative(counts, seen)

        def divided(share: Any) -> PerState:
            """The probability of each state, with this share of each jump going to the first of its pair."""
            return self.pairs.to_states(gradients, resting, jumping * share, jumping * (1 - share))

        events = [count * divided(share) for count, share in zip(counts, self.from_first, strict=True)]
        if self.kind == "binomial":
            return tuple(events)
        time = divided(FRACTIONS.astype(resting.dtype))
        if self.kind == "poisson":
            return GammaStatistics(events[0], time)
        sums = jnp.stack(events, -1), jnp.stack([time] * len(events), -1)
        return GammaStatistics(*(terms if seen is None else jnp.where(seen, terms, 0) for terms in sums))
