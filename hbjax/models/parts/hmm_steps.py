"""Baum-Welch for any family: the tuned forward-backward for values, and the exact one for derivatives."""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.chains import forward_backward, sample_path
from hbjax.chains.batched import MAX_DOUBT_ULPS, forward_backward_batched
from hbjax.chains.lanes import plan_lanes
from hbjax.chains.tape import Tape
from hbjax.models.parts import mixture_steps
from hbjax.models.parts.mixture_steps import Mixture
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics.checks import check_whole_number
from hbjax.numerics.trees import align, take


@final
class HMM(eqx.Module):
    """A hidden Markov model with point estimates.

    Attributes:
        initial, transition: probabilities; row = from.
        emission: what the states emit. Its `parameters` and `means` have an entry for each state.
    """

    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    emission: Mixture

    def _log_chain(self) -> tuple[Float[Array, " states"], Float[Array, "states states"]]:
        return log_of(self.initial), log_of(self.transition)

    def _log_weights(self, data: Sequences) -> Float[Array, "sequences frames states"]:
        return data.by_sequence(mixture_steps.score(self.emission, data.rows).log_weights.T)


def log_of(chances: Array) -> Array:
    """With no derivative in what is impossible."""
    return jnp.where(chances > 0, jnp.log(jnp.where(chances > 0, chances, 1)), -jnp.inf)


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
    """The `chains.recursion.Emitter` of one set of states, laid out as `[states, 1]`."""

    family: Any
    parameters: Any
    on_edges: bool = False

    def weights(self, row: Array) -> tuple[Array, Array]:
        logs = self.family.log_likelihood(self.parameters, row[None])
        peak = jnp.max(logs, 0, keepdims=True)
        return jnp.exp(logs - peak)[None], peak

    def sums(self, row: Array, shares: Array) -> Any:
        return jax.tree.map(lambda term: align(shares[0], term) * term, self.family.statistics(row[None]))


def _exactly(model: HMM, data: Sequences) -> Counts:
    logs, statistics = mixture_steps.score(model.emission, data.rows)
    chains = jax.vmap(forward_backward, (None, None, 0, 0, 0))(
        *model._log_chain(), data.by_sequence(logs.T), data.observed, data.ends
    )
    shares = chains.marginals.reshape(-1, len(logs)).T * data.rows.weights[None]
    sums = (
        jnp.sum(part, 0) for part in (chains.log_normalizer, chains.marginals[:, 0], chains.transition_counts)
    )
    return Counts(*sums, statistics(shares))  # type: ignore[call-arg]


@jax.custom_jvp
def expect(model: HMM, data: Sequences) -> Counts:
    (count, size), family = data.observed.shape, model.emission.posterior.emission
    emitter = _Emitter(*take((family, model.emission.parameters), (slice(None), None)))
    log_initial, log_transition = model._log_chain()
    ends = data.ends
    first = data.values[:, 0]
    seen = data.observed[:, 0]
    opening = jnp.where(seen[:, None], emitter.family.log_likelihood(emitter.parameters, first[None]).T, 0)
    found = forward_backward_batched(
        log_initial[None] + opening,
        jnp.broadcast_to(log_transition, (count, *log_transition.shape)),
        Tape(data.rows.values, None if data.complete else data.rows.weights > 0),
        jnp.arange(count, dtype=jnp.int32) * size + 1,
        jnp.maximum(ends - 1, 0),
        lambda _: emitter,
        plan_lanes(count, size - 1),
    )
    begun = emitter.sums(first, jnp.where(seen[:, None], found.first, 0).T[None])
    sums = jax.tree.map(lambda later, own: jnp.sum(later, 0) + jnp.sum(own, 1), found.sums, begun)
    parts = found.log_normalizer, found.first, found.transition_counts
    quick = Counts(
        *(jnp.sum(jnp.where(align(ends > 0, part), part, 0), 0) for part in parts), family.collect(sums)
    )  # type: ignore[call-arg]
    trusted = jnp.all(found.doubt <= MAX_DOUBT_ULPS * float(jnp.finfo(found.doubt.dtype).eps))
    return lax.cond(
        trusted & jnp.isfinite(quick.log_likelihood), lambda: quick, lambda: _exactly(model, data)
    )


@expect.defjvp
def _expect_jvp(primals: tuple, tangents: tuple) -> tuple[Counts, Counts]:
    return jax.jvp(_exactly, primals, tangents)


@jax.jit
def advance(model: HMM, data: Sequences) -> tuple[HMM, Float[Array, ""]]:
    found = expect(model, data)
    emission = mixture_steps.m_step(
        model.emission, found.initial + jnp.sum(found.transition, 0), found.emission
    )
    chain = normalized(found.initial, model.initial), normalized(found.transition, model.transition)
    return dataclasses.replace(
        model, initial=chain[0], transition=chain[1], emission=emission
    ), found.log_likelihood
