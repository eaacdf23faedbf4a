"""What the signal is, before its levels are sought: photon counts or real numbers, and where a dye is dark.

A blink lasts, so it would pass for a state, but it says nothing about the molecule.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import without_frames
from hbjax.families import BetaBinomial, GammaPoisson
from hbjax.families.choosing import Emission
from hbjax.families.emission import is_count
from hbjax.families.survey import MEDIAN_NORMAL_GAP
from hbjax.inference.noise_shapes import residuals_of
from hbjax.results.record import FitRecord
from hbjax.results.states import States, fleeting_state
from hbjax.results.tables import signal_of
from hbjax.selection.levels import LevelFit
from hbjax.support.notes import Note, NoteKind
from hbjax.support.text import count

SHOT_NOISE = 0.6, 1.4
"""Counts have shot noise alone if their scatter from frame to frame is within these factors of it."""

MAX_CHI_SQUARE, CLIPPED_MEAN = 4.0, 0.92
"""A pair of frames counts for at most this, since it may hold a jump. Shot noise then gives this mean."""

MIN_PAIRS = 100
"""With fewer pairs of neighbouring frames than this, a signal is not taken for counts."""


class Signal(NamedTuple):
    """The frames to fit, and their family with the reason for it, unless that is the default."""

    traces: Traces
    family: Emission | None
    reason: str | None = None


def _is_shot_noise(squares: np.ndarray, variances: np.ndarray) -> bool:
    """Whether squared differences between neighbouring frames have the variance that counting gives them."""
    usable = variances > 0
    if usable.sum() < MIN_PAIRS:
        return False
    excess = np.minimum(squares[usable] / variances[usable], MAX_CHI_SQUARE).mean() / CLIPPED_MEAN
    return bool(SHOT_NOISE[0] < excess < SHOT_NOISE[1])


def choose_signal(traces: Traces) -> Signal:
    """Photon counts get their exact likelihood, which needs no ratio and holds down to a photon a frame."""
    mask = traces._unpadded("mask")
    paired = mask.flat[1:] & mask.flat[:-1] & (mask.time[1:] > 0)

    def neighbours(name: str) -> tuple[np.ndarray, np.ndarray]:
        frames = traces._unpadded(name).flat.astype(float)
        return frames[:-1][paired], frames[1:][paired]

    def are_counts(name: str) -> bool:
        return bool(is_count(traces._unpadded(name).flat[mask.flat]).all())

    if len(traces._shape) > 2:
        return Signal(traces, None)
    if traces._has_channels and are_counts("donor") and are_counts("acceptor"):
        a1, a2 = neighbours("acceptor")
        d1, d2 = neighbours("donor")
        # The chi-square of the 2 x 2 table of two frames and two colours.
        variances = (a1 + d1) * (a2 + d2) * (a1 + a2) * (d1 + d2) / np.maximum(a1 + a2 + d1 + d2 - 1, 1)
        if _is_shot_noise((a1 * d2 - a2 * d1) ** 2, variances):
            reason = "Donor and acceptor are photon counts, so the acceptor was fitted as a binomial share."
            return Signal(traces.intensities(total=True), BetaBinomial, reason)
    elif are_counts("values"):
        first, second = neighbours("values")
        if _is_shot_noise((first - second) ** 2, first + second):
            return Signal(
                traces, GammaPoisson, "The signal is counts with shot noise, so it was fitted as Poisson."
            )
    return Signal(traces, None)


DARK_TOTAL, DARK_NOISES = 0.35, 3.0
"""A frame is dark if its total is below this share of its trace's median, and this many noises below it."""

MAX_DARK_SHARE = 0.15
"""A state that holds more of the frames than this is never taken for blinks."""

PARTLY_DARK = 0.25
"""A frame is masked if it is this likely to be dark. One in which a blink begins or ends is half dark."""

ZERO_FRET = 0.05
"""A level of FRET within this of zero is what a dark acceptor gives."""

DARK_FALL = 0.2
"""A hidden state is blinks if its frames lie this fraction of the way from its level to zero."""

WILD = 2.5
"""A state with this many times the usual noise, which covers other levels, has no level at all."""

WILD_COVER = 1.5
"""It covers the levels that lie within this many of its noises."""

WILD_REACH = 1.6
"""Such a state must also reach past the levels and their noise, within this many of its own noises."""


class DarkFrames(NamedTuple):
    """Frames that are taken for blinks, end to end, with what they look like and the kind of their note."""

    frames: Bool[np.ndarray, " frames"]
    look: str
    kind: NoteKind = "blinks"


