"""The frames of a fit, in pages of one size, and how chains are dealt out to cores and devices.

A page is a tape that holds whole traces. A piece is a fixed number of chains on one page of each device.
Every call has the shapes of a piece, so on a CPU two compilations serve nearly every data set, and a device
never needs more than a page.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int

from hbjax.analysis.team import AXIS
from hbjax.chains.lanes import Plan, plan_for_frames
from hbjax.chains.tape import TILE
from hbjax.ensemble.ascent import settle
from hbjax.numerics.placement import has_room
from hbjax.numerics.sizes import ceil_div, round_up
from hbjax.numerics.table import Table
from hbjax.numerics.threads import in_threads, num_workers

CPU_CELLS = 2**17, 2**19
"""The frames in a page: the first if that holds the ensemble, since a call's fixed cost grows with it."""

CPU_CHAINS = 256
"""The chains in a piece."""

ACCELERATOR_CELLS, ACCELERATOR_CHAINS = 2**24, 2**16
"""The most of each on other devices, which need far more work in a call to be busy."""

MIN_THREAD_FRAMES = 2**12
"""A core gets a piece only if it has this many frames to work on."""

NUM_RECENT = 3


def _sizes(lengths: Int[np.ndarray, " traces"], devices: tuple[Any, ...]) -> tuple[int, int]:
    """The cells of a page, which holds at least the longest trace, and the chains of a piece."""
    frames, traces = (ceil_div(int(size), len(devices)) for size in (lengths.sum(), len(lengths)))
    small, large = CPU_CELLS
    cells, chains = small if frames + TILE <= small else large, CPU_CHAINS
    if devices[0].platform != "cpu":
        # Room for several chains a trace, which is what the search asks for.
        cells = min(round_up(4 * frames, small, 1), ACCELERATOR_CELLS)
        chains = min(round_up(4 * traces, chains, 1), ACCELERATOR_CHAINS)
    return round_up(int(lengths.max()) + TILE, cells), chains


