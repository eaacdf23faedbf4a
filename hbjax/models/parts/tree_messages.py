"""Discrete variables on a tree, and the pass from its leaves to its root."""

from __future__ import annotations

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hbjax.models.parts.rows import Rows, num_outcomes_of
from hbjax.numerics.trees import is_traced

Evidence = Float[Array, "nodes outcomes rows"]


@final
class Tree(eqx.Module):
    """A tree of V discrete variables with M outcomes each. `tree.make` builds one and checks it.

    In a `TreeMixture`, both fields have a leading axis of K components.

    Attributes:
        parents: each node's parent, `[V]`, with -1 at a root.
        tables: `[V, M, M]`, where `tables[v, a, b]` is the probability of b at node v given a at its parent.
            A root uses `tables[v, 0]`.
    """

    parents: Int[Array, "*batch nodes"]
    tables: Float[Array, "*batch nodes outcomes outcomes"]

    @property
    def leaves(self) -> Bool[Array, " nodes"]:
        """Whether each node is a leaf, which has no child, as booleans `[V]`."""
        return jnp.ones(len(self.parents) + 1, bool).at[self.parents].set(False)[:-1]

    def _rows(self, data: Any, weights: Any, mask: Any) -> Rows:
        """Data that were checked against the nodes and the outcomes."""
        rows = Rows.table(data, weights, mask).suiting(self.parents.shape[-1:], self.tables.dtype)
        num_outcomes_of(rows, "num_outcomes", self.tables.shape[-1])
        return rows

    @property
    def _upward(self) -> Int[Array, " nodes"]:
        """The nodes, each before its parent."""
        above = jnp.append(self.parents, -1)
        depth = (above >= 0).astype(above.dtype)
        for _ in range(len(self.parents).bit_length()):
            depth = depth + depth[above]
            above = above[above]
        return jnp.argsort(-depth[:-1])


def checked_parents(parents: Any) -> Any:
    if is_traced(parents):
        return parents
    listed = np.asarray(parents)
    if (
        listed.ndim != 1
        or listed.dtype.kind not in "iu"
        or not np.all((listed >= -1) & (listed < len(listed)))
    ):
        raise ValueError(
            f"parents must give each node the number of its parent, or -1 at a root; got {parents!r}."
        )
    above = np.append(listed, -1).astype(np.int32)
    for _ in range(len(listed).bit_length()):
        above = above[above]
    if np.any(above >= 0):
        raise ValueError(
            f"Node {np.argmax(above >= 0)} does not lead to a root, so parents has a cycle. Correct it."
        )
    return listed.astype(np.int32)


def evidence_of(rows: Rows, size: int) -> Evidence:
    """1 for each outcome that the data allow."""
    allowed = jax.nn.one_hot(rows.values.T.astype(jnp.int32), size, dtype=rows.values.dtype, axis=1)
    return jnp.where(jnp.isnan(rows.with_gaps()).T[:, None], 1, allowed)


def log_likelihood(tree: Tree, evidence: Evidence) -> Float[Array, " rows"]:
    """The roots are the children of one more node, whose outcome is 0."""

    def merge(inside: Evidence, node: Array) -> tuple[Evidence, Array]:
        merged = inside[tree.parents[node]] * jnp.sum(tree.tables[node][..., None] * inside[node][None], 1)
        peak = lax.stop_gradient(jnp.max(merged, 0))
        peak = jnp.where(peak > 0, peak, 1)
        return inside.at[tree.parents[node]].set(merged / peak[None]), jnp.log(peak)

    top = jnp.zeros_like(evidence[:1]).at[0, 0].set(1)
    inside, scales = lax.scan(merge, jnp.concatenate([evidence, top]), tree._upward)
    return jnp.sum(scales, 0) + jnp.log(inside[-1, 0])


def choice(key: PRNGKeyArray, odds: Float[Array, " outcomes"]) -> Int[Array, ""]:
    return jax.random.categorical(key, jnp.log(odds)).astype(jnp.int32)


def draw(tree: Tree, key: PRNGKeyArray) -> Int[Array, " nodes"]:
    """One outcome for every node."""

    def choose(values: Array, turn: tuple[Array, PRNGKeyArray]) -> tuple[Array, None]:
        node, key = turn
        return values.at[node].set(choice(key, tree.tables[node, values[tree.parents[node]]])), None

    size = len(tree.parents)
    turns = tree._upward[::-1], jax.random.split(key, size)
    return lax.scan(choose, jnp.zeros(size + 1, jnp.int32), turns)[0][:-1]


def random_tables(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    odds = jax.random.uniform(key, shape, dtype, 0.2, 1)
    return odds / jnp.sum(odds, -1, keepdims=True)
