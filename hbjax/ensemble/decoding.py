"""The hidden states of every trace, given its posterior.

With blur the chain runs over the boundaries of frames. A frame that holds a jump is divided between its
two states by where its value lies between their levels.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hbjax.chains import forward_backward, viterbi
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.expectation import chain_of, emission_model_of_one
from hbjax.ensemble.steps import in_common_type
from hbjax.ensemble.traces import Frames, Traces


def _time_before_jump(posterior: HMMDistribution, frames: Frames) -> Float[Array, "frames states states"]:
    """The fraction of each frame spent in the state that it starts in, for each edge."""
    level = posterior.state_emission.level
    gap = (level[:, None] - level[None, :])[None]
    fraction = (frames.values[:, None, None] - level[None, None, :]) / jnp.where(gap == 0, 1, gap)
    return jnp.where((gap != 0) & frames.mask[:, None, None], jnp.clip(fraction, 0, 1), 0.5)


def _path(posterior: HMMDistribution, frames: Frames) -> Int[Array, " frames"]:
    path = viterbi(*chain_of(posterior, frames))
    if not posterior.blur:
        return path
    before, after = path[:-1], path[1:]
    early = _time_before_jump(posterior, frames)[jnp.arange(len(after)), before, after]
    return jnp.where((early > 0.5) & (after >= 0), before, after)


def _marginals(posterior: HMMDistribution, frames: Frames) -> Float[Array, "frames states"]:
    chain = forward_backward(*chain_of(posterior, frames))
    if not posterior.blur:
        return chain.marginals
    early = _time_before_jump(posterior, frames)
    return jnp.sum(chain.transition_counts * early, 2) + jnp.sum(chain.transition_counts * (1 - early), 1)


def _strays(posterior: HMMDistribution, frames: Frames) -> Float[Array, " frames"]:
    chain = forward_backward(*chain_of(posterior, frames))
    probabilities = chain.transition_counts if posterior.blur else chain.marginals[:, None]
    _, counts = emission_model_of_one(posterior).sums(frames.values, jnp.moveaxis(probabilities, 0, -1))
    return (
        jnp.zeros(frames.mask.shape, probabilities.dtype)
        if counts is None
        else jnp.where(frames.mask, jnp.sum(counts[1:], 0), 0)
    )


def _for_each_trace(decode: Callable) -> Callable[[HMMDistribution, Frames], Array]:
    def each(posterior: HMMDistribution, frames: Frames) -> Array:
        # The traces' own lengths, so that one with no observation still gets a state for every frame.
        clean = frames.cleaned()
        frames, posterior = in_common_type(Frames(clean.values, clean.mask, frames.lengths), posterior)
        return jax.vmap(decode)(posterior.per_trace(len(frames.lengths)), frames)

    each.__name__ = decode.__name__
    return jax.jit(each)


paths_on, marginals_on, strays_on = map(_for_each_trace, (_path, _marginals, _strays))


def best_paths(posterior: HMMDistribution, traces: Traces) -> Int[Array, "traces frames"]:
    """Each trace's Viterbi path under its expected log-weights, with -1 on padding."""
    return paths_on(posterior, Frames.raw(traces))


def state_probabilities(posterior: HMMDistribution, traces: Traces) -> Float[Array, "traces frames states"]:
    """Each frame's state probabilities, with zeros on padding."""
    return marginals_on(posterior, Frames.raw(traces))


def outlier_probabilities(posterior: HMMDistribution, traces: Traces) -> Float[Array, "traces frames"]:
    """The probability that each frame is an outlier, with zeros where nothing was observed."""
    return strays_on(posterior, Frames.raw(traces))
