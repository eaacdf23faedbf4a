"""Noise with memory: a fluctuation that decays, such as diffusion in a well, with or without white noise.

That is an ARMA(1, 1) process. Its next value is predicted by g' = decay g + gain (residual - g), and the
prediction is subtracted from each frame. A forward filter supplies the residuals. It keeps a g for each level
that the molecule may have come from, and the frame says which to believe. So a corrected frame depends on no
later one. The map is triangular, its Jacobian is known, and the likelihood stays a true one.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.ensemble.blocks import for_every_frame
from hbjax.ensemble.frames import Frames
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import Either
from hbjax.support.programs import HOT, program

FORGETTING = 0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.88, 0.93
"""The values of decay - gain that are tried. With 0 there is no white noise."""

MAX_DECAY = 0.995

BLURRED = 0.75
"""The filter serves with and without blur, by taking this share of the jumps to fall within a frame."""

LEAST_SLOPE = 0.01
"""A corrected frame rises with the recorded one. Where rounding or a rare tie says otherwise, this holds."""

STRAY_DENSITY = 1e-4
"""The filter's allowance for a frame that no level explains, per noise. Such a frame predicts nothing."""


class Memory(NamedTuple):
    """The two numbers of the prediction. With the defaults the noise is white."""

    decay: float = 0.0
    gain: float = 0.0

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The power of the noise, as a multiple of that of what cannot be predicted."""
        delay = np.exp(-2j * np.pi * frequencies)
        return np.abs((1 - (self.decay - self.gain) * delay) / (1 - self.decay * delay)) ** 2

    @property
    def variance(self) -> float:
        """That of the noise, as a multiple of that of what cannot be predicted."""
        return 1 + self.gain**2 / (1 - self.decay**2)

    @property
    def correlation(self) -> float:
        """That of the noise in neighbouring frames."""
        return (self.gain + self.decay * (self.variance - 1)) / self.variance


def _decayed_sum(series: Ragged, time: np.ndarray, forgetting: float) -> Float[np.ndarray, " frames"]:
    """sum_k forgetting^k x_(t-1-k) within each trace. `time` is that of the series."""
    from scipy.signal import lfilter

    sums = lfilter([0, 1], [1, -forgetting], series.flat)
    # What has come over from the traces before decays in the same way.
    inherited = np.repeat(sums[np.minimum(series.starts, len(sums) - 1)], series.lengths)
    return sums - inherited * (forgetting ** np.arange(series.longest))[time]


def fit_memory(
    residuals: Ragged, precision: Ragged, resting: Float[np.ndarray, " frames"], penalty: float
) -> tuple[Memory, Float[np.ndarray, " frames"]]:
    """The memory of these residuals, if it pays this penalty, and its prediction of each.

    Only memory that makes neighbours alike counts. Frames that may be on either of two levels leave a
    negative correlation in their residuals, which is no property of the noise.
    """
    weighted = precision.flat * residuals.flat
    time = residuals.time

    def regressed(series: np.ndarray, forgetting: float) -> tuple[float, Memory, np.ndarray]:
        past = _decayed_sum(residuals.like(series), time, forgetting)
        squares = max(precision.flat @ past**2, 1e-300)
        gain = float(np.clip(weighted @ past / squares, 0, MAX_DECAY - forgetting))
        return gain * (weighted @ past - gain * squares / 2), Memory(forgetting + gain, gain), gain * past

    predicted = np.zeros(len(weighted))
    # A frame with a jump, or none at all, shows no noise. In a second pass its prediction stands in for it.
    for _ in range(2):
        filled = predicted + resting * (residuals.flat - predicted)
        nats, memory, predicted = max((regressed(filled, each) for each in FORGETTING), key=lambda r: r[0])
        if not nats > penalty:
            return Memory(), 0 * predicted
    return memory, predicted


class Levels(NamedTuple):
    """What the forward filter knows of each trace. `noise` is that which cannot be predicted."""

    level: Float[Either, "*traces levels"]
    noise: Float[Either, "*traces levels"]
    transition: Float[Either, "*traces levels levels"]
    decay: Float[Either, "*traces"]
    gain: Float[Either, "*traces"]


def _predict_one(levels: Levels, values: Array, mask: Array) -> tuple[Array, Array]:
    """A Kalman filter for each level, of which the filters that arrive on one level are merged."""
    level, noise, transition, decay, gain = levels
    white = 1 - gain / decay
    renewed = (1 - white) * (1 - decay**2 * white)
    low = jnp.minimum(level[:, None], level[None])
    high = jnp.maximum(level[:, None], level[None])
    may_blur = (1 - jnp.eye(len(level), dtype=level.dtype)) * BLURRED

    def filtered(state: tuple, x: Array, is_seen: Array) -> tuple[Array, tuple]:
        """The noise that is predicted for this frame, and the next state."""
        probabilities, predictions, variance = state
        signal = (x - predictions)[:, None]
        width = (noise * jnp.sqrt(variance + white))[None]
        surprise = signal - level[None]
        sharp = (1 - may_blur) * jnp.exp(-((surprise / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        # A jump in mid-frame may lie anywhere between its levels, so it says nothing about the noise.
        between = jax.nn.sigmoid(2 * (signal - low) / width) * jax.nn.sigmoid(2 * (high - signal) / width)
        density = sharp + may_blur * between / jnp.hypot(high - low, width) + STRAY_DENSITY / width
        pairs = probabilities[:, None] * transition * jnp.where(is_seen, density, 1) + 1e-20 / width
        pairs /= pairs.sum()
        learned = jnp.where(is_seen, sharp / density * variance / (variance + white), 0)
        following = decay * jnp.sum(pairs * (predictions[:, None] + learned * surprise), 0) / pairs.sum(0)
        variance = decay**2 * variance * (1 - jnp.sum(pairs * learned)) + renewed
        return jnp.sum(pairs * predictions[:, None]), (pairs.sum(0), following, variance)

    def step(state: tuple, frame: tuple) -> tuple[tuple, tuple[Array, Array]]:
        x, is_seen = frame
        of_frame = functools.partial(filtered, state, is_seen=is_seen)
        predicted, slope, following = jax.jvp(of_frame, (x,), (jnp.ones_like(x),), has_aux=True)
        return following, (predicted, jnp.log(jnp.maximum(1 - slope, LEAST_SLOPE)))

    start = jnp.full_like(level, 1 / len(level)), jnp.zeros_like(level), renewed / (1 - decay**2)
    return lax.scan(step, start, (values, mask))[1]


@program(HOT)
def _predict(levels: Levels, frames: Frames) -> tuple[Float[Array, "traces frames"], ...]:
    return jax.vmap(_predict_one)(levels, frames.values, frames.mask)


def predicted_noise(signal: Ragged, levels: Levels) -> tuple[Float[np.ndarray, " frames"], float]:
    """The noise of each frame as far as its past predicts it, and the log Jacobian of subtracting that."""
    typed = jax.tree.map(lambda leaf: np.asarray(leaf, signal.dtype), levels)
    predicted, log_slopes = for_every_frame(_predict, typed, signal, signal.lengths, np.arange(len(signal)))
    return predicted.flat, float(log_slopes.flat.sum(dtype=float))
