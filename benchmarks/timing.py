"""Timing for ratios: contenders take turns, so that a busy moment slows them alike."""

import platform
import re
import time
from pathlib import Path

import jax
import numpy as np

from hbjax.support.devices import num_workers
from hbjax.support.text import table


def describe_machine():
    details = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    name = re.search(r"model name\s*: (.*)", details)
    vectors = next((kind for kind in ("avx512f", "avx2", "asimd") if kind in details), platform.machine())
    return (
        f"{name[1] if name else platform.processor()} ({vectors}), {num_workers()} cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.devices()[0].device_kind}"
    )


def peak_memory():
    """The most bytes that this process has held. Only Linux counts them without those of its parent."""
    status = Path("/proc/self/status")
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) if status.exists() else np.nan


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(contenders, repeats=15, turn=0.0):
    """The median seconds that each function takes, after one call to compile it.

    A function runs again and again for `turn` seconds, as it would in a loop, before the next one's turn.
    """
    seconds = {name: [] for name in contenders}
    for run in contenders.values():
        timed(run)
    for _ in range(repeats):
        for name, run in contenders.items():
            times = [timed(run)[0]]
            while sum(times) < turn:
                times.append(timed(run)[0])
            seconds[name] += times
    return {name: float(np.median(times)) for name, times in seconds.items()}


def show(title, rows):
    print(f"\n{title}", *table(rows), sep="\n", flush=True)
