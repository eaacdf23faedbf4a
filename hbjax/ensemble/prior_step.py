"""The loop's update of the priors: one Newton step on F(u) = sum_n A(u + s_n) - A(u), as in `optimize_prior`.

More steps would settle the priors on statistics that are still poor. F separates into a small problem for
each row of each block of each prior. They are padded to one size and solved together.

There is no line search, whose length a GPU could not know. A step that gains too little is not taken, and
that row's next step is shorter.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.populations import Populations
from hbjax.families import AbstractFamily, AbstractPriorSpace
from hbjax.numerics import newton
from hbjax.numerics.loop import ROUNDING_ULPS

MAX_MOVE = 1.0
"""The most that one step moves the logarithm of a parameter."""

SHORTENING = 4.0
"""A step that fails shortens the next by this factor, and one that succeeds lengthens it again."""

PerRow = Float[Array, "priors rows"]


class _Quadratic(NamedTuple):
    """The coordinates, their limits, and the derivatives of F there. Leaves are `[priors, rows, ...]`."""

    gradient: Array
    hessian: Array
    x: Array
    lower: Array
    upper: Array


def full_steps(priors: HMMDistribution) -> PerRow:
    """The `step_lengths` to begin with."""
    rows = sum(block.batch_shape[1] for block in priors.blocks)
    return jnp.ones((*priors.batch_shape, rows), priors.dtype)


def _padded(quadratic: _Quadratic, size: int) -> _Quadratic:
    """With more coordinates, which limits of zero pin in place."""
    extra = size - quadratic.x.shape[-1]
    return jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, 0)] * 2 + [(0, extra)] * (leaf.ndim - 2)), quadratic)


def improve_priors(
    priors: HMMDistribution,
    statistics: HMMStatistics,
    memberships: Float[Array, " chains"],
    step_lengths: PerRow,
    populations: Populations,
    space_of: Callable[[AbstractFamily], AbstractPriorSpace],
    total: Callable[[Any], Any],
) -> tuple[HMMDistribution, PerRow]:
    """The priors after one step, and the lengths of their next steps.

    Args:
        priors: with a leading axis of populations.
        statistics: of each chain.
        memberships: how much each chain counts.
        step_lengths: the fraction of Newton's step that each row tries.
        populations: which prior each chain has, and which rows the priors have in common.
        space_of: gives the set of priors that a row may move in.
        total: sums over the devices among which the chains are divided.
    """
    weights = populations.block_weights(priors, memberships)

    def each_row(function: Callable, *arguments: list) -> list:
        """`function(row, its statistics, the chains' weights, ...)` for every row, block by block."""
        more = (0,) * len(arguments)
        # Mapping a function that is already traced is quicker than tracing it under two maps.
        mapped = jax.vmap(jax.vmap(jax.jit(function), (0, 1, 0, *more)), (0, None, 0, *more))
        return list(map(mapped, priors.blocks, statistics.blocks, weights, *arguments))

    def expand(row: AbstractFamily, sums: Any, weights: Array) -> _Quadratic:
        space = space_of(row)
        lower, upper = space.limits(x := space.encode(row))
        # A coordinate on a limit comes back from exp and log a little off it.
        margin = ROUNDING_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(x)
        x = jnp.where(x > upper - margin, upper, jnp.where(x < lower + margin, lower, x))
        return _Quadratic(*space.marginal_derivatives(x, sums, weights), x, lower, upper)

    def compare(row: AbstractFamily, sums: Any, weights: Array, points: Array) -> Array:
        """The gain from the first point to the second, term by term, and its rounding."""
        before, after = jax.vmap(lambda x: space_of(row).marginal_terms(x, sums, weights))(points)
        return jnp.stack([jnp.sum(after - before), newton.rounding_of(before)])

    blocks = each_row(expand)
    sizes = [block.x.shape[-1] for block in blocks]
    ends = np.cumsum([block.x.shape[1] for block in blocks])

    def by_block(array: Array) -> list[Array]:
        return [part[..., :size] for part, size in zip(jnp.split(array, ends[:-1], 1), sizes, strict=True)]

    padded = [_padded(block, max(sizes)) for block in blocks]
    gradient, hessian, x, lower, upper = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1), *padded)
    gradient, hessian = total((gradient, hessian))
    solve = jax.vmap(jax.vmap(functools.partial(newton.newton_step, max_move=MAX_MOVE)))
    step, promise = solve(gradient, hessian, x, lower, upper)
    trial = jnp.clip(x + step_lengths[..., None] * step, lower, upper)

    compared = total(jnp.concatenate(each_row(compare, by_block(jnp.stack([x, trial], 2))), 1))
    enough = newton.is_sufficient(compared[..., 0], jnp.sum(gradient * (trial - x), -1), compared[..., 1])
    wanted = promise > newton.least_gain(x.dtype)
    best = jnp.where((enough & wanted)[..., None], trial, x)
    step_lengths = jnp.where(
        enough | ~wanted, jnp.minimum(step_lengths * SHORTENING, 1), step_lengths / SHORTENING
    )

    if len(best) > 1:  # Equal arithmetic in two vector lanes may round differently.
        best = jnp.where(jnp.concatenate(populations.common_blocks(priors))[None, :, None], best[:1], best)
    decoded = each_row(lambda row, _, __, x: space_of(row).decode(x), by_block(best))
    return priors.with_blocks(*decoded), step_lengths
