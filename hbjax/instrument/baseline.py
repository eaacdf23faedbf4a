"""Each trace's baseline, drift and hum, under a Gaussian prior whose spectrum is learned from all traces.

Drift is a slope, a bend and a sum of cosines, with one prior variance for each octave of those. Hum is a few
sinusoids, whose frequencies all traces share. Each variance is zero unless it pays its penalty. Given the
paths, the posterior is Gaussian, and its mean is a Wiener filter of the residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from hbjax.numerics.ragged import Ragged

SHORTEST_PERIOD = 40
"""No drift has a period of fewer frames. The posterior treats the baseline and the path as independent, which
would let a faster one swallow jumps. Faster changes are for the memory of the noise."""

BINS_A_TERM = 4
"""Drift is fitted to the sums over bins of frames, with at least this many bins for each cosine."""

MAX_LINES = 64
"""The most peaks of the spectrum that are tried as hum."""

LINE_PENALTIES = 3
"""A line pays for its variance and, twice as much, for its frequency, which is sought among very many."""

NEIGHBOURS = 17
"""A line must stand above the median power of this many neighbouring frequencies."""

OVERSAMPLING = 4
"""The spectrum in which lines are sought has this many points for each frequency that a trace resolves."""

Spectrum = Callable[[np.ndarray], np.ndarray]
"""The power of the noise at these frequencies, in cycles a frame, as a multiple of that of white noise."""


class Component(NamedTuple):
    """A posterior mean for every frame, and the nats that its divergence and its prior cost."""

    values: Float[np.ndarray, " frames"]
    cost: float


def prior_variance(squares: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The likeliest v if each x ~ Normal(0, v + error), given x^2, and the nats that it gains over v = 0."""
    variance = 0.0
    for _ in range(8):  # Fisher's scoring.
        weights = (variance + errors) ** -2
        variance = max(float(weights @ (squares - errors) / weights.sum()), 0)
    gains = squares * variance / (errors * (variance + errors)) - np.log1p(variance / errors)
    return variance, float(gains.sum() / 2)


def _fit_trend(residuals: Ragged, precision: Ragged, noise: Spectrum, penalty: float) -> Component:
    """A slope and a bend. Cosines are flat at both ends of a trace, so it would take many to make these."""
    lengths = np.maximum(residuals.lengths, 1)
    totals = precision.reduce(np.add) + 1e-300
    place = 2 * (residuals.time + 0.5) / np.repeat(lengths, residuals.lengths) - 1
    trend = np.zeros(len(place))
    cost = 0.0
    for degree in 1, 2:
        curve = np.repeat(lengths, residuals.lengths) * place**degree
        curve -= np.repeat(residuals.like(precision.flat * curve).reduce(np.add) / totals, residuals.lengths)
        squares = residuals.like(precision.flat * curve**2).reduce(np.add)
        long = (squares > 0) & (lengths >= degree * SHORTEST_PERIOD / 2)
        if not long.any():
            break
        sums = residuals.like(precision.flat * curve * (residuals.flat - trend)).reduce(np.add)
        measured = sums[long] / squares[long]
        errors = noise(degree / 2 / lengths[long]) / squares[long]
        variance, gain = prior_variance(measured**2, errors)
        if gain > penalty and variance > 0:
            sizes = np.zeros(len(lengths))
            sizes[long] = measured * variance / (variance + errors)
            trend += np.repeat(sizes, residuals.lengths) * curve
            cost += (np.log1p(variance / errors).sum() + np.sum(sizes**2) / variance) / 2 + penalty
    return Component(trend, float(cost))


