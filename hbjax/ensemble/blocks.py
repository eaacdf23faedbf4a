"""The exact, log-space functions on a whole ensemble, a block of traces at a time, in bounded memory.

They scan frame by frame. A GPU would launch kernels for each frame, so they always run on the CPU.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.frames import Frames
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.sizes import round_up
from hbjax.numerics.trees import take
from hbjax.support.devices import host_device, in_threads, num_workers, running_on
from hbjax.support.programs import Program

BLOCK_FRAMES, BLOCK_TRACES = 2**15, 32
"""A block has about this many frames, padding included, and at most this many traces."""

ONE_SHAPE_FRAMES = 2**22
"""Up to this many padded frames, all blocks are as long as the longest trace: a compilation costs more than
the padding does. Beyond it, shorter traces go in blocks a quarter as long, a sixteenth, and so on."""

MIN_LENGTH = 128


def _blocks(lengths: Int[np.ndarray, " traces"]) -> Iterator[tuple[np.ndarray, int, int]]:
    """The traces of each block, and its shape."""
    order = np.argsort(-lengths, kind="stable")
    size = round_up(int(lengths.max()), MIN_LENGTH)
    shrinks = len(lengths) * size > ONE_SHAPE_FRAMES
    while len(order):
        while shrinks and size // 4 >= max(lengths[order[0]], MIN_LENGTH):
            size //= 4
        width = min(max(BLOCK_FRAMES // size, 1), BLOCK_TRACES, round_up(len(lengths), 32, 1))
        yield order[:width], width, size
        order = order[width:]


def in_blocks(
    function: Callable[[HMMDistribution, Frames], Any],
    posterior: HMMDistribution,
    values: Ragged,
    lengths: Int[np.ndarray, " traces"],
    rows: Int[np.ndarray, " chains"],
    steps: Float[np.ndarray, "chains frames states states"] | None = None,
) -> list[tuple[Int[np.ndarray, " block"], Any]]:
    """Each block's chains, and what `function` gave for them. Chain c has the trace `rows[c]`.

    `values` is NaN wherever nothing was observed. `steps` are each frame's transition matrix, if they
    differ.
    """
    posterior = jax.tree.map(np.asarray, posterior)
    partial = values.partial

    def run(block: tuple[np.ndarray, int, int]) -> tuple[np.ndarray, Any]:
        chains, width, size = block
        # Spare rows repeat the block's chains, with a length of zero.
        filled = rows[np.resize(chains, width)]
        padded = values.take(filled).padded(np.nan, size)
        padded[len(chains) :] = np.nan
        ends = np.pad(lengths[rows[chains]], (0, width - len(chains))).astype(np.int32)
        frames = Frames.of_observed(padded, ends, partial)
        if steps is not None:
            matrices = Ragged.of_rows(list(steps[np.resize(chains, width)].astype(values.dtype))).padded(
                1, size
            )
            with np.errstate(divide="ignore"):
                frames = dataclasses.replace(frames, log_steps=np.log(matrices))
        of_block = function(take(posterior, np.resize(chains, width)), frames)
        return chains, jax.tree.map(lambda leaf: np.asarray(leaf)[: len(chains)], of_block)

    with running_on(host_device()):
        return in_threads(run, _blocks(lengths[rows]), num_workers())


def for_every_frame(
    function: Callable[[HMMDistribution, Frames], Any],
    posterior: HMMDistribution,
    values: Ragged,
    lengths: Int[np.ndarray, " traces"],
    rows: Int[np.ndarray, " chains"],
    steps: Float[np.ndarray, "chains frames states states"] | None = None,
) -> Any:
    """`in_blocks` for a function with results for each frame, which come back as `Ragged` chains."""
    places, results = zip(*in_blocks(function, posterior, values, lengths, rows, steps), strict=True)

    def whole(*blocks: np.ndarray) -> Ragged:
        sizes = values.lengths[rows]
        result = Ragged(np.zeros((sizes.sum(), *blocks[0].shape[2:]), blocks[0].dtype), sizes)
        for chains, block in zip(places, blocks, strict=True):
            for chain, row in zip(chains, block, strict=True):
                # A trace with no observation has a length of zero, and may be longer than its block.
                result[chain][: len(row)] = row[: sizes[chain]]
        return result

    return jax.tree.map(whole, *results)


def compile_for_blocks(
    function: Program, posterior: Any, values: Ragged, lengths: Int[np.ndarray, " chains"]
) -> None:
    """Begin to compile what `in_blocks` calls first. Only the shapes of `posterior` and `values` count."""
    _, width, size = next(_blocks(lengths))
    block = jax.tree.map(lambda leaf: np.empty((width, *leaf.shape[1:]), leaf.dtype), posterior)
    padded = np.zeros((width, size, *values.flat.shape[1:]), values.dtype)
    frames = Frames.of_observed(padded, np.zeros(width, np.int32), values.partial)
    with running_on(host_device()):
        function.compile_ahead(block, frames)
