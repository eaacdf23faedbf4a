"""A graph as lists of pairs, so that work on it grows with its edges."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hbjax.models.parts.rows import as_array
from hbjax.numerics.matrices import Factors, einsum
from hbjax.numerics.trees import add_up, is_traced
from hbjax.support.checks import check_switches, check_whole_number

SPECTRAL_STEPS = 40
"""The steps of the subspace iteration. Each applies the adjacency matrix twice."""


class Pairs(NamedTuple):
    """A sparse matrix."""

    senders: Int[Array, " pairs"]
    receivers: Int[Array, " pairs"]
    weights: Float[Array, " pairs"]

    def times(self, columns: Float[Array, "nodes size"], reverse: bool = False) -> Float[Array, "nodes size"]:
        """Its product, or that of its transpose."""
        rows, others = (self.receivers, self.senders) if reverse else self[:2]
        return jax.ops.segment_sum(self.weights[:, None] * columns[others], rows, len(columns))

    def among(self, nodes: Bool[Array, " nodes"]) -> Pairs:
        """With no weight on a pair that has another node."""
        return self._replace(weights=self.weights * (nodes[self.senders] & nodes[self.receivers]))


@final
class Graph(eqx.Module):
    """A checked graph, as `block_model.graph` makes it.

    Attributes:
        edges: the edges, as arrays of `senders`, `receivers` and `weights`, which are 1 for an edge that
            counts. An undirected edge appears both ways.
        unknown: the pairs of nodes that were not observed, in the same form.
        nodes: whether each node counts, `[nodes]`.
        directed: whether edges have a direction.
    """

    edges: Pairs
    unknown: Pairs
    nodes: Bool[Array, " nodes"]
    directed: bool = eqx.field(static=True)

    @classmethod
    def _of(cls, data: Any, directed: bool | None, num_nodes: int | None, mask: ArrayLike | None) -> Graph:
        if isinstance(data, Graph):
            if directed not in (None, data.directed) or num_nodes not in (None, len(data.nodes)):
                raise ValueError(
                    "This graph was made with another directed or num_nodes. Give those to graph()."
                )
            return data._masked(mask)
        if directed is not None:
            check_switches(directed=directed)
        if hasattr(data, "is_directed"):
            data, num_nodes, directed = _from_networkx(data, num_nodes, directed)
        if hasattr(data, "tocoo"):
            sparse = data.tocoo()
            _check_matrix(sparse.shape, sparse.data)
            data = np.c_[sparse.row, sparse.col][sparse.data != 0]
            num_nodes = sparse.shape[0]
            directed = (sparse != sparse.T).nnz > 0 if directed is None else directed
        shape = np.shape(data)
        listed = len(shape) == 2 and shape[1] == 2 and (shape[0] != 2 or num_nodes is not None)
        edges, unknown, size, directed = (
            _from_list(data, directed, num_nodes) if listed else _from_matrix(data, directed)
        )
        everyone: Any = np.ones(size, bool)
        return cls(edges, unknown, everyone, bool(directed))._masked(mask)

    def _masked(self, mask: ArrayLike | None) -> Graph:
        if mask is None:
            return self
        if np.shape(mask) != self.nodes.shape:
            raise ValueError(
                f"mask must have an entry for each of the {len(self.nodes)} nodes; got shape "
                f"{np.shape(mask)}."
            )
        nodes = self.nodes & (as_array("mask", mask) > 0)
        return Graph(self.edges.among(nodes), self.unknown.among(nodes), nodes, self.directed)

    def _embedding(self, size: int, key: PRNGKeyArray) -> Float[Array, "nodes columns"]:
        """Each node on the unit sphere, by the leading singular vectors of the degree-normalised adjacency.

        The mean degree is added to every node's, or small loose pieces of a sparse graph would lead.
        """
        ones = self.nodes[:, None].astype(self.edges.weights.dtype)
        sides = [False, True] if self.directed else [False]
        degrees = sum(self.edges.times(ones, side) for side in sides)
        scale = ones * lax.rsqrt(degrees + (jnp.sum(degrees) + 1) / jnp.sum(ones))
        floor = float(jnp.finfo(ones.dtype).eps) ** 2

        def through(columns: Array, side: bool) -> Array:
            return scale * self.edges.times(scale * columns, side)

        def improve(columns: Array, _: None) -> tuple[Array, None]:
            columns = add_up(through(through(columns, side), not side) for side in sides)
            whitening = Factors.of(einsum("nk,nj->kj", columns, columns), floor).whitening
            return einsum("nk,jk->nj", columns, whitening), None

        columns = lax.scan(
            improve, jax.random.normal(key, (len(ones), size), ones.dtype), length=SPECTRAL_STEPS
        )[0]
        places = jnp.concatenate([through(columns, side) for side in sides], 1)
        return places * lax.rsqrt(jnp.sum(places**2, 1, keepdims=True) + floor)


def _from_networkx(graph: Any, num_nodes: int | None, directed: bool | None) -> tuple[np.ndarray, int, bool]:
    """The list of edges, with the nodes numbered in the graph's own order."""
    if num_nodes not in (None, len(graph)):
        raise ValueError(f"num_nodes is {num_nodes}, but the graph has {len(graph)} nodes. Drop num_nodes.")
    number = {node: n for n, node in enumerate(graph)}
    ends = [(number[node], number[other]) for node, neighbours in graph.adjacency() for other in neighbours]
    return np.reshape(ends, (-1, 2)), len(graph), graph.is_directed() if directed is None else directed


