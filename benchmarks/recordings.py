"""How often `hb.discover` is right on simulations with the troubles of real recordings, and on ion channels.

python -m benchmarks.recordings [mixed] [special] [channels] [--ensembles 150] [--first 0] [--data FOLDER]
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import hbjax as hb
from benchmarks import defaults
from benchmarks.timing import describe_machine, show, timed
from benchmarks.truth import molecules

TROUBLES = {
    "offsets": 0.3,
    "gains": 0.15,
    "drift": 0.3,
    "hum": 0.15,
    "memory": 0.2,
    "filter": 0.15,
    "static": 0.25,
}
"""The probability that a simulation has each, besides those of `benchmarks.defaults`."""


def red_noise(rng, size, correlation):
    """Of unit variance."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=size + 200))[200:]


def recorded(rng, traces, kinds, gap):
    """The traces as an instrument with these troubles records them. Levels are `gap` apart."""
    offset, drift, hum = gap * rng.uniform([0.3, 0.15, 0.1], [1.5, 0.6, 0.4])
    pitch = rng.uniform(0.05, 0.45)
    # A running mean, or the first terms of an amplifier's response.
    kernel = np.ones(rng.integers(2, 5)) if rng.random() < 0.5 else rng.uniform(0.3, 0.7) ** np.arange(12)

    def record(trace):
        time = np.linspace(-1, 1, len(trace))
        if "gains" in kinds:
            trace = trace * np.exp(rng.normal(0, 0.2))
        if "offsets" in kinds:
            trace = trace + rng.normal(0, offset)
        if "drift" in kinds:
            trace = trace + drift * (
                rng.normal() * time + np.sin(rng.uniform(2, 5) * time + rng.uniform(0, 7)) / 2
            )
        if "hum" in kinds:
            trace = trace + hum * np.sin(2 * np.pi * (pitch * np.arange(len(trace)) + rng.random()))
        return np.convolve(trace, kernel / kernel.sum(), "valid") if "filter" in kinds else trace

    return list(map(record, traces))


def simulation(seed):
    """Its troubles, its traces, and the true rates per frame of the molecules that switch."""
    rng = np.random.default_rng([seed, 30])
    kinds = {kind for kind, chance in (defaults.TROUBLES | TROUBLES).items() if rng.random() < chance}
    correlation = rng.uniform(0.3, 0.8)
    traces, truth = defaults.simulation(
        rng,
        kinds,
        coloured=(lambda size: red_noise(rng, size, correlation)) if "memory" in kinds else None,
        num_static=rng.integers(6, 16) if "static" in kinds else 0,
    )
    return kinds, recorded(rng, traces, kinds, 0.6 / len(truth)), truth


def mixed(seeds):
    trials = []
    for seed in seeds:
        kinds, traces, truth = simulation(seed)
        seconds, fit = timed(lambda traces=traces: hb.discover(traces, progress=False).best)
        held = np.nan
        if is_right := fit.prior.num_levels == len(truth):
            rates = fit.level_rates()
            held = np.mean(((rates.lower <= truth) & (truth <= rates.upper))[truth > 0])
        trials.append((kinds, is_right, held))
        outcome = f"{fit.prior.num_levels} levels of {len(truth)}, held {held:.2f}, {seconds:.0f} s"
        print(seed, *sorted(kinds), outcome, file=sys.stderr)

    rows = [["", "simulations", "levels right", "rates held"]]
    for kind in "all", *defaults.TROUBLES, *TROUBLES:
        if chosen := [rest for kinds, *rest in trials if kind in kinds | {"all"}]:
            rows.append([kind, len(chosen), *(f"{share:.1%}" for share in np.nanmean(chosen, 0))])
    show("hb.discover with no options. Rates count where the number of levels is right", rows)


def one_state(rng):
    correlation = rng.uniform(0.3, 0.9)
    return [0.5 + rng.normal(0, 0.05) + 0.08 * red_noise(rng, 200, correlation) for _ in range(30)], 1


def slow_state(rng):
    """Two levels that trade places often, and a third close by that lasts 150 frames."""
    rates = [[0, 0.05, 0.003], [0.08, 0, 0.003], [0.0033, 0.0033, 0]]
    traces = molecules(rng, rates, [0.2, 0.6, 0.8], 0.06, [300] * 30)[0]
    return recorded(rng, traces, {"drift"}, 0.2), 3


def rare_state(rng):
    """A third level that holds 2% of the frames and lasts 5."""
    rates = [[0, 0.03, 0.004], [0.03, 0, 0.004], [0.1, 0.1, 0]]
    traces = molecules(rng, rates, [0.2, 0.5, 0.8], 0.06, [300] * 30)[0]
    return recorded(rng, traces, {"drift", "offsets"}, 0.3), 3


SPECIAL = {
    "One state with memory": one_state,
    "A slow state under drift": slow_state,
    "A rare, brief state under drift and offsets": rare_state,
}


def special(seeds):
    rows = [["", "simulations", "levels right"]]
    for name, simulate in SPECIAL.items():
        cases = (simulate(np.random.default_rng([seed, 31])) for seed in seeds)
        right = [hb.discover(traces, progress=False).best.prior.num_levels == size for traces, size in cases]
        rows.append([name, len(right), sum(right)])
        print(name, right, file=sys.stderr)
    show("hb.discover with no options", rows)


def channel_record(path):
    """The current, and the true number of open channels at each frame."""
    time, current, truth = np.loadtxt(path, delimiter=",").T
    return hb.Traces.from_list([current], dt=time[1] - time[0]), truth.astype(int)


def share_right(fit, truth):
    """Of the frames. If a fit has missed a level, that is taken to be the lowest."""
    levels = fit.prior.level_index[fit.paths()[0]]
    return np.mean(levels + truth.max() + 1 - fit.prior.num_levels == truth)


def channels(data):
    rows = [["record", "levels", "hb.fit: frames right", "s", "hb.discover: levels", "frames right", "s"]]
    for path in sorted((data / "channels").glob("*.csv")):
        traces, truth = channel_record(path)
        told_seconds, told = timed(lambda traces=traces, truth=truth: hb.fit(traces, truth.max() + 1))
        seconds, found = timed(lambda traces=traces: hb.discover(traces).best)
        rows.append([path.stem, truth.max() + 1, f"{share_right(told, truth):.1%}", f"{told_seconds:.0f}"])
        rows[-1] += [found.prior.num_levels, f"{share_right(found, truth):.1%}", f"{seconds:.0f}"]
        print(*rows[-1], file=sys.stderr)
    show("Ion channels", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument(
        "--ensembles", type=int, default=150, help="mixed ones; each special case gets a tenth"
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("HBJAX_DATA", "."), help="the public data"
    )
    options = parser.parse_args()
    parts = {
        "mixed": lambda: mixed(range(options.first, options.first + options.ensembles)),
        "special": lambda: special(range(options.first, options.first + options.ensembles // 10)),
        "channels": lambda: channels(options.data),
    }
    print(describe_machine())
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
