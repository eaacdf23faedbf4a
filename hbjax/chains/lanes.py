"""How a batch of chains is laid out for `batched`: time on the first axis, lanes on the last.

Each step of a scan has a fixed cost, so a scan is fast only when it carries hundreds of lanes.
Many chains of similar length get a lane each. Few or ragged chains are cut into chunks, a lane
each, which also leaves little padding. A lane holds transitions: frame 0 of a chain is in none.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.numerics.trees import align

MIN_LANES = 256
"""With fewer chains than this, cutting them into chunks is faster."""

MAX_DEPTH = 4096
"""The most steps in a lane. Deeper lanes would lose digits in float32 running sums."""

SPLIT_COST = 2.0
"""About how much more a frame costs when chains are cut into chunks."""


class Plan(NamedTuple):
    """The static shape of a layout: steps in a lane, lanes, and whether chains span several lanes."""

    depth: int
    num_lanes: int
    split: bool


def round_up(size: int, least: int, per_octave: int = 1) -> int:
    """The next size on a coarse grid, so that data of similar size share a compilation."""
    size = max(size, least)
    spacing = max(2 ** (size.bit_length() - 1) // per_octave, 1)
    return -(-size // spacing) * spacing


def plan_lanes(num_chains: int, num_frames: int, lengths: Int[np.ndarray, " chains"] | None = None) -> Plan:
    """Choose a layout for a padded batch. With the true `lengths`, padding gets no lanes."""
    steps = max(num_frames - 1, 1)
    # Shallow lanes spend their time on the joins, and deep ones leave too few lanes.
    typical = steps if lengths is None else lengths.sum() / max(np.count_nonzero(lengths), 1)
    depth = min(max(2 ** int(math.log2(typical + 1) / 2 + 1.5), 32), 256)
    if lengths is None:
        num_lanes = num_chains * -(-steps // depth)
    else:
        num_lanes = round_up(int(np.maximum(-(-(lengths - 1) // depth), 1).sum()), 128, per_octave=2)
        steps = min(steps, round_up(int(lengths.max()), 16, per_octave=2))
    wide = num_chains >= MIN_LANES and num_chains * steps <= SPLIT_COST * num_lanes * depth
    if steps <= depth or (wide and steps <= MAX_DEPTH):
        return Plan(steps if wide else min(depth, max(num_frames - 1, 1)), num_chains, False)
    return Plan(depth, num_lanes, True)


def read_row(row: Float[Array, "lanes ..."]) -> tuple[Bool[Array, "1 lanes"], Bool[Array, "1 lanes"]]:
    """Which lanes of a packed row are idle, and which hold an observation."""
    code = row.reshape(len(row), -1)[None, :, 0]
    return code == jnp.inf, code < jnp.inf


class Lanes(eqx.Module):
    """Which part of which chain each lane holds. The chunks of a chain are neighbours, in order.

    Attributes:
        chain: the chain that the lane belongs to.
        before, after: how many lanes of that chain precede and follow it.
        steps: how many of the lane's steps are real.
        first: each chain's first lane.
    """

    chain: Int[Array, " lanes"]
    before: Int[Array, " lanes"]
    after: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]
    first: Int[Array, " chains"]
    plan: Plan = eqx.field(static=True)

    def __init__(self, lengths: Int[Array, " chains"], plan: Plan) -> None:
        transitions = jnp.maximum(lengths.astype(jnp.int32) - 1, 0)
        counts = jnp.maximum(-(-transitions // plan.depth), 1)
        lane = jnp.arange(plan.num_lanes, dtype=jnp.int32)
        self.plan = plan
        self.first = jnp.cumsum(counts) - counts
        self.chain = jnp.searchsorted(self.first, lane, side="right") - 1 if plan.split else lane
        position = lane - self.first[self.chain]
        used = position < counts[self.chain]
        self.before = jnp.where(used, position, 0)
        self.after = jnp.where(used, counts[self.chain] - 1 - position, 0)
        self.steps = jnp.clip(transitions[self.chain] - position * plan.depth, 0, plan.depth)

    def pack(self, values: Float[Array, "chains frames ..."], mask: Bool[Array, "chains frames"]) -> Array:
        """Frames 1 and later as `[depth, lanes, ...]`, with NaN where missing and infinity on idle steps.

        One array carries all three, because each array that a scan reads costs as much as the
        arithmetic does. `read_row` takes them apart.
        """
        depth, largest = self.plan.depth, jnp.finfo(values.dtype).max
        coded = jnp.where(align(mask, values), jnp.clip(values, -largest, largest), jnp.nan)
        num_chunks = max(-(-(values.shape[1] - 1) // depth), 1)
        widths = [(0, 0), (0, num_chunks * depth + 1 - values.shape[1])] + [(0, 0)] * (values.ndim - 2)
        chunks = jnp.pad(coded, widths)[:, 1:].reshape(len(values), num_chunks, depth, *values.shape[2:])
        rows = chunks[self.chain, self.before] if self.plan.split else chunks[:, 0]
        active = jnp.arange(depth, dtype=jnp.int32)[None, :] < self.steps[:, None]
        return jnp.swapaxes(jnp.where(align(active, rows), rows, jnp.inf), 0, 1)

    def spread(self, per_chain: Array, axis: int = -1) -> Array:
        """`[chains, ...]` to a copy for each lane, with the lanes at `axis`."""
        return jnp.moveaxis(per_chain[self.chain] if self.plan.split else per_chain, 0, axis)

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

        one, furthest = jnp.int32(1), jnp.max(reach)
        return lax.while_loop(
            lambda state: state[0] <= furthest, double, (one, parts, neighbours(parts, one))
        )[1]

    def total(self, parts: Array) -> Array:
        """`[..., lanes]` summed over each chain's lanes, pairwise, to `[chains, ...]`."""
        if self.plan.split:
            parts = self.accumulate(jnp.add, parts, reverse=True)[..., self.first]
        return jnp.moveaxis(parts, -1, 0)
