"""The clean-up against simulated truth, and its time beside a release.

python -m benchmarks.bleaching [--beside FOLDER]
"""

import argparse
import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np

import hbjax as hb

BACKGROUND = (230.0, 180.0)


def raw_ensemble(seed, contrast, *, number=200, frames=400, leakage=0.0, gamma=1.0, levels=(0.3, 0.75)):
    """Raw traces, the frames before either dye bleaches, and the true FRET.

    `contrast` is a typical molecule's summed intensity over the noise of that sum. Half of the noise's
    variance is the camera's, and the rest grows with the signal. Molecules and their backgrounds differ.
    """
    rng = np.random.default_rng(seed)
    time = np.arange(frames)
    fret = np.take(levels, np.cumsum(rng.random((number, frames)) < 0.05, 1) % len(levels))
    donor_life, acceptor_life = 10 + rng.exponential(frames / 2, (2, number, 1)).astype(int)
    transfer = fret * (time < acceptor_life)
    brightness = 500 * rng.lognormal(0, 0.15, (number, 1)) * (time < donor_life)
    donor = brightness * (1 - transfer)
    signals = np.array([donor, gamma * brightness * transfer + leakage * donor])
    noise = 500 / contrast * np.sqrt(0.25 + 0.5 * signals / 500)
    background = np.reshape(BACKGROUND, (2, 1, 1)) + rng.normal(0, 10, (2, number, 1))
    ends = np.minimum(np.minimum(donor_life, acceptor_life)[:, 0], frames)
    return hb.fret_traces(*rng.normal(signals + background, noise)), ends, fret


def share_found(cleaned, ends):
    """The fraction of molecules whose last kept frame lies within 2 of the truth."""
    found = np.zeros(len(ends), int)
    for name, length in zip(cleaned.names, np.asarray(cleaned.lengths), strict=True):
        molecule, _, start = name.partition("@")
        found[int(molecule)] = int(start or 0) + length
    return np.mean(np.abs(found - ends) <= 2)


class Truth(NamedTuple):
    """The frames in which both dyes of a lone molecule are lit, the spots with two, and the FRET."""

    usable: np.ndarray
    doubles: np.ndarray
    fret: np.ndarray


def _lit(rng, number, frames, life):
    """A dye that blinks now and then for about 5 frames, and bleaches."""
    time = np.arange(frames)
    starts, lengths = rng.uniform(0, 3 * frames, (number, 3, 1)), rng.exponential(5, (number, 3, 1))
    return (time < 5 + rng.exponential(life, (number, 1))) & ~np.any(
        (time >= starts) & (time < starts + lengths), 1
    )


def troubled_ensemble(
    seed,
    *,
    leakage=0.08,
    gamma=1.0,
    life=200,
    change="none",
    number=300,
    frames=400,
    levels=(0.3, 0.75),
    direct=None,
):
    """With skewed noise, blinks, a flash at each end, and two molecules on a tenth of the spots.

    The background may "step" down in some traces or "drift" in all. With `direct`, the lasers alternate.
    """
    rng, time, signals = np.random.default_rng(seed), np.arange(frames), np.zeros((3, number, frames))
    doubles = rng.random(number) < 0.1
    for present in (doubles, np.ones(number)):
        fret = np.take(levels, np.cumsum(rng.random((number, frames)) < 0.05, 1) % len(levels))
        donor_lit, acceptor_lit = _lit(rng, number, frames, life), _lit(rng, number, frames, life)
        brightness, transfer = (
            500 * rng.lognormal(0, 0.15, (number, 1)) * present[:, None],
            fret * acceptor_lit,
        )
        donor, alex = brightness * donor_lit * (1 - transfer), brightness * acceptor_lit
        signals += [
            donor,
            gamma * brightness * donor_lit * transfer + leakage * donor + (direct or 0) * alex,
            alex,
        ]
    usable = donor_lit & acceptor_lit & ~doubles[:, None]
    if direct is None:
        flash = (time < 3) | (time >= frames - 5)
        signals[:2, :, flash], usable = np.reshape([0, 1200], (2, 1, 1)), usable & ~flash
    steps = (rng.random((number, 1)) < 0.3) * (time > rng.uniform(0.3, 1, (number, 1)) * frames)
    course = {"none": 0, "step": -40 * steps, "drift": -80 * time / frames}[change]
    skewed = (rng.gamma(4, size=signals.shape) - 4) / 2
    raw = (
        signals
        + skewed * 50 * np.sqrt(0.25 + 0.5 * signals / 500)
        + course
        + rng.normal(200, 10, (3, number, 1))
    )
    if direct is not None:
        raw = np.stack([raw[:2], [rng.normal(200, 25, usable.shape), raw[2]]], -1).reshape(2, number, -1)
    return hb.fret_traces(raw[0], raw[1], 0.1), Truth(usable, doubles, fret)


