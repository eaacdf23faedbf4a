"""A mixture of trees of unknown shape over the same discrete variables.

Each of the K components is a `tree` model on the V columns of the data, whose M outcomes are numbered from 0.
`fit` learns both the edges and the probability tables, and `robinson_foulds` compares the shapes of two
trees.
"""

from __future__ import annotations

import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.mixture_steps import for_trials, share_out
from hbjax.models.parts.rows import Rows, num_outcomes_of
from hbjax.models.parts.seeding import draw_by_weight
from hbjax.models.parts.tree_messages import (
    Evidence,
    Tree,
    checked_parents,
    draw,
    evidence_of,
    log_likelihood,
    random_tables,
)
from hbjax.numerics import Solution
from hbjax.numerics.matrices import einsum
from hbjax.numerics.trees import as_key, take
from hbjax.support.checks import check_whole_number

__all__ = [
    "TreeMixture",
    "fit",
    "init",
    "log_density",
    "memberships",
    "robinson_foulds",
    "sample",
    "step",
]

MIN_PROBABILITY = 1e-10
"""The floor on the probability of a pair of outcomes, so that a row can always change its component."""

NUM_SHAKES, SHAKEN_ROWS = 50, (16, 128)
"""A start takes this many steps on resamples, which grow between these numbers of rows for each tree."""

Pairs = Float[Array, "nodes outcomes nodes outcomes"]


@final
class TreeMixture(eqx.Module):
    """A mixture of K trees. Node 0 is the root of every one.

    Attributes:
        weights: the probability of each component, `[K]`.
        trees: a `tree.Tree` with a leading axis of components, so `parents` is `[K, V]` and `tables`
            `[K, V, M, M]`.
    """

    weights: Float[Array, " components"]
    trees: Tree


def _products(means: Evidence, weights: Float[Array, " rows"]) -> Pairs:
    return einsum("van,ubn->vaub", means * weights[None, None], means)


def _pair_counts(tree: Tree, evidence: Evidence, weights: Float[Array, " rows"], complete: bool) -> Pairs:
    """With missing values, the derivatives of the log likelihood in the log evidence give their moments."""
    if complete:
        return _products(evidence, weights)

    def marginals(tilt: Float[Array, "nodes outcomes"]) -> Evidence:
        tilted = evidence * jnp.exp(tilt)[..., None]
        return tilted * jax.grad(lambda tilts: jnp.sum(log_likelihood(tree, tilts)))(tilted)

    means, linear = jax.linearize(marginals, jnp.zeros_like(evidence[..., 0]))
    tilts = jnp.eye(means[..., 0].size, dtype=means.dtype).reshape(-1, *means.shape[:2])
    covariance = lax.map(lambda tilt: jnp.sum(linear(tilt) * weights[None, None], -1), tilts)
    return covariance.reshape(means.shape[:2] * 2) + _products(means, weights)


def _chow_liu(counts: Pairs) -> Tree:
    """The spanning tree of the greatest mutual information, by Prim's algorithm."""
    total = jnp.maximum(jnp.sum(counts[0, :, 0]), jnp.finfo(counts.dtype).tiny ** 0.5)
    joint = jnp.maximum(counts / total, MIN_PROBABILITY)
    first = jnp.sum(joint, 3, keepdims=True)
    second = jnp.sum(joint, 1, keepdims=True)
    information = lax.stop_gradient(jnp.sum(joint * jnp.log(joint / first / second), (1, 3)))

    def attach(_: Array, state: tuple[Bool[Array, " nodes"], Array, Array]) -> tuple[Array, Array, Array]:
        joined, parents, best = state
        node = jnp.argmax(jnp.where(joined, -jnp.inf, best)).astype(jnp.int32)
        joined = joined.at[node].set(True)
        better = ~joined & (information[node] > best)
        return joined, jnp.where(better, node, parents), jnp.where(better, information[node], best)

    nodes = jnp.arange(len(joint), dtype=jnp.int32)
    start = nodes == 0, jnp.where(nodes == 0, nodes - 1, 0), information[0]
    parents = lax.fori_loop(1, len(joint), attach, start)[1]
    root = joint[0, :, 0]
    tables = joint[parents, :, nodes].at[0].set(jnp.broadcast_to(jnp.diag(root), root.shape))
    return Tree(parents, tables / jnp.sum(tables, -1, keepdims=True))


