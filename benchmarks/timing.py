"""Timing for ratios: contenders take turns, so that a busy moment slows them alike."""

import os
import platform
import time

import jax
import numpy as np


def describe_machine():
    device = jax.devices()[0]
    return f"JAX {jax.__version__} on {device.device_kind}, {os.cpu_count()} cores, {platform.machine()}"


def race(contenders, repeats=15):
    """The median seconds that each function takes, after one call to compile it."""
    seconds = {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, run in contenders.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}
