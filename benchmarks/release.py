"""This checkout's speed beside another release's. They take turns, each in new processes.

python -m benchmarks.release CHECKOUT [PART ...] [--data FOLDER] [--repeats 3]
"""

import argparse
import collections
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import describe_machine, show, timed

CASES = Path(__file__).with_name("release_cases.py")
NOT_CONVERGED = 3
"""The command's exit code for a fit that ran out of steps. It still gave an answer."""


def python(checkout, cache, *arguments):
    """What a new process prints, which has the hbjax of this checkout and no settings of JAX's."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    settings |= {"PYTHONPATH": str(checkout), "XDG_CACHE_HOME": cache, "LOCALAPPDATA": cache}
    run = subprocess.run(
        [sys.executable, *arguments], env=settings, cwd=checkout, text=True, stdout=subprocess.PIPE
    )
    if run.returncode != NOT_CONVERGED:
        run.check_returncode()
    return run.stdout


def warm_up(checkout, folder):
    """Python's and matplotlib's own caches are not hbjax's to fill."""
    python(checkout, folder, "-c", "import matplotlib.figure, hbjax as hb; hb.fit, hb.report, hb.read")


def unaided(checkout, data):
    """With an empty cache, with the one that this fills, and with one that other data have filled."""
    seconds = {}

    def fit(level, folder):
        line = "-m", "hbjax", "fit", data / "kinsoft" / level, "--out", f"{folder}/out", "--overwrite"
        return timed(lambda: python(checkout, folder, *line))[0]

    with tempfile.TemporaryDirectory() as folder:
        warm_up(checkout, folder)
        seconds["hbjax fit level2 --out, with an empty cache"] = fit("level2", folder)
        seconds["the same again"] = fit("level2", folder)
    with tempfile.TemporaryDirectory() as folder:
        warm_up(checkout, folder)
        fit("level1", folder)
        seconds["with a cache that level1 filled"] = fit("level2", folder)
    return seconds


def command(checkout, data):
    with tempfile.TemporaryDirectory() as folder:
        warm_up(checkout, folder)
        line = "-m", "hbjax", "fit", data / "kinsoft" / "level2", "--states", "3", "--blur", "--overwrite"
        return {
            f"hbjax fit, {kind} cache": timed(
                lambda: python(checkout, folder, *line, "--out", f"{folder}/out")
            )[0]
            for kind in ("empty", "filled")
        }


def default(checkout, data):
    """The default fit here, and in another checkout the fit that is told of the blur."""
    line = "-m", "hbjax", "fit", data / "kinsoft" / "level2", "--states", "3"
    told = () if checkout == CASES.parents[1].resolve() else ("--blur",)
    with tempfile.TemporaryDirectory() as folder:
        warm_up(checkout, folder)
        return {"hbjax fit level2 --states 3, cold": timed(lambda: python(checkout, folder, *line, *told))[0]}


def case(name, *arguments):
    def run(checkout, data):
        with tempfile.TemporaryDirectory() as folder:
            return json.loads(python(checkout, folder, CASES, name, data, *arguments))

    return run


PARTS = {
    "command": command,
    "default": default,
    "unaided": unaided,
    "columns": case("first_fit", "three columns"),
    "family": case("first_fit", "a user's family"),
    "warm": case("warm_fits"),
    "spare": case("spare_state"),
    "million": case("million"),
    "overlap": case("overlap"),
    "photons": case("photons"),
    "memory": case("ten_million"),
    "refining": case("refining"),
    "gradient": case("gradient"),
    "forced": case("forced_jumps"),
    "e-step": case("e_step"),
    "passes": case("passes"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of the other release")
    parser.add_argument("parts", nargs="*", help=f"from {', '.join(PARTS)}; by default, all")
    parser.add_argument("--data", type=Path, default=os.environ.get("HBJAX_DATA"), help="the public data")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each figure")
    options = parser.parse_args()
    if options.data is None or set(options.parts) - set(PARTS):
        parser.error(f"Give the public data with --data, and choose parts from {', '.join(PARTS)}.")

    print(describe_machine())
    for part in options.parts or PARTS:
        pairs = collections.defaultdict(list)
        for _ in range(options.repeats):
            theirs, ours = (
                PARTS[part](tree.resolve(), options.data.resolve())
                for tree in (options.checkout, CASES.parents[1])
            )
            for name in ours:
                pairs[name].append((theirs[name], ours[name]))
        rows = [["", "the other", "this", "median ratio", "each"]]
        for name, figures in pairs.items():
            ratios = np.divide(*np.transpose(figures))
            each = ", ".join(f"{ratio:.2f}" for ratio in ratios)
            rows.append(
                [name, *(f"{value:.3g}" for value in np.median(figures, 0)), f"{np.median(ratios):.2f}", each]
            )
        show(f"{part}: seconds, unless the row says otherwise", rows)


if __name__ == "__main__":
    main()
