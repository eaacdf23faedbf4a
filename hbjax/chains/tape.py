"""The frames of many chains, end to end, and how they become the rows that a scan reads.

A row has NaN where a frame is missing and infinity where a lane is idle. One array carries all three,
because each array in a scan's state costs as much as the arithmetic does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.chains.scanning import for_all
from hbjax.numerics.trees import align

TILE = 32
"""The frames that are read from each lane at once. XLA vectorises a copy of this length."""

MAX_CELLS = 2**31 - 1
"""Cells are numbered in 32 bits."""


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
        values = jnp.clip(values, -largest, largest)
        values = values if seen is None else jnp.where(align(seen, values), values, jnp.nan)
        return jnp.where(align(active, values), values, jnp.inf)

    def read(self, cells: Int[Array, "*shape"], active: Bool[Array, "*shape"]) -> Array:
        """These cells, coded as in a row."""
        return jax.tree.map(lambda a: a.at[cells].get(mode="clip", wrap_negative_indices=False), self)._coded(
            active
        )

    def _tile(
        self, cells: Int[Array, " lanes"], counts: Int[Array, " lanes"]
    ) -> Float[Array, "lanes tile ..."]:
        """The first `counts` frames from each of these cells."""
        times = jnp.arange(TILE, dtype=jnp.int32)[None]

        def singly() -> Array:
            return self.read(cells[:, None] + times, times < counts[:, None])

        def in_runs() -> Array:
            def run(cell: Array) -> Tape:
                return jax.tree.map(
                    lambda a: lax.dynamic_slice_in_dim(a, cell, TILE, allow_negative_indices=False), self
                )

            return jax.vmap(run)(cells)._coded(times < counts[:, None])

        if len(self.values) < TILE:
            return singly()
        # A slice that overhangs the end of the tape would be shifted back.
        return lax.cond(for_all(jnp.any((counts > 0) & (cells > len(self.values) - TILE))), singly, in_runs)

    def blank_rows(self, depth: int, width: int) -> Float[Array, "depth lanes ..."]:
        """Room for `rows`."""
        return jnp.zeros((depth + -depth % TILE, width, *self.values.shape[1:]), self.values.dtype)

    def rows(
        self, cells: Int[Array, " lanes"], counts: Int[Array, " lanes"], end: Int[Array, ""], room: Array
    ) -> Float[Array, "depth lanes ..."]:
        """`room`, filled before row `end`, for lanes that have `counts` frames from these cells on."""

        def fill(index: Array, rows: Array) -> Array:
            tile = self._tile(cells + index * TILE, counts - index * TILE)
            return lax.dynamic_update_slice_in_dim(rows, jnp.swapaxes(tile, 0, 1), index * TILE, 0)

        return lax.fori_loop(jnp.int32(0), -(-end // TILE), fill, room)

    def any_observed(
        self, cells: Int[Array, " chains"], counts: Int[Array, " chains"]
    ) -> Bool[Array, " chains"]:
        """Whether each chain has an observation. It reads on only until every chain is decided."""
        times = jnp.arange(TILE // 4, dtype=jnp.int32)[:, None]

        def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
            time, found = state
            row = self.read((cells[None] + time + times).ravel(), (time + times < counts[None]).ravel())
            return time + len(times), found | read_row(row)[1].reshape(len(times), -1).any(0)

        start = jnp.int32(0), jnp.zeros(len(cells), bool)
        return lax.while_loop(lambda state: jnp.any(~state[1] & (state[0] < counts)), look, start)[1]
