"""When the dyes are lit, and what the channels show when they are not. NaN marks frames to ignore."""

import warnings

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hbjax.chains import viterbi
from hbjax.families.survey import MEDIAN_NORMAL_GAP
from hbjax.support.placement import host_device, running_on

Channel = Float[np.ndarray, "traces frames"]
Channels = Float[np.ndarray, "2 traces frames"]
Frames = Bool[np.ndarray, "traces frames"]

SWITCH_COST = 5.0
"""The nats of evidence that a dye's going dark or lighting up must have."""

MIN_STEP = 3.0
"""A trace has a dark level only if that lies this many noises below its bright one."""

MIN_DARK, MIN_BLEACHED = 10, 0.2
"""The data give the background only if this share of the traces end in about this many dark frames."""

DIM = 0.3
"""What is less than this fraction of the ensemble's usual brightness is no molecule."""

FLASH_STEP, FLASH_TRACES, FLASH_SHARE = 3.0, 10, 0.1
"""A flash begins with a step of this many noises in the same frame of most traces, of which there must be
this many, and lasts at most this share of the recording."""

_WINDOW = 5


def _median(values: np.ndarray, where: np.ndarray | bool = True, axis: int = -1) -> np.ndarray:
    """NaN where there is nothing to take it of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nanmedian(np.where(where, values, np.nan), axis)


def _noise(values: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    """From the typical change between frames, and never quite zero."""
    kept = np.where(where, values, np.nan)
    floor = 1e-6 * np.fmax.reduce(np.abs(values), -1) + np.finfo(np.float32).tiny
    return np.fmax(_median(np.abs(np.diff(kept, append=np.nan))) / MEDIAN_NORMAL_GAP, floor)


def _smooth(values: Channel) -> Channel:
    from scipy.ndimage import median_filter

    last = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[1])), 1)
    filled = np.take_along_axis(values, last, 1)
    filled = np.where(np.isnan(filled), np.nan_to_num(_median(values))[:, None], filled)
    return np.where(np.isnan(values), np.nan, median_filter(filled, (1, _WINDOW), mode="mirror"))


def flashes(raw: Channels) -> Bool[np.ndarray, " frames"]:
    """Brief stretches in which all traces brighten at once, as when another laser checks the acceptors."""
    noise = _noise(raw[..., ::2])  # Of every other frame, or alternating lasers would pass for noise.
    steps = np.diff(raw, prepend=np.nan) / noise[..., None]
    enough = np.sum(~np.isnan(steps[0]), 0) >= FLASH_TRACES
    shared = np.where(enough, np.nan_to_num(_median(steps, axis=1)), 0)
    sudden = np.abs(shared).max(0) > FLASH_STEP
    if sudden.sum() > max(enough.sum() / 2, _WINDOW):
        raise ValueError(
            "The intensities step in every frame, as under alternating lasers. Keep one laser's frames."
        )
    stretch = np.cumsum(sudden)
    sizes = np.bincount(stretch)
    course = np.nan_to_num(_median(raw - _median(raw)[..., None], axis=1))
    flagged = np.zeros(len(stretch), bool)
    for brief in np.flatnonzero(sizes <= FLASH_SHARE * len(stretch)):
        inside = np.flatnonzero(stretch == brief)
        main = np.flatnonzero(stretch == np.argmax(sizes))
        # Against the nearest ordinary frames, since all else fades as the molecules bleach.
        near = main[np.argsort(np.abs(main - inside[0]))[:_WINDOW]]
        rise = course[:, inside].mean(1) - course[:, near].mean(1)
        flagged[inside] = np.any(rise > FLASH_STEP * _median(noise))
    return flagged


def backgrounds(raw: Channels, given: np.ndarray | None) -> tuple[Float[np.ndarray, "2 traces"], str]:
    """Each trace's level in the dark, or the ensemble's if it is never dark, and what was done in words."""
    if given is not None:
        return np.repeat(given[:, None], raw.shape[1], 1), f"background {given[0]:g} and {given[1]:g}"
    total = raw.sum(0)
    smooth = _smooth(total)
    lowest, highest = np.fmin.reduce(smooth, 1)[:, None], np.fmax.reduce(smooth, 1)[:, None]
    upper = smooth > (lowest + highest) / 2
    low = smooth <= lowest + np.maximum((highest - lowest) / 4, 2 * _noise(total, ~upper)[:, None])
    own, lasting = _median(raw, low), low.sum(1) >= MIN_DARK
    rise = _median(raw, upper) - own
    brightness = rise.sum(0)

    seen = ~np.isnan(total)
    last = seen & (np.cumsum(seen[:, ::-1], 1)[:, ::-1] <= MIN_DARK)
    floors = np.array([np.fmin.reduce(_smooth(channel), 1) for channel in raw])
    bleached = (
        (np.sum(low & last, 1) > MIN_DARK / 2)
        & (brightness > MIN_STEP * _noise(total))
        # Between two FRET states one channel rises as the other falls. Into the dark, neither rises.
        & (rise.min(0) > -0.15 * brightness)
        # A dim molecule is not a dark one if either channel is ever darker still.
        & np.all(floors > own - np.maximum(MIN_STEP * _noise(raw, low), 0.1 * brightness), 0)
    )
    if bleached.sum() < max(MIN_BLEACHED * len(bleached), 1):
        return np.zeros_like(own), "no background subtracted, since too few traces end in the dark"
    usual, common = np.median(brightness[bleached]), np.median(own[:, bleached], 1)
    dark = lasting & (np.abs(own.sum(0) - common.sum()) < usual / 2)
    words = f"background from the dark frames (typically {common[0]:.4g} and {common[1]:.4g})"
    return np.where(dark, own, common[:, None]), words


@jax.jit
def _best_switches(evidence: jax.Array, lengths: jax.Array) -> jax.Array:
    def one(lit: jax.Array, length: jax.Array) -> jax.Array:
        costs = SWITCH_COST * (np.eye(2, dtype=lit.dtype) - 1)
        return viterbi(
            np.zeros(2, lit.dtype), costs, lit[:, None] * np.array([[0, 1]], lit.dtype), None, length
        )

    return jax.vmap(one)(evidence, lengths)


def _decide(evidence: Channel, lengths: Int[np.ndarray, " traces"]) -> Frames:
    """Where the best path is lit, given each frame's log odds that it is."""
    bounded = np.clip(np.nan_to_num(evidence), -1e3, 1e3).astype(np.float32)
    with running_on(host_device()):  # A scan over frames is serial, and a GPU is slow at it.
        return (np.asarray(_best_switches(bounded, lengths)) == 1) & ~np.isnan(evidence)


