"""The E-step in its two forms: in log space, which is differentiable, and tuned, which is fast.

With blur a chain has one more state than its trace has frames, and frame t lies on step t.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.chains import forward_backward, log_normalizer
from hbjax.chains.batched import BatchedPosterior, Weighed, forward_backward_batched, is_exact
from hbjax.chains.lanes import LACKING, Chunks, Plan, Spans, is_seen, plan_lanes
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.emission_model import emission_model
from hbjax.ensemble.frames import Frames
from hbjax.numerics.trees import Either, Tree, align, select, take

Probabilities = Float[Array, "*traces frames sources states"]


def as_spans(frames: Frames, platform: str) -> tuple[Spans, Plan]:
    """Padded frames as the tuned E-step reads them, and their layout on this kind of device."""
    values, mask = frames.values, frames.mask
    plan = plan_lanes(len(mask), mask.shape[1], platform)
    if frames.partial:
        values = jnp.where(jnp.isnan(values), LACKING, values)
        mask = mask & frames.seen
    return Spans.of_padded(values, mask, frames.lengths), plan._replace(partial=frames.partial)


def emission_model_of_one(posterior: HMMDistribution, partial: bool = False) -> Any:
    """One trace's emission model, whose lanes are its frames."""
    return emission_model(posterior, lambda leaf: leaf[:, None], partial)


def _filled(frames: Frames) -> Float[Array, "frames ..."]:
    """One trace's values, with an observed one wherever there is none. A statistic may be infinite at 0."""
    stand_in = jnp.where(jnp.any(frames.mask), frames.values[jnp.argmax(frames.mask)], 0.5)
    return jnp.where(align(frames.mask, frames.values), frames.values, lax.stop_gradient(stand_in)[None])


def chain_of(posterior: HMMDistribution, frames: Frames) -> tuple[Array, Array, Array, Array | None, Array]:
    """One trace as the arguments of the functions in `chains`."""
    log_initial, log_transition = posterior.expected_log_chain()
    logs = jnp.moveaxis(emission_model_of_one(posterior, frames.partial).log_weights(_filled(frames)), -1, 0)
    if not posterior.blur:
        steps = log_transition if frames.log_steps is None else frames.log_steps[1:]
        return log_initial, steps, logs[:, 0], frames.mask, frames.lengths
    steps = log_transition[None] if frames.log_steps is None else frames.log_steps
    steps = steps + jnp.where(frames.mask[:, None, None], logs, 0)
    flat = jnp.zeros((len(logs) + 1, posterior.num_states), logs.dtype)
    return log_initial, steps, flat, None, frames.lengths + (frames.lengths > 0)


def _by_level(posterior: HMMDistribution, sums: Any) -> Any:
    """Sums over `[*traces, states]` as sums over `[*traces, levels]`."""
    if posterior.state_levels is None:
        return sums
    axis = len(posterior.batch_shape)
    members = [np.flatnonzero(posterior.level_index == level) for level in range(posterior.num_levels)]
    return jax.tree.map(
        lambda leaf: jnp.stack([jnp.sum(jnp.take(leaf, states, axis), axis) for states in members], axis),
        sums,
    )


def expect_one(posterior: HMMDistribution, frames: Frames) -> tuple[HMMStatistics, Array]:
    """One trace's sums and ln Z. With `log_steps`, the transitions are counted for each frame."""
    chain = forward_backward(*chain_of(posterior, frames))
    counts = chain.transition_counts
    probabilities = jnp.where(
        frames.mask[:, None, None], counts if posterior.blur else chain.marginals[:, None], 0
    )
    model = emission_model_of_one(posterior, frames.partial)
    row = _filled(frames)
    terms = model.sums(Weighed(row, *model.weights(row)), jnp.moveaxis(probabilities, 0, -1))
    sums, outliers = jax.tree.map(lambda term: jnp.sum(term, 1), terms)
    if frames.log_steps is None:
        counts = jnp.sum(counts, 0) if posterior.blur else counts
    elif not posterior.blur:  # No step leads to the first frame.
        counts = jnp.pad(counts, [(1, 0), (0, 0), (0, 0)])
    return HMMStatistics(
        chain.marginals[0], counts, _by_level(posterior, sums), outliers
    ), chain.log_normalizer


