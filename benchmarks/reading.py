"""The time and the peak memory of `hb.read`, each in a new process, alone or beside another checkout.

python -m benchmarks.reading [CHECKOUT]
"""

import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

FRAMES = 1000

READ = """
import re, sys, time
import pandas, hbjax as hb
hb.Traces.from_list([[0.0]])
start = time.perf_counter()
traces = hb.read(sys.argv[1])
if sys.argv[2:]:
    hb.fit(traces, 2)
seconds = time.perf_counter() - start
print(seconds, int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024)
"""


def write_text(path, counts):
    with path.open("w") as stream:
        stream.write("trace,time (s),donor,acceptor\n")
        for n, pairs in enumerate(counts):
            stream.writelines(f"{n},{t / 10},{d / 4},{a / 4}\n" for t, (d, a) in enumerate(pairs.tolist()))


def write_halab(path, counts):
    path.write_bytes(struct.pack("<ih", FRAMES, 2 * len(counts)) + counts.transpose(1, 0, 2).tobytes())


def write_numpy(path, counts):
    with path.open("wb") as stream:
        np.save(stream, counts[..., 1] / counts.sum(-1))


def write_sweeps(path):
    import pyabf.abfWriter

    pyabf.abfWriter.writeABF1(np.random.default_rng(0).normal(size=(2000, 50)), path, 10_000)


def write_uneven(path):
    rng = np.random.default_rng(0)
    states = [np.cumsum(rng.random(length) < 0.05) % 2 for length in [300_000] + [20] * 1000]
    write_text(path, [rng.poisson(np.c_[700 - 400 * own, 300 + 400 * own]) for own in states])


def measure(checkouts, *arguments):
    """The median seconds and peak megabytes in each checkout. They take turns, to share any load."""
    command = [sys.executable, "-c", READ, *arguments]
    runs = [[subprocess.check_output(command, cwd=own).split() for own in checkouts] for _ in range(3)]
    return np.median(np.array(runs, float), 0)


def show(name, results):
    (seconds, peak), *others = results
    beside = "".join(f"{seconds / other:14.2f}{peak / memory:16.2f}" for other, memory in others)
    print(f"{name:44}{seconds:8.2f}{peak:9.0f}{beside}", flush=True)


def main():
    checkouts = [Path(__file__).parents[1], *sys.argv[1:]]
    print(f"{'':44} seconds  peak MB" + "  time / other  memory / other" * (len(checkouts) - 1))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "traces"
        for name, write in {"long CSV": write_text, "Ha lab": write_halab, "NumPy": write_numpy}.items():
            for number in (1000, 10_000):
                write(path, np.random.default_rng(0).integers(100, 9000, (number, FRAMES, 2), np.int16))
                show(f"{name}, {number * FRAMES:,} frames", measure(checkouts, path))
        write_sweeps(path)
        show("ABF, 2,000 sweeps", measure(checkouts[:1], path))
        write_uneven(path)
        show("300,000 frames beside 1,000 x 20, and a fit", measure(checkouts[:1], path, "fit"))


if __name__ == "__main__":
    main()
