"""The exponential of many small matrices, which turns rates into the probabilities of switching.

It has a fixed length and needs no solve, so it compiles quickly and differentiates in either mode.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Inexact

from hbjax.chains.joins import product
from hbjax.numerics.trees import as_floats

Matrices = Inexact[Array, "states states lanes"]

SQUARINGS, ORDER = 16, 6
"""The matrix is halved this many times, and then has a Taylor series of this order."""

MAX_RATE = 2e4
"""The most jumps a frame for which that is accurate. Larger rates count as this."""


def generator(rates: Matrices) -> Matrices:
    """The rates between states, with the diagonal that makes each row sum to zero."""
    diagonal = np.eye(len(rates), dtype=bool)[..., None]
    between = jnp.where(diagonal, 0, jnp.minimum(rates, MAX_RATE))
    return jnp.where(diagonal, -jnp.sum(between, 1, keepdims=True), between)


def exponential(matrices: Matrices) -> Matrices:
    """By scaling and squaring. The identity is added last, so that small entries keep their digits."""
    small = matrices / 2**SQUARINGS

    def horner(series: Matrices, order: Array) -> tuple[Matrices, None]:
        return (small + product(small, series)) / order, None

    orders = jnp.arange(ORDER - 1, 0, -1).astype(small.dtype)
    change = lax.scan(horner, small / ORDER, orders)[0]
    change = lax.scan(lambda part, _: (2 * part + product(part, part), None), change, length=SQUARINGS)[0]
    return change + jnp.eye(len(small), dtype=small.dtype)[..., None]


@jax.jit
def _transition_matrix(
    matrices: Float[Array, "*batch states states"],
) -> Float[Array, "*batch states states"]:
    lanes = jnp.moveaxis(matrices.reshape(-1, *matrices.shape[-2:]), 0, -1)
    by_trace = jnp.maximum(jnp.moveaxis(exponential(generator(lanes)), -1, 0), 0)
    return (by_trace / jnp.sum(by_trace, -1, keepdims=True)).reshape(matrices.shape)


def transition_matrix(
    rates: Float[ArrayLike, "*batch states states"],
) -> Float[Array, "*batch states states"]:
    """Convert rates in continuous time to the transition matrix of one frame, by the matrix exponential.

    Args:
        rates: the rate from each state (row) to each (column), `[..., K, K]`, per frame. Multiply rates per
            second by the frame time. The diagonal is ignored, and a rate above 20,000 counts as that.

    Returns:
        The transition probabilities, `[..., K, K]`, whose rows sum to 1.
    """
    (matrices,) = as_floats(rates)
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"rates must be [K, K], with row = from; got shape {matrices.shape}.")
    return _transition_matrix(matrices)
