"""A mixture of trees over the same discrete variables, by EM with Chow-Liu trees.

`data` is `[rows, nodes]`, with outcomes numbered from 0, and NaN where one is missing.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hbjax.models.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.mixture_steps import share_out
from hbjax.models.rows import Rows, num_outcomes_of
from hbjax.models.tree_messages import (
    Evidence,
    Tree,
    checked_parents,
    draw,
    evidence_of,
    log_likelihood,
    random_tables,
)
from hbjax.numerics import Solution
from hbjax.numerics.checks import check_whole_number
from hbjax.numerics.matrices import einsum
from hbjax.numerics.trees import as_key, take

__all__ = [
    "TreeMixture",
    "fit",
    "init",
    "log_density",
    "responsibilities",
    "robinson_foulds",
    "sample",
    "step",
]

MIN_PROBABILITY = 1e-10
"""The floor on the probability of a pair of outcomes, so that a row can always change its component."""

Pairs = Float[Array, "nodes outcomes nodes outcomes"]


@final
class TreeMixture(eqx.Module):
    """The probability of each component, and the trees along a leading axis. Node 0 is every tree's root."""

    weights: Float[Array, " components"]
    trees: Tree


def _pair_counts(tree: Tree, evidence: Evidence, weights: Float[Array, " rows"], complete: bool) -> Pairs:
    """With missing values, the derivatives of the log likelihood in the log evidence give their moments."""
    if complete:
        return einsum("van,ubn->vaub", evidence * weights[None, None], evidence)

    def marginals(tilt: Float[Array, "nodes outcomes"]) -> Evidence:
        tilted = evidence * jnp.exp(tilt)[..., None]
        return tilted * jax.grad(lambda own: jnp.sum(log_likelihood(tree, own)))(tilted)

    means, linear = jax.linearize(marginals, jnp.zeros_like(evidence[..., 0]))
    tilts = jnp.eye(means[..., 0].size, dtype=means.dtype).reshape(-1, *means.shape[:2])
    covariance = lax.map(lambda tilt: jnp.sum(linear(tilt) * weights[None, None], -1), tilts).reshape(
        means.shape[:2] * 2
    )
    return covariance + einsum("van,ubn->vaub", means * weights[None, None], means)


def _chow_liu(counts: Pairs) -> Tree:
    """The spanning tree of the greatest mutual information, by Prim's algorithm."""
    total = jnp.maximum(jnp.sum(counts[0, :, 0]), jnp.finfo(counts.dtype).tiny ** 0.5)
    joint = jnp.maximum(counts / total, MIN_PROBABILITY)
    first, second = jnp.sum(joint, 3, keepdims=True), jnp.sum(joint, 1, keepdims=True)
    information = lax.stop_gradient(jnp.sum(joint * jnp.log(joint / first / second), (1, 3)))

    def attach(_: Array, state: tuple[Bool[Array, " nodes"], Array, Array]) -> tuple[Array, Array, Array]:
        joined, parents, best = state
        node = jnp.argmax(jnp.where(joined, -jnp.inf, best)).astype(jnp.int32)
        joined = joined.at[node].set(True)
        better = ~joined & (information[node] > best)
        return joined, jnp.where(better, node, parents), jnp.where(better, information[node], best)

    nodes = jnp.arange(len(joint), dtype=jnp.int32)
    parents = lax.fori_loop(
        1, len(joint), attach, (nodes == 0, jnp.where(nodes == 0, nodes - 1, 0), information[0])
    )[1]
    tables = (
        joint[parents, :, nodes].at[0].set(jnp.broadcast_to(jnp.diag(joint[0, :, 0]), joint[0, :, 0].shape))
    )
    return Tree(parents, tables / jnp.sum(tables, -1, keepdims=True))


@eqx.filter_jit
def _begin(rows: Rows, key: PRNGKeyArray, size: int, num_outcomes: int) -> TreeMixture:
    (first, second), nodes = jax.random.split(key), jnp.arange(rows.values.shape[1], dtype=jnp.int32)
    parents = jnp.where(
        nodes[None] > 0, jax.random.randint(first, (size, len(nodes)), 0, nodes[None], jnp.int32), -1
    )
    tables = random_tables(second, (*parents.shape, num_outcomes, num_outcomes), rows.values.dtype)
    return TreeMixture(jnp.full(size, 1 / size, tables.dtype), Tree(parents, tables))


