"""Does the fit reproduce the data? Simulate from it, and compare histograms and dwell times."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.decoding import paths_on
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.simulation import draw_ensemble, with_outliers
from hbjax.families import NormalGamma
from hbjax.kinetics.dwells import find_dwells
from hbjax.kinetics.rates import time_in_states
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import seed_of, take_on_host
from hbjax.support.text import table


class Replica(NamedTuple):
    """What simulates a fitted experiment again.

    Attributes:
        posterior, traces: each trace's.
        log_steps: as in `Frames`, if the transitions change from frame to frame.
        rates: each trace's, per frame, if its frames average over any number of jumps.
    """

    posterior: HMMDistribution
    traces: Traces
    log_steps: Any = None
    rates: Float[np.ndarray, "traces states states"] | None = None

    def simulate(self, key: PRNGKeyArray) -> Float[np.ndarray, "traces frames ..."]:
        """New values, which lack the entries that the data lack."""
        given = np.asarray(self.traces.values)
        size = self.traces.mask.shape[1]
        if self.rates is None:
            arguments = self.traces.lengths, size, np.nan_to_num(given), self.log_steps
            values = draw_ensemble(key, self.posterior, *arguments)[0]
        else:
            values = self._averaged(key, self.rates, size).astype(given.dtype)
        # A state that the data never visit may draw an infinite noise.
        return np.where(np.isnan(given), np.nan, np.nan_to_num(values))

    def _averaged(self, key: PRNGKeyArray, rates: np.ndarray, num_frames: int) -> np.ndarray:
        rng = np.random.default_rng(seed_of(key))
        shared = take_on_host(self.posterior, 0)
        fractions = time_in_states(rng, rates, np.asarray(self.posterior.initial.mean), num_frames)
        by_trace = self.posterior.state_emission
        level = np.einsum("ntk,nk->nt", fractions, np.asarray(by_trace.level))
        variance = np.einsum("ntk,nk->nt", fractions, np.square(by_trace.noise))
        if not isinstance(by_trace, NormalGamma):
            return rng.poisson(level)
        values: Any = rng.normal(level, np.sqrt(variance)).astype(shared.dtype)
        return values if shared.outliers is None else np.asarray(with_outliers(key, shared.outliers, values))

    def paths(self, values: np.ndarray) -> Int[np.ndarray, "traces frames"]:
        """The best paths for these values."""
        frames = Frames.raw(Traces(values, self.traces.mask, self.traces.lengths))
        return np.asarray(paths_on(self.posterior, dataclasses.replace(frames, log_steps=self.log_steps)))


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
    family = posterior.emission
    values = np.asarray(traces.values)
    mask = np.asarray(traces.mask)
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
