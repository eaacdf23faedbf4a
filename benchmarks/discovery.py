"""How often `hb.discover`, with no options, finds the model behind simulations in continuous time.

python -m benchmarks.discovery [levels] [schemes] [rare] [continuum] [--ensembles 15] [--first 0] [--explain]
"""

import argparse
import itertools

import numpy as np
import scipy.signal

import hbjax as hb
from benchmarks.timing import show
from benchmarks.truth import molecules

NOISES = "gaussian", "skewed", "heavy-tailed", "shot", "ratio", "blinks", "molecules differ"

SCHEMES = {
    "low - high - high": ([0, 1, 1], {(0, 1): (0.08, 0.15), (1, 2): (0.03, 0.012)}),
    "low - high - low": ([0, 1, 0], {(0, 1): (0.2, 0.05), (1, 2): (0.03, 0.015)}),
    "a chain of four": ([1, 0, 0, 1], {(0, 1): (0.2, 0.12), (1, 2): (0.025, 0.012), (2, 3): (0.008, 0.015)}),
    "a cycle of four": (
        [0, 1, 1, 0],
        {(0, 1): (0.2, 0.15), (1, 2): (0.006, 0.004), (2, 3): (0.015, 0.02), (3, 0): (0.004, 0.006)},
    ),
    "a one-way cycle": ([0, 1, 1], {(0, 1): (0.06, 0), (1, 2): (0.12, 0), (2, 0): (0.08, 0)}),
    "three levels": ([0, 1, 2, 2], {(0, 1): (0.05, 0.06), (1, 2): (0.06, 0.15), (2, 3): (0.03, 0.012)}),
}
"""Each state's level, and the rates per frame along each link and back."""


def _dark(rng, size):
    """The fraction of each frame that a dye spends dark: 2% of the time, in blinks of 3 frames."""
    return molecules(rng, [[0, 0.02 / 3], [1 / 3, 0]], [0, 1], 0.0, [size])[1][0][:, 1]


def measure(rng, shares, levels, noise, kind):
    """Traces from the share of each frame that each molecule spent on each level."""
    offsets = rng.normal(0, noise / 2 * (kind == "molecules differ"), (len(shares), len(levels)))
    means = [share @ (levels + offset) for share, offset in zip(shares, offsets, strict=True)]
    if kind == "shot":
        return hb.Traces.from_list([rng.poisson(mean.clip(0) * 0.6 / noise**2) for mean in means])
    if kind in ("ratio", "blinks"):
        donors, acceptors = [], []
        for mean in means:
            size, brightness = len(mean), rng.lognormal(0, 0.15)
            donor_on, acceptor_on = (1 - _dark(rng, size) if kind == "blinks" else 1 for _ in range(2))
            for channel, share in (donors, 1 - mean * acceptor_on), (acceptors, mean * acceptor_on):
                light = brightness * donor_on * share
                channel.append(1000 * rng.normal(light, noise * np.sqrt(0.7 + 1.5 * light.clip(0))))
        return hb.fret_traces(donors, acceptors)
    shape, side = rng.uniform(2, 6), rng.choice([-1, 1])
    draw = {
        "skewed": lambda size: side * (rng.gamma(shape, size=size) - shape) / np.sqrt(shape),
        "heavy-tailed": lambda size: 0.75 * rng.standard_t(2 + shape / 2, size),
        "molecules differ": lambda size: rng.normal(0, rng.lognormal(0, 0.2), size),
    }.get(kind, lambda size: rng.normal(size=size))
    return hb.Traces.from_list([mean + noise * draw(len(mean)) for mean in means])


def simulate(rng, rates, ranks, levels, noise, kind, lengths):
    spread = 0.3 * (kind == "molecules differ")
    _, shares = molecules(rng, rates, np.zeros(len(ranks)), 0.0, lengths, rate_spread=spread)
    return measure(rng, [share @ np.eye(len(levels))[ranks] for share in shares], levels, noise, kind)


def random_levels(rng, count):
    """Levels between 0.15 and 0.9, and a noise that is a third to a sixth of their least gap."""
    gaps = rng.uniform(1, 1.5, count - 1)
    levels = 0.15 + np.append(0, np.cumsum(gaps / gaps.sum())) * rng.uniform(0.6, 0.75)
    return levels, np.diff(levels).min() / rng.uniform(3, 6)


def with_levels(kind, seed, num_traces=60):
    """Two to four levels with random rates, and their number."""
    rng, count = np.random.default_rng([NOISES.index(kind), seed]), 2 + seed % 3
    rates = np.exp(rng.uniform(np.log(0.02), np.log(0.15), (count, count))) / (count - 1)
    lengths = rng.integers(150, 385, num_traces)
    return simulate(rng, rates, np.arange(count), *random_levels(rng, count), kind, lengths), count


