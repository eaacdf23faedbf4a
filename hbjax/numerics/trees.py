"""Small operations on arrays and on pytrees whose leaves share their leading axes."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

Tree = TypeVar("Tree")
AnyArray = TypeVar("AnyArray", Array, np.ndarray)

Either = Array | np.ndarray
"""An array in a structure that is built on the host and also passes through `jit`."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_key(key: int | PRNGKeyArray) -> PRNGKeyArray:
    """A JAX key from an integer seed or from a key of either style."""
    if isinstance(key, int | np.integer):
        return jax.random.key(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
        if key.ndim == 1 and key.dtype == jnp.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be an integer or one JAX key, such as jax.random.key(0); got {key!r}.")


def seed_of(key: int | PRNGKeyArray) -> np.ndarray:
    """The words of a key, to seed NumPy with. Those of a small integer need no compilation."""
    if isinstance(key, int | np.integer) and 0 <= key < 2**31:
        return np.array([0, key], np.uint32)
    return np.asarray(jax.random.key_data(as_key(key)))


def as_floats(*values: Any) -> list[Array]:
    """The values as arrays of one floating-point type and one shape."""
    arrays = [jnp.asarray(value) for value in values]
    floats = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    dtype = jnp.result_type(float, *floats)
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    return [jnp.broadcast_to(array.astype(dtype), shape) for array in arrays]


def add_up(terms: Iterable[Array]) -> Array:
    """A sum written out. Inside a scan it fuses and vectorises, where a reduction would not."""
    return functools.reduce(jnp.add, terms)


def cast(tree: Tree, dtype: Any) -> Tree:
    """Every leaf in the given type."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def take(tree: Tree, index: Any) -> Tree:
    """`leaf[index]` for every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def take_on_host(tree: Tree, index: Any) -> Tree:
    """`take` in NumPy, since on the device each new shape would compile."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def stack_on_host(trees: Iterable[Tree]) -> Tree:
    """The trees as one, with a new leading axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def repeat(tree: Tree, size: int) -> Tree:
    """Every leaf repeated along a new leading axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), tree)


def align(array: AnyArray, like: Array | np.ndarray) -> AnyArray:
    """`array` with trailing axes added, so that it broadcasts against the leading axes of `like`."""
    return array.reshape(array.shape + (1,) * (like.ndim - array.ndim))


def is_observed(values: np.ndarray) -> Bool[np.ndarray, "traces frames"]:
    """Which frames have an entry that is not NaN."""
    return ~np.isnan(values) if values.ndim == 2 else ~np.isnan(values).reshape(*values.shape[:2], -1).all(-1)


def same_rank(*trees: Any) -> tuple:
    """The trees with leading axes added, so that the first leaves of all have one rank."""
    ranks = [jax.tree.leaves(tree)[0].ndim for tree in trees]
    return tuple(take(tree, (None,) * (max(ranks) - rank)) for tree, rank in zip(trees, ranks, strict=True))


def select(condition: Bool[Array, "..."], chosen: Tree, other: Tree) -> Tree:
    """`chosen` where `condition` holds and `other` elsewhere, along the leaves' leading axes."""
    return jax.tree.map(lambda a, b: jnp.where(align(condition, a), a, b), chosen, other)


def flatten(tree: Tree, rank: int = 0) -> tuple[Array, Callable[[Array], Tree]]:
    """The leaves side by side on one last axis, after `rank` shared ones, and the way back.

    The way back takes any leading axes, and holds no array.
    """
    leaves, structure = jax.tree.flatten(tree)
    shapes = [leaf.shape[rank:] for leaf in leaves]
    sizes = [math.prod(shape) for shape in shapes]

    def unflatten(flat: Array) -> Tree:
        parts = jnp.split(flat, np.cumsum(sizes)[:-1], -1)
        return jax.tree.unflatten(
            structure,
            [part.reshape(flat.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)],
        )

    rows = [leaf.reshape((*leaf.shape[:rank], size)) for leaf, size in zip(leaves, sizes, strict=True)]
    return jnp.concatenate(rows, -1), unflatten
