"""EM for a mixture of any family, by maximum likelihood, by MAP or by variational Bayes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.families import AbstractFamily, Dirichlet
from hbjax.families.base import Scores
from hbjax.families.natural import Coefficients
from hbjax.models.parts.rows import Rows
from hbjax.models.parts.seeding import GATHERING_STEPS, seed_components, thinned
from hbjax.numerics.trees import take

Method = Literal["variational", "map", "ml"]

MAX_TRIAL_ROWS = 4096
"""Starts compete on at most this many rows, drawn by weight."""


@final
class MixtureDistribution(eqx.Module):
    """A prior or a posterior over the weights and the components of a mixture.

    Args:
        weights: an `hb.Dirichlet` over the K mixing weights, with a concentration `[K]`.
        emission: a distribution of any family over the components' parameters, with batch shape `[K]`.
    """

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
    """A mixture of K components, as `fit`, `init` and `step` return it.

    Attributes:
        weights: the probability of each component, `[K]`; for a variational fit, its posterior mean.
        parameters: the components' point estimates, as the family's `emit` takes them. None for a variational
            fit.
        prior: the prior, a `MixtureDistribution`. Under maximum likelihood it only guides the start.
        posterior: the prior, updated with the responsibilities of the last E-step.
        min_noise: the least standard deviation that maximum likelihood may estimate, in each column.
        method: `"variational"`, `"map"` or `"ml"`.
    """

    weights: Float[Array, " components"]
    parameters: Any
    prior: MixtureDistribution
    posterior: MixtureDistribution
    min_noise: Float[Array, "*columns"]
    method: Method = eqx.field(static=True)

    @property
    def means(self) -> Float[Array, "components ..."]:
        """The mean of each component, `[K]` or `[K, D]`, in the data's units."""
        family = self.posterior.emission
        return family.level if self.parameters is None else family.level_at(self.parameters)

    @property
    def _ascending(self) -> Array:
        """The components in the order of their levels."""
        return jnp.argsort(self.posterior.emission.rank(self.posterior.emission.level))

    def _emit(self, key: PRNGKeyArray, labels: Array, given: Array | None = None) -> Array:
        """A frame from each of these components; from its predictive distribution, if there are no points."""
        parameter_key, value_key = jax.random.split(key)
        family, parameters = take((self.posterior.emission, self.parameters), labels)
        if any(
            isinstance(part, Coefficients)
            for part in jax.tree.leaves(parameters, lambda p: isinstance(p, Coefficients))
        ):
            raise ValueError('These estimates are coefficients, which cannot emit. Use method="variational".')
        parameters = family.sample(parameter_key) if parameters is None else parameters
        if given is None:
            return family.emit(value_key, parameters)
        frames = jnp.broadcast_to(
            jnp.asarray(given, self.weights.dtype), (*labels.shape, *family.frame_shape)
        )
        return family.emit_given(value_key, parameters, frames)

    def _relabelled(self, order: Array) -> Mixture:
        """New component k is old component `order[k]`."""
        parts = take((self.weights, self.parameters, self.prior, self.posterior), order)
        return Mixture(*parts, self.min_noise, self.method)


class Expectation(NamedTuple):
    """Each row's log normaliser and responsibilities, and the statistics for any shares of the rows."""

    log_normalizer: Float[Array, " rows"]
    responsibilities: Float[Array, "components rows"]
    statistics: Callable[[Float[Array, "components rows"]], Any]


def share_out(
    logs: Float[Array, "components rows"],
) -> tuple[Float[Array, " rows"], Float[Array, "components rows"]]:
    """Each row's log normaliser, and its normalised weights."""
    # Not exp(logs - total): the rounding of a large total would keep the weights from summing to 1.
    peak = lax.stop_gradient(jnp.max(logs, 0))
    empty = jnp.isneginf(peak)
    weights = jnp.exp(logs - jnp.where(empty, 0, peak)[None])
    total = jnp.where(empty, 1, jnp.sum(weights, 0))
    return peak + jnp.log(total), weights / total[None]


def score(mixture: Mixture, rows: Rows) -> Scores:
    """The components without their weights.

    Rows are the last axis, along which every kernel then vectorises.
    """
    family, parameters = take((mixture.posterior.emission, mixture.parameters), (slice(None), None))
    logs, statistics = family.score_rows(*take((rows.values, rows.seen), None), parameters)
    return Scores(logs, lambda shares: take(statistics(shares), (slice(None), 0)))


def e_step(mixture: Mixture, rows: Rows) -> Expectation:
    (logs, statistics) = score(mixture, rows)
    parameters = mixture.parameters
    probabilities = (
        mixture.posterior.weights.expected_parameters() if parameters is None else jnp.log(mixture.weights)
    )
    return Expectation(*share_out(logs + probabilities[:, None]), statistics)


def m_step(mixture: Mixture, counts: Float[Array, " components"], statistics: Any) -> Mixture:
    """A parameter of which nothing was observed keeps its value."""
    prior = mixture.prior
    posterior = MixtureDistribution(prior.weights.update(counts), prior.emission.update(statistics))
    weights, parameters = posterior.weights.mean, None
    if mixture.method == "map":
        weights = posterior.weights.mode()
        parameters = posterior.emission.mode()
    if mixture.method == "ml":
        weights = prior.weights.estimate(counts)
        best = prior.emission.estimate(statistics, mixture.min_noise)
        parameters = jax.tree.map(
            lambda new, old: jnp.where(jnp.isfinite(new), new, old), best, mixture.parameters
        )
    return dataclasses.replace(mixture, weights=weights, parameters=parameters, posterior=posterior)


def objective(mixture: Mixture, rows: Rows, log_normalizer: Float[Array, " rows"]) -> Float[Array, ""]:
    """The log likelihood; with the log prior density, for MAP; or the bound on the log evidence."""
    prior, posterior = mixture.prior, mixture.posterior
    total = rows.total(log_normalizer)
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
    expectation = e_step(mixture, rows)
    responsibilities = expectation.responsibilities * rows.weights[None]
    counts = jnp.sum(responsibilities if votes is None else expectation.responsibilities * votes[None], 1)
    return m_step(mixture, counts, expectation.statistics(responsibilities)), objective(
        mixture, rows, expectation.log_normalizer
    )


def seeded(
    prior: MixtureDistribution,
    rows: Rows,
    min_noise: Array,
    method: Method,
    key: PRNGKeyArray,
    num_steps: int = GATHERING_STEPS,
) -> Mixture:
    """Components of equal weight around random rows."""
    weights = Dirichlet(prior.weights.support.astype(rows.weights.dtype))
    emission = seed_components(prior.emission, rows, key, num_steps)
    parameters = None if method == "variational" else emission.mode()
    return Mixture(weights.mean, parameters, prior, MixtureDistribution(weights, emission), min_noise, method)


def for_trials(rows: Rows) -> Rows | None:
    """Fewer rows for the starts to compete on, or None if they are few already."""
    return thinned(rows, MAX_TRIAL_ROWS) if len(rows.weights) > MAX_TRIAL_ROWS else None
