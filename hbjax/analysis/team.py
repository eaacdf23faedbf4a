"""The devices that share a fit, and the few ways in which their processes talk.

Every process runs the same search on its own traces. It decides only by sums over all processes, which
are equal to the last bit, so all take the same path.
"""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hbjax.numerics.placement import default_device
from hbjax.numerics.trees import Tree

AXIS = "traces"


@functools.cache
def _replicator(mesh: Mesh) -> Any:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, PartitionSpec()))


@dataclasses.dataclass(frozen=True)
class Team:
    """
    Attributes:
        local: this process's devices.
        leaders: the first device of each process.
    """

    local: tuple[Any, ...]
    leaders: tuple[Any, ...]

    @classmethod
    def of(cls, devices: Sequence[Any] | None) -> "Team":
        """The team for the option `devices`."""
        listed = [default_device()] if devices is None else devices
        if not (isinstance(listed, Sequence) and listed and all(isinstance(d, jax.Device) for d in listed)):
            raise TypeError(f"devices must be a list of JAX devices, such as jax.devices(); got {devices!r}.")
        if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
            raise ValueError(f"devices must be distinct and of one kind, as in jax.devices(); got {devices}.")
        local = tuple(device for device in listed if device.process_index == jax.process_index())
        if not local:
            raise ValueError("None of the devices belongs to this process. Pass jax.devices().")
        leaders = {device.process_index: device for device in reversed(listed)}
        return cls(local, tuple(leaders[index] for index in sorted(leaders)))

    @property
    def size(self) -> int:
        """The number of processes."""
        return len(self.leaders)

    @property
    def rank(self) -> int:
        """This process's place among them."""
        return self.leaders.index(self.local[0])

    def alone(self) -> "Team":
        """This process without the others."""
        return Team(self.local, self.local[:1])

    def at_work(self) -> contextlib.AbstractContextManager:
        """A context in which whatever is not sharded runs on the first local device."""
        first = self.local[0]
        return contextlib.nullcontext() if first == default_device() else jax.default_device(first)

    def shard(self, tree: Tree) -> Tree:
        """Each process's arrays as its shard of global ones, along the first axis."""
        if self.size == 1:
            return tree
        sharding = NamedSharding(Mesh(np.array(self.leaders), AXIS), PartitionSpec(AXIS))
        return jax.tree.map(lambda own: jax.make_array_from_process_local_data(sharding, own), tree)

    def stack(self, array: Any) -> np.ndarray:
        """The array of every process, along a new first axis."""
        own = np.asarray(array)
        if self.size == 1:
            return own[None]
        # As bytes, or JAX would round float64 to float32.
        shards = self.shard(np.frombuffer(own.tobytes(), np.uint8)[None])
        whole = _replicator(shards.sharding.mesh)(shards).addressable_data(0)  # type: ignore[attr-defined]
        return np.array(whole).view(own.dtype).reshape(self.size, *own.shape)

    def sum(self, array: Any) -> np.ndarray:
        """The sum over processes."""
        return np.asarray(array) if self.size == 1 else self.stack(array).sum(0)

    def gather(self, tree: Tree, copies: int) -> Tree:
        """Arrays with a row for each of this process's chains, as arrays with one for every process's."""

        def join(own: Any) -> np.ndarray:
            parts = self.stack(own).reshape(self.size, copies, -1, *own.shape[1:])
            return parts.swapaxes(0, 1).reshape(-1, *own.shape[1:])

        return jax.tree.map(join, tree)

    def own(self, array: np.ndarray) -> np.ndarray:
        """This process's part of an array with a row for each trace of every process."""
        return np.split(array, self.size)[self.rank]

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

    def check_agreement(self, settings: Any, what: str) -> None:
        """Refuse to go on if the processes have different settings."""
        digests = self.stack(np.frombuffer(hashlib.sha256(repr(settings).encode()).digest(), np.uint8))
        if (digests != digests[0]).any():
            raise ValueError(f"The processes differ in {what}. Only their traces may differ.")
