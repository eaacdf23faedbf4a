"""The sampler's programs: a few sweeps of a chain, with what is read off each.

No path leaves a sweep, and the traces' parameters leave only the last sweep of a stride.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from hbjax.chains.lanes import Plan, Spans
from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.gibbs import Chain, Coordinates, Target, begin, sweep
from hbjax.families import AbstractFamily
from hbjax.fitting.sampling.target import Start
from hbjax.numerics.trees import align
from hbjax.results.draws import Draws
from hbjax.support.programs import COLD, HOT, program

STRIDE = 5
"""The sweeps in one call."""

Seed = UInt32[Array, " 2"]


def _of_traces(
    key: PRNGKeyArray, chain: Chain, statistics: HMMStatistics, frames: Array, members: Array, target: Target
) -> tuple:
    """Where no prior is learned, each population's levels and transitions are its traces' own."""
    own = chain.parameters
    weights = members[:, :, None] * (frames[None] + 1e-6) + 1e-20

    def moments(values: Array, weights: Array) -> tuple[Array, Array]:
        shares = align(weights / jnp.sum(weights, 1, keepdims=True), values[None])
        offsets = (values - values[:1])[None]
        shift = jnp.sum(shares * offsets, 1)
        return values[:1] + shift, jnp.sqrt(jnp.sum(shares * (offsets - shift[:, None]) ** 2, 1))

    level, spread = moments(own.state_emission.level, weights)
    noise = jnp.sqrt(moments(own.state_emission.noise**2, weights)[0])
    matrix, variation = moments(own.transition.mean, members + 1e-20)
    if target.problem.shared is None:  # The mean of the traces' own matrices would be mostly their prior's.
        counts = jnp.sum(members[..., None, None] * statistics.transition[None], 1)
        matrix = target.fitted.transition.update(counts).draw(key).mean
    return level, spread, noise, matrix, variation


def _read(key: PRNGKeyArray, chain: Chain, statistics: HMMStatistics, target: Target) -> Draws:
    """The results of each population, in standard units, with a leading axis of priors."""
    priors, counts, weights = chain.priors(target), statistics.transition, jnp.asarray(target.problem.weights)
    # A blurred frame is split between the states at its two ends.
    frames = (counts.sum(1) + counts.sum(2)) / 2 if priors.blur else statistics.initial + counts.sum(1)
    members = jnp.where(chain.owner[None] == jnp.arange(len(target.groups))[:, None], weights[None], 0)
    if target.problem.learn is None:
        level, spread, noise, matrix, variation = _of_traces(key, chain, statistics, frames, members, target)
        weight = jnp.sum(members, 1)
    else:
        emission, matrix = priors.state_emission, priors.transition.mean
        level, spread, noise = emission.level, emission.spread, emission.noise
        variation = jnp.sqrt(
            matrix * (1 - matrix) / (jnp.sum(priors.transition.concentration, -1, keepdims=True) + 1)
        )
        weight = jnp.exp(chain.log_weights) * jnp.sum(jnp.where(target.candidates, weights[None], 0), 1)
    totals = jnp.sum(members[..., None] * frames[None], 1)
    return Draws._make([level, spread, noise, totals, matrix, variation, weight / jnp.sum(weights)])


@program(COLD)
def first_state(seed: Seed, target: Target, start: Start) -> Chain:
    return begin(jax.random.wrap_key_data(seed, impl="threefry2x32"), target, *start)


@program(HOT)
def run_stride(
    seed: Seed, chain: Chain, spans: Spans, target: Target, pace: Float[Array, ""], *, plan: Plan
) -> tuple[Chain, Draws]:
    """The chain after `STRIDE` sweeps, and what was read off each."""

    def step(chain: Chain, key: PRNGKeyArray) -> tuple[Chain, Draws]:
        chain, statistics = sweep(key, chain, spans, target, pace, plan)
        return chain, _read(jax.random.fold_in(key, STRIDE), chain, statistics, target)

    return lax.scan(
        step, chain, jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), STRIDE)
    )


@program(HOT)
def run_strides(
    seeds: UInt32[Array, "chains 2"],
    chains: Chain,
    spans: Spans,
    target: Target,
    pace: Float[Array, ""],
    *,
    plan: Plan,
) -> tuple[Chain, Draws]:
    """`run_stride` for all chains at once, in a GPU's lanes."""
    return jax.vmap(functools.partial(run_stride, plan=plan), (0, 0, None, None, None))(
        seeds, chains, spans, target, pace
    )


@program(COLD)
def describe_traces(parameters: HMMDistribution) -> tuple[Array, Array]:
    """Each trace's levels and transition matrix."""
    return parameters.state_emission.level, parameters.transition.mean


@program(HOT)
def summarize(
    target: Target, coordinates: Coordinates, parameters: HMMDistribution, units: tuple[Array, Array]
) -> tuple[HMMDistribution, HMMDistribution]:
    """The priors at these coordinates, and the member of the family that is nearest to each trace's draws.

    `parameters` has the leading axes `[traces, draws]`. The results are in the user's units.
    """
    first = jax.tree.map(lambda leaf: leaf[:, 0], parameters)
    size = parameters.batch_shape[1]
    weights = jnp.full(size, 1 / size, parameters.dtype)

    def match(row: AbstractFamily, draws: AbstractFamily) -> AbstractFamily:
        return row.prior_space(min_noise=target.problem.min_noise).match(draws, weights)

    posterior = first.with_blocks(*map(jax.vmap(jax.vmap(match, (0, 1))), first.blocks, parameters.blocks))
    priors = target.decode(coordinates) if coordinates else target.fitted
    return priors.rescaled(*units), posterior.rescaled(*units)
