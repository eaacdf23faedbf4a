"""Figures of the signal and its levels. Of several channels each shows one: `channel`, or else the first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from hbjax.families import Independent, NormalGamma, NormalWishart
from hbjax.families.noise_shape import Component
from hbjax.numerics.trees import take_on_host
from hbjax.plots.style import GREY, axes, colour, literal, signal_edges, signal_label, time_unit, used_states
from hbjax.results.tables import (
    floor_of,
    frames_in_states,
    idealised,
    one_channel,
    recorded_signal,
    signal_of,
    trace_levels,
    trace_noises,
)
from hbjax.selection.comparison import Result, best_of
from hbjax.support.checks import check_whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MIN_VISIT = 3
"""A trace with fewer frames than this in a state has only the prior's word for that state."""


def trace(
    result: Result, which: int | str = 0, *, channel: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot one trace with its most probable path, drawn at that trace's own levels.

    The vertical axis spans the range of all traces. Any drift or hum is drawn through the lowest level.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        which: the trace's number from 0, or its name.
        channel: which channel to show, from 0, if the signal has several. None means the one by which the
            states are ordered.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    data = fit.traces
    if isinstance(which, str) and which not in data.names:
        raise ValueError(f"No trace is named {which!r}. See fit.traces.names, or give a number.")
    n = (
        data.names.index(which)
        if isinstance(which, str)
        else check_whole_number("which", which, 0, len(data) - 1)
    )
    path = fit.paths()[n]
    signal = recorded_signal(fit, channel)[n]
    ideal = idealised(fit, channel)[n]
    time = np.arange(len(path)) * data._own_dt[n]
    ax = axes(ax, (9, 2.8))
    ax.plot(
        time, signal, ".-" if len(time) < 200 else "-", color=GREY, linewidth=0.6, markersize=2, label="Data"
    )
    ax.plot(time, ideal, color="black", linewidth=0.5, drawstyle="steps-mid")
    if (floor := floor_of(fit)) is not None:
        ax.plot(time, floor[n], color="black", linewidth=0.8, linestyle="--", label="Baseline")
    edges = (np.arange(len(path) + 1) - 0.5) * data._own_dt[n]
    for k in np.unique(path):
        ax.stairs(
            np.where(path == k, ideal, np.nan),
            edges,
            baseline=None,
            color=colour(k),
            linewidth=2,
            zorder=3,
            label=f"State {k}",
        )
    title = literal(data.names[n]) if data.names else f"Trace {n}"
    ax.set(title=title, xlabel=f"Time ({time_unit(fit)})", ylabel=literal(signal_label(fit, channel)))
    ax.set_ylim(*signal_edges(fit, 1, channel, recorded=True))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def histogram(result: Result, *, bins: int = 80, channel: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the histogram of the signal, in all and for each state of the most probable paths.

    For Gaussian states the model's curve is drawn too, unless the fit has `blur="exact"`. The frames are
    those that remain once any baseline, gain and memory have been taken out.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        bins: the number of bins. For counts it is approximate.
        channel: which channel to show, from 0, if the signal has several. None means the one by which the
            states are ordered.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), num_states=2)
        >>> ax = hb.plots.histogram(fit)
        >>> ax.figure.savefig("histogram.pdf")
        >>> ax.get_xlabel()
        'FRET'
    """
    fit = best_of(result)
    used = used_states(fit)
    edges = signal_edges(fit, check_whole_number("bins", bins, 1), channel)
    paths = fit.paths()
    ax = axes(ax)
    signals = signal_of(fit, channel)
    signal = signals.flat
    path = np.concatenate(paths)
    ax.stairs(
        np.histogram(signal[~np.isnan(signal)], edges)[0],
        edges,
        fill=True,
        color="#dddddd",
        label="All frames",
    )
    for k in used:
        counts = np.histogram(signal[(path == k) & ~np.isnan(signal)], edges)[0]
        ax.stairs(
            counts, edges, color=colour(k), linewidth=1.5, label=f"State {k}: {fit.states.occupancy[k]:.0%}"
        )
    family = fit.posterior.emission
    averaged = fit._dependence is not None and fit._dependence.exact_blur
    if not averaged and isinstance(
        family.channels if isinstance(family, Independent) else family, NormalGamma | NormalWishart
    ):
        from scipy.special import ndtr

        visits = np.array(
            [
                np.bincount(z[~np.isnan(x)], minlength=fit.num_states)
                for x, z in zip(signals, paths, strict=True)
            ]
        )
        level, noise = (one_channel(fit, measure(fit), channel) for measure in (trace_levels, trace_noises))
        parts: tuple[Component, ...] = (Component(1.0, 0.0, 1.0),)
        if (shape := fit.posterior.noise_shape) is not None:
            parts = take_on_host(fit.posterior.for_each_state(shape), ...).components
            noise = np.asarray(fit.posterior.state_emission.noise)
        below = [
            sum(
                np.sum(visits * w * ndtr((edge - level - centre) / (width * noise)))
                for w, centre, width in parts
            )
            for edge in edges
        ]
        ax.plot((edges[1:] + edges[:-1]) / 2, np.diff(below), "--", color="black", linewidth=1, label="Model")
    ax.set(xlabel=literal(signal_label(fit, channel)), ylabel="Frames", ylim=(0, 1.35 * ax.get_ylim()[1]))
    ax.legend(frameon=False, ncols=3, loc="upper center", fontsize="small")
    return ax


def spread(
    result: Result,
    quantity: Literal["level", "lifetime"] = "level",
    *,
    channel: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot each molecule's own level or lifetime in each state, beside the ensemble's.

    A molecule has a point for each state in which it spends at least 3 frames. The prior pulls the points
    toward the ensemble, the more so the less data a trace has.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.
        quantity: `"level"` or `"lifetime"`.
        channel: which channel's level to show, from 0, if the signal has several.
        ax: the Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes.
    """
    fit = best_of(result)
    if quantity not in ("level", "lifetime"):
        raise ValueError(f'quantity must be "level" or "lifetime"; got {quantity!r}.')
    used = used_states(fit)
    ax = axes(ax)
    visits = frames_in_states(fit)
    staying = np.diagonal(np.asarray(fit.posterior.transition.mean, float), axis1=1, axis2=2)
    with np.errstate(divide="ignore"):
        by_trace = (
            one_channel(fit, trace_levels(fit), channel)
            if quantity == "level"
            else fit.traces._own_dt[:, None] / np.abs(np.log(staying))
        )
    centres = one_channel(fit, fit.means, channel) if quantity == "level" else fit.lifetimes().value
    offsets = (np.arange(len(by_trace)) * 0.618 % 1 - 0.5) / 2
    for k in used:
        shown = visits[:, k] >= MIN_VISIT
        ax.plot(k + offsets[shown], by_trace[shown, k], ".", color=colour(k), alpha=0.5, markeredgewidth=0)
    ax.hlines(centres[used], np.subtract(used, 0.35), np.add(used, 0.35), "black", label="Ensemble")
    if quantity == "level" and fit.model != "shared":
        ax.errorbar(
            np.add(used, 0.35),
            centres[used],
            one_channel(fit, fit.states.spread, channel)[used],
            fmt="none",
            color="black",
            capsize=3,
            label="Spread between molecules (s.d.)",
        )
    label = (
        f"Each molecule's level ({literal(signal_label(fit, channel))})"
        if quantity == "level"
        else f"Each molecule's lifetime ({time_unit(fit)})"
    )
    ax.set(xlabel="State", ylabel=label, xticks=used, xlim=(used[0] - 0.6, used[-1] + 0.6))
    if quantity == "lifetime":
        ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
