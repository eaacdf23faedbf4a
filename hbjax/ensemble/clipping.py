"""Frames that were clipped at a limit, as by a saturated detector, are censored.

Such a frame says only that its true value lay somewhere beyond the limit. Its weight is the integral of the
usual weight over those values, by Gauss-Legendre quadrature. So it works alike with blur and with outliers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hbjax.chains.batched import Row, Weighed, Weights
from hbjax.numerics.draws import draw_one_hot
from hbjax.numerics.trees import add_up, take

NUM_NODES = 32
"""The values beyond the limit at which a clipped frame is weighed."""

LEAST_NOISE = 0.25
"""The nodes resolve a state whose noise is this share of the usual one. A narrower one would sit on a
node."""

REACH = 7.0
"""They reach this many noises beyond the limit. A level that lies further out cannot be located anyway."""

TOLERANCE = 1e-3
"""A frame within this many noises of a limit is at it, whatever rounding a change of units has caused."""

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(NUM_NODES)


def rescaled_clipping(clipping: Float[Array, "*traces 3"], shift: Array, scale: Array) -> Array:
    """The lower limit, the upper limit and the noise, for the signal `shift + scale * x`."""
    low, high, noise = jnp.moveaxis(clipping, -1, 0)
    ends = shift + scale * low, shift + scale * high
    return jnp.stack([jnp.minimum(*ends), jnp.maximum(*ends), jnp.abs(scale) * noise], -1)


class _Beyond(NamedTuple):
    """What a frame at one limit gives. It is the same for all such frames of a lane, which is the last axis.

    Attributes:
        values: the nodes.
        shares: each node's share of each weight.
        weights, log_factor, log_weights, log_signal_weights: as `EmissionModel` gives them.
        sums, assignments: likewise, for a frame that is certain to lie on each one of the weights in turn.
    """

    values: Float[Array, "nodes lanes"]
    shares: Float[Array, "nodes sources states lanes"]
    weights: Weights
    log_factor: Float[Array, "1 lanes"]
    log_weights: Weights
    log_signal_weights: Weights
    sums: Any
    assignments: Array

    @classmethod
    def of(cls, model: Any, limit: Float[Array, " lanes"], reach: Float[Array, " lanes"]) -> "_Beyond":
        """`reach` is negative below a lower limit."""
        values = limit[None] + ((_POINTS[:, None] + 1) / 2).astype(limit.dtype) * reach[None]
        log_widths = jnp.log((_WEIGHTS[:, None] / 2).astype(limit.dtype) * jnp.abs(reach)[None])[:, None]
        nodes = Weighed(values, *jax.vmap(model.weights)(values))
        logs = nodes.log_factor + log_widths
        log_factor = lax.stop_gradient(jnp.max(logs, 0))
        parts = nodes.weights * jnp.exp(logs - log_factor[None])[:, None]
        weights = jnp.sum(parts, 0)
        shares = parts / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny ** 0.5)[None]

        def integrated(log_weights: Callable[[Row], Weights]) -> Weights:
            return jax.nn.logsumexp(jax.vmap(log_weights)(values) + log_widths[:, None], 0)

        def on_each_weight(describe: Callable[[Weighed, Weights], Any]) -> Any:
            size = math.prod(weights.shape[:2])
            certain = np.eye(size, dtype=weights.dtype).reshape(size, 1, *weights.shape[:2], 1)
            by_node = jax.vmap(jax.vmap(describe), (None, 0))(nodes, certain * shares[None])
            return jax.tree.map(lambda leaf: jnp.sum(leaf, 1), by_node)

        logarithms = map(integrated, (model.log_weights, model.log_signal_weights))
        described = map(on_each_weight, (model.sums, model.assignments))
        return cls._make([values, shares, weights, log_factor, *logarithms, *described])


@final
class CensoredModel(eqx.Module):
    """An `EmissionModel` that integrates over the value of each frame that lies at a limit.

    Args:
        inner: the model of a frame whose value is known.
        clipping: the lower limit, the upper limit and the noise, in each lane.
    """

    inner: Any
    limits: Float[Array, "2 lanes"]
    sides: tuple[_Beyond, _Beyond]

    def __init__(self, inner: Any, clipping: Float[Array, "3 lanes"]) -> None:
        low, high, noise = lax.stop_gradient(clipping)
        self.inner = inner
        self.limits = jnp.stack([low + TOLERANCE * noise, high - TOLERANCE * noise])
        both = jax.vmap(functools.partial(_Beyond.of, inner))(
            jnp.stack([low, high]), REACH * jnp.stack([-noise, noise])
        )
        self.sides = take(both, 0), take(both, 1)

    @property
    def on_edges(self) -> bool:
        return self.inner.on_edges

    @property
    def has_outliers(self) -> bool:
        return self.inner.has_outliers

    def on_lanes(self, chains: Int[Array, " lanes"]) -> "CensoredModel":
        parts = self.inner.on_lanes(chains), take((self.limits, self.sides), (..., chains))
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves(parts))

    def _censored(self, row: Row, known: Any, beyond: Callable[[_Beyond], Any]) -> Any:
        """`known`, but for the frames at a limit, which get what `beyond` reads off their side."""

        def choose(inside: Array, below: Array, above: Array) -> Array:
            is_low, is_high = (
                jnp.expand_dims(flags, tuple(range(inside.ndim - 1)))
                for flags in (row < self.limits[0], row > self.limits[1])
            )
            return jnp.where(is_low, below, jnp.where(is_high, above, inside))

        return jax.tree.map(choose, known, *map(beyond, self.sides))

    def weights(self, row: Row) -> tuple[Weights, Float[Array, "1 lanes"]]:
        return self._censored(row, self.inner.weights(row), lambda side: (side.weights, side.log_factor))

    def log_weights(self, row: Row) -> Weights:
        return self._censored(row, self.inner.log_weights(row), lambda side: side.log_weights)

    def log_signal_weights(self, row: Row) -> Weights:
        return self._censored(row, self.inner.log_signal_weights(row), lambda side: side.log_signal_weights)

    def sums(self, frames: Weighed, probabilities: Weights) -> Any:
        known = self.inner.sums(frames, probabilities)
        return self._censored(frames.row, known, lambda side: _expected(side.sums, probabilities))

    def assignments(self, frames: Weighed, probabilities: Weights) -> Array:
        known = self.inner.assignments(frames, probabilities)
        return self._censored(frames.row, known, lambda side: _expected(side.assignments, probabilities))

    def drawn_sums(self, frames: Weighed, chosen: Weights, uniform: Callable[[int], Array]) -> Any:
        """The true value of a clipped frame is drawn too."""

        def drawn(side: _Beyond) -> Row:
            shares = _expected(jnp.moveaxis(side.shares, 0, 2).reshape(-1, *side.values.shape), chosen)
            return add_up(draw_one_hot(shares + 1e-30, uniform(3)) * side.values)

        row = self._censored(frames.row, frames.row, drawn)
        return self.inner.drawn_sums(Weighed(row, *self.inner.weights(row)), chosen, uniform)


def _expected(on_each_weight: Any, probabilities: Weights) -> Any:
    """The mean of arrays `[sources * states, values, lanes]` under the probability of each weight."""
    flat = probabilities.reshape(-1, 1, probabilities.shape[-1])
    return jax.tree.map(lambda leaf: add_up(leaf * flat), on_each_weight)
