"""What the illumination does to all traces at once: lasers that alternate, and flashes."""

import numpy as np
from jaxtyping import Bool, Int

from hbjax.cleaning import averages
from hbjax.cleaning.averages import Channel, Channels

MIN_ALTERNATION = 0.3
"""Lasers alternate if this share of the donor's changes from frame to frame is a regular up and down."""

FLASH_STEP, FLASH_TRACES, FLASH_SHARE = 3.5, 8, 0.1
"""A flash begins with a step of this many noises in the same frame of most traces, of which there must be
this many; among more, a smaller step will do. It lasts at most this share of the recording."""

FLASH_SAMPLE, FLASH_SIDE = 64, 5
"""Flashes are sought in about this many traces, and compared with this many frames on either side."""

ALTERNATION_ERRORS, ALTERNATION_FRAMES = 4.0, 20
"""An alternation must also be this many times what chance gives, over at least this many frames."""


def donor_phases(donor: Channel) -> Int[np.ndarray, " traces"] | None:
    """Each trace's first frame under the donor's laser, 0 or 1. None unless the lasers alternate."""
    changes = np.nan_to_num(np.diff(donor))
    swings = changes[:, 1::2].sum(1) - changes[:, ::2].sum(1)
    sizes = np.abs(changes).sum(1)
    # Frames that are two apart share their laser, so they show the noise, and with it what chance gives.
    jitter = np.nansum(np.abs(donor[:, 2:] - donor[:, :-2]), 1)
    number = np.count_nonzero(changes, 1)
    chance = 2 * jitter / averages.MEAN_NORMAL_GAP / np.sqrt(np.maximum(number, 1))
    clear = (np.abs(swings) > np.maximum(MIN_ALTERNATION * sizes, ALTERNATION_ERRORS * chance)) & (
        number >= ALTERNATION_FRAMES
    )
    if clear.mean() <= 0.5:
        return None
    return np.where(clear, swings < 0, np.mean(swings[clear] < 0) > 0.5).astype(int)


def separated(raw: Channels, phases: Int[np.ndarray, " traces"]) -> tuple[Channels, Channel]:
    """Both channels under the donor's laser, and the acceptor under its own, with a frame for each cycle."""
    cycles = np.pad(raw, [(0, 0), (0, 0), (0, raw.shape[2] % 2)], constant_values=np.nan).reshape(
        2, len(phases), -1, 2
    )
    late = phases[:, None] == 1
    return np.where(late, cycles[..., 1], cycles[..., 0]), np.where(
        late, cycles[1, ..., 0], cycles[1, ..., 1]
    )


def flashes(raw: Channels) -> Bool[np.ndarray, " frames"]:
    """Brief stretches in which all traces are brighter at once, as when another laser checks the
    acceptors."""
    from scipy.ndimage import median_filter

    sample = raw[:, :: -(-raw.shape[1] // FLASH_SAMPLE)]
    changes = np.diff(sample, prepend=np.nan)
    num_traces = np.sum(~np.isnan(changes[0]), 0)
    shared, sizes = (np.nan_to_num(averages.median(array, 1)) for array in (changes, np.abs(changes)))
    # The noise is that of the neighbouring frames, since it falls as the molecules bleach.
    noise = median_filter(sizes, (1, 2 * FLASH_SIDE + 1), mode="mirror")
    limits = FLASH_STEP * noise * np.sqrt(np.clip(FLASH_TRACES / np.maximum(num_traces, 1), 0.3, 1))
    stretch = np.cumsum((num_traces >= FLASH_TRACES) & np.any(np.abs(shared) > limits, 0))
    lengths = np.bincount(stretch)
    flagged = np.zeros(len(stretch), bool)
    longest = FLASH_SHARE * len(stretch)
    for brief in np.flatnonzero(lengths <= longest):
        inside = np.flatnonzero(stretch == brief)
        ordinary = np.flatnonzero(lengths[stretch] > min(longest, max(2 * len(inside), 4 * FLASH_SIDE)))
        if not len(inside) or not len(ordinary):
            continue
        sides = ordinary[ordinary < inside[0]][-FLASH_SIDE:], ordinary[ordinary > inside[-1]][:FLASH_SIDE]
        level = averages.median(sample[..., inside])
        limit = limits[:, inside].min(1)
        rises = np.array(
            [averages.median(level - averages.median(sample[..., side])) for side in sides if len(side)]
        )
        # Molecules that all bleach early are also brighter at the start, but then their donor is.
        is_life = inside[0] == 0 and len(inside) > 2 and rises[0, 0] > limit[0]
        flagged[inside] = np.any(np.all(rises > limit, 0)) and not is_life
    return flagged
