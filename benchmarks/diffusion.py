"""Fits to particle tracks: beside vbdiff on the public data, and against simulated truth.

python -m benchmarks.diffusion [public] [truth] [switching] [--data FOLDER] [--vbdiff CHECKOUT]
"""

import argparse
import functools
import importlib
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hbjax as hb
from benchmarks.timing import describe_machine, race, show
from hbjax.models import brownian_mixture

DT, PIXEL, ERROR = 0.00748, 0.16, 0.035
OPTICS = {"dt": DT, "localization_error": ERROR}


def _listed(values, form):
    return ", ".join(format(value, form) for value in values)


def _from_table(table, size):
    tracks = hb.Tracks(table.trajectory, table.frame, PIXEL * table[["x", "y"]].to_numpy(), DT)
    found = brownian_mixture.fit(tracks, size, localization_error=ERROR).value
    return found.occupancy, found.diffusion


def public(data, checkout):
    """Both start from the same data frame."""
    if checkout:
        sys.path.insert(0, str(checkout / "src"))
        vbdiff = importlib.import_module("emdiff").vbdiff
    rows = [["", "", "occupancy", "diffusion", "warm, ms"]]
    for name, size in ("region_0_7ms_trajs.csv", 2), ("sample_tracks.zip", 3):
        table = pd.read_csv(data / "tracks" / name)
        contenders = {"hbjax": functools.partial(_from_table, table, size)}
        if checkout:
            contenders["vbdiff"] = functools.partial(vbdiff, table, size, PIXEL, DT, loc_error=ERROR)
        for who, seconds in race(contenders, turn=0.2).items():
            occupancy, diffusion = contenders[who]()
            rows.append(
                [name, who, _listed(occupancy, ".3f"), _listed(diffusion, ".4g"), f"{1e3 * seconds:.1f}"]
            )
    show("The public tracks", rows)


def _holds(interval, truth):
    return np.mean((interval.lower <= truth) & (truth <= interval.upper))


def truth(repeats=100, selections=20):
    rows = [
        ["diffusion", "", "true K", "by the bound", "error of D", "of occupancy", "D held", "occupancy held"]
    ]
    for diffusion, shares, name, options in [
        ([0.02], [1], "", {}),
        ([0.05, 3], [0.4, 0.6], "", {}),
        ([0.05, 0.6, 5], [0.3, 0.3, 0.4], "", {}),
        ([0.05, 3], [0.4, 0.6], "blinking", {"blinking": 0.2}),
        ([0.05, 3], [0.4, 0.6], "3 dimensions", {"dimensions": 3}),
        ([0.05, 10], [0.4, 0.6], "focal depth", {"focal_depth": 0.7}),
    ]:
        size, depth, found, picks = len(shares), options.get("focal_depth"), [], []
        count, fitting = 20_000 if depth else 3000, {"localization_error": ERROR, "focal_depth": depth}
        for key in range(repeats):
            lengths = np.random.default_rng(key).geometric(0.15, count)
            tracks = hb.simulate_tracks(
                diffusion, shares, count, lengths, key=key, **OPTICS, **options
            ).tracks
            fit = brownian_mixture.fit(tracks, size, **fitting).value
            held = _holds(fit.coefficients(), diffusion), _holds(fit.occupancies(), shares)
            found.append(
                [np.abs(fit.diffusion / diffusion - 1).mean(), np.abs(fit.occupancy - shares).mean(), *held]
            )
            if key < selections:
                table = brownian_mixture.select(tracks, range(1, 5), **fitting).table
                picks.append([table[column].argmax() + 1 == size for column in ("criterion", "elbo")])
        right, (error, miss, *held) = np.sum(picks, 0), np.mean(found, 0)
        cells = (
            *(f"{n} of {selections}" for n in right),
            f"{error:.1%}",
            f"{miss:.3f}",
            *(f"{p:.0%}" for p in held),
        )
        rows.append([_listed(diffusion, "g"), name, *cells])
    show(f"{repeats} simulations a row", rows)


def switching(repeats=5):
    rows = [
        [
            "diffusion",
            "rates",
            "spots",
            "model",
            "true K",
            "by the bound",
            "error of D",
            "mean rate / true",
            "error of a rate",
        ]
    ]
    for diffusion, rates, count, length, shared in [
        ([0.1, 3], [[0, 2], [3, 0]], 500, 100, True),
        ([0.1, 3], [[0, 2], [3, 0]], 500, 100, False),
        ([0.1, 3], [[0, 10], [15, 0]], 5000, 10, True),
        ([0.05, 0.8, 6], [[0, 3, 0], [3, 0, 2], [0, 2, 0]], 500, 100, True),
    ]:
        size, rates, found = len(diffusion), np.array(rates), []
        for key in range(repeats):
            tracks = hb.simulate_tracks(
                diffusion, np.ones(size), count, length, rates=rates, key=key, **OPTICS
            ).tracks
            choice = hb.select_tracks(
                tracks, range(size - 1, size + 2), localization_error=ERROR, shared=shared
            )
            fit, bound = choice.fits[1], choice.table["elbo"].argmax() == 1
            ratios = fit.rates().value[rates > 0] / rates[rates > 0]
            errors = np.abs(fit.diffusion / diffusion - 1).mean(), ratios.mean(), np.abs(ratios - 1).mean()
            found.append([choice.best is fit, bound, *errors])
        *right, error, ratio, miss = np.mean(found, 0)
        words = _listed(diffusion, "g"), _listed(rates[rates > 0], "g"), f"{count} x {length}"
        cells = (
            *(f"{round(p * repeats)} of {repeats}" for p in right),
            f"{error:.1%}",
            f"{ratio:.2f}",
            f"{miss:.1%}",
        )
        rows.append([*words, "shared" if shared else "hierarchical", *cells])
    show("Tracks that switch", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--data", type=Path, default=os.environ.get("HBJAX_DATA"), help="the public data")
    parser.add_argument("--vbdiff", type=Path, help="a checkout of emdiff")
    given = parser.parse_args()
    parts = {
        "public": functools.partial(public, given.data, given.vbdiff),
        "truth": truth,
        "switching": switching,
    }
    if set(given.parts) - set(parts):
        parser.error(f"Choose parts from {', '.join(parts)}.")
    if given.data is None and "public" in (given.parts or parts):
        parser.error("Give the folder of the public data with --data.")
    print(describe_machine())
    for part in given.parts or parts:
        parts[part]()
