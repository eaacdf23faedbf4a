"""The frames of a fit on their devices, and the call that runs the loop on them.

The traces lie end to end on one tape for each device, and stay there for the whole fit. Its size is rounded
up, so that similar data share a compiled program.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from hbjax.chains.lanes import LACKING, MAX_CELLS, Plan, Spans, plan_lanes
from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate, Position, Problem, Setting, Stopping, run_em
from hbjax.ensemble.expectation import Assignments, assign
from hbjax.inference.processes import AXIS, ProcessGroup, shard
from hbjax.inference.room import Room, narrowed
from hbjax.numerics import Solution
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.sizes import ceil_div, round_up
from hbjax.numerics.trees import Either, take
from hbjax.support.devices import num_workers
from hbjax.support.programs import HOT, program

MAX_STRIDE = 100
"""The most steps in one call, and so between two reports of progress or two marks of a checkpoint."""

MIN_CPU_CELLS = 2**17
"""On a CPU unused cells cost nothing, so all smaller ensembles share this size of tape. There, only they
are small enough to run in a roomy model."""

SPARE_GPU_CELLS = 2**23
"""Up to so many frames, a GPU has the memory for more than it needs: a roomy model, or MCMC chains side by
side. That costs it less time than it would take to compile another program."""


class Reached(NamedTuple):
    """The position that a run scored last, and the one that follows from it."""

    estimate: Estimate
    following: Position


Run = Solution[Reached]


class _Places(NamedTuple):
    """Where the chains' frames lie.

    Attributes:
        starts, lengths: each chain's stretch of its device's tape.
        dealt: with several devices, the chains of each. -1 fills a row up, and every row has one.
        slots: where each chain is in `dealt`, once that is flat.
        instants: as in `Spans`.
    """

    starts: Int[Either, " chains"]
    lengths: Int[Either, " chains"]
    dealt: Int[Either, "devices slots"] | None = None
    slots: Int[Either, " chains"] | None = None
    instants: Any = None


def _run(
    start: Position, tape: Array, places: _Places, problem: Problem, stopping: Stopping, setting: Setting
) -> Run:
    lengths = jnp.where(problem.weights > 0, places.lengths, 0)
    spans = Spans(tape, jnp.asarray(places.starts), lengths, places.instants)
    run = run_em(start, spans, problem, stopping, setting)
    return run._holding(Reached(run.value.estimate, run.value.updated))


def _run_own_share(
    start: Position, tape: Array, places: _Places, problem: Problem, stopping: Stopping, setting: Setting
) -> Run:
    """`_run` on one of several devices. It picks its chains before the loop, and all are joined after it."""
    dealt = jnp.asarray(places.dealt)[lax.axis_index(AXIS)]
    # A filler has no weight, and stands in for the last chain of its own population.
    chains = jnp.arange(len(problem.weights)).reshape(problem.populations.copies, -1)
    rows = jnp.where(dealt >= 0, dealt, jnp.repeat(chains[:, -1], len(dealt) // len(chains)))
    populations = dataclasses.replace(problem.populations, owner=problem.populations.owner[rows])
    weights = jnp.where(dealt >= 0, problem.weights[rows], 0)
    run = _run(
        Position(start.prior, start.log_weights[rows], take(start.posterior, rows)),
        tape,
        _Places(places.starts[rows], places.lengths[rows]),
        dataclasses.replace(problem, populations=populations, weights=weights),
        stopping,
        setting,
    )

    def joined(tree: Any) -> Any:
        return take(lax.all_gather(tree, AXIS, tiled=True), places.slots)

    estimate, following = run.value
    by_chain = joined(jnp.tile(estimate.trace_bounds, populations.copies))
    estimate = estimate.map_chains(joined)._replace(trace_bounds=by_chain.reshape(populations.copies, -1)[0])
    return run._holding(Reached(estimate, following.map_chains(joined)))


@program(HOT)
def run_loop(
    start: Position,
    tape: Array,
    places: _Places,
    problem: Problem,
    stopping: Stopping,
    *,
    setting: Setting,
    mesh: Mesh | None,
) -> Run:
    """The loop, on one device or on a mesh of them. Only the tape is divided beforehand."""
    arguments = start, tape, places, problem, stopping
    if mesh is None:
        return _run(*arguments, setting)
    whole = PartitionSpec()
    specs = whole, PartitionSpec(AXIS), whole, whole, whole
    share = functools.partial(_run_own_share, setting=setting)
    return jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)(*arguments)


@program(HOT)
def _assign(posterior: HMMDistribution, spans: Spans, *, plan: Plan) -> Assignments:
    return assign(posterior, spans, plan)


def tape_size(num_frames: int, platform: str) -> int:
    """The cells of a tape for this many frames. A GPU works through the unused ones too, so it gets few."""
    return round_up(num_frames, MIN_CPU_CELLS, 1) if platform == "cpu" else round_up(num_frames, 2**10, 4)


def _deal(device: Int[np.ndarray, " traces"], num_devices: int, size: int, copies: int) -> tuple:
    """The `dealt` and the `slots` of `_Places`, for `size` traces of which the last are padding."""
    width = round_up(int(np.bincount(device).max()) + 1, 8)
    dealt = np.full((num_devices, copies, width), -1, np.int32)
    slots = np.full(size, width - 1, np.int32)
    copy = np.arange(copies, dtype=np.int32)[:, None]
    for index in range(num_devices):
        on_device = np.flatnonzero(device == index)
        dealt[index, :, : len(on_device)] = copy * size + on_device
        slots[on_device] = index * copies * width + np.arange(len(on_device))
    return dealt.reshape(num_devices, -1), (copy * width + slots).ravel()


@dataclasses.dataclass(frozen=True)
class Layout:
    """The traces of all processes, on the devices.

    Attributes:
        tape: the frames, with NaN where one is missing.
        places: where each chain's frames lie.
        setting: what the loop is compiled for.
        mesh: the devices, if there are several.
        room: the roomy model that the programs are compiled for, if any.
    """

    tape: Float[Array, "cells ..."]
    places: _Places
    setting: Setting
    mesh: Mesh | None
    room: Room | None = None

    @classmethod
    def of(
        cls,
        values: Ragged,
        lengths: Int[np.ndarray, " traces"],
        size: int,
        copies: int,
        processes: ProcessGroup,
        room: Room | None = None,
    ) -> "Layout":
        """From this process's traces. The ensemble is padded to `size` traces, each with `copies` chains."""
        num_local = len(processes.local)
        platform = processes.local[0].platform
        device = np.argsort(np.argsort(-lengths, kind="stable")) % num_local  # Dealt out by length.
        most = int(processes.stack(np.bincount(device, lengths).max()).max())
        cells = tape_size(most, platform)
        if cells > MAX_CELLS:
            raise ValueError(f"{most:,} frames are too many for one device. Divide them with devices=.")
        partial = bool(processes.stack(np.array(values.partial)).any())
        frames = values.flat
        if partial:
            frames = np.where(np.isnan(frames) & values.present[:, None], LACKING, frames)
        tapes = np.zeros((num_local, cells, *frames.shape[1:]), frames.dtype)
        starts = np.zeros_like(lengths)
        for index, tape in enumerate(tapes):
            on_device = np.where(device == index, lengths, 0)
            tape[: on_device.sum()] = frames[np.repeat(on_device > 0, values.lengths)]
            starts += np.where(device == index, np.cumsum(on_device, dtype=on_device.dtype) - on_device, 0)

        def per_chain(by_trace: np.ndarray) -> np.ndarray:
            whole = processes.concatenate(by_trace)
            return np.tile(np.pad(whole, (0, size - len(whole))), copies)

        places = _Places(per_chain(starts), per_chain(lengths))

        def plan(num_chains: int) -> Plan:
            lanes = plan_lanes(num_chains, int(places.lengths.max()), platform, cells * copies)
            return lanes._replace(partial=partial)

        if len(processes.devices) == 1:
            setting = Setting(plan(size * copies), MAX_STRIDE)
            is_small = cells == MIN_CPU_CELLS if platform == "cpu" else cells * copies <= SPARE_GPU_CELLS
            tape, places = jax.device_put((tapes[0], places))
            return cls(tape, places, setting, None, room if is_small else None)
        device = processes.concatenate(device + processes.devices.index(processes.local[0]))
        dealt, slots = _deal(device, len(processes.devices), size, copies)
        mesh = Mesh(np.array(processes.devices), AXIS)
        setting = Setting(plan(dealt.shape[1]), MAX_STRIDE, axis=AXIS)
        tape = shard(mesh, tapes.reshape(-1, *tapes.shape[2:]))
        return cls(tape, places._replace(dealt=dealt, slots=slots), setting, mesh)

    @property
    def spans(self) -> Spans:
        """The chains, if they are on one device."""
        return Spans(self.tape, jnp.asarray(self.places.starts), jnp.asarray(self.places.lengths))

    @property
    def workers(self) -> int:
        """How many threads may run the loop at once. XLA runs a loop on one core of a CPU."""
        return 1 if self.mesh is not None or self.setting.plan.fixed else num_workers()

    def _room_for(self, model: HMMDistribution) -> Room | None:
        return self.room.for_model(model) if self.room and model.state_levels is None else None

    def _instants(self, model: HMMDistribution) -> np.bool_ | None:
        room = self._room_for(model)
        return np.bool_(not model.blur) if room and room.instants else None

    def _arguments(self, start: Position, problem: Problem, stopping: Stopping) -> tuple:
        places = self.places._replace(instants=self._instants(start.prior))
        if room := self._room_for(start.prior):
            start = room.widened_position(start, np.asarray(problem.populations.owner))
        if self.mesh is not None:
            start, problem = jax.device_get((start, problem))
        return start, self.tape, places, problem, stopping

    def compile_ahead(self, start: Position, problem: Problem, stopping: Stopping) -> Estimate:
        """Begin to compile `run`, and return an estimate of zeros in the shapes of its result."""
        arguments = self._arguments(start, problem, stopping)
        shapes = run_loop.compile_ahead(*arguments, setting=self.setting, mesh=self.mesh).value.estimate
        estimate = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return narrowed(estimate, start.prior) if self._room_for(start.prior) else estimate

    def run(self, start: Position, problem: Problem, stopping: Stopping) -> Run:
        """`run_em`. A chain whose weight is zero costs no time, and gets a bound of zero."""
        run = run_loop(*self._arguments(start, problem, stopping), setting=self.setting, mesh=self.mesh)
        if self.mesh is not None:
            return jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0)), run)
        return narrowed(run, start.prior) if self._room_for(start.prior) else run

    def _to_assign(self, posterior: HMMDistribution) -> tuple[HMMDistribution, Spans]:
        room = self._room_for(posterior)
        instants: Any = self._instants(posterior)
        return room.widened(posterior) if room else posterior, self.spans._replace(instants=instants)

    def compile_assignments(self, posterior: HMMDistribution) -> None:
        """Begin to compile `assignments`."""
        _assign.compile_ahead(*self._to_assign(posterior), plan=self.setting.plan)

    def assignments(self, posterior: HMMDistribution, chains: Int[np.ndarray, " some"]) -> Assignments:
        """Where the frames of these chains belong, end to end. All chains must be on one device."""
        plan = self.setting.plan
        lengths = np.asarray(self.places.lengths)
        by_lane = _assign(*self._to_assign(posterior), plan=plan)
        # A chain's last lane ends in idle steps.
        sizes = plan.depth * ceil_div(lengths, plan.depth)
        firsts = (np.cumsum(sizes) - sizes)[chains]
        wanted = lengths[chains]
        rows = np.repeat(firsts - (np.cumsum(wanted) - wanted), wanted) + np.arange(wanted.sum())
        states, resting, stray = (np.asarray(part).take(rows, 0) for part in by_lane)
        return Assignments(states[:, : posterior.num_states], resting[:, : posterior.num_states], stray)
