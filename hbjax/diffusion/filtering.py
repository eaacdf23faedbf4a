"""The likelihood of switching tracks with two effects that the HMM leaves out.

A spot's error enters two jumps, and a switch falls within a frame.
"""

import numpy as np
from jaxtyping import Float

Jumps = Float[np.ndarray, "tracks frames dimensions"]
PerState = Float[np.ndarray, "tracks states"]
PerEdge = Float[np.ndarray, "tracks states states"]
PerTrack = Float[np.ndarray, " tracks"]

SWITCH_TIMES = (np.arange(6) + 0.5) / 6
"""The fractions of a frame at which a switch is taken to fall."""


def filtered_log_likelihood(
    jumps: Float[np.ndarray, "tracks frames dimensions"],
    initial: Float[np.ndarray, "tracks states"],
    transition: Float[np.ndarray, "tracks states states"],
    motion: Float[np.ndarray, "tracks states states times"],
    error: Float[np.ndarray, " tracks"],
) -> Float[np.ndarray, " tracks"]:
    """By a Gaussian-sum filter: for each state, the last spot's error is kept as one Gaussian.

    `jumps` is NaN where missing. `motion` is the true jump's variance on each edge, for each equally likely
    time of the switch, and `error` is the variance of a spot's error.
    """
    seen = ~np.isnan(jumps[..., 0])
    size = jumps.shape[-1]
    ends = seen.shape[1] - np.argmax(seen[:, ::-1], 1)
    total = np.zeros(len(jumps))
    probabilities = initial.copy()
    means = np.zeros((*initial.shape, size))
    variances = error[:, None] * np.ones(initial.shape)
    for time in range(ends.max()):
        n = np.flatnonzero(ends > time)
        known, spot_error = seen[n, time, None, None, None], error[n, None, None, None]
        surprise = np.nan_to_num(jumps[n, time])[:, None] + means[n]
        variance = motion[n] + spot_error + variances[n, :, None, None]
        squares = np.sum(surprise**2, -1)[..., None, None]
        logs = np.where(known, -(squares / variance + size * np.log(2 * np.pi * variance)) / 2, 0)
        logs = (
            logs + np.log((probabilities[n, :, None] * transition[n] + 1e-300) / motion.shape[-1])[..., None]
        )
        peak = logs.max((1, 2, 3), keepdims=True)
        weights = np.exp(logs - peak) + 1e-300
        arriving = weights.sum((1, 3))
        gain = known * spot_error / variance
        shares = weights / arriving[:, None, :, None]
        means[n] = np.einsum("nij,nid->njd", np.sum(shares * gain, -1), surprise)
        second = np.sum(shares * (spot_error * (1 - gain) + gain**2 * squares / size), (1, 3))
        variances[n] = second - np.mean(means[n] ** 2, -1)
        probabilities[n] = arriving / arriving.sum(1, keepdims=True)
        total[n] += peak.ravel() + np.log(arriving.sum(1))
    return total


def full_log_likelihood(
    jumps: Jumps, initial: PerState, transition: PerEdge, variance: PerState, error: PerTrack
) -> PerTrack:
    """With both effects. `variance` is that of a whole jump, and includes the `error` of two spots."""
    motion = np.maximum(variance - 2 * error[:, None], 0)
    blurred = motion[:, :, None, None] * SWITCH_TIMES + motion[:, None, :, None] * (1 - SWITCH_TIMES)
    return filtered_log_likelihood(jumps, initial, transition, blurred, error)


def assumed_log_likelihood(
    jumps: Jumps, initial: PerState, transition: PerEdge, variance: PerState, error: PerTrack
) -> PerTrack:
    """With neither, as the HMM has it."""
    return filtered_log_likelihood(jumps, initial, transition, variance[:, :, None, None], 0 * error)
