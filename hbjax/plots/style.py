"""What the figures have in common."""

from typing import TYPE_CHECKING

import numpy as np

from hbjax.analysis import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999933")
GREY = "#8a8a8a"


def colour(state: int) -> str:
    return COLOURS[state % len(COLOURS)]


def literal(text: object) -> str:
    """Text that matplotlib will not take for a formula."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def axes(ax: "Axes | None", size: tuple[float, float] = (5.5, 4.0)) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    return ax


def time_unit(fit: Fit) -> str:
    return "s" if fit.traces.dt else "frames"


def used_states(fit: Fit) -> list[int]:
    if not np.isfinite(fit.elbo):
        raise ValueError("This fit's bound is not finite, so it has nothing to draw. See its notes.")
    return np.flatnonzero(fit.states.used).tolist()


def signal_edges(fit: Fit, num_bins: int) -> np.ndarray:
    """Bins over all but the most extreme values."""
    seen = np.asarray(fit.traces.values, float)[np.asarray(fit.traces.mask)]
    low, high = np.quantile(seen, [0.001, 0.999])
    margin = (high - low) / 20 or 0.5
    return np.linspace(low - margin, high + margin, num_bins + 1)
