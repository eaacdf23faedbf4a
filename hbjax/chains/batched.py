"""Forward-backward with statistics for a whole batch, tuned for XLA.

It works on probabilities, not logarithms, in the layout of `lanes`. What makes it fast:

- Lanes are the last axis, and sums over states are written out, so every kernel vectorises.
- The current row travels in the scan's state (see `scanning`).
- Messages are rescaled by powers of two, which costs no logarithm and loses no digit.
- Log-weights are computed inside the scan. A fresh array the size of the data costs page faults.
- Statistics are summed on the way back, from the filtered probabilities alone.
- A step has few kernels. Each costs about a microsecond, however little it does.

Probabilities can underflow. So that this never matters, transition weights are raised to a floor,
and the expected use of the raised transitions is returned: it bounds the error that the floor made.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from hbjax.chains.lanes import Lanes, Plan
from hbjax.chains.recursion import FLOOR_BITS, Emitter, advance, each_state, product
from hbjax.chains.scanning import for_all, row_of, scan_rows, with_row
from hbjax.chains.tape import Tape, read_row
from hbjax.chains.transfer import boundaries, transfer_matrices
from hbjax.numerics.trees import add_up, align, flatten

MAX_DOUBT_ULPS = 100
"""A caller that wants exact results falls back on the log-space scan if this one may be off by more than this
many epsilons."""

REVIVAL_COUNT = 0.1
"""A raised transition that a chain uses this much keeps its count, from which an M-step gives it
real weight. Smaller counts are scaled back to the true weight."""


class BatchedPosterior(NamedTuple):
    """Summaries of each chain's distribution over paths.

    Attributes:
        log_normalizer: the logarithm of the summed weight of all paths.
        first: the state probabilities of frame 0.
        transition_counts: the expected number of steps from each row to each column.
        sums: the statistics of frames 1 and later.
        doubt: the expected number of steps on raised transitions. The result is exact to about this.
    """

    log_normalizer: Float[Array, " chains"]
    first: Float[Array, "chains states"]
    transition_counts: Float[Array, "chains states states"]
    sums: PyTree[Float[Array, "chains ..."]]
    doubt: Float[Array, " chains"]


def _stacked(terms: list[Array], groups: dict[tuple, list[int]]) -> list[Array]:
    """The terms of each shape in one array, so that one kernel adds them all. `jnp.stack` would not fuse."""
    stacks = []
    for shape, members in groups.items():
        index = lax.broadcasted_iota(jnp.int32, (len(members), *shape), 0)
        stack = terms[members[0]][None]
        for position, n in enumerate(members[1:], 1):
            stack = jnp.where(index == position, terms[n][None], stack)
        stacks.append(stack)
    return stacks


def _backward(last: Array, transition: Array, load: Callable, end: Array, emitter: Emitter) -> tuple:
    """From the last frame's state probabilities to the first's, summing pairs and statistics."""
    reverse = jnp.swapaxes(transition, 0, 1)

    def through_states(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        # The frame's weight cancels, and the pairs get their factor `transition` after the scan.
        ratio = marginal / product(previous, transition)[0]
        earlier = (previous * product(ratio[None], reverse))[0]
        return earlier, previous[0, :, None] * ratio[None], marginal[None]

    def through_edges(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        moves = transition * jnp.where(read_row(row)[1][None], emitter.weights(row)[0], 1)
        ratio = marginal / jnp.maximum(product(previous, moves)[0], jnp.finfo(marginal.dtype).tiny)
        pairs = previous[0, :, None] * moves * ratio[None]
        return add_up(each_state(pairs))[:, 0], pairs, pairs

    def step(state: tuple, rows: tuple[Array, Array], _: Array) -> tuple:
        marginal, counts, sums = state
        previous, row = rows
        idle, seen = read_row(row)
        step_back = through_edges if emitter.on_edges else through_states
        earlier, pairs, shares = step_back(jnp.where(idle, 0, marginal), previous, row)
        terms = _stacked(jax.tree.leaves(emitter.sums(row, shares)), groups)
        sums = [
            total + jnp.where(align(seen[None], new), new, 0) for total, new in zip(sums, terms, strict=True)
        ]
        return jnp.where(idle, marginal, earlier), counts + pairs, sums

    leaves, structure = jax.tree.flatten(
        jax.eval_shape(lambda: emitter.sums(load(end)[1], transition if emitter.on_edges else last[None]))
    )
    groups = {
        leaf.shape: [n for n, other in enumerate(leaves) if other.shape == leaf.shape] for leaf in leaves
    }
    zeros = [jnp.zeros((len(members), *shape), last.dtype) for shape, members in groups.items()]
    start = (last, jnp.zeros_like(transition), zeros)
    first, counts, sums = scan_rows(step, start, load, jnp.int32(0), end, reverse=True)
    for members, stack in zip(groups.values(), sums, strict=True):
        for n, total in zip(members, stack, strict=True):
            leaves[n] = total
    return first, counts if emitter.on_edges else counts * transition, jax.tree.unflatten(structure, leaves)


def _smooth(
    entering: Array,
    leaving: Array,
    transition: Array,
    rows: Array,
    end: Array,
    emitter: Emitter,
    table: Array,
) -> tuple[tuple, Array]:
    """What each lane adds to its chain's totals, as `[rows, lanes, ...]`. `table` is room for messages."""

    def step(carry: tuple, row: Array, time: Array) -> tuple:
        return advance(carry[0], row, transition, emitter), with_row(carry[1], time, carry[0][0])

    start = (entering, jnp.zeros_like(entering[:, :1])), table
    (message, bits), table = scan_rows(step, start, functools.partial(row_of, rows), jnp.int32(0), end)
    last = message[0] * leaving
    first, counts, sums = _backward(
        last / add_up(last)[None],
        transition,
        lambda time: (row_of(table, time), row_of(rows, time)),
        end,
        emitter,
    )
    log_scale = bits[0] * math.log(2) + jnp.log(add_up(each_state(message[0])))
    return (log_scale, first, jnp.swapaxes(counts, 1, 2), sums), table


