"""The parts of `benchmarks.speed` that time whole fits. Run as a module, it is one process of `scale`."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile

import numpy as np

import hbjax as hb
from benchmarks import peers
from benchmarks.optimum import load_session
from benchmarks.timing import peak_memory, race, show, timed
from benchmarks.truth import ladder


def _public(data):
    session = load_session(data / "ebfret" / "simulated-K04-N350-ebfret-session.mat")[0]
    levels = [(f"level{n}", hb.read(data / "kinsoft" / f"level{n}"), n + 1) for n in (1, 2)]
    return [*levels, ("ebfret", session, 2), ("ebfret", session, 4)]


def _command(folder, num_states):
    """The seconds that `hbjax fit` takes in a new process: with an empty cache, and then with that cache."""
    command = [sys.executable, "-m", "hbjax", "fit", folder, "--states", str(num_states), "--plain"]
    with tempfile.TemporaryDirectory() as cache:
        settings = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
        settings |= {"XDG_CACHE_HOME": cache, "LOCALAPPDATA": cache}
        run = functools.partial(subprocess.run, command, env=settings, check=True, stdout=subprocess.DEVNULL)
        return timed(run)[0], race({"kept": run}, 3)["kept"]


def beside_peers(data, tmaven):
    rows = [["", "first fit, s", "warm, s", "bound", "blur", "hmmlearn", "tMAVEN", "its bound"]]
    starts = [["", "empty cache, s", "of tMAVEN's", "with the cache, s", "of tMAVEN's"]]
    for name, traces, size in _public(data):
        plain, blurred = (
            functools.partial(hb.fit, traces, size, blur=blur, plain=True) for blur in (False, True)
        )
        first, fit = timed(plain)
        seconds = race({"plain": plain, "blur": blurred}, 5)
        if importlib.util.find_spec("hmmlearn"):
            seconds["hmmlearn"] = timed(peers.hmmlearn_fit(traces.to_list(), size))[0]
        bound = "-"
        if tmaven:
            peers.tmaven_fit(tmaven, traces.to_list()[:5], size)()
            seconds["tMAVEN"], bound = timed(peers.tmaven_fit(tmaven, traces.to_list(), size))
            bound = f"{bound:.1f}"
        ratios = [
            f"{seconds[n] / seconds['plain']:.1f}" if n in seconds else "-"
            for n in ("blur", "hmmlearn", "tMAVEN")
        ]
        rows.append(
            [
                f"{name}, K = {size}",
                f"{first:.1f}",
                f"{seconds['plain']:.2f}",
                f"{fit.elbo:.2f}",
                *ratios,
                bound,
            ]
        )
        if name == "level2":
            starts.append([name])
            for taken in _command(data / "kinsoft" / name, size):
                starts[-1] += [f"{taken:.1f}", f"{taken / seconds['tMAVEN']:.2f}" if tmaven else "-"]
    show("hb.fit with plain=True, and how many times as long blur=True and its peers take", rows)
    show("hbjax fit in a new process, beside tMAVEN's warm fit", starts)


def scale():
    rows = [["frames", "cold, s", "warm, s", "cold, relative", "warm, relative", "peak memory, MB"]]
    first = None
    for count in 1000, 10_000:
        *seconds, peak = json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(count)]))
        first = first or seconds
        ratios = np.divide(seconds, first)
        rows.append([f"{count:,} x 1,000", *(f"{x:.1f}" for x in (*seconds, *ratios)), f"{peak / 1e6:.0f}"])
    show("hb.fit with K = 3, each size in a process of its own", rows)


def _fit_twice(count):
    batches = [hb.simulate(ladder(3, 0.08), 500, 1000, key=key).traces.values for key in range(count // 500)]
    run = functools.partial(hb.fit, hb.Traces(np.concatenate(batches)), 3, plain=True)
    (cold, fit), (warm, _) = timed(run), timed(run)
    assert fit.converged and fit.gradient_check.passed
    np.testing.assert_allclose(fit.means, [0.2, 0.4, 0.6], atol=0.01)
    print(json.dumps([cold, warm, peak_memory()]))


if __name__ == "__main__":
    _fit_twice(int(sys.argv[1]))
