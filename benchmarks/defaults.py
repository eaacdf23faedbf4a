"""How often `hb.fit` is right with only the number of states, on simulations that mix the usual troubles.

python -m benchmarks.defaults [--ensembles 200] [--ideal 40] [--first 0]
"""

import argparse
import sys

import numpy as np

import hbjax as hb
from benchmarks.timing import describe_machine, show, timed
from benchmarks.truth import ensemble_rates, molecules, with_wild_values
from hbjax.instrument.record import PARTS

TROUBLES = {
    "blur": 0.5,
    "spikes": 0.3,
    "skew": 0.3,
    "overlap": 0.25,
    "fast": 0.25,
    "differ": 0.4,
    "three": 0.25,
}
"""The probability that a simulation has each."""

NUM_TRACES, NUM_FRAMES, RATE_SPREAD = 30, 200, 0.4


def simulation(rng, kinds, coloured=None, num_static=0):
    """Traces with these troubles, and their true rates per frame. `coloured` draws noise with memory."""
    size = 3 if "three" in kinds else 2
    leaving = rng.uniform(*((0.4, 0.9) if "fast" in kinds else (0.03, 0.12)), (size, 1))
    rates = leaving / (size - 1) * (1 - np.eye(size))
    gap = 0.6 / size
    noise = gap / rng.uniform(*((2.2, 3) if "overlap" in kinds else (4, 7)))
    levels = 0.2 + gap * np.arange(size)
    spreads = {"rate_spread": RATE_SPREAD, "level_spread": 0.1 * gap} if "differ" in kinds else {}
    traces, _ = molecules(rng, rates, levels, 0, [NUM_FRAMES] * NUM_TRACES, blur="blur" in kinds, **spreads)

    def scatter():
        """Of unit variance. A gamma of shape 6 has a skewness of 0.8."""
        if coloured is not None:
            return coloured(NUM_FRAMES)
        return (
            (rng.gamma(6, size=NUM_FRAMES) - 6) / np.sqrt(6)
            if "skew" in kinds
            else rng.normal(size=NUM_FRAMES)
        )

    traces = [*traces, *(np.full(NUM_FRAMES, levels[n % size]) for n in range(num_static))]
    traces = [trace + noise * scatter() for trace in traces]
    if "spikes" in kinds:
        traces = with_wild_values(rng, traces, 0.02, -0.3, 1.3)
    return traces, ensemble_rates(rng, rates, spreads.get("rate_spread", 0))


def trial(seed, ideal=False):
    """One simulation's troubles, whether each true rate is in its interval, its error, and the fit."""
    rng = np.random.default_rng(seed)
    kinds = {kind for kind, probability in TROUBLES.items() if rng.random() < probability}
    kinds = kinds & {"three", "differ"} if ideal else kinds
    traces, truth = simulation(rng, kinds)
    fit = hb.fit(traces, len(truth), progress=False)
    rates, jumps = fit.rates(), truth > 0
    held = (rates.lower <= truth) & (truth <= rates.upper)
    return kinds, held[jumps], rates.value[jumps] / truth[jumps] - 1, fit


def is_plain(fit):
    summary = hb.export.summary(fit)
    has_extras = fit.static_fraction().value > 0 or any(summary[part] for part in PARTS)
    return not (fit.prior.blur or has_extras) and fit.prior.outliers is None and fit.prior.noise_shape is None


def mixed(seeds):
    trials = []
    for seed in seeds:
        seconds, (kinds, held, errors, fit) = timed(lambda seed=seed: trial(seed))
        failed = any(note.kind in ("failed check", "not converged") for note in fit.notes)
        trials.append((kinds, held, errors, fit.convergence is not None, failed))
        outcome = f"{held.sum()}/{held.size} {errors.round(2)} {seconds:.0f} s" + " sampled" * trials[-1][3]
        print(seed, *sorted(kinds), outcome, "FAILED" * failed, repr(fit).partition(":")[0], file=sys.stderr)

    rows = [["", "simulations", "rates held", "median error", "sampled", "failed a check"]]
    choices = {"all": lambda kinds: True, "no blur": lambda kinds: "blur" not in kinds}
    choices |= {kind: lambda kinds, kind=kind: kind in kinds for kind in TROUBLES}
    for name, has in choices.items():
        if chosen := [rest for kinds, *rest in trials if has(kinds)]:
            held, errors, sampled, failed = zip(*chosen, strict=True)
            # Each simulation counts once, however many rates it has.
            shares = np.mean([each.mean() for each in held]), np.median(np.abs(np.concatenate(errors)))
            rows.append(
                [
                    name,
                    len(chosen),
                    *(f"{share:.1%}" for share in (*shares, np.mean(sampled), np.mean(failed))),
                ]
            )
    show(f"The 95% intervals of the default fit, on {NUM_TRACES} traces of {NUM_FRAMES} frames", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ensembles", type=int, default=200, help="with mixed troubles")
    parser.add_argument("--ideal", type=int, default=40, help="with none")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    print(describe_machine())
    mixed(range(options.first, options.first + options.ensembles))
    num_plain = sum(is_plain(trial(options.first + n, ideal=True)[3]) for n in range(options.ideal))
    print(f"\nOn ideal data it chose the plain model in {num_plain} of {options.ideal}.")


if __name__ == "__main__":
    main()
