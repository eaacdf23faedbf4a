"""What a fit says of each trace in each state, for the tables and the figures."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble.traces import observed_frames, observed_values
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import take_on_host
from hbjax.results.record import FitRecord
from hbjax.support.checks import check_whole_number


def one_channel(fit: FitRecord, levels: Any, channel: int | None = None) -> Float[np.ndarray, "..."]:
    """Levels or a signal as one number each: that of a channel, or else the one that orders the states."""
    family, levels = fit.prior.emission, np.asarray(levels, float)
    if channel is None:
        return family.rank(levels)
    index = check_whole_number("channel", channel, 0, family.sources.size - 1)
    return levels[..., index] if family.sources.ndim else levels


def signal_of(fit: FitRecord, channel: int | None = None) -> Ragged:
    """`one_channel` of the data, with NaN wherever nothing was observed."""
    return observed_values(fit.traces).through(
        lambda row: one_channel(fit, fit.prior.emission.signal(row), channel)
    )


def own_levels(fit: FitRecord) -> Float[np.ndarray, "traces states ..."]:
    """Each trace's level in each state."""
    return np.asarray(fit.posterior.emission.level, float)[:, fit.posterior.level_index]


def own_noises(fit: FitRecord) -> Float[np.ndarray, "traces states ..."]:
    """Each trace's noise in each state."""
    family, frames = fit.posterior.emission, observed_frames(fit.traces)
    noise, shape = np.asarray(family.noise, float) * family.noise_factor(frames), fit.posterior.noise_shape
    return (noise if shape is None else np.asarray(take_on_host(shape, ...).deviation(noise)))[
        :, fit.posterior.level_index
    ]


def frames_in_states(fit: FitRecord) -> Int[np.ndarray, "traces states"]:
    """How many frames each trace's best path spends in each state, missing ones included."""
    return np.array([np.bincount(path, minlength=fit.num_states) for path in fit.paths()])
