"""How a batch of chains is laid out for `batched`: time goes down a lane, and lanes lie side by side.

Each step of a scan has a fixed cost, so a scan is fast only when it carries hundreds of lanes.
Many chains of similar length get a lane each. Few, long or ragged chains are cut into chunks, a lane
each, which run in parallel. The depth of the chunks and the number of lanes in use are chosen at run
time from the true lengths, so padding costs nothing and one compilation serves any lengths.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from hbjax.chains.scanning import for_all
from hbjax.numerics.sizes import ceil_div

MIN_DEPTH, MAX_DEPTH = 16, 1024
"""The shortest chunk, and the most steps in a lane. Deeper lanes would lose digits in float32 sums."""

CPU_WIDTHS = 256, 512
"""How many lanes a CPU carries at once: enough to hide the cost of a step, and few enough for its cache."""

ACCELERATOR_WIDTH = 2**16
"""The same for other devices, where a step costs its kernel launches and little else."""

JOIN_COST = 128
"""What a block of lanes costs before its first step, in steps."""


class Plan(NamedTuple):
    """The static shape of a layout.

    Attributes:
        depth: the most steps in a lane.
        width: how many lanes a scan carries at once.
        num_blocks: the most such blocks of lanes.
        split: whether chains may be cut.
    """

    depth: int
    width: int
    num_blocks: int
    split: bool = True


def plan_lanes(num_chains: int, num_steps: int, platform: str | None = None) -> Plan:
    """A layout with room for this many chains of up to `num_steps` steps, on the default backend."""
    num_steps = max(num_steps, 1)
    depth, split = min(num_steps, MAX_DEPTH), num_steps > 2 * MIN_DEPTH
    finest = num_chains * ceil_div(num_steps, MIN_DEPTH) if split else num_chains
    narrow, wide = CPU_WIDTHS
    if (platform or jax.default_backend()) != "cpu":
        width = min(finest, ACCELERATOR_WIDTH)
    elif num_steps <= MAX_DEPTH and num_chains > narrow // 2:
        width = 8 * ceil_div(num_chains, 8 * ceil_div(num_chains, wide))
    else:
        width = min(finest, narrow)
    if split and num_chains <= width // 2:
        # Too few to be left whole, so they need no more depth than fills the lanes.
        depth = min(depth, max(ceil_div(num_steps, width // num_chains), MIN_DEPTH))
    needed = num_chains * ceil_div(num_steps, depth)
    return Plan(depth, width, ceil_div(needed, width), split)


def plan_for_frames(num_chains: int, num_steps: int, platform: str) -> Plan:
    """A layout with room for this many chains that have up to `num_steps` steps between them."""
    width = CPU_WIDTHS[0] if platform == "cpu" else min(ceil_div(num_steps, 4 * MIN_DEPTH), ACCELERATOR_WIDTH)
    depth = min(ceil_div(num_steps, 2 * width), MAX_DEPTH)
    return Plan(depth, width, ceil_div(num_steps // depth + num_chains, width))


def _best_depth(steps: Int[Array, " chains"], plan: Plan) -> Int[Array, ""]:
    """The depth at which these chains take the fewest steps, of those that the plan has room for."""
    grid = np.geomspace(min(MIN_DEPTH, plan.depth), plan.depth, 48)
    depths = np.unique(grid.round())[::-1].astype(np.float32)
    sizes = steps.astype(jnp.float32)[None]
    # Integer division does not vectorise. This may count a chunk too many, and never one too few.
    chunks = jnp.ceil((sizes - 0.5) * (np.float32(1 + 1e-6) / depths[:, None])).astype(jnp.int32)
    blocks = (-(-jnp.sum(chunks, 1) // plan.width)).astype(jnp.float32)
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
        """The lanes of chains whose steps begin at these cells, and each chain's first lane, if any."""
        counts = -(-steps // (_best_depth(steps, plan) if plan.split else plan.depth))
        depths = -(-steps // jnp.maximum(counts, 1))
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
        return cls(chain, cells[chain] + before * depth, own, before, after), order.at[order].set(firsts)

    def accumulate(self, combine: Callable[[Array, Array], Array], parts: Array, *, reverse: bool) -> Array:
        """Combine each lane with all of its chain's earlier lanes (later ones, if `reverse`).

        `combine(earlier, later)` is associative. The reach doubles in each pass.
        """
        reach = self.after if reverse else self.before

        def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            distance, own, other = state
            joined = combine(own, other) if reverse else combine(other, own)
            own = jnp.where(jnp.broadcast_to(reach >= distance, own.shape), joined, own)
            return 2 * distance, own, neighbours(own, 2 * distance)

        def neighbours(values: Array, distance: Array) -> Array:
            return jnp.roll(values, -distance if reverse else distance, -1)

        one, furthest = jnp.int32(1), for_all(jnp.max(reach))
        return lax.while_loop(
            lambda state: state[0] <= furthest, double, (one, parts, neighbours(parts, one))
        )[1]
