"""The path that is parallel in time: the messages that cross the cuts in a chain.

Each chunk's steps multiply into a transfer matrix, all chunks at once. Products of those matrices give the
messages at both ends of every chunk, which can then be smoothed as if it were a chain of its own.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.chains.lanes import Lanes, Plan, accumulate, shifted
from hbjax.chains.recursion import FLOOR_BITS, Emitter, each_state, product, propagate
from hbjax.chains.scanning import for_all, row_of, scan_rows
from hbjax.chains.tape import TILE, Tape
from hbjax.numerics.draws import draw_one_hot
from hbjax.numerics.trees import add_up

RANK_ULPS = 256
"""A matrix has rank one if no entry differs from such a matrix's by more than this many epsilons.
That is about the rounding of a chunk's log normaliser, and only a block's slowest lane comes near it."""


class _Ends(NamedTuple):
    """The transfer matrices of each lane's first and last steps, and the cells that lie between them."""

    going: Bool[Array, ""]
    in_head: Bool[Array, ""]
    begin: Int[Array, " lanes"]
    end: Int[Array, " lanes"]
    head: Array
    tail: Array


def _rescaled(matrix: Array) -> Array:
    """With a sum so large that no entry that matters underflows."""
    return matrix * (2.0 ** FLOOR_BITS[matrix.dtype.name] / add_up(each_state(add_up(matrix))))[None]


def _has_forgotten(matrix: Array) -> Bool[Array, " lanes"]:
    """Whether a transfer matrix has rank one, to rounding: where it ends is independent of where it began."""
    info, rows, columns = jnp.finfo(matrix.dtype), add_up(each_state(matrix)), add_up(matrix)
    simple = rows * (columns / add_up(columns)[None])[None]
    negligible = 2.0 ** -FLOOR_BITS[matrix.dtype.name] * rows
    return jnp.all(
        jnp.abs(matrix - simple) <= RANK_ULPS * info.eps * (simple + negligible) + info.tiny, (0, 1)
    )


def transfer_matrices(transition: Array, tape: Tape, lanes: Lanes, emitter: Emitter, plan: Plan) -> Array:
    """The matrix that takes a message through each lane, up to a factor.

    Once the first steps of every lane have rank one, and the last steps too, those between cannot
    change it, and are skipped. The head is lengthened a tile at a time until that holds, and then the tail.
    """
    identity = jnp.broadcast_to(jnp.eye(len(transition), dtype=transition.dtype)[..., None], transition.shape)

    def step(matrix: Array, row: Array, _: Array) -> Array:
        return propagate(_rescaled(matrix), row, transition, emitter)[0]

    def through_tile(begin: Array, end: Array) -> Array:
        load = functools.partial(row_of, jnp.swapaxes(tape.tile(begin, end), 0, 1))
        return _rescaled(scan_rows(step, identity, load, TILE, unroll=plan.fixed))

    if plan.depth == TILE:
        return through_tile(lanes.cell, lanes.cell + lanes.steps)

    def lengthen(state: _Ends) -> _Ends:
        in_head, begin, end = state.in_head, state.begin, state.end
        border = jnp.where(in_head, jnp.minimum(begin + TILE, end), jnp.maximum(end - TILE, begin))
        tile = through_tile(jnp.where(in_head, begin, border), jnp.where(in_head, border, end))
        grown = _rescaled(product(jnp.where(in_head, state.head, tile), jnp.where(in_head, tile, state.tail)))
        begin, end = jnp.where(in_head, border, begin), jnp.where(in_head, end, border)
        # Nothing reads the head of a chain's first chunk, or the tail of its last.
        needed = (jnp.where(in_head, lanes.before, lanes.after) > 0) & (begin < end)
        more = for_all(jnp.any(needed & ~_has_forgotten(grown)))
        head, tail = jnp.where(in_head, grown, state.head), jnp.where(in_head, state.tail, grown)
        return _Ends(more | (in_head & for_all(jnp.any(begin < end))), in_head & more, begin, end, head, tail)

    steps = jnp.where(lanes.before + lanes.after > 0, lanes.steps, 0)
    start = _Ends(
        for_all(jnp.any(steps > 0)), jnp.array(True), lanes.cell, lanes.cell + steps, identity, identity
    )
    ends = lax.while_loop(lambda state: state.going, lengthen, start)
    return _rescaled(product(ends.head, ends.tail))


def boundaries(start: Array, transfer: Array, lanes: Lanes, plan: Plan) -> tuple[Array, Array]:
    """The forward message that enters each chunk and the backward message that leaves it."""
    # Going backward is going forward through the transposed matrices in reverse, so one pass does both.
    both_ways = jnp.concatenate([transfer, jnp.swapaxes(transfer, 0, 1)[..., ::-1]], -1)
    reach = jnp.concatenate([lanes.before, lanes.after[::-1]])
    products = accumulate(lambda a, b: _rescaled(product(a, b)), both_ways, reach, plan)
    first = jnp.concatenate([start, jnp.ones_like(start)], -1)
    messages = jnp.where(reach[None, None] > 0, product(first, shifted(products, 1)), first)
    entering, leaving = jnp.split(messages / add_up(each_state(messages)), 2, -1)
    return entering, leaving[0, :, ::-1]


def drawn_boundaries(
    messages: tuple[Array, Array], transfer: Array, lanes: Lanes, uniform: Float[Array, " lanes"], plan: Plan
) -> tuple[Array, Array]:
    """The `boundaries` once the state at every cut has been drawn, so that chunks are independent.

    Each chunk draws where it would end for every state that it might begin in. Those maps are matrices of
    zeros and ones, and their products lead from a chain's start to each of its cuts.
    """
    entering, leaving = messages
    reached = jnp.where(lanes.before[None, None] == 0, product(entering, transfer), transfer) * leaving[None]
    maps = jnp.swapaxes(draw_one_hot(jnp.swapaxes(reached, 0, 1), uniform[None]), 0, 1)
    ends = accumulate(product, maps, lanes.before, plan)[0]
    return (
        jnp.where(lanes.before[None] > 0, shifted(ends, 1), entering[0])[None],
        jnp.where(lanes.after[None] > 0, ends, leaving),
    )
