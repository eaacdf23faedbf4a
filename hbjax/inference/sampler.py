"""Runs the Gibbs sampler of `ensemble/gibbs.py`: several MCMC chains, on a CPU's cores or in a GPU's lanes.

No path leaves a sweep, and the traces' parameters leave only the last sweep of a stride. So memory does not
grow with the frames times the sweeps.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from hbjax.chains.lanes import Plan, Spans
from hbjax.ensemble import HMMDistribution, HMMStatistics, gibbs
from hbjax.ensemble.gibbs import LinkTarget, SamplerState, Target, sweep
from hbjax.families import AbstractFamily
from hbjax.inference.data import FitData
from hbjax.inference.layout import SPARE_GPU_CELLS
from hbjax.kinetics.rates import pooling_factors
from hbjax.numerics.trees import align, stack_on_host, take_on_host
from hbjax.results.draws import Draws
from hbjax.results.states import FEW_FRAMES
from hbjax.support.devices import in_threads
from hbjax.support.programs import COLD, HOT, program

STRIDE = 5
"""The sweeps in one call."""

Seed = UInt32[Array, " 2"]


class Start(NamedTuple):
    """Each trace's posterior and likeliest prior, each prior's ln rho, and the traces' mean length."""

    posterior: HMMDistribution
    owner: Int[np.ndarray, " traces"]
    log_weights: Float[np.ndarray, " priors"]
    length: Float[np.ndarray, ""]


def _of_traces(
    key: PRNGKeyArray,
    state: SamplerState,
    statistics: HMMStatistics,
    frames: Array,
    members: Array,
    target: Target,
) -> tuple:
    """Where no prior is learned, each population's levels and transitions are its traces' parameters."""
    parameters = state.parameters
    weights = members[:, :, None] * (frames / (frames + FEW_FRAMES) + 1e-6)[None] + 1e-20

    def moments(values: Array, weights: Array) -> tuple[Array, Array]:
        shares = align(weights / jnp.sum(weights, 1, keepdims=True), values[None])
        offsets = (values - values[:1])[None]
        shift = jnp.sum(shares * offsets, 1)
        return values[:1] + shift, jnp.sqrt(jnp.sum(shares * (offsets - shift[:, None]) ** 2, 1))

    level, spread = moments(parameters.state_emission.level, weights)
    noise = jnp.sqrt(moments(parameters.state_emission.noise**2, weights)[0])
    matrix, variation = moments(parameters.transition.mean, members + 1e-20)
    if target.problem.shared is None:  # The mean of the traces' own matrices would be mostly their prior's.
        counts = jnp.sum(members[..., None, None] * statistics.transition[None], 1)
        matrix = target.fitted.transition.update(counts).draw(key).mean
    return level, spread, noise, matrix, variation


def _of_ensemble(
    key: PRNGKeyArray,
    state: SamplerState,
    statistics: HMMStatistics,
    frames: Array,
    members: Array,
    matrix: Array,
) -> tuple[Array, Array]:
    """Each population's mean level over molecules, and its transitions over its time, as in `Viewpoint`.

    These molecules are a sample of the population, so each gets a random weight (the Bayesian bootstrap).
    """
    weights = members * jax.random.exponential(key, members.shape[1:], members.dtype)[None]
    levels = state.parameters.state_emission.level[None]
    same_level = np.equal.outer(*[state.parameters.level_index] * 2).astype(frames.dtype)
    on_level = jnp.sum(frames[..., None] * same_level[None], 1)
    shares = align(weights[..., None] * (on_level / (on_level + FEW_FRAMES))[None] + 1e-20, levels)
    counts = jnp.sum(weights[..., None, None] * statistics.transition[None], 1)
    of_population = functools.partial(pooling_factors, state.parameters.transition.mean)
    counts *= jax.vmap(of_population)(weights[..., None] * frames[None])
    # One more frame, with the prior's transitions, keeps a row proper if this draw's paths never reach it.
    counts += matrix
    return jnp.sum(shares * levels, 1) / jnp.sum(shares, 1), counts / jnp.sum(counts, -1, keepdims=True)


