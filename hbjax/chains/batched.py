"""Forward-backward with statistics for a whole batch, tuned for XLA.

It works on probabilities, not logarithms, in the layout of `lanes`. What makes it fast:

- Lanes are the last axis, and sums over states are written out, so every kernel vectorises.
- The current row travels in the scan's state (see `scanning`).
- Messages are rescaled by powers of two, which costs no logarithm and loses no digit.
- Log-weights are computed inside the scan. A fresh array the size of the data costs page faults.
- Statistics are summed on the way back, from the filtered probabilities alone.

Probabilities can underflow. So that this never matters, transition weights are raised to a floor,
and the expected use of the raised transitions is returned: it bounds the error that the floor made.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from hbjax.chains.lanes import Lanes, read_row
from hbjax.chains.scanning import scan_rows
from hbjax.numerics.trees import align

FLOOR_BITS = {"float32": 48, "float64": 400}
"""The floor on a transition weight is 2^-bits of the chain's largest. Three such factors, with one
to spare above 1, stay inside the type's range."""

REVIVAL_COUNT = 0.1
"""A raised transition that a chain uses this much keeps its count, from which an M-step gives it
real weight. Smaller counts are scaled back to the true weight."""


class BatchedPosterior(NamedTuple):
    """Summaries of each chain's distribution over paths.

    Attributes:
        log_normalizer: the logarithm of the summed weight of all paths.
        first: the state probabilities of frame 0.
        transition_counts: the expected number of steps from each row to each column.
        sums: the statistics of frames 1 and later, weighted by their state probabilities.
        doubt: the expected number of steps on raised transitions. The result is exact to about this.
    """

    log_normalizer: Float[Array, " chains"]
    first: Float[Array, "chains states"]
    transition_counts: Float[Array, "chains states states"]
    sums: PyTree[Float[Array, "chains states ..."]]
    doubt: Float[Array, " chains"]


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _largest(terms: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)


def _states(array: Array) -> list[Array]:
    """`[..., states, lanes]` as one `[..., 1, lanes]` array a state."""
    return [lax.index_in_dim(array, k, -2 % array.ndim) for k in range(array.shape[-2])]


