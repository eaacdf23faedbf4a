"""Leakage, gamma and direct excitation, from the stretches in which a dye is dark."""

import numpy as np
from scipy.special import stdtrit

from hbjax.cleaning import averages
from hbjax.cleaning.averages import BLOCK, Channel, Channels, Frames
from hbjax.cleaning.states import Paths, State
from hbjax.numerics.interval import CONFIDENCE, Interval

MIN_MOLECULES = 3
"""A correction needs this many molecules, whose differences give its interval."""

WINDOW = 30
"""Gamma compares up to this many frames on either side of the acceptor's bleaching."""

MAX_LEAKAGE = 0.25
"""A lowest level above this share of the donor is taken for FRET, unless the leakage is given."""

STRAY = 4.0
"""Among more than five molecules, an estimate leaves out any that is this many standard deviations off."""

LEAKAGE_WINDOW, LEAST_GUESSED_GAMMA = 0.06, 0.4
"""The first guess of the leakage is the median of the ratios this near to it, and that of gamma is at least
this."""


def pooled_ratio(above: np.ndarray, below: np.ndarray, weights: np.ndarray) -> Interval | None:
    """The ratio of two weighted sums over molecules, without strays. None if too few have one."""
    usable = np.isfinite(above + below) & (weights > 0)
    above, below, weights = (array[usable].astype(float) for array in (above, below, weights))
    if len(above) < MIN_MOLECULES or np.median(below) <= 0:
        return None
    misfits = above - np.median(above[below > 0] / below[below > 0]) * below
    kept = np.abs(misfits - np.median(misfits)) <= (STRAY if len(above) > 5 else np.inf) * (
        averages.spread(misfits) + 1e-30
    )
    above = (weights * above)[kept]
    below = (weights * below)[kept]
    value = above.sum() / below.sum()
    size = kept.sum()
    error = np.sqrt(np.sum((above - value * below) ** 2) * size / (size - 1)) / below.sum()
    reach = stdtrit(size - 1, (1 + CONFIDENCE) / 2) * error
    return Interval(*np.array([value, value - reach, value + reach]))


def _weights(*stretches: Frames) -> np.ndarray:
    """Longer stretches count for more, up to where molecules differ by more than their noise."""
    shortest = np.min([frames.sum(1) for frames in stretches], 0)
    return np.where(shortest >= 3, np.minimum(shortest, WINDOW), 0)


def pooled_mean(values: Channel, frames: Frames) -> Interval | None:
    """The mean over these frames of all molecules, without strays. None if too few molecules have any."""
    return pooled_ratio(averages.mean(values, frames), np.ones(len(values)), _weights(frames))


def guess_leakage(signals: Channels, lit: Frames) -> float:
    """The lowest of the ratios at which molecules end their lives, if it is low enough to be a lone
    donor's."""
    final = averages.mean(signals, averages.last(averages.interior(lit), 4 * BLOCK))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = (final[1] / final[0])[final[0] > 0]
    ratios = ratios[np.abs(ratios) < MAX_LEAKAGE]
    if not len(ratios):
        return 0.0
    centre = np.quantile(ratios, 0.25, method="nearest")
    for _ in range(3):
        centre = np.median(ratios[np.abs(ratios - centre) <= LEAKAGE_WINDOW])
    return max(float(centre), 0.0)


def guess_gamma(signals: Channels, seen: Frames) -> float:
    """A low guess, from the highest level of each channel, so that a dim state of high FRET counts as lit."""
    donor, acceptor = averages.median(np.fmax.reduce(averages.block_means(signals, seen, 2 * BLOCK), 2))
    return float(np.clip(acceptor / donor, LEAST_GUESSED_GAMMA, 1)) if donor > 0 else 1.0


def is_final(paths: Paths) -> bool:
    """Whether the donor-only level is mostly one that nothing returns from, unlike a state of low FRET."""
    return np.sum(paths.states == State.ACCEPTOR_BLEACHED) > 2 * np.sum(paths.states == State.ACCEPTOR_BLINKS)


def leakage(signals: Channels, paths: Paths, sound: np.ndarray) -> Interval | None:
    """The acceptor's channel over the donor's, after the acceptor has bleached."""
    alone = averages.last(averages.interior(paths.states == State.ACCEPTOR_BLEACHED), 10 * WINDOW)
    donor, acceptor = averages.mean(signals, alone)
    return pooled_ratio(acceptor, donor, sound * _weights(alone))


def gamma(donor: Channel, acceptor: Channel, paths: Paths, sound: np.ndarray) -> Interval | None:
    """What the acceptor loses when it bleaches, over what the donor gains. The leakage is already taken
    out."""
    before = averages.last(averages.interior(paths.fret), WINDOW)
    after = averages.first(averages.interior(paths.states == State.ACCEPTOR_BLEACHED), WINDOW)
    lost, gained = (
        averages.mean(channel, before) - averages.mean(channel, after) for channel in (acceptor, -donor)
    )
    ratio = pooled_ratio(lost, gained, sound * _weights(before, after))
    return ratio if ratio is not None and ratio.lower > 0 else None


def direct_excitation(
    acceptor: Channel, alex: Channel, dark: Frames, is_on: Frames, has_zero: bool
) -> Interval | None:
    """What an acceptor shows under the donor's laser once the donor is dark, over what it shows under its
    own.

    Unless the background is known, which `has_zero` says, the frames in which both are dark give it.
    """
    alone, neither = (averages.interior(dark & laser) for laser in (is_on, ~is_on))
    zero = 0.0 if has_zero else averages.mean(acceptor, neither)
    common = 0.0 if has_zero else averages.median(np.asarray(zero))
    excess = averages.mean(acceptor, alone) - np.where(np.isnan(zero), common, zero)
    return pooled_ratio(excess, averages.mean(alex, alone), _weights(alone))


def applied(given: float | None, estimate: Interval | None, neutral: float) -> float:
    """The value that was given, or else an estimate whose interval leaves out the `neutral` one."""
    if given is not None:
        return given
    if estimate is None or estimate.lower <= neutral <= estimate.upper:
        return neutral
    return max(float(estimate.value), 0.0)
