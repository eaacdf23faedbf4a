"""Where work runs: which device holds an array or runs a computation, and a thread for every core.

XLA runs a loop on one core, but calls from several threads run side by side.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import numpy as np

FEW_FRAMES = 2**19
"""A CPU fits fewer frames than this sooner than a GPU does, whose programs take longer to compile."""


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


def device_for(lengths: Any) -> Any:
    """Where a fit of traces of these lengths ends soonest. A default device that the user set is obeyed."""
    is_open = jax.config.jax_default_device is None  # type: ignore[attr-defined]
    return host_device() if is_open and np.sum(lengths) < FEW_FRAMES else default_device()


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


enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def num_workers() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int, name: str) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process has pools of its own."""
    return ThreadPoolExecutor(num_workers(), f"hbjax {name}")


def _with_settings(function: Callable[[], Any]) -> Callable[[], Any]:
    """`function`, made to run under this thread's JAX settings in any other."""
    config: Any = jax.config
    settings: list[tuple[Callable, Any]] = [
        (enable_x64, config.jax_enable_x64),
        (jax.default_device, config.jax_default_device),
        (jax.disable_jit, config.jax_disable_jit),
        (jax.numpy_rank_promotion, config.jax_numpy_rank_promotion),
        (jax.numpy_dtype_promotion, config.jax_numpy_dtype_promotion),
    ]

    def run() -> Any:
        with contextlib.ExitStack() as stack:
            for context, value in settings:
                stack.enter_context(context(value))
            return function()

    return run


def in_background(function: Callable[[], Any]) -> Future:
    """The future result of `function`. Such calls start in the order in which they were made."""
    return _pool(os.getpid(), "background").submit(_with_settings(function))


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], workers: int) -> list[Any]:
    """`function` of each item, finished, with this many threads at work."""
    items = list(items)
    results: list[Any] = [None] * len(items)
    waiting = iter(range(len(items)))

    def work() -> None:
        try:
            for index in waiting:
                results[index] = jax.block_until_ready(function(items[index]))
        finally:
            list(waiting)  # After an error or an interrupt, the other threads stop too.

    pool = _pool(os.getpid(), "workers")
    helpers = [pool.submit(_with_settings(work)) for _ in range(min(workers, len(items)) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
