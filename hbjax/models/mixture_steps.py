"""EM for a mixture of any family, by maximum likelihood, by MAP or by variational Bayes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families import AbstractFamily, Dirichlet
from hbjax.models.rows import Rows
from hbjax.models.seeding import seed_components, thinned
from hbjax.numerics import Solution, iterate
from hbjax.numerics.special import log_sum_exp
from hbjax.numerics.trees import take

Method = Literal["variational", "map", "ml"]

MAX_TRIAL_ROWS = 4096
"""Starts compete on at most this many rows, drawn by weight."""


@final
class MixtureDistribution(eqx.Module):
    """A distribution over a mixture's `weights` and its components' `emission`. Each has K entries."""

    weights: Dirichlet
    emission: Any

    def __check_init__(self) -> None:
        if not (isinstance(self.weights, Dirichlet) and isinstance(self.emission, AbstractFamily)):
            raise TypeError("A MixtureDistribution takes an hb.Dirichlet and a distribution from any family.")
        if self.weights.concentration.shape != self.emission.batch_shape:
            raise ValueError(
                "weights and emission must each have an entry for every component; got shapes "
                f"{self.weights.concentration.shape} and {self.emission.batch_shape}."
            )


@final
class Mixture(eqx.Module):
    """A mixture of K components.

    Attributes:
        weights: the probability of each component; the posterior mean, if the method is variational.
        parameters: the components' point estimates, as the family's `emit` takes them, or None if it is.
        prior: by maximum likelihood, it only guides the start.
        posterior: the prior, updated by the rows as they were last shared out.
        min_noise: the floor on a noise that maximum likelihood estimates.
    """

    weights: Float[Array, " components"]
    parameters: Any
    prior: MixtureDistribution
    posterior: MixtureDistribution
    min_noise: Float[Array, "*columns"]
    method: Method = eqx.field(static=True)

    def relabelled(self, order: Array) -> "Mixture":
        """New component k is old component `order[k]`."""
        parts = take((self.weights, self.parameters, self.prior, self.posterior), order)
        return Mixture(*parts, self.min_noise, self.method)


class Expectation(NamedTuple):
    """Each row's log normaliser and responsibilities, and the statistics for any shares of the rows."""

    log_normalizer: Float[Array, " rows"]
    responsibilities: Float[Array, "components rows"]
    statistics: Callable[[Float[Array, "components rows"]], Any]


def e_step(mixture: Mixture, rows: Rows) -> Expectation:
    """Rows are the last axis, along which every kernel then vectorises."""
    family, parameters = take((mixture.posterior.emission, mixture.parameters), (slice(None), None))
    logs, statistics = family.score(*take((rows.values, rows.seen), None), parameters)
    chances = (
        mixture.posterior.weights.expected_parameters() if parameters is None else jnp.log(mixture.weights)
    )
    logs = logs + chances[:, None]
    total = log_sum_exp(logs, 0)
    shares = jnp.exp(logs - jnp.where(jnp.isneginf(total), 0, total)[None])
    return Expectation(total, shares, lambda shares: take(statistics(shares), (slice(None), 0)))


def m_step(mixture: Mixture, counts: Float[Array, " components"], statistics: Any) -> Mixture:
    """A parameter of which nothing was observed keeps its value."""
    prior = mixture.prior
    posterior = MixtureDistribution(prior.weights.update(counts), prior.emission.update(statistics))
    weights, parameters = posterior.weights.mean, None
    if mixture.method == "map":
        weights, parameters = posterior.weights.mode(), posterior.emission.mode()
    if mixture.method == "ml":
        weights, best = prior.weights.estimate(counts), prior.emission.estimate(statistics, mixture.min_noise)
        parameters = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(new), new, old), best, mixture.parameters
        )
    return dataclasses.replace(mixture, weights=weights, parameters=parameters, posterior=posterior)


def objective(mixture: Mixture, rows: Rows, log_normalizer: Float[Array, " rows"]) -> Float[Array, ""]:
    """The log likelihood; with the log prior density, for MAP; or the bound on the log evidence."""
    prior, posterior = mixture.prior, mixture.posterior
    total = jnp.sum(rows.weights * jnp.where(rows.weights > 0, log_normalizer, 0))
    if mixture.method == "map":
        return (
            total
            + prior.weights.log_density(mixture.weights)
            + jnp.sum(prior.emission.log_density(mixture.parameters))
        )
    if mixture.method == "variational":
        return total - posterior.weights.kl(prior.weights) - jnp.sum(posterior.emission.kl(prior.emission))
    return total


def advance(
    mixture: Mixture, rows: Rows, votes: Float[Array, " rows"] | None = None
) -> tuple[Mixture, Array]:
    """The next mixture, and the objective at this one. `votes` replace the rows' weights in the mixture's."""
    found = e_step(mixture, rows)
    shares = found.responsibilities * rows.weights[None]
    counts = jnp.sum(shares if votes is None else found.responsibilities * votes[None], 1)
    return m_step(mixture, counts, found.statistics(shares)), objective(mixture, rows, found.log_normalizer)


def seeded(
    prior: MixtureDistribution, rows: Rows, min_noise: Array, method: Method, key: PRNGKeyArray
) -> Mixture:
    """Components of equal weight around random rows."""
    weights, emission = (
        Dirichlet(prior.weights.support.astype(rows.weights.dtype)),
        seed_components(prior.emission, rows, key),
    )
    parameters = None if method == "variational" else emission.mode()
    return Mixture(weights.mean, parameters, prior, MixtureDistribution(weights, emission), min_noise, method)


def converge(start: Mixture, rows: Rows, votes: Array | None = None, **options: Any) -> Solution[Mixture]:
    """`advance` in the shared loop, which takes the `options`."""

    def step(pair: tuple[Mixture, Mixture]) -> tuple[tuple[Mixture, Mixture], Array]:
        following, value = advance(pair[1], rows, votes)
        return (pair[1], following), value

    run = iterate(step, (start, start), num_terms=jnp.sum(rows.weights), ascends=votes is None, **options)
    return run.holding(run.value[0])


def best_start(
    begin: Callable[[PRNGKeyArray], Mixture], rows: Rows, key: PRNGKeyArray, num_starts: int, num_steps: int
) -> Mixture:
    """The best of several starts, after each has had some steps."""

    some = thinned(rows, MAX_TRIAL_ROWS) if len(rows.weights) > MAX_TRIAL_ROWS else rows

    def trial(key: PRNGKeyArray) -> tuple[Mixture, Array]:
        last, values = lax.scan(lambda mixture, _: advance(mixture, some), begin(key), length=num_steps)
        return last, jnp.where(jnp.isfinite(values[-1]), values[-1], -jnp.inf)

    if num_starts == 1:
        return begin(key)
    mixtures, values = lax.map(trial, jax.random.split(key, num_starts))
    return take(mixtures, jnp.argmax(values))
