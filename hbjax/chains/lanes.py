"""How a batch of chains is laid out for `batched`: time goes down a lane, and lanes lie side by side.

Each step of a scan has a fixed cost, so a scan is fast only when it carries hundreds of lanes. Few, long
or ragged chains are therefore cut into chunks, a lane each, which run side by side.

On a CPU the depth of the chunks and the number of lanes in use are chosen at run time from the true lengths,
so padding and resting chains cost nothing. A GPU waits for the host at each turn of a loop whose length it
does not know, so there all lanes run at once, to one small depth, and every loop has a fixed length.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hbjax.chains.scanning import for_all
from hbjax.chains.tape import TILE
from hbjax.numerics.sizes import ceil_div

MAX_DEPTH = 1024
"""The most steps in a lane. Deeper lanes would lose digits in float32 sums."""

CPU_WIDTHS = 256, 512
"""How many lanes a CPU carries at once: enough to hide the cost of a step, and few enough for its cache."""

JOIN_COST = 128
"""What a block of lanes costs before its first step, in steps."""


class Plan(NamedTuple):
    """The static shape of a layout.

    Attributes:
        depth: the most steps in a lane.
        width: how many lanes a scan carries at once.
        num_blocks: the most such blocks of lanes.
        num_joins: if every loop has a fixed length, how many passes join the chunks of the longest chain.
        keep_old: whether the scans keep their old sums, as `scan_rows` can for XLA's older code generator.
        partial: whether some frames lack some of their columns.
    """

    depth: int
    width: int
    num_blocks: int
    num_joins: int | None = None
    keep_old: bool = False
    partial: bool = False

    @property
    def fixed(self) -> bool:
        """Whether every loop has a fixed length."""
        return self.num_joins is not None


def plan_lanes(num_chains: int, longest: int, platform: str, total: int | None = None) -> Plan:
    """A layout for this many chains of up to `longest` frames, with up to `total` frames between them."""
    padded = total is None
    total = num_chains * longest if total is None else total

    def lanes_at(depth: int) -> int:
        return num_chains * ceil_div(longest, depth) if padded else total // depth + num_chains

    if platform != "cpu":
        return Plan(TILE, lanes_at(TILE), 1, (ceil_div(longest, TILE) - 1).bit_length())
    narrow, wide = CPU_WIDTHS
    if padded and longest <= MAX_DEPTH and num_chains > narrow // 2:
        # Enough chains for each to have one lane, in blocks of equal width.
        depth, width = longest, 8 * ceil_div(num_chains, 8 * ceil_div(num_chains, wide))
    else:
        width = min(lanes_at(TILE), narrow)
        depth = min(ceil_div(total, 2 * width), MAX_DEPTH)
    depth = TILE * ceil_div(depth, TILE)
    return Plan(depth, width, ceil_div(lanes_at(depth), width))


def _ceil_div(sizes: Int[Array, "*shape"], unit: Array | int) -> Int[Array, "*shape"]:
    """For sizes that are not negative, which saves the kernels that `//` spends on signs."""
    return lax.div(sizes + (unit - 1), jnp.asarray(unit, sizes.dtype))


def _best_depth(steps: Int[Array, " chains"], plan: Plan) -> Int[Array, ""]:
    """The depth at which these chains take the fewest steps, of those that the plan has room for."""
    depths = TILE * np.unique(np.geomspace(1, plan.depth // TILE, 32).round())[::-1].astype(np.float32)
    sizes = steps.astype(jnp.float32)[None]
    # Integer division does not vectorise. This may count a chunk too many, and never one too few.
    chunks = jnp.ceil((sizes - 0.5) * (np.float32(1 + 1e-6) / depths[:, None])).astype(jnp.int32)
    blocks = _ceil_div(jnp.sum(chunks, 1, jnp.int32), plan.width).astype(jnp.float32)
    cut = jnp.sum(jnp.where(sizes > depths[:, None], sizes, 0), 1)
    deepest, total = jnp.minimum(depths, jnp.max(sizes)), jnp.sum(sizes)
    # Lanes are sorted by depth, so all blocks together idle for less than one of them.
    work = jnp.minimum(blocks * deepest, total / plan.width + 0.7 * deepest)
    # A block with a cut in it may take twice as long.
    costs = work * (1 + jnp.ceil(blocks * cut / (total + 1)) / jnp.maximum(blocks, 1)) + JOIN_COST * blocks
    fits = (blocks <= plan.num_blocks) | (depths == plan.depth)
    return jnp.asarray(depths, jnp.int32)[jnp.argmin(for_all(jnp.where(fits, costs, jnp.inf)))]


class Lanes(eqx.Module):
    """Which part of which chain each lane holds. The chunks of a chain are neighbours, in order, and
    equally deep. The deepest come first.

    Attributes:
        chain: the chain that the lane belongs to.
        cell: where on the tape the frame of its first step lies.
        steps: how many steps it has.
        before, after: how many lanes of its chain precede and follow it.
    """

    chain: Int[Array, " lanes"]
    cell: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]
    before: Int[Array, " lanes"]
    after: Int[Array, " lanes"]

    @classmethod
    def of(
        cls, cells: Int[Array, " chains"], steps: Int[Array, " chains"], plan: Plan
    ) -> tuple["Lanes", Int[Array, " chains"]]:
        """The lanes of chains whose steps begin at these cells, and each chain's last lane, if any."""
        counts = _ceil_div(steps, plan.depth if plan.depth == TILE else _best_depth(steps, plan))
        depths = _ceil_div(steps, jnp.maximum(counts, 1))
        order = jnp.arange(len(steps), dtype=jnp.int32)
        if plan.num_blocks > 1:
            order = lax.sort_key_val(-depths, order)[1]
        firsts = jnp.cumsum(counts[order], dtype=jnp.int32) - counts[order]
        lane = jnp.arange(plan.num_blocks * plan.width, dtype=jnp.int32)
        rank = jnp.cumsum(jnp.zeros_like(lane).at[firsts].add(1, mode="drop"), dtype=jnp.int32) - 1
        chain, position = order[rank], lane - firsts[rank]
        count, depth = counts[chain], depths[chain]
        before, after = (jnp.where(position < count, n, 0) for n in (position, count - 1 - position))
        own = jnp.where(position < count, jnp.minimum(steps[chain] - before * depth, depth), 0)
        if plan.num_blocks > 1:
            firsts = order.at[order].set(firsts)
        return cls(chain, cells[chain] + before * depth, own, before, after), firsts + counts - 1


def shifted(parts: Array, distance: Array | int) -> Array:
    """What the lane this far before each lane holds, or the first lane if there is none."""
    lane = jnp.arange(parts.shape[-1], dtype=jnp.int32)
    return parts.at[..., lane - distance].get(mode="clip", wrap_negative_indices=False)


def accumulate(
    combine: Callable[[Array, Array], Array], parts: Array, reach: Int[Array, " lanes"], plan: Plan
) -> Array:
    """Combine each lane of `parts` with the `reach` lanes before it, by an associative `combine`.

    The distance that a lane has covered doubles in each pass.
    """

    def double(index: Array, own: Array) -> Array:
        distance = jnp.int32(1) << index.astype(jnp.int32)
        return jnp.where(
            jnp.broadcast_to(reach >= distance, own.shape), combine(shifted(own, distance), own), own
        )

    count = plan.num_joins if plan.fixed else 32 - lax.clz(for_all(jnp.max(reach)))
    return lax.fori_loop(0, count, double, parts, unroll=plan.fixed or None)
