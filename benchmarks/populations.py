"""Mixtures of priors: are two populations told apart, and is one left whole?

python -m benchmarks.populations [--ensembles 10]
"""

import argparse

import numpy as np

import hbjax as hb
from benchmarks.truth import molecules


def slow_and_fast(seed, fast_share=0.35, num_traces=300, rate_spread=0.0):
    """Traces of 150 to 250 frames that switch with probability 0.03 or 0.15 a frame, and which are fast."""
    rng = np.random.default_rng(seed)
    fast, traces = rng.random(num_traces) < fast_share, []
    for switching in np.where(fast, 0.15, 0.03):
        rate = -np.log1p(-2 * switching) / 2
        options = {"blur": False, "rate_spread": rate_spread, "level_spread": 0.03}
        traces += molecules(
            rng, [[0, rate], [rate, 0]], [0.3, 0.7], 0.1, [rng.integers(150, 251)], **options
        )[0]
    return [x.astype("float32") for x in traces], fast


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ensembles", type=int, default=10)
    seeds = range(parser.parse_args().ensembles)
    print("| Truth | Split in two | Memberships right, mean and worst |\n|---|---|---|")
    for name, fast_share, spread in (
        ("two populations", 0.35, 0.0),
        ("two, rates vary by 30% in each", 0.35, 0.3),
        ("one, slow", 0.0, 0.0),
        ("one, fast", 1.0, 0.0),
        ("one, rates vary by 30%", 0.0, 0.3),
    ):
        splits, right = 0, []
        for seed in seeds:
            traces, fast = slow_and_fast(seed, fast_share, rate_spread=spread)
            fit = hb.fit(traces, 2, num_populations=2, plain=True)
            splits += fit.populations[1].used
            right.append(np.mean(fit.memberships.argmax(1) == fast))
        accuracy = f"{np.mean(right):.1%}, {np.min(right):.1%}" if 0 < fast_share < 1 else ""
        print(f"| {name} | {splits} of {len(seeds)} | {accuracy} |", flush=True)


if __name__ == "__main__":
    main()
