"""A mixture of any emission family, with restarts, weights and missing values.

In `data` each row is an observation, and NaN is missing, as is whatever `mask` marks False. A missing
entry is integrated out. A row with `weights` w counts as w copies of itself.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax.families import AbstractEmission, Dirichlet, NormalGamma, NormalWishart
from hbjax.families.choosing import Emission, family_for, first_refused
from hbjax.families.emission import moments
from hbjax.families.natural import Coefficients
from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models import mixture_steps as steps
from hbjax.models.mixture_steps import Method, Mixture, MixtureDistribution
from hbjax.models.rows import Rows, is_traced
from hbjax.numerics import Solution, checks
from hbjax.numerics.trees import as_key, cast, repeat, take

__all__ = [
    "Mixture",
    "MixtureDistribution",
    "fit",
    "init",
    "log_density",
    "responsibilities",
    "sample",
    "step",
]

METHODS = ("variational", "map", "ml")


def _check_rows(family: Any, rows: Rows) -> None:
    if family.frame_shape != rows.values.shape[1:]:
        raise ValueError(
            f"The emission takes rows of shape {family.frame_shape}; got {rows.values.shape[1:]}."
        )
    checkable = isinstance(family, AbstractEmission) and not is_traced(rows)
    if checkable and (refused := first_refused(family, np.asarray(rows.with_gaps()))):
        raise ValueError(f"Row {refused[0]} {refused[1]}")


def _check_prior(prior: Any, size: int, method: Method) -> None:
    if not isinstance(prior, MixtureDistribution):
        raise TypeError(
            f"prior must be a MixtureDistribution(weights, emission); got {type(prior).__name__}."
        )
    if prior.emission.batch_shape != (size,):
        raise ValueError(
            f"The prior has shape {prior.emission.batch_shape}, but there are {size} components."
        )
    with jax.ensure_compile_time_eval():
        for part in () if is_traced(prior) else (prior.weights, prior.emission):
            if not np.isfinite(part.log_partition()).all():
                raise ValueError(
                    f"The prior's {type(part).__name__} is not a distribution. Check its parameters."
                )
            if method == "map" and not np.isfinite(part.log_density(part.mode())).all():
                raise ValueError(
                    f"The prior's {type(part).__name__} has an unbounded density, so there is no MAP. "
                    'Raise its counts to 1 or more, or use method="variational".'
                )


def _model(rows: Rows, size: int, emission: Emission | None, prior: Any, method: Method) -> Any:
    """The checked prior, or else the form of the family."""
    checks.check_whole_number("num_components", size, 1)
    checks.check_choice("method", method, METHODS)
    if not is_traced(rows) and not np.any(rows.weights):
        raise ValueError("No row has both an observed value and a weight. Check the data.")
    if prior is None:
        default = NormalGamma if rows.values.ndim == 1 else NormalWishart
        model = family = family_for(default if emission is None else emission, rows.with_gaps())
    elif emission is not None:
        raise ValueError("The prior brings its own family. Drop emission.")
    else:
        _check_prior(prior, size, method)
        model, family = prior, prior.emission
    _check_rows(family, rows)
    return model


def _beginning(rows: Rows, model: Any, min_noise: Any, size: int, method: Method) -> Any:
    values, dtype = rows.with_gaps(), rows.weights.dtype
    if not isinstance(model, MixtureDistribution):
        model = MixtureDistribution(
            Dirichlet(jnp.ones(size)), repeat(model.vague(values, rows.weights, size), size)
        )
    floor = MIN_RELATIVE_NOISE * moments(values, rows.weights)[1] if min_noise is None else min_noise
    floor = jnp.broadcast_to(jnp.asarray(floor, dtype), values.shape[1:])
    return functools.partial(steps.seeded, cast(model, dtype), rows, floor, method)


@functools.partial(jax.jit, static_argnames=("size", "method"))
def _init(rows: Rows, model: Any, min_noise: Any, key: PRNGKeyArray, *, size: int, method: Method) -> Mixture:
    return _beginning(rows, model, min_noise, size, method)(key)


@functools.partial(jax.jit, static_argnames=("size", "method", "num_starts", "trial_steps", "max_steps"))
def _fit(
    rows: Rows,
    model: Any,
    min_noise: Any,
    key: PRNGKeyArray,
    tolerance: float | None,
    *,
    size: int,
    method: Method,
    num_starts: int,
    trial_steps: int,
    max_steps: int,
) -> Solution[Mixture]:
    start = steps.best_start(
        _beginning(rows, model, min_noise, size, method), rows, key, num_starts, trial_steps
    )
    run = steps.converge(start, rows, max_steps=max_steps, tolerance=tolerance)
    if isinstance(model, MixtureDistribution):
        return run
    family = run.value.posterior.emission
    return run.holding(run.value.relabelled(jnp.argsort(family.rank(family.level))))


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
    num_starts: int = 10,
    trial_steps: int = 20,
    max_steps: int = 1000,
    tolerance: float | None = 1e-4,
) -> Solution[Mixture]:
    """Fit a mixture. Its components are numbered by ascending level, or as a given prior has them.

    Args:
        emission: the family, as in `hb.fit`. By default a Gaussian, with a full covariance.
        method: "variational", "map" or "ml". The objective is then the bound on the log evidence, the log
            likelihood plus the log prior density, or the log likelihood.
        prior: by default a vague one, from the data's own location and scale.
        min_noise: for "ml", the least standard deviation of a component in each column. By default it is
            `MIN_RELATIVE_NOISE` of the data's.
        num_starts, trial_steps: each start gets this many steps, and the best goes on.
        max_steps, tolerance: it stops when five steps together gain no more nats than this. With None,
            rounding decides.
    """
    rows = Rows.of(data, weights, mask)
    efforts = {"num_starts": num_starts, "trial_steps": trial_steps, "max_steps": max_steps}
    return _fit(
        rows,
        _model(rows, num_components, emission, prior, method),
        min_noise,
        as_key(key),
        tolerance and checks.check_tolerance(tolerance),
        size=int(num_components),
        method=method,
        **{name: checks.check_whole_number(name, value, 1) for name, value in efforts.items()},
    )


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
    """One random start. The arguments are those of `fit`."""
    rows = Rows.of(data, weights, mask)
    model = _model(rows, num_components, emission, prior, method)
    return _init(rows, model, min_noise, as_key(key), size=int(num_components), method=method)


def _rows_for(mixture: Mixture, data: Any, weights: ArrayLike | None, mask: ArrayLike | None) -> Rows:
    rows = Rows.of(data, weights, mask)
    _check_rows(mixture.posterior.emission, rows)
    return rows._replace(
        values=rows.values.astype(mixture.weights.dtype), weights=rows.weights.astype(mixture.weights.dtype)
    )


_step = jax.jit(steps.advance)


def step(
    mixture: Mixture,
    data: Float[ArrayLike, "rows ..."],
    *,
    weights: Float[ArrayLike, " rows"] | None = None,
    mask: ArrayLike | None = None,
) -> tuple[Mixture, Float[Array, ""]]:
    """An E-step and an M-step: the next mixture, and the objective at the one that was given."""
    return _step(mixture, _rows_for(mixture, data, weights, mask))


@jax.jit
def _scores(mixture: Mixture, rows: Rows) -> tuple[Array, Array]:
    total, shares, _ = steps.e_step(mixture, rows)
    used = rows.weights > 0
    return jnp.where(used, total, 0), jnp.where(used[:, None], shares.T, mixture.weights[None])


def log_density(
    mixture: Mixture, data: Float[ArrayLike, "rows ..."], *, mask: ArrayLike | None = None
) -> Float[Array, " rows"]:
    """Of what was observed in each row. For a variational fit, a lower bound on the predictive one."""
    return _scores(mixture, _rows_for(mixture, data, None, mask))[0]


def responsibilities(
    mixture: Mixture, data: Float[ArrayLike, "rows ..."], *, mask: ArrayLike | None = None
) -> Float[Array, "rows components"]:
    """The probability that each row came from each component."""
    return _scores(mixture, _rows_for(mixture, data, None, mask))[1]


@functools.partial(jax.jit, static_argnums=2)
def _sample(mixture: Mixture, key: PRNGKeyArray, num_rows: int, given: Array | None) -> tuple[Array, Array]:
    label_key, parameter_key, value_key = jax.random.split(key, 3)
    labels = jax.random.categorical(label_key, jnp.log(mixture.weights), shape=(num_rows,))
    family, parameters = take((mixture.posterior.emission, mixture.parameters), labels)
    if any(
        isinstance(part, Coefficients)
        for part in jax.tree.leaves(parameters, lambda p: isinstance(p, Coefficients))
    ):
        raise ValueError(
            'These point estimates are coefficients, which nothing emits from. Use method="variational".'
        )
    parameters = family.sample(parameter_key) if parameters is None else parameters
    if given is None:
        return family.emit(value_key, parameters), labels
    frames = jnp.broadcast_to(given.astype(mixture.weights.dtype), (num_rows, *family.frame_shape))
    return family.emit_given(value_key, parameters, frames), labels


def sample(
    mixture: Mixture, num_rows: int, *, key: int | PRNGKeyArray = 0, given: ArrayLike | None = None
) -> tuple[Float[Array, "rows ..."], Int[Array, " rows"]]:
    """New rows and their components; from the predictive distribution, for a variational fit.

    `given` is as in `hb.simulate`.
    """
    size = checks.check_whole_number("num_rows", num_rows, 1)
    return _sample(mixture, as_key(key), size, None if given is None else jnp.asarray(given))
