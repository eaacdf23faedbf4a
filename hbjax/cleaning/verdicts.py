"""Which molecules cannot be trusted, and why."""

import numpy as np
from jaxtyping import Bool, Float

from hbjax.cleaning import averages
from hbjax.cleaning.averages import Channel
from hbjax.cleaning.states import Paths, State

KEPT, DOUBLE, NO_ACCEPTOR, SHORT, NOISY = (
    "kept",
    "several bleaching steps",
    "no acceptor",
    "too short",
    "too noisy",
)

DOUBLE_STEP, DOUBLE_BRIGHTNESS = 1.45, 1.3
"""Two molecules share a spot if its light falls by this factor to a lit level, from this many times the
usual."""

DOUBLE_THROUGHOUT, COMMON_DOUBLES = 1.6, 0.02
"""They also do if it never goes dark, and is this many times the usual and 4 standard deviations above it. If
more than this share of the spots show two steps, 3 are enough."""

MIN_SECOND_LIFE = 0.02
"""A lower level that lasts less than this share of the time before it is only the light fading out."""

BRIEF = 50
"""In a life of fewer frames than this, two molecules may well bleach at once."""

MAX_NOISE, MAX_RELATIVE_NOISE = 0.5, 3.0
"""A molecule is too noisy if its noise is this share of its light, and this many times the usual share."""

DOUBLE_ERRORS = 5.0
"""A fall to a second lit level counts if it is this many times its standard error."""

STEP_REACH, STEP_SHARE = 5, 0.8
"""A fall is the acceptor's bleaching if FRET gives way to a lone donor within this many frames of it, or in
this share of the frames on either side."""


def _is_acceptors_step(donor: Channel, paths: Paths, frames: np.ndarray) -> Bool[np.ndarray, " traces"]:
    """Whether the donor takes over from the acceptor after these frames. The light then falls if gamma is
    off."""
    distance = np.arange(donor.shape[1], dtype=np.int32) - frames[:, None].astype(np.int32)
    lit = paths.lit
    is_step = np.zeros(len(donor), bool)
    # Close to the step it is enough that the states occur. Over the whole life, they must fill it.
    for reach, share in ((STEP_REACH, 0.0), (donor.shape[1], STEP_SHARE)):
        before = lit & (distance <= 0) & (distance > -reach)
        after = lit & (distance > 0) & (distance <= reach)
        changes = (np.sum(paths.fret & before, 1) > share * before.sum(1)) & (
            np.sum(paths.donor_only & after, 1) > share * after.sum(1)
        )
        is_step |= changes & (averages.mean(donor, after) > averages.mean(donor, before))
    return is_step


def doubles(
    donor: Channel, total: Channel, paths: Paths, noise: Float[np.ndarray, " traces"]
) -> Bool[np.ndarray, " traces"]:
    """By the best single step down in the light of each spot's lit frames, and by its brightness."""
    lit = paths.lit
    bleaches = np.any(paths.states == State.BLEACHED, 1)
    sums = np.cumsum(np.where(lit, total, 0), 1)
    before = np.cumsum(lit, 1, np.float32)
    after = before[:, -1:] - before
    high = sums / np.maximum(before, 1)
    low = (sums[:, -1:] - sums) / np.maximum(after, 1)
    evidence = (high - low) * np.sqrt(before * after / np.maximum(before + after, 1))
    step = np.arange(len(total)), np.argmax(evidence * (np.minimum(before, after) >= 2), 1)
    high = high[step]
    low = low[step]
    brightness = averages.mean(total, lit)
    falls = (
        (evidence[step] > DOUBLE_ERRORS * noise)
        & (high > DOUBLE_STEP * low)
        & (np.minimum(before, after)[step] >= 2)
    )
    explained = _is_acceptors_step(donor, paths, step[1]) | (after[step] < MIN_SECOND_LIFE * before[step])
    with np.errstate(invalid="ignore", divide="ignore"):
        logs = np.log(np.where(falls & ~explained, low, brightness))
        usual = np.exp(averages.median(logs))
        spread = averages.spread(logs)
    # Where molecules differ little, a level that no single one reaches outweighs another explanation.
    beyond_one = usual * max(DOUBLE_THROUGHOUT, np.exp(3.5 * spread))
    least = np.where(explained, beyond_one, usual * max(DOUBLE_BRIGHTNESS, np.exp(1.5 * spread)))
    stepping = falls & (low > usual / 2) & (high > least)
    # Brightness alone says more in an ensemble that is known to have doubles.
    limit = usual * max(DOUBLE_THROUGHOUT, np.exp((3 if stepping.mean() > COMMON_DOUBLES else 4) * spread))
    # A spot that goes dark in one step held one molecule, however bright.
    return stepping | ((brightness > limit) & (~bleaches | (lit.sum(1) < BRIEF)))


def judge(
    quality: np.ndarray, num_lit: np.ndarray, num_usable: np.ndarray, is_double: np.ndarray, min_frames: int
) -> np.ndarray:
    """Each molecule's verdict. `quality` is its light over its noise."""
    noisy = (quality < 1 / MAX_NOISE) & (quality < averages.median(quality) / MAX_RELATIVE_NOISE)
    lacks_acceptor = (num_usable == 0) & (num_lit >= min_frames)
    faults = [is_double, lacks_acceptor, num_usable < min_frames, noisy]
    return np.select(faults, [DOUBLE, NO_ACCEPTOR, SHORT, NOISY], KEPT).astype(object)
