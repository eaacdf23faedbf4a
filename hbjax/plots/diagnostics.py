"""Figures of how a fit went, and of how fits compare."""

from typing import TYPE_CHECKING

import numpy as np

from hbjax.analysis.selection import Result, Selection, best_of, criterion
from hbjax.plots.style import axes, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """How far the bound was below its end, after each round of the search and each final step."""
    fit, ax = best_of(result), axes(ax)
    ax.plot(
        np.arange(1, len(fit.history) + 1),
        np.maximum(fit.elbo - fit.history, 0),
        ".-",
        color=colour(0),
        clip_on=False,
    )
    ax.set_yscale("symlog", linthresh=0.01)
    ax.set(xlabel="Round of the search, then final step", ylabel="Below the final bound (nats)")
    ax.set_ylim(0, max(ax.get_ylim()[1], 0.1))
    ax.set_title(str(fit.status).capitalize(), fontsize="medium")
    ax.locator_params(axis="x", integer=True)
    return ax


def comparison(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """The criterion and the bound of each fit, relative to the best fit's."""
    if not isinstance(selection, Selection):
        raise TypeError(f"Expected the result of hb.select; got {type(selection).__name__}.")
    table, best, ax = selection.table, selection.best, axes(ax)
    sizes = np.unique(table["num_populations"])
    for n, size in enumerate(sizes):
        rows, suffix = table["num_populations"] == size, f", M = {size}" * (len(sizes) > 1)
        states = table["num_states"][rows]
        ax.plot(
            states,
            table["criterion"][rows] - criterion(best),
            "o-",
            color=colour(n),
            label=f"Criterion{suffix}",
        )
        ax.plot(states, table["elbo"][rows] - best.elbo, ".:", color=colour(n), label=f"Bound{suffix}")
    ax.plot(best.num_states, 0, "o", markersize=13, markerfacecolor="none", color="black", label="Best")
    ax.set_yscale("symlog", linthresh=10)
    ax.autoscale()
    ax.margins(0.08)
    ax.set(
        xlabel="Number of states",
        ylabel="Relative to the best fit (nats)",
        xticks=np.unique(table["num_states"]),
    )
    ax.legend(frameon=False, fontsize="small")
    return ax