def _read(key: PRNGKeyArray, state: SamplerState, statistics: HMMStatistics, target: Target) -> Draws:
    """The results of each population, in standard units, with a leading axis of priors."""
    priors = state.priors(target)
    counts = statistics.transition
    weights = jnp.asarray(target.problem.weights)
    # A blurred frame is split between the states at its two ends.
    frames = (counts.sum(1) + counts.sum(2)) / 2 if priors.blur else statistics.initial + counts.sum(1)
    members = jnp.where(state.owner[None] == jnp.arange(len(target.groups))[:, None], weights[None], 0)
    if target.problem.learn is None:
        level, spread, noise, matrix, variation = _of_traces(key, state, statistics, frames, members, target)
        ensemble_matrix = matrix
        weight = jnp.sum(members, 1)
    else:
        emission = priors.state_emission
        spread, noise = emission.spread, emission.noise
        matrix = priors.transition.mean
        total_count = jnp.sum(priors.transition.concentration, -1, keepdims=True)
        variation = jnp.sqrt(matrix * (1 - matrix) / (total_count + 1))
        level, ensemble_matrix = _of_ensemble(key, state, statistics, frames, members, matrix)
        weight = jnp.exp(state.log_weights) * jnp.sum(jnp.where(target.candidates, weights[None], 0), 1)
    totals = jnp.sum(members[..., None] * frames[None], 1)
    kinetics = matrix, variation, ensemble_matrix
    return Draws._make([level, spread, noise, totals, *kinetics, weight / jnp.sum(weights)])


@program(COLD)
def at_reference(link: LinkTarget, priors: HMMDistribution) -> HMMDistribution:
    """The populations' priors with the blocks that a link first gives at its reference."""
    return link.overlay(priors, jnp.zeros(link.axes.shape[-1], priors.dtype), None)


@program(COLD)
def first_state(seed: Seed, target: Target, start: Start) -> SamplerState:
    return gibbs.begin(jax.random.wrap_key_data(seed, impl="threefry2x32"), target, *start)


@program(HOT)
def run_stride(
    seed: Seed, state: SamplerState, spans: Spans, target: Target, pace: Float[Array, ""], *, plan: Plan
) -> tuple[SamplerState, Any]:
    """The chain after `STRIDE` sweeps, and the `Draws` and the link's shift after each."""

    def step(state: SamplerState, key: PRNGKeyArray) -> tuple[SamplerState, Any]:
        state, statistics = sweep(key, state, spans, target, pace, plan)
        return state, (_read(jax.random.fold_in(key, STRIDE), state, statistics, target), state.shift)

    return lax.scan(
        step, state, jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), STRIDE)
    )


@program(HOT)
def run_strides(
    seeds: UInt32[Array, "chains 2"],
    chains: SamplerState,
    spans: Spans,
    target: Target,
    pace: Float[Array, ""],
    *,
    plan: Plan,
) -> tuple[SamplerState, Any]:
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
    target: Target, mean: SamplerState, parameters: HMMDistribution, units: tuple[Array, Array]
) -> tuple[HMMDistribution, HMMDistribution]:
    """The priors at the `mean` of the states, and the distribution that is nearest to each trace's draws.

    `parameters` has the leading axes `[traces, draws]`. The results are in the user's units.
    """
    first = jax.tree.map(lambda leaf: leaf[:, 0], parameters)
    size = parameters.batch_shape[1]
    weights = jnp.full(size, 1 / size, parameters.dtype)

    def match(row: AbstractFamily, draws: AbstractFamily) -> AbstractFamily:
        return row.prior_space(min_noise=target.problem.min_noise).match(draws, weights)

    posterior = first.with_blocks(*map(jax.vmap(jax.vmap(match, (0, 1))), first.blocks, parameters.blocks))
    priors = mean.priors(target, None if target.link is None else mean.owner)
    return priors.rescaled(*units), posterior.rescaled(*units)


