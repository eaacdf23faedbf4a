"""From the options of a mixture to its checked prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hbjax.families import AbstractEmission, Dirichlet, NormalGamma, NormalWishart
from hbjax.families.choosing import Emission, family_for, first_refused
from hbjax.families.emission import moments
from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models.parts.mixture_steps import Method, Mixture, MixtureDistribution
from hbjax.models.parts.rows import Rows, as_array
from hbjax.numerics.trees import cast, is_traced, repeat
from hbjax.support import checks

METHODS = ("variational", "map", "ml")


def check_rows(family: Any, rows: Rows) -> None:
    rows.suiting(family.frame_shape, rows.values.dtype)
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


def checked_model(rows: Rows, size: int, emission: Emission | None, prior: Any, method: Method) -> Any:
    """The checked prior, or else the form of the family."""
    checks.check_choice("method", method, METHODS)
    if prior is None:
        default = NormalGamma if rows.values.ndim == 1 else NormalWishart
        model = family = family_for(default if emission is None else emission, rows.with_gaps())
    elif emission is not None:
        raise ValueError("The prior brings its own family. Drop emission.")
    else:
        _check_prior(prior, size, method)
        model, family = prior, prior.emission
    check_rows(family, rows)
    return model


def prior_and_floor(rows: Rows, model: Any, min_noise: Any, size: int) -> tuple[MixtureDistribution, Array]:
    """Those that were given, or else the defaults for these rows."""
    values = rows.with_gaps()
    dtype = rows.weights.dtype
    if not isinstance(model, MixtureDistribution):
        model = MixtureDistribution(
            Dirichlet(jnp.ones(size)), repeat(model.vague_prior(values, rows.weights, size), size)
        )
    floor = MIN_RELATIVE_NOISE * moments(values, rows.weights)[1] if min_noise is None else min_noise
    floor = jnp.broadcast_to(jnp.asarray(floor, dtype), values.shape[1:])
    return cast(model, dtype), floor


def as_floor(min_noise: ArrayLike | None) -> Any:
    """`min_noise`, checked, as an array."""
    if min_noise is None or is_traced(min_noise):
        return min_noise
    if not np.all((floor := as_array("min_noise", min_noise)) >= 0):
        raise ValueError(f"min_noise is a standard deviation, and cannot be negative; got {min_noise!r}.")
    return floor


def rows_for(mixture: Mixture, rows: Rows) -> Rows:
    """Rows that were checked against these components, in their type."""
    check_rows(mixture.posterior.emission, rows)
    return rows.suiting(rows.values.shape[1:], mixture.weights.dtype)
