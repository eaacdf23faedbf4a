"""The path that is parallel in time: the messages that cross the cuts in a chain.

Each chunk's steps multiply into a transfer matrix, all chunks at once. Products of those matrices give the
messages at both ends of every chunk, which can then be smoothed as if it were a chain of its own.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from hbjax.chains.lanes import Lanes
from hbjax.chains.recursion import FLOOR_BITS, Emitter, advance, each_state, product
from hbjax.chains.scanning import for_all, row_of, scan_rows
from hbjax.chains.tape import Tape
from hbjax.numerics.trees import add_up, select

LOOK = 8
"""The steps between two looks at whether the lanes have forgotten their start."""

RANK_ULPS = 256
"""A matrix has rank one if no entry differs from such a matrix's by more than this many epsilons.
That is about the rounding of a chunk's log normaliser, and only a block's slowest lane comes near it."""


def _largest(terms: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)


def _rescaled(matrix: Array) -> Array:
    return matrix * (2.0 ** FLOOR_BITS[matrix.dtype.name] / add_up(each_state(add_up(matrix))))[None]


def _outer(head: Array, tail: Array) -> Array:
    """The matrix of rank one with the row sums of `head`, whose rows are like the column sums of `tail`."""
    columns = add_up(tail)
    return add_up(each_state(head)) * (columns / add_up(columns)[None])[None]


def _has_forgotten(matrix: Array) -> Bool[Array, " lanes"]:
    """Whether a transfer matrix has rank one, to rounding: where it ends is independent of where it began."""
    info, simple = jnp.finfo(matrix.dtype), _outer(matrix, matrix)
    negligible = 2.0 ** -FLOOR_BITS[matrix.dtype.name] * add_up(each_state(matrix))
    return jnp.all(
        jnp.abs(matrix - simple) <= RANK_ULPS * info.eps * (simple + negligible) + info.tiny, (0, 1)
    )


def transfer_matrices(
    transition: Array, tape: Tape, lanes: Lanes, emitter: Emitter, room: Array
) -> tuple[Array, Array]:
    """The matrix that takes a message through each lane, up to a factor, and `room` for the rows.

    Once the first steps of every lane have rank one, and the last steps too, those between cannot
    change it, and are skipped. The head is lengthened until that holds, and then the tail.
    """
    identity = jnp.broadcast_to(jnp.eye(len(transition), dtype=transition.dtype)[..., None], transition.shape)
    fresh, headroom = (identity, jnp.zeros_like(identity[:, :1])), 2.0 ** FLOOR_BITS[identity.dtype.name]
    steps = jnp.where(lanes.before + lanes.after > 0, lanes.steps, 0)
    end = for_all(jnp.max(steps))

    def stretch(carry: tuple) -> tuple:
        _, in_head, covered, state, head, _, room = carry
        # A head goes on from where it stopped. A tail must start again.
        wanted = jnp.where(in_head, covered + jnp.maximum(covered // 4, LOOK), covered + covered // 4)
        reach = jnp.minimum(jnp.maximum(wanted, 2 * LOOK), end)
        first, count = jnp.where(in_head, covered, jnp.maximum(steps - reach, 0)), reach - in_head * covered
        room = tape.rows(lanes.cell + first, steps - first, count, room)
        state = scan_rows(
            lambda state, row, _: advance(state, row, transition, emitter),
            select(in_head, state, fresh),
            functools.partial(row_of, room),
            jnp.int32(0),
            count,
        )
        matrix = _rescaled(state[0] * headroom * jnp.exp2(state[1] - _largest(state[1])[None]))
        whole, needed = steps <= reach, jnp.where(in_head, lanes.before, lanes.after) > 0
        forgotten = ~for_all(jnp.any(needed & ~whole & ~_has_forgotten(matrix)))
        head = jnp.where(in_head, matrix, head)
        done = (reach == end) | (forgotten & ~in_head)
        in_head &= ~forgotten | (3 * reach > end)
        return (
            done,
            in_head,
            reach,
            state,
            head,
            jnp.where(whole[None, None], matrix, _outer(head, matrix)),
            room,
        )

    start = end == 0, jnp.array(True), jnp.int32(0), fresh, identity, identity, room
    return lax.while_loop(lambda carry: ~carry[0], stretch, start)[-2:]


def boundaries(start: Array, transfer: Array, lanes: Lanes) -> tuple[Array, Array]:
    """The forward message that enters each chunk and the backward message that leaves it."""

    def through(reverse: bool) -> Array:
        products = lanes.accumulate(lambda a, b: _rescaled(product(a, b)), transfer, reverse=reverse)
        return jnp.roll(products, -1 if reverse else 1, -1)

    entering = jnp.where(lanes.before[None, None] > 0, product(start, through(False)), start)
    leaving = jnp.where(lanes.after[None] > 0, add_up(each_state(through(True)))[:, 0], 1)
    return entering / add_up(each_state(entering)), leaving
