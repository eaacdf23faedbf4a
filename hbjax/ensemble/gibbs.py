"""A Gibbs sampler for the exact posterior of an ensemble, on the same parts as variational EM.

A sweep mirrors a step of `em`:

1. Draw each trace's path, given its parameters. That takes the place of the E-step.
2. Move the priors and any link, given the paths (`prior_moves`). In a mixture, draw each trace's population.
3. Draw each trace's parameters from its prior plus its path's statistics. That is the M-step.

Here a trace has one chain of states, whose prior is that of the population it is in at present.
"""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from hbjax.chains.lanes import Plan, Spans
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Problem
from hbjax.ensemble.expectation import collect, draw_paths
from hbjax.ensemble.prior_moves import Quadratic, adapted, metropolis_move, move_row, quadratic
from hbjax.ensemble.steps import m_step
from hbjax.families import AbstractFamily, Dirichlet
from hbjax.numerics.draws import Streams, draw_gamma, draw_one_hot
from hbjax.numerics.trees import Either, flatten, repeat, select, take

Coordinates = list[Float[Array, "priors rows size"]]
"""Those of each block of the priors, in their spaces."""


LINK_WIDTH = 10.0
"""A link's numbers also have a Gaussian hyperprior about the fitted ones, this many natural units wide. It
only keeps those finite that the data leave free."""


@final
class LinkTarget(eqx.Module):
    """The blocks of the priors that depend on the covariates, in a global fit.

    The sampler's variable is a `shift` of the fit's point along some axes.

    Attributes:
        function: its method `prior(numbers, row)` gives one trace's prior.
        rows: the distinct ones. Traces in one condition have the same, and so share the function's work.
        conditions, reference: the index among those of each trace, and of the one at which results are read.
        numbers: each population's numbers, at a shift of zero.
        axes: how the shift changes them.
        lower, upper: their limits.
        direct: the transitions that take no more than one jump.
        blocks: the indices of the `blocks` of a prior that the function sets.
    """

    function: Any
    rows: Any
    conditions: Int[Either, " traces"]
    reference: Int[Either, ""]
    numbers: Float[Either, "priors numbers"]
    axes: Float[Either, "priors numbers size"]
    lower: Float[Either, " numbers"]
    upper: Float[Either, " numbers"]
    direct: Bool[Either, "states states"]
    blocks: tuple[int, ...] = eqx.field(static=True)

    def _numbers(self, shift: Array) -> Float[Array, "priors numbers"]:
        return jnp.sum(self.axes * shift[None, None], -1) + self.numbers

    def _table(self, shift: Array) -> HMMDistribution:
        """What the function gives, with the leading axes `[priors, rows]`."""
        for_rows = jax.vmap(self.function.prior, (None, 0))
        return jax.vmap(for_rows, (0, None))(self._numbers(shift), self.rows)

    def _look_up(self, table: HMMDistribution, owner: Array | None) -> HMMDistribution:
        """The prior of each trace in population `owner` or, with None, of each population."""
        return take(table, np.s_[:, self.reference] if owner is None else (owner, self.conditions))

    def _free_blocks(self, table: HMMDistribution) -> Any:
        """Each population's blocks, without the transitions that take several jumps.

        Those follow from the others, and a hyperprior on each would add up to a pull towards faster rates.
        """
        priors = self._look_up(table, None)
        counts = jnp.where(self.direct[None], priors.transition.concentration, 0)
        return dataclasses.replace(priors, transition=Dirichlet(counts)).blocks

    def overlay(self, priors: HMMDistribution, shift: Array, owner: Array | None) -> HMMDistribution:
        """These priors with the function's blocks. `owner` is None if they are those of the populations."""
        pairs = enumerate(zip(priors.blocks, self._look_up(self._table(shift), owner).blocks, strict=True))
        return priors.with_blocks(*(linked if n in self.blocks else free for n, (free, linked) in pairs))

    def move(
        self, key: PRNGKeyArray, shift: Array, step: Array, owner: Array, statistics: HMMStatistics
    ) -> tuple[Array, Array]:
        """A Metropolis-Hastings move of the shift, given the paths, and its probability of acceptance."""
        fitted = self._free_blocks(self._table(jnp.zeros_like(shift)))

        def log_hyperprior(row: AbstractFamily, fitted_row: AbstractFamily) -> Array:
            space = row.prior_space()
            return space.log_hyperprior(space.encode(row), space.encode(fitted_row))

        def terms(at: Array) -> Array:
            # At the reference, the priors get the hyperprior that they would have if they were free.
            table = self._table(at)
            by_trace = self._look_up(table, owner).blocks
            by_population = self._free_blocks(table)
            marginals = [by_trace[n].relative_marginal(statistics.blocks[n]) for n in self.blocks]
            hyperpriors = [
                jax.vmap(jax.vmap(log_hyperprior))(by_population[n], fitted[n]) for n in self.blocks
            ]
            return flatten((marginals, hyperpriors, -((at / LINK_WIDTH) ** 2) / 2))[0]

        def gradient(at: Array) -> tuple[Array, tuple[Array, Array]]:
            values, pull_back = jax.vjp(terms, at)
            (slopes,) = pull_back(jnp.ones_like(values))
            return slopes, (values, slopes)

        def expand(at: Array) -> Quadratic:
            hessian, (values, slopes) = jax.jacfwd(gradient, has_aux=True)(at)
            return quadratic(values, slopes, hessian, jnp.ones_like(at))

        def is_allowed(at: Array) -> Array:
            numbers = self._numbers(at)
            is_inside = (numbers >= self.lower[None]) & (numbers <= self.upper[None])
            return jnp.all(is_inside | ~jnp.any(self.axes != 0, -1))

        return metropolis_move(key, expand, is_allowed, shift, jnp.ones_like(shift), step)