class _Cosines:
    """The slow cosines of every trace, orthonormal over its frames. The constant is left to the levels.

    The frames are summed in bins. A trace has a power of two of them, so that many share one transform.

    Attributes:
        terms, bins: zeros for each trace's cosines, and for its bins.
        frequencies: those of the cosines, in cycles a frame.
    """

    def __init__(self, frames: Ragged, counts: Int[np.ndarray, " traces"]) -> None:
        sizes = 2 ** np.ceil(np.log2(np.maximum(BINS_A_TERM * counts, 1))).astype(int)
        self.terms = Ragged(np.zeros(counts.sum()), counts)
        self.bins = Ragged(np.zeros(sizes.sum()), sizes)
        owner = self.terms.owner
        self.frequencies = (self.terms.time + 1) / (2 * frames.lengths[owner])
        self._slots = self.bins.starts[owner] + self.terms.time + 1
        self._norms = np.sqrt(sizes[owner] / frames.lengths[owner])
        self._batches = [self.bins.starts[sizes == size, None] + np.arange(size) for size in np.unique(sizes)]
        owner = frames.owner
        within = (frames.time + 0.5) * sizes[owner] / frames.lengths[owner]
        self._bin_of = self.bins.starts[owner] + within.astype(int)
        self._places = self.bins.starts[owner] + np.clip(within - 0.5, 0, sizes[owner] - 1)

    def _transformed(self, transform: Callable, values: np.ndarray) -> np.ndarray:
        result = np.empty(len(values))
        for rows in self._batches:
            result[rows] = transform(values[rows], norm="ortho")
        return result

    def binned(self, values: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " bins"]:
        return np.bincount(self._bin_of, values, len(self.bins.flat))

    def products(self, sums: Float[np.ndarray, " bins"]) -> Float[np.ndarray, " terms"]:
        """The product of each cosine with the frames that have these sums."""
        return self._norms * self._transformed(fft.dct, sums)[self._slots]

    def in_bins(self, terms: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " bins"]:
        """The sum of the cosines in the middle of each bin."""
        padded = self.bins.flat.copy()
        padded[self._slots] = self._norms * terms
        return self._transformed(fft.idct, padded)

    def in_frames(self, terms: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " frames"]:
        return np.interp(self._places, np.arange(len(self.bins.flat)), self.in_bins(terms))


def _fit_cosines(residuals: Ragged, precision: Ragged, noise: Spectrum, penalty: float) -> Component:
    from scipy.sparse.linalg import LinearOperator, cg

    totals = precision.reduce(np.add)
    counts = 2 * residuals.lengths // SHORTEST_PERIOD * (totals > 0)
    nothing = Component(np.zeros(len(residuals.flat)), 0.0)
    if not counts.any():
        return nothing
    basis = _Cosines(residuals, counts)
    weights = basis.binned(precision.flat)
    weighted = basis.binned(precision.flat * residuals.flat)
    octaves = np.floor(-np.log2(basis.frequencies * SHORTEST_PERIOD)).astype(int)
    usual = np.repeat(totals / np.maximum(residuals.lengths, 1), counts)
    # Noise with memory counts as white noise under a prior that is weaker by its power.
    errors = noise(basis.frequencies) / usual

    def slopes(sums: np.ndarray) -> np.ndarray:
        """The products with weighted frames less their trace's mean, which its levels will take up."""
        means = basis.bins.like(sums).reduce(np.add) / (totals + 1e-300)
        return basis.products(sums - weights * np.repeat(means, basis.bins.lengths))

    def posterior_mean(ratios: np.ndarray) -> np.ndarray:
        """By conjugate gradients, in units in which frames of equal precision would give the identity."""
        units = np.sqrt(ratios / (1 + ratios) / usual)

        def curvature(x: np.ndarray) -> np.ndarray:
            return x / (1 + ratios) + units * slopes(weights * basis.in_bins(units * x))

        operator = LinearOperator((len(units),) * 2, curvature, dtype=float)
        return units * cg(operator, units * slopes(weighted), rtol=1e-3, maxiter=30)[0]

    terms = basis.terms.flat
    # Where the precision varies, strong octaves leak into the others. A second pass is rid of that.
    for _ in range(2):
        measured = terms + slopes(weighted - weights * basis.in_bins(terms)) / usual
        variances = np.zeros(len(octaves))
        for octave in np.unique(octaves):
            inside = octaves == octave
            variance, gain = prior_variance(measured[inside] ** 2, errors[inside])
            variances[inside] = variance * (gain > penalty)
        kept = variances > 0
        if not kept.any():
            return nothing
        terms = posterior_mean(variances / errors)
    divergence = np.log1p(variances / errors).sum() + np.sum(terms[kept] ** 2 / variances[kept])
    return Component(basis.in_frames(terms), float(divergence / 2 + penalty * len(set(octaves[kept]))))


