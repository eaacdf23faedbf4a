"""Whole fits on a GPU beside the CPU of the same machine, each in a new process with no cache.

python -m benchmarks.devices [CASE ...] [--data FOLDER]
"""

import argparse
import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import hbjax as hb
from benchmarks.timing import describe_machine, show, timed
from benchmarks.truth import ladder


def level2(data):
    return hb.read(data / "kinsoft" / "level2")


def simulated(count):
    """Traces of 1,000 frames, on three levels 2.5 noises apart."""
    with jax.default_device(jax.devices("cpu")[0]):  # So that both devices get the very same frames.
        batches = [hb.simulate(ladder(3, 0.08), 500, 1000, key=key).traces for key in range(count // 500)]
        return hb.Traces(np.concatenate([batch.values for batch in batches]))


def discovered(traces, **options):
    return hb.discover(traces, **options).best


CASES = {
    "level2": lambda data: functools.partial(hb.fit, level2(data), 3),
    "level2-discover": lambda data: functools.partial(discovered, level2(data)),
    "million": lambda data: functools.partial(hb.fit, simulated(1000), 3),
    "million-plain": lambda data: functools.partial(hb.fit, simulated(1000), 3, plain=True),
    "ten-million-plain": lambda data: functools.partial(hb.fit, simulated(10_000), 3, plain=True),
}


def fit_twice(case, data):
    """Print the seconds of a first and a second fit on JAX's first device, and the rates that they found."""
    run = functools.partial(CASES[case](data), devices=jax.devices()[:1])
    first, fit = timed(run)
    again, _ = timed(run)
    assert fit.gradient_check.passed
    rates = fit.rates().value
    print(json.dumps([first, again, rates[rates > 0].tolist()]))


def in_new_process(case, data, **settings):
    command = [sys.executable, "-m", "benchmarks.devices", case, "--data", data, "--alone"]
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"} | settings
    return json.loads(subprocess.check_output(command, env=settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default, all")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("HBJAX_DATA", "."), help="the public data"
    )
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.alone:
        return fit_twice(options.cases[0], options.data)

    rows = [["", "GPU: first, s", "again, s", "CPU: first, s", "again, s", "largest difference of a rate"]]
    for case in options.cases or CASES:
        *on_gpu, gpu_rates = in_new_process(case, options.data)
        print(case, "on the GPU:", np.round(on_gpu, 1), flush=True)
        *on_cpu, cpu_rates = in_new_process(case, options.data, JAX_PLATFORMS="cpu")
        difference = np.abs(np.divide(gpu_rates, cpu_rates) - 1).max()
        rows.append([case, *(f"{seconds:.1f}" for seconds in on_gpu + on_cpu), f"{difference:.2%}"])
    # Only now, since this process would otherwise hold most of the GPU's memory.
    show(describe_machine(), rows)


if __name__ == "__main__":
    main()
