"""The E-step in its two forms: exact and differentiable, and tuned. `expect` joins them.

With blur a chain has one more state than its trace has frames, and frame t lies on step t.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hbjax.chains import forward_backward, log_normalizer
from hbjax.chains.batched import MAX_DOUBT_ULPS, forward_backward_batched
from hbjax.chains.lanes import Plan, plan_lanes
from hbjax.chains.tape import MAX_CELLS, Tape, read_row
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.observer import Observer
from hbjax.ensemble.traces import Frames
from hbjax.numerics.trees import align, take

Expectation = tuple[HMMStatistics, Float[Array, " traces"]]


def observer_of_one(posterior: HMMDistribution) -> Observer:
    """One trace's observer, whose lanes are its frames."""
    return Observer(posterior, lambda leaf: leaf[:, None])


def _filled(frames: Frames) -> Float[Array, "frames ..."]:
    """One trace's values, with an observed one wherever there is none. A statistic may be infinite at 0."""
    stand_in = jnp.where(jnp.any(frames.mask), frames.values[jnp.argmax(frames.mask)], 0.5)
    return jnp.where(align(frames.mask, frames.values), frames.values, lax.stop_gradient(stand_in)[None])


def chain_of(posterior: HMMDistribution, frames: Frames) -> tuple[Array, Array, Array, Array | None, Array]:
    """One trace as the arguments of the functions in `chains`."""
    log_initial, log_transition = posterior._expected_log_chain()
    logs = jnp.moveaxis(observer_of_one(posterior).log_weights(_filled(frames)), -1, 0)
    if not posterior.blur:
        return log_initial, log_transition, logs[:, 0], frames.mask, frames.lengths
    steps = log_transition[None] + jnp.where(frames.mask[:, None, None], logs, 0)
    flat = jnp.zeros((len(logs) + 1, posterior.num_states), logs.dtype)
    return log_initial, steps, flat, None, frames.lengths + (frames.lengths > 0)


def _by_level(posterior: HMMDistribution, sums: Any) -> Any:
    """Sums over `[*traces, states]` as sums over `[*traces, levels]`."""
    if posterior.state_levels is None:
        return sums
    axis = len(posterior.batch_shape)
    members = [np.flatnonzero(posterior._level_index == level) for level in range(posterior.num_levels)]
    return jax.tree.map(
        lambda leaf: jnp.stack([jnp.sum(jnp.take(leaf, states, axis), axis) for states in members], axis),
        sums,
    )


def _expect_one(posterior: HMMDistribution, frames: Frames) -> Expectation:
    chain = forward_backward(*chain_of(posterior, frames))
    counts = chain.transition_counts
    shares = jnp.where(frames.mask[:, None, None], counts if posterior.blur else chain.marginals[:, None], 0)
    terms = observer_of_one(posterior).sums(_filled(frames), jnp.moveaxis(shares, 0, -1))
    sums, outliers = jax.tree.map(lambda term: jnp.sum(term, 1), terms)
    counts = jnp.sum(counts, 0) if posterior.blur else counts
    return HMMStatistics(
        chain.marginals[0], counts, _by_level(posterior, sums), outliers
    ), chain.log_normalizer


@jax.jit
def log_normalizers(posterior: HMMDistribution, frames: Frames) -> Float[Array, " traces"]:
    """Each trace's ln Z, by the log-space forward pass alone."""
    return jax.vmap(lambda *one: log_normalizer(*chain_of(*one)))(posterior, frames)


@jax.jit
def expect_exactly(posterior: HMMDistribution, frames: Frames) -> Expectation:
    """A `vmap` of the log-space scan. Its `emission` statistics are sums, not yet collected."""
    return jax.vmap(_expect_one)(posterior, frames)


