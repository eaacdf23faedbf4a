"""Ensembles drawn from the hierarchical model."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.chains import sample_path
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.outliers import RELATIVE_WIDTHS, Outliers, broad_quantile
from hbjax.ensemble.traces import Traces
from hbjax.numerics.trees import align, as_key, take


class Simulation(NamedTuple):
    """Simulated traces and the truth behind them, as `hb.simulate` returns them.

    Attributes:
        traces: the simulated data.
        states: the hidden paths, `[N, T]`, with -1 on padding. With blur, each frame has the state that fills
            most of it.
        initial: the probabilities of the first state that each trace drew, `[N, K]`.
        transition: the transition matrix per frame that each trace drew, `[N, K, K]`, with row = from.
        emission: the emission parameters that each trace drew, as the family's `sample` returns them, with
            `[N, L]` in front for L levels.
    """

    traces: Traces
    states: Int[Array, "traces frames"]
    initial: Float[Array, "traces states"]
    transition: Float[Array, "traces states states"]
    emission: Any


def with_outliers(key: PRNGKeyArray, outliers: Outliers, values: Array) -> Array:
    """The values, with some replaced by outliers."""
    share_key, source_key, value_key = jax.random.split(key, 3)
    source = jax.random.categorical(
        source_key, jnp.log(outliers.shares.sample(share_key)), shape=values.shape
    )
    widths = outliers.width * jnp.array((0, *RELATIVE_WIDTHS), values.dtype)[source]
    wild = outliers.centre + widths * broad_quantile(
        jax.random.uniform(value_key, values.shape, values.dtype, -1, 1)
    )
    return jnp.where(source > 0, wild, values)


def _emit(
    key: PRNGKeyArray, source: HMMDistribution, emission: Any, levels: Array, given: Array | None
) -> Array:
    """A frame on each of these levels, under one trace's parameters."""
    family = source.emission
    of_frames = take(emission, levels)
    if source.noise_shape is not None:
        return of_frames.mean + take(source.noise_shape, levels).sample(key, of_frames.precision**-0.5)
    return family.emit(key, of_frames) if given is None else family.emit_given(key, of_frames, given)


def _with_blur(
    key: PRNGKeyArray, source: HMMDistribution, emission: Any, path: Array, given: Array | None
) -> tuple[Array, Array]:
    """The values and the main states of the frames between the boundaries of `path`."""
    before_key, after_key, time_key = jax.random.split(key, 3)
    levels = jnp.asarray(source.level_index)[path]
    first, last = levels[:-1], levels[1:]
    # A jump after the exposure leaves all of the frame to the first state.
    early = jnp.minimum(jax.random.uniform(time_key, first.shape, source.dtype) / source.exposure, 1)

    def between(before: Array, after: Array) -> Array:
        fraction = align(early, before)
        return jnp.where(align(first == last, before), after, fraction * before + (1 - fraction) * after)

    if source.emission.continuous.all():
        before = _emit(before_key, source, emission, first, given)
        values = between(before, _emit(after_key, source, emission, last, given))
    else:  # Counts are drawn at the frame's mean rate.
        rates = jax.tree.map(between, take(emission, first), take(emission, last))
        values = _emit(after_key, source, rates, jnp.arange(len(first)), given)
    return values, jnp.where((early > 0.5) & (path[1:] >= 0), path[:-1], path[1:])


@functools.partial(jax.jit, static_argnums=3)
def draw_ensemble(
    key: PRNGKeyArray,
    prior: HMMDistribution,
    lengths: Array,
    num_frames: int,
    given: Array | None = None,
    log_steps: Array | None = None,
) -> tuple:
    """The padded values and the other fields of a `Simulation`. `log_steps` are those of `Frames`."""

    def one(
        key: PRNGKeyArray, source: HMMDistribution, length: Array, frames: Array | None, steps: Array | None
    ) -> tuple:
        *keys, path_key, noise_key = jax.random.split(key, 5)
        parts = source.initial, source.transition, source.emission
        initial, transition, emission = (part.sample(k) for part, k in zip(parts, keys, strict=True))
        flat = jnp.zeros((num_frames + source.blur, source.num_states), initial.dtype)
        # A GPU's compiler would otherwise spend seconds on folding this constant, and log errors about it.
        flat = jax.lax.optimization_barrier(flat)
        steps = jnp.log(transition) if steps is None else steps[1 - source.blur :]
        states = sample_path(jnp.log(initial), steps, flat, None, length + source.blur, key=path_key)
        if source.blur:
            values, states = _with_blur(noise_key, source, emission, states, frames)
        else:
            values = _emit(noise_key, source, emission, jnp.asarray(source.level_index)[states], frames)
        if source.outliers is not None:
            values = with_outliers(jax.random.fold_in(key, 5), source.outliers, values)
        if source.clipping is not None:
            values = jnp.clip(values, source.clipping[0], source.clipping[1])
        return jnp.where(align(states >= 0, values), values, 0), states, initial, transition, emission

    keys = jax.random.split(key, len(lengths))
    return jax.vmap(one)(keys, prior.per_trace(len(lengths)), lengths, given, log_steps)


def simulate(
    prior: HMMDistribution,
    num_traces: int,
    num_frames: int | Int[ArrayLike, " traces"],
    *,
    key: int | PRNGKeyArray = 0,
    dt: float | None = None,
    given: ArrayLike | None = None,
) -> Simulation:
    """Simulate traces from a hierarchical HMM.

    Each trace draws its own parameters from the prior, then its state path, then its observations.

    Args:
        prior: the distribution of the parameters, one for all traces or with a leading axis of N.
        num_traces: the number of traces, N.
        num_frames: the length of every trace, or of each, `[N]`. It sets a shape, so it cannot be traced.
        key: an integer seed or a JAX random key.
        dt: the frame time to record in the traces, in seconds. It does not change the draws. None leaves it
            unknown.
        given: frames that hold the columns that the family does not draw, such as `(0, 50)` for a binomial
            out of 50. They broadcast against `[N, T, columns]`. None suits a family that draws them all.

    Returns:
        The `traces`, their hidden `states`, and the parameters that each drew.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> simulation = hb.simulate(hb.examples.prior(), num_traces=30, num_frames=120, dt=0.1)
        >>> simulation.traces.values.shape, simulation.states.shape
        ((30, 120), (30, 120))
        >>> print(np.asarray(simulation.emission.mean).mean(0).round(1))  # The levels that the traces drew.
        [0.3 0.7]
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
    if given is not None:
        shape = (num_traces, int(lengths.max()), *prior.emission.frame_shape)
        given = jnp.broadcast_to(jnp.asarray(given, prior.dtype), shape)
    values, *truth = draw_ensemble(as_key(key), prior, lengths, int(lengths.max()), given)
    return Simulation(Traces(values, None, lengths, dt), *truth)