def fit_drift(residuals: Ragged, precision: Ragged, noise: Spectrum, penalty: float) -> Component:
    """The drift in these residuals, whose frames have these precisions."""
    trend = _fit_trend(residuals, precision, noise, penalty)
    rest = _fit_cosines(residuals.like(residuals.flat - trend.values), precision, noise, penalty)
    return Component(trend.values + rest.values, trend.cost + rest.cost)


def _peaks(residuals: Ragged, precision: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies that stand out most in the traces' mean periodogram, and the power around each."""
    from scipy.ndimage import median_filter

    # Traces of any lengths add up as autocovariances.
    covariance = np.zeros(residuals.longest)
    traces = np.flatnonzero(precision.reduce(np.add) > 0)
    for n in traces.tolist():
        size = len(residuals[n])
        padded = fft.next_fast_len(2 * size, real=True)
        power = np.abs(fft.rfft(precision[n] * residuals[n], padded)) ** 2
        covariance[:size] += fft.irfft(power, padded)[:size] / precision[n].sum() / len(traces)
    size = fft.next_fast_len(OVERSAMPLING * residuals.longest, real=True)
    power = 2 * fft.rfft(covariance, size).real - covariance[0]

    stride = max(int(size / residuals.lengths[traces].mean()), 1)
    floor = np.repeat(median_filter(power[::stride], NEIGHBOURS, mode="mirror"), stride)[: len(power)]
    floor = np.maximum(floor, power.mean() / 2)  # By chance, a few frequencies may have almost no power.
    before, here, after = power[:-2], power[1:-1], power[2:]
    places = 1 + np.flatnonzero((here > before) & (here >= after))
    places = places[places > stride * NEIGHBOURS // 2]  # Slower lines cannot be told from drift.
    ratios = np.maximum(power[places] / floor[places], 1)
    # By chance a peak gains about the logarithm of the number of frequencies.
    places = places[len(traces) * (ratios - 1 - np.log(ratios)) > np.log(len(power))]
    places = places[np.argsort(-power[places])[:MAX_LINES]]
    left, top, right = (power[places + step] for step in (-1, 0, 1))
    summits = places + (right - left) / (2 * (2 * top - left - right))
    return summits / size, np.maximum(floor[places], 1)


def fit_hum(residuals: Ragged, precision: Ragged, penalty: float) -> tuple[Component, tuple[float, ...]]:
    """The hum in these residuals, and its frequencies. Each trace has its own amplitudes and phases."""
    hum = np.zeros(len(residuals.flat))
    cost = 0.0
    lines = []
    totals = precision.reduce(np.add)
    seen = totals > 0
    time = residuals.time
    for frequency, floor in zip(*_peaks(residuals, precision), strict=True):
        wave = np.exp(2j * np.pi * frequency * time)
        sums = residuals.like(precision.flat * (residuals.flat - hum) * wave.conj()).reduce(np.add)
        measured = 2 * sums[seen] / totals[seen]
        errors = 2 * floor / totals[seen]
        variance, gain = prior_variance(np.append(measured.real, measured.imag) ** 2, np.tile(errors, 2))
        if gain > LINE_PENALTIES * penalty and variance > 0:
            amplitudes = np.zeros(len(residuals), complex)
            amplitudes[seen] = measured * variance / (variance + errors)
            hum += (np.repeat(amplitudes, residuals.lengths) * wave).real
            cost += np.log1p(variance / errors).sum() + np.sum(np.abs(amplitudes) ** 2) / variance / 2
            lines.append(float(frequency))
    return Component(hum, float(cost + LINE_PENALTIES * penalty * len(lines))), tuple(lines)
