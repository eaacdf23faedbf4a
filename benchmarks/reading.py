"""The time and the peak memory of `hb.read` on 1 and on 10 million frames, each in a new process.

python -m benchmarks.reading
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
seconds = time.perf_counter() - start
print(traces.values.size, seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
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


def main():
    print("format       frames   seconds   ratio   peak MB")
    with tempfile.TemporaryDirectory() as folder:
        for name, write in {"long CSV": write_text, "Ha lab": write_halab, "NumPy": write_numpy}.items():
            times = []
            for number in (1000, 10_000):
                path = Path(folder) / "traces"
                write(path, np.random.default_rng(0).integers(100, 9000, (number, FRAMES, 2), np.int16))
                runs = [subprocess.check_output([sys.executable, "-c", READ, path]).split() for _ in range(3)]
                size, seconds, peak = np.median(np.array(runs, float), 0)
                times.append(seconds)
                ratio, megabytes = times[-1] / times[0], int(peak) / 1024
                print(f"{name:9}{int(size):10,}{times[-1]:10.2f}{ratio:8.1f}{megabytes:10.0f}")


if __name__ == "__main__":
    main()
