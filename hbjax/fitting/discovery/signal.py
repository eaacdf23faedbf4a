"""What kind of signal the traces hold: photon counts, or real numbers."""

from typing import NamedTuple

import numpy as np

from hbjax.ensemble import Traces
from hbjax.families import BetaBinomial, GammaPoisson
from hbjax.families.choosing import Emission
from hbjax.families.emission import is_count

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