@jax.jit
def _expect(model: TreeMixture, rows: Rows) -> tuple[Float[Array, " rows"], Float[Array, "components rows"]]:
    logs = jax.vmap(log_likelihood, (0, None))(model.trees, evidence_of(rows, model.trees.tables.shape[-1]))
    return share_out(logs + jnp.log(model.weights)[:, None])


@jax.jit
def _advance(model: TreeMixture, rows: Rows) -> tuple[TreeMixture, Array]:
    (total, shares), evidence = _expect(model, rows), evidence_of(rows, model.trees.tables.shape[-1])
    shares = shares * rows.weights[None]
    trees = jax.vmap(lambda tree, own: _chow_liu(_pair_counts(tree, evidence, own, rows.seen is None)))(
        model.trees, shares
    )
    return TreeMixture(jnp.sum(shares, 1) / jnp.sum(shares), trees), rows.total(total)


@eqx.filter_jit
def _fit(rows: Rows, key: PRNGKeyArray, sizes: tuple[int, int], effort: Effort) -> Solution[TreeMixture]:
    run = solve(
        _advance,
        lambda *both: _begin(*both, *sizes),
        rows,
        key,
        effort,
        jnp.sum(rows.weights) * rows.values.shape[1],
    )
    return run.holding(take(run.value, jnp.argsort(-run.value.weights)))


def _sizes(rows: Rows, num_components: int, num_outcomes: int | None) -> tuple[int, int]:
    return check_whole_number("num_components", num_components, 1), num_outcomes_of(
        rows, "num_outcomes", num_outcomes
    )


def fit(
    data: Float[ArrayLike, "rows nodes"],
    num_components: int,
    *,
    key: int | PRNGKeyArray = 0,
    num_outcomes: int | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = 3 * NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[TreeMixture]:
    """Maximum likelihood, with the starts sieved after `trial_steps`. The heaviest component comes first."""
    rows, effort = Rows.table(data, weights, mask), Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(rows, as_key(key), _sizes(rows, num_components, num_outcomes), effort)


def init(
    data: Float[ArrayLike, "rows nodes"],
    num_components: int,
    *,
    key: int | PRNGKeyArray = 0,
    num_outcomes: int | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> TreeMixture:
    """Random trees with random tables."""
    rows = Rows.table(data, weights, mask)
    return _begin(rows, as_key(key), *_sizes(rows, num_components, num_outcomes))


def step(
    model: TreeMixture, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[TreeMixture, Float[Array, ""]]:
    """A step of EM, which chooses each tree afresh."""
    return _advance(model, model.trees.rows(data, weights, mask))


def log_density(
    model: TreeMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Of what was observed in each row."""
    return _expect(model, model.trees.rows(data, None, mask))[0]


def responsibilities(
    model: TreeMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows components"]:
    """The probability that each row came from each tree."""
    return _expect(model, model.trees.rows(data, None, mask))[1].T


def sample(
    model: TreeMixture, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Int[Array, "rows nodes"], Int[Array, " rows"]]:
    """New rows, and their components."""
    (first, second), size = jax.random.split(as_key(key)), check_whole_number("num_rows", num_rows, 1)
    labels = jax.random.categorical(first, jnp.log(model.weights), shape=(size,))
    return jax.vmap(draw)(take(model.trees, labels), jax.random.split(second, size)), labels


def _splits(parents: np.ndarray, labelled: frozenset[int]) -> set[frozenset[frozenset[int]]]:
    below: list[set[int]] = [set() for _ in parents]
    for start in labelled:
        node = start
        while node >= 0:
            below[node].add(start)
            node = parents[node]
    sides = (frozenset(own) for own, parent in zip(below, parents, strict=True) if parent >= 0)
    return {frozenset((side, labelled - side)) for side in sides if side and side != labelled}


def robinson_foulds(
    first: Int[ArrayLike, " nodes"], second: Int[ArrayLike, " nodes"], *, labelled: ArrayLike | None = None
) -> int:
    """How many ways of splitting the nodes by an edge only one of two trees has.

    Where the roots are is ignored.

    The trees are given by their `parents`. `labelled` lists the nodes that count, by default all.
    """
    trees = checked_parents(first), checked_parents(second)
    nodes = frozenset(range(len(trees[0])) if labelled is None else np.ravel(labelled).tolist())
    if (labelled is None and len(trees[0]) != len(trees[1])) or not nodes <= set(range(min(map(len, trees)))):
        raise ValueError(
            "Both trees must have every node that counts. List those that they share as labelled."
        )
    return len(_splits(trees[0], nodes) ^ _splits(trees[1], nodes))
