"""Every core for jitted calls. XLA runs a loop on one core, but calls from several threads run at once."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental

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
