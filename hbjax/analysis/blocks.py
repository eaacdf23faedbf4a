"""The exact, log-space functions on a whole ensemble, a block of traces at a time, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.traces import Frames
from hbjax.numerics.placement import default_device
from hbjax.numerics.sizes import round_up
from hbjax.numerics.threads import in_threads, num_workers
from hbjax.numerics.trees import is_observed, take

CPU_BLOCK = 2**15, 32
"""A block has about this many frames, padding included, and at most this many traces."""

ACCELERATOR_BLOCK = 2**21, 2**12

ONE_SHAPE_FRAMES = 2**22
"""Up to this many padded frames, all blocks are as long as the longest trace: a compilation costs more than
the padding does. Beyond it, shorter traces go in blocks a quarter as long, a sixteenth, and so on."""

MIN_LENGTH = 128


def _blocks(lengths: Int[np.ndarray, " traces"], platform: str) -> Iterator[tuple[np.ndarray, int, int]]:
    """The traces of each block, and its shape."""
    cells, most = CPU_BLOCK if platform == "cpu" else ACCELERATOR_BLOCK
    order, size = np.argsort(-lengths, kind="stable"), round_up(int(lengths.max()), MIN_LENGTH)
    shrinks = len(lengths) * size > ONE_SHAPE_FRAMES
    while len(order):
        while shrinks and size // 4 >= max(lengths[order[0]], MIN_LENGTH):
            size //= 4
        width = min(max(cells // size, 1), most, round_up(len(lengths), 32, 1))
        yield order[:width], width, size
        order = order[width:]


def in_blocks(
    function: Callable[[HMMDistribution, Frames], Any],
    posterior: HMMDistribution,
    values: Float[np.ndarray, "traces frames ..."],
    lengths: Int[np.ndarray, " traces"],
    rows: Int[np.ndarray, " chains"],
) -> list[tuple[Int[np.ndarray, " block"], Any]]:
    """Each block's chains, and what `function` gave for them. Chain c has the trace `rows[c]`.

    `values` is NaN wherever nothing was observed.
    """
    posterior, platform = jax.tree.map(np.asarray, posterior), default_device().platform

    def run(block: tuple[np.ndarray, int, int]) -> tuple[np.ndarray, Any]:
        chains, width, size = block
        padded = np.full((width, size, *values.shape[2:]), np.nan, values.dtype)
        ends = np.zeros(width, np.int32)
        padded[: len(chains), : values.shape[1]] = values[rows[chains], :size]
        ends[: len(chains)] = lengths[rows[chains]]
        frames = Frames(np.nan_to_num(padded), is_observed(padded), ends)  # type: ignore[arg-type]
        found = function(take(posterior, np.resize(chains, width)), frames)
        return chains, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chains)], found)

    return in_threads(run, _blocks(lengths[rows], platform), num_workers() if platform == "cpu" else 1)
