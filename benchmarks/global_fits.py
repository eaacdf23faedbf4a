"""Global fits, regressions and frames that lack entries, against known truth.

python -m benchmarks.global_fits [titration] [energies] [overlap] [fast] [inputs] [missing] [--ensembles 100]
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import hbjax as hb
from benchmarks.timing import describe_machine, show, timed
from benchmarks.truth import molecules

TEMPERATURES, ENERGIES, RATES = np.linspace(285, 313, 5), np.array([50.0, 30.0]), np.array([0.05, 0.08])

THREE_STATES, THREE_LEVELS = np.array([[0, 1, 0.4], [0.8, 0, 0.6], [0.3, 1.1, 0]]) / 1.4, [0.2, 0.5, 0.85]

BINDING, ORDER, RELEASE = 0.025, 0.8, 0.1
"""In a titration whose states overlap, the rate of binding per frame is BINDING x dose^ORDER."""

ONE_CALL = """
import sys
import hbjax as hb

fit = hb.fit(hb.read(sys.argv[1]), 2, blur="exact", laws={(0, 1): hb.laws.Proportional("concentration")})
for name, found in fit.coefficients().items():
    print(f"{name}: {found.value:.2f} ({found.lower:.2f} to {found.upper:.2f})")
"""


def titration(_):
    """In a new process, with no cache of compilations."""
    path = Path(os.environ.get("HBJAX_DATA", "../shared/data")) / "subframe" / "titration.hdf5"
    cold = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    seconds, _ = timed(lambda: subprocess.check_call([sys.executable, "-c", ONE_CALL, path], env=cold))
    print(f"Both are 10. From the start of Python: {seconds:.0f} s", flush=True)


def temperature_series(rng, *, blur, rate_spread, num_traces=12, num_frames=200):
    """Traces at five temperatures, and the temperature of each."""
    traces, spreads = [], {"rate_spread": rate_spread, "level_spread": 0.02}
    for kelvin in TEMPERATURES:
        up, down = RATES * np.exp(-ENERGIES * 1000 / 8.314462618 * (1 / kelvin - 1 / 299))
        lengths = [num_frames] * num_traces
        traces += molecules(rng, [[0, up], [down, 0]], [0.3, 0.7], 0.07, lengths, blur=blur, **spreads)[0]
    return traces, np.repeat(TEMPERATURES, num_traces)


def holds(interval, truth):
    return (interval.lower <= truth) & (truth <= interval.upper)


def energy_coverage(count, *, blur, rate_spread):
    """For the energies and for the middle rates, how often the intervals hold them, and their mean over the
    truth.

    Last, how often the law was said not to fit.
    """
    rng, laws, rows = np.random.default_rng(0), dict.fromkeys([(0, 1), (1, 0)], hb.laws.Arrhenius("T")), []
    for _ in range(count):
        traces, kelvin = temperature_series(rng, blur=blur, rate_spread=rate_spread)
        fit = hb.fit(traces, 2, blur=blur, covariates={"T": kelvin}, laws=laws, plain=True)
        found = [fit.coefficients()[f"activation_energy_{jump}"] for jump in ("0_1", "1_0")]
        rates, between = fit.rates(at={"T": 299}), ([0, 1], [1, 0])
        energies = np.array([each.value for each in found]) / ENERGIES
        rate_hits = holds(rates, RATES[:, None])[between]
        doubted = [any("depart" in note for note in fit.notes)] * 2
        hits = list(map(holds, found, ENERGIES))
        rows.append([hits, energies, rate_hits, rates.value[between] / RATES, doubted])
    return np.mean(rows, (0, 2))


def energies(count):
    rows = [["blur", "spread of rates", "energies held", "over truth", "rates held", "over truth", "doubted"]]
    for blur, spread in (False, 0.0), (False, 0.3), (True, 0.3):
        found = energy_coverage(count, blur=blur, rate_spread=spread)
        rows.append([blur, spread, *(f"{number:.3f}" for number in found)])
    show(f"Activation energies, in {count} temperature series each", rows)


def overlapping_titration(rng, num_traces=25, num_frames=100):
    """Traces whose two levels are 2.2 noises apart, at four doses, and the dose of each."""
    doses = np.repeat([1.0, 2, 4, 8], num_traces)
    options = {"blur": False, "rate_spread": 0.4, "level_spread": 0.04}
    traces = []
    for dose in np.unique(doses):
        rates = [[0, BINDING * dose**ORDER], [RELEASE, 0]]
        traces += molecules(rng, rates, [0.4, 0.6], 0.09, [num_frames] * num_traces, **options)[0]
    return traces, np.log(doses)


def refined_coverage(seeds, **effort):
    """For the variational and the refined fit: each coefficient's hits and ratios, and convergence."""
    truth = np.array([BINDING, ORDER, RELEASE])
    rows = []
    for seed in seeds:
        traces, log_doses = overlapping_titration(np.random.default_rng(seed))
        fit = hb.fit(
            traces, 2, covariates={"x": log_doses}, laws={(0, 1): hb.laws.LogLinear("x")}, plain=True
        )
        for each in fit, fit.refine(key=seed, **effort):
            intervals = list(each.coefficients().values())
            values = np.array([interval.value for interval in intervals])
            rows.append([list(map(holds, intervals, truth)), values / truth, [each.converged] * 3])
    return np.reshape(rows, (-1, 2, 3, 3)).transpose(1, 2, 0, 3)


