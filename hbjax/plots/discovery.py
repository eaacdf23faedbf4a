"""Figures of what a discovery compared."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hbjax.kinetics.rates import level_survival
from hbjax.plots.style import GREY, axes, colour, time_unit
from hbjax.results import Findings, SchemeTrial
from hbjax.support.checks import check_whole_number
from hbjax.support.selection import Selection
from hbjax.support.text import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW_DWELLS = 5
"""A curve ends where fewer dwells than this are left."""


def _shown(findings: Findings, level: int) -> list[tuple[str, SchemeTrial]]:
    """The best scheme, the best with each smaller number of states on this level, and the next graph."""
    best = findings.schemes[0]
    size = best.scheme.levels.count(level)
    shown = {"Best scheme": best}
    for each in findings.schemes[1:]:
        if (num_on_level := each.scheme.levels.count(level)) < size:
            shown.setdefault(f"{count(num_on_level, 'state')} here", each)
        elif sorted(each.scheme.levels) == sorted(best.scheme.levels) and not each.tied:
            shown.setdefault("Next graph", each)
    return list(shown.items())


def rivals(result: Selection, level: int = 0, *, ax: Axes | None = None) -> Axes:
    """Plot the survival curve of the dwell times on one level, with those of the best scheme and its rivals.

    The most probable paths miss the shortest dwells, so the curves are compared from the second frame on.

    Args:
        result: the `Selection` from `hb.discover`.
        level: the level's rank, with 0 for the lowest.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if not isinstance(result, Selection) or result.findings is None:
        raise TypeError(f"Expected the result of hb.discover; got {type(result).__name__} with no findings.")
    fit = result.best
    level = check_whole_number("level", level, 0, fit.prior.num_levels - 1)
    ax = axes(ax)
    curve = fit.dwells(by_level=True).survival(level)
    end = int(np.sum(curve.at_risk >= FEW_DWELLS))
    if end > 2 and curve.probability[1] > 0:
        time = curve.time[1:end]
        seen = curve.probability[1:end] / curve.probability[1]
        ax.step(time, seen, where="mid", color=GREY, linewidth=3, label=f"{curve.at_risk[0]:,} dwells")
        for n, (name, each) in enumerate(_shown(result.findings, level)):
            model = level_survival(each.rates, np.array(each.scheme.levels), level, end)
            label = f"{name}: {-each.criterion:z,.0f} nats behind" if n else name
            ax.plot(
                time, model[1:] / model[1], "--" if n else "-", color=colour(n), linewidth=1.2, label=label
            )
        ax.set_yscale("log")
        ax.set_ylim(seen[seen > 0].min() / 4, 1.2)
        ax.legend(frameon=False, fontsize="small", loc="upper right")
    else:
        ax.text(0.5, 0.5, "Too few dwells", ha="center", transform=ax.transAxes)
    ax.set(xlabel=f"Time ({time_unit(fit)})", ylabel="Fraction of dwells that last longer")
    ax.set_xlim(left=0)
    ax.set_title(f"Dwells on level {level}", fontsize="medium")
    return ax


def schemes_tried(findings: Findings, ax: Axes) -> Axes:
    """The criterion of each scheme against its number of states."""
    sizes = np.array([each.scheme.num_states for each in findings.schemes])
    criteria = np.array([each.criterion for each in findings.schemes])
    tied = np.array([each.tied for each in findings.schemes])
    places = sizes + (np.arange(len(sizes)) * 0.618 + 0.5) % 1 * 0.4 - 0.2
    ax.plot(places[~tied], criteria[~tied], ".", color=GREY, label="Tried")
    if tied.any():
        ax.plot(places[tied], criteria[tied], "o", color=colour(0), label="Tied")
    ax.plot(places[0], 0, "o", markersize=13, markerfacecolor="none", color="black", label="Best")
    ax.set_yscale("symlog", linthresh=10)
    ax.autoscale()
    ax.margins(0.1)
    ax.set(xlabel="Number of states", ylabel="Relative to the best scheme (nats)", xticks=np.unique(sizes))
    ax.legend(frameon=False, fontsize="small")
    return ax
