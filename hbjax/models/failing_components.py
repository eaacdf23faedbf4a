"""A hidden path of failing parts through a grid, inferred by structured variational inference.

The data are repeated observations of a grid of parts, each of which shows 0 or 1. One part in each column
fails, the same in every grid. From column to column the path of failing parts keeps its row or moves by one,
each with probability 1/3, and the rows wrap around.

All failing parts have the same probability of showing a 1, and each working part has its own. The working
parts' probabilities are integrated out given the path, so the only approximation is that the path and the
shared probability are independent.
"""

from __future__ import annotations

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax import chains
from hbjax.families import BetaBernoulli
from hbjax.models.parts.climbing import (
    MAX_STEPS,
    NUM_STARTS,
    TOLERANCE,
    TRIAL_STEPS,
    Effort,
    best_start,
    solve,
)
from hbjax.models.parts.rows import Rows, num_outcomes_of
from hbjax.numerics import Solution
from hbjax.numerics.trees import as_key, cast, is_traced, take
from hbjax.support.checks import check_whole_number

__all__ = ["Failures", "fit", "init", "log_density", "sample", "step"]

START_COUNT = 20.0
"""A start is as sure of its random probability as this many observations would make it."""

MEANS, STRENGTHS = np.linspace(0.05, 0.95, 10), (2.0, 6.0, 20.0, 60.0)
"""The grid of priors for the working parts, under which the starts are compared."""

Priors = tuple[BetaBernoulli, BetaBernoulli]


@final
class Failures(eqx.Module):
    """The posterior over the path of failing parts, and over every part's probability of showing a 1.

    Attributes:
        failing: the Beta posterior of the failing parts' probability. Its `level` is the mean.
        working: the Beta posterior of each part's own probability if it is not on the path,
            `[rows, columns]`.
        log_weights: how much better each part is explained as failing than as working, in nats,
            `[rows, columns]`.
        priors: the priors of the failing and of the working parts.
    """

    failing: BetaBernoulli
    working: BetaBernoulli
    log_weights: Float[Array, "rows columns"]
    priors: Priors

    @property
    def probabilities(self) -> Float[Array, "rows columns"]:
        """The posterior probability that each part is on the failing path, `[rows, columns]`."""
        return chains.forward_backward(*_chain(self.log_weights)).marginals.T

    @property
    def path(self) -> Int[Array, " columns"]:
        """The most probable path, as the row of the failing part in each column, `[columns]`."""
        return chains.viterbi(*_chain(self.log_weights))


def _chain(log_weights: Float[Array, "rows columns"]) -> tuple[Array, Array, Array]:
    identity = np.eye(len(log_weights), dtype=log_weights.dtype)
    transition = sum(np.roll(identity, shift, 1) for shift in (-1, 0, 1)) / 3
    return jnp.full_like(log_weights[:, 0], -np.log(len(identity))), jnp.log(transition), log_weights.T


def _scored(
    failing: BetaBernoulli, given: tuple[Rows, Priors]
) -> tuple[Failures, tuple[Array, Array], Array]:
    """Also each part's ones and zeros, and the log evidence if none failed."""
    rows, priors = given
    ones, zeros = (
        jnp.sum(rows.weights[:, None, None] * rows.observed(x), 0) for x in (rows.values, 1 - rows.values)
    )
    prior = take(priors[1], (None, None))
    (of_one, of_zero) = failing.expected_parameters()
    alone = prior.log_marginal((ones, zeros))
    return (
        Failures(failing, prior.update((ones, zeros)), ones * of_one + zeros * of_zero - alone, priors),
        (ones, zeros),
        jnp.sum(alone),
    )


@jax.jit
def _begin(given: tuple[Rows, Priors], key: PRNGKeyArray) -> Failures:
    probability = jax.random.uniform(key, (), given[0].values.dtype)
    return _scored(given[1][0].update((START_COUNT * probability, START_COUNT * (1 - probability))), given)[0]