def lit_frames(total: Channel, lengths: Int[np.ndarray, " traces"]) -> Frames:
    """Whether the summed intensity, less its background, is nearer its bright level than zero."""
    smooth, noise = _smooth(total), _noise(total)
    first_guess = _median(total, smooth > np.maximum(np.fmax.reduce(smooth, 1) / 2, 2 * noise)[:, None])
    if np.isnan(first_guess).all():
        return np.zeros(total.shape, bool)
    usual = np.nanmedian(first_guess)
    # Two molecules on one spot must not make one look dark, nor a faint neighbour look like a molecule.
    bright = np.clip(np.nan_to_num(_median(total, smooth > DIM * usual)), 2 * DIM * usual, usual)[:, None]
    on = smooth > bright / 2
    spreads = (np.nan_to_num(_noise(total, frames)) for frames in (on, ~on))
    spread = np.maximum(sum(spreads) / 2, noise / 2)[:, None]
    return _decide((total - bright / 2) * bright / spread**2, lengths)


def acceptor_frames(
    donor: Channel, acceptor: Channel, lit: Frames, lengths: Int[np.ndarray, " traces"], min_fret: float
) -> Frames:
    """The lit frames in which FRET is at least twice `min_fret`, rather than zero."""
    brightness = _median(donor + acceptor, lit)[:, None]
    total = np.maximum(donor + acceptor, brightness / 2)
    fret = np.where(lit, acceptor / np.where(total > 0, total, np.nan), np.nan)
    odds = (np.maximum(fret, 0) ** 2 - np.maximum(2 * min_fret - fret, 0) ** 2) / 2
    return _decide(odds / _noise(fret)[:, None] ** 2, lengths)