@jax.jit
def log_normalizers(posterior: HMMDistribution, frames: Frames) -> Float[Array, " traces"]:
    """Each trace's ln Z, by the log-space forward pass alone."""
    return jax.vmap(jax.jit(lambda *one: log_normalizer(*chain_of(*one))))(posterior, frames)


@jax.jit
def expect_exactly(posterior: HMMDistribution, frames: Frames) -> tuple[HMMStatistics, Array]:
    """A `vmap` of the log-space scan. Its `emission` statistics are sums, not yet collected."""
    return jax.vmap(expect_one)(posterior, frames)


class Expectation(NamedTuple):
    """What an E-step finds for each chain.

    Attributes:
        sums: the statistics, whose `emission` part is not yet collected.
        log_normalizer: ln Z.
        underflow: the expected steps on transitions that the tuned form raised to its floor.
    """

    sums: HMMStatistics
    log_normalizer: Float[Array, " chains"]
    underflow: Float[Array, " chains"]


def made_exact(
    results: Tree, underflow: Float[Array, " chains"], redo: Callable[[Array, Array], Tree]
) -> Tree:
    """The results of the tuned form, redone one after another for the chains in which its floor has mattered.

    It is a loop and no `cond`, so that it costs nothing under `vmap` either, unless some chain needs it.

    Args:
        results: with a leading axis of chains.
        underflow: as in `Expectation`.
        redo: gives one chain's results from its number and from True, which it must use to mask its frames.
            With a single chain XLA would otherwise move it out of the loop, and always run it.
    """

    def redo_next(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        pending = state[0]
        chain = jnp.argmax(pending)
        redone = jnp.zeros((), bool), redo(chain, pending[chain])
        return jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, chain, 0), state, redone
        )

    return lax.while_loop(lambda state: jnp.any(state[0]), redo_next, (~is_exact(underflow), results))[1]


def _on_lanes(posterior: HMMDistribution, spans: Spans, plan: Plan, **options: Any) -> BatchedPosterior:
    """The tuned forward-backward under each chain's posterior."""
    log_initial, log_transition = posterior.expected_log_chain()
    if posterior.state_levels is None:
        # The floor lets paths into a state that nothing enters. As a copy of the first, it attracts none.
        entered = jnp.isfinite(log_initial) | jnp.any(jnp.isfinite(log_transition), 1)
        emission = select(entered, posterior.emission, take(posterior.emission, np.s_[:, :1]))
        posterior = dataclasses.replace(posterior, emission=emission)
    model = emission_model(posterior, lambda leaf: jnp.moveaxis(leaf, 0, 1), plan.partial, spans.instants)
    return forward_backward_batched(log_initial, log_transition, spans, model, plan, **options)


def _sums(posterior: HMMDistribution, paths: BatchedPosterior) -> HMMStatistics:
    emission, outliers = paths.sums
    return HMMStatistics(paths.first, paths.transition_counts, _by_level(posterior, emission), outliers)


class Assignments(NamedTuple):
    """Where each frame belongs. A chain's frames are in order, from the first of its lanes on.

    Attributes:
        states: the probability of each state. A jump in mid-frame counts half for both of its ends.
        resting: the probability that the frame is an observation of the state alone, with no jump between
            levels in it, and no outlier.
        stray: the probability that it is an outlier.
    """

    states: Float[Either, "frames states"]
    resting: Float[Either, "frames states"]
    stray: Float[Either, " frames"]


def _assignments(model: Any, frames: Weighed, probabilities: Array) -> Array:
    return model.assignments(frames, probabilities)


def assign(posterior: HMMDistribution, spans: Spans, plan: Plan) -> Assignments:
    """The `Assignments` of every frame of every lane."""
    rows: Any = _on_lanes(posterior, spans, plan, describe=_assignments).described
    rows = rows.reshape(-1, rows.shape[-1])
    size = posterior.num_states
    return Assignments(rows[:, :size], rows[:, size:-1], rows[:, -1])


