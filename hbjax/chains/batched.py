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
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from hbjax.chains.lanes import Lanes, read_row
from hbjax.chains.scanning import scan_rows
from hbjax.numerics.trees import add_up, align

FLOOR_BITS = {"float32": 48, "float64": 400}
"""The floor on a transition weight is 2^-bits of the chain's largest. Three such factors, with one
to spare above 1, stay inside the type's range."""

REVIVAL_COUNT = 0.1
"""A raised transition that a chain uses this much keeps its count, from which an M-step gives it
real weight. Smaller counts are scaled back to the true weight."""


class Emitter(Protocol):
    """What the kernel asks about one row of frames. The answers count only where a lane has an observation.

    A frame's weight depends on the state that its step arrives in (`sources` is 1) or, if `on_edges`,
    also on the state that the step leaves (`sources` is the number of states).
    """

    @property
    def on_edges(self) -> bool: ...

    def weights(
        self, row: Float[Array, "lanes ..."]
    ) -> tuple[Float[Array, "sources states lanes"], Float[Array, "1 lanes"]]:
        """Weights whose largest is about 1, and the logarithm of the factor taken out of them."""

    def sums(
        self, row: Float[Array, "lanes ..."], shares: Float[Array, "sources states lanes"]
    ) -> PyTree[Float[Array, "_ lanes ..."]]:
        """What the frames add to the statistics, given the posterior probability of each weight."""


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


def _largest(terms: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)


def _states(array: Array) -> list[Array]:
    """`[..., states, lanes]` as one `[..., 1, lanes]` array a state."""
    return [lax.index_in_dim(array, k, -2 % array.ndim) for k in range(array.shape[-2])]


def _product(rows: Float[Array, "rows states lanes"], matrix: Float[Array, "states states lanes"]) -> Array:
    return add_up(column * matrix[k][None] for k, column in enumerate(_states(rows)))


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """2^-n and n, for the n that brings a positive x between 1 and 2."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    factor = lax.bitcast_convert_type((2 * bias - biased) << info.nmant, x.dtype)
    return factor, (biased - bias).astype(x.dtype)


def _forward(
    start: Float[Array, "rows states lanes"], transition: Array, frames: Array, emitter: Emitter
) -> tuple[Array, Array, Array]:
    """Push each row of `start` through its lane.

    Returns the final messages, the base-2 logarithms of the factors taken out of them, and the message
    before every step.
    """

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        message, log_scale = state
        idle, seen = read_row(row)
        weights, peak = emitter.weights(row)
        weights, peak = jnp.where(seen[None], weights, 1), jnp.where(seen, peak, 0)[None]
        factor, exponent = _split_exponent(add_up(_states(message)))
        if emitter.on_edges:
            moved = jnp.where(idle[None], message, _product(message, transition * weights)) * factor
        else:
            moved = jnp.where(idle[None], message, _product(message, transition)) * factor * weights
        # The rows of a transfer matrix share their peaks, which would only blur their exponents.
        taken = exponent if len(start) > 1 else exponent + peak / math.log(2)
        return (moved, log_scale + taken), message

    (message, log_scale), filtered = scan_rows(step, (start, jnp.zeros_like(start[:, :1])), frames)
    return message, log_scale, filtered


def _boundaries(
    start: Array, transition: Array, frames: Array, emitter: Emitter, lanes: Lanes
) -> tuple[Array, Array]:
    """The forward message that enters each chunk and the backward message that leaves it."""
    num_states = len(transition)
    headroom = 2.0 ** FLOOR_BITS[start.dtype.name]

    def rescale(matrix: Array) -> Array:
        return matrix * (headroom / add_up(_states(add_up(matrix))))[None]

    identity = jnp.broadcast_to(jnp.eye(num_states, dtype=start.dtype)[..., None], transition.shape)
    rows, exponents, _ = _forward(identity, transition, frames, emitter)
    transfer = rescale(rows * headroom * jnp.exp2(exponents - _largest(exponents)[None]))

    def through(reverse: bool) -> Array:
        products = lanes.accumulate(lambda a, b: rescale(_product(a, b)), transfer, reverse=reverse)
        return jnp.roll(products, -1 if reverse else 1, -1)

    entering = jnp.where(lanes.before[None, None] > 0, _product(start, through(False)), start)
    leaving = jnp.where(lanes.after[None] > 0, add_up(_states(through(True)))[:, 0], 1)
    return entering / add_up(_states(entering)), leaving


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


def _backward(last: Array, transition: Array, filtered: Array, frames: Array, emitter: Emitter) -> tuple:
    """From the last frame's state probabilities to the first's, summing pairs and statistics."""
    reverse = jnp.swapaxes(transition, 0, 1)

    def through_states(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        # The frame's weight cancels, and the pairs get their factor `transition` after the scan.
        ratio = marginal / _product(previous, transition)[0]
        earlier = (previous * _product(ratio[None], reverse))[0]
        return earlier, previous[0, :, None] * ratio[None], marginal[None]

    def through_edges(marginal: Array, previous: Array, row: Array) -> tuple[Array, Array, Array]:
        moves = transition * jnp.where(read_row(row)[1][None], emitter.weights(row)[0], 1)
        ratio = marginal / jnp.maximum(_product(previous, moves)[0], jnp.finfo(marginal.dtype).tiny)
        pairs = previous[0, :, None] * moves * ratio[None]
        return add_up(_states(pairs))[:, 0], pairs, pairs

    def step(state: tuple, rows: tuple[Array, Array]) -> tuple[tuple, None]:
        marginal, counts, sums = state
        previous, row = rows
        idle, seen = read_row(row)
        step_back = through_edges if emitter.on_edges else through_states
        earlier, pairs, shares = step_back(jnp.where(idle, 0, marginal), previous, row)
        terms = _stacked(jax.tree.leaves(emitter.sums(row, shares)), groups)
        sums = [
            total + jnp.where(align(seen[None], new), new, 0) for total, new in zip(sums, terms, strict=True)
        ]
        return (jnp.where(idle, marginal, earlier), counts + pairs, sums), None

    leaves, structure = jax.tree.flatten(
        jax.eval_shape(lambda: emitter.sums(frames[0], transition if emitter.on_edges else last[None]))
    )
    groups = {
        leaf.shape: [n for n, other in enumerate(leaves) if other.shape == leaf.shape] for leaf in leaves
    }
    zeros = [jnp.zeros((len(members), *shape), last.dtype) for shape, members in groups.items()]
    start = (last, jnp.zeros_like(transition), zeros)
    (first, counts, sums), _ = scan_rows(step, start, (filtered, frames), reverse=True)
    for members, stack in zip(groups.values(), sums, strict=True):
        for n, total in zip(members, stack, strict=True):
            leaves[n] = total
    return first, counts if emitter.on_edges else counts * transition, jax.tree.unflatten(structure, leaves)


def _chain_totals(lanes: Lanes, parts: Any) -> Any:
    """Sum `[rows, lanes, ...]` leaves over each chain's lanes, all in one pass, to `[chains, rows, ...]`."""
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda a: jnp.moveaxis(a, 1, -1), parts))
    flat = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
    totals = lax.split(lanes.total(jnp.concatenate(flat)), [len(part) for part in flat], 1)
    return jax.tree.unflatten(
        structure, [t.reshape(-1, *leaf.shape[:-1]) for t, leaf in zip(totals, leaves, strict=True)]
    )


