"""Does the fit reproduce the data? Simulate from it, and compare histograms and dwell times."""

from __future__ import annotations

import dataclasses
from typing import final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hbjax.kinetics.dwells import find_dwells
from hbjax.numerics.ragged import Ragged
from hbjax.results.replica import Replica
from hbjax.support.text import table

SIGNIFICANCE = 0.01
"""A comparison fails if its p-value is this or less."""

NUM_BINS = 100
"""The histogram's bins, which span the central 99.8% of the data."""

MIN_AT_RISK = 20
"""Survival curves are compared up to the time that this many of the data's dwells reach."""


@final
@dataclasses.dataclass(frozen=True)
class Comparison:
    """A histogram or a survival curve of the data, beside the same curve from each simulation.

    Attributes:
        name: what the curve is, such as `"histogram"` or `"dwells on level 0"`.
        x: the signal at the centre of each bin, or the time in seconds (in frames if there is no frame time),
            `[points]`.
        observed: the data's fraction of frames in each bin, or of dwells that last longer than each time,
            `[points]`.
        simulated: the same for each simulation, `[simulations, points]`.
        distance: the largest gap between the data's cumulative curve and the mean of all the curves.
        p_value: the fraction of the curves, the data's included, that lie at least that far from the mean.
    """

    name: str
    x: Float[np.ndarray, " points"]
    observed: Float[np.ndarray, " points"]
    simulated: Float[np.ndarray, "simulations points"]
    distance: float
    p_value: float

    @property
    def passed(self) -> bool:
        """Whether the data could be one of the simulations, which means a `p_value` above 0.01."""
        return self.p_value > SIGNIFICANCE


@final
@dataclasses.dataclass(frozen=True, repr=False)
class PredictiveCheck:
    """The data compared with simulations from a fit, as `Fit.predictive_check` gives it.

    If the dwell times differ, the kinetics are not those of the model, and that level may hide a second
    state. If only the histogram differs, the noise is not that of the model.

    Attributes:
        histogram: the `Comparison` of the signal's histogram, with each level scaled to its occupancy in the
            data.
        dwells: a `Comparison` of the dwell times for each level, lowest first.
    """

    histogram: Comparison
    dwells: tuple[Comparison, ...]

    @property
    def passed(self) -> bool:
        """Whether every comparison passed."""
        return all(comparison.passed for comparison in (self.histogram, *self.dwells))

    def __repr__(self) -> str:
        rows = [["", "largest gap", "p", ""]]
        for each in (self.histogram, *self.dwells):
            verdict = "too few" if len(each.x) < 2 else "agrees" if each.passed else "DIFFERS"
            rows.append([each.name, f"{each.distance:.1%}", f"{each.p_value:.2f}", verdict])
        title = f"The data beside {len(self.histogram.simulated)} simulations from the fit"
        return "\n".join([title, *table(rows)])


def _compare(name: str, x: np.ndarray, curves: np.ndarray, cumulative: np.ndarray) -> Comparison:
    """The first curve is the data's."""
    distances = np.abs(cumulative - cumulative.mean(0)).max(1)
    return Comparison(
        name, x, curves[0], curves[1:], float(distances[0]), float(np.mean(distances >= distances[0]))
    )


def predictive_check(replica: Replica, num_simulations: int, key: PRNGKeyArray) -> PredictiveCheck:
    """Each simulated trace has the length and the gaps of a real one, and is drawn and decoded under its
    posterior. Dwells that are too short to detect are thus missed on both sides."""
    posterior, traces = replica.posterior, replica.traces
    family, values, mask = posterior.emission, np.asarray(traces.values), np.asarray(traces.mask)
    seen = mask & ~np.isnan(family.rank(family.signal(values)))
    low, high = np.quantile(family.rank(family.signal(values.astype(float)))[seen], [0.001, 0.999])
    edges = np.linspace(low, high, NUM_BINS + 1)
    histograms, survivals = [], []
    for n in range(num_simulations + 1):
        if n > 0:
            values = replica.simulate(jax.random.fold_in(key, n))
        levels = posterior.level_index[replica.paths(values)]
        signal = family.rank(family.signal(values))
        paths, frames = (
            Ragged.of_padded(part, traces.lengths) for part in (levels, np.where(seen, signal, np.nan))
        )
        dwells = find_dwells(paths.flat, frames, posterior.num_levels, traces.dt)
        bins = levels[seen] * (NUM_BINS + 2) + np.searchsorted(edges, signal[seen])
        histograms.append(np.bincount(bins, minlength=posterior.num_levels * (NUM_BINS + 2)))
        survivals.append([dwells.survival(level) for level in range(posterior.num_levels)])

    # Each level is scaled to its share of the data, or chance in the occupancies would hide a wrong shape.
    counts = np.reshape(histograms, (num_simulations + 1, posterior.num_levels, -1))
    totals = counts.sum(2, keepdims=True)
    shares = np.sum(counts / np.maximum(totals, 1) * totals[:1], 1) / seen.sum()
    comparisons = []
    for level, curves in enumerate(zip(*survivals, strict=True)):
        size = max(int(np.sum(curves[0].at_risk >= MIN_AT_RISK)), 1)
        lasting = np.array([np.pad(curve.probability, (0, size), "edge")[:size] for curve in curves])
        comparisons.append(_compare(f"dwells on level {level}", curves[0].time[:size], lasting, lasting))
    centres = (edges[1:] + edges[:-1]) / 2
    return PredictiveCheck(
        _compare("histogram", centres, shares[:, 1:-1], shares.cumsum(1)), tuple(comparisons)
    )
