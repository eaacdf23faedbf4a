"""`fit.refine` and `fit.contrast` against simulated truth.

python -m benchmarks.refining [bias] [coverage] [contrast] [--ensembles 100] [--traces 500] [--rows NAME ...]
"""

import argparse

import numpy as np
import scipy.linalg

import hbjax as hb
from benchmarks.accuracy import features, wrong_frames
from benchmarks.timing import show
from benchmarks.truth import generator, ladder, molecules

NOISE, SPREAD, RATE_SPREAD, NUM_FRAMES = 0.08, 0.05, 0.4, 100
KINDS = "Dirichlet", "log-normal", "log-normal, blur"
QUICK = {"num_chains": 2, "max_sweeps": 600}
"""Shorter chains than the default, which makes the ends of an interval noisier."""


def bias(num_ensembles, num_traces=500):
    """On the overlapping ensembles of `benchmarks.accuracy`, as fractions of the truth."""
    rows = [["noise", "", "spread of levels", "switching", "its spread", "wrong frames"]]
    for noise in 0.08, 0.12:
        truth, found = ladder(4, noise), []
        for key in range(num_ensembles):
            simulation = hb.simulate(truth, num_traces, NUM_FRAMES, key=key)
            fit = hb.fit(simulation.traces, 4, plain=True)
            found.append(
                [
                    [*features(each.prior) / features(truth), wrong_frames(each.paths(), simulation)]
                    for each in (fit, fit.refine(**QUICK | {"max_sweeps": 1400}))
                ]
            )
        for name, (*ratios, wrong) in zip(("variational", "refined"), np.mean(found, 0), strict=True):
            rows.append([f"{noise:g}", name, *(f"{ratio:.3f}" for ratio in ratios), f"{wrong:.1%}"])
    show(f"Means of {num_ensembles} ensembles", rows)


def overlapping(kind, seed, num_traces, num_states=4):
    """Traces like those, their true rates per frame, and how far each rate varies over itself."""
    truth = ladder(num_states, NOISE)
    matrix = np.asarray(truth.transition.mean, float)
    rates = generator(scipy.linalg.logm(matrix).real)
    if kind == "Dirichlet":
        variation = np.sqrt((1 - matrix) / matrix / (np.sum(truth.transition.concentration, 1)[:, None] + 1))
        return hb.simulate(truth, num_traces, NUM_FRAMES, key=seed).traces, rates, np.asarray(variation)
    traces, _ = molecules(
        np.random.default_rng(seed),
        rates,
        np.asarray(truth.emission.level, float),
        NOISE,
        [NUM_FRAMES] * num_traces,
        blur="blur" in kind,
        rate_spread=RATE_SPREAD,
        level_spread=SPREAD,
    )
    return hb.Traces(np.array(traces, "float32")), rates, RATE_SPREAD


def held(fit, rates, variation):
    """For rates, lifetimes and the two kinds of spread, the fraction of intervals that hold the truth."""
    jumps = np.where(rates > 0, rates, np.nan)
    truths = jumps, -1 / np.diag(rates), np.full(len(rates), SPREAD), jumps * variation
    # The simulations fix the mean over molecules, and the spread about it.
    means = fit.rates(average="molecules"), fit.lifetimes(average="molecules")
    intervals = *means, fit.level_spreads(), fit.rate_spreads()
    return [
        np.mean(((each.lower <= truth) & (truth <= each.upper))[~np.isnan(truth)])
        for each, truth in zip(intervals, truths, strict=True)
    ]


def coverage(kind, seeds, num_traces, num_states=4):
    """`held` by the variational and by the refined fit, averaged over ensembles. The search is kept short."""
    found = []
    for seed in seeds:
        traces, *truth = overlapping(kind, seed, num_traces, num_states)
        fit = hb.fit(traces, num_states, blur="blur" in kind, search_rounds=2, plain=True)
        found.append([held(each, *truth) for each in (fit, fit.refine(**QUICK))])
    return np.mean(found, 0)


def conditions(seed, factor, *, paired=False, num_days=4, day_spread=0.15):
    """Traces of two conditions, their labels and their days. A day scales all rates of its 15 molecules."""
    rng, rates = np.random.default_rng(seed), np.array([[0, 0.04], [0.07, 0]])
    traces, groups, days = [], [], []
    shared = rng.lognormal(0, day_spread, num_days) if paired else np.ones(num_days)
    for group, own in ("control", 1), ("treated", factor):
        for day in range(num_days):
            scale = own * shared[day] * rng.lognormal(0, day_spread / (3 if paired else 1))
            traces += molecules(
                rng, scale * rates, [0.3, 0.7], 0.07, [256] * 15, blur=False, rate_spread=0.2
            )[0]
            groups += [group] * 15
            days += [day if paired else f"{group} {day}"] * 15
    return np.array(traces, "float32"), groups, days


def differences(seeds, factor, *, replicates=True, **design):
    """The fraction of the rates' ratios whose interval leaves out 1."""
    found = []
    for seed in seeds:
        traces, groups, days = conditions(seed, factor, **design)
        fit = hb.fit(traces, 2, groups=groups, replicates=days if replicates else None, plain=True)
        ratio = fit.contrast("treated", "control")
        found.append(((ratio.lower > 1) | (ratio.upper < 1))[[0, 1], [1, 0]])
    return np.mean(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bias", "coverage", "contrast"])
    parser.add_argument("--ensembles", type=int, default=100, help="the bias takes a twentieth as many")
    parser.add_argument("--traces", type=int, default=500, help="in each ensemble of the coverage")
    parser.add_argument("--rows", nargs="+", default=KINDS, choices=KINDS, help="of the coverage")
    options = parser.parse_args()
    hb.enable_cache()
    seeds = range(options.ensembles)
    if "bias" in options.parts:
        bias(max(options.ensembles // 20, 1))
    for kind in options.rows if "coverage" in options.parts else ():
        rows = [["", "rates", "lifetimes", "spreads of levels", "of rates"]]
        for name, shares in zip(
            ("variational", "refined"), coverage(kind, seeds, options.traces), strict=True
        ):
            rows.append([name, *(f"{share:.1%}" for share in shares)])
        show(f"Intervals that hold the truth: {kind}", rows)
    if "contrast" in options.parts:
        rows = [["days", "replicates", "no true difference", "a factor of 1.5"]]
        for paired, replicates in (False, False), (False, True), (True, True):
            shares = (differences(seeds, factor, replicates=replicates, paired=paired) for factor in (1, 1.5))
            rows.append(["paired" if paired else "separate", replicates, *(f"{p:.1%}" for p in shares)])
        show("Differences that were found", rows)


if __name__ == "__main__":
    main()