@final
class Target(eqx.Module):
    """The posterior that is sampled, apart from the frames.

    Attributes:
        problem: as for `em`, with one chain for each trace. Its `owner` is ignored.
        fitted: the priors that the hyperprior lies about, or that are held. They also fix the labels.
        candidates: the priors that each trace may have.
        log_weights: ln rho of each prior, if it is held. Otherwise 0, or -inf for one that is out of use.
        twins: the pairs of states that only their lifetimes tell apart.
        groups: the known group of each prior. Within each, the weights add up to 1.
        mixed: whether any trace has more than one candidate.
        link: in a global fit, the blocks that depend on the covariates.
    """

    problem: Problem
    fitted: HMMDistribution
    candidates: Bool[Either, "priors traces"]
    log_weights: Float[Either, " priors"]
    twins: Bool[Either, "states states"]
    groups: Int[Either, " priors"]
    mixed: bool = eqx.field(static=True)
    link: LinkTarget | None = None

    def encode(self, priors: HMMDistribution) -> Coordinates:
        each_row = jax.vmap(jax.vmap(lambda row: self.problem.space_of(row).encode(row)))
        return list(map(each_row, priors.blocks))

    def decode(self, coordinates: Coordinates) -> HMMDistribution:
        each_row = jax.vmap(jax.vmap(lambda row, x: self.problem.space_of(row).decode(x)))
        return self.fitted.with_blocks(*map(each_row, self.fitted.blocks, coordinates))


class SamplerState(NamedTuple):
    """The state of one Markov chain. The paths are not kept from one sweep to the next.

    Attributes:
        coordinates: of the priors, or nothing if they are held.
        steps: the length of each row's next move.
        log_weights: ln rho of each prior.
        owner: each trace's prior.
        parameters: each trace's, as a distribution with all its weight on them.
        shift, shift_step: the variable of the target's link, and the length of its next move.
    """

    coordinates: Coordinates
    steps: list[Float[Array, "priors rows"]]
    log_weights: Float[Array, " priors"]
    owner: Int[Array, " traces"]
    parameters: HMMDistribution
    shift: Any = None
    shift_step: Any = None

    def priors(self, target: Target, owner: Any = None) -> HMMDistribution:
        """The prior of each population or, given their populations, of each trace."""
        priors = target.decode(self.coordinates) if self.coordinates else target.fitted
        priors = priors if owner is None else take(priors, owner)
        return priors if target.link is None else target.link.overlay(priors, self.shift, owner)


