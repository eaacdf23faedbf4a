"""Forward-backward with statistics for a whole batch, tuned for XLA.

It works on probabilities, not logarithms, in the layout of `lanes`. What makes it fast:

- Lanes are the last axis, and sums over states are written out, so every kernel vectorises.
- The current row travels in the scan's state (see `scanning`).
- Messages are rescaled by powers of two, which costs no logarithm and loses no digit.
- Log-weights are computed inside the scan. A fresh array the size of the data costs page faults.
- Statistics are summed on the way back, from the filtered probabilities alone.
- A step has few kernels. Each costs about a microsecond, however little it does.

Given a key, the way back draws each state given the next, so the same kernel samples paths.

Probabilities can underflow. So that this never matters, transition weights are raised to a floor,
and the expected use of the raised transitions is returned: it bounds the error that the floor made.
"""

import functools
import math
import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from hbjax.chains.lanes import Lanes, Plan, accumulate
from hbjax.chains.recursion import FLOOR_BITS, DrawingEmitter, Emitter, advance, each_state, product
from hbjax.chains.scanning import for_all, row_of, scan_rows, with_row
from hbjax.chains.tape import TILE, Spans, Tape, read_row
from hbjax.chains.transfer import boundaries, drawn_boundaries, transfer_matrices
from hbjax.numerics.draws import Streams, draw_one_hot
from hbjax.numerics.trees import add_up, align, flatten

MAX_UNDERFLOW_ULPS = 100
"""A caller that wants exact results falls back on the log-space scan if this one may be off by more than this
many epsilons."""

DRAWS_A_FRAME = 4
"""A frame's random numbers, when paths are drawn: one for its state, and the rest for the emitter."""

REVIVAL_COUNT = 0.1
"""A raised transition that a chain uses this much keeps its count, from which an M-step gives it
real weight. Smaller counts are scaled back to the true weight."""


class BatchedPosterior(NamedTuple):
    """Summaries of each chain's distribution over paths.

    Attributes:
        log_normalizer: the logarithm of the summed weight of all paths.
        first: the state probabilities at the start.
        transition_counts: the expected number of steps from each row to each column.
        sums: the statistics of the frames.
        underflow: the expected number of steps on raised transitions. The result is exact to about this.
    """

    log_normalizer: Float[Array, " chains"]
    first: Float[Array, "chains states"]
    transition_counts: Float[Array, "chains states states"]
    sums: PyTree[Float[Array, "chains ..."]]
    underflow: Float[Array, " chains"]

    @property
    def is_exact(self) -> Bool[Array, ""]:
        """Whether the floor has changed nothing beyond rounding."""
        return jnp.all(self.underflow <= MAX_UNDERFLOW_ULPS * float(jnp.finfo(self.underflow.dtype).eps))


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


