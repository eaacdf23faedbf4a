"""Dark dyes. A blink lasts, so it would pass for a state, but it says nothing about the molecule."""

import numpy as np
from jaxtyping import Bool

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import without_frames
from hbjax.families.survey import MEDIAN_NORMAL_GAP
from hbjax.fitting.discovery.levels import LevelFit
from hbjax.results.lasting import fleeting_state
from hbjax.results.per_trace import signal_of
from hbjax.results.record import FitRecord
from hbjax.results.states import States
from hbjax.support.text import count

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

_DARK_ACCEPTOR = "as a dark acceptor gives"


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


def _dark_state(states: States, has_intensities: bool) -> tuple[int, str] | None:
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
            return int(state), "in stretches of wild noise, as a dark donor gives"
        # With no intensities, only several levels that all lie between 0 and 1 are taken for FRET.
        is_fret = has_intensities or (others.sum() > 1 and np.all(level <= 1))
        if is_fret and abs(level[state]) < min(ZERO_FRET, usual) and level[state] == level.min():
            return int(state), f"in stretches at zero, {_DARK_ACCEPTOR}"
    return None


def dark_stretches(fit: LevelFit, traces: Traces) -> tuple[Bool[np.ndarray, " frames"], str] | None:
    """The frames that a fit puts wholly or partly in a state that looks like blinks, and their look."""
    found = None if fit.states.level.ndim > 1 else _dark_state(fit.states, traces._has_channels)
    if found is None:
        return None
    frames = fit.residuals.on_level[:, found[0]] > PARTLY_DARK
    return (frames, found[1]) if frames.any() else None


def dark_hidden_stretches(fit: FitRecord) -> tuple[Bool[np.ndarray, " frames"], str] | None:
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
        weights, level = inner * probabilities[..., state] + 1e-30, fit.means[state]
        fall = level - np.average(np.nan_to_num(signal), weights=weights)
        error = fit.states.noise[state] * np.linalg.norm(weights) / weights.sum()
        if level > 0 and fall > max(DARK_FALL * level, DARK_NOISES * error):
            dark = probabilities[:, state] > PARTLY_DARK
            return dark, f"in brief stretches near zero, {_DARK_ACCEPTOR}"
    return None


def without(traces: Traces, frames: Bool[np.ndarray, " frames"], where: str) -> Traces:
    """The traces with these frames missing, and a note of it."""
    mask = traces._unpadded("mask").flat
    note = (
        f"Treated as blinks, and so as missing: {count(int(np.sum(mask & frames)), 'frame')} {where}. "
        "If that is signal, set keep_blinks."
    )
    return without_frames(traces, frames, note)


def has_dark_acceptor(traces: Traces) -> bool:
    """Whether blinks of the acceptor have been masked in these traces."""
    return any(_DARK_ACCEPTOR in note for note in traces.notes)
