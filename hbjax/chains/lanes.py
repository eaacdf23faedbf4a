"""How a batch of chains is laid out for `batched`: time goes down a lane, and lanes lie side by side.

A step of a scan vectorises across lanes, so it needs many of one depth. Every chain is therefore cut into
chunks of that depth, a lane each, whether the chains are many, few, long or ragged.

A CPU takes a block of lanes at a time, which fits its cache. It takes only as many blocks as the true lengths
fill, so padding and chains of length zero cost nothing. A GPU waits for the host at each turn of a loop whose
length it does not know, so there all lanes are one block, and every loop has a fixed length.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.numerics.sizes import ceil_div
from hbjax.numerics.trees import align

CPU_WIDTH = 64 if jax.__version_info__ < (0, 11) else 32
"""The lanes of a block on a CPU. A step's arrays stay in its first cache, and a block's in its second. With
more than 32, a newer XLA declines to make one kernel of the scan of blurred frames."""

CPU_DEPTHS = {256: 64, 4096: 128, math.inf: 256}
"""The steps in a lane on a CPU, for chains of up to so many frames. Joining a lane costs about 20 steps, and
a chain's last lane is half idle."""

GPU_DEPTHS = {2**22: 4, math.inf: 16}
"""The steps in a lane on a GPU, for up to so many frames in all. They are written out, so that several share
a launch. Four compile in a third of the time of 16, but have more joins, which cost time and memory."""

MAX_CELLS = 2**31 - 1
"""Cells are numbered in 32 bits."""

LACKING = -math.inf
"""Stands in the columns that a frame lacks, if it has others."""


def is_seen(row: Float[Array, "lanes ..."]) -> Bool[Array, "1 lanes"]:
    """Which frames of a row from `Spans.read` were observed."""
    return ~jnp.isnan(row.reshape(len(row), -1)[None, :, 0])


class Spans(NamedTuple):
    """Chains as stretches of one tape. Several may share their frames.

    Attributes:
        tape: the frames, end to end. A missing one has NaN in every column.
        starts, lengths: each chain's first cell on the tape, and how many it has.
        instants: for frames that lie on the steps of a chain, whether each is really an instant at the end of
            its step. No transition then precedes the first. It is an array, so that one program serves both
            kinds of frame, or None if they never are.
    """

    tape: Float[Array, "cells ..."]
    starts: Int[Array, " chains"]
    lengths: Int[Array, " chains"]
    instants: Bool[Array, ""] | None = None

    @classmethod
    def of_padded(
        cls,
        values: Float[Array, "chains frames ..."],
        mask: Bool[Array, "chains frames"] | None,
        lengths: Int[Array, " chains"],
    ) -> "Spans":
        """The rows of a padded array. A frame is missing if it has a NaN, or if `mask` is False."""
        count, size = values.shape[:2]
        if count * size > MAX_CELLS:
            raise ValueError(
                f"One call takes at most {MAX_CELLS:,} frames, padding included. Pass the traces in batches."
            )
        seen = ~jnp.isnan(values).reshape(count, size, -1).any(-1)
        if mask is not None:
            seen &= mask
        tape = jnp.where(align(seen, values), values, jnp.nan).reshape(-1, *values.shape[2:])
        starts = jnp.arange(count, dtype=jnp.int32) * size
        return cls(tape, starts, jnp.clip(lengths, 0, size).astype(jnp.int32))

    def read(self, cells: Int[Array, "*shape"], wanted: Bool[Array, "*shape"]) -> Float[Array, "..."]:
        """The frames in these cells, with NaN for those that are not wanted."""
        frames = self.tape.at[cells].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(align(wanted, frames), frames, jnp.nan)