def _each_block(
    work: Callable, lanes: Lanes, plan: Plan, inputs: Any, blank: Array, scratch: Any
) -> tuple[Array, Any]:
    """`work(lanes, inputs, scratch) -> (result, scratch)` on every block in use. Lanes are the last axis."""
    if plan.num_blocks == 1:
        return work(lanes, inputs, scratch)

    def block(index: Array, carry: tuple) -> tuple:
        at = index * plan.width
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, at, plan.width, -1), (lanes, inputs))
        result, scratch = work(*own, carry[1])
        return lax.dynamic_update_slice_in_dim(carry[0], result, at, -1), scratch

    in_use = for_all(jnp.sum(lanes.steps[:: plan.width] > 0, dtype=jnp.int32))
    return lax.fori_loop(jnp.int32(0), in_use, block, (blank, scratch))


def forward_backward_batched(
    log_start: Float[Array, "chains states"],
    log_transition: Float[Array, "chains states states"],
    tape: Tape,
    cells: Int[Array, " chains"],
    steps: Int[Array, " chains"],
    emitter_of: Callable[[Int[Array, " lanes"]], Emitter],
    plan: Plan,
) -> BatchedPosterior:
    """Forward-backward for every chain of a batch. Not meant to be differentiated.

    Args:
        log_start: the initial log-weights plus the log-weights of frame 0.
        log_transition: each chain's transition log-weights. One of -inf is raised, but never counted.
        tape: the frames.
        cells, steps: where each chain's later frames begin, and how many there are.
        emitter_of: gives the weights and the statistics of a row whose lanes hold these chains.
        plan: a layout with room for them.
    """
    dtype, num_states = log_start.dtype, log_start.shape[1]
    log_floor = -FLOOR_BITS[dtype.name] * math.log(2)
    top = jnp.max(log_transition, (1, 2))
    relative = log_transition - top[:, None, None]
    lanes, first_lane = Lanes.of(cells, steps, plan)
    opening = jax.nn.softmax(log_start)
    transition = jnp.moveaxis(jnp.exp(jnp.maximum(relative, log_floor)), 0, -1)
    start = opening.T[None, :, lanes.chain]

    entering, leaving, room = start, jnp.ones_like(start[0]), tape.blank_rows(plan.depth, plan.width)
    if plan.split:

        def through(own: Lanes, _: None, room: Array) -> tuple[Array, Array]:
            return transfer_matrices(transition[..., own.chain], tape, own, emitter_of(own.chain), room)

        blank = jnp.ones((num_states, num_states, len(lanes.chain)), dtype)
        transfer, room = _each_block(through, lanes, plan, None, blank, room)
        entering, leaving = boundaries(start, transfer, lanes)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def smooth(own: Lanes, inputs: tuple, scratch: tuple) -> tuple[Any, tuple]:
        end = for_all(jnp.max(own.steps))
        rows = tape.rows(own.cell, own.steps, end, scratch[0])
        (entering, leaving), moves = inputs, transition[..., own.chain]
        (log_scale, first, *rest), table = _smooth(
            entering, leaving, moves, rows, end, emitter_of(own.chain), scratch[1]
        )
        parts = log_scale, jnp.where(own.before[None] == 0, first, 0), *rest
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), parts), (rows, table)

    def flat(*arguments: Any) -> tuple[Array, Array]:
        parts, table = smooth(*arguments)
        return flatten(parts, 1)[0].T, table

    # Not `lax.empty`, which any enclosing `vmap` batches, and with it the loops.
    inputs, table = (entering, leaving), jnp.zeros((plan.depth, 1, num_states, plan.width), dtype)
    shapes = jax.eval_shape(
        smooth, *jax.tree.map(lambda a: a[..., : plan.width], (lanes, inputs)), (room, table)
    )[0]
    like, unflatten = flatten(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype), shapes), 1)
    totals = _each_block(
        flat, lanes, plan, inputs, jnp.zeros((like.shape[1], len(lanes.chain)), dtype), (room, table)
    )[0]
    if plan.split:
        totals = lanes.accumulate(jnp.add, totals, reverse=True)
    log_scale, first, counts, sums = unflatten(jnp.where(steps[:, None] > 0, totals.T[first_lane], 0))

    raised = relative < log_floor
    doubt = jnp.sum(jnp.where(raised, counts, 0), (1, 2))
    counts = jnp.where(jnp.isneginf(log_transition), 0, counts)
    excess = jnp.where(raised & (counts < REVIVAL_COUNT), -counts * jnp.expm1(relative - log_floor), 0)
    total = (
        jax.nn.logsumexp(log_start, 1)
        + (log_scale[:, 0] + steps.astype(dtype) * top)
        - jnp.sum(excess, (1, 2))
    )
    return BatchedPosterior(
        total, jnp.where(steps[:, None] > 0, first, opening), counts - excess, sums, doubt
    )
