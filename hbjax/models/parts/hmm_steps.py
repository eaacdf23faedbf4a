"""Baum-Welch for any family: the tuned forward-backward for values, and the exact one for derivatives."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.chains import forward_backward, sample_path
from hbjax.chains.batched import Weighed, forward_backward_batched, is_exact
from hbjax.chains.lanes import Spans, plan_lanes
from hbjax.models.parts import mixture_steps
from hbjax.models.parts.mixture_steps import Mixture
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics.trees import align, repeat, take
from hbjax.support.checks import check_whole_number
from hbjax.support.devices import platform_of


@final
class HMM(eqx.Module):
    """A hidden Markov model with K states and point estimates of its parameters.

    `hmm.gaussian` and `hmm.discrete` make one from known parameters.

    Attributes:
        initial: the probabilities of the first state, `[K]`.
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        emission: a `Mixture` with a component for each state. Its `means` and `parameters` describe what they
            emit.
    """

    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    emission: Mixture

    def _log_chain(self) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
        return log_of(self.initial), log_of(self.transition)

    def _log_weights(self, data: Sequences) -> Float[Array, "sequences frames states"]:
        return data.by_sequence(mixture_steps.score(self.emission, data.rows).log_weights.T)


def log_of(probabilities: Array) -> Array:
    """With no derivative in what is impossible."""
    return jnp.where(probabilities > 0, jnp.log(jnp.where(probabilities > 0, probabilities, 1)), -jnp.inf)


def normalized(counts: Array, otherwise: Array) -> Array:
    """Along the last axis. A row with no count keeps its probabilities."""
    totals = jnp.sum(counts, -1, keepdims=True)
    seen = totals > jnp.finfo(counts.dtype).tiny ** 0.5
    return jnp.where(seen, counts / jnp.where(seen, totals, 1), otherwise)


def sample_paths(
    initial: Array, transition: Array, num_sequences: int, num_frames: int, key: PRNGKeyArray
) -> Array:
    """Draws from a chain, `[sequences, frames]`."""
    flat = jnp.zeros((check_whole_number("num_frames", num_frames, 1), len(initial)), initial.dtype)
    keys = jax.random.split(key, check_whole_number("num_sequences", num_sequences, 1))
    return jax.vmap(lambda key: sample_path(jnp.log(initial), jnp.log(transition), flat, key=key))(keys)


class Counts(NamedTuple):
    """The log likelihood and the expected statistics, summed over the sequences."""

    log_likelihood: Float[Array, ""]
    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    emission: Any


class _Emitter(NamedTuple):
    """The `chains.batched.Emitter` of one set of states, laid out as `[states, 1]`."""

    family: Any
    parameters: Any

    @property
    def on_edges(self) -> bool:
        return False

    def on_lanes(self, chains: Array) -> _Emitter:
        return self

    def weights(self, row: Array) -> tuple[Array, Array]:
        logs = self.family.log_likelihood(self.parameters, row[None])
        peak = jnp.max(logs, 0, keepdims=True)
        return jnp.exp(logs - peak)[None], peak

    def sums(self, frames: Weighed, shares: Array) -> Any:
        terms = self.family.statistics(frames.row[None])
        return jax.tree.map(lambda term: align(shares[0], term) * term, terms)


def _exactly(model: HMM, data: Sequences) -> Counts:
    logs, statistics = mixture_steps.score(model.emission, data.rows)
    chains = jax.vmap(forward_backward, (None, None, 0, 0, 0))(
        *model._log_chain(), data.by_sequence(logs.T), data.observed, data.ends
    )
    responsibilities = chains.marginals.reshape(-1, len(logs)).T * data.rows.weights[None]
    sums = (
        jnp.sum(part, 0) for part in (chains.log_normalizer, chains.marginals[:, 0], chains.transition_counts)
    )
    return Counts(*sums, statistics(responsibilities))  # type: ignore[call-arg]


@jax.custom_jvp
def expect(model: HMM, data: Sequences) -> Counts:
    (count, size), family = data.observed.shape, model.emission.posterior.emission
    emitter = _Emitter(*take((family, model.emission.parameters), (slice(None), None)))
    spans = Spans.of_padded(data.values, None if data.complete else data.observed, data.ends)
    plan = plan_lanes(count, size, platform_of(data))
    expectation = forward_backward_batched(*repeat(model._log_chain(), count), spans, emitter, plan)
    log_likelihood, initial, transition, sums = jax.tree.map(
        lambda part: jnp.sum(part, 0),
        (expectation.log_normalizer, expectation.first, expectation.transition_counts, expectation.sums),
    )
    quick = Counts(log_likelihood, initial, transition, family.collect(sums))
    is_sound = jnp.all(is_exact(expectation.underflow)) & jnp.isfinite(log_likelihood)
    return lax.cond(is_sound, lambda: quick, lambda: _exactly(model, data))


@expect.defjvp
def _expect_jvp(primals: tuple, tangents: tuple) -> tuple[Counts, Counts]:
    return jax.jvp(_exactly, primals, tangents)


@jax.jit
def advance(model: HMM, data: Sequences) -> tuple[HMM, Float[Array, ""]]:
    expectation = expect(model, data)
    emission = mixture_steps.m_step(
        model.emission, expectation.initial + jnp.sum(expectation.transition, 0), expectation.emission
    )
    chain = (
        normalized(expectation.initial, model.initial),
        normalized(expectation.transition, model.transition),
    )
    return dataclasses.replace(
        model, initial=chain[0], transition=chain[1], emission=emission
    ), expectation.log_likelihood