def _cuts(lengths: Int[np.ndarray, " chains"], cells: int, chains: int, workers: int) -> Iterator[slice]:
    """Pieces of these chains, which are sorted from long to short: few, but enough for every worker.

    Chains of similar length stay together, so that few lanes idle and few chains need cutting.
    """
    ends = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    workers = max(min(workers, ends[-1] // MIN_THREAD_FRAMES), 1)
    first, left = 0, max(ceil_div(len(lengths), chains), ceil_div(ends[-1], cells), workers)
    while first < len(lengths):
        share = (ends[-1] - ends[first]) // min(left, workers)
        even, full = np.searchsorted(ends, ends[first] + np.array([share, cells]), "right") - 1
        last = min(max(even, len(lengths) - (left - 1) * chains, first + 1), first + chains, full)
        yield slice(first, last)
        first, left = last, max(left - 1, 1)


def _runs(lengths: Int[np.ndarray, " traces"], cells: int, chains: int) -> Iterator[slice]:
    """The traces of each page: as many as fit, less those that would leave a piece nearly empty."""
    ends, first = np.cumsum(lengths, dtype=np.int64), 0
    while first < len(lengths):
        count = int(np.searchsorted(ends, ends[first] - lengths[first] + cells - TILE, "right")) - first
        if first + count < len(lengths) and count > chains:
            count -= count % chains
        yield slice(first, first + count)
        first += count


class Piece(NamedTuple):
    """One call's tape, the chain in each slot, which slots are in use, and their spans."""

    tape: Any
    chains: Int[np.ndarray, " slots"]
    used: Bool[np.ndarray, " slots"]
    spans: Int[np.ndarray, "slots 2"]


@dataclasses.dataclass(frozen=True)
class Pages:
    """
    Attributes:
        tapes: each has a page for every device, end to end.
        tape, device: where each trace lies.
        spans: its first cell in that page, and its length.
        chains: how many chains each device takes in a piece.
        plan: their layout.
        mesh: the devices, if there are several.
        workers: how many pieces run at once.
        recent: the pieces of the last few sets of chains.
    """

    tapes: list[Any]
    tape: Int[np.ndarray, " traces"]
    device: Int[np.ndarray, " traces"]
    spans: Int[np.ndarray, "traces 2"]
    chains: int
    plan: Plan
    mesh: Mesh | None
    workers: int
    recent: dict[bytes, list[Piece]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls,
        values: Float[np.ndarray, "traces frames ..."],
        lengths: Int[np.ndarray, " traces"],
        devices: tuple,
    ) -> "Pages":
        """`values` is NaN at missing frames."""
        (cells, chains), count = _sizes(lengths, devices), len(devices)
        tapes: list[np.ndarray] = []
        tape, device, starts = np.zeros((3, len(lengths)), np.int32)
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        for index in range(count):
            own = order[index::count]
            for number, rows in enumerate(own[run] for run in _runs(lengths[own], cells, chains)):
                if number == len(tapes):
                    tapes.append(np.zeros((count * cells, *values.shape[2:]), values.dtype))
                longest = lengths[rows[0]]
                frames = values[rows, :longest][np.arange(longest) < lengths[rows, None]]
                tapes[number][index * cells : index * cells + len(frames)] = frames
                tape[rows], device[rows], starts[rows] = (
                    number,
                    index,
                    np.cumsum(lengths[rows]) - lengths[rows],
                )
        mesh = Mesh(np.array(devices), AXIS) if count > 1 else None
        if has_room(devices[0], len(tapes) * cells * values[0, 0].nbytes):
            tapes = jax.device_put(tapes, mesh and NamedSharding(mesh, PartitionSpec(AXIS)))
        platform = devices[0].platform
        plan = plan_for_frames(chains, cells, platform)
        workers = num_workers() if platform == "cpu" and mesh is None else 1
        return cls(tapes, tape, device, np.stack([starts, lengths], 1), chains, plan, mesh, workers)

    def _pieces(self, traces: Int[np.ndarray, " chains"]) -> Iterator[tuple[int, Int[np.ndarray, " slots"]]]:
        """Each piece's tape, and the chain in each of its slots, or -1."""
        count, lengths = 1 if self.mesh is None else self.mesh.size, self.spans[traces, 1]
        order = np.lexsort((-lengths, self.tape[traces]))
        groups = np.split(order, np.flatnonzero(np.diff(self.tape[traces[order]])) + 1)
        for group in groups:
            shares = [group[self.device[traces[group]] == index] for index in range(count)]
            limits = len(self.tapes[0]) // count, self.chains, ceil_div(self.workers, len(groups))
            cuts = [list(_cuts(lengths[share], *limits)) or [slice(0)] for share in shares]
            for piece in itertools.zip_longest(*cuts, fillvalue=slice(0)):
                slots = np.full((count, self.chains), -1)
                for row, share, cut in zip(slots, shares, piece, strict=True):
                    row[: len(share[cut])] = share[cut]
                yield self.tape[traces[group[0]]] if len(group) else 0, slots.ravel()

    def deal(self, traces: Int[np.ndarray, " chains"]) -> list[Piece]:
        """The pieces of these chains. Most steps have the chains of the step before, so the last are kept."""
        key = traces.tobytes()
        if (pieces := self.recent.pop(key, None)) is None:
            chosen, pieces = np.flatnonzero(traces >= 0), []
            for tape, slots in self._pieces(traces[chosen]):
                chains, used = np.append(chosen, 0)[slots], slots >= 0
                pieces.append(
                    Piece(self.tapes[tape], chains, used, self.spans[traces[chains]] * used[:, None])
                )
        self.recent[key] = pieces
        if len(self.recent) > NUM_RECENT:
            del self.recent[next(iter(self.recent))]
        return pieces

    def settle(
        self, tasks: Table, traces: Int[np.ndarray, " chains"], num_steps: int, tolerance: float
    ) -> Table:
        """`ascent.settle` for chains on these traces. A chain whose trace is -1 gets a row of zeros."""
        pieces, limits = self.deal(traces), (np.int32(num_steps), tasks.rows.dtype.type(tolerance))

        def run(piece: Piece) -> Table:
            own = tasks.holding(tasks.rows[piece.chains])
            found = settle(own, piece.tape, piece.spans, *limits, plan=self.plan, mesh=self.mesh)
            return found.holding(np.asarray(found.rows)[piece.used])

        results = in_threads(run, pieces, self.workers)
        rows = np.zeros((len(traces), results[0].rows.shape[1]), tasks.rows.dtype)
        for piece, found in zip(pieces, results, strict=True):
            rows[piece.chains[piece.used]] = found.rows
        return results[0].holding(rows)
