"""A scan over the rows of large arrays, arranged so that XLA makes few and fast kernels of its body."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree


def _after(results: PyTree[Array], time: Int[Array, ""]) -> Int[Array, ""]:
    """`time`, computed so that it seems to depend on `results`.

    The next row can then overwrite the current one. Otherwise XLA copies every row twice, to be
    safe. `lax.optimization_barrier` does not help: it is removed before the copies are placed.
    """
    probe = sum(leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(results))
    # A division, because XLA would repeat anything cheaper inside each kernel that uses the result.
    return lax.div(time, 1 + (jnp.isnan(probe) & (time < -1)).astype(time.dtype))


def scan_rows(step: Callable, start: Any, rows: PyTree[Array], *, reverse: bool = False) -> tuple[Any, Any]:
    """As `lax.scan(step, start, rows)`, but each row is loaded a step ahead and travels in the state.

    XLA does not vectorise a kernel that slices, and it would fuse the slice into the arithmetic.
    """
    depth = len(jax.tree.leaves(rows)[0])
    first = jnp.int32(depth - 1 if reverse else 0)

    def load(time: Array) -> PyTree[Array]:
        return jax.tree.map(
            lambda a: lax.dynamic_index_in_dim(a, time, 0, False, allow_negative_indices=False), rows
        )

    def body(carry: tuple) -> tuple:
        time, state, row, outputs = carry
        state, output = step(state, row)
        outputs = jax.tree.map(
            lambda a, new: lax.dynamic_update_index_in_dim(a, new, time, 0, allow_negative_indices=False),
            outputs,
            output,
        )
        time = _after((state, outputs), time + (-1 if reverse else 1))
        return time, state, load(time), outputs

    step = jax.jit(step)  # Traced once, for its shapes and for the loop.
    shapes = jax.eval_shape(step, start, load(first))[1]
    # Not `lax.empty`, which any enclosing `vmap` batches, and with it this whole loop.
    outputs = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), shapes)
    _, state, _, outputs = lax.while_loop(
        lambda carry: carry[0] >= 0 if reverse else carry[0] < depth,
        body,
        (first, start, load(first), outputs),
    )
    return state, outputs
