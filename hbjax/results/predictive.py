"""Does the fit reproduce the data? Simulate from it, and compare histograms and dwell times."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.blocks import compile_for_blocks, for_every_frame
from hbjax.ensemble.decoding import paths_on
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.simulation import draw_ensemble, with_outliers
from hbjax.families import NormalGamma
from hbjax.kinetics.dwells import Dwells, find_dwells
from hbjax.kinetics.rates import time_in_states
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import as_key, seed_of, take_on_host
from hbjax.support.programs import COLD, HOT, Program, program
from hbjax.support.text import count, table


@program(COLD)
def _draw(sources: tuple[HMMDistribution, Array], frames: Frames) -> Array:
    """New values for a block of traces, from each one's posterior and the first one's seed."""
    posterior, seeds = sources
    key = jax.random.wrap_key_data(seeds[0], impl="threefry2x32")
    given = jnp.nan_to_num(frames.values)
    return draw_ensemble(key, posterior, frames.lengths, frames.mask.shape[1], given, frames.log_steps)[0]


best_paths = Program(paths_on, HOT)


def compile_check(posterior: HMMDistribution, values: Ragged) -> None:
    """Begin to compile for `misfits`. Only the shapes of the arguments count."""
    compile_for_blocks(best_paths, posterior, values, values.lengths)
    with contextlib.suppress(NotImplementedError):  # A user's family may have no sampler.
        compile_for_blocks(_draw, (posterior, np.zeros((1, 2), np.uint32)), values, values.lengths)


class Replica(NamedTuple):
    """What simulates a fitted experiment again.

    Attributes:
        posterior, values: each trace's, with NaN wherever nothing was observed.
        dt: the frame time, if all traces have the same.
        steps: each frame's transition matrix, if they differ.
        rates: each trace's, per frame, if its frames average over any number of jumps.
    """

    posterior: HMMDistribution
    values: Ragged
    dt: float | None
    steps: Any = None
    rates: Float[np.ndarray, "traces states states"] | None = None

    def _each_frame(self, function: Callable, sources: Any, values: Ragged) -> Ragged:
        return for_every_frame(function, sources, values, values.lengths, np.arange(len(values)), self.steps)

    def simulate(self, rng: np.random.Generator) -> Ragged:
        """New values, which lack the entries that the data lack."""
        if self.rates is None:
            seeds = rng.integers(2**32, size=(len(self.values), 2), dtype=np.uint32)
            drawn = self._each_frame(_draw, (self.posterior, seeds), self.values).flat
        else:
            drawn = self._averaged(rng, self.rates).astype(self.values.dtype)
        # A state that the data never visit may draw an infinite noise.
        return self.values.like(np.where(np.isnan(self.values.flat), np.nan, np.nan_to_num(drawn)))

    def _averaged(self, rng: np.random.Generator, rates: np.ndarray) -> Float[np.ndarray, " frames"]:
        shared = take_on_host(self.posterior, 0)
        num_parts = round(1 / shared.exposure)  # A frame sees the first of these.
        initial = np.asarray(self.posterior.initial.mean)
        by_part = time_in_states(rng, rates / num_parts, initial, num_parts * self.values.longest)
        owner = self.values.owner
        fractions = by_part[owner, num_parts * self.values.time]
        by_trace = self.posterior.state_emission
        level = np.sum(fractions * np.asarray(by_trace.level)[owner], 1)
        if not isinstance(by_trace, NormalGamma):
            return rng.poisson(level)
        variance = np.sum(fractions * np.square(by_trace.noise)[owner], 1)
        values: Any = rng.normal(level, np.sqrt(variance)).astype(shared.dtype)
        if shared.outliers is None:
            return values
        return np.asarray(with_outliers(as_key(int(rng.integers(2**31))), shared.outliers, values))

    def decoded(self, values: Ragged) -> tuple[Int[np.ndarray, " frames"], Ragged, Dwells]:
        """The level of each frame on the best paths, the signal as one number, and the dwells on levels."""
        family = self.posterior.emission
        levels = self.posterior.level_index[self._each_frame(best_paths, self.posterior, values).flat]
        signal = values.through(lambda row: family.rank(family.signal(row).astype(float)))
        return levels, signal, find_dwells(levels, signal, self.posterior.num_levels, self.dt)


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
    posterior = replica.posterior
    rng = np.random.default_rng(seed_of(key))
    histograms, survivals = [], []
    for n in range(num_simulations + 1):
        levels, frames, dwells = replica.decoded(replica.simulate(rng) if n else replica.values)
        signal = frames.flat
        if n == 0:
            seen = ~np.isnan(signal)
            low, high = np.quantile(signal[seen], [0.001, 0.999])
            edges = np.linspace(low, high, NUM_BINS + 1)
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


CHECK_FRAMES, MAX_CHECK_SIMULATIONS = 300_000, 8
"""The check of every fit simulates about this many frames, in at least one experiment and at most so many."""

MAX_JUMP_RATIO, MAX_SURVIVAL_GAP = 1.3, 0.1
"""It fails if the paths of the data leave a level this many times as often as the simulated ones, or as
seldom, or if the shares of their dwells that outlast some time differ by this much."""

CHECK_ERRORS = 4.0
"""The difference must also be this many standard errors, so that chance fails no sound fit."""


def _level_misfit(observed: Dwells, simulated: Sequence[Dwells], level: int) -> str | None:
    """How the data's dwells on a level differ from the simulated ones, if they do so beyond doubt."""
    num_jumps, num_frames = np.transpose(
        [
            (
                np.sum((dwells.state == level) & ~dwells.right_censored),
                dwells.frames[dwells.state == level].sum(),
            )
            for dwells in (observed, *simulated)
        ]
    )
    expected = num_frames[0] * (num_jumps[1:].sum() + 0.5) / (num_frames[1:].sum() + 1)
    ratio = (num_jumps[0] + 0.5) / (expected + 0.5)
    # A simulation is as noisy as the data, and twice the square root of a count has a standard error of 1.
    inflation = np.sqrt(1 + 1 / len(simulated))
    distance = 2 * abs(np.sqrt(num_jumps[0]) - np.sqrt(expected)) / inflation
    if max(ratio, 1 / ratio) > MAX_JUMP_RATIO and distance > CHECK_ERRORS:
        return (
            f"The paths leave level {level} {num_jumps[0]:,} times, where the fit predicts {expected:,.0f}."
        )

    curve = observed.survival(level)
    size = int(np.sum(curve.at_risk >= MIN_AT_RISK))
    curves = [np.pad(dwells.survival(level).probability, (0, size), "edge")[:size] for dwells in simulated]
    predicted = np.mean(curves, 0)
    gaps = np.abs(curve.probability[:size] - predicted)
    # The error of a share is largest at one half.
    if size and gaps.max() > max(MAX_SURVIVAL_GAP, CHECK_ERRORS * inflation / 2 / np.sqrt(curve.at_risk[0])):
        worst = int(gaps.argmax())
        return (
            f"Of the dwells on level {level}, {curve.probability[worst]:.0%} last over "
            f"{count(worst, 'frame')}, where the fit predicts {predicted[worst]:.0%}."
        )
    return None


def misfits(replica: Replica, key: int | PRNGKeyArray) -> list[str]:
    """A sentence for each level whose dwells along the best paths are not those that the fit predicts.

    The prediction is simulated and then decoded as the data were, since paths miss the shortest visits.
    """
    rng = np.random.default_rng(seed_of(key))
    size = int(np.clip(CHECK_FRAMES // len(replica.values.flat), 1, MAX_CHECK_SIMULATIONS))
    observed = replica.decoded(replica.values)[2]
    simulated = [replica.decoded(replica.simulate(rng))[2] for _ in range(size)]
    sentences = (_level_misfit(observed, simulated, level) for level in range(replica.posterior.num_levels))
    return [sentence for sentence in sentences if sentence]
