"""Groups side by side, by what holds whatever the hidden scheme is."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv, stdtrit

from hbjax.fitting import Fit
from hbjax.fitting.diagnosis import MIN_SEPARATION
from hbjax.inference.covariance import Clusters
from hbjax.numerics.interval import CONFIDENCE, tails
from hbjax.plots.style import colour, literal, signal_edges, signal_label, used_states
from hbjax.results.tables import recorded_signal
from hbjax.selection.comparison import Result, best_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NUM_BINS = 40


def _by_molecule(fit: Fit, by_trace: Float[np.ndarray, "traces size"]) -> dict[Hashable, np.ndarray]:
    """Each group's rows, with those of the pieces of one molecule added up. The first group leads."""
    molecules = Clusters.of(fit.traces).molecules
    owner = fit.memberships.argmax(1) // fit._copies
    labels = list(fit.groups)
    rows = {}
    for number in dict.fromkeys(owner):
        members = np.unique(molecules[owner == number], return_inverse=True)[1]
        sums = rows[labels[number]] = np.zeros((members.max() + 1, by_trace.shape[1]))
        np.add.at(sums, members, by_trace[owner == number])
    return rows


def histograms(fit: Fit, *, ax: "Axes") -> None:
    """Each group's density of the recorded signal. Every molecule counts the same, however long it lasted."""
    edges = signal_edges(fit, NUM_BINS, recorded=True)
    counts = np.array([np.histogram(row[~np.isnan(row)], edges)[0] for row in recorded_signal(fit)])
    centres = (edges[1:] + edges[:-1]) / 2
    for number, (label, rows) in enumerate(_by_molecule(fit, counts).items()):
        rows = rows[rows.any(1)]
        densities = rows / rows.sum(1, keepdims=True) / np.diff(edges)
        mean = densities.sum(0) / max(len(rows), 1)
        ax.plot(centres, mean, color=colour(number), label=f"{literal(label)} ({len(rows)})")
        if len(rows) > 1:
            width = stdtrit(len(rows) - 1, tails(CONFIDENCE)[1]) * densities.std(0, ddof=1) / len(rows) ** 0.5
            ax.fill_between(
                centres, np.maximum(mean - width, 0), mean + width, color=colour(number), alpha=0.2, lw=0
            )
    ax.set(xlabel=literal(signal_label(fit)), ylabel="Density", ylim=(0, None))
    ax.locator_params("x", nbins=6)
    ax.legend(frameon=False, title="Group (molecules)")


def switching(fit: Fit, *, ax: "Axes") -> None:
    """The share of each group's molecules whose best path changes its level, with Jeffreys' interval."""
    level, noise = (np.asarray(part) for part in (fit.posterior.emission.level, fit.posterior.emission.noise))
    level, noise = (part.reshape(*part.shape[:2], -1) for part in (level, noise))
    # Two of a molecule's own levels may all but coincide, and then its path only follows a change of noise.
    gaps = (level[:, :, None] - level[:, None]) / np.maximum(noise[:, :, None], noise[:, None])
    jumps = np.sum(fit._level_counts() * (np.linalg.norm(gaps, axis=-1) > MIN_SEPARATION), (1, 2))
    by_group = _by_molecule(fit, jumps[:, None])
    for number, rows in enumerate(by_group.values()):
        moving = np.count_nonzero(rows)
        share = moving / len(rows)
        lower, upper = betaincinv(moving + 0.5, len(rows) - moving + 0.5, tails(CONFIDENCE))
        errors = [[max(share - lower, 0)], [max(upper - share, 0)]]
        ax.bar(number, share, 0.6, color=colour(number), yerr=errors, capsize=3)
    ax.set_xticks(range(len(by_group)), list(map(literal, by_group)))
    ax.set(ylabel="Share of molecules that switch", ylim=(0, 1.02))


def level_rates(fit: Fit, *, ax: "Axes") -> None:
    """Each group's rates between levels. One that the data cannot tell from zero is shown as a limit."""
    labels = list(_by_molecule(fit, fit.memberships))
    by_group = [fit.groups[label].level_rates() for label in labels]
    pairs = itertools.permutations(range(fit.prior.num_levels), 2)
    jumps = [jump for jump in pairs if any(rates.value[jump] > 0 for rates in by_group)]
    for (number, rates), (place, jump) in itertools.product(enumerate(by_group), enumerate(jumps)):
        x = place + 0.6 * ((number + 0.5) / len(labels) - 0.5)
        value, lower, upper = (part[jump] for part in (rates.value, rates.lower, rates.upper))
        if lower > 0 and np.isfinite(upper):
            ax.errorbar(
                x, value, [[value - lower], [upper - value]], fmt="o", color=colour(number), capsize=3
            )
        elif 0 < upper < np.inf:
            ax.plot(x, upper, "v", color=colour(number), fillstyle="none")
    ax.set_xticks(range(len(jumps)), [f"{i} → {j}" for i, j in jumps])
    ax.set(
        xlabel="Jump between levels",
        ylabel=f"Rate (per {by_group[0].unit})",
        xlim=(-0.5, max(len(jumps), 1) - 0.5),
    )
    if jumps:
        ax.set_yscale("log")


def comparison(result: Result, *, axes: Any = None) -> Any:
    """Compare the groups of a fit in one figure of three panels, none of which depends on a hidden scheme.

    - The histogram of the recorded signal, as the mean over molecules, with its 95% band.
    - The share of molecules whose most probable path changes its level by over half a noise.
    - The rates between levels, of the molecules that switch. An open triangle is an upper limit.

    Args:
        result: a `Fit` with `groups`, or a `Selection`, which stands for its best fit.
        axes: three Matplotlib axes to draw on. None makes a new figure.

    Returns:
        The three axes.

    Example:
        >>> import hbjax as hb
        >>> groups = ["control"] * 15 + ["drug"] * 15
        >>> fit = hb.fit(hb.examples.traces(), num_states=2, groups=groups)
        >>> histograms, switching, rates = hb.plots.comparison(fit)
        >>> rates.figure.savefig("comparison.pdf")
    """
    fit = best_of(result)
    used_states(fit)
    if not fit.groups:
        raise ValueError("This fit has no groups to compare. Fit with groups=, a label for each trace.")
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(1, 3, figsize=(11, 3.4), width_ratios=[3, 2, 3], layout="constrained")[1]
    for ax, draw, letter in zip(axes, (histograms, switching, level_rates), "abc", strict=True):
        draw(fit, ax=ax)
        ax.set_title(letter, loc="left", fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    return axes
