"""Figures of the jumps and the dwells."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hbjax.fitting import Fit
from hbjax.plots.style import GREY, axes, colour, literal, signal_edges, signal_label, time_unit, used_states
from hbjax.results import Population
from hbjax.results.summary import population_title
from hbjax.results.tables import frames_in_states, one_channel
from hbjax.selection.comparison import Result, best_of
from hbjax.support.checks import check_whole_number
from hbjax.support.text import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.17
_NUM_DRAWS = 4000
_MAX_ARRANGED = 8


def transition_density(result: Result, *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """Draw a transition density plot, a 2D histogram of the signal before and after each transition.

    Dotted lines mark the levels.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        bins: the number of bins on each axis. For counts it is approximate.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    used = used_states(fit)
    edges = signal_edges(fit, check_whole_number("bins", bins, 1))
    counts = fit.dwells().transition_density(bins=edges).counts
    ax = axes(ax)
    image = ax.pcolormesh(
        edges, edges, np.ma.masked_equal(counts.T, 0), cmap="viridis", vmin=0, vmax=max(counts.max(), 1)
    )
    ax.figure.colorbar(image, ax=ax, label="Jumps")
    for level in one_channel(fit, fit.means)[used]:
        ax.axvline(level, color=GREY, linewidth=0.5, linestyle=":")
        ax.axhline(level, color=GREY, linewidth=0.5, linestyle=":")
    label = literal(signal_label(fit))
    ax.set(xlabel=f"{label} before the jump", ylabel=f"{label} after the jump", aspect="equal")
    return ax


def model_survival(fit: Fit, level: int, num_frames: int) -> np.ndarray:
    """The probability that a dwell on a level lasts longer than 0, 1, ... frames, over all molecules.

    Each trace counts by how often it enters the level, with probabilities of switching drawn from its
    posterior. Their mean would hide how molecules differ, and with it the curve's long tail.
    """
    on = fit.prior.level_index == level
    owners = np.resize(np.arange(len(fit.traces)), len(fit.traces) * -(-_NUM_DRAWS // len(fit.traces)))
    draws = np.random.default_rng(0).gamma(np.asarray(fit.posterior.transition.concentration, float)[owners])
    transition = draws / np.maximum(draws.sum(-1, keepdims=True), np.finfo(float).tiny)
    visits = frames_in_states(fit)[owners]
    staying = np.einsum("ni,nij->nj", visits[:, ~on], transition[:, ~on][:, :, on])
    # Time goes by the shortest frames, and a longer one takes its step when it ends.
    within = transition[:, on][:, :, on]
    pace = (fit.traces.dt or 1) / fit.traces._own_dt[owners]
    curve = []
    for frame in range(num_frames):
        curve.append(staying.sum())
        stepping = np.floor((frame + 1) * pace + 1e-6) > np.floor(frame * pace + 1e-6)
        staying = np.where(stepping[:, None], np.einsum("ni,nij->nj", staying, within), staying)
    return np.array(curve) / (curve[0] or np.nan)


def survival(result: Result, *, ax: Axes | None = None) -> Axes:
    """Plot the survival curve of the dwell times on each level, with the model's.

    The most probable paths miss the shortest dwells, so the data tend to lie a little above the model.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    levels = fit.prior.level_index[used_states(fit)]
    dwells = fit.dwells(by_level=True)
    ax = axes(ax)
    most = 10
    for level in np.unique(levels):
        curve = dwells.survival(int(level))
        members = np.flatnonzero(fit.prior.level_index == level)
        if curve.at_risk[0]:
            name = (
                f"State{'s' * (len(members) > 1)} {', '.join(map(str, members))}: {curve.at_risk[0]:,} dwells"
            )
            ax.step(curve.time, curve.probability, where="post", color=colour(members[0]), label=name)
            ax.plot(
                curve.time,
                model_survival(fit, level, len(curve.time)),
                "--",
                color=colour(members[0]),
                linewidth=1,
            )
            most = max(most, int(curve.at_risk[0]))
    ax.plot([], [], "--", color="black", linewidth=1, label="Model")
    ax.set(
        ylim=(1 / most, 1.1), xlabel=f"Time ({time_unit(fit)})", ylabel="Fraction of dwells that last longer"
    )
    ax.set_yscale("log")
    ax.set_xlim(left=0)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def _around(used: list[int], rates: np.ndarray) -> Sequence[int]:
    """The states in an order around a circle that puts the most linked ones side by side."""
    if len(used) > _MAX_ARRANGED:
        return used
    linked = (rates > 0) | (rates.T > 0)
    orders = ((used[0], *rest) for rest in itertools.permutations(used[1:]))
    return max(orders, key=lambda order: linked[order, np.roll(order, 1)].sum())


def scheme(result: Result, *, population: Population | None = None, ax: Axes | None = None) -> Axes:
    """Draw the kinetic scheme, with each state's level and occupancy, and the rates on the arrows.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        population: one of `fit.populations`, or of the values of `fit.groups`. None means the whole ensemble.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    if not isinstance(population, Population | None):
        raise TypeError(f"population must be one of fit.populations or fit.groups; got {population!r}.")
    used = used_states(fit)
    whom = population or fit.ensemble
    ax = axes(ax)
    rates = whom.rates()
    states = whom.states
    # Clockwise from the left, or from the lower left.
    first = np.pi if len(used) < 3 else 1.5 * np.pi - np.pi / len(used)
    angles = first - 2 * np.pi * np.arange(len(used)) / len(used)
    places = dict(
        zip(_around(used, rates.value), np.c_[np.cos(angles), np.sin(angles)] * (len(used) > 1), strict=True)
    )
    size = 58 if len(used) < 5 else 46
    for k, place in places.items():
        ax.plot(
            *place,
            "o",
            markersize=size,
            color="white",
            markeredgecolor=colour(k),
            markeredgewidth=2.5,
            clip_on=False,
        )
        words = f"State {k}\n{one_channel(fit, states.level)[k]:z.3g}\n{states.occupancy[k]:.0%}"
        ax.text(place[0], place[1], words, ha="center", va="center", fontsize=size / 6.5)
    for i, j in itertools.permutations(used, 2):
        if rates.value[i, j] > 0:
            width = 0.6 + 2 * np.sqrt(rates.value[i, j] / rates.value.max())
            arrow = {
                "arrowstyle": "-|>",
                "color": colour(i),
                "linewidth": width,
                "connectionstyle": f"arc3,rad={_BEND}",
            }
            ax.annotate(
                "",
                places[j],
                places[i],
                arrowprops=arrow | {"shrinkA": size / 2 + 3, "shrinkB": size / 2 + 3},
            )
            # Off the middle if there are diagonals, or their labels would meet where they cross.
            along = 0.5 if len(used) < 4 else 0.36
            way = places[j] - places[i]
            spot = places[i] + along * way + 2 * along * (1 - along) * _BEND * np.array([way[1], -way[0]])
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8}
            ax.text(
                spot[0],
                spot[1],
                figure(rates.value[i, j]),
                ha="center",
                va="center",
                fontsize=9,
                color=colour(i),
                bbox=box,
            )
    title = literal(population_title(fit, whom)) if whom.name is not None else ""
    owner = title and f"{title[0].upper()}{title[1:]}: "
    low = np.min(list(places.values()), 0) - 0.4
    high = np.max(list(places.values()), 0) + 0.4
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    where = f" at {literal(fit._dependence.place)}" if fit._dependence and fit._dependence.place else ""
    ax.set_title(f"{owner}{'r' if owner else 'R'}ates per {rates.unit}{where}", fontsize="medium")
    ax.set_axis_off()
    return ax
