"""The figure of a fit to particle tracks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtr

from hbjax.diffusion.switching import diffusion_of
from hbjax.plots.style import axes, colour
from hbjax.support.checks import check_whole_number
from hbjax.support.text import count, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MICRO = "\N{MICRO SIGN}m"


def jumps(result: Any, *, bins: int = 60, ax: Axes | None = None) -> Axes:
    """Plot the histogram of particles' jump lengths over one frame, with the model's curve for each state.

    The axis of length is logarithmic, so that slow and fast states are equally wide.

    Args:
        result: a fit from `hb.fit_tracks` or `hb.models.brownian_mixture`, or a `Selection` of them.
        bins: the number of bins.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    diffusion = diffusion_of(result)
    every = diffusion.tracks._jumps
    lengths = np.sqrt(every.squares[every.frames == 1])
    if not lengths.any():
        raise ValueError(
            "No jump takes just one frame, so there is nothing to draw. Check the frame numbers."
        )
    low, high = np.quantile(lengths[lengths > 0], [0.002, 1])
    edges = np.geomspace(low / 1.2, high * 1.2, check_whole_number("bins", bins, 1) + 1)
    ax = axes(ax)
    ax.stairs(
        np.histogram(lengths, edges)[0], edges, fill=True, color="#dddddd", label=count(len(lengths), "jump")
    )
    below = chdtr(diffusion.tracks.dimensions, edges**2 / diffusion._variances().value[:, None])
    curves = len(lengths) * diffusion._jump_shares()[:, None] * np.diff(below)
    centres = np.sqrt(edges[1:] * edges[:-1])
    for k, curve in enumerate(curves):
        label = f"{figure(diffusion.diffusion[k])} {MICRO}\N{SUPERSCRIPT TWO}/s: {diffusion.occupancy[k]:.0%}"
        ax.plot(centres, curve, color=colour(k), linewidth=1.5, label=label)
    ax.plot(centres, curves.sum(0), "--", color="black", linewidth=1, label="Model")
    ax.set(xscale="log", xlabel=f"Jump length in {diffusion.tracks.dt:g} s ({MICRO})", ylabel="Jumps")
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False, ncols=2, loc="upper left", fontsize="small")
    return ax
