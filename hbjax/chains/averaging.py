"""Exact blur: frames that average a signal over any number of jumps.

With rates Q per frame, the density of a frame's value jointly with its last state, given its first, has the
characteristic function

    phi(w) = expm(Q + diag(psi(w))),

where psi is the logarithm of that of a frame spent wholly in one state: i w level - (w noise)^2 / 2 for a
Gaussian, and level (exp(i w) - 1) for counts. One inverse FFT gives a table, which is then interpolated.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hbjax.chains.exponential import MAX_RATE, exponential, generator
from hbjax.numerics.trees import as_floats

NUM_POINTS = 512
"""The default size of a table of densities under the exact blur."""

MARGIN = 8.0
"""The table reaches this many noises beyond the levels, since it wraps around."""

LEAST_RESOLUTION = 1.8
"""A table needs this many points for each noise."""

FLOOR = {"float32": 1e-5, "float64": 1e-8}
"""No density is below this fraction of its peak. Further out, the FFT's rounding would show."""


class Grid(NamedTuple):
    """The first value in a table, and the distance between two. For counts they are 0 and 1."""

    first: Float[Array, ""]
    spacing: Float[Array, ""]


def blur_table(
    rates: Float[Array, "states states"],
    level: Float[Array, " states"],
    noise: Float[Array, " states"] | None,
    grid: Grid,
    num_points: int,
) -> Float[Array, "points states states"]:
    """ln p(value, last state | first state) at each point of the grid. With no `noise`, frames are counts."""
    dtype = rates.dtype
    frequency = (2 * np.pi / num_points * jnp.arange(num_points // 2 + 1, dtype=dtype) / grid.spacing)[None]
    if noise is None:
        centre = jnp.zeros((), dtype)
        exponents = level[:, None] * jnp.expm1(-1j * frequency)
    else:  # About the mean level, which keeps the phases small.
        centre = jnp.mean(level)
        damping = jnp.minimum((frequency * noise[:, None]) ** 2 / 2, MAX_RATE)
        exponents = -1j * frequency * (level[:, None] - centre) - damping
    diagonal = np.eye(len(level), dtype=bool)[..., None]
    spectrum = exponential(generator(rates[..., None]) + jnp.where(diagonal, exponents[None], 0))
    density = jnp.fft.irfft(spectrum * jnp.exp(1j * frequency * (grid.first - centre))[None], num_points)
    floor = FLOOR[dtype.name] * jnp.max(density, -1, keepdims=True) + jnp.finfo(dtype).tiny ** 0.5
    return jnp.moveaxis(jnp.log((jnp.maximum(density, 0) + floor) / grid.spacing), -1, 0)


def look_up(
    table: Float[Array, "points states states"], grid: Grid, values: Float[Array, " frames"]
) -> Float[Array, "frames states states"]:
    """By cubic interpolation of the logarithms, which is exact for a Gaussian and on the grid itself."""
    place = jnp.clip((values - grid.first) / grid.spacing, 0, len(table) - 1)
    index = jnp.clip(jnp.floor(place).astype(jnp.int32) - 1, 0, len(table) - 4)
    u = (place - index.astype(place.dtype))[:, None, None]
    return (
        u * (u - 1) * (u - 2) / 6 * table[index + 3]
        - u * (u - 1) * (u - 3) / 2 * table[index + 2]
        + u * (u - 2) * (u - 3) / 2 * table[index + 1]
        - (u - 1) * (u - 2) * (u - 3) / 6 * table[index]
    )


@functools.partial(jax.jit, static_argnames="num_points")
def exact_blur(
    values: Float[ArrayLike, " frames"],
    rates: Float[ArrayLike, "states states"],
    level: Float[ArrayLike, " states"],
    noise: Float[ArrayLike, "*states"] | None = None,
    *,
    num_points: int = NUM_POINTS,
) -> Float[Array, "frames states states"]:
    """Compute the log-weights of frames that average a signal over any number of jumps in continuous time.

    The densities are tabulated by an inverse FFT and interpolated. They are differentiable in the four
    arrays. No density is below 1e-5 of its peak in float32, or 1e-8 in float64.

    Args:
        values: the frames of one trace, `[T]`. One that is NaN is missing, and gets the plain transition
            probabilities.
        rates: the rate from each state (row) to each (column), `[K, K]`, per frame. The diagonal is ignored.
        level: each state's mean signal, `[K]`, in the signal's units.
        noise: the standard deviation of a frame that is spent wholly in one state, a number or `[K]`, in the
            signal's units. None means that the frames are Poisson counts.
        num_points: the size of the table. If it is too small to resolve the noise or to hold the counts, the
            result is NaN.

    Returns:
        The log-weights `ln p(frame, state at its end | state at its start)`, `[T, K, K]`. As
        `log_transition`, they make a chain over the `T + 1` boundaries of the frames.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> values, rates = np.array([0.3, 0.3, 0.5, 0.7]), np.array([[0.0, 0.1], [0.1, 0.0]])
        >>> steps = hb.chains.exact_blur(values, rates, level=np.array([0.3, 0.7]), noise=0.05)
        >>> print(hb.chains.viterbi(np.zeros(2), steps, np.zeros((5, 2))))  # A jump within the third frame.
        [0 0 0 1 1]
    """
    arrays = [as_floats(part)[0] for part in (values, rates, level, 1.0 if noise is None else noise)]
    x, q, mean, width = (part.astype(jnp.result_type(*arrays)) for part in arrays)
    advice = "exact_blur takes values [T], rates [K, K] and level [K]. Use jax.vmap for a batch."
    chex.assert_shape([x, q, mean], [(None,), (mean.size,) * 2, (None,)], custom_message=advice)
    width = jnp.sqrt(mean) if noise is None else jnp.broadcast_to(width, mean.shape)
    low = jnp.min(mean - MARGIN * width)
    high = jnp.max(mean + MARGIN * width)
    if noise is None:
        grid = Grid(jnp.zeros_like(low), jnp.ones_like(low))
        resolved = high + MARGIN < num_points
    else:
        grid = Grid(low, (high - low) / num_points)
        resolved = LEAST_RESOLUTION * grid.spacing <= jnp.min(width)
    table = blur_table(q, mean, None if noise is None else width, grid, num_points)
    missing = jnp.isnan(x)
    unseen = jax.nn.logsumexp(table, 0) + jnp.log(grid.spacing)
    logs = jnp.where(missing[:, None, None], unseen[None], look_up(table, grid, jnp.where(missing, 0, x)))
    return jnp.where(resolved, logs, jnp.nan)
