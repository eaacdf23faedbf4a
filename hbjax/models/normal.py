"""One Gaussian of unknown mean and precision, by mean-field variational Bayes and exactly.

`fit` finds the best posterior in which the mean `mu` and the precision `tau` are independent, and `exact`
gives the true Normal-Gamma posterior. The gap between the log evidence and the bound is the KL divergence of
the first from the second.
"""

from __future__ import annotations

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families import NormalGamma, NormalParameters
from hbjax.families.gamma import gamma_divergence
from hbjax.models.parts.climbing import MAX_STEPS, Effort, solve
from hbjax.models.parts.rows import Rows
from hbjax.numerics import Solution
from hbjax.numerics.special import LOG_TWO_PI, log_minus_digamma
from hbjax.numerics.trees import as_key, cast, is_traced
from hbjax.support.checks import check_whole_number

__all__ = ["Factorized", "exact", "fit", "init", "log_density", "sample", "step"]


@final
class Factorized(eqx.Module):
    """The mean-field posterior `q(mu) q(tau) = Normal(mean, 1 / precision) Gamma(shape, rate)`.

    Attributes:
        mean: the posterior mean of `mu`, in the data's units.
        precision: the inverse of the posterior variance of `mu`.
        shape: the shape of the Gamma posterior of `tau`, the precision of the data.
        rate: its rate, so that the mean of `tau` is `shape / rate`.
        prior: the `hb.NormalGamma` prior.
    """

    mean: Float[Array, ""]
    precision: Float[Array, ""]
    shape: Float[Array, ""]
    rate: Float[Array, ""]
    prior: NormalGamma


def _given(
    data: ArrayLike, prior: NormalGamma | None, weights: ArrayLike | None, mask: ArrayLike | None
) -> tuple:
    rows = Rows.of(data, weights, mask)
    rows = rows.suiting((), rows.values.dtype)
    if prior is not None and not (isinstance(prior, NormalGamma) and not prior.batch_shape):
        raise TypeError(f"prior must be one hb.NormalGamma; got {prior!r}.")
    if prior is not None and not is_traced(prior) and not min(map(float, jax.tree.leaves(prior)[1:])) > 0:
        raise ValueError("The prior is not a distribution. Its count, shape and rate must be positive.")
    return rows, _prior(rows, prior)


@jax.jit
def _prior(rows: Rows, prior: NormalGamma | None) -> NormalGamma:
    return cast(
        prior or NormalGamma(0, 1, 1, 1).vague_prior(rows.with_gaps(), rows.weights, 1), rows.values.dtype
    )


@jax.jit
def _exact(rows: Rows, prior: NormalGamma) -> tuple[NormalGamma, Array]:
    centre = NormalGamma(rows.total(rows.values) / jnp.sum(rows.weights), *jax.tree.leaves(prior)[1:])
    statistics = centre.collect(jax.tree.map(rows.total, centre.statistics(rows.values)))
    return prior.update(statistics), prior.log_marginal(statistics) - statistics.weight * LOG_TWO_PI / 2


def _begin(given: tuple[Rows, NormalGamma], key: PRNGKeyArray | None = None) -> Factorized:
    prior = given[1]
    return Factorized(prior.mean, prior.count * prior.shape / prior.rate, prior.shape, prior.rate, prior)


@jax.jit
def _advance(q: Factorized, given: tuple[Rows, NormalGamma]) -> tuple[Factorized, Array]:
    """The bound is the evidence, less the divergence from the exact posterior."""
    (target, evidence) = _exact(*given)
    tau = q.shape / q.rate
    ratio = target.count * tau / q.precision
    of_mean = (
        ratio
        - 1
        - jnp.log(ratio)
        + log_minus_digamma(q.shape)
        + target.count * tau * (q.mean - target.mean) ** 2
    )
    divergence = gamma_divergence(q.shape, tau, target.shape, target.shape / target.rate) + of_mean / 2
    following = Factorized(
        target.mean, target.count * tau, target.shape + 0.5, target.rate + 0.5 / tau, given[1]
    )
    return following, evidence - divergence


@eqx.filter_jit
def _fit(given: tuple[Rows, NormalGamma], key: PRNGKeyArray, effort: Effort) -> Solution[Factorized]:
    return solve(_advance, _begin, given, key, effort, jnp.sum(given[0].weights))


