"""The fits that `test_devices` compares, and a program that runs them on several devices or processes.

python -m tests.fitting.fit_on_devices RESULTS.json [PORT RANK]
"""

import functools
import json
import re
import sys
from pathlib import Path

import jax
import numpy as np

import hbjax as hb
from hbjax.inference.layout import run_loop
from hbjax.support import programs
from tests.oracles import simple_prior

NUM_TRACES, FIRST_SHARE = 37, 13


def ensemble():
    """Slow and fast molecules of unequal lengths, with a gap and an empty trace."""
    rng, traces = np.random.default_rng(0), []
    for n in range(NUM_TRACES):
        states = np.cumsum(rng.random(rng.integers(60, 128)) < (0.03, 0.3)[n % 2]) % 2
        traces.append(rng.normal(rng.normal([0.0, 1.0], 0.05)[states], 0.15))
    traces[3][10:20] = traces[20][:] = np.nan
    return traces


def results(traces, devices, names=("hierarchical", "shared", "mixture")):
    def describe(fit):
        return {
            "whole": [
                fit.elbo,
                *fit.means,
                *fit.weights,
                *fit.rates().value.ravel(),
                *fit.rates().upper.ravel(),
            ],
            "own": np.c_[
                fit.posterior.emission.level, fit.memberships, [p.sum() for p in fit.paths()]
            ].tolist(),
            "sound": fit.converged and bool(fit.gradient_check.passed),
        }

    # The default prior of a shared fit follows the survey, which several processes only approximate.
    shared = {"shared": True, "prior": simple_prior(spread=0.5, noise=0.2)}
    fits = {"hierarchical": {}, "shared": shared, "mixture": {"num_populations": 2}}
    return {
        name: describe(hb.fit(traces, 2, devices=devices, tolerance=1e-7, plain=True, **fits[name]))
        for name in names
    }


def keep_to_loopback(address):
    """JAX would look for a cluster and listen on every interface, and Gloo on the machine's name."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize = functools.partial(
        jax.distributed.initialize, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


def refusal(*arguments, **options):
    try:
        hb.fit(*arguments, devices=jax.devices(), plain=True, **options)
    except ValueError as error:
        return str(error)


def collectives_in_a_step():
    """Each collective inside the compiled loops of this process, with the sizes of what it carries."""
    found = []
    for (program, *_), compilation in programs._compilations.items():
        if program is run_loop:
            text = compilation.executable().as_text()
            within = text[: text.index("\nENTRY")]
            for shapes, kind in re.findall(
                r"= (.*?) (all-\w+|all-to-all|collective-\w+)(?:-start)?\(", within
            ):
                sizes = re.findall(r"\[([\d,]*)\]", shapes)
                found.append((kind, [int(size) for dims in sizes for size in dims.split(",") if size]))
    return found


def main(path, *process):
    jax.config.update("jax_enable_x64", True)
    traces, found = ensemble(), {}
    if process:
        port, rank = map(int, process)
        keep_to_loopback(address := f"127.0.0.1:{port}")
        jax.distributed.initialize(address, 2, rank)
        traces = traces[FIRST_SHARE:] if rank else traces[:FIRST_SHARE]
        found["refusals"] = [
            refusal([np.full(5, np.nan)] if rank else traces, 2),
            refusal(traces, 2 + rank),
            refusal(traces, 2, groups=[0] * len(traces)),
        ]

    found |= {"devices": len(jax.devices()), "fits": results(traces, jax.devices())}
    found["collectives"] = collectives_in_a_step()
    Path(path).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
