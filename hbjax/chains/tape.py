"""The frames of many chains, end to end, and how they become the rows that a scan reads.

A row has NaN where a frame is missing and infinity where a lane is idle. One array carries all three,
because each array in a scan's state costs as much as the arithmetic does. A frame that lacks only some of
its columns has `LACKING` in those.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.numerics.trees import align

TILE = 16
"""The frames that are read from each lane at once. XLA vectorises a copy of this length."""

MAX_CELLS = 2**31 - 1
"""Cells are numbered in 32 bits."""

LACKING = -math.inf


def read_row(row: Float[Array, "lanes ..."]) -> tuple[Bool[Array, "1 lanes"], Bool[Array, "1 lanes"]]:
    """Which lanes of a row are idle, and which hold an observation."""
    code = row.reshape(len(row), -1)[None, :, 0]
    return code == jnp.inf, code < jnp.inf


class Tape(NamedTuple):
    """One frame in each cell. A frame is missing if it has a NaN, or if `mask` is False."""

    values: Float[Array, "cells ..."]
    mask: Bool[Array, " cells"] | None = None

    def _coded(self, active: Array) -> Array:
        values, seen = self
        if values.ndim > active.ndim:
            whole = ~jnp.isnan(values).reshape(*active.shape, -1).any(-1)
            seen = whole if seen is None else seen & whole
        largest = jnp.finfo(values.dtype).max
        values = jnp.clip(values, LACKING if values.ndim > active.ndim else -largest, largest)
        values = values if seen is None else jnp.where(align(seen, values), values, jnp.nan)
        return jnp.where(align(active, values), values, jnp.inf)

    def read(self, cells: Int[Array, " lanes"], active: Bool[Array, " lanes"]) -> Float[Array, "lanes ..."]:
        """These cells as a row."""
        found = jax.tree.map(
            lambda array: array.at[cells].get(mode="clip", wrap_negative_indices=False), self
        )
        return found._coded(active)

    def tile(self, begin: Int[Array, " lanes"], end: Int[Array, " lanes"]) -> Float[Array, "lanes tile ..."]:
        """`TILE` of each lane's cells from `begin` on, but none from `end` on.

        Near the end of the tape the idle cells come first, which is the same to a scan.
        """
        tape, shortfall = self, TILE - len(self.values)
        if shortfall > 0:
            tape = jax.tree.map(lambda a: jnp.pad(a, [(0, shortfall)] + [(0, 0)] * (a.ndim - 1)), self)

        def run(first: Array) -> Tape:
            return jax.tree.map(
                lambda array: lax.dynamic_slice_in_dim(array, first, TILE, allow_negative_indices=False), tape
            )

        first = jnp.clip(begin, 0, len(tape.values) - TILE)
        cells = first[:, None] + jnp.arange(TILE, dtype=jnp.int32)[None]
        active = (cells >= begin[:, None]) & (cells < end[:, None])
        return jax.vmap(run)(first)._coded(active)


class Spans(NamedTuple):
    """Chains as stretches of one tape. Several may share their frames, and one of length 0 costs nothing."""

    tape: Tape
    starts: Int[Array, " chains"]
    lengths: Int[Array, " chains"]

    @classmethod
    def of_padded(
        cls,
        values: Float[Array, "chains frames ..."],
        mask: Bool[Array, "chains frames"] | None,
        lengths: Int[Array, " chains"],
    ) -> "Spans":
        """The rows of a padded array. No frame is copied."""
        count, size = values.shape[:2]
        if count * size > MAX_CELLS:
            raise ValueError(
                f"One call takes at most {MAX_CELLS:,} frames, padding included. Pass the traces in batches."
            )
        tape = Tape(values.reshape(-1, *values.shape[2:]), None if mask is None else mask.ravel())
        return cls(
            tape, jnp.arange(count, dtype=jnp.int32) * size, jnp.clip(lengths, 0, size).astype(jnp.int32)
        )