WARM_UP = 100
"""The sweeps in which the moves adapt. They are dropped, and so is the first fifth of a longer run."""

PACE = 0.15
"""How fast the moves adapt."""

MAX_KEPT, MAX_KEPT_NUMBERS = 320, 2**26
"""The most states that are kept whole for the traces' own results, and about the most numbers in them."""

MIN_KEPT = 128
"""So many may be kept, however many traces there are. That is also how many the traces' results come from."""


@dataclasses.dataclass
class Sampler:
    """The chains of one run, and all that is kept of their past.

    Attributes:
        data, target: the frames and the posterior.
        rngs: each chain's source of seeds.
        chains: their present states.
        readings: for each state, the `Draws` and the link's shifts of each stride.
        kept: whole states, by the number of their stride, for every `gap`-th one.
        num_sweeps: of each chain so far.
    """

    data: FitData
    target: Target
    rngs: list[np.random.Generator]
    chains: list[SamplerState]
    readings: list[list[tuple]]
    kept: dict[int, list[SamplerState]] = dataclasses.field(default_factory=dict)
    gap: int = 1
    num_sweeps: int = 0

    @classmethod
    def begin(
        cls, data: FitData, target: Target, start: Start, num_chains: int, seed: np.ndarray
    ) -> "Sampler":
        rngs = np.random.default_rng(seed).spawn(num_chains)
        chains = [first_state(_seed(rng), target, start) for rng in rngs]
        return cls(data, jax.device_put(target), rngs, chains, [[] for _ in rngs])

    @property
    def _dropped(self) -> int:
        """The strides of the warm-up."""
        return max(WARM_UP, self.num_sweeps // 5) // STRIDE

    def _stride(self, number: int) -> None:
        layout = self.data.layout
        spans, plan = layout.spans, layout.setting.plan
        arguments = spans, self.target, self.data.number(PACE * (number * STRIDE < WARM_UP))
        seeds = list(map(_seed, self.rngs))
        if plan.fixed and len(self.chains) * len(layout.tape) <= SPARE_GPU_CELLS:
            batch = run_strides(np.stack(seeds), stack_on_host(self.chains), *arguments, plan=plan)
            results = [take_on_host(batch, n) for n in range(len(seeds))]
        else:
            results = in_threads(
                lambda pair: run_stride(*pair, *arguments, plan=plan),
                zip(seeds, self.chains, strict=True),
                layout.workers,
            )
        self.chains = [state for state, _ in results]
        for readings, (_, draws) in zip(self.readings, results, strict=True):
            readings.append(jax.tree.map(np.array, draws))

    def _keep(self, number: int) -> None:
        if number % self.gap == 0:
            self.kept[number] = jax.tree.map(np.array, self.chains)
        size = sum(leaf.size for leaf in jax.tree.leaves(self.chains[0]))
        most = max(min(MAX_KEPT, MAX_KEPT_NUMBERS // size), MIN_KEPT, 2 * len(self.chains))
        if len(self.kept) * len(self.chains) > most:
            self.gap *= 2
        self.kept = {n: states for n, states in self.kept.items() if n % self.gap == 0 and n >= self._dropped}

    def advance(self) -> None:
        """Take every chain one stride further."""
        number = self.num_sweeps // STRIDE
        self._stride(number)
        self.num_sweeps += STRIDE
        self._keep(number)

    def draws(self) -> tuple[Draws, Any]:
        """The draws after the warm-up, `[chains, draws, priors, ...]` in standard units, and any shifts."""
        by_chain = [
            jax.tree.map(lambda *strides: np.concatenate(strides, dtype=float), *readings[self._dropped :])
            for readings in self.readings
        ]
        return stack_on_host(by_chain)

    def states(self) -> SamplerState:
        """The states that were kept, along a leading axis."""
        return stack_on_host([state for chains in self.kept.values() for state in chains])


def _seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
