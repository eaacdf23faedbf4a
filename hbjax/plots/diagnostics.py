"""Figures of how a fit went, and of how fits compare."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hbjax.plots.discovery import schemes_tried
from hbjax.plots.style import axes, colour
from hbjax.results.population import draws_of
from hbjax.selection.comparison import Result, best_of
from hbjax.support.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the convergence of a fit, as the distance of the bound (the ELBO) below its final value.

    There is a point for each round of the search, and then for each final iteration.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    ax = axes(ax)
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
    ax.set_title("Before sampling" if fit.convergence else str(fit.status).capitalize(), fontsize="medium")
    ax.locator_params(axis="x", integer=True)
    return ax


def chains(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the draws of each state's lifetime in a refined fit, one Markov chain after another.

    Chains that have converged give flat bands, with no step where one chain ends.

    Args:
        result: a `Fit` from `Fit.refine`, or a `Selection` whose best fit is refined.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    ax = axes(ax)
    convergence = fit._sampled().convergence
    lifetimes = draws_of(fit.ensemble)["lifetimes"]
    for k in np.flatnonzero(fit.states.used).tolist():
        ax.plot(lifetimes[..., k].ravel(), color=colour(k), linewidth=0.5, label=f"State {k}")
    for end in range(1, len(lifetimes)):
        ax.axvline(end * lifetimes.shape[1], color="grey", linestyle=":")
    unit = "frames" if fit.traces.dt is None else "s"
    ax.set(xlabel="Draw, chain after chain", ylabel=f"Lifetime ({unit})")
    ax.margins(x=0)
    ax.set_title("Converged" if convergence.passed else "Not converged", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def selection(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Plot the criterion and the bound of each fit against its number of states, relative to the best fit.

    For a result of `hb.discover`, it plots the criterion of each scheme that was tried.

    Args:
        result: a `Selection`, from `hb.discover` or any `select` function.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    if not isinstance(result, Selection):
        raise TypeError(f"Expected the result of hb.select; got {type(result).__name__}.")
    if result.findings is not None:
        return schemes_tried(result.findings, axes(ax))
    table = result.table
    best = result._place
    ax = axes(ax)
    sizes = table[result._size_column]
    copies = table.get("num_populations", np.ones_like(sizes))
    for n, each in enumerate(np.unique(copies)):
        rows = copies == each
        suffix = f", M = {each}" * bool(np.ptp(copies))
        for column, style, label in ("criterion", "o-", "Criterion"), ("elbo", ".:", "Bound"):
            behind = table[column][rows] - table[column][best]
            ax.plot(sizes[rows], behind, style, color=colour(n), label=label + suffix)
    ax.plot(sizes[best], 0, "o", markersize=13, markerfacecolor="none", color="black", label="Best")
    ax.set_yscale("symlog", linthresh=10)
    ax.autoscale()
    ax.margins(0.08)
    ax.set(
        xlabel=f"Number of {result._noun}", ylabel="Relative to the best fit (nats)", xticks=np.unique(sizes)
    )
    ax.legend(frameon=False, fontsize="small")
    return ax
