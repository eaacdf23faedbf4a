"""Speed and memory, beside whichever peers are installed.

python -m benchmarks.speed [e-step] [ragged] [growth] [fits] [scale] [--data FOLDER] [--tmaven CHECKOUT]
"""

import argparse
import os
from pathlib import Path

from benchmarks import e_step, fits
from benchmarks.timing import describe_machine


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--data", type=Path, default=os.environ.get("HBJAX_DATA"), help="the public data")
    parser.add_argument("--tmaven", type=Path, help="a checkout of tMAVEN")
    options = parser.parse_args()

    def whole_fits():
        if options.data is None:
            print("\nWhole fits need the public data. Give their folder with --data.")
        else:
            fits.beside_peers(options.data, options.tmaven)

    parts = {
        "e-step": e_step.beside_peers,
        "ragged": e_step.ragged,
        "growth": e_step.growth,
        "fits": whole_fits,
        "scale": fits.scale,
    }
    if set(options.parts) - set(parts):
        parser.error(f"Choose parts from {', '.join(parts)}.")
    print(describe_machine())
    for name in options.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
