"""How often `hb.select` finds the true number of states, beside the bound alone.

python -m benchmarks.selection [--ensembles 10]
"""

import argparse

import numpy as np

import hbjax as hb
from benchmarks.truth import molecules


def ensemble(num_states, seed, num_traces=32, num_frames=128):
    """Random rates, levels about 0.2 apart, and noise about 0.05. With an odd seed, molecules differ."""
    rng = np.random.default_rng([num_states, seed])
    rates = rng.uniform(0.04, 0.14, (num_states, num_states)) / (num_states - 1)
    levels = np.cumsum(rng.uniform(0.16, 0.24, num_states))
    spreads = {"rate_spread": 0.3 * (seed % 2), "level_spread": 0.025 * (seed % 2)}
    traces, _ = molecules(
        rng, rates, levels, rng.uniform(0.04, 0.06), [num_frames] * num_traces, blur=False, **spreads
    )
    return [x.astype("float32") for x in traces]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ensembles", type=int, default=10, help="for each true number of states")
    count = parser.parse_args().ensembles
    print("| True K | By the criterion | Its least lead, nats | By the bound alone |\n|---|---|---|---|")
    for truth in range(2, 6):
        tables = [hb.select(ensemble(truth, seed)).table for seed in range(count)]
        leads = {
            name: np.array([t[name][truth - 1] - np.delete(t[name], truth - 1).max() for t in tables])
            for name in ("criterion", "elbo")
        }
        criterion, bound = (f"{np.sum(lead > 0)} of {count}" for lead in leads.values())
        print(f"| {truth} | {criterion} | {leads['criterion'].min():.1f} | {bound} |", flush=True)


if __name__ == "__main__":
    main()
