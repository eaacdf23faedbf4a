"""Which device holds an array, and which one runs a computation."""

import contextlib
from typing import Any

import jax
import numpy as np


def default_device() -> Any:
    """The device on which a computation runs unless its arguments are committed to another."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def host_device() -> Any:
    """The CPU, unless JAX was told to leave it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def running_on(device: Any) -> contextlib.AbstractContextManager:
    """A context with this default device. If it is that already, compiled programs stay valid."""
    return contextlib.nullcontext() if device == default_device() else jax.default_device(device)


def on_host(tree: Any) -> Any:
    """NumPy arrays as JAX arrays in the host's memory, which move to any device that computes with them.

    The first array on a GPU would make JAX claim most of that GPU's memory.
    """
    with running_on(host_device()):
        return jax.device_put(tree)


def platform_of(tree: Any) -> str:
    """The kind of device on which a jitted call with these arguments runs, such as "cpu" or "gpu"."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    return default_device().platform


def on_host_unrounded(array: np.ndarray) -> Any:
    """`on_host`, unless JAX would round the array on the way, as it does float64 outside its 64-bit mode."""
    return on_host(array) if jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype else array
