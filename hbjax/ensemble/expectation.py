"""The E-step in its two forms: exact and differentiable, and tuned. `expect` joins them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hbjax.chains import forward_backward
from hbjax.chains.batched import forward_backward_batched
from hbjax.chains.lanes import Lanes, Plan, plan_lanes
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.traces import Frames
from hbjax.numerics.trees import align, take

Expectation = tuple[HMMStatistics, Float[Array, " traces"]]

MAX_DOUBT_ULPS = 100
"""`expect` takes the exact path if the tuned one may be off by more than this many epsilons."""


def chain_weights(posterior: HMMDistribution, values: Array) -> tuple[Array, Array, Array]:
    """One trace's expected initial, transition and emission log-weights."""
    emission = take(posterior.emission, None).expected_log_weights(values[:, None])
    return *posterior.expected_log_chain(), emission


def _weigh(weights: Array, terms: Any) -> Any:
    return jax.tree.map(lambda term: align(weights, term) * term, terms)


def _expect_one(posterior: HMMDistribution, frames: Frames) -> Expectation:
    chain = forward_backward(*chain_weights(posterior, frames.values), frames.mask, frames.lengths)
    terms = take(posterior.emission, None).statistics(frames.values[:, None])
    weighted = _weigh(jnp.where(frames.mask[:, None], chain.marginals, 0), terms)
    sums = jax.tree.map(lambda term: jnp.sum(term, 0), weighted)
    return HMMStatistics(chain.marginals[0], chain.transition_counts, sums), chain.log_normalizer


def expect_exactly(posterior: HMMDistribution, frames: Frames) -> Expectation:
    """A `vmap` of the log-space scan. Its `emission` statistics are sums, not yet collected."""
    return jax.vmap(_expect_one)(posterior, frames)


class PackedFrames(eqx.Module):
    """Frames in the layout of the tuned E-step. Pack once, and use for many steps."""

    first_values: Float[Array, "traces ..."]
    first_mask: Bool[Array, " traces"]
    values: Float[Array, "depth lanes ..."]
    nonempty: Bool[Array, " traces"]
    lanes: Lanes

    def __init__(self, frames: Frames, plan: Plan | None = None) -> None:
        self.lanes = Lanes(frames.lengths, plan or plan_lanes(len(frames.mask), frames.mask.shape[1]))
        self.first_values, self.first_mask = frames.values[:, 0], frames.mask[:, 0]
        self.values = self.lanes.pack(frames.values, frames.mask)
        self.nonempty = frames.lengths > 0


@jax.jit
def expect_quickly(
    posterior: HMMDistribution, packed: PackedFrames
) -> tuple[Expectation, Float[Array, " traces"]]:
    """The tuned form of `expect_exactly`, and each trace's doubt (see `chains.batched`)."""
    emission, lanes = posterior.emission, packed.lanes
    parameters = emission.expected_parameters()
    first_values, first_mask = packed.first_values[:, None], packed.first_mask[:, None]
    first_weights = jnp.where(first_mask, emission.expected_log_weights(first_values, parameters), 0)

    family, coefficients = jax.tree.map(lambda leaf: lanes.spread(leaf, 1), (emission, parameters))
    log_initial, log_transition = posterior.expected_log_chain()
    result = forward_backward_batched(
        log_initial + first_weights,
        log_transition,
        packed.values,
        lanes,
        lambda row: family.expected_log_weights(row[None], coefficients),
        lambda row: family.statistics(row[None]),
    )
    first_sums = _weigh(jnp.where(first_mask, result.first, 0), emission.statistics(first_values))
    sums = jax.tree.map(jnp.add, first_sums, result.sums)
    initial = jnp.where(packed.nonempty[:, None], result.first, 0)
    log_normalizer = jnp.where(packed.nonempty, result.log_normalizer, 0)
    return (HMMStatistics(initial, result.transition_counts, sums), log_normalizer), result.doubt


@jax.custom_jvp
def expect(posterior: HMMDistribution, frames: Frames) -> Expectation:
    """The values of `expect_exactly`, by the tuned path where that is exact, and its derivatives."""
    quick, doubt = expect_quickly(posterior, PackedFrames(frames))
    trusted = jnp.all(doubt <= MAX_DOUBT_ULPS * float(jnp.finfo(doubt.dtype).eps))
    # XLA reserves the memory of both branches, so the rare one takes the traces one at a time.
    return lax.cond(
        trusted, lambda: quick, lambda: lax.map(lambda one: _expect_one(*one), (posterior, frames))
    )


@expect.defjvp
def _expect_jvp(primals: tuple, tangents: tuple) -> tuple[Expectation, Expectation]:
    return jax.jvp(expect_exactly, primals, tangents)


def collect(posterior: HMMDistribution, sums: HMMStatistics) -> HMMStatistics:
    """Statistics that no longer depend on the posterior under which they were summed."""
    return sums._replace(emission=posterior.emission.collect(sums.emission))
