"""Discrete variables on a tree of known shape (a tree-structured Bayesian network), with hidden nodes.

Each of the V nodes takes one of M outcomes, numbered from 0, with probabilities that depend on its parent's.
In the data, NaN marks a hidden node, such as any but the leaves. `make` builds a tree from known tables, and
`fit` estimates them. `probability_odd` and `sample_odd` concern the parity of the leaves' sum.
"""

from __future__ import annotations

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.hmm_steps import normalized
from hbjax.models.parts.rows import Rows, check_probabilities, num_outcomes_of
from hbjax.models.parts.tree_messages import (
    Tree,
    checked_parents,
    choice,
    draw,
    evidence_of,
    log_likelihood,
    random_tables,
)
from hbjax.numerics import Solution
from hbjax.numerics.trees import as_key
from hbjax.support.checks import check_whole_number

__all__ = ["Tree", "fit", "init", "log_density", "make", "probability_odd", "sample", "sample_odd", "step"]


def make(parents: Int[ArrayLike, " nodes"], tables: Float[ArrayLike, "nodes outcomes outcomes"]) -> Tree:
    """Make a `Tree` from known parents and probability tables, and check them.

    Args:
        parents: each node's parent, `[V]`, with -1 at a root.
        tables: `[V, M, M]`, where `tables[v, a, b]` is the probability of b at node v given a at its parent.
            A root uses `tables[v, 0]`.

    Returns:
        The `Tree`.

    Example:
        >>> import numpy as np
        >>> from hbjax.models import tree
        >>> known = tree.make([-1, 0, 0], np.tile([[0.8, 0.2], [0.3, 0.7]], (3, 1, 1)))
        >>> known.leaves.tolist()
        [False, True, True]
        >>> round(float(tree.probability_odd(known)), 2)
        0.34
    """
    parents = jnp.asarray(checked_parents(parents))
    return Tree(parents, check_probabilities("tables", tables, (len(parents), *np.shape(tables)[-1:] * 2)))


@eqx.filter_jit
def _begin(given: tuple[Rows, Array], key: PRNGKeyArray, size: int) -> Tree:
    rows, parents = given
    # Children start out inclined to their parent's outcome, or a hidden node would learn nothing for long.
    tables = random_tables(key, (len(parents), size, size), rows.values.dtype)
    inclined = (tables + jnp.eye(size, dtype=tables.dtype)[None]) / 2
    return Tree(parents, jnp.where((parents < 0)[:, None, None], tables[:, :1], inclined))


@jax.jit
def _advance(tree: Tree, rows: Rows) -> tuple[Tree, Array]:
    """The expected counts are the tables times the gradient in them."""
    evidence = evidence_of(rows, tree.tables.shape[-1])

    def objective(tables: Array) -> Array:
        return rows.total(log_likelihood(Tree(tree.parents, tables), evidence))

    total, gradients = jax.value_and_grad(objective)(tree.tables)
    tables = normalized(tree.tables * gradients, tree.tables)
    return Tree(tree.parents, jnp.where((tree.parents < 0)[:, None, None], tables[:, :1], tables)), total


@eqx.filter_jit
def _fit(given: tuple[Rows, Array], key: PRNGKeyArray, size: int, effort: Effort) -> Solution[Tree]:
    begin = functools.partial(_begin, size=size)
    count = jnp.sum(given[0].weights) * len(given[1])
    return solve(lambda tree, arguments: _advance(tree, arguments[0]), begin, given, key, effort, count)


def _arguments(rows: Rows, parents: ArrayLike, key: int | PRNGKeyArray, num_outcomes: int | None) -> tuple:
    listed = checked_parents(parents)
    return (
        (rows.suiting(listed.shape, rows.values.dtype), listed),
        as_key(key),
        num_outcomes_of(rows, "num_outcomes", num_outcomes),
    )


