"""Whether the frames at jumps lie between the levels, as camera blur would put them.

Take five frames of which the first two are nearest to one level and the last two to a neighbouring one,
and let u be the position of the middle frame, from 0 on one level to 1 on the other. That frame had no part
in the choice. So if it is on either level, u (1 - u) has the mean -(noise / gap)^2, whereas a jump at an
even time within it adds 1/6. Only neighbouring levels are used, since a real state may lie between others.
"""

import numpy as np
from jaxtyping import Float

from hbjax.numerics.ragged import Ragged

MIN_GAP = 3.0
"""Levels that are fewer noises apart than this cannot show blur."""

MIN_EXCESS = 0.02
"""The least mean excess of u (1 - u) that counts. A full exposure gives about 0.08."""

MIN_SIGNIFICANCE = 3.5
"""The least size of that mean, in standard errors."""

MIN_JUMPS = 20
"""With fewer jumps than this, their standard error is not to be trusted."""


def shows_blur(
    signal: Ragged,
    levels: Float[np.ndarray, "traces levels"],
    noises: Float[np.ndarray, "traces levels"],
) -> bool:
    """`signal` is NaN where unobserved. `levels` and `noises` are each trace's own."""
    order = np.argsort(levels, 1)
    levels, noises = (np.take_along_axis(part, order, 1) for part in (levels, noises))
    values = signal.flat
    nearest = np.zeros(values.shape, np.int8)
    for border in ((levels[:, 1:] + levels[:, :-1]) / 2).T:
        nearest += values > np.repeat(border, signal.lengths)
    nearest[np.isnan(values)] = -9
    before = nearest[1:-3]
    after = nearest[3:-1]
    steady = (nearest[:-4] == before) & (nearest[4:] == after) & (nearest[2:-2] >= 0)
    in_one_trace = signal.time[4:] >= 4
    first = np.flatnonzero(steady & in_one_trace & (np.abs(after - before) == 1))
    trace = signal.owner[first]
    i = before[first]
    j = after[first]
    gap, variance = levels[trace, j] - levels[trace, i], (noises[trace, i] ** 2 + noises[trace, j] ** 2) / 2
    clear = gap**2 > MIN_GAP**2 * variance
    if clear.sum() < MIN_JUMPS:
        return False
    # Clipped far from both levels, so that no outlier decides.
    u = np.clip((values[first + 2] - levels[trace, i])[clear] / gap[clear], -1, 2)
    excess = u * (1 - u) + variance[clear] / gap[clear] ** 2
    return bool(excess.mean() > max(MIN_EXCESS, MIN_SIGNIFICANCE * excess.std() / np.sqrt(len(excess))))
