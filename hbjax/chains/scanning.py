"""Loops over the rows of a layout, arranged so that XLA makes few and fast kernels of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree


@custom_vmap
def for_all(x: Array) -> Array:
    """`x` or, under `vmap`, its largest value in the batch.

    A loop whose length differs within a batch would copy its whole state at every step.
    """
    return x


@for_all.def_vmap
def _largest_in_batch(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return for_all(jnp.max(x, 0) if batched[0] else x), False


def row_of(table: Array, time: Int[Array, ""]) -> Array:
    """`table[time]`, clamped."""
    return lax.dynamic_index_in_dim(table, time, 0, False, allow_negative_indices=False)


def with_row(table: Array, time: Int[Array, ""], row: Array) -> Array:
    """`table` with `row` at `time`."""
    return lax.dynamic_update_index_in_dim(table, row, time, 0, allow_negative_indices=False)


def _after(results: PyTree[Array], time: Int[Array, ""]) -> Int[Array, ""]:
    """`time`, computed so that it seems to depend on `results`.

    The next row can then overwrite the current one. Otherwise XLA copies every row twice, to be
    safe. `lax.optimization_barrier` does not help: it is removed before the copies are placed.
    """
    probe = sum(leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(results))
    # A division, because XLA would repeat anything cheaper inside each kernel that uses the result.
    return lax.div(time, 1 + for_all(jnp.isnan(probe) & (time < -1)).astype(time.dtype))


def scan_rows(
    step: Callable[[Any, Any, Array], Any],
    start: Any,
    load: Callable[[Array], PyTree[Array]],
    count: Int[Array, ""] | int,
    *,
    reverse: bool = False,
    unroll: bool = False,
    keep_old: Callable[[Any], PyTree[Array]] | None = None,
) -> Any:
    """The state after `step(state, load(time), time)` for each time from 0 to before `count`.

    Each row is loaded a step ahead and travels in the state. On a CPU, XLA does not vectorise a kernel that
    slices, and it would fuse the slice into the arithmetic. With `unroll`, which needs a static `count`,
    the steps are written out instead, so that a GPU does several of them in one launch.

    No kernel may write over the part of the old state that `keep_old` picks. That costs a copy, but XLA's
    older code generator does not vectorise a kernel whose output is also one of its inputs.
    """
    if unroll:
        times = jnp.arange(count, dtype=jnp.int32)
        return lax.scan(
            lambda state, time: (step(state, load(time), time), None), start, times, None, reverse, True
        )[0]

    def body(carry: tuple) -> tuple:
        time, state, row = carry
        following = step(state, row, time)
        time = _after((following, keep_old and keep_old(state)), time + (-1 if reverse else 1))
        return time, following, load(time)

    first = jnp.int32(count - 1 if reverse else 0)
    _, last, _ = lax.while_loop(
        lambda carry: carry[0] >= 0 if reverse else carry[0] < count, body, (first, start, load(first))
    )
    return last