class Spans(NamedTuple):
    """Traces as the tuned E-step reads them: each is a span of one tape. A length of 0 costs nothing."""

    tape: Tape
    starts: Int[Array, " traces"]
    lengths: Int[Array, " traces"]

    @classmethod
    def of(cls, frames: Frames, rows: Int[Array, " traces"]) -> "Spans":
        """Some rows of padded frames, which need not have been cleaned. No frame is copied."""
        size = frames.mask.shape[1]
        if frames.mask.size > MAX_CELLS:
            raise ValueError(
                f"One call takes at most {MAX_CELLS:,} frames, padding included. Pass the traces in batches."
            )
        tape = Tape(frames.values.reshape(-1, *frames.values.shape[2:]), frames.mask.ravel())
        starts, lengths = rows * size, jnp.clip(frames.lengths[rows], 0, size).astype(jnp.int32)
        return cls(tape, starts, jnp.where(tape.any_observed(starts, lengths), lengths, 0))


@functools.partial(jax.jit, static_argnames="plan")
def expect_quickly(
    posterior: HMMDistribution, spans: Spans, plan: Plan
) -> tuple[Expectation, Float[Array, " traces"]]:
    """The tuned form of `expect_exactly`, and each trace's doubt (see `chains.batched`)."""
    tape, cells, steps = spans
    nonempty, coefficients = steps > 0, posterior._state_emission.expected_parameters()

    def observer(chains: Array | slice) -> Observer:
        return Observer(posterior, lambda leaf: jnp.moveaxis(leaf[chains], 0, 1), coefficients)

    log_start, log_transition = posterior._expected_log_chain()
    if not posterior.blur:
        opening, row = observer(slice(None)), tape.read(cells, nonempty)
        seen, cells, steps = read_row(row)[1].T, cells + 1, steps - nonempty
        log_start += jnp.where(seen, opening.log_weights(row)[0].T, 0)
    result = forward_backward_batched(log_start, log_transition, tape, cells, steps, observer, plan)
    sums, outliers = result.sums
    if not posterior.blur:
        sums, outliers = jax.tree.map(
            lambda total, term: total + jnp.where(align(seen, total), jnp.moveaxis(term, 1, 0), 0),
            result.sums,
            opening.sums(row, result.first.T[None]),
        )
    initial = jnp.where(nonempty[:, None], result.first, 0)
    statistics = HMMStatistics(initial, result.transition_counts, _by_level(posterior, sums), outliers)
    return (statistics, jnp.where(nonempty, result.log_normalizer, 0)), result.doubt


@jax.custom_jvp
def expect(posterior: HMMDistribution, frames: Frames, rows: Int[Array, " traces"]) -> Expectation:
    """`expect_exactly` on some rows: its derivatives, and its values by the tuned path if that is exact.

    `posterior` has those rows alone. The frames need not have been cleaned.
    """
    plan = plan_lanes(len(rows), frames.mask.shape[1] - (not posterior.blur))
    quick, doubt = expect_quickly(posterior, Spans.of(frames, rows), plan)
    trusted = jnp.all(doubt <= MAX_DOUBT_ULPS * float(jnp.finfo(doubt.dtype).eps))

    def exactly(one: tuple[HMMDistribution, Array]) -> Expectation:
        return _expect_one(one[0], take(take(frames, one[1][None]).cleaned(), 0))

    # XLA reserves the memory of both branches, so the rare one takes the traces one at a time.
    return lax.cond(trusted, lambda: quick, lambda: lax.map(exactly, (posterior, rows)))


@expect.defjvp
def _expect_jvp(primals: tuple, tangents: tuple) -> tuple[Expectation, Expectation]:
    return jax.jvp(lambda w, frames, rows: expect_exactly(w, take(frames, rows).cleaned()), primals, tangents)


def collect(posterior: HMMDistribution, sums: HMMStatistics) -> HMMStatistics:
    """Statistics that no longer depend on the posterior under which they were summed."""
    return sums._replace(emission=posterior.emission.collect(sums.emission))