@jax.jit
def _expect(model: TreeMixture, rows: Rows) -> tuple[Float[Array, " rows"], Float[Array, "components rows"]]:
    logs = jax.vmap(log_likelihood, (0, None))(model.trees, evidence_of(rows, model.trees.tables.shape[-1]))
    return share_out(logs + jnp.log(model.weights)[:, None])


@jax.jit
def _advance(model: TreeMixture, rows: Rows) -> tuple[TreeMixture, Array]:
    (total, responsibilities) = _expect(model, rows)
    evidence = evidence_of(rows, model.trees.tables.shape[-1])
    responsibilities = responsibilities * rows.weights[None]
    trees = jax.vmap(
        lambda tree, weights: _chow_liu(_pair_counts(tree, evidence, weights, rows.seen is None))
    )(model.trees, responsibilities)
    return TreeMixture(jnp.sum(responsibilities, 1) / jnp.sum(responsibilities), trees), rows.total(total)


def _shaken(model: TreeMixture, rows: Rows, key: PRNGKeyArray) -> TreeMixture:
    """After EM on small resamples. On all rows a wrong edge attracts those that bear it out, and so stays."""
    size, num_nodes, num_outcomes, _ = model.trees.tables.shape
    dtype = model.weights.dtype
    most = SHAKEN_ROWS[1] * size
    same = jnp.eye(num_nodes, dtype=bool)[:, None, :, None]
    even = jnp.where(same, jnp.eye(num_outcomes, dtype=dtype)[None, :, None], 1 / num_outcomes)

    def shake(model: TreeMixture, turn: tuple[PRNGKeyArray, Array]) -> tuple[TreeMixture, None]:
        some = take(rows, draw_by_weight(rows.weights, jax.random.uniform(turn[0], (most,), dtype)))
        responsibilities = jnp.where(
            jnp.arange(most, dtype=dtype)[None] < turn[1], _expect(model, some)[1], 0
        )
        evidence = evidence_of(some, num_outcomes)
        evidence /= jnp.sum(evidence, 1, keepdims=True)
        trees = jax.vmap(lambda weights: _chow_liu(_products(evidence, weights) + even))(responsibilities)
        return TreeMixture(model.weights, trees), None

    counts = size * np.geomspace(*SHAKEN_ROWS, NUM_SHAKES, dtype=dtype)
    return lax.scan(shake, model, (jax.random.split(key, NUM_SHAKES), counts))[0]


@eqx.filter_jit
def _begin(rows: Rows, key: PRNGKeyArray, sizes: tuple[int, int]) -> TreeMixture:
    (size, num_outcomes) = sizes
    keys = jax.random.split(key, 3)
    nodes = jnp.arange(rows.values.shape[1], dtype=jnp.int32)[None]
    parents = jnp.where(nodes > 0, jax.random.randint(keys[0], (size, nodes.size), 0, nodes, jnp.int32), -1)
    tables = random_tables(keys[1], (*parents.shape, num_outcomes, num_outcomes), rows.values.dtype)
    return _shaken(TreeMixture(jnp.full(size, 1 / size, tables.dtype), Tree(parents, tables)), rows, keys[2])


@eqx.filter_jit
def _fit(rows: Rows, key: PRNGKeyArray, sizes: tuple[int, int], effort: Effort) -> Solution[TreeMixture]:
    begin = functools.partial(_begin, sizes=sizes)
    count = jnp.sum(rows.weights) * rows.values.shape[1]
    run = solve(_advance, begin, rows, key, effort, count, for_trials(rows))
    return run._holding(take(run.value, jnp.argsort(-run.value.weights)))


def _sizes(rows: Rows, num_components: int, num_outcomes: int | None) -> tuple[int, int]:
    size = check_whole_number("num_components", num_components, 1)
    return size, num_outcomes_of(rows, "num_outcomes", num_outcomes)