def fit(
    data: Float[ArrayLike, " rows"],
    *,
    key: int | PRNGKeyArray = 0,
    prior: NormalGamma | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = None,
) -> Solution[Factorized]:
    """Fit the mean-field posterior by coordinate ascent on the evidence lower bound, which has one optimum.

    Args:
        data: the observations, `[rows]`. NaN is missing.
        key: not used, since the start is not random. Every model takes one.
        prior: an `hb.NormalGamma`. None means a vague one, with the data's location and scale.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is the `Factorized` posterior, and whose `objective` is the lower bound on
        the log evidence, in nats.

    Example:
        >>> import numpy as np
        >>> import hbjax as hb
        >>> from hbjax.models import normal
        >>> numbers, prior = np.random.default_rng(0).normal(5, 1, 20), hb.NormalGamma(0, 0.1, 1, 1)
        >>> run = normal.fit(numbers, prior=prior)
        >>> round(float(run.value.mean))
        5
        >>> posterior, log_evidence = normal.exact(numbers, prior=prior)
        >>> round(float(log_evidence - run.objective), 2)  # the KL divergence, in nats
        0.02
    """
    return _fit(_given(data, prior, weights, mask), as_key(key), Effort.of(max_steps, tolerance))


def exact(
    data: ArrayLike,
    *,
    prior: NormalGamma | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> tuple[NormalGamma, Float[Array, ""]]:
    """Compute the exact conjugate posterior and the log evidence.

    Args:
        data: the observations, `[rows]`. NaN is missing.
        prior: an `hb.NormalGamma`. None means a vague one, with the data's location and scale.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The posterior, an `hb.NormalGamma`, and the log evidence in nats.
    """
    return _exact(*_given(data, prior, weights, mask))


def init(
    data: ArrayLike,
    *,
    key: int | PRNGKeyArray = 0,
    prior: NormalGamma | None = None,
    weights: ArrayLike | None = None,
    mask: ArrayLike | None = None,
) -> Factorized:
    """Make the starting point for `step`, which is the prior in factorised form.

    Args:
        data: the observations, `[rows]`. NaN is missing.
        key: not used, since the start is not random. Every model takes one.
        prior: an `hb.NormalGamma`. None means a vague one, with the data's location and scale.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Factorized` distribution.
    """
    return _begin(_given(data, prior, weights, mask))


def step(
    model: Factorized, data: ArrayLike, *, weights: ArrayLike | None = None, mask: ArrayLike | None = None
) -> tuple[Factorized, Float[Array, ""]]:
    """Take one step of coordinate ascent, which updates `q(mu)` and then `q(tau)`.

    Args:
        model: a `Factorized` posterior, such as the `value` of a fit.
        data: the observations, `[rows]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `Factorized` posterior, and the bound at the one that was given, in nats.
    """
    return _advance(model, _given(data, model.prior, weights, mask))


def log_density(
    model: Factorized, data: ArrayLike, *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Compute each value's expected log likelihood, a lower bound on its log predictive density.

    Args:
        model: a `Factorized` posterior, such as the `value` of a fit.
        data: the observations, `[rows]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        `E[ln p(x | mu, tau)]` under the posterior, in nats, `[rows]`. A missing value gets 0.
    """
    rows = _given(data, model.prior, None, mask)[0]
    same = NormalGamma(model.mean, model.precision * model.rate / model.shape, model.shape, model.rate)
    return jnp.where(rows.weights > 0, same.expected_log_weights(rows.values), 0)


def sample(
    model: Factorized, num_rows: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Array, NormalParameters]:
    """Draw new values from the posterior predictive distribution.

    Args:
        model: a `Factorized` posterior, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.

    Returns:
        The values, `[rows]`, and the `hb.NormalParameters` that were drawn for them, each field `[rows]`.
    """
    keys = jax.random.split(as_key(key), 3)
    shape = (check_whole_number("num_rows", num_rows, 1),)
    mean = model.mean + jax.random.normal(keys[0], shape, model.mean.dtype) / jnp.sqrt(model.precision)
    draws = NormalParameters(
        mean, jax.random.gamma(keys[1], model.shape, shape, model.mean.dtype) / model.rate
    )
    return model.prior.emit(keys[2], draws), draws