def _product(rows: Float[Array, "rows states lanes"], matrix: Float[Array, "states states lanes"]) -> Array:
    return _add(column * matrix[k][None] for k, column in enumerate(_states(rows)))


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """2^-n and n, for the n that brings a positive x between 1 and 2."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    biased = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    factor = lax.bitcast_convert_type((2 * bias - biased) << info.nmant, x.dtype)
    return factor, (biased - bias).astype(x.dtype)


def _forward(
    start: Float[Array, "rows states lanes"], transition: Array, frames: Array, log_weights: Callable
) -> tuple[Array, Array, Array]:
    """Push each row of `start` through its lane.

    Returns the final messages, the base-2 logarithms of the factors taken out of them, and the message
    before every step.
    """

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        message, log_scale = state
        idle, seen = read_row(row)
        logs = jnp.where(seen, log_weights(row), 0)[None]
        peak = jnp.max(logs, 1, keepdims=True)
        factor, exponent = _split_exponent(_add(_states(message)))
        moved = jnp.where(idle[None], message, _product(message, transition)) * factor * jnp.exp(logs - peak)
        # The rows of a transfer matrix share their peaks, which would only blur their exponents.
        taken = exponent if len(start) > 1 else exponent + peak / math.log(2)
        return (moved, log_scale + taken), message

    (message, log_scale), filtered = scan_rows(step, (start, jnp.zeros_like(start[:, :1])), frames)
    return message, log_scale, filtered


def _boundaries(
    start: Array, transition: Array, frames: Array, log_weights: Callable, lanes: Lanes
) -> tuple[Array, Array]:
    """The forward message that enters each chunk and the backward message that leaves it."""
    num_states = len(transition)
    headroom = 2.0 ** FLOOR_BITS[start.dtype.name]

    def rescale(matrix: Array) -> Array:
        return matrix * (headroom / _add(_states(_add(matrix))))[None]

    identity = jnp.broadcast_to(jnp.eye(num_states, dtype=start.dtype)[..., None], transition.shape)
    rows, exponents, _ = _forward(identity, transition, frames, log_weights)
    transfer = rescale(rows * headroom * jnp.exp2(exponents - _largest(exponents)[None]))

    def through(reverse: bool) -> Array:
        products = lanes.accumulate(lambda a, b: rescale(_product(a, b)), transfer, reverse=reverse)
        return jnp.roll(products, -1 if reverse else 1, -1)

    entering = jnp.where(lanes.before[None, None] > 0, _product(start, through(False)), start)
    leaving = jnp.where(lanes.after[None] > 0, _add(_states(through(True)))[:, 0], 1)
    return entering / _add(_states(entering)), leaving


def _backward(last: Array, transition: Array, filtered: Array, frames: Array, statistics: Callable) -> tuple:
    """From the last frame's state probabilities to the first's, summing pairs and statistics."""
    reverse = jnp.swapaxes(transition, 0, 1)

    def step(state: tuple, rows: tuple[Array, Array]) -> tuple[tuple, None]:
        marginal, pairs, sums = state
        previous, row = rows
        idle, seen = read_row(row)

        def add(total: Array, term: Array) -> Array:
            return total + jnp.where(align(seen, term), align(marginal, term) * term, 0)

        ratio = jnp.where(idle, 0, marginal) / _product(previous, transition)[0]
        earlier = jnp.where(idle, marginal, (previous * _product(ratio[None], reverse))[0])
        pairs += previous[0, :, None] * ratio[None]
        return (earlier, pairs, jax.tree.map(add, sums, statistics(row))), None

    terms = jax.eval_shape(statistics, frames[0])
    zeros = jax.tree.map(lambda term: jnp.zeros(last.shape + term.shape[2:], last.dtype), terms)
    start = (last, jnp.zeros_like(transition), zeros)
    (first, pairs, sums), _ = scan_rows(step, start, (filtered, frames), reverse=True)
    return first, pairs * transition, sums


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
    log_weights: Callable[[Float[Array, "lanes ..."]], Float[Array, "states lanes"]],
    statistics: Callable[[Float[Array, "lanes ..."]], PyTree[Float[Array, "states lanes ..."]]],
) -> BatchedPosterior:
    """Forward-backward for every chain of a batch. Not meant to be differentiated.

    Args:
        log_start: the initial log-weights plus the log-weights of frame 0.
        log_transition: each chain's transition log-weights.
        frames: the later frames, from `lanes.pack`.
        lanes: the layout.
        log_weights, statistics: of one row of `frames`. They count only where a lane has an observation.
    """
    log_floor = -FLOOR_BITS[frames.dtype.name] * math.log(2)
    top = jnp.max(log_transition, (1, 2))
    relative = log_transition - top[:, None, None]
    transition = lanes.spread(jnp.exp(jnp.maximum(relative, log_floor)))
    start = lanes.spread(jax.nn.softmax(log_start))[None]

    entering, leaving = start, jnp.ones_like(start[0])
    if lanes.plan.split:
        entering, leaving = _boundaries(start, transition, frames, log_weights, lanes)
    message, bits, filtered = _forward(entering, transition, frames, log_weights)
    last = message[0] * leaving
    first, counts, sums = _backward(last / _add(last)[None], transition, filtered, frames, statistics)

    log_scale = bits[0] * math.log(2) + jnp.log(_add(_states(message[0])))
    log_scale += (lanes.steps.astype(top.dtype) * lanes.spread(top))[None]
    log_scale, counts, sums = _chain_totals(lanes, (log_scale, jnp.swapaxes(counts, 1, 2), sums))

    raised = relative < log_floor
    doubt = jnp.sum(jnp.where(raised, counts, 0), (1, 2))
    excess = jnp.where(raised & (counts < REVIVAL_COUNT), -counts * jnp.expm1(relative - log_floor), 0)
    total = jax.nn.logsumexp(log_start, 1) + log_scale[:, 0] - jnp.sum(excess, (1, 2))
    return BatchedPosterior(total, first.T[lanes.first], counts - excess, sums, doubt)