def fit(
    data: Float[ArrayLike, "rows nodes"],
    num_components: int,
    *,
    key: int | PRNGKeyArray = 0,
    num_outcomes: int | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = 20 * NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[TreeMixture]:
    """Fit a mixture of trees by EM, in which each M-step chooses every tree afresh by the Chow-Liu algorithm.

    A wrong edge attracts the rows that bear it out, so there are many local optima. There are therefore many
    starts, and each first takes 50 steps on small resamples of the rows.

    Args:
        data: the outcomes, `[rows, V]`. NaN is missing.
        num_components: the number of trees, K.
        key: an integer seed or a JAX random key.
        num_outcomes: the number of outcomes, M. None means the largest in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is a `TreeMixture`, heaviest component first, and whose `objective` is the
        log likelihood in nats.

    Example:
        Two chains, 0-1-2-3 and 0-2-1-3, along which each node mostly copies the one before:

        >>> import numpy as np
        >>> from hbjax.models import tree_mixture
        >>> rng = np.random.default_rng(0)
        >>> moves = rng.choice(3, (2000, 4), p=[0.8, 0.15, 0.05])
        >>> rows = moves.cumsum(axis=1) % 3
        >>> rows[1400:] = (rows[1400:, [0, 2, 1, 3]] + [0, 1, 2, 1]) % 3
        >>> model = tree_mixture.fit(rows, 2, num_starts=20).value
        >>> model.trees.parents.tolist()
        [[-1, 0, 1, 2], [-1, 2, 0, 1]]
        >>> tree_mixture.robinson_foulds(model.trees.parents[0], [-1, 0, 1, 2])
        0
    """
    rows = Rows.table(data, weights, mask)
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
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
    """Draw random trees as a starting point, and improve them by 50 steps on small resamples of the rows.

    Args:
        data: the outcomes, `[rows, V]`. NaN is missing.
        num_components: the number of trees, K.
        key: an integer seed or a JAX random key.
        num_outcomes: the number of outcomes, M. None means the largest in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `TreeMixture` whose components have equal weights.
    """
    rows = Rows.table(data, weights, mask)
    return _begin(rows, as_key(key), _sizes(rows, num_components, num_outcomes))


def step(
    model: TreeMixture, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[TreeMixture, Float[Array, ""]]:
    """Take one step of EM, which chooses each tree afresh by the Chow-Liu algorithm.

    Args:
        model: a `TreeMixture`, such as the `value` of a fit.
        data: the outcomes, `[rows, V]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `TreeMixture`, and the log likelihood of the one that was given, in nats.
    """
    return _advance(model, model.trees._rows(data, weights, mask))


def log_density(
    model: TreeMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Compute the log probability of the observed entries of each row.

    Args:
        model: a `TreeMixture`, such as the `value` of a fit.
        data: the outcomes, `[rows, V]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log probabilities in nats, `[rows]`.
    """
    return _expect(model, model.trees._rows(data, None, mask))[0]


def memberships(
    model: TreeMixture, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, "rows components"]:
    """Compute the responsibilities: the probability that each row came from each tree.

    Args:
        model: a `TreeMixture`, such as the `value` of a fit.
        data: the outcomes, `[rows, V]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[rows, K]`.
    """
    return _expect(model, model.trees._rows(data, None, mask))[1].T


def sample(
    model: TreeMixture, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Int[Array, "rows nodes"], Int[Array, " rows"]]:
    """Draw new rows from the mixture.

    Args:
        model: a `TreeMixture`, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The outcomes, `[rows, V]`, and the component of each row, `[rows]`.
    """
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_rows", num_rows, 1)
    labels = jax.random.categorical(first, jnp.log(model.weights), shape=(size,))
    return jax.vmap(draw)(take(model.trees, labels), jax.random.split(second, size)), labels


def _splits(parents: np.ndarray, labelled: frozenset[int]) -> set[frozenset[frozenset[int]]]:
    below: list[set[int]] = [set() for _ in parents]
    for start in labelled:
        node = start
        while node >= 0:
            below[node].add(start)
            node = parents[node]
    sides = (frozenset(nodes) for nodes, parent in zip(below, parents, strict=True) if parent >= 0)
    return {frozenset((side, labelled - side)) for side in sides if side and side != labelled}


def robinson_foulds(
    first: Int[ArrayLike, " nodes"], second: Int[ArrayLike, " nodes"], *, labelled: ArrayLike | None = None
) -> int:
    """Compute the Robinson-Foulds distance between two trees.

    Cutting an edge splits the nodes in two. The distance counts the splits that only one of the trees has,
    and ignores where their roots are.

    Args:
        first: each node's parent in one tree, `[V]`, with -1 at the root.
        second: the same for the other tree.
        labelled: the numbers of the nodes that count, such as the leaves. None means all.

    Returns:
        The number of such splits, which is 0 for trees of the same shape.
    """
    trees = checked_parents(first), checked_parents(second)
    nodes = frozenset(range(len(trees[0])) if labelled is None else np.ravel(labelled).tolist())
    if (labelled is None and len(trees[0]) != len(trees[1])) or not nodes <= set(range(min(map(len, trees)))):
        raise ValueError(
            "Both trees must have every node that counts. List those that they share as labelled."
        )
    return len(_splits(trees[0], nodes) ^ _splits(trees[1], nodes))