def with_scheme(name, seed, num_traces=60):
    """The scheme's rates, each moved by up to 30%, under each kind of noise in turn."""
    rng, (ranks, links) = np.random.default_rng([list(SCHEMES).index(name), seed, 1]), SCHEMES[name]
    rates = np.zeros((len(ranks),) * 2)
    for (i, j), pair in links.items():
        rates[[i, j], [j, i]] = np.array(pair) * rng.uniform(0.7, 1.3, 2)
    levels, noise = random_levels(rng, max(ranks) + 1)
    kind, lengths = NOISES[seed % len(NOISES)], rng.integers(800, 1025, num_traces)
    return simulate(rng, rates, ranks, levels, 0.8 * noise, kind, lengths), hb.Scheme(ranks, rates > 0)


def with_rare_state(kind, seed):
    """Three levels, of which one, in any place, holds 2% of the frames and lasts 5."""
    rng = np.random.default_rng([NOISES.index(kind), seed, 2])
    entry = 0.02 * 0.1 / 0.49
    rates = np.array([[0, 0.03, entry], [0.03, 0, entry], [0.1, 0.1, 0]])
    ranks = np.roll([0, 1, 2], seed)
    return simulate(rng, rates, ranks, *random_levels(rng, 3), kind, rng.integers(150, 385, 60))


def wandering(kind, seed):
    """Diffusion in one harmonic well, diffusion between walls, or a drift of each molecule's own."""
    rng = np.random.default_rng([seed, 3])
    memory, noise = np.exp(-1 / np.exp(rng.uniform(1, 4))), rng.uniform(0.1, 0.7)
    steps = rng.normal(size=(60, 700))
    well = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], steps)[:, -384:]
    signal = {
        "one well": well,
        "walls": 1.1 * np.arcsin(np.sin(np.cumsum(steps, 1)[:, -384:] * np.sqrt(1 - memory**2))),
        "drift": np.linspace(-2, 2, 384) * rng.uniform(0.5, 1.5, (60, 1)),
    }[kind]
    return hb.Traces(0.5 + 0.1 * rng.normal(signal, noise))


def same_scheme(one, other):
    """Whether a renumbering of the states makes them equal."""
    return one.num_states == other.num_states and any(
        np.array_equal(np.take(one.levels, order), other.levels)
        and np.array_equal(one.allowed[np.ix_(order, order)], other.allowed)
        for order in itertools.permutations(range(one.num_states))
    )


def _levels(kind, seed):
    traces, count = with_levels(kind, seed)
    found = hb.discover(traces)
    return found, [
        found.best.prior.num_levels == count,
        found.best.num_states == count,
        found.findings.discrete,
    ]


def _schemes(name, seed):
    traces, truth = with_scheme(name, seed)
    found = hb.discover(traces)
    among = [same_scheme(fit.scheme, truth) for fit in (found.best, *found.ties)]
    return found, [found.best.num_states == truth.num_states, any(among), among[0]]


def _rare(kind, seed):
    found = hb.discover(with_rare_state(kind, seed))
    return found, [found.best.prior.num_levels == 3 and found.best.states.occupancy.min() < 0.04]


def _continuum(kind, seed):
    found = hb.discover(wandering(kind, seed))
    return found, [any("continuum" in note for note in found.best.notes), not found.findings.discrete]


PARTS = {
    "levels": (_levels, NOISES, 1, ["levels right", "states right", "called discrete"]),
    "schemes": (_schemes, SCHEMES, 2, ["states right", "true scheme best or tied", "best"]),
    "rare": (_rare, NOISES, 5, ["found"]),
    "continuum": (
        _continuum,
        ("one well", "walls", "drift"),
        4,
        ["warned of a continuum", "said not discrete"],
    ),
}
"""For each part: one trial, its rows, by how much its ensembles are fewer, and what it counts."""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"from {', '.join(PARTS)}; by default, all")
    parser.add_argument("--ensembles", type=int, default=15, help="for each kind of noise in the first part")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--explain", action="store_true", help="print each discovery that went wrong")
    options = parser.parse_args()
    hb.enable_cache()
    for part in options.parts or PARTS:
        trial, kinds, fewer, columns = PARTS[part]
        rows, count = [["", *columns]], max(options.ensembles // fewer, 1)
        for kind in kinds:
            outcomes = []
            for seed in range(options.first, options.first + count):
                found, outcome = trial(kind, seed)
                outcomes.append(outcome)
                if options.explain and not all(outcome[:2]):
                    print(f"{part}, {kind}, seed {seed}\n{found}\n{found.best}\n", flush=True)
            rows.append([kind, *(f"{right} of {count}" for right in np.sum(outcomes, 0))])
        show(part, rows)


if __name__ == "__main__":
    main()
