"""`hb.select_tracks`: how many states the switching tracks support.

The HMM takes jumps as independent given the states, and a state as lasting whole frames. But a spot's error
enters two jumps, and a switch falls within a frame. Extra states mimic both, and the bound would pay for
them. So each fit is judged by a likelihood that has both effects.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from hbjax.diffusion.switching import TrackFit, fit_tracks, on_frames
from hbjax.diffusion.tracks import Tracks
from hbjax.fitting import selection
from hbjax.results.per_trace import own_levels
from hbjax.support.checks import check_sizes
from hbjax.support.selection import Selection, by_criterion

__all__ = ["select_tracks"]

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
    seen, size = ~np.isnan(jumps[..., 0]), jumps.shape[-1]
    ends, total, probabilities = (
        seen.shape[1] - np.argmax(seen[:, ::-1], 1),
        np.zeros(len(jumps)),
        initial.copy(),
    )
    means, variances = np.zeros((*initial.shape, size)), error[:, None] * np.ones(initial.shape)
    for time in range(ends.max()):
        n = np.flatnonzero(ends > time)
        known, own = seen[n, time, None, None, None], error[n, None, None, None]
        surprise = np.nan_to_num(jumps[n, time])[:, None] + means[n]
        variance = motion[n] + own + variances[n, :, None, None]
        squares = np.sum(surprise**2, -1)[..., None, None]
        logs = np.where(known, -(squares / variance + size * np.log(2 * np.pi * variance)) / 2, 0)
        logs = (
            logs + np.log((probabilities[n, :, None] * transition[n] + 1e-300) / motion.shape[-1])[..., None]
        )
        peak = logs.max((1, 2, 3), keepdims=True)
        weights = np.exp(logs - peak) + 1e-300
        arriving, gain = weights.sum((1, 3)), known * own / variance
        shares = weights / arriving[:, None, :, None]
        means[n] = np.einsum("nij,nid->njd", np.sum(shares * gain, -1), surprise)
        second = np.sum(shares * (own * (1 - gain) + gain**2 * squares / size), (1, 3))
        variances[n] = second - np.mean(means[n] ** 2, -1)
        probabilities[n] = arriving / arriving.sum(1, keepdims=True)
        total[n] += peak.ravel() + np.log(arriving.sum(1))
    return total


def criterion(found: TrackFit) -> float:
    """That of `hb.select`, plus what those effects add to the log likelihood at each track's parameters."""
    fit, tracks = found.fit, found.tracks
    if not np.isfinite(fit.elbo):
        return -np.inf
    jumps, variance = on_frames(tracks, tracks._jumps.displacement)[0], 2 * tracks.dt * own_levels(fit)
    chain = [np.asarray(part.mean, float) for part in (fit.posterior.initial, fit.posterior.transition)]
    error = np.minimum(found._optics.error**2, variance[:, fit.states.used].min(1) / 2)
    motion = np.maximum(variance - 2 * error[:, None], 0)
    blurred = motion[:, :, None, None] * SWITCH_TIMES + motion[:, None, :, None] * (1 - SWITCH_TIMES)
    full = filtered_log_likelihood(jumps, chain[0], chain[1], blurred, error)
    assumed = filtered_log_likelihood(jumps, chain[0], chain[1], variance[:, :, None, None], 0 * error)
    return selection.criterion(fit) + float(np.sum(full - assumed))


def select_tracks(
    tracks: Tracks,
    num_states: int | Iterable[int] = range(1, 5),
    *,
    localization_error: float,
    **options: Any,
) -> Selection[TrackFit]:
    """Fit each number of states, and compare them. The other options go to `hb.fit_tracks`."""
    sizes = check_sizes("num_states", num_states)
    fits = [fit_tracks(tracks, size, localization_error=localization_error, **options) for size in sizes]
    rows = [(each.fit.num_states, each.fit.elbo, criterion(each), each.fit.converged) for each in fits]
    return by_criterion(fits, rows)