def _loosened(distribution: HMMDistribution, most: Array) -> HMMDistribution:
    """With no row of transitions firmer than this many counts."""
    counts = distribution.transition.concentration
    counts *= jnp.minimum(most / jnp.sum(counts, -1, keepdims=True), 1)
    return dataclasses.replace(distribution, transition=Dirichlet(counts))


def begin(
    key: PRNGKeyArray,
    target: Target,
    posterior: HMMDistribution,
    owner: Any,
    log_weights: Any,
    length: Any,
) -> SamplerState:
    """A chain that starts near the fit, with each trace's parameters drawn from its `posterior`.

    A variational fit often finds no spread in the switching, and a chain would be slow to leave that corner.
    So no transition starts firmer than one trace of the usual `length` could make it.
    """
    coordinates: Coordinates = []
    if target.problem.learn is not None:
        coordinates = target.encode(target.problem.admissible(_loosened(target.fitted, length)))
        posterior = _loosened(posterior, 2 * length)
    steps = [jnp.full(block.shape[:2], 0.5, block.dtype) for block in coordinates]
    state = SamplerState(coordinates, steps, log_weights, owner, posterior.draw(key))
    if target.link is None:
        return state
    shift = jnp.zeros(target.link.axes.shape[-1], posterior.dtype)
    return state._replace(shift=shift, shift_step=jnp.full((), 0.5, shift.dtype))


def _in_order(features: Float[Array, "items size"], fitted: Array, pairs: Any) -> Array:
    """Whether each of these pairs still differs in the direction in which it was fitted."""
    agreement = jnp.sum((features[:, None] - features[None]) * (fitted[:, None] - fitted[None]), -1)
    return jnp.all(~pairs | (agreement >= 0))


def _keeps_labels(priors: HMMDistribution, target: Target) -> Bool[Array, ""]:
    """Whether no two levels, twin states or populations of a group have traded places."""

    def features(batch: HMMDistribution) -> tuple[Array, Array, Array]:
        level = batch.emission.level / target.fitted.emission.noise.mean((0, 1), keepdims=True)
        level = level.reshape(*batch.emission.batch_shape, -1)
        roots = jnp.sqrt(batch.transition.mean)
        whole = jnp.concatenate([part.reshape(len(level), -1) for part in (level, roots)], 1)
        return level, jnp.diagonal(roots, 0, 1, 2)[..., None], whole

    (level, staying, whole) = features(priors)
    fitted = features(target.fitted)
    each_prior = jax.vmap(_in_order, (0, 0, None))
    used = jnp.isfinite(target.log_weights)
    states = each_prior(level, fitted[0], np.True_) & each_prior(staying, fitted[1], target.twins)
    rivals = (target.groups[:, None] == target.groups[None]) & used[:, None] & used[None]
    return jnp.all(states | ~used) & _in_order(whole, fitted[2], rivals)


