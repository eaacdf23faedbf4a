"""What crosses the cuts in a chain, so that its chunks can run side by side.

Each chunk's steps multiply into a transfer matrix. Products of those matrices give the messages at both ends
of every chunk, which can then be smoothed as if it were a chain of its own.

Lanes are the last axis, and sums over states are written out, so that every operation vectorises.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hbjax.chains.lanes import Lanes, Plan
from hbjax.numerics.draws import draw_one_hot
from hbjax.numerics.trees import add_up

FLOOR_BITS = {"float32": 48, "float64": 400}
"""The floor on a transition weight is 2^-bits of the chain's largest. Three such factors, with one
to spare above 1, stay inside the type's range."""

Matrices = Float[Array, "states states lanes"]
Messages = Float[Array, "1 states lanes"]


def each_state(array: Array) -> list[Array]:
    """`[..., states, lanes]` as one `[..., 1, lanes]` array a state."""
    return [lax.index_in_dim(array, k, -2 % array.ndim) for k in range(array.shape[-2])]


def product(rows: Float[Array, "rows states lanes"], matrix: Matrices) -> Float[Array, "rows states lanes"]:
    """The matrix product in each lane."""
    return add_up(column * matrix[k][None] for k, column in enumerate(each_state(rows)))


def rescaled(matrix: Matrices) -> Matrices:
    """A multiple of each matrix, so large that no entry that matters underflows."""
    total = add_up(each_state(add_up(matrix)))
    return matrix * (2.0 ** FLOOR_BITS[matrix.dtype.name] / total)[None]


def _shifted(parts: Array, distance: Array | int) -> Array:
    """What the lane this far before each lane holds. The first lanes get what the last ones hold."""
    width = parts.shape[-1]
    return lax.dynamic_slice_in_dim(jnp.concatenate([parts, parts], -1), width - distance, width, -1)


def accumulate(
    combine: Callable[[Array, Array], Array], parts: Array, reach: Int[Array, " lanes"], plan: Plan
) -> Array:
    """Combine each lane of `parts` with the `reach` lanes before it, by an associative `combine`.

    The distance that a lane has covered doubles in each pass. A long sum so keeps its digits in float32.
    """

    def double(index: Array, covered: Array) -> Array:
        distance = jnp.int32(1) << index.astype(jnp.int32)
        reaches = jnp.broadcast_to(reach >= distance, covered.shape)
        return jnp.where(reaches, combine(_shifted(covered, distance), covered), covered)

    count = plan.num_joins if plan.fixed else 32 - lax.clz(jnp.max(reach))
    return lax.fori_loop(0, count, double, parts, unroll=plan.fixed or None)


def boundaries(initial: Messages, transfer: Matrices, lanes: Lanes, plan: Plan) -> tuple[Messages, Messages]:
    """The forward message that enters each chunk, and the backward message that leaves it."""
    # Going backward is going forward through the transposed matrices in reverse, so one pass does both.
    both_ways = jnp.concatenate([transfer, jnp.swapaxes(transfer, 0, 1)[..., ::-1]], -1)
    reach = jnp.concatenate([lanes.before, lanes.after[::-1]])
    products = accumulate(lambda a, b: rescaled(product(a, b)), both_ways, reach, plan)
    first = jnp.concatenate([initial, jnp.ones_like(initial)], -1)
    messages = jnp.where(reach[None, None] > 0, product(first, _shifted(products, 1)), first)
    entering, leaving = jnp.split(messages / add_up(each_state(messages)), 2, -1)
    return entering, leaving[..., ::-1]


def drawn_boundaries(
    messages: tuple[Messages, Messages],
    transfer: Matrices,
    lanes: Lanes,
    uniform: Float[Array, " lanes"],
    plan: Plan,
) -> tuple[Messages, Messages]:
    """The `boundaries` once the state at every cut has been drawn, so that chunks are independent.

    Each chunk draws where it would end for every state that it might begin in. Those maps are matrices of
    zeros and ones, and their products lead from a chain's start to each of its cuts.
    """
    entering, leaving = messages
    is_first = lanes.before[None, None] == 0
    reached = jnp.where(is_first, product(entering, transfer), transfer) * leaving
    maps = jnp.swapaxes(draw_one_hot(jnp.swapaxes(reached, 0, 1), uniform[None]), 0, 1)
    ends = accumulate(product, maps, lanes.before, plan)[:1]
    is_last = lanes.after[None, None] == 0
    return jnp.where(is_first, entering, _shifted(ends, 1)), jnp.where(is_last, leaving, ends)