def overlap(count):
    rows = [
        [
            "",
            "held: binding",
            "order",
            "release",
            "all",
            "over truth: binding",
            "order",
            "release",
            "converged",
        ]
    ]
    for name, (held, ratios, converged) in zip(
        ("variational", "refined"), refined_coverage(range(count), effective_draws=100), strict=True
    ):
        shares = [f"{share:.1%}" for share in (*held.mean(0), held.mean())]
        rows.append([name, *shares, *(f"{ratio:.3f}" for ratio in ratios.mean(0)), f"{converged.mean():.0%}"])
    show(f"The coefficients of a titration whose states overlap, in {count} simulations", rows)


def fast_exchange(rng, jumps, num_traces=40):
    """The exact fit of three states with this many jumps a frame, and its true rates."""
    traces = molecules(rng, jumps * THREE_STATES, THREE_LEVELS, 0.04, [500] * num_traces)[0]
    return hb.fit(traces, 3, blur="exact", plain=True), jumps * THREE_STATES


def fast(count):
    rows, between = (
        [["jumps a frame", "rates held", "median error", "median upper / lower", "seconds"]],
        THREE_STATES > 0,
    )
    for jumps in 0.1, 0.5, 1, 2, 5:
        rng, found = np.random.default_rng(0), []
        for _ in range(max(count // 10, 1)):
            seconds, (fit, truth) = timed(lambda rng=rng, jumps=jumps: fast_exchange(rng, jumps))
            rates = fit.rates()
            with np.errstate(divide="ignore"):
                widths = rates.upper[between] / rates.lower[between]
            errors = np.abs(rates.value[between] / truth[between] - 1)
            found.append([holds(rates, truth)[between], errors, widths, [seconds] * 6])
        held, *others = np.swapaxes(found, 0, 1)
        rows.append([jumps, f"{held.sum():.0f} of {held.size}", *(f"{np.median(own):.2f}" for own in others)])
        print(rows[-1], file=sys.stderr, flush=True)
    show("Three states under the exact blur, in 40 traces of 500 frames", rows)


def markov_paths(rng, rates):
    """Paths of two states, for rates `[traces, frames, 2]` out of each."""
    total = rates.sum(-1, keepdims=True)
    leaving, paths = rates / total * -np.expm1(-total), rng.integers(2, size=rates.shape[:2])
    for t in range(1, rates.shape[1]):
        before = paths[:, t - 1]
        paths[:, t] = before ^ (rng.random(len(paths)) < leaving[np.arange(len(paths)), t, before])
    return paths


def driven_traces(rng, num_traces, num_frames, spread=0.6):
    """A stimulus multiplies the rate from 0 to 1 by exp(1.2 u). Returns the traces and u."""
    stimulus = np.sin(np.arange(num_frames) / 8 + rng.uniform(0, 2 * np.pi, (num_traces, 1)))
    factors = rng.gamma(spread**-2, spread**2, (num_traces, 1, 2)) if spread else 1.0
    paths = markov_paths(rng, factors * np.stack([0.08 * np.exp(1.2 * stimulus), 0.1 + 0 * stimulus], -1))
    return rng.normal(np.array([0.3, 0.7])[paths], 0.07), stimulus


def regression_traces(rng, num_traces, num_frames, spread=0.25):
    """An autoregression of 0.5, with slopes of 1 and -0.5 on a stimulus that vary between traces."""
    paths = markov_paths(rng, np.full((num_traces, num_frames, 2), 0.05))
    stimulus, slopes = rng.normal(size=paths.shape), rng.normal([1, -0.5], spread, (num_traces, 2))
    values = 2 * paths + np.take_along_axis(slopes, paths, 1) * stimulus + rng.normal(0, 0.4, paths.shape)
    for t in range(1, num_frames):
        values[:, t] += 0.5 * values[:, t - 1]
    return values, stimulus


def held_out(fit, traces, seen):
    """The log probability of a frame after the first `seen`, given those before it, at each trace's means."""
    family, frames, steps = (
        jax.device_get(fit.posterior.emission),
        np.asarray(traces.values),
        fit.transition_matrices(),
    )
    if isinstance(family, hb.Regression):
        offsets = frames[:, :, None, 1:] - family.centre[:, None]
        mean = family.mean[:, None, :, 0] + np.sum(family.mean[:, None, :, 1:] * offsets, -1)
        logs = stats.norm.logpdf(frames[..., :1], mean, np.asarray(family.noise)[:, None, :, 0])
    else:
        logs = stats.norm.logpdf(frames[..., None], family.mean[:, None], np.asarray(family.noise)[:, None])

    steps = np.array([own[np.minimum(np.arange(1, logs.shape[1]), len(own) - 1)] for own in steps])

    def total(length):
        chains = np.log(steps), logs, np.asarray(traces.mask), np.full(len(logs), length)
        return jax.vmap(hb.chains.log_normalizer, (None, 0, 0, 0, 0))(np.log([0.5, 0.5]), *chains).sum()

    return float(total(logs.shape[1]) - total(seen)) / (logs.shape[1] - seen) / len(logs)


def predictions(kind, seed=0, num_traces=60, seen=60):
    """Of the hierarchical model, of one pooled model, and of a model for each trace, in nats a frame."""
    rng = np.random.default_rng(seed)
    values, stimulus = (regression_traces if kind == "regression" else driven_traces)(
        rng, num_traces, 2 * seen
    )
    whole = hb.Traces(values).with_inputs(stimulus, lags=1) if kind == "regression" else hb.Traces(values)
    if kind == "regression":
        first = hb.Traces(values[:, :seen]).with_inputs(stimulus[:, :seen], lags=1)
        alone = hb.default_prior(first, 2, emission=hb.Regression)
        options = {}, {"shared": True}, {"prior": alone}
        return [
            held_out(hb.fit(first, 2, emission=hb.Regression, plain=True, **own), whole, seen)
            for own in options
        ]
    # The later frames are missing and not cut off, so that the fit gives their transitions too.
    first, law = (
        whole.replace(mask=np.arange(2 * seen) < np.full((num_traces, 1), seen)),
        {(0, 1): hb.laws.LogLinear("u")},
    )
    fits = [
        hb.fit(first, 2, covariates={"u": stimulus}, laws=law, shared=own, plain=True)
        for own in (False, True)
    ]
    scores = [held_out(fit, whole, seen) for fit in fits]
    own_scores = []
    for n in range(num_traces):
        one = hb.Traces(values[n : n + 1])
        fit = hb.fit(
            one.replace(mask=first.mask[:1]), 2, covariates={"u": stimulus[n : n + 1]}, laws=law, plain=True
        )
        own_scores.append(held_out(fit, one, seen))
    return [*scores, np.mean(own_scores)]


def inputs(count):
    rows = [["", "hierarchical", "pooled", "each", "best in"]]
    for kind in "regression", "driven rates":
        scores = np.array([predictions(kind, seed) for seed in range(max(count // 20, 1))])
        wins = f"{np.sum(scores.argmax(1) == 0)} of {len(scores)}"
        rows.append([kind, *(f"{score:.4f}" for score in scores.mean(0)), wins])
    show("Nats for a held-out frame, in 60 traces of 60 frames", rows)


def path_accuracies(emission, missing=0.3):
    """That of a fit, that of the true parameters, and that of a fit to the frames that are whole."""
    rng, means = np.random.default_rng(0), np.array([[0, 0], [2.0, 1.5]])
    covariance = np.array([[1, 0.5], [0.5, 1]]) if emission is hb.NormalWishart else np.eye(2)
    paths = markov_paths(rng, np.full((40, 200, 2), 0.08))
    values = means[paths] + rng.multivariate_normal([0, 0], covariance, paths.shape)
    values[rng.random(values.shape) < missing] = np.nan
    logs, lacking = np.zeros((*paths.shape, 2)), np.isnan(values)
    for k, seen in ((k, seen) for k in range(2) for seen in ([0], [1], [0, 1])):
        rows = (~lacking == np.isin([0, 1], seen)).all(-1)
        density = stats.multivariate_normal(means[k, seen], covariance[np.ix_(seen, seen)])
        logs[rows, k] = density.logpdf(values[rows][:, seen])
    transition = np.log(hb.chains.transition_matrix([[0, 0.08], [0.08, 0]]))
    best = jax.vmap(hb.chains.viterbi, (None, None, 0))(np.log([0.5, 0.5]), transition, logs)
    traces = hb.Traces(values, None, [200] * 40)
    fits = (
        hb.fit(own, 2, emission=emission, plain=True)
        for own in (traces, traces.replace(mask=~lacking.any(-1)))
    )
    found, from_whole = (np.mean(np.array(fit.paths()) == paths) for fit in fits)
    return found, np.mean(best == paths), from_whole


def missing(_):
    rows = [
        [own.__name__, *(f"{x:.1%}" for x in path_accuracies(own))]
        for own in (hb.NormalGamma, hb.NormalWishart)
    ]
    show(
        "Right frames, with 30% of the entries missing",
        [["", "fit", "true parameters", "whole frames"], *rows],
    )


def main():
    parts = {part.__name__: part for part in (titration, energies, overlap, fast, inputs, missing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--ensembles", type=int, default=100)
    arguments = parser.parse_args()
    print(describe_machine(), flush=True)
    for name in arguments.parts:
        parts[name](arguments.ensembles)


if __name__ == "__main__":
    main()
