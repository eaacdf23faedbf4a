"""What the figures have in common."""

import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hbjax.fitting import Fit
from hbjax.results.tables import recorded_signal, signal_of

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


def as_png(draw: Callable[..., Any]) -> bytes:
    """What `draw(ax=...)` draws, with no window and no global state."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.2, 3.8), layout="constrained")
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.add_subplot())
        figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return stream.getvalue()


def time_unit(fit: Fit) -> str:
    return "s" if fit.traces.dt else "frames"


def used_states(fit: Fit) -> list[int]:
    if not np.isfinite(fit.elbo):
        raise ValueError("This fit's bound is not finite, so it has nothing to draw. See its notes.")
    return np.flatnonzero(fit.states.used).tolist()


def signal_edges(
    fit: Fit, num_bins: int, channel: int | None = None, *, recorded: bool = False
) -> np.ndarray:
    """About this many bins over all but the most extreme values. Each holds equally many whole numbers."""
    signal = (recorded_signal if recorded else signal_of)(fit, channel).flat
    seen = signal[~np.isnan(signal)]
    low, high = np.quantile(seen, [0.001, 0.999])
    if num_bins > 1 and np.array_equal(seen, np.round(seen)):
        step = np.ceil((high - low + 1) / num_bins)
        return np.arange(np.floor(low) - 0.5, np.ceil(high) + 0.5 + step, step)
    margin = (high - low) / 20 or 0.5
    return np.linspace(low - margin, high + margin, num_bins + 1)


def signal_label(fit: Fit, channel: int | None = None) -> str:
    """A label that has a name for each channel, with commas between, gives that channel's."""
    family, label = fit.prior.emission, fit.traces.label
    if not family.sources.ndim or (channel is None and not family.frame_shape):
        return label
    names = [name.strip() for name in label.split(",")]
    return names[channel or 0] if len(names) == family.sources.size else f"{label}, channel {channel or 0}"