def _check_matrix(shape: tuple[int, ...], entries: Any) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise ValueError(f"A graph is a square matrix or a list of edges [edges, 2]; got shape {shape}.")
    if not is_traced(entries) and not np.all((entries == 0) | (entries == 1) | np.isnan(entries)):
        raise ValueError(
            "An adjacency matrix holds 1, 0, or NaN for a pair not observed. For weights, pass weights > 0."
        )


def _pairs(ends: Any, dtype: Any) -> Pairs:
    senders, receivers = ends
    if loops := int(np.sum(senders == receivers)):
        warnings.warn(f"Left out, as the model has none: {loops} edges from a node to itself.", stacklevel=5)
    others = senders != receivers
    weights: Any = np.ones(others.sum(), dtype)
    return Pairs(senders[others].astype(np.int32), receivers[others].astype(np.int32), weights)


def _from_list(
    data: Any, directed: bool | None, num_nodes: int | None
) -> tuple[Pairs, Pairs, int, bool | None]:
    if is_traced(data):
        raise TypeError(
            "A list of edges cannot be traced. Make it a block_model.graph(...) first, and pass that."
        )
    ends = np.asarray(data)
    dtype = jax.dtypes.canonicalize_dtype(float)
    if ends.dtype.kind not in "iuf" or not np.all(
        (ends >= 0) & (ends == np.floor(ends)) & (ends < (num_nodes or 2**31))
    ):
        raise ValueError("Each edge is a pair of nodes, which are numbered from 0 and lie below num_nodes.")
    ends = ends.astype(np.int64)
    size = check_whole_number("num_nodes", num_nodes or int(ends.max(initial=0)) + 1, 2)
    ends = ends if directed else np.concatenate([ends, ends[:, ::-1]])
    codes = np.sort(ends[:, 0] * size + ends[:, 1])
    codes = codes[np.diff(codes, prepend=-1) > 0]
    return _pairs(np.divmod(codes, size), dtype), _pairs(np.empty((2, 0)), dtype), size, directed


def _from_matrix(data: Any, directed: bool | None) -> tuple[Pairs, Pairs, int, bool | None]:
    matrix = as_array("data", data)
    _check_matrix(matrix.shape, matrix)
    others = ~np.eye(len(matrix), dtype=bool)
    if is_traced(matrix):
        if directed is None:
            raise TypeError("A traced matrix does not tell whether it is symmetric. Give directed.")
        ends: Any = np.array(np.nonzero(others), np.int32)
        entries = matrix[*ends]
        every = Pairs(ends[0], ends[1], jnp.nan_to_num(entries))
        return every, every._replace(weights=jnp.isnan(entries).astype(matrix.dtype)), len(matrix), directed
    symmetric = np.array_equal(matrix, matrix.T, equal_nan=True)
    if directed is False and not symmetric:
        raise ValueError(
            "The matrix is not symmetric, so the graph is directed. Drop directed, or make it symmetric."
        )
    edges, unknown = (
        _pairs(np.nonzero(part), matrix.dtype) for part in (matrix == 1, np.isnan(matrix) & others)
    )
    return edges, unknown, len(matrix), directed or not symmetric
