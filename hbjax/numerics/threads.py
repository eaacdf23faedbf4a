"""Every core for jitted calls. XLA runs a loop on one core, but calls from several threads run at once."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental

from hbjax.numerics.trees import is_traced

enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def num_workers() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process has a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "hbjax")


def under_transformation(leaves: Iterable[Any]) -> bool:
    """Whether any of these is a tracer, or a function such as `jit` is tracing the caller."""
    return is_traced(list(leaves), jax.lax.stop_gradient(0))


def runs_on_host(tree: Any) -> bool:
    """Whether a jitted call with these arguments would run now, on one CPU device."""
    leaves = jax.tree.leaves(tree)
    if under_transformation(leaves):
        return False
    devices: set[Any] = {
        device for leaf in leaves if isinstance(leaf, jax.Array) for device in leaf.sharding.device_set
    }
    return len(devices) == 1 and devices.pop().platform == "cpu"


def in_threads(function: Callable[[Any], Any], items: Iterable[Any], workers: int) -> list[Any]:
    """`function` of each item, finished. The threads work under the caller's JAX settings."""
    items = list(items)
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))

    def work(settings: list[tuple[Callable, Any]]) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(waiting.clear)  # After an error or an interrupt, the other threads stop too.
            for context, value in settings:
                stack.enter_context(context(value))
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = jax.block_until_ready(function(items[index]))

    config: Any = jax.config
    settings: list[tuple[Callable, Any]] = [
        (enable_x64, config.jax_enable_x64),
        (jax.default_device, config.jax_default_device),
        (jax.disable_jit, config.jax_disable_jit),
        (jax.numpy_rank_promotion, config.jax_numpy_rank_promotion),
        (jax.numpy_dtype_promotion, config.jax_numpy_dtype_promotion),
    ]
    helpers = [_pool(os.getpid()).submit(work, settings) for _ in range(min(workers, len(items)) - 1)]
    work([])
    for helper in helpers:
        helper.result()
    return results
