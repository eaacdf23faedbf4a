"""Ensembles drawn from the hierarchical model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.chains import sample_path
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.traces import Traces
from hbjax.numerics.trees import align, as_key, take


class Simulation(NamedTuple):
    """Simulated traces and the truth behind them.

    Attributes:
        traces: the data.
        states: the hidden paths, with -1 on padding.
        initial, transition, emission: the parameters that each trace drew.
    """

    traces: Traces
    states: Int[Array, "traces frames"]
    initial: Float[Array, "traces states"]
    transition: Float[Array, "traces states states"]
    emission: Any


@functools.partial(jax.jit, static_argnums=3)
def _draw(key: PRNGKeyArray, prior: HMMDistribution, lengths: Array, num_frames: int) -> tuple:
    def one(key: PRNGKeyArray, source: HMMDistribution, length: Array) -> tuple:
        *keys, path_key, noise_key = jax.random.split(key, 5)
        initial, transition, emission = (part.sample(k) for part, k in zip(source.parts, keys, strict=True))
        flat = jnp.zeros((num_frames, source.num_states), initial.dtype)
        states = sample_path(jnp.log(initial), jnp.log(transition), flat, None, length, key=path_key)
        values = source.emission.emit(noise_key, take(emission, states))
        return jnp.where(align(states >= 0, values), values, 0), states, initial, transition, emission

    return jax.vmap(one)(jax.random.split(key, len(lengths)), prior.per_trace(len(lengths)), lengths)


def simulate(
    prior: HMMDistribution,
    num_traces: int,
    num_frames: int | Int[ArrayLike, " traces"],
    *,
    key: int | PRNGKeyArray = 0,
    dt: float | None = None,
) -> Simulation:
    """Draw each trace's parameters from the prior, then its path, then its observations.

    Args:
        prior: one distribution for all traces, or one for each.
        num_traces: N.
        num_frames: the length of every trace, or of each. It sets a shape, so it cannot be traced.
        key: an integer or a JAX key.
        dt: the frame time to record, in seconds.
    """
    lengths = np.asarray(num_frames)
    if num_traces < 1 or lengths.shape not in ((), (num_traces,)):
        raise ValueError(
            f"Give at least one trace, and one length for all or one for each; got num_traces={num_traces} "
            f"and num_frames of shape {lengths.shape}."
        )
    if lengths.dtype.kind not in "iu" or lengths.min() < 1:
        raise ValueError(f"num_frames must be whole numbers of at least 1; got {num_frames!r}.")
    lengths = np.broadcast_to(lengths, num_traces).astype(np.int32)
    values, *truth = _draw(as_key(key), prior, lengths, int(lengths.max()))
    return Simulation(Traces(values, None, lengths, dt), *truth)