def forward_backward_batched(
    log_start: Float[Array, "chains states"],
    log_transition: Float[Array, "chains states states"],
    frames: Float[Array, "depth lanes ..."],
    lanes: Lanes,
    emitter: Emitter,
) -> BatchedPosterior:
    """Forward-backward for every chain of a batch. Not meant to be differentiated.

    Args:
        log_start: the initial log-weights plus the log-weights of frame 0.
        log_transition: each chain's transition log-weights. One of -inf is raised, but never counted.
        frames: the later frames, from `lanes.pack`.
        lanes: the layout.
        emitter: the weights and the statistics of a row of `frames`.
    """
    log_floor = -FLOOR_BITS[frames.dtype.name] * math.log(2)
    top = jnp.max(log_transition, (1, 2))
    relative = log_transition - top[:, None, None]
    transition = lanes.spread(jnp.exp(jnp.maximum(relative, log_floor)))
    start = lanes.spread(jax.nn.softmax(log_start))[None]

    entering, leaving = start, jnp.ones_like(start[0])
    if lanes.plan.split:
        entering, leaving = _boundaries(start, transition, frames, emitter, lanes)
    message, bits, filtered = _forward(entering, transition, frames, emitter)
    last = message[0] * leaving
    first, counts, sums = _backward(last / add_up(last)[None], transition, filtered, frames, emitter)

    log_scale = bits[0] * math.log(2) + jnp.log(add_up(_states(message[0])))
    log_scale += (lanes.steps.astype(top.dtype) * lanes.spread(top))[None]
    log_scale, counts, sums = _chain_totals(lanes, (log_scale, jnp.swapaxes(counts, 1, 2), sums))

    raised = relative < log_floor
    doubt = jnp.sum(jnp.where(raised, counts, 0), (1, 2))
    counts = jnp.where(jnp.isneginf(log_transition), 0, counts)
    excess = jnp.where(raised & (counts < REVIVAL_COUNT), -counts * jnp.expm1(relative - log_floor), 0)
    total = jax.nn.logsumexp(log_start, 1) + log_scale[:, 0] - jnp.sum(excess, (1, 2))
    return BatchedPosterior(total, first.T[lanes.first], counts - excess, sums, doubt)
