"""A first look at a signal and its inputs, on the host: their units, and slopes for a fit to start from."""

import numpy as np
from jaxtyping import Float

from hbjax.families.survey import Survey, survey_signal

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
    shift, scale = np.append(signal.shift, inputs.mean(0)), np.append(signal.scale, inputs.std(0))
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
