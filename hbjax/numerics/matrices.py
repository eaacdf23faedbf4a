"""Batches of small symmetric matrices, by elimination that is written out, so that it fuses."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.numerics.special import log1p
from hbjax.numerics.trees import add_up

Matrix = Float[Array, "*batch size size"]
Vector = Float[Array, "*batch size"]

MAX_UNROLLED = 4
"""Up to this size, loops and sums over a matrix's own axes are written out."""

PIVOT_ULPS = 4
"""A pivot is at least this many epsilons of its diagonal entry. A smaller one is all rounding."""


einsum = functools.partial(jnp.einsum, precision="highest")


def transposed(matrix: Matrix) -> Matrix:
    return jnp.swapaxes(matrix, -1, -2)


def symmetric(matrix: Matrix) -> Matrix:
    return (matrix + transposed(matrix)) / 2


def diagonal_of(matrix: Matrix) -> Vector:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def diagonal_matrix(entries: Vector) -> Matrix:
    size = entries.shape[-1]
    return jnp.where(np.eye(size, dtype=bool), entries[..., None], 0)


def outer(left: Vector, right: Vector) -> Matrix:
    return left[..., :, None] * right[..., None, :]


def product(left: Array, right: Array) -> Array:
    """The matrix product, at full precision on every device."""
    if left.shape[-1] > MAX_UNROLLED:
        return jnp.matmul(left, right, precision="highest")
    return add_up(outer(left[..., :, i], right[..., i, :]) for i in range(left.shape[-1]))


def apply(matrix: Matrix, vector: Vector) -> Vector:
    return product(matrix, vector[..., None])[..., 0]


def sandwich(outside: Matrix, inside: Matrix) -> Matrix:
    """outside inside outside'."""
    return product(outside, product(inside, transposed(outside)))


def _each_pivot(step: Callable[[Any, Any], Any], size: int, state: Any, unroll: bool = True) -> Any:
    if size > MAX_UNROLLED or not unroll:
        return lax.fori_loop(0, size, step, state)
    for index in range(size):
        state = step(index, state)
    return state


def _line(array: Array, index: Any, axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, index, array.ndim + axis, keepdims=False)


class Factors(NamedTuple):
    """S = lower diag(pivots) lower', where `lower` has a unit diagonal and `unmixing` is its inverse.

    For a covariance, pivot i is the variance of entry i given those before it.
    """

    lower: Matrix
    unmixing: Matrix
    pivots: Vector

    @classmethod
    def of(cls, matrix: Matrix, floor: Vector | float = 0.0, *, unroll: bool = True) -> "Factors":
        """Of a positive definite matrix, with no pivot below `floor`. Rolled up, it compiles sooner."""
        diagonal = diagonal_of(matrix)
        least = jnp.maximum(
            jnp.broadcast_to(floor, diagonal.shape), PIVOT_ULPS * jnp.finfo(matrix.dtype).eps * diagonal
        )

        def eliminate(index: Any, state: tuple[Matrix, Factors]) -> tuple[Matrix, Factors]:
            column = _line(state[0], index, -1)
            ratios, factors = state[1]._pivoted(index, column, least)
            return state[0] - outer(ratios, column), factors

        return _each_pivot(eliminate, matrix.shape[-1], (symmetric(matrix), cls._blank(diagonal)), unroll)[1]

    @classmethod
    def of_columns(cls, columns: Float[Array, "size terms"], weights: Float[Array, " terms"]) -> "Factors":
        """Of columns diag(weights) columns', by Gram-Schmidt. Forming it would lose twice the digits."""
        diagonal = apply(columns**2, weights)
        least = (PIVOT_ULPS * jnp.finfo(columns.dtype).eps) ** 2 * diagonal

        def eliminate(index: Any, state: tuple[Array, Factors]) -> tuple[Array, Factors]:
            row = _line(state[0], index, -2)
            ratios, factors = state[1]._pivoted(index, jnp.sum(state[0] * (row * weights)[None], 1), least)
            return state[0] - outer(ratios, row), factors

        return _each_pivot(eliminate, len(columns), (columns, cls._blank(diagonal)))[1]

    @classmethod
    def _blank(cls, diagonal: Vector) -> "Factors":
        identity = diagonal_matrix(jnp.ones_like(diagonal))
        return cls(identity, identity, diagonal)

    def _pivoted(self, index: Any, column: Vector, least: Vector) -> tuple[Vector, "Factors"]:
        """The later entries' slopes on this one, whose covariances are `column`, and the factors so far."""
        position = lax.broadcasted_iota(jnp.int32, column.shape, column.ndim - 1)
        here = position == index
        pivot = jnp.maximum(_line(column, index, -1), _line(least, index, -1))[..., None]
        ratios = jnp.where(position > index, column / jnp.where(pivot == 0, 1, pivot), 0)
        return ratios, Factors(
            self.lower + jnp.where(here[..., None, :], ratios[..., None], 0),
            self.unmixing - outer(ratios, _line(self.unmixing, index, -2)),
            jnp.where(here, pivot, self.pivots),
        )

    def block(self, entries: slice) -> "Factors":
        """Those of these consecutive entries, given all before them."""
        square = (..., entries, entries)
        return Factors(self.lower[square], self.unmixing[square], self.pivots[..., entries])

    def slopes(self, size: int) -> Array:
        """The regression of the later entries on the first `size`."""
        return product(self.lower[..., size:, :size], self.unmixing[..., :size, :size])

    @property
    def whitening(self) -> Matrix:
        """The lower triangular W with W S W' = I."""
        return self.unmixing * lax.rsqrt(self.pivots)[..., None]

    @property
    def root(self) -> Matrix:
        """The lower triangular L with L L' = S."""
        return self.lower * jnp.sqrt(self.pivots)[..., None, :]

    @property
    def inverse(self) -> Matrix:
        return product(transposed(self.unmixing), self.unmixing / self.pivots[..., None])

    @property
    def log_determinant(self) -> Float[Array, "*batch"]:
        return jnp.sum(jnp.log(self.pivots), -1)


