"""Wrong frames against noise: the hierarchical model beside per-trace VB and one shared HMM.

python -m benchmarks.accuracy [--traces 500] [--frames 100] [--noise 0.04 0.06 ...]
"""

import argparse

import numpy as np

import hbjax as hb
from benchmarks.truth import ladder


def fit_each_way(traces, num_states):
    return {
        "hierarchical": hb.fit(traces, num_states),
        "per trace": hb.fit(traces, num_states, prior=hb.default_prior(traces, num_states)),
        "shared": hb.fit(traces, num_states, shared=True),
    }


def wrong_frames(paths, simulation):
    return np.mean(np.stack(paths) != np.asarray(simulation.states))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=500)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--noise", type=float, nargs="+", default=[0.04, 0.06, 0.08, 0.10, 0.12])
    options = parser.parse_args()

    print(
        f"Wrong frames in {options.traces} traces of {options.frames}; 4 levels 0.2 apart that vary by 0.05"
    )
    print("".join(f"{name:>14}" for name in ("noise", "hierarchical", "per trace", "shared", "true prior")))
    for noise in options.noise:
        truth = ladder(4, noise)
        simulation = hb.simulate(truth, options.traces, options.frames)
        fits = [*fit_each_way(simulation.traces, 4).values(), hb.fit(simulation.traces, 4, prior=truth)]
        print(
            f"{noise:14.2f}" + "".join(f"{wrong_frames(fit.paths(), simulation):14.1%}" for fit in fits),
            flush=True,
        )


if __name__ == "__main__":
    main()