def dark_frames(traces: Traces) -> Bool[np.ndarray, " frames"]:
    """The observed frames in which donor and acceptor together give almost no light."""
    mask = traces._unpadded("mask")
    dark = mask.like(np.zeros_like(mask.flat))
    if not traces._has_channels:
        return dark.flat
    totals = mask.like(traces._unpadded("donor").flat.astype(float) + traces._unpadded("acceptor").flat)
    for row, total, seen in zip(dark, totals, mask.like(mask.flat & np.isfinite(totals.flat)), strict=True):
        if seen.sum() > 2:
            usual = np.median(total[seen])
            noise = np.median(np.abs(np.diff(total[seen]))) / MEDIAN_NORMAL_GAP
            row[seen] = total[seen] < min(DARK_TOTAL * usual, usual - DARK_NOISES * noise)
    return dark.flat


def _dark_state(states: States) -> tuple[int, str, NoteKind] | None:
    """A minor state that looks like blinks, and what its frames are like, in words."""
    level, noise = states.level, states.noise
    if fleeting_state(states, np.arange(len(level))) is not None:  # The shapes and the outliers take those.
        return None
    for state in np.flatnonzero(states.used & (states.occupancy < MAX_DARK_SHARE)):
        others = np.arange(len(level)) != state
        usual = np.average(noise[others], weights=states.frames[others])
        inside = np.abs(level[others] - level[state]) < WILD_COVER * noise[state]
        # Bursts of brief visits also look like a broad state, but their frames stay between the levels.
        reach = np.ptp(level[others]) / 2 + DARK_NOISES * usual
        is_wild = noise[state] > max(WILD * usual, reach / WILD_REACH)
        if is_wild and inside.sum() >= min(others.sum(), 2):
            return int(state), "in stretches of wild noise, as a dark donor gives", "blinks"
        if abs(level[state]) < min(ZERO_FRET, usual) and level[state] == level.min():
            return int(state), "in stretches at zero, as a dark acceptor gives", "acceptor blinks"
    return None


def dark_stretches(fit: LevelFit, traces: Traces) -> DarkFrames | None:
    """The frames that a fit puts wholly or partly in a state that looks like blinks, and their look."""
    # With no intensities there is no sign that the signal comes from dyes at all.
    dark = _dark_state(fit.states) if traces._has_channels and fit.states.level.ndim == 1 else None
    if dark is None:
        return None
    frames = residuals_of(fit.data, fit.estimate).on_level[:, dark[0]] > PARTLY_DARK
    return DarkFrames(frames, *dark[1:]) if frames.any() else None


def dark_hidden_stretches(fit: FitRecord) -> DarkFrames | None:
    """The same for a hidden state on the lowest level whose frames lie well below it.

    If the level is within a noise or so of zero, only their brevity tells the blinks of the acceptor from it.
    """
    lowest = np.flatnonzero(fit.prior.level_index == 0)
    if not fit.traces._has_channels or len(lowest) < 2 or fit.means.ndim > 1 or not np.isfinite(fit.elbo):
        return None
    frames = signal_of(fit)
    signal = frames.flat
    probabilities = np.concatenate(fit.state_probabilities()).astype(float)
    # The first and the last frame of a visit are blurred, so only those between frames on the level count.
    on_level = frames.like(probabilities[:, lowest].sum(-1))
    between = on_level.through(lambda row: np.roll(row, 1) * np.roll(row, -1)).flat
    inner = np.nan_to_num(between) * ~np.isnan(signal)
    for state in lowest[fit.states.occupancy[lowest] < MAX_DARK_SHARE]:
        weights = inner * probabilities[..., state] + 1e-30
        level = fit.means[state]
        fall = level - np.average(np.nan_to_num(signal), weights=weights)
        error = fit.states.noise[state] * np.linalg.norm(weights) / weights.sum()
        if level > 0 and fall > max(DARK_FALL * level, DARK_NOISES * error):
            dark = probabilities[:, state] > PARTLY_DARK
            return DarkFrames(
                dark, "in brief stretches near zero, as a dark acceptor gives", "acceptor blinks"
            )
    return None


def without_blinks(traces: Traces, dark: DarkFrames) -> Traces:
    """The traces with these frames missing, and a note of it."""
    lost = count(int(np.sum(traces._unpadded("mask").flat & dark.frames)), "frame")
    statement = f"Treated as blinks, and so as missing: {lost} {dark.look}."
    return without_frames(
        traces, dark.frames, Note(dark.kind, statement, "If that is signal, set `keep_blinks`.")
    )