def path_probabilities_of_one(posterior: HMMDistribution, frames: Frames) -> Probabilities:
    """One trace's `path_probabilities`, by the log-space scan."""
    chain = forward_backward(*chain_of(posterior, frames))
    return chain.transition_counts if posterior.blur else chain.marginals[:, None]


def _every_probability(_: Any, frames: Weighed, probabilities: Array) -> Array:
    return probabilities.reshape(-1, probabilities.shape[-1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def path_probabilities(posterior: HMMDistribution, frames: Frames, platform: str) -> Probabilities:
    """The probability of each state at each frame or, with blur, of each pair of states at its two ends.

    The values come from the tuned form, and their derivatives from the one in log space.
    """
    spans, plan = as_spans(frames, platform)
    paths = _on_lanes(posterior, spans, plan, describe=_every_probability)
    chunks = Chunks.of(spans, plan)
    time = jnp.arange(frames.mask.shape[1], dtype=jnp.int32)[None]
    by_lane = jnp.asarray(paths.described)
    cells = (chunks.ends - chunks.counts)[:, None] * plan.depth + time
    rows = by_lane.reshape(-1, by_lane.shape[-1]).at[cells].get(mode="clip")
    rows = jnp.where((time < spans.lengths[:, None])[..., None], rows, 0)

    def in_log_space(chain: Array, wanted: Array) -> Probabilities:
        one = take(frames, chain)
        return path_probabilities_of_one(
            take(posterior, chain), dataclasses.replace(one, mask=one.mask & wanted)
        )

    return made_exact(rows.reshape(*cells.shape, -1, posterior.num_states), paths.underflow, in_log_space)


@path_probabilities.defjvp
def _path_probabilities_jvp(platform: str, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(jax.vmap(path_probabilities_of_one), primals, tangents)


def expected_log_weights(posterior: HMMDistribution, frames: Frames, probabilities: Probabilities) -> Array:
    """One trace's log-weights of the frames, summed under these `path_probabilities`."""
    logs = emission_model_of_one(posterior, frames.partial).log_weights(_filled(frames))
    counted = frames.mask[:, None, None] & (probabilities > 0)
    return jnp.sum(probabilities * jnp.where(counted, jnp.moveaxis(logs, -1, 0), 0))


def draw_paths(key: PRNGKeyArray, parameters: HMMDistribution, spans: Spans, plan: Plan) -> HMMStatistics:
    """The `sums` along one path of each chain, drawn by forward filtering and backward sampling."""
    return _sums(parameters, _on_lanes(parameters, spans, plan, key=key))


@functools.partial(jax.jit, static_argnames=("plan", "exact_up_to"))
def expect(
    posterior: HMMDistribution, spans: Spans, plan: Plan, exact_up_to: int | None = None
) -> Expectation:
    """The E-step, by the tuned forward-backward.

    Args:
        posterior: that of each chain.
        spans: each chain's frames.
        plan: their layout.
        exact_up_to: the length of the longest chain, to fall back on the log-space scan whenever the floor on
            transitions has mattered. Without it the result says how much the floor has mattered.
    """
    paths = _on_lanes(posterior, spans, plan)
    tuned = Expectation(_sums(posterior, paths), paths.log_normalizer, paths.underflow)
    if exact_up_to is None:
        return tuned
    time = jnp.arange(exact_up_to, dtype=jnp.int32)

    def in_log_space(chain: Array, wanted: Array) -> Expectation:
        length = jnp.where(wanted, spans.lengths[chain], 0)
        values = spans.read(spans.starts[chain] + time, time < length)
        frames = Frames(values, is_seen(values)[0], length, partial=plan.partial)
        return Expectation(*expect_one(take(posterior, chain), frames), jnp.zeros((), values.dtype))

    return made_exact(tuned, tuned.underflow, in_log_space)


def collect(posterior: HMMDistribution, sums: HMMStatistics) -> HMMStatistics:
    """Statistics that no longer depend on the posterior under which they were summed."""
    return sums._replace(emission=posterior.emission.collect(sums.emission))
