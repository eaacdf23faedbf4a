"""What the channels show in the dark: a first guess, and then the estimate from a path's dark frames."""

import numpy as np
from jaxtyping import Float

from hbjax.cleaning import averages
from hbjax.cleaning.averages import BLOCK, Channels, Frames
from hbjax.cleaning.states import Paths, State

MIN_STEP = 3.0
"""A trace has gone dark only if it fell by this many noises of a frame, or twice as many of a block."""

MIN_BLEACHED = 0.2
"""The data give the background if this share of the traces end in the dark, or a fifth as many that agree."""

NUM_DARK = 60
"""A molecule's background is that of this many dark frames, the nearest to its life."""

MIN_COURSE_TRACES, COURSE_BLOCK = 8, 10
"""A background that changes in time is followed where this many traces are dark, in blocks of this length."""

COURSE_SCATTERS, COURSE_SHARE = 4.0, 0.02
"""It must change by this many times the scatter between molecules, and by this share of their brightness."""

SLACK_NOISES, SLACK_SHARE = 5.0, 0.15
"""A trace ends in the dark only if no block lies below its end by more than this many noises of a block, and
this share of its brightness."""

ALIKE, MIN_AGREEING = 0.1, 0.8
"""Dark ends agree if they lie within this share of the usual brightness, and this share of them must."""

ZERO_SHARE, ZERO_SCATTER = 0.04, 0.08
"""The background has been subtracted already if the dark ends lie within this share of the usual brightness
of zero, and scatter by less than this share."""

STRAY_SPREADS, STILL_LIT = 3.0, 0.1
"""A trace takes the common background if its own is this many standard deviations off. If it is too high, it
must also be so by this share of the usual brightness."""


def first_guess(raw: Channels, seen: Frames) -> Float[np.ndarray, "2 traces"] | None:
    """From the traces that end at the lowest level of both channels. None if too few do.

    It is zero throughout if the data are free of background already.
    """
    blocks = averages.block_means(raw, seen)
    noise = averages.noise(raw, seen)
    final = averages.mean(raw, averages.last(seen, 2 * BLOCK))
    total = blocks.sum(0)
    top = np.fmax.reduce(total, 1)
    rise = averages.mean(blocks, total > (top + final.sum(0))[:, None] / 2) - final
    brightness = rise.sum(0)
    total_noise = np.hypot(*noise)
    # The lowest of many blocks lies some noises below their level.
    slack = np.maximum(SLACK_NOISES * noise / np.sqrt(BLOCK), SLACK_SHARE * brightness)
    bleached = (
        (brightness > MIN_STEP * total_noise * min(1, 2 / np.sqrt(BLOCK)))
        # Between two FRET states one channel rises as the other falls. Into the dark, neither rises.
        & (rise.min(0) > -SLACK_SHARE * brightness)
        & np.all(np.fmin.reduce(blocks, 2) > final - slack, 0)
    )
    if not bleached.any():
        return None
    usual = np.median(brightness[bleached])
    common = np.median(final[:, bleached], 1)
    alike = bleached & np.all(np.abs(final - common[:, None]) < ALIKE * usual, 0)
    agreeing = alike.sum() >= max(MIN_BLEACHED / 5 * len(alike), 3, MIN_AGREEING * bleached.sum())
    if bleached.mean() < MIN_BLEACHED and not agreeing:
        return None
    # The last few frames are noisy, which is no scatter of the background.
    scatter = averages.spread(final[:, bleached])
    variance = scatter**2 - np.median(noise[:, bleached], 1) ** 2 / (2 * BLOCK)
    is_near_zero = np.abs(common) < ZERO_SHARE * usual + 2 * scatter / np.sqrt(bleached.sum())
    if np.all(is_near_zero & (variance < (ZERO_SCATTER * usual) ** 2)):
        return np.zeros_like(final)
    # A level below the common one may follow a step of the background, and one far above it may be lit.
    offset = (final - common[:, None]).sum(0)
    typical = STRAY_SPREADS * averages.spread(offset[bleached])
    trusted = bleached & (offset > -typical) & (offset < max(typical, STILL_LIT * usual))
    return np.where(trusted, final, common[:, None])


def _course(residuals: Channels, dark: Frames, brightness: float) -> Float[np.ndarray, "2 1 frames"] | float:
    """How the background of all traces changes together, or zero if it does not clearly."""
    blocks = averages.block_means(residuals, dark, COURSE_BLOCK)
    known = ~np.isnan(blocks[0])
    usable = np.flatnonzero(known.sum(0) >= MIN_COURSE_TRACES)
    if len(usable) < 3:
        return 0.0
    blocks, known = blocks[..., usable], known[:, usable]
    offsets = np.zeros((*blocks.shape[:2], 1), np.float32)
    for _ in range(10):
        course = averages.mean(blocks - offsets, known, -2)
        offsets = averages.mean(blocks - course[:, None], known)[..., None]
    # What only some molecules do is no course.
    scatter = np.sqrt(averages.mean((blocks - offsets - course[:, None]) ** 2, known, -2).mean(1))
    if np.all(np.ptp(course, 1) < np.maximum(COURSE_SCATTERS * scatter, COURSE_SHARE * brightness)):
        return 0.0
    frames = np.arange(dark.shape[1])
    centres = COURSE_BLOCK * (usable + 0.5)
    return np.array([np.interp(frames, centres, levels - levels[0]) for levels in course], np.float32)[
        :, None
    ]


def from_dark_frames(raw: Channels, paths: Paths, brightness: float, binding: bool) -> np.ndarray | None:
    """Each trace's level under the ensemble's prior, plus any common course: `[2, traces, 1 or frames]`."""
    dark = averages.interior(paths.dark)
    course = _course(raw, dark, brightness)
    # What seems a blink may be a dim state, so only the frames after bleaching count.
    near = dark if binding else averages.first(dark & (paths.states == State.BLEACHED), NUM_DARK)
    near &= near.sum(1, keepdims=True) >= BLOCK
    if not near.any():
        return None
    steady = raw - course
    errors = averages.noise(steady, near) / np.sqrt(np.maximum(near.sum(1), 1))
    levels = averages.mean(steady, near)
    # A dim dye that is still lit passes for the dark. It lies above the ensemble, and may go dark later.
    reach = np.fmax(STRAY_SPREADS * averages.spread(levels), STILL_LIT * brightness)
    ceiling = (averages.median(levels) + reach)[:, None]
    for instead in averages.mean(steady, averages.last(dark, NUM_DARK)), np.nan:
        levels = np.where(np.any(levels > ceiling, 0), instead, levels)
    return averages.shrunk(levels, errors, 0.05 * brightness)[..., None].astype(np.float32) + course
