"""A finite mixture of any emission family, fitted by variational Bayes, MAP or maximum likelihood.

Each row of the data is an observation from one of K components, which all belong to one family, such as
`hb.NormalGamma` or `hb.GammaPoisson`. An entry that is NaN, or that `mask` marks False, is integrated out. A
row with weight w counts as w copies of itself.

`fit` finds the mixture, `memberships` and `log_density` apply it to rows, and `sample` draws new ones. To
take the steps yourself, use `init` and `step`.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.families.choosing import Emission
from hbjax.models.parts import mixture_steps as steps
from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.mixture_setup import as_floor, checked_model, prior_and_floor, rows_for
from hbjax.models.parts.mixture_steps import Method, Mixture, MixtureDistribution
from hbjax.models.parts.rows import Rows
from hbjax.numerics import Solution
from hbjax.numerics.trees import as_key
from hbjax.support import checks

__all__ = [
    "Mixture",
    "MixtureDistribution",
    "fit",
    "init",
    "log_density",
    "memberships",
    "sample",
    "step",
]


@eqx.filter_jit
def _init(rows: Rows, model: Any, min_noise: Any, key: PRNGKeyArray, size: int, method: Method) -> Mixture:
    prior, floor = prior_and_floor(rows, model, min_noise, size)
    return steps.seeded(prior, rows, floor, method, key)


def _advance(mixture: Mixture, given: tuple[Rows, MixtureDistribution, Array]) -> tuple[Mixture, Array]:
    return steps.advance(dataclasses.replace(mixture, prior=given[1], min_noise=given[2]), given[0])


@eqx.filter_jit
def _fit(
    rows: Rows, model: Any, min_noise: Any, key: PRNGKeyArray, size: int, method: Method, effort: Effort
) -> Solution[Mixture]:
    def begin(given: tuple, key: PRNGKeyArray) -> Mixture:
        return steps.seeded(given[1], given[0], given[2], method, key)

    given = (rows, *prior_and_floor(rows, model, min_noise, size))
    some = steps.for_trials(rows)
    run = solve(_advance, begin, given, key, effort, jnp.sum(rows.weights), some and (some, *given[1:]))
    if isinstance(model, MixtureDistribution):
        return run
    return run._holding(run.value._relabelled(run.value._ascending))


def fit(
    data: Float[ArrayLike, "rows ..."],
    num_components: int,
    *,
    key: int | PRNGKeyArray = 0,
    emission: Emission | None = None,
    method: Method = "variational",
    prior: MixtureDistribution | None = None,
    weights: Float[ArrayLike, " rows"] | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
    num_starts: int = NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[Mixture]:
    """Fit a mixture by variational Bayes, or by EM for the MAP or maximum-likelihood estimate.

    Each start is seeded as `init` describes. The starts compete on at most 4,096 rows, and the best then runs
    on all. The components are numbered by ascending mean or, if a `prior` is given, in its order.

    | `method` | Objective | The components |
    |---|---|---|
    | `"variational"` | The lower bound on the log evidence (ELBO) | `value.posterior.emission` |
    | `"map"` | The log likelihood plus the log prior density | `value.parameters`, the posterior mode |
    | `"ml"` | The log likelihood | `value.parameters` |

    A Gaussian's mode is taken in its mean and its precision.

    Args:
        data: the observations, `[rows]` or `[rows, D]`. NaN is missing.
        num_components: the number of components, K.
        key: an integer seed or a JAX random key.
        emission: the emission family, such as `hb.GammaPoisson`, or a list with one for each column. None
            means a Gaussian, with a full covariance if there are several columns.
        method: `"variational"`, `"map"` or `"ml"`, as in the table.
        prior: a `MixtureDistribution(weights, emission)`. It sets the family, so leave out `emission`. With
            `"ml"` it only guides the starts. None means a vague prior, with the data's location and scale.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is the fitted `Mixture`, and whose `objective` is that of `method`, in
        nats.

    Example:
        Two Poisson components in two columns, with some counts missing:

        >>> import numpy as np
        >>> import hbjax as hb
        >>> from hbjax.models import mixture
        >>> rates = np.repeat([[4, 9], [20, 2]], [350, 150], axis=0)
        >>> counts = np.random.default_rng(0).poisson(rates).astype(float)
        >>> counts[::10, 0] = np.nan
        >>> model = mixture.fit(counts, 2, emission=hb.GammaPoisson).value
        >>> print(np.asarray(model.weights).round(1))
        [0.7 0.3]
        >>> np.asarray(model.means).round().tolist()
        [[4.0, 9.0], [20.0, 2.0]]
    """
    rows = Rows.of(data, weights, mask)
    size = checks.check_whole_number("num_components", num_components, 1)
    model = checked_model(rows, size, emission, prior, method)
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(rows, model, as_floor(min_noise), as_key(key), size, method, effort)


def init(
    data: Float[ArrayLike, "rows ..."],
    num_components: int,
    *,
    key: int | PRNGKeyArray = 0,
    emission: Emission | None = None,
    method: Method = "variational",
    prior: MixtureDistribution | None = None,
    weights: Float[ArrayLike, " rows"] | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
) -> Mixture:
    """Draw one random starting point for `step`.

    The components are seeded as in k-means++, with the family's log likelihood for the distance, and then
    moved as in k-means.

    Args:
        data: the observations, `[rows]` or `[rows, D]`. NaN is missing.
        num_components: the number of components, K.
        key: an integer seed or a JAX random key.
        emission: the emission family, such as `hb.GammaPoisson`, or a list with one for each column. None
            means a Gaussian, with a full covariance if there are several columns.
        method: `"variational"`, `"map"` or `"ml"`, as in `fit`. Later steps keep to it.
        prior: a `MixtureDistribution`, as in `fit`. None means a vague one.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.

    Returns:
        A `Mixture` whose components have equal weights.
    """
    rows = Rows.of(data, weights, mask)
    size = checks.check_whole_number("num_components", num_components, 1)
    model = checked_model(rows, size, emission, prior, method)
    return _init(rows, model, as_floor(min_noise), as_key(key), size, method)


def _rows_for(mixture: Mixture, data: Any, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    return rows_for(mixture, Rows.of(data, weights, mask))


_step = jax.jit(steps.advance)


def step(
    model: Mixture,
    data: Float[ArrayLike, "rows ..."],
    *,
    weights: Float[ArrayLike, " rows"] | None = None,
    mask: ArrayLike | None = None,
) -> tuple[Mixture, Float[Array, ""]]:
    """Take one E-step and one M-step, by the model's own `method`.

    Args:
        model: the current `Mixture`, from `init` or an earlier step.
        data: the observations, `[rows]` or `[rows, D]`. NaN is missing.
        weights: how many times each row counts, `[rows]`. None counts each once.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `Mixture`, and the objective at the one that was given, in nats.

    Example:
        >>> import numpy as np
        >>> import hbjax as hb
        >>> from hbjax.models import mixture
        >>> counts = np.array([1.0, 2.0, 3.0, 29.0, 30.0, 31.0])
        >>> model = mixture.init(counts, 2, emission=hb.GammaPoisson, method="ml")
        >>> for _ in range(20):
        ...     model, log_likelihood = mixture.step(model, counts)
        >>> np.sort(np.asarray(model.means)).round().tolist()
        [2.0, 30.0]
    """
    return _step(model, _rows_for(model, data, weights, mask))


@jax.jit
def _scores(mixture: Mixture, rows: Rows) -> tuple[Array, Array]:
    total, responsibilities, _ = steps.e_step(mixture, rows)
    used = rows.weights > 0
    return jnp.where(used, total, 0), jnp.where(used[:, None], responsibilities.T, mixture.weights[None])


def log_density(
    model: Mixture, data: Float[ArrayLike, "rows ..."], *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Compute the log density of the observed entries of each row.

    For a variational fit, this is a lower bound on the log predictive density.

    Args:
        model: a `Mixture`, such as the `value` of a fit.
        data: the observations, `[rows]` or `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities in nats, `[rows]`. A row with nothing observed gets 0.
    """
    return _scores(model, _rows_for(model, data, None, mask))[0]


