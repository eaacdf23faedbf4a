"""A first look at a real-valued signal and at any inputs, on the host: robust units, noise and slopes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

MIN_RELATIVE_NOISE = 1e-4
"""The floor on a learned noise, as a fraction of the data's scale. Without one, a state that sits
on identical values has an infinite bound."""

CLEAR_GAP = 4.0
"""Clusters of values stand apart if the empty gaps between them are this many times their scatter."""

# The median of |x - y| for two standard normal values.
MEDIAN_NORMAL_GAP = 0.9539


class Survey(NamedTuple):
    """The standard units and the rough noise of a data set, as `AbstractEmission.survey` finds them.

    A fit runs on `(x - shift) / scale`. Each field is one number, or has an entry for each column of a frame.
    `noise` has one for each channel.

    Attributes:
        shift: the value that becomes 0, in the data's units.
        scale: the distance that becomes 1, in the data's units.
        noise: a guess at the standard deviation within a state, in standard units.
        min_noise: the least such deviation that the data can resolve, in standard units.
    """

    shift: Any = 0.0
    scale: Any = 1.0
    noise: Any = 1.0
    min_noise: Any = 0.0

    @classmethod
    def _joined(cls, parts: Iterable["Survey"]) -> Survey:
        """The surveys of columns that lie side by side. Each has an entry for all of its own."""
        return cls(*(np.hstack(entries).astype(float) for entries in zip(*parts, strict=True)))


def _noise_in_clusters(values: np.ndarray, num_states: int) -> float:
    """The scatter within so many clusters of the values, or infinity unless they stand clearly apart.

    It needs no order of the frames, so it holds where nearly every frame jumps.
    """
    if num_states < 2:
        return np.inf
    sample = np.quantile(values, np.linspace(0.01, 0.99, 500))
    borders = np.sort(np.argsort(np.diff(sample))[1 - num_states :]) + 1
    clusters = np.split(sample, borders)
    scatter = np.sqrt(sum(len(cluster) * cluster.var() for cluster in clusters) / len(sample))
    is_clear = np.diff(sample)[borders - 1].min() > CLEAR_GAP * scatter
    return float(scatter) if is_clear and scatter > 0 else np.inf


def survey_signal(values: Float[np.ndarray, "traces frames"], num_states: int) -> Survey:
    """Centre on the median and scale by half the central 90%, so that outliers set neither."""
    seen = values[~np.isnan(values)].astype(np.float64)
    low, centre, high = np.quantile(seen, [0.05, 0.5, 0.95])
    scale = (high - low) / 2 or np.ptp(seen) / 2 or abs(centre) or 1.0

    # Data on a grid, such as counts, resolve no noise below that of rounding to the grid.
    gaps = np.diff(np.unique(seen))
    rounding = gaps.min() / np.sqrt(12) if gaps.size >= num_states else 0.0
    min_noise = max(MIN_RELATIVE_NOISE, rounding / scale)

    # Most frames share a state with the frame before, so the typical jump is noise.
    jumps = np.abs(np.diff(values, axis=1))
    jumps = jumps[~np.isnan(jumps)]
    typical = np.median(jumps) / MEDIAN_NORMAL_GAP / scale if jumps.size else 0.0
    noise = max(min(typical or 0.5 / num_states, _noise_in_clusters(seen, num_states) / scale), min_noise)
    return Survey(float(centre), float(scale), float(noise), float(min_noise))


WINDOW = 9
"""Slopes are judged about the mean of this many frames, which takes out the jumps between levels."""

MIN_INDEPENDENCE = 1e-5
"""Inputs are refused if their correlation matrix has an eigenvalue below this."""


def survey_regression(values: Float[np.ndarray, "traces frames columns"], num_states: int) -> Survey:
    """The signal gets its usual units, and each input is centred on its mean and scaled by its deviation."""
    signal = survey_signal(values[..., 0], num_states)
    inputs = values[~np.isnan(values).any(-1)][:, 1:].astype(float)
    if (constant := np.ptp(inputs, 0) == 0).any():
        raise ValueError(
            f"The input in column {np.argmax(constant) + 1} is constant, so it has no slope apart from the "
            "level. Leave it out."
        )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(inputs.T)))[0] < MIN_INDEPENDENCE:
        raise ValueError(
            "One input follows from the others, so their slopes cannot be told apart. Leave one out."
        )
    ones = np.ones(values.shape[-1])
    shift = np.append(signal.shift, inputs.mean(0))
    scale = np.append(signal.scale, inputs.std(0))
    return Survey(shift, scale, signal.noise * ones, signal.min_noise * ones)


def local_slopes(frames: Float[np.ndarray, "... columns"]) -> Float[np.ndarray, "... columns"]:
    """The signal, and for each input its covariance with the signal near that frame, over its whole variance.

    An input that changes slowly gets a slope near zero, which leaves the signal's changes to the levels.
    """
    from scipy.ndimage import uniform_filter1d

    series = np.atleast_2d(frames).astype(float)
    whole = ~np.isnan(series).any(-1, keepdims=True)
    sums, counts = (uniform_filter1d(part, WINDOW, -2) for part in (np.where(whole, series, 0), 1.0 * whole))
    offsets = series - sums / np.where(whole, counts, np.nan)
    variances = series[whole[..., 0]].var(0) if whole.any() else 1.0
    slopes = offsets[..., :1] * offsets / np.where(variances > 0, variances, np.inf) * WINDOW / (WINDOW - 1)
    return np.concatenate([series[..., :1], slopes[..., 1:]], -1).reshape(frames.shape).astype(frames.dtype)