class Plan(NamedTuple):
    """The static shape of a layout.

    Attributes:
        depth: the steps in a lane.
        width: the lanes in a block.
        num_lanes: the most lanes that the chains fill.
        whole_chains: whether each chain lies within one block. If not, the frames are weighed twice.
        num_joins: if every loop has a fixed length, how many passes join the chunks of the longest chain.
        partial: whether some frames lack some of their columns.
    """

    depth: int
    width: int
    num_lanes: int
    whole_chains: bool = True
    num_joins: int | None = None
    partial: bool = False

    @property
    def fixed(self) -> bool:
        """Whether every loop has a fixed length."""
        return self.num_joins is not None


def plan_lanes(num_chains: int, longest: int, platform: str, total: int | None = None) -> Plan:
    """A layout for chains of up to `longest` frames.

    Args:
        num_chains: how many there are.
        longest: the frames of the longest.
        platform: the kind of device.
        total: the most frames in all chains together. The plan then hardly depends on `longest`, so that
            similar data share a program. None means that every chain may be as long as the longest.
    """
    depths, size = (CPU_DEPTHS, longest) if platform == "cpu" else (GPU_DEPTHS, total or num_chains * longest)
    depth = next(steps for frames, steps in depths.items() if size <= frames)
    most_chunks = ceil_div(max(longest, 1), depth)
    if total is not None:
        num_lanes = total // depth + num_chains
    else:
        num_lanes = num_chains * most_chunks
        depth = ceil_div(max(longest, 1), most_chunks)  # Equal chunks leave no last one nearly empty.
    if platform != "cpu":
        return Plan(depth, num_lanes, num_lanes, True, (most_chunks - 1).bit_length())
    # A block of whole chains ends in idle lanes, which with longer chains cost more than weighing twice.
    whole_chains = most_chunks <= CPU_WIDTH // 2 or num_lanes <= CPU_WIDTH
    return Plan(depth, min(CPU_WIDTH, num_lanes), num_lanes, whole_chains)


class Lanes(NamedTuple):
    """Which chunk of which chain each lane holds. The chunks of a chain are neighbours, in order.

    Attributes:
        chain: the chain that the lane belongs to.
        cell: where on the tape its first frame lies.
        steps: how many frames it has. An idle lane has none.
        before, after: how many lanes of its chain precede and follow it.
    """

    chain: Int[Array, " lanes"]
    cell: Int[Array, " lanes"]
    steps: Int[Array, " lanes"]
    before: Int[Array, " lanes"]
    after: Int[Array, " lanes"]


class Chunks(NamedTuple):
    """Chains cut into chunks, whose lanes are numbered chain by chain.

    Attributes:
        spans: the chains.
        counts: how many lanes each has.
        ends: the number of the lane that follows its last.
    """

    spans: Spans
    counts: Int[Array, " chains"]
    ends: Int[Array, " chains"]

    @classmethod
    def of(cls, spans: Spans, plan: Plan) -> "Chunks":
        counts = lax.div(spans.lengths + (plan.depth - 1), jnp.int32(plan.depth))
        return cls(spans, counts, jnp.cumsum(counts, dtype=jnp.int32))

    def lanes(self, first: Int[Array, ""] | int, count: int, plan: Plan) -> Lanes:
        """`count` lanes from `first` on. With `whole_chains`, a chain that would not fit is left out."""
        lane = first + jnp.arange(count, dtype=jnp.int32)
        method = "scan_unrolled" if plan.fixed else "scan"
        chain = jnp.minimum(jnp.searchsorted(self.ends, lane, "right", method=method), len(self.ends) - 1)
        end, chunks, start, length = (
            part.at[chain].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for part in (self.ends, self.counts, self.spans.starts, self.spans.lengths)
        )
        busy = lane < end
        if plan.whole_chains:
            busy &= end <= first + count
        after = jnp.where(busy, end - 1 - lane, 0)
        before = jnp.where(busy, chunks - 1 - after, 0)
        steps = jnp.where(busy, jnp.minimum(length - before * plan.depth, plan.depth), 0)
        return Lanes(chain, start + before * plan.depth, steps, before, after)
