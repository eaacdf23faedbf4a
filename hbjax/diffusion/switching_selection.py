"""`hb.select_tracks`: how many states the switching tracks support.

The HMM takes jumps as independent given the states, and a state as lasting whole frames. But a spot's error
enters two jumps, and a switch falls within a frame. Extra states mimic both, and the bound would pay for
them. So each fit is judged by a likelihood that has both effects.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hbjax.diffusion.calibration import as_tracks
from hbjax.diffusion.filtering import assumed_log_likelihood, full_log_likelihood
from hbjax.diffusion.switching import TrackFit, fit_tracks, on_frames
from hbjax.diffusion.tracks import Tracks
from hbjax.results.tables import trace_levels
from hbjax.selection import comparison
from hbjax.support.checks import check_sizes
from hbjax.support.selection import Selection, by_criterion

__all__ = ["select_tracks"]


def criterion(fitted: TrackFit) -> float:
    """That of `hb.select`, plus what those effects add to the log likelihood at each track's parameters."""
    fit, tracks = fitted.fit, fitted.tracks
    if not np.isfinite(fit.elbo):
        return -np.inf
    jumps = on_frames(tracks, tracks._jumps.displacement)[0]
    variance = 2 * tracks.dt * trace_levels(fit)
    initial, transition = (
        np.asarray(part.mean, float) for part in (fit.posterior.initial, fit.posterior.transition)
    )
    error = np.minimum(fitted._optics.error**2, variance[:, fit.states.used].min(1) / 2)
    full, assumed = (
        each(jumps, initial, transition, variance, error)
        for each in (full_log_likelihood, assumed_log_likelihood)
    )
    return comparison.criterion(fit) + float(np.sum(full - assumed))


def select_tracks(
    tracks: Tracks,
    num_states: int | Iterable[int] = range(1, 5),
    *,
    localization_error: float,
    **options: Any,
) -> Selection[TrackFit]:
    """Choose the number of states for tracks that switch, by fitting each and comparing them.

    A spot's error enters two jumps, and a switch falls within a frame. Extra states mimic both effects, so
    the bound alone would choose too many. The criterion is that of `hb.select`, plus what those effects
    change in the log likelihood at the fitted parameters.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        num_states: the numbers of states to compare.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        **options: `shared`, `groups` and the options of `hb.fit`, as `hb.fit_tracks` describes.

    Returns:
        An `hb.Selection`, with a `TrackFit` for each number in `fits`, their criteria in `table`, and the one
        with the highest as `best`.

    Example:
        >>> import hbjax as hb
        >>> tracks = hb.simulate_tracks(
        ...     [1, 8], [0.5, 0.5], 32, 128, dt=0.01, localization_error=0.03, rates=[[0, 3], [3, 0]]
        ... ).tracks
        >>> selection = hb.select_tracks(tracks, [1, 2], localization_error=0.03)
        >>> selection.best.diffusion.round().tolist()  # two states, in µm²/s
        [1.0, 8.0]
    """
    tracks = as_tracks(tracks)
    sizes = check_sizes("num_states", num_states)
    fits = [fit_tracks(tracks, size, localization_error=localization_error, **options) for size in sizes]
    rows = [(each.fit.num_states, each.fit.elbo, criterion(each), each.fit.converged) for each in fits]
    return by_criterion(fits, rows)
