"""One step of coordinate ascent on the instrument, given the expected paths."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.instrument.baseline import Component, fit_drift, fit_hum
from hbjax.instrument.filters import Unfiltered, unfiltered
from hbjax.instrument.memory import Levels, Memory, fit_memory, predicted_noise
from hbjax.instrument.offsets import ByLevel, Molecules, fit_molecules
from hbjax.instrument.record import Instrument
from hbjax.numerics.ragged import Ragged

MEMORY_PARAMETERS = 2

LEAST_SHIFT = 0.5
"""Offsets and gains must move the levels by this many noises. Smaller ones confuse no levels, and are left in
the levels' own spreads, where users look for them."""

ALTERNATIONS = 3
"""The drift and the memory compete for the slow part of the residuals. They take turns this often."""

Wanted = Mapping[str, bool | None]
"""The parts that may be learned: True if one is kept even when it does not pay, and None otherwise."""


class Paths(NamedTuple):
    """What a fit of the corrected frames says of them, in the signal's units.

    Attributes:
        resting: the probability that a frame is a plain observation of each level: no jump, and no outlier.
        level, noise: each trace's.
        transition: the probabilities of going from one level to another, for all traces.
        held: the levels of a prior that is held fixed, or None if they are learned.
        alike: whether all traces have the same levels.
    """

    resting: Float[np.ndarray, "frames levels"]
    level: ByLevel
    noise: ByLevel
    transition: Float[np.ndarray, "levels levels"]
    held: ByLevel | None
    alike: bool

    def precisions(self, frames: Ragged) -> Float[np.ndarray, "frames levels"]:
        """How much each frame counts as an observation of each level."""
        return self.resting * np.repeat(self.noise**-2, frames.lengths, 0)

    def expected(self, frames: Ragged, precisions: np.ndarray) -> Float[np.ndarray, " frames"]:
        """Each frame's level, as the mean over the levels with these `precisions`."""
        return np.sum(precisions * np.repeat(self.level, frames.lengths, 0), 1) / (precisions.sum(1) + 1e-300)

    def scatter(self, signal: Ragged) -> float:
        """The root mean square of these frames about the levels, in the noises."""
        misses = np.nan_to_num(signal.flat)[:, None] - np.repeat(self.level, signal.lengths, 0)
        return float(np.sqrt(np.sum(self.precisions(signal) * misses**2) / self.resting.sum()))

    def rescaled_for(self, signal: Ragged) -> "Paths":
        """With the noises in proportion to the scatter of these frames."""
        return self._replace(noise=self.noise * max(self.scatter(signal), 1e-3))


class _Fluctuations(NamedTuple):
    """What the residuals hold besides white noise. `score` is their log likelihood, less all costs."""

    drift: Component
    memory: Memory
    score: float


def _fluctuations(
    residuals: Ragged, precision: Ragged, resting: np.ndarray, penalties: Mapping[str, float]
) -> _Fluctuations:
    """The drift and the memory. Either can mimic the other, so each is given the first turn."""
    count = resting.sum()
    squares = precision.flat @ residuals.flat**2
    nothing = np.zeros(len(resting))

    def scatter(explained: np.ndarray) -> float:
        """The mean square of a frame, in its noise, once so much of its residual is explained."""
        return max(1 - (squares - precision.flat @ (residuals.flat - explained) ** 2) / count, 1e-6)

    def in_turns(*turns: str) -> _Fluctuations:
        drift = Component(nothing, 0.0)
        memory, predicted = Memory(), nothing
        for turn in (turn for turn in turns * ALTERNATIONS if turn in penalties):
            sharper = precision.like(precision.flat / scatter(drift.values + predicted))
            if turn == "baseline":
                drift = fit_drift(residuals, sharper, memory.spectrum, penalties[turn])
            else:
                left = residuals.like(residuals.flat - drift.values)
                memory, predicted = fit_memory(left, sharper, resting, MEMORY_PARAMETERS * penalties[turn])
            if turn == turns[1] and not (drift.cost or memory.gain):
                break
        cost = drift.cost + MEMORY_PARAMETERS * penalties.get("memory", 0) * bool(memory.gain)
        return _Fluctuations(drift, memory, -count / 2 * np.log(scatter(drift.values + predicted)) - cost)

    first = in_turns("memory", "baseline")
    if not first.memory.gain or "baseline" not in penalties:
        return first
    return max(first, in_turns("baseline", "memory"), key=lambda each: each.score)


def _alike_noises(paths: Paths, precisions: ByLevel, gains: np.ndarray) -> float:
    """Roughly the log likelihood of the molecules' noises. A true gain has stretched those too."""
    frames = precisions * paths.noise**2
    logs = np.log(paths.noise / gains[:, None])
    weights = frames / (frames + 1) + 1e-30
    variances = np.average((logs - np.average(logs, 0, weights)) ** 2, 0, weights)
    return -float(np.log1p(2 * frames * variances).sum() / 2)


