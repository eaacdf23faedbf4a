"""From the public files to an answer: `hbjax fit PATH --out DIR` in a new process, with no model given.

python -m benchmarks.unaided KINSOFT_FOLDER [SET ...]
"""

import argparse
import functools
import itertools
import tempfile
from pathlib import Path

import numpy as np

import hbjax as hb
from benchmarks.discovery import same_scheme
from benchmarks.rates import KINSOFT
from benchmarks.release import python, warm_up
from benchmarks.timing import describe_machine, show, timed
from benchmarks.truth import rate_error

CHECKOUT = Path(__file__).parents[1]
EXPERIMENTS = {"actr-ncbd": ("--dt", "0.01"), "ssb-hairpin": ()}
"""Each experimental set, with the options that its files need."""


def error_in_any_order(fit, truth):
    """States on one level have no natural order, so this takes the best."""
    found = fit.rates().value
    return min(
        rate_error(found[np.ix_(order, order)], truth) for order in itertools.permutations(range(len(found)))
    )


def rates_between_levels(selection):
    """From the lowest level to the highest and back: in the best fit, in its ties, and along its paths."""
    ends = [0, -1], [-1, 0]
    best = selection.best
    fitted = [fit.level_rates().value[ends].round(2) for fit in (best, *selection.ties)]
    counts = np.zeros((best.prior.num_levels,) * 2)
    for path in best.paths():
        levels = best.prior.level_index[path]
        np.add.at(counts, (levels[:-1], levels[1:]), 1)
    counted = counts / counts.sum(1, keepdims=True) / best.traces.dt
    return f"{', '.join(map(str, fitted))}; along the paths {counted[ends].round(2)}"


def analyse(folder, options, repeats):
    """The discovery, and the seconds of each run. The first has an empty cache, and fills it."""
    with tempfile.TemporaryDirectory() as cache:
        warm_up(CHECKOUT, cache)
        command = "-m", "hbjax", "fit", folder, *options, "--out", f"{cache}/out", "--overwrite"
        seconds = [timed(functools.partial(python, CHECKOUT, cache, *command))[0] for _ in range(repeats)]
        return hb.load(f"{cache}/out/fit.h5"), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the kinSoft sets")
    parser.add_argument("sets", nargs="*", default=[*KINSOFT, *EXPERIMENTS], help="by default, all")
    options = parser.parse_args()

    print(describe_machine())
    rows = [["", "frames", "empty cache, s", "filled cache, s", "result"]]
    for name in options.sets:
        case = KINSOFT.get(name)
        found, seconds = analyse(options.folder.resolve() / name, EXPERIMENTS.get(name, ()), 2 if case else 1)
        fit = found.best
        print(f"\n{name}\n{found}\n{fit}", flush=True)
        if case is None:
            result = f"rates between the levels: {rates_between_levels(found)}"
        elif same_scheme(fit.scheme, case.scheme or hb.Scheme(range(len(case.levels)))):
            result = f"the true scheme; mean error of a rate {error_in_any_order(fit, case.rates):.1%}"
        else:
            result = "a wrong scheme"
        times = [f"{each:.0f}" for each in seconds] + ["-"] * (2 - len(seconds))
        rows.append([name, f"{int(fit.traces.lengths.sum()):,}", *times, result])
    show("hbjax fit with no model", rows)


if __name__ == "__main__":
    main()