@jax.jit
def _advance(model: Failures, given: tuple[Rows, Priors]) -> tuple[Failures, Array]:
    model, counts, alone = _scored(model.failing, given)
    total, marginals, _ = chains.forward_backward(*_chain(model.log_weights))
    failing = model.priors[0].update(jax.tree.map(lambda part: jnp.sum(marginals.T * part), counts))
    return _scored(failing, given)[0], alone + total - model.failing.kl(model.priors[0])


def _advance_under_best_prior(model: Failures, given: tuple[Rows, Priors]) -> tuple[Failures, Array]:
    """A step under whichever of a grid of priors suits the working parts best."""
    means, strengths = (
        part.ravel().astype(model.log_weights.dtype) for part in np.meshgrid(MEANS, STRENGTHS)
    )

    def under(mean: Any, strength: Any) -> tuple[Failures, Array]:
        return _advance(
            model, (given[0], (given[1][0], BetaBernoulli(mean * strength, (1 - mean) * strength)))
        )

    models, bounds = jax.vmap(under)(means, strengths)
    return take(models, jnp.argmax(bounds)), jnp.max(bounds)


@eqx.filter_jit
def _fit(given: tuple[Rows, Priors], key: PRNGKeyArray, effort: Effort, flat: bool) -> Solution[Failures]:
    num_terms = jnp.sum(given[0].weights) * given[0].values[0].size
    if not flat or effort.num_starts == 1:
        return solve(_advance, _begin, given, key, effort, num_terms)
    # Under flat priors, any chain of working parts that happen to be alike does as well as the failing ones.
    # So the starts are judged by how their path stands out from the other parts.
    held, count = jax.lax.stop_gradient((given, num_terms))
    failing = best_start(_advance_under_best_prior, _begin, held, key, effort, count).failing
    return solve(
        _advance,
        lambda scored, _: _scored(failing, scored)[0],
        given,
        key,
        effort._replace(num_starts=1),
        num_terms,
    )


def _given(data: ArrayLike, mask: ArrayLike | None, *priors: BetaBernoulli | None) -> tuple[Rows, Any]:
    rows = Rows.of(data, None, mask)
    if rows.values.ndim != 3:
        raise ValueError(
            f"data must be [grids, rows, columns]; got shape {rows.values.shape}. For one grid, pass [x]."
        )
    num_outcomes_of(rows, "outcomes", 2)
    for prior in filter(None, priors):
        if not isinstance(prior, BetaBernoulli) or prior.batch_shape:
            raise TypeError(f"A prior must be one hb.BetaBernoulli(alpha, beta); got {prior!r}.")
        if not is_traced(prior) and not min(float(prior.alpha), float(prior.beta)) > 0:
            raise ValueError("A prior's alpha and beta must be positive.")
    return rows, cast(tuple(prior or BetaBernoulli(1, 1) for prior in priors), rows.values.dtype)


