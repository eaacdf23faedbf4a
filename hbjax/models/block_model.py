"""The stochastic block model, which finds communities in a graph by variational EM.

Each node belongs to one of K blocks, and the probability of an edge depends only on the blocks at its ends.
The cost grows with the number of edges. `fit` takes K, and `select` chooses it. `graph` describes the forms
that a graph may have: a dense or sparse matrix, a list of edges, or a networkx graph.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.models import kmeans
from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.graphs import Graph
from hbjax.numerics import Solution, rounding_error
from hbjax.numerics.matrices import einsum
from hbjax.numerics.special import entropy
from hbjax.numerics.trees import as_key
from hbjax.support.checks import check_sizes, check_whole_number
from hbjax.support.selection import Selection, by_criterion

__all__ = ["Blocks", "Graph", "fit", "graph", "init", "log_density", "sample", "select", "step"]

MIN_PROBABILITY, MAX_PROBABILITY = 1e-12, 1 - 1e-6
"""The limits on the probability of an edge, which keep a node free to change its block. The first is also the
floor on a block's share."""

STRIDES = np.append(0.5 ** np.arange(8), 0)
"""All nodes move at once, which can overshoot. They take the best of these fractions of the move."""

Shares = Float[Array, "nodes blocks"]


@final
class Blocks(eqx.Module):
    """A stochastic block model with K blocks, and the blocks of a graph's nodes.

    Attributes:
        weights: each block's share of the nodes, `[K]`.
        connections: the probability of an edge from a node of block i to one of block j, `[K, K]`.
        memberships: each node's block probabilities, `[nodes, K]`, with 0 for a masked node.
        directed: whether edges have a direction. If not, `connections` is symmetric.
    """

    weights: Float[Array, " blocks"]
    connections: Float[Array, "blocks blocks"]
    memberships: Shares
    directed: bool = eqx.field(static=True)

    @property
    def labels(self) -> Int[Array, " nodes"]:
        """The most probable block of each node, `[nodes]`, with -1 for a masked node."""
        return jnp.where(jnp.any(self.memberships > 0, 1), jnp.argmax(self.memberships, 1), -1)


def graph(
    data: Any, *, directed: bool | None = None, num_nodes: int | None = None, mask: ArrayLike | None = None
) -> Graph:
    """Check a graph, and convert it to a pytree that can pass through `jit`.

    A pair that is listed twice is one edge. An edge from a node to itself is left out, with a warning.

    Args:
        data: an adjacency matrix of 0 and 1, `[nodes, nodes]`, dense or from `scipy.sparse`; a list of edges,
            `[edges, 2]`, with nodes numbered from 0; a networkx graph, whose nodes keep their order and whose
            weights are not used; or a `Graph`. NaN in a dense matrix is a pair that was not observed. An
            array `[2, 2]` is a matrix unless `num_nodes` is given.
        directed: whether edges have a direction. With None, a matrix is directed if it is not symmetric, a
            list is undirected, and a networkx graph says so itself. A traced matrix needs True or False.
        num_nodes: the number of nodes, for a list of edges. None means the largest node in it plus 1.
        mask: False marks nodes to leave out, `[nodes]`. None masks nothing.

    Returns:
        A `Graph`, which every function here takes as its `data`.
    """
    return Graph._of(data, directed, num_nodes, mask)


def _around(responsibilities: Shares, data: Graph) -> Float[Array, "sides 2 nodes blocks"]:
    """How many of each block a node links to, and is known not to; if directed, also in reverse."""

    def side(reverse: bool) -> Array:
        linked = data.edges.times(responsibilities, reverse)
        others = jnp.sum(responsibilities, 0, keepdims=True) - responsibilities
        return jnp.stack([linked, others - linked - data.unknown.times(responsibilities, reverse)])

    return jnp.stack([side(False), side(True)] if data.directed else [side(False)])


def _field(model: Blocks, around: Array) -> Shares:
    logs = jnp.stack([jnp.log(model.connections), jnp.log1p(-model.connections)])
    return einsum("senl,sekl->nk", around, jnp.stack([logs, jnp.swapaxes(logs, 1, 2)])[: len(around)])


def _bound(model: Blocks, responsibilities: Shares, field: Shares) -> Float[Array, ""]:
    return jnp.sum(responsibilities * (jnp.log(model.weights)[None] + field / 2) + entropy(responsibilities))