@jax.jit
def _factors(matrix: Matrix) -> Factors:
    return Factors.of(matrix, unroll=False)


def composed(lower: Matrix, pivots: Vector) -> Matrix:
    """The matrix that has these factors."""
    return product(lower * pivots[..., None, :], transposed(lower))


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix. Its derivatives bypass the elimination, and compile quickly."""
    return _factors(matrix).inverse


@inverse.defjvp
def _inverse_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    value = inverse(*primals)
    return value, -einsum("...ij,...jk,...kl->...il", value, symmetric(tangents[0]), value)


@jax.custom_jvp
def log_determinant(matrix: Matrix) -> Float[Array, "*batch"]:
    """Likewise."""
    return _factors(matrix).log_determinant


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Array, Array]:
    return log_determinant(*primals), jnp.sum(inverse(*primals) * tangents[0], (-1, -2))


def relative_change(base: Matrix, change: Matrix) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The trace of base^-1 change, and ln |base + change| - ln |base|. A small change keeps its digits."""
    base, change = jnp.broadcast_arrays(base, change)
    return jnp.sum(inverse(base) * change, (-1, -2)), _log_determinant_change(base, change)


@jax.custom_jvp
@jax.jit
def _log_determinant_change(base: Matrix, change: Matrix) -> Float[Array, "*batch"]:
    factors = _factors(base)
    whitened = einsum("...ij,...jk,...lk->...il", factors.whitening, change, factors.whitening)
    position = lax.broadcasted_iota(jnp.int32, whitened.shape[:-1], whitened.ndim - 2)

    def eliminate(index: Any, rest: Matrix) -> Matrix:
        # The identity is never added, so each pivot is known as its excess over 1.
        column = _line(rest, index, -1)
        below = jnp.where(position > index, column, 0)
        return rest - outer(below, below) / (1 + _line(column, index, -1))[..., None, None]

    small = jnp.sum(whitened**2, (-1, -2)) < 0.25
    excess = diagonal_of(
        lax.fori_loop(0, base.shape[-1], eliminate, jnp.where(small[..., None, None], whitened, 0))
    )
    directly = jnp.log(_factors(base + change).pivots / factors.pivots)
    return jnp.sum(jnp.where(small[..., None], log1p(excess), directly), -1)


@_log_determinant_change.defjvp
def _log_determinant_change_jvp(
    primals: tuple[Matrix, Matrix], tangents: tuple[Matrix, Matrix]
) -> tuple[Array, Array]:
    (base, change), (by_base, by_change) = primals, tangents
    after = inverse(base + change)
    # The difference of the two inverses, in a form that does not cancel.
    difference = -einsum("...ij,...jk,...kl->...il", after, change, inverse(base))
    return _log_determinant_change(base, change), jnp.sum(after * by_change + difference * by_base, (-1, -2))
