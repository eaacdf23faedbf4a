"""The mean relative error of the rates, of the plain fit and of the default one, beside hmmlearn.

python -m benchmarks.rates [$HBJAX_DATA/kinsoft]
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg

import hbjax as hb
from benchmarks.truth import molecules, rate_error


class Case(NamedTuple):
    """Known kinetics. `noise` is given for those that are simulated here, whose rates are per frame."""

    rates: list
    levels: list
    noise: object = None
    scheme: hb.Scheme | None = None


KINSOFT = {
    "level1": Case([[0, 0.15], [0.22, 0]], [0.241, 0.724]),
    "level2": Case([[0, 0.30, 0.38], [0.05, 0, 0.37], [0.45, 0.10, 0]], [0.100, 0.531, 0.900]),
    "level3": Case(
        [[0, 0.68, 0, 0], [0.25, 0, 0.08, 0], [0, 0.053, 0, 0.018], [0, 0, 0.032, 0]],
        [0.727, 0.182, 0.182, 0.727],
        scheme=hb.Scheme.chain([1, 0, 0, 1]),
    ),
}

SIMULATED = {
    "two states": Case([[0, 0.06], [0.025, 0]], [0.35, 0.6], 0.05),
    "two fast states": Case([[0, 0.2], [0.3, 0]], [0.2, 0.8], 0.07),
    "three states": Case(
        [[0, 0.02, 0.05], [0.04, 0, 0.015], [0.06, 0.025, 0]], [0.2, 0.45, 0.8], [0.04, 0.05, 0.06]
    ),
    "three states, pN": Case([[0, 0.03, 0.02], [0.02, 0, 0.04], [0.05, 0.015, 0]], [11.0, 12.6, 13.8], 0.3),
    "four states": Case(
        [[0, 0.02, 0.015, 0.03], [0.03, 0, 0.02, 0.01], [0.01, 0.025, 0, 0.03], [0.04, 0.01, 0.02, 0]],
        [0.1, 0.35, 0.6, 0.9],
        0.05,
    ),
    "a hidden state": Case(
        [[0, 0.05, 0], [0.1, 0, 0.02], [0, 0.01, 0]], [0.3, 0.7, 0.7], 0.08, hb.Scheme.chain([0, 1, 1])
    ),
}


def simulate(case, seed=0, num_traces=250, num_frames=500):
    """Levels vary between molecules by a third of the noise."""
    spread = np.mean(case.noise) / 3
    rng, lengths = np.random.default_rng(seed), [num_frames] * num_traces
    ranks = list(case.scheme.levels) if case.scheme else list(range(len(case.levels)))
    arrays, shares = molecules(rng, case.rates, case.levels, case.noise, lengths)
    offsets = rng.normal(0, spread, (num_traces, len(ranks)))[:, ranks]
    return hb.Traces.from_list([x + s @ o for x, s, o in zip(arrays, shares, offsets, strict=True)])


def hmmlearn_rates(traces, case):
    """One Gaussian HMM for all traces, started at the true levels and kinetics. It cannot tie levels."""
    from hmmlearn.hmm import GaussianHMM

    arrays = [x[~np.isnan(x)] for x in traces.to_list()]
    values, size, dt = np.concatenate(arrays)[:, None].astype(float), len(case.levels), traces.dt or 1
    model = GaussianHMM(size, init_params="s", n_iter=200, tol=1e-3, implementation="scaling", random_state=0)
    moves = np.array(case.rates) * dt
    model.transmat_ = moves + np.diag(1 - moves.sum(1))
    model.means_, model.covars_ = np.array(case.levels)[:, None], np.full((size, 1), values.var() / 10)
    model.fit(values, [len(x) for x in arrays])
    return scipy.linalg.logm(model.transmat_).real / dt


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinsoft", type=Path, nargs="?", help="the folder with level1, level2 and level3")
    folder = parser.parse_args().kinsoft
    print("| Data | hmmlearn | hbjax, `plain=True` | hbjax | Its 95% half-width |\n|---|---|---|---|---|")
    for name, case in ((KINSOFT if folder else {}) | SIMULATED).items():
        traces = hb.read(folder / name) if name in KINSOFT else simulate(case)
        plain, default = (
            hb.fit(traces, len(case.levels), scheme=case.scheme, plain=plain) for plain in (True, False)
        )
        rates = default.rates()
        errors = [
            rate_error(r, case.rates)
            for r in (hmmlearn_rates(traces, case), plain.rates().value, rates.value)
        ]
        width = rate_error(case.rates + (rates.upper - rates.lower) / 2, case.rates)
        print(f"| {name} | " + " | ".join(f"{error:.1%}" for error in (*errors, width)) + " |", flush=True)


if __name__ == "__main__":
    main()
