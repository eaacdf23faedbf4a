"""The hidden states of every trace, given its posterior."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float, Int

from hbjax.chains import forward_backward, viterbi
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.expectation import chain_weights
from hbjax.ensemble.traces import Frames, Traces


def _marginals(*chain: Array) -> Array:
    return forward_backward(*chain).marginals


@functools.partial(jax.jit, static_argnums=0)
def _each_trace(decode: Callable, posterior: HMMDistribution, frames: Frames, lengths: Array) -> Any:
    def one(posterior: HMMDistribution, values: Array, mask: Array, length: Array) -> Any:
        return decode(*chain_weights(posterior, values), mask, length)

    return jax.vmap(one)(posterior.per_trace(len(lengths)), frames.values, frames.mask, lengths)


def best_paths(posterior: HMMDistribution, traces: Traces) -> Int[Array, "traces frames"]:
    """Each trace's Viterbi path under its expected log-weights, with -1 on padding."""
    return _each_trace(viterbi, posterior, Frames.of(traces), traces.lengths)


def state_probabilities(posterior: HMMDistribution, traces: Traces) -> Float[Array, "traces frames states"]:
    """Each frame's state probabilities, with zeros on padding."""
    return _each_trace(_marginals, posterior, Frames.of(traces), traces.lengths)