def fit(
    data: Float[ArrayLike, "rows nodes"],
    parents: Int[ArrayLike, " nodes"],
    *,
    key: int | PRNGKeyArray = 0,
    num_outcomes: int | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[Tree]:
    """Estimate the probability tables of a tree of known shape by maximum likelihood, with EM.

    The numbering of the outcomes at a node that is always hidden is arbitrary.

    Args:
        data: the outcomes, `[rows, V]`. NaN marks a hidden node.
        parents: each node's parent, `[V]`, with -1 at a root.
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
        A `Solution` whose `value` is the fitted `Tree`, and whose `objective` is the log likelihood in nats.

    Example:
        A hidden root, which each of three leaves copies nine times out of ten:

        >>> import numpy as np
        >>> from hbjax.models import tree
        >>> rng = np.random.default_rng(0)
        >>> leaves = (rng.random((1000, 1)) < 0.5) ^ (rng.random((1000, 3)) < 0.1)
        >>> data = np.c_[np.full(1000, np.nan), leaves]
        >>> tables = np.asarray(tree.fit(data, [-1, 0, 0, 0]).value.tables)
        >>> print(tables[1:].max(axis=2).mean(axis=1).round(1))
        [0.9 0.9 0.9]
    """
    given, seed, size = _arguments(Rows.table(data, weights, mask), parents, key, num_outcomes)
    return _fit(given, seed, size, Effort.of(max_steps, tolerance, num_starts, trial_steps))


def init(
    data: Float[ArrayLike, "rows nodes"],
    parents: Int[ArrayLike, " nodes"],
    *,
    key: int | PRNGKeyArray = 0,
    num_outcomes: int | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Tree:
    """Draw random tables as a starting point for EM. Each node is inclined to its parent's outcome.

    Args:
        data: the outcomes, `[rows, V]`. NaN marks a hidden node.
        parents: each node's parent, `[V]`, with -1 at a root.
        key: an integer seed or a JAX random key.
        num_outcomes: the number of outcomes, M. None means the largest in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Tree`, for `step`.
    """
    return _begin(*_arguments(Rows.table(data, weights, mask), parents, key, num_outcomes))


def step(
    model: Tree, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Tree, Float[Array, ""]]:
    """Take one step of EM.

    Args:
        model: a `Tree`, from `make` or the `value` of a fit.
        data: the outcomes, `[rows, V]`. NaN marks a hidden node.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `Tree`, and the log likelihood of the one that was given, in nats.
    """
    return _advance(model, model._rows(data, weights, mask))


@jax.jit
def _log_density(tree: Tree, rows: Rows) -> Array:
    return log_likelihood(tree, evidence_of(rows, tree.tables.shape[-1]))


def log_density(model: Tree, data: ArrayLike, *, mask: ArrayLike | None = None) -> Float[Array, " rows"]:
    """Compute the log probability of the observed nodes in each row, with the hidden ones summed over.

    Args:
        model: a `Tree`, from `make` or the `value` of a fit.
        data: the outcomes, `[rows, V]`. NaN marks a hidden node.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log probabilities in nats, `[rows]`.
    """
    return _log_density(model, model._rows(data, None, mask))


def _keys(key: int | PRNGKeyArray, num_rows: int) -> PRNGKeyArray:
    return jax.random.split(as_key(key), check_whole_number("num_rows", num_rows, 1))


def sample(model: Tree, num_rows: int, *, key: int | PRNGKeyArray = 0) -> Int[Array, "rows nodes"]:
    """Draw the outcomes of all nodes.

    To keep only the leaves, use `np.where(model.leaves, rows, np.nan)`.

    Args:
        model: a `Tree`, from `make` or the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The outcomes, `[rows, V]`.
    """
    return jax.vmap(draw, (None, 0))(model, _keys(key, num_rows))


def _parities(tree: Tree) -> tuple[Float[Array, "nodes+1 outcomes 2"], Array, Array]:
    """The probability of each parity of the leaves below a node, given its outcome.

    Also, in upward order, that of each node's own leaves given its parent's outcome, and that of the
    siblings that came before it.
    """

    def merge(inside: Array, node: Array) -> tuple[Array, Array]:
        parent = tree.parents[node]
        of_node = jnp.sum(tree.tables[node][..., None] * inside[node][None], 1)
        before = inside[parent]
        merged = before * of_node[:, :1] + before[:, ::-1] * of_node[:, 1:]
        return inside.at[parent].set(merged), jnp.stack([of_node, before])

    parity = jnp.append(tree.leaves, False)[:, None] * (jnp.arange(tree.tables.shape[-1]) % 2)[None]
    inside, parts = lax.scan(merge, jax.nn.one_hot(parity, 2, dtype=tree.tables.dtype), tree._upward)
    return inside, parts[:, 0], parts[:, 1]


@jax.jit
def probability_odd(model: Tree) -> Float[Array, ""]:
    """Compute the probability that the outcomes of the leaves have an odd sum.

    Args:
        model: a `Tree`, from `make` or the `value` of a fit.

    Returns:
        The probability, as a scalar array.
    """
    return _parities(model)[0][-1, 0, 1]


@jax.jit
def _sample_odd(tree: Tree, keys: PRNGKeyArray) -> Array:
    (inside, of_node, before) = _parities(tree)
    size = len(tree.parents)

    def choose(state: tuple[Array, Array], turn: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (values, owed), (node, mine, others, key) = state, turn
        parent = tree.parents[node]
        (first, second) = jax.random.split(key)
        above = values[parent]
        parity = choice(first, mine[above] * jnp.roll(others[above], owed[parent]))
        value = choice(second, tree.tables[node, above] * inside[node, :, parity])
        owed = owed.at[node].set(parity).at[parent].set(owed[parent] ^ parity)
        return (values.at[node].set(value), owed), None

    def one(key: PRNGKeyArray) -> Array:
        start = jnp.zeros(size + 1, jnp.int32), jnp.ones(size + 1, jnp.int32)
        turns = tree._upward, of_node, before, jax.random.split(key, size)
        (values, _), _ = lax.scan(choose, start, turns, reverse=True)
        return values[:-1]

    return jnp.where(inside[-1, 0, 1] > 0, jax.vmap(one)(keys), -1)


def sample_odd(model: Tree, num_rows: int, *, key: int | PRNGKeyArray = 0) -> Int[Array, "rows nodes"]:
    """Draw the outcomes of all nodes exactly, given that those of the leaves have an odd sum.

    Args:
        model: a `Tree`, from `make` or the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The outcomes, `[rows, V]`. If an odd sum is impossible, every entry is -1.
    """
    return _sample_odd(model, _keys(key, num_rows))
