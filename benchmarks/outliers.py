"""How far the rates move when 1% of the frames are replaced by wild values.

python -m benchmarks.outliers [$HBJAX_DATA/kinsoft]
"""

import argparse
from pathlib import Path

import numpy as np

import hbjax as hb
from benchmarks.rates import KINSOFT, SIMULATED, simulate
from benchmarks.truth import rate_error, with_wild_values

RANGES = ((-0.5, 1.5), (-5, 5), (-1000, 1000))


def largest_move(rates, clean):
    return float(np.max(np.abs(rates / clean - 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinsoft", type=Path, nargs="?", help="the folder with level1 and level2")
    folder = parser.parse_args().kinsoft
    print("| Data | Wild values | Mean move of a rate | Largest |\n|---|---|---|---|")
    for name in ["level2", "level1"] if folder else ["three states", "two states"]:
        traces = hb.read(folder / name) if folder else simulate(SIMULATED[name])
        size = len((KINSOFT | SIMULATED)[name].levels)
        clean = hb.fit(traces, size, blur=True, outliers=True, plain=True).rates().value
        for low, high in RANGES:
            wild = with_wild_values(np.random.default_rng(0), traces.to_list(), 0.01, low, high)
            rates = hb.fit(wild, size, dt=traces.dt, blur=True, outliers=True, plain=True).rates().value
            moves = f"{rate_error(rates, clean):.1%} | {largest_move(rates, clean):.1%}"
            print(f"| {name} | {low} to {high} | {moves} |", flush=True)


if __name__ == "__main__":
    main()