def _backward(
    last: Array, transition: Array, load: Callable, scan: Callable, emitter: Any, streams: Streams | None
) -> tuple:
    """From the last frame's state probabilities to the first's, summing pairs and statistics.

    With `streams`, each state is drawn given the next, and every probability is an indicator.
    """
    reverse = jnp.swapaxes(transition, 0, 1)

    def through_states(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        # The frame's weight cancels, and the pairs get their factor `transition` after the scan.
        ratio = marginal / product(previous, transition)[0]
        earlier = (previous * product(ratio[None], reverse))[0]
        return earlier, previous[0, :, None] * ratio[None], marginal[None]

    def weighted(row: Array) -> Array:
        return transition * jnp.where(read_row(row)[1][None], emitter.weights(row)[0], 1)

    def through_edges(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        edges = weighted(row)
        ratio = marginal / jnp.maximum(product(previous, edges)[0], jnp.finfo(marginal.dtype).tiny)
        pairs = previous[0, :, None] * edges * ratio[None]
        return add_up(each_state(pairs))[:, 0], pairs, pairs

    def expected(marginal: Array, previous: Array, row: Array, time: Any) -> tuple[Array, Array, Any]:
        step_back = through_edges if emitter.on_edges else through_states
        earlier, pairs, probabilities = step_back(marginal, previous, row)
        return earlier, pairs, emitter.sums(row, probabilities)

    def drawn(state: Array, previous: Array, row: Array, time: Any) -> tuple[Array, Array, Any]:
        def uniform(number: int) -> Array:
            return streams.uniform(DRAWS_A_FRAME * (time + 1) + number, state.dtype)  # type: ignore[union-attr]

        arriving = jnp.swapaxes(weighted(row), 0, 1) if emitter.on_edges else reverse
        earlier = draw_one_hot((previous * product(state[None], arriving))[0], uniform(0))
        pair = earlier[:, None] * state[None]
        return earlier, pair, emitter.drawn_sums(row, pair if emitter.on_edges else state[None], uniform)

    step_back: Callable = expected if streams is None else drawn

    def step(state: tuple, rows: tuple[Array, Array], time: Array) -> tuple:
        marginal, counts, sums = state
        previous, row = rows
        idle, seen = read_row(row)
        earlier, pairs, added = step_back(jnp.where(idle, 0, marginal), previous, row, time)
        terms = _stacked(jax.tree.leaves(added), groups)
        sums = [
            total + jnp.where(align(seen[None], new), new, 0) for total, new in zip(sums, terms, strict=True)
        ]
        return jnp.where(idle, marginal, earlier), counts + pairs, sums

    if streams is not None:
        last = draw_one_hot(last, streams.uniform(0, last.dtype))
    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda: step_back(last, *load(0), 0)[2]))
    groups = {
        leaf.shape: [n for n, other in enumerate(leaves) if other.shape == leaf.shape] for leaf in leaves
    }
    zeros = [jnp.zeros((len(members), *shape), last.dtype) for shape, members in groups.items()]
    start = (last, jnp.zeros_like(transition), zeros)
    first, counts, sums = scan(step, start, load, reverse=True)
    for members, stack in zip(groups.values(), sums, strict=True):
        for n, total in zip(members, stack, strict=True):
            leaves[n] = total
    if step_back is expected and not emitter.on_edges:
        counts *= transition
    return first, counts, jax.tree.unflatten(structure, leaves)


class _Room(NamedTuple):
    """Buffers that every block of lanes writes over: its rows of frames, and its filtered messages."""

    rows: Float[Array, "depth lanes ..."]
    messages: Float[Array, "depth 1 states lanes"]


class _Totals(NamedTuple):
    """What each lane adds to its chain. Every leaf is `[rows, lanes, ...]`."""

    log_scale: Array
    observed: Array
    first: Array
    counts: Array
    sums: Any


