"""Blur for several Gaussian channels, such as a donor and an acceptor, which jump at the same moment.

If the first state fills a fraction f of the frame, each channel's mean and variance are f times its own plus
1 - f times the other state's. That is averaged over evenly spaced f. As in `edges`, the weight is taken at
the posterior's level and noise, and the statistics carry its gradient.
"""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.families.jump_times import (
    FRACTIONS,
    Pairs,
    PerChannel,
    PerEdge,
    PerJump,
    PerState,
    largest,
    sum_of_seen,
)
from hbjax.numerics.trees import same_rank

Frame = Float[Array, "1 lanes channels"]


@final
class ChannelEdges(eqx.Module):
    """The weights and the statistics of blurred frames, with lanes on the last axis.

    Args:
        level, noise: of each channel in each state.
        height: the expected log-weight of an ordinary frame that lies on the level.
        same_level: the pairs of states that a frame cannot tell apart.
    """

    pairs: Pairs
    level: PerChannel
    precision: PerChannel
    height: PerChannel
    jump_level: Float[Array, "channels times pairs lanes"]
    jump_precision: Float[Array, "channels times pairs lanes"]
    jump_height: Float[Array, "channels times pairs lanes"]

    def __init__(
        self,
        level: PerChannel,
        noise: PerChannel,
        height: PerChannel,
        same_level: Bool[np.ndarray, "states states"],
    ) -> None:
        self.pairs = pairs = Pairs(same_level)
        self.level = level
        self.precision = noise**-2
        self.height = height
        self.jump_level = pairs.mixed(level)
        self.jump_precision = 1 / pairs.mixed(noise**2)
        self.jump_height = pairs.mixed(height + jnp.log(noise)) + jnp.log(self.jump_precision) / 2

    def _relative(self, x: Frame, seen: Frame | None) -> tuple[PerState, PerJump, Float[Array, "1 lanes"]]:
        """The weights of each state and of each jump, and the logarithm of the factor taken out of them."""

        def log_weights(height: Array, level: Array, precision: Array) -> Array:
            squares = (
                jnp.subtract(*same_rank(x[..., c], level[c])) ** 2 * precision[c] for c in range(len(level))
            )
            return sum_of_seen(
                (peak - square / 2 for peak, square in zip(height, squares, strict=True)), seen
            )

        resting = log_weights(self.height, self.level, self.precision)
        jumping = log_weights(self.jump_height, self.jump_level, self.jump_precision)
        peak = largest(resting, jumping)
        return jnp.exp(resting - peak), jnp.exp(jumping - peak[None]), peak

    def weights(self, x: Frame, seen: Frame | None = None) -> tuple[PerEdge, Float[Array, "1 lanes"]]:
        """The weight of each edge, and the logarithm of the factor taken out of them.

        `seen` says which channels were observed, unless all were.
        """
        resting, jumping, peak = self._relative(x, seen)
        return self.pairs.to_edges(resting, jumping), peak

    def sums(self, x: Frame, gradients: PerEdge, seen: Frame | None = None) -> tuple[Array, ...]:
        """What the frames add to each state's sums of 1, x - m and (x - m)^2, for each channel."""
        resting, jumping, _ = self._relative(x, seen)
        fractions = FRACTIONS.astype(resting.dtype), 1 - FRACTIONS.astype(resting.dtype)
        count = self.pairs.to_states(gradients, resting, *(fraction * jumping for fraction in fractions))
        firsts, seconds = [], []
        for c in range(x.shape[-1]):
            from_level = x[..., c] - self.level[c]
            between = x[None, ..., c] - self.jump_level[c]
            surprise = between**2 * self.jump_precision[c] - 1
            first, second = [], []
            for states, fraction in zip(self.pairs.states, fractions, strict=True):
                variance = 1 / self.precision[c][None, states]
                share = fraction * variance * self.jump_precision[c]  # Of the frame's variance.
                first.append(jumping * share * between)
                second.append(jumping * variance * (fraction + share * surprise))
            firsts.append(self.pairs.to_states(gradients, resting * from_level, *first))
            seconds.append(self.pairs.to_states(gradients, resting * from_level**2, *second))
        sums = tuple(jnp.stack(terms, -1) for terms in ([count] * len(firsts), firsts, seconds))
        return sums if seen is None else tuple(jnp.where(seen, terms, 0) for terms in sums)