def _maximize(responsibilities: Shares, around: Array, directed: bool) -> Blocks:
    edges, others = einsum("nk,enl->ekl", responsibilities, around[0])
    probabilities = edges / jnp.maximum(edges + jnp.maximum(others, 0), jnp.finfo(edges.dtype).tiny ** 0.5)
    probabilities = jnp.clip(
        probabilities if directed else (probabilities + probabilities.T) / 2, MIN_PROBABILITY, MAX_PROBABILITY
    )
    return Blocks(
        jnp.maximum(jnp.sum(responsibilities, 0) / jnp.sum(responsibilities), MIN_PROBABILITY),
        probabilities,
        responsibilities,
        directed,
    )


@jax.jit
def _advance(model: Blocks, data: Graph) -> tuple[Blocks, Array]:
    now = model.memberships, (around := _around(model.memberships, data)), (field := _field(model, around))
    responsibilities = jax.nn.softmax(jnp.log(model.weights)[None] + field) * data.nodes[:, None]
    goal = responsibilities, (around := _around(responsibilities, data)), _field(model, around)

    def partway(stride: Array) -> tuple[Array, Array, Array]:
        return jax.tree.map(lambda here, there: (1 - stride) * here + stride * there, now, goal)

    strides = jnp.asarray(STRIDES, field.dtype)
    bounds = lax.stop_gradient(lax.map(lambda stride: _bound(model, *partway(stride)[::2]), strides))
    stride = strides[jnp.argmax(bounds >= jnp.max(bounds) - rounding_error(bounds[-1], 1) / 4)]
    return _maximize(*partway(stride)[:2], data.directed), _bound(model, model.memberships, field)


@eqx.filter_jit
def _embedded(data: Graph, key: PRNGKeyArray, size: int) -> tuple[Graph, Array]:
    return data, lax.stop_gradient(data)._embedding(size, key)


@eqx.filter_jit
def _begin(given: tuple[Graph, Array], key: PRNGKeyArray, size: int) -> Blocks:
    data, places = given
    clusters = kmeans.fit(places, size, key=key, mask=data.nodes, num_starts=1, max_steps=TRIAL_STEPS).value
    responsibilities = (
        jax.nn.one_hot(kmeans.labels(clusters, places), size, dtype=places.dtype) * data.nodes[:, None]
    )
    responsibilities = 0.99 * responsibilities + 0.01 / size * data.nodes[:, None].astype(places.dtype)
    return _maximize(responsibilities, _around(responsibilities, data), data.directed)


@eqx.filter_jit
def _fit(data: Graph, key: PRNGKeyArray, size: int, effort: Effort) -> Solution[Blocks]:
    first, second = jax.random.split(key)
    given = _embedded(data, first, size)
    count = jnp.sum(data.edges.weights) + len(data.nodes) * size
    begin = functools.partial(_begin, size=size)
    run = solve(lambda model, arguments: _advance(model, arguments[0]), begin, given, second, effort, count)
    best = run.value
    order = jnp.argsort(-run.value.weights)
    connections = best.connections[order][:, order]
    return run._holding(Blocks(best.weights[order], connections, best.memberships[:, order], best.directed))


def fit(
    data: Any,
    num_blocks: int,
    *,
    key: int | PRNGKeyArray = 0,
    num_starts: int = NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
    **options: Any,
) -> Solution[Blocks]:
    """Fit a stochastic block model by variational EM, from spectral starts.

    Args:
        data: the graph, in any form that `graph` takes.
        num_blocks: the number of blocks, K.
        key: an integer seed or a JAX random key.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.
        **options: `directed`, `num_nodes` and `mask`, which `graph` describes.

    Returns:
        A `Solution` whose `value` is the `Blocks`, largest first, and whose `objective` is the lower bound on
        the log likelihood, in nats.

    Example:
        The even nodes and the odd nodes form two communities:

        >>> import numpy as np
        >>> from hbjax.models import block_model
        >>> blocks = np.arange(60) % 2
        >>> chances = np.where(blocks[:, None] == blocks, 0.5, 0.1)
        >>> edges = np.argwhere(np.triu(np.random.default_rng(0).random((60, 60)) < chances, 1))
        >>> model = block_model.fit(edges, 2).value
        >>> print(np.asarray(model.connections).round(1))
        [[0.5 0.1]
         [0.1 0.5]]
        >>> labels = np.asarray(model.labels)
        >>> np.array_equal(labels == labels[0], blocks == 0)
        True
    """
    network = graph(data, **options)
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(
        network, as_key(key), check_whole_number("num_blocks", num_blocks, 1, len(network.nodes)), effort
    )