def _smooth(
    lanes: Lanes,
    messages: tuple,
    transition: Array,
    tape: Tape,
    emitter: Emitter,
    room: _Room,
    plan: Plan,
    key: PRNGKeyArray | None,
) -> tuple[_Totals, _Room]:
    """Forward-backward within a block of lanes, given the `messages` that enter and leave each."""

    def load_tile(index: Array) -> Array:
        return tape.tile(lanes.cell + index * TILE, lanes.cell + lanes.steps)

    def fill(state: tuple[Array, Array], tile: Array, index: Array) -> tuple[Array, Array]:
        rows, observed = state
        rows = lax.dynamic_update_slice_in_dim(
            rows, jnp.swapaxes(tile, 0, 1), index * TILE, 0, allow_negative_indices=False
        )
        return rows, observed | jnp.any(tile.reshape(plan.width, TILE, -1)[..., 0] < jnp.inf, 1)

    def forward(state: tuple, row: Array, time: Array) -> tuple:
        (message, bits), filtered = state
        return advance((message, bits), row, transition, emitter, plan.fixed), with_row(
            filtered, time, message
        )

    num_tiles = 1 if plan.fixed else for_all(-(-jnp.max(lanes.steps) // TILE))
    # A tile travels in the loop's state, or XLA would mask it while transposing it, which does not vectorise.
    empty = room.rows, jnp.zeros(plan.width, bool)
    rows, observed = scan_rows(fill, empty, load_tile, num_tiles, unroll=plan.fixed)
    scan = functools.partial(scan_rows, count=num_tiles * TILE, unroll=plan.fixed)

    entering, leaving = messages
    start = (entering, jnp.zeros_like(entering[:, :1])), room.messages
    old_bits = (lambda state: state[0][1]) if plan.keep_old and emitter.on_edges else None
    (message, bits), filtered = scan(forward, start, functools.partial(row_of, rows), keep_old=old_bits)
    last = message[0] * leaving
    first, counts, sums = _backward(
        last / add_up(last)[None],
        transition,
        lambda time: (row_of(filtered, time), row_of(rows, time)),
        functools.partial(scan, keep_old=(lambda state: state) if plan.keep_old else None),
        emitter,
        None if key is None else Streams.named(key, lanes.cell),
    )
    log_scale = bits[0] * math.log(2) + jnp.log(add_up(each_state(message[0])))
    first = jnp.where(lanes.before[None] == 0, first, 0)
    totals = _Totals(log_scale, observed[None].astype(last.dtype), first, jnp.swapaxes(counts, 1, 2), sums)
    return totals, _Room(rows, filtered)


def _each_block(work: Callable, lanes: Lanes, plan: Plan, inputs: Any, blank: Array, room: Any) -> Array:
    """The results of `work(lanes, inputs, room) -> (result, room)` on every block in use. Lanes come last."""
    if plan.num_blocks == 1:
        return work(lanes, inputs, room)[0]

    def block(index: Array, state: tuple) -> tuple:
        results, room = state
        at = index * plan.width
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, at, plan.width, -1), (lanes, inputs))
        result, room = work(*own, room)
        return lax.dynamic_update_slice_in_dim(results, result, at, -1), room

    in_use = for_all(jnp.sum(lanes.steps[:: plan.width] > 0, dtype=jnp.int32))
    return lax.fori_loop(jnp.int32(0), in_use, block, (blank, room))[0]


def _chain_totals(
    opening: Array, transition: Array, spans: Spans, emitter: Emitter, plan: Plan, key: PRNGKeyArray | None
) -> _Totals:
    """Lay the chains out in lanes, pass messages across the cuts, smooth each lane, and add the lanes up.

    Every leaf of the result is `[chains, rows, ...]`.
    """
    tape, dtype, num_states = spans.tape, opening.dtype, opening.shape[1]
    lanes, last_lane = Lanes.of(spans.starts, spans.lengths, plan)

    def through(own: Lanes, *_: None) -> tuple[Array, None]:
        return transfer_matrices(
            transition[..., own.chain], tape, own, emitter.on_lanes(own.chain), plan
        ), None

    blank = jnp.ones((num_states, num_states, len(lanes.chain)), dtype)
    transfer = _each_block(through, lanes, plan, None, blank, None)
    messages = boundaries(opening.T[None, :, lanes.chain], transfer, lanes, plan)
    if key is not None:
        uniform = Streams.named(key, lanes.cell).uniform(1, dtype)
        messages = drawn_boundaries(messages, transfer, lanes, uniform, plan)

    @jax.jit  # Traced once, for its shapes and for the loop.
    def smooth(own: Lanes, messages: tuple, room: _Room) -> tuple[_Totals, _Room]:
        totals, room = _smooth(
            own, messages, transition[..., own.chain], tape, emitter.on_lanes(own.chain), room, plan, key
        )
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 1, 0), totals), room

    def as_matrix(own: Lanes, messages: tuple, room: _Room) -> tuple[Array, _Room]:
        totals, room = smooth(own, messages, room)
        return flatten(totals, 1)[0].T, room

    # Not `lax.empty`, which any enclosing `vmap` batches, and with it the loops.
    room = _Room(
        jnp.zeros((plan.depth, plan.width, *tape.values.shape[1:]), tape.values.dtype),
        jnp.zeros((plan.depth, 1, num_states, plan.width), dtype),
    )
    one_block = jax.tree.map(lambda array: array[..., : plan.width], (lanes, messages))
    shapes, _ = jax.eval_shape(smooth, *one_block, room)
    like, unflatten = flatten(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, dtype), shapes), 1)
    blank = jnp.zeros((like.shape[1], len(lanes.chain)), dtype)
    totals = accumulate(
        jnp.add, _each_block(as_matrix, lanes, plan, messages, blank, room), lanes.before, plan
    )
    return unflatten(jnp.where(spans.lengths[:, None] > 0, totals.T[last_lane], 0))


