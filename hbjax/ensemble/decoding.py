"""The hidden states of every trace, given its posterior.

With blur the chain runs over the boundaries of frames. A frame that holds a jump is divided between its
two states by where its value lies between their levels.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbjax.chains import viterbi
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.expectation import (
    Probabilities,
    chain_of,
    emission_model_of_one,
    path_probabilities,
    path_probabilities_of_one,
)
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.steps import in_common_type
from hbjax.ensemble.traces import Traces
from hbjax.support.devices import platform_of


def _time_before_jump(posterior: HMMDistribution, frames: Frames) -> Float[Array, "frames states states"]:
    """The fraction of each frame spent in the state that it starts in, for each edge."""
    family = posterior.state_emission
    level, noise = (part.reshape(posterior.num_states, -1) for part in (family.level, family.noise))
    signal = family.signal(frames.values).reshape(len(frames.mask), 1, 1, -1)
    gap = (level[:, None] - level[None, :])[None]
    # With several channels, it is the nearest point on the line between the levels.
    direction = gap / (noise[:, None] ** 2 + noise[None, :] ** 2)[None]
    if frames.partial:
        direction = jnp.where(jnp.isnan(signal), 0, direction)
        signal = jnp.nan_to_num(signal)
    length = jnp.sum(gap * direction, -1)
    fraction = jnp.sum((signal - level[None, None, :]) * direction, -1) / jnp.where(length == 0, 1, length)
    known = (length != 0) & frames.mask[:, None, None] & ~jnp.isnan(fraction)
    return jnp.where(known, jnp.clip(fraction, 0, 1), 0.5)


def _path(posterior: HMMDistribution, frames: Frames) -> Int[Array, " frames"]:
    path = viterbi(*chain_of(posterior, frames))
    if not posterior.blur:
        return path
    before, after = path[:-1], path[1:]
    early = _time_before_jump(posterior, frames)[jnp.arange(len(after)), before, after]
    return jnp.where((early > 0.5) & (after >= 0), before, after)


def _marginals(
    posterior: HMMDistribution, frames: Frames, pairs: Probabilities
) -> Float[Array, "frames states"]:
    if not posterior.blur:
        return pairs[:, 0]
    early = _time_before_jump(posterior, frames)
    return jnp.sum(pairs * early, 2) + jnp.sum(pairs * (1 - early), 1)


def _strays(posterior: HMMDistribution, frames: Frames, pairs: Probabilities) -> Float[Array, " frames"]:
    model = emission_model_of_one(posterior)
    if not model.has_outliers:
        return jnp.zeros(len(frames.mask), frames.values.dtype)
    log_shares = model.log_signal_weights(frames.values) - model.log_weights(frames.values)
    stray = -pairs * jnp.expm1(jnp.moveaxis(log_shares, -1, 0))
    return jnp.where(frames.mask, jnp.sum(stray, (1, 2)), 0)


def _for_each_trace(posterior: HMMDistribution, frames: Frames) -> tuple[HMMDistribution, Frames]:
    # The traces' own lengths, so that one with no observation still gets a state for every frame.
    clean = dataclasses.replace(frames.cleaned(), lengths=frames.lengths)
    frames, posterior = in_common_type(clean, posterior)
    return posterior.per_trace(len(frames.lengths)), frames


@jax.jit
def paths_on(posterior: HMMDistribution, frames: Frames) -> Int[Array, "traces frames"]:
    """`best_paths`, for frames that may have `log_steps`."""
    return jax.vmap(_path)(*_for_each_trace(posterior, frames))


def _from_probabilities(decode: Callable) -> Callable:
    """`decode` for every trace. With no `platform` it takes the log-space scan, which is slower, but compiles
    in a quarter of the time, and reads `log_steps`."""

    def each(posterior: HMMDistribution, frames: Frames, platform: str | None = None) -> Array:
        given = _for_each_trace(posterior, frames)
        if platform is None:
            return jax.vmap(decode)(*given, jax.vmap(path_probabilities_of_one)(*given))
        return jax.vmap(decode)(*given, path_probabilities(*given, platform))

    each.__name__ = decode.__name__
    return jax.jit(each, static_argnames="platform")


marginals_on, strays_on = map(_from_probabilities, (_marginals, _strays))


def best_paths(posterior: HMMDistribution, traces: Traces) -> Int[Array, "traces frames"]:
    """Find the most probable state path of every trace by the Viterbi algorithm.

    It runs on the expected log-weights of each trace's posterior. With blur, a frame that holds a jump gets
    the state that fills most of it.

    Args:
        posterior: the posteriors, with a leading axis of N traces, or one distribution for all.
        traces: the data.

    Returns:
        The state of each frame, `[N, T]`, numbered from 0, with -1 on padding.
    """
    return paths_on(posterior, Frames.raw(traces))


def state_probabilities(posterior: HMMDistribution, traces: Traces) -> Float[Array, "traces frames states"]:
    """Compute the posterior probability of each state at every frame by forward-backward.

    With blur, a frame that holds a jump is divided between its two states by where its value lies between
    their levels.

    Args:
        posterior: the posteriors, with a leading axis of N traces, or one distribution for all.
        traces: the data.

    Returns:
        The probabilities, `[N, T, K]`, which sum to 1 over the states and are 0 on padding.
    """
    return marginals_on(posterior, Frames.raw(traces), platform_of((posterior, traces)))


def outlier_probabilities(posterior: HMMDistribution, traces: Traces) -> Float[Array, "traces frames"]:
    """Compute the posterior probability that each frame is an outlier.

    Args:
        posterior: the posteriors, with a leading axis of N traces, or one distribution for all.
        traces: the data.

    Returns:
        The probabilities, `[N, T]`. They are 0 on missing frames and padding, and everywhere if the model has
        no `outliers`.
    """
    return strays_on(posterior, Frames.raw(traces), platform_of((posterior, traces)))