def init(data: Any, num_blocks: int, *, key: int | PRNGKeyArray = 0, **options: Any) -> Blocks:
    """Draw one starting point by spectral clustering, which is k-means on the leading singular vectors.

    Args:
        data: the graph, in any form that `graph` takes.
        num_blocks: the number of blocks, K.
        key: an integer seed or a JAX random key.
        **options: `directed`, `num_nodes` and `mask`, which `graph` describes.

    Returns:
        The `Blocks`, for `step`.
    """
    network = graph(data, **options)
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_blocks", num_blocks, 1, len(network.nodes))
    return _begin(_embedded(network, first, size), second, size)


def step(model: Blocks, data: Any, *, mask: ArrayLike | None = None) -> tuple[Blocks, Float[Array, ""]]:
    """Take one step of variational EM, which updates the memberships and then the parameters.

    Args:
        model: the `Blocks`, such as the `value` of a fit.
        data: a graph on the model's nodes, in any form that `graph` takes.
        mask: False marks nodes to leave out, `[nodes]`. None masks nothing.

    Returns:
        The updated `Blocks`, and the bound at those that were given, in nats.
    """
    size = len(model.memberships)
    is_list = (
        not isinstance(data, Graph) and not hasattr(data, "is_directed") and np.shape(data) != (size, size)
    )
    network = graph(data, directed=model.directed, num_nodes=size if is_list else None, mask=mask)
    if len(network.nodes) != size:
        raise ValueError(f"The model has {size} nodes, but the graph has {len(network.nodes)}.")
    return _advance(model, network)


def log_density(model: Blocks, data: Any, *, mask: ArrayLike | None = None) -> Float[Array, ""]:
    """Compute the lower bound on the log probability of a graph, at the model's memberships.

    Args:
        model: the `Blocks`, such as the `value` of a fit.
        data: a graph on the model's nodes, in any form that `graph` takes.
        mask: False marks nodes to leave out, `[nodes]`. None masks nothing.

    Returns:
        The bound in nats, as a scalar array.
    """
    return step(model, data, mask=mask)[1]


def sample(
    model: Blocks, num_nodes: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Float[Array, "nodes nodes"], Int[Array, " nodes"]]:
    """Draw a new graph from the model, with new blocks for its nodes.

    Args:
        model: the `Blocks`, such as the `value` of a fit.
        num_nodes: how many nodes it has.
        key: an integer seed or a JAX random key.

    Returns:
        The dense adjacency matrix, `[nodes, nodes]`, and the block of each node, `[nodes]`.
    """
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_nodes", num_nodes, 2)
    labels = jax.random.categorical(first, jnp.log(model.weights), shape=(size,))
    links = jax.random.bernoulli(second, model.connections[labels][:, labels]).astype(model.weights.dtype)
    return jnp.triu(links, 1) + jnp.tril(links if model.directed else links.T, -1), labels


def select(
    data: Any,
    num_blocks: int | Iterable[int] = range(1, 7),
    *,
    directed: bool | None = None,
    num_nodes: int | None = None,
    mask: ArrayLike | None = None,
    **options: Any,
) -> Selection[Solution[Blocks]]:
    """Choose the number of blocks by the integrated classification likelihood (ICL).

    Args:
        data: the graph, in any form that `graph` takes.
        num_blocks: the numbers of blocks to compare.
        directed: whether edges have a direction. With None, a matrix is directed if it is not symmetric, a
            list is undirected, and a networkx graph says so itself. A traced matrix needs True or False.
        num_nodes: the number of nodes, for a list of edges. None means the largest node in it plus 1.
        mask: False marks nodes to leave out, `[nodes]`. None masks nothing.
        **options: `key`, `num_starts`, `trial_steps`, `max_steps` and `tolerance`, which `fit` describes.

    Returns:
        An `hb.Selection`, with a `Solution` for each number in `fits`, and their criteria in `table`.
        `best.value` is the `Blocks` with the highest.
    """
    network = graph(data, directed=directed, num_nodes=num_nodes, mask=mask)
    nodes = float(np.sum(network.nodes))
    ways = 1 if network.directed else 2
    pairs = (nodes * (nodes - 1) - float(np.sum(network.unknown.weights))) / ways
    fits = []
    rows = []
    for size in check_sizes("num_blocks", num_blocks):
        fits.append(run := fit(network, size, **options))
        price = (size - 1) * np.log(nodes) + size * (size + ways - 1) / ways * np.log(max(pairs, 1))
        value = float(run.objective - jnp.sum(entropy(run.value.memberships))) - price / 2
        rows.append((size, float(run.objective), value, bool(run.converged)))
    return by_criterion(fits, rows, "num_blocks")
