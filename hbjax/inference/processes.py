"""The devices that share a fit, and all that their processes say to each other outside the loop.

Each process keeps its own frames, but knows every trace's posterior. So all of them run the same search on
the same numbers, and only this file and the sums in the loop know that there are several.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from hbjax.support.devices import default_device

AXIS = "traces"

NUM_QUANTILES = 4096
"""Processes tell each other this many quantiles of their signal, and not the signal."""


@functools.cache
def _replicator(mesh: Mesh) -> Any:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, PartitionSpec()))


def shard(mesh: Mesh, local: np.ndarray) -> jax.Array:
    """This process's array as its part of one that is divided among the devices along its first axis."""
    return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(AXIS)), local)


@dataclasses.dataclass(frozen=True)
class ProcessGroup:
    """The processes of a fit, which are usually one.

    Attributes:
        devices: those of all processes, process by process.
        local: this process's devices.
        leaders: the first device of each process.
    """

    devices: tuple[Any, ...]
    local: tuple[Any, ...]
    leaders: tuple[Any, ...]

    @classmethod
    def of(cls, devices: Sequence[Any] | None) -> "ProcessGroup":
        """The group for the option `devices`."""
        listed = [default_device()] if devices is None else devices
        if not (isinstance(listed, Sequence) and listed and all(isinstance(d, jax.Device) for d in listed)):
            raise TypeError(f"devices must be a list of JAX devices, such as jax.devices(); got {devices!r}.")
        if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
            raise ValueError(f"devices must be distinct and of one kind, as in jax.devices(); got {devices}.")
        local = tuple(device for device in listed if device.process_index == jax.process_index())
        if not local:
            raise ValueError("None of the devices belongs to this process. Pass jax.devices().")
        leaders = {device.process_index: device for device in reversed(listed)}
        ordered = tuple(sorted(listed, key=lambda device: device.process_index))
        return cls(ordered, local, tuple(leaders[index] for index in sorted(leaders)))

    @property
    def size(self) -> int:
        """The number of processes."""
        return len(self.leaders)

    @property
    def rank(self) -> int:
        """This process's place among them."""
        return self.leaders.index(self.local[0])

    def stack(self, array: Any) -> np.ndarray:
        """The array of every process, along a new first axis."""
        local = np.asarray(array)
        if self.size == 1:
            return local[None]
        # As bytes, or JAX would round float64 to float32.
        mesh = Mesh(np.array(self.leaders), AXIS)
        whole = _replicator(mesh)(
            shard(mesh, np.frombuffer(local.tobytes(), np.uint8)[None])
        ).addressable_data(0)
        return np.array(whole).view(local.dtype).reshape(self.size, *local.shape)

    def concatenate(self, local: np.ndarray) -> np.ndarray:
        """The rows of every process, one process after another."""
        counts = self.stack(len(local))
        padded = np.zeros((counts.max(), *local.shape[1:]), local.dtype)
        padded[: len(local)] = local
        return np.concatenate([rows[:count] for rows, count in zip(self.stack(padded), counts, strict=True)])

    def local_rows(self, count: int) -> Int[np.ndarray, " rows"]:
        """Where `concatenate` puts this process's `count` rows."""
        return self.stack(count)[: self.rank].sum() + np.arange(count)

    def mean(self, local: Any, weight: float) -> np.ndarray:
        """The weighted mean over processes."""
        weights = self.stack(weight)
        return np.tensordot(weights / weights.sum(), self.stack(np.asarray(local, float)), 1)

    def in_order(self, local: np.ndarray, rank: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """From each process's frames in order of `rank`, evenly spaced quantiles of the frames of all."""
        if self.size == 1:
            return local
        fractions = np.linspace(0, 1, NUM_QUANTILES)
        tables = self.concatenate(local[np.round(fractions * (len(local) - 1)).astype(int)])
        order = np.argsort(rank(tables), kind="stable")
        below = np.cumsum(np.repeat(self.stack(len(local)), NUM_QUANTILES)[order])
        return tables[order[np.searchsorted(below, fractions * below[-1])]]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails in one process it fails in all, and none is left waiting."""
        try:
            yield
        except Exception:
            self.stack(True)
            raise
        if len(failed := np.flatnonzero(self.stack(False))):
            raise ValueError(f"Process {failed[0]} refused its traces or its options. See its error.")

    def refuse(self, **options: Any) -> None:
        """Refuse these options, if they are set in a fit that several processes share."""
        for name, value in options.items():
            if self.size > 1 and value is not None:
                raise ValueError(
                    f"{name} cannot be used when the devices belong to several processes. Drop it, or fit "
                    "all traces in one process with devices=jax.local_devices()."
                )

    def check_agreement(self, settings: Any, what: str) -> None:
        """Refuse to go on if the processes have different settings."""
        digests = self.stack(np.frombuffer(hashlib.sha256(repr(settings).encode()).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(f"The processes differ in {what}. Only their traces may differ.")
