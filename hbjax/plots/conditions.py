"""The figure of a global fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hbjax.fitting import Fit
from hbjax.plots.style import axes, colour, literal
from hbjax.results.dependence import Conditions
from hbjax.selection.comparison import Result, best_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDE = 30.0
"""A positive covariate whose range spans this factor gets a logarithmic axis."""

_CURVE_POINTS = 25


def plotted_covariates(fit: Fit) -> list[str]:
    """The covariates of a global fit that are single numbers, and differ between its conditions."""
    conditions = fit._dependence and fit._dependence.conditions
    return (
        [
            name
            for name, values in conditions.covariates.items()
            if values.ndim == 1 and np.ptp(1.0 * values) > 0
        ]
        if conditions
        else []
    )


def _curve(
    fit: Fit, conditions: Conditions, name: str, logarithmic: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The fitted rates and their intervals along the covariate, if it alone decides them."""
    x = conditions.covariates[name]
    if fit._global().table is None or not set(fit._global().needs) <= {name}:
        return None
    points = (np.geomspace if logarithmic else np.linspace)(x.min(), x.max(), _CURVE_POINTS)
    intervals = [fit.rates(at={name: point}) for point in points]
    return points, np.array([[rates.value, rates.lower, rates.upper] for rates in intervals])


def laws(result: Result, covariate: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot each condition's own rates against those of a global fit, to check its laws.

    The conditions' own rates are points with 95% intervals, and one whose frames say too little about a rate
    has no point. The fit is a line with its interval or, with a `model` or with laws in other covariates too,
    a dash for each condition.

    Args:
        result: a global `Fit` of several conditions, or a `Selection` whose best fit is one.
        covariate: the name of the covariate on the horizontal axis. None means the first that varies.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    conditions = fit._global().conditions
    names = plotted_covariates(fit)
    if conditions is None:
        raise ValueError("This fit has only one condition, so there is nothing to draw its rates against.")
    if covariate is not None and covariate not in names:
        raise ValueError(f"covariate must be one of {names}; got {covariate!r}.")
    name = covariate or next(iter(names), "")
    ax = axes(ax)
    x = 1.0 * conditions.covariates[name] if name else np.arange(len(conditions.fitted))
    logarithmic = bool(name) and x.min() > 0 and x.max() > WIDE * x.min()
    curve = _curve(fit, conditions, name, logarithmic) if name else None
    for number, (i, j) in enumerate(np.argwhere(conditions.fitted.any(0)).tolist()):
        rates, lower, upper = (part[:, i, j] for part in vars(conditions.own).values())
        style = {"color": colour(number), "markersize": 4, "linewidth": 1}
        ax.errorbar(x, rates, [rates - lower, upper - rates], fmt="o", label=f"{i} to {j}", **style)  # type: ignore[arg-type]
        if curve is None:
            ax.plot(x, conditions.fitted[:, i, j], "_", color=colour(number), markersize=16)
        else:
            points = curve[0]
            (value, *ends) = np.where(curve[1] > 0, curve[1], np.nan)[..., i, j].T
            ax.plot(points, value, color=colour(number), linewidth=1)
            ax.fill_between(points, *ends, color=colour(number), alpha=0.2, linewidth=0)
    ax.set(xlabel=literal(name or "Condition"), ylabel=f"Rate per {fit.rates().unit}")
    ax.set(xscale="log" if logarithmic else "linear", yscale="log")
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax
