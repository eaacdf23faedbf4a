"""Where an array is kept: on its device if there is room, and otherwise in the host's memory."""

import math
from typing import Any

import jax

RESIDENT_SHARE = 0.125
"""One copy of the data stays on a device only if it takes less than this share of the device's memory."""


def default_device() -> Any:
    """The device on which an uncommitted computation runs."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def memory_of(device: Any) -> float:
    """Its bytes. A CPU device has no limit of its own."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def has_room(device: Any, num_bytes: int) -> bool:
    return num_bytes < RESIDENT_SHARE * memory_of(device)


def place(tree: Any) -> Any:
    """Host arrays as JAX arrays: on the default device or, if they would crowd it, on the CPU."""
    if has_room(default_device(), sum(leaf.nbytes for leaf in jax.tree.leaves(tree))):
        return jax.device_put(tree)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.device_put(tree)