def scores(screening, truth):
    """The shares of the true frames that are kept, of the kept ones that are false, and of the doubles
    flagged."""
    kept, lasers = np.zeros_like(truth.usable), screening.traces.metadata.get("lasers", [1])[0]
    for name, own in zip(screening.traces.names, screening.traces.to_list(), strict=True):
        molecule, _, start = name.partition("@")
        kept[int(molecule), int(start or 0) // lasers :][: len(own)] = ~np.isnan(own)
    flagged = np.array(list(screening.verdicts.values())) == "several bleaching steps"
    return kept[truth.usable].mean(), 1 - truth.usable[kept].mean(), flagged[truth.doubles].mean()


TROUBLES = [
    {"gamma": 0.5, "leakage": 0.15},
    {"gamma": 2.0, "leakage": 0.05},
    {"change": "step"},
    {"change": "drift"},
    {"life": 40},
    {"direct": 0.06, "levels": (0.03, 0.75)},
]

TIMING = """
import sys, time
import numpy as np, hbjax as hb
raw = hb.read(sys.argv[1])
raw = hb.fret_traces(*np.tile([raw.donor, raw.acceptor], (1, int(sys.argv[2]), 1)))
start = time.perf_counter()
hb.clean(raw)
print(time.perf_counter() - start)
"""


def seconds(folder, copies):
    """Of the Ha lab's sample, in a new process that compiles all it needs."""
    path = os.path.abspath(os.environ.get("HBJAX_DATA", "../shared/data")) + "/formats/halab-traces"
    cold = {name: value for name, value in os.environ.items() if "CACHE" not in name and name != "PYTHONPATH"}
    return float(
        subprocess.check_output([sys.executable, "-c", TIMING, path, str(copies)], cwd=folder, env=cold)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", help="a checkout of a release")
    beside = parser.parse_args().beside
    print("signal over noise   within 2 frames")
    for contrast in (20, 10, 7, 5, 4, 3):
        traces, ends, _ = raw_ensemble(0, contrast, number=1000)
        print(f"{contrast:17}{share_found(hb.clean(traces), ends):18.1%}")
    print("true frames kept, kept frames false, doubles flagged, leakage, gamma")
    for trouble in TROUBLES:
        raw, truth = troubled_ensemble(0, number=1000, **trouble)
        found = hb.screen(raw, leakage="auto", gamma="auto")
        shares = (f"{share:7.1%}" for share in scores(found, truth))
        print(*shares, f"{found.leakage.value:.3f} {found.gamma.value:.3f}", trouble)
    if beside:
        release, once, tenfold = np.median(
            [[seconds(beside, 1), seconds(".", 1), seconds(".", 10)] for _ in range(3)], 0
        )
        print(
            f"{once / release:.2f} of the release's time, and {tenfold / once:.1f} times as long for 10 "
            "times the frames"
        )


if __name__ == "__main__":
    main()
