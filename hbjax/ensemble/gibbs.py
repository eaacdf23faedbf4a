"""A Gibbs sampler for the exact posterior of an ensemble, on the same parts as variational EM.

A sweep mirrors a step of `em`:

1. Draw each trace's path, given its parameters. That takes the place of the E-step.
2. Move the priors, given the paths (`prior_moves`), and in a mixture draw each trace's population.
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
from hbjax.ensemble.prior_moves import adapted, move_row
from hbjax.ensemble.steps import m_step
from hbjax.families import Dirichlet
from hbjax.numerics.draws import Streams, draw_gamma, draw_one_hot
from hbjax.numerics.trees import Either, repeat, select, take

Coordinates = list[Float[Array, "priors rows size"]]
"""Those of each block of the priors, in their spaces."""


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
    """

    problem: Problem
    fitted: HMMDistribution
    candidates: Bool[Either, "priors traces"]
    log_weights: Float[Either, " priors"]
    twins: Bool[Either, "states states"]
    groups: Int[Either, " priors"]
    mixed: bool = eqx.field(static=True)

    def encode(self, priors: HMMDistribution) -> Coordinates:
        each_row = jax.vmap(jax.vmap(lambda row: self.problem.space_of(row).encode(row)))
        return list(map(each_row, priors.blocks))

    def decode(self, coordinates: Coordinates) -> HMMDistribution:
        each_row = jax.vmap(jax.vmap(lambda row, x: self.problem.space_of(row).decode(x)))
        return self.fitted.with_blocks(*map(each_row, self.fitted.blocks, coordinates))


class Chain(NamedTuple):
    """The state of one Markov chain. The paths are not kept from one sweep to the next.

    Attributes:
        coordinates: of the priors, or nothing if they are held.
        steps: the length of each row's next move.
        log_weights: ln rho of each prior.
        owner: each trace's prior.
        parameters: each trace's, as a distribution with all its weight on them.
    """

    coordinates: Coordinates
    steps: list[Float[Array, "priors rows"]]
    log_weights: Float[Array, " priors"]
    owner: Int[Array, " traces"]
    parameters: HMMDistribution

    def priors(self, target: Target) -> HMMDistribution:
        return target.decode(self.coordinates) if self.coordinates else target.fitted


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
) -> Chain:
    """A chain that starts near the fit, with each trace's parameters drawn from its `posterior`.

    A variational fit often finds no spread in the switching, and a chain would be slow to leave that corner.
    So no transition starts firmer than one trace of the usual `length` could make it.
    """
    coordinates: Coordinates = []
    if target.problem.learn is not None:
        coordinates = target.encode(target.problem.admissible(_loosened(target.fitted, length)))
        posterior = _loosened(posterior, 2 * length)
    steps = [jnp.full(block.shape[:2], 0.5, block.dtype) for block in coordinates]
    return Chain(coordinates, steps, log_weights, owner, posterior.draw(key))


def _in_order(features: Float[Array, "items size"], fitted: Array, pairs: Any) -> Array:
    """Whether each of these pairs still differs in the direction in which it was fitted."""
    agreement = jnp.sum((features[:, None] - features[None]) * (fitted[:, None] - fitted[None]), -1)
    return jnp.all(~pairs | (agreement >= 0))


def _keeps_labels(priors: HMMDistribution, target: Target) -> Bool[Array, ""]:
    """Whether no two levels, twin states or populations of a group have traded places."""

    def features(own: HMMDistribution) -> tuple[Array, Array, Array]:
        level = own.emission.level / target.fitted.emission.noise.mean((0, 1), keepdims=True)
        level, roots = level.reshape(*own.emission.batch_shape, -1), jnp.sqrt(own.transition.mean)
        whole = jnp.concatenate([part.reshape(len(level), -1) for part in (level, roots)], 1)
        return level, jnp.diagonal(roots, 0, 1, 2)[..., None], whole

    (level, staying, whole), fitted = features(priors), features(target.fitted)
    each_prior, used = jax.vmap(_in_order, (0, 0, None)), jnp.isfinite(target.log_weights)
    states = each_prior(level, fitted[0], np.True_) & each_prior(staying, fitted[1], target.twins)
    rivals = (target.groups[:, None] == target.groups[None]) & used[:, None] & used[None]
    return jnp.all(states | ~used) & _in_order(whole, fitted[2], rivals)