def _move_priors(
    key: PRNGKeyArray, state: SamplerState, statistics: HMMStatistics, target: Target, pace: Array
) -> SamplerState:
    problem, size = target.problem, target.fitted.batch_shape[0]
    populations = dataclasses.replace(problem.populations, owner=state.owner)
    blocks = zip(
        target.fitted.blocks,
        state.coordinates,
        target.encode(target.fitted),
        statistics.blocks,
        populations.block_weights(target.fitted, jnp.asarray(problem.weights)),
        state.steps,
        populations.common_blocks(target.fitted),
        strict=True,
    )
    each_row = jax.vmap(
        lambda key, row, *rest: move_row(key, problem.space_of(row), *rest), (0, 0, 0, 0, 1, 0, 0)
    )
    each_prior = jax.vmap(each_row, (0, 0, 0, 0, None, 0, 0))
    coordinates = list(state.coordinates)
    steps = list(state.steps)
    for number, (rows, x, fitted, sums, weights, step, common) in enumerate(blocks):
        if target.link is not None and number in target.link.blocks:
            continue
        keys = jax.random.split(jax.random.fold_in(key, number), x.shape[:2])
        moved, probability = each_prior(keys, rows, x, fitted, sums, weights, step)
        coordinates[number] = jnp.where(common[None, :, None], moved[:1], moved) if size > 1 else moved
        steps[number] = adapted(step, probability, pace)

    def checked(moved: SamplerState, before: SamplerState) -> SamplerState:
        """A move that would trade labels is not made."""
        keeps = _keeps_labels(moved.priors(target), target)
        coordinates, shift = select(
            keeps, (moved.coordinates, moved.shift), (before.coordinates, before.shift)
        )
        return moved._replace(coordinates=coordinates, shift=shift)

    state = checked(state._replace(coordinates=coordinates, steps=steps), state)
    if target.link is None or not state.shift.size:
        return state
    link_key = jax.random.fold_in(key, len(coordinates))
    shift, probability = target.link.move(link_key, state.shift, state.shift_step, state.owner, statistics)
    return checked(
        state._replace(shift=shift, shift_step=adapted(state.shift_step, probability, pace)), state
    )


def _draw_populations(
    key: PRNGKeyArray, state: SamplerState, statistics: HMMStatistics, target: Target
) -> SamplerState:
    """Each trace's population, with its parameters integrated out, and then the populations' weights."""
    owner_key, weight_key = jax.random.split(key)
    size = len(state.owner)
    weights = jnp.asarray(target.problem.weights)
    everyone_in = jnp.broadcast_to(jnp.arange(len(target.groups))[:, None], (len(target.groups), size))
    scores = jax.vmap(lambda owner: state.priors(target, owner).relative_marginal(statistics))(everyone_in)
    odds = jax.nn.softmax(jnp.where(target.candidates, scores + state.log_weights[:, None], -jnp.inf), 0)
    members = draw_one_hot(odds, Streams.of_shape(owner_key, (size,)).uniform(0, odds.dtype))
    state = state._replace(owner=jnp.argmax(members, 0).astype(state.owner.dtype))
    if target.problem.learn is None:
        return state
    gammas = draw_gamma(weight_key, 1 + jnp.sum(members * weights[None], 1)) * jnp.exp(target.log_weights)
    totals = jnp.sum(jnp.where(target.groups[:, None] == target.groups[None], gammas[None], 0), 1)
    return state._replace(log_weights=jnp.log(gammas / totals))


def _draw_parameters(
    key: PRNGKeyArray, state: SamplerState, sums: HMMStatistics, target: Target
) -> HMMDistribution:
    if target.problem.shared is None:
        return m_step(state.priors(target, state.owner), collect(state.parameters, sums)).draw(key)
    pooled = jax.tree.map(lambda leaf: jnp.sum(leaf, 0, keepdims=True), sums)
    shared = m_step(state.priors(target), collect(take(state.parameters, slice(1)), pooled)).draw(key)
    return repeat(take(shared, 0), len(state.owner))


def sweep(
    key: PRNGKeyArray, state: SamplerState, spans: Spans, target: Target, pace: Array, plan: Plan
) -> tuple[SamplerState, HMMStatistics]:
    """The state after one sweep, and the statistics of the paths that it drew.

    `pace` is how fast the lengths of the priors' moves adapt. Draws are exact only while it is zero.
    """
    path_key, prior_key, population_key, parameter_key = jax.random.split(key, 4)
    sums = draw_paths(path_key, state.parameters, spans, plan)
    statistics = collect(state.parameters, sums)
    if target.problem.learn is not None:
        state = _move_priors(prior_key, state, statistics, target, pace)
    if target.mixed:
        state = _draw_populations(population_key, state, statistics, target)
    return state._replace(parameters=_draw_parameters(parameter_key, state, sums, target)), statistics