def _molecules(
    means: ByLevel, precisions: ByLevel, paths: Paths, wanted: Wanted, penalties: Mapping[str, float]
) -> Molecules:
    """The best of the models with and without offsets and gains. Its cost includes their penalties."""
    choices = {True: [True], None: [False, True], False: [False]}
    prices = np.array([penalties.get("offsets", 0), penalties.get("gains", 0)])
    fits: list[Molecules] = []
    for has_offsets in choices[wanted.get("offsets", False)]:
        for has_gains in choices[means.shape[1] > 1 and wanted.get("gains", False)]:
            free = np.array([has_offsets, has_gains])
            fit = fit_molecules(means, precisions, free, paths.held, paths.alike)
            shifts = fit.offsets[:, None] + (fit.gains[:, None] - 1) * fit.levels
            if fits and np.sqrt(np.mean(shifts**2)) < LEAST_SHIFT * paths.noise.mean():
                continue
            fits.append(fit._replace(cost=fit.cost + prices @ free, bound=fit.bound - prices @ free))
    return max(fits, key=lambda fit: fit.bound + _alike_noises(paths, precisions, fit.gains))


def _without_filter(recorded: Ragged, before: Instrument, paths: Paths, penalty: float) -> Unfiltered:
    """A filter delays a jump. Until it is known, the frames just before one may already be on their way."""
    precisions = paths.precisions(recorded)
    if not before.filter:
        precisions *= np.roll(paths.resting, -1, 0) * np.roll(paths.resting, -2, 0)
    levels = paths.expected(recorded, precisions)
    return unfiltered(recorded, before.as_recorded(levels), precisions.sum(1), penalty)


def _predicted(signal: Ragged, paths: Paths, memory: Memory) -> tuple[Float[np.ndarray, " frames"], float]:
    """`predicted_noise`, in units in which float32 holds the frames of any instrument."""
    centre = paths.level.mean()
    unit = paths.noise.mean()
    each = np.ones(len(signal))
    levels = Levels(
        (paths.level - centre) / unit,
        paths.noise / unit / np.sqrt(memory.variance),
        each[:, None, None] * paths.transition,
        each * memory.decay,
        each * memory.gain,
    )
    standard = signal.like(((signal.flat - centre) / unit).astype(np.float32))
    predicted, log_jacobian = predicted_noise(standard, levels)
    return unit * predicted, log_jacobian


def updated(
    recorded: Ragged, before: Instrument, paths: Paths, wanted: Wanted, *, filtered: bool
) -> tuple[Instrument, Paths]:
    """A better instrument for these paths, with only the parts that pay, and the levels that go with it.

    Args:
        recorded: the frames, with NaN wherever nothing was observed.
        before: the instrument under which the paths were found.
        paths: what that fit says.
        wanted: the parts in question.
        filtered: whether memory is that of a filter, and not of the noise alone.
    """
    lengths = recorded.lengths
    seen = recorded.present
    # Frames inform these priors, and not only traces.
    penalty = float(np.log(seen.sum()) / 2)
    penalties = {part: 0.0 if is_pinned else penalty for part, is_pinned in wanted.items()}
    source = Unfiltered(recorded.like(recorded.flat.astype(float)))
    if filtered:
        source = _without_filter(source.signal, before, paths, penalty)
        del penalties["memory"]
    signal = np.nan_to_num(source.signal.flat)

    # The residuals keep the drift and the hum, since those are found afresh.
    level = before.offsets[:, None] + before.gains[:, None] * paths.level
    paths = paths._replace(level=level, noise=before.gains[:, None] * paths.noise).rescaled_for(source.signal)
    precisions = paths.precisions(recorded)
    precision = recorded.like(precisions.sum(1))
    residuals = recorded.like((signal - paths.expected(recorded, precisions)) * (precision.flat > 0))

    hum = Component(np.zeros(len(signal)), 0.0)
    lines: tuple[float, ...] = ()
    if "baseline" in wanted:
        hum, lines = fit_hum(residuals, precision, penalty)
        noise = paths.scatter(recorded.like(signal - hum.values))
        residuals = residuals.like(residuals.flat - hum.values)
        precision = precision.like(precision.flat / noise**2)
    drift, memory, _ = _fluctuations(residuals, precision, paths.resting.sum(1), penalties)
    steady = recorded.like(signal - hum.values - drift.values)

    # Memory leaves a mean less certain, by the power of the noise at the slowest frequencies.
    paths = paths.rescaled_for(steady)
    precisions = paths.precisions(recorded)
    totals = recorded.like(precisions).reduce(np.add)
    means = recorded.like(precisions * steady.flat[:, None]).reduce(np.add) / (totals + 1e-300)
    totals *= memory.variance / memory.spectrum(np.zeros(1))
    molecules = _molecules(means, totals, paths, wanted, penalties)

    gains = np.repeat(molecules.gains, lengths)
    baseline = np.repeat(molecules.offsets, lengths) + hum.values + drift.values
    corrected = recorded.like((source.signal.flat - baseline) / gains)
    paths = paths._replace(level=molecules.levels, noise=paths.noise / molecules.gains[:, None])
    paths = paths.rescaled_for(corrected)
    cost = hum.cost + drift.cost + molecules.cost
    if memory.gain:
        predicted, log_jacobian = _predicted(corrected, paths, memory)
        corrected.flat[:] -= predicted
        cost += MEMORY_PARAMETERS * penalty - log_jacobian
    instrument = Instrument(
        signal=corrected.like(corrected.flat.astype(recorded.dtype)),
        baseline=recorded.like(baseline.astype(recorded.dtype)),
        gains=molecules.gains,
        log_weight=float(source.log_weight - np.log(gains[seen]).sum() - cost),
        offset_spread=float(molecules.spreads[0]),
        gain_spread=float(molecules.spreads[1]),
        drift=float(np.sqrt(np.mean(drift.values[seen] ** 2))),
        hum=lines,
        memory=memory.correlation,
        filter=source.coefficients,
    )
    return instrument, paths.rescaled_for(corrected)