def _move_priors(
    key: PRNGKeyArray, chain: Chain, statistics: HMMStatistics, target: Target, pace: Array
) -> Chain:
    problem, size = target.problem, target.fitted.batch_shape[0]
    populations = dataclasses.replace(problem.populations, owner=chain.owner)
    blocks = zip(
        target.fitted.blocks,
        chain.coordinates,
        target.encode(target.fitted),
        statistics.blocks,
        populations.block_weights(target.fitted, jnp.asarray(problem.weights)),
        chain.steps,
        populations.common_blocks(target.fitted),
        strict=True,
    )
    each_row = jax.vmap(
        lambda key, row, *rest: move_row(key, problem.space_of(row), *rest), (0, 0, 0, 0, 1, 0, 0)
    )
    each_prior = jax.vmap(each_row, (0, 0, 0, 0, None, 0, 0))
    coordinates, steps = [], []
    for number, (rows, x, fitted, sums, weights, step, common) in enumerate(blocks):
        keys = jax.random.split(jax.random.fold_in(key, number), x.shape[:2])
        moved, probability = each_prior(keys, rows, x, fitted, sums, weights, step)
        coordinates.append(jnp.where(common[None, :, None], moved[:1], moved) if size > 1 else moved)
        steps.append(adapted(step, probability, pace))
    coordinates = select(_keeps_labels(target.decode(coordinates), target), coordinates, chain.coordinates)
    return chain._replace(coordinates=coordinates, steps=steps)


def _draw_populations(key: PRNGKeyArray, chain: Chain, statistics: HMMStatistics, target: Target) -> Chain:
    """Each trace's population, with its parameters integrated out, and then the populations' weights."""
    owner_key, weight_key = jax.random.split(key)
    size, weights = len(chain.owner), jnp.asarray(target.problem.weights)
    scores = jax.vmap(lambda prior: prior.per_trace(size).relative_marginal(statistics))(chain.priors(target))
    odds = jax.nn.softmax(jnp.where(target.candidates, scores + chain.log_weights[:, None], -jnp.inf), 0)
    members = draw_one_hot(odds, Streams.of_shape(owner_key, (size,)).uniform(0, odds.dtype))
    chain = chain._replace(owner=jnp.argmax(members, 0).astype(chain.owner.dtype))
    if target.problem.learn is None:
        return chain
    gammas = draw_gamma(weight_key, 1 + jnp.sum(members * weights[None], 1)) * jnp.exp(target.log_weights)
    totals = jnp.sum(jnp.where(target.groups[:, None] == target.groups[None], gammas[None], 0), 1)
    return chain._replace(log_weights=jnp.log(gammas / totals))


def _draw_parameters(key: PRNGKeyArray, chain: Chain, sums: HMMStatistics, target: Target) -> HMMDistribution:
    priors = chain.priors(target)
    if target.problem.shared is None:
        return m_step(take(priors, chain.owner), collect(chain.parameters, sums)).draw(key)
    pooled = jax.tree.map(lambda leaf: jnp.sum(leaf, 0, keepdims=True), sums)
    shared = m_step(priors, collect(take(chain.parameters, slice(1)), pooled)).draw(key)
    return repeat(take(shared, 0), len(chain.owner))


def sweep(
    key: PRNGKeyArray, chain: Chain, spans: Spans, target: Target, pace: Array, plan: Plan
) -> tuple[Chain, HMMStatistics]:
    """The chain after one sweep, and the statistics of the paths that it drew.

    `pace` is how fast the lengths of the priors' moves adapt. Draws are exact only while it is zero.
    """
    path_key, prior_key, population_key, parameter_key = jax.random.split(key, 4)
    sums = draw_paths(path_key, chain.parameters, spans, plan)
    statistics = collect(chain.parameters, sums)
    if target.problem.learn is not None:
        chain = _move_priors(prior_key, chain, statistics, target, pace)
    if target.mixed:
        chain = _draw_populations(population_key, chain, statistics, target)
    return chain._replace(parameters=_draw_parameters(parameter_key, chain, sums, target)), statistics
