"""The summed bound that `hb.fit` reaches, beside the one in a session that ebFRET saved.

python -m benchmarks.optimum SESSION.mat [--keys 5]
"""

import argparse

import numpy as np
import scipy.io

import hbjax as hb


def load_session(path):
    """The traces, and for each K that was analysed: ebFRET's prior, posteriors and per-trace bounds."""
    session = scipy.io.loadmat(path, simplify_cells=True)

    def distribution(get):
        emission = hb.NormalGamma.from_wishart(*map(get, ("mu", "beta", "W", "nu")))
        return hb.HMMDistribution(hb.Dirichlet(get("pi")), hb.Dirichlet(get("A")), emission)

    def convert(analysis):
        posterior = distribution(lambda name: np.array([one[name] for one in analysis["posterior"]]))
        return distribution(analysis["prior"].get), posterior, analysis["lowerbound"]

    analyses = [convert(analysis) for analysis in session["analysis"] if np.size(analysis["lowerbound"])]
    traces = hb.Traces.from_list([series["signal"] for series in session["series"]])
    return traces, {analysis[0].num_states: analysis for analysis in analyses}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("session")
    parser.add_argument("--keys", type=int, default=5)
    options = parser.parse_args()

    traces, analyses = load_session(options.session)
    print("".join(f"{name:>12}" for name in ("K", "ebFRET", "worst key", "best key", "no search")))
    for num_states, (_, _, theirs) in analyses.items():
        ours = [hb.fit(traces, num_states, key=key, plain=True).elbo for key in range(options.keys)]
        bounds = (
            theirs.sum(),
            min(ours),
            max(ours),
            hb.fit(traces, num_states, search_rounds=0, plain=True).elbo,
        )
        print(f"{num_states:12}" + "".join(f"{bound:12.1f}" for bound in bounds), flush=True)


if __name__ == "__main__":
    main()
