"""The README's figure: the fit of `hbjax demo`.

python -m benchmarks.figure
"""

from pathlib import Path

from matplotlib.figure import Figure

import hbjax as hb
from hbjax.cli.demo import run_demo


def main():
    fit = run_demo(0, None)[0]
    figure = Figure((13.5, 3.6), dpi=85, layout="constrained")
    panels = figure.subplots(1, 3, width_ratios=[1.3, 1.4, 1])
    for draw, ax in zip((hb.plots.trace, hb.plots.histogram, hb.plots.scheme), panels, strict=True):
        draw(fit, ax=ax)
    figure.savefig(Path(__file__).parents[1] / "docs" / "demo.png", metadata={"Software": None})


if __name__ == "__main__":
    main()