def forward_backward_batched(
    log_initial: Float[Array, "chains states"],
    log_transition: Float[Array, "chains states states"],
    spans: Spans,
    emitter: Emitter,
    plan: Plan,
    key: PRNGKeyArray | None = None,
) -> BatchedPosterior:
    """Forward-backward for every chain of a batch. Not meant to be differentiated.

    Args:
        log_initial: each chain's initial log-weights.
        log_transition: each chain's transition log-weights. One of -inf is raised, but never counted.
        spans: each chain's frames.
        emitter: gives the weights and the statistics of a row with a lane for each chain.
        plan: a layout with room for them.
        key: draw one path for each chain, and return its counts and sums in place of their expectations.
            That needs a `DrawingEmitter`, and chains that share no frame. `log_normalizer` is then NaN.

    Returns:
        Each chain's summaries. They are all zero for a chain with no observation.
    """
    dtype = log_initial.dtype
    log_floor = -FLOOR_BITS[dtype.name] * math.log(2)
    top = jnp.max(log_transition, (1, 2))
    relative = log_transition - top[:, None, None]
    transition = jnp.moveaxis(jnp.exp(jnp.maximum(relative, log_floor)), 0, -1)

    # Unless frames lie on the edges, no transition leads to frame 0. It joins the start, in log space.
    log_start, observed = log_initial, jnp.zeros((len(top), 1), bool)
    if not emitter.on_edges:
        row = spans.tape.read(spans.starts, spans.lengths > 0)
        observed = read_row(row)[1].T
        log_start += jnp.where(observed, emitter.log_weights(row)[0].T, 0)
        spans = Spans(spans.tape, spans.starts + 1, jnp.maximum(spans.lengths - 1, 0))
    opening = jax.nn.softmax(log_start)
    totals = _chain_totals(opening, transition, spans, emitter, plan, key)
    if key is not None:
        streams = Streams.of_shape(jax.random.fold_in(key, 1), top.shape)
        opening = draw_one_hot(opening.T, streams.uniform(0, dtype)).T
    first, counts, sums = (
        jnp.where(spans.lengths[:, None] > 0, totals.first, opening),
        totals.counts,
        totals.sums,
    )
    if not emitter.on_edges:
        terms = (
            emitter.sums(row, first.T[None])
            if key is None
            else typing.cast(DrawingEmitter, emitter).drawn_sums(
                row, first.T[None], functools.partial(streams.uniform, dtype=dtype)
            )
        )
        sums = jax.tree.map(
            lambda total, term: total + jnp.where(align(observed, total), jnp.moveaxis(term, 1, 0), 0),
            sums,
            terms,
        )

    raised = relative < log_floor
    underflow = jnp.sum(jnp.where(raised, counts, 0), (1, 2))
    counts = jnp.where(jnp.isneginf(log_transition), 0, counts)
    excess = jnp.where(raised & (counts < REVIVAL_COUNT), -counts * jnp.expm1(relative - log_floor), 0)
    log_normalizer = (
        jax.nn.logsumexp(log_start, 1)
        + (totals.log_scale[:, 0] + spans.lengths.astype(dtype) * top)
        - jnp.sum(excess, (1, 2))
    )
    if key is not None:
        log_normalizer = jnp.full_like(log_normalizer, jnp.nan)
    counted = (observed | (totals.observed > 0))[:, 0]
    log_normalizer, first, counts, underflow = (
        jnp.where(align(counted, part), part, 0)
        for part in (log_normalizer, first, counts - excess, underflow)
    )
    return BatchedPosterior(log_normalizer, first, counts, sums, underflow)