def fit(
    data: Float[ArrayLike, "grids rows columns"],
    *,
    key: int | PRNGKeyArray = 0,
    failing_prior: BetaBernoulli | None = None,
    working_prior: BetaBernoulli | None = None,
    mask: ArrayLike | None = None,
    num_starts: int = 2 * NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[Failures]:
    """Infer the path of failing parts by maximising the evidence lower bound.

    Under flat priors, a path of working parts that happen to be alike would do as well as the true one. So if
    neither prior is given, the fit takes the optimum whose path stands out most from the other parts.

    Args:
        data: 0 and 1, or booleans, `[grids, rows, columns]`. For one grid, pass `[x]`. NaN is missing.
        key: an integer seed or a JAX random key.
        failing_prior: an `hb.BetaBernoulli` prior on the failing parts' probability of a 1. None means a flat
            one.
        working_prior: the same for each working part's probability. None means a flat one.
        mask: False marks missing values; shaped like `data`, or one per grid. None masks nothing.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is the `Failures`, and whose `objective` is the lower bound on the log
        evidence, in nats.

    Example:
        >>> import numpy as np
        >>> from hbjax.models import failing_components
        >>> rng = np.random.default_rng(0)
        >>> chances = rng.uniform(0.5, 1, (4, 6))
        >>> chances[[1, 2, 2, 3, 0, 0], range(6)] = 0.1
        >>> failures = failing_components.fit(rng.random((50, 4, 6)) < chances).value
        >>> failures.path.tolist(), round(float(failures.failing.level), 1)
        ([1, 2, 2, 3, 0, 0], 0.1)
    """
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(
        _given(data, mask, failing_prior, working_prior),
        as_key(key),
        effort,
        failing_prior is None and working_prior is None,
    )


def init(
    data: Float[ArrayLike, "grids rows columns"],
    *,
    key: int | PRNGKeyArray = 0,
    failing_prior: BetaBernoulli | None = None,
    working_prior: BetaBernoulli | None = None,
    mask: ArrayLike | None = None,
) -> Failures:
    """Draw one starting point, from a random guess at the failing parts' probability.

    Args:
        data: 0 and 1, or booleans, `[grids, rows, columns]`. For one grid, pass `[x]`. NaN is missing.
        key: an integer seed or a JAX random key.
        failing_prior: an `hb.BetaBernoulli` prior on the failing parts' probability of a 1. None means a flat
            one.
        working_prior: the same for each working part's probability. None means a flat one.
        mask: False marks missing values; shaped like `data`, or one per grid. None masks nothing.

    Returns:
        The `Failures` under that guess, for `step`.
    """
    return _begin(_given(data, mask, failing_prior, working_prior), as_key(key))


def step(
    model: Failures, data: ArrayLike, *, mask: ArrayLike | None = None
) -> tuple[Failures, Float[Array, ""]]:
    """Update the path by forward-backward along the columns, and then the failing parts' probability.

    Args:
        model: the `Failures`, such as the `value` of a fit.
        data: 0 and 1, or booleans, `[grids, rows, columns]`. For one grid, pass `[x]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per grid. None masks nothing.

    Returns:
        The updated `Failures`, and the bound at those that were given, in nats.
    """
    return _advance(model, _given(data, mask, *model.priors))


def log_density(model: Failures, data: ArrayLike, *, mask: ArrayLike | None = None) -> Float[Array, " grids"]:
    """Compute the log probability of each new grid, averaged over the posterior of the path.

    The parts' probabilities are taken at their posterior means.

    Args:
        model: the `Failures`, such as the `value` of a fit.
        data: 0 and 1, or booleans, `[grids, rows, columns]`. For one grid, pass `[x]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per grid. None masks nothing.

    Returns:
        The log probabilities of the observed entries in nats, `[grids]`.
    """
    rows = _given(data, mask)[0].suiting(model.log_weights.shape, model.log_weights.dtype)
    failing, working = (
        jnp.where(jnp.isnan(rows.with_gaps()), 0, part.log_likelihood(part.level, rows.values))
        for part in (model.failing, model.working)
    )
    totals = jax.vmap(lambda more: chains.log_normalizer(*_chain(model.log_weights + more)))(
        failing - working
    )
    return jnp.sum(working, (1, 2)) + totals - chains.log_normalizer(*_chain(model.log_weights))


def sample(
    model: Failures, num_grids: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, Int[Array, " columns"]]:
    """Draw one path from the posterior, and new grids along it at the posterior mean probabilities.

    Args:
        model: the `Failures`, such as the `value` of a fit.
        num_grids: how many grids to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The grids, `[grids, rows, columns]`, and the path that they share, `[columns]`.
    """
    (first, second) = jax.random.split(as_key(key))
    size = check_whole_number("num_grids", num_grids, 1)
    path = chains.sample_path(*_chain(model.log_weights), key=first)
    probabilities = model.working.level.at[path, jnp.arange(len(path))].set(model.failing.level)
    return model.failing.emit(second, jnp.broadcast_to(probabilities, (size, *probabilities.shape))), path
