"""One step of the scaled forward recursion, on every lane at once."""

import math
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from hbjax.chains.tape import read_row
from hbjax.numerics.trees import add_up

FLOOR_BITS = {"float32": 48, "float64": 400}
"""The floor on a transition weight is 2^-bits of the chain's largest. Three such factors, with one
to spare above 1, stay inside the type's range."""


class Emitter(Protocol):
    """What the kernel asks about one row of frames. The answers count only where a lane has an observation.

    A frame's weight depends on the state that its step arrives in (`sources` is 1) or, if `on_edges`,
    also on the state that the step leaves (`sources` is the number of states).
    """

    @property
    def on_edges(self) -> bool: ...

    def on_lanes(self, chains: Int[Array, " lanes"]) -> "Emitter":
        """From an emitter with a lane for each chain, the one whose lanes hold these chains."""

    def weights(
        self, row: Float[Array, "lanes ..."]
    ) -> tuple[Float[Array, "sources states lanes"], Float[Array, "1 lanes"]]:
        """Weights whose largest is about 1, and the logarithm of the factor taken out of them."""

    def log_weights(self, row: Float[Array, "lanes ..."]) -> Float[Array, "sources states lanes"]:
        """The logarithms of the whole weights, which do not underflow."""

    def sums(
        self, row: Float[Array, "lanes ..."], probabilities: Float[Array, "sources states lanes"]
    ) -> PyTree[Float[Array, "_ lanes ..."]]:
        """What the frames add to the statistics, given the posterior probability of each weight."""


class DrawingEmitter(Emitter, Protocol):
    """An `Emitter` for paths that are drawn."""

    def drawn_sums(
        self,
        row: Float[Array, "lanes ..."],
        chosen: Float[Array, "sources states lanes"],
        uniform: Callable[[int], Float[Array, " lanes"]],
    ) -> PyTree[Float[Array, "_ lanes ..."]]:
        """`sums` for the indicator of one weight. It may ask for the random numbers 1 to 3 of each frame."""


def each_state(array: Array) -> list[Array]:
    """`[..., states, lanes]` as one `[..., 1, lanes]` array a state."""
    return [lax.index_in_dim(array, k, -2 % array.ndim) for k in range(array.shape[-2])]


def product(rows: Float[Array, "rows states lanes"], matrix: Float[Array, "states states lanes"]) -> Array:
    return add_up(column * matrix[k][None] for k, column in enumerate(each_state(rows)))


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """2^-n and n, for the n that brings a positive x between 1 and 2."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    factor = lax.bitcast_convert_type((2 * bias - biased) << info.nmant, x.dtype)
    return factor, (biased - bias).astype(x.dtype)


def propagate(
    messages: Float[Array, "rows states lanes"], row: Array, transition: Array, emitter: Emitter
) -> tuple[Array, Float[Array, "1 lanes"]]:
    """The messages one step later, and the logarithm of the factor taken out of the row's weights."""
    idle, seen = read_row(row)
    weights, peak = emitter.weights(row)
    weights, peak = jnp.where(seen[None], weights, 1), jnp.where(seen, peak, 0)
    if emitter.on_edges:
        return jnp.where(idle[None], messages, product(messages, transition * weights)), peak
    return jnp.where(idle[None], messages, product(messages, transition)) * weights, peak


def advance(
    state: tuple[Float[Array, "1 states lanes"], Array],
    row: Array,
    transition: Array,
    emitter: Emitter,
    unrolled: bool,
) -> tuple[Array, Array]:
    """A message, and the base-2 logarithm of the factors taken out of it, one step later."""
    message, bits = state
    total = add_up(each_state(message))
    # Where steps are written out, XLA may sum twice and round differently, and so find two exponents.
    factor, exponent = (1 / total, jnp.log2(total)) if unrolled else _split_exponent(total)
    message, peak = propagate(message * factor, row, transition, emitter)
    return message, bits + (exponent + peak[None] / math.log(2))
