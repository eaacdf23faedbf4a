"""Wrong frames against noise: the hierarchical model beside per-trace VB and one shared HMM.

python -m benchmarks.accuracy [--traces 500] [--frames 100] [--noise 0.04 0.06 ...]
"""

import argparse

import numpy as np

import hbjax as hb
from benchmarks.truth import ladder


def fit_each_way(traces, num_states):
    return {
        "hierarchical": hb.fit(traces, num_states, plain=True),
        "per trace": hb.fit(traces, num_states, prior=hb.default_prior(traces, num_states), plain=True),
        "shared": hb.fit(traces, num_states, shared=True, plain=True),
    }


def wrong_frames(paths, simulation):
    return np.mean(np.stack(paths) != np.asarray(simulation.states))


def features(prior):
    """Averaged over states: the level's spread, the chance of switching, and its spread between traces."""
    leave = 1 - np.diag(prior.transition.mean)
    variation = np.sqrt(leave * (1 - leave) / (np.sum(prior.transition.concentration, 1) + 1))
    return np.mean([prior.emission.spread, leave, variation], 1)


def row(*cells):
    return "".join(f"{cell:>14}" for cell in cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=500)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--noise", type=float, nargs="+", default=[0.04, 0.06, 0.08, 0.10, 0.12])
    options = parser.parse_args()

    print(f"{options.traces} traces of {options.frames} frames; 4 levels 0.2 apart that vary by 0.05")
    print("Wrong frames under each model, and the learned prior as a fraction of the true one")
    print(
        row("noise", "hierarchical", "per trace", "shared", "true prior", "spread", "switching", "variation")
    )
    for noise in options.noise:
        truth = ladder(4, noise)
        simulation = hb.simulate(truth, options.traces, options.frames)
        fits = [
            *fit_each_way(simulation.traces, 4).values(),
            hb.fit(simulation.traces, 4, prior=truth, plain=True),
        ]
        errors = [f"{wrong_frames(fit.paths(), simulation):.1%}" for fit in fits]
        ratios = [f"{ratio:.2f}" for ratio in features(fits[0].prior) / features(truth)]
        print(row(f"{noise:.2f}", *errors, *ratios), flush=True)


if __name__ == "__main__":
    main()