def memberships(
    model: Mixture, data: Float[ArrayLike, "rows ..."], *, mask: ArrayLike | None = None
) -> Float[Array, "rows components"]:
    """Compute the responsibilities: the probability that each row came from each component.

    Args:
        model: a `Mixture`, such as the `value` of a fit.
        data: the observations, `[rows]` or `[rows, D]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[rows, K]`. A row with nothing observed gets the mixture's weights.
    """
    return _scores(model, _rows_for(model, data, None, mask))[1]


@eqx.filter_jit
def _sample(mixture: Mixture, key: PRNGKeyArray, num_rows: int, given: Array | None) -> tuple[Array, Array]:
    label_key, value_key = jax.random.split(key)
    labels = jax.random.categorical(label_key, jnp.log(mixture.weights), shape=(num_rows,))
    return mixture._emit(value_key, labels, given), labels


def sample(
    model: Mixture, num_rows: int, *, key: int | PRNGKeyArray = 0, given: ArrayLike | None = None
) -> tuple[Float[Array, "rows ..."], Int[Array, " rows"]]:
    """Draw new rows from the mixture; for a variational fit, from its posterior predictive distribution.

    Args:
        model: a `Mixture`, such as the `value` of a fit.
        num_rows: how many rows to draw.
        key: an integer seed or a JAX random key.
        given: what the family does not draw, such as `(0, 50)` for a binomial out of 50, as in `hb.simulate`.
            None if it draws everything.

    Returns:
        The rows, `[rows]` or `[rows, D]`, and the component of each, `[rows]`.
    """
    size = checks.check_whole_number("num_rows", num_rows, 1)
    return _sample(model, as_key(key), size, None if given is None else jnp.asarray(given))
