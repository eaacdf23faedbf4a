"""The noise of a ratio in dim light.

FRET is the acceptor's share of a total that is noisy itself. A frame whose total happens to be low is noisier
in proportion, so a dim molecule has skewed and heavy tails, which a second state would follow. Given its
total, a frame is Gaussian again. So its departure from its neighbours is scaled by that total, over theirs.
"""

import numpy as np
from jaxtyping import Float

from hbjax.families.survey import MEDIAN_NORMAL_GAP
from hbjax.instrument.record import Instrument
from hbjax.numerics.ragged import Ragged

DIM = 0.2
"""Light is dim if the noise of the total is this share of it. The tails grow as its square, and with less a
shape of the noise describes them."""

REACH = 5
"""A frame has this many neighbours on each side."""

LEAST_WEIGHT = 0.05
"""A frame with almost no light keeps this share of its departure, so that the map can be undone."""


def _near_sums(values: Ragged) -> Float[np.ndarray, " frames"]:
    """The sum over each frame's observed neighbours, without the frame itself."""
    from scipy.ndimage import convolve1d

    kernel = 1.0 * (np.arange(-REACH, REACH + 1) != 0)
    return values.through(lambda row: convolve1d(np.nan_to_num(row), kernel, axis=1, mode="constant")).flat


def _weights(totals: Ragged) -> Float[np.ndarray, " frames"]:
    """Each frame's total, over the mean of those around it."""
    sums = _near_sums(totals) + totals.flat
    counts = _near_sums(totals.like(1.0 * totals.present)) + 1
    return np.maximum(totals.flat * counts / np.maximum(sums, 1e-300), LEAST_WEIGHT)


def is_dim(totals: Ragged) -> bool:
    """Whether the total of both dyes changes from frame to frame by as much as `DIM`."""
    changes = np.abs(np.diff(totals.like(_weights(totals)).in_one_row()))
    return bool(np.isfinite(changes).any() and np.nanmedian(changes) > DIM * MEDIAN_NORMAL_GAP)


def steadied(ratios: Ragged, totals: Ragged) -> tuple[Instrument, float]:
    """The instrument that evens out the noise of these ratios, and the nats that it gains for white noise.

    A frame hardly moves its neighbours, so the Jacobian is the product of the scales.

    Args:
        ratios, totals: the signal and the light of both dyes, with NaN wherever nothing was observed.
    """
    light = totals.like(np.maximum(totals.flat, 0))
    near_light = _near_sums(light)
    is_scaled = light.present & (near_light > 0)
    near_ratio = _near_sums(light.like(light.flat * ratios.flat)) / np.where(is_scaled, near_light, 1)
    departures = np.where(is_scaled, ratios.flat - near_ratio, 0)
    weights = np.where(is_scaled, _weights(light), 1)
    log_jacobian = np.log(weights).sum()
    before, after = (
        ratios.like(each**2).reduce(np.add) + 1e-300 for each in (departures, weights * departures)
    )
    gain = log_jacobian + ratios.like(1.0 * is_scaled).reduce(np.add) @ np.log(before / after) / 2

    signal = ratios.like((ratios.flat + (weights - 1) * departures).astype(ratios.dtype))
    zeros = ratios.like(np.zeros_like(ratios.flat))
    return Instrument(signal, zeros, np.ones(len(ratios)), float(log_jacobian), is_steadied=True), float(gain)
