"""Safeguarded Newton ascent for small problems with bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

MAX_HALVINGS = 12
"""How often the line search halves a step before it gives up."""

SUFFICIENT_GAIN = 0.01
"""A step must gain this fraction of what the gradient promises, or it could hop across a peak for ever."""

PINNING_ROUNDS = 2
"""A step is solved for this many times, each without the coordinates that the last pushed through a bound."""

# A term near zero is usually the difference of parts of about this size, and has their rounding.
_HIDDEN_SIZE = 32


def autodiff_derivatives(objective: Callable[[Vector], Array]) -> Callable[[Vector], tuple[Vector, Matrix]]:
    """A function that gives the gradient and the Hessian of the sum of `objective`."""
    gradient = jax.grad(lambda x: jnp.sum(objective(x)))
    return lambda x: jax.jacfwd(lambda y: (gradient(y),) * 2, has_aux=True)(x)[::-1]


def _ascent(gradient: Vector, hessian: Matrix, free: Bool[Array, " size"], reach: Vector) -> Vector:
    """Newton's step in the free coordinates, turned uphill and kept within `reach`.

    Elimination gives conjugate axes, along each of which the step is a gradient over a curvature. Unlike an
    eigendecomposition it has a fixed length, so a GPU does it without waiting for the host.
    """
    precision = jnp.finfo(gradient.dtype)
    position = jnp.arange(len(gradient))
    scale = jnp.where(free, lax.rsqrt(jnp.abs(jnp.diag(hessian)) + precision.tiny**0.5), 0)

    def eliminate(index: Array, state: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        rows, step = state
        column, axis = jnp.split(lax.dynamic_index_in_dim(rows, index, 0, False), 2)
        later = jnp.where(position > index, column, 0)
        # The absolute curvature makes a saddle repel. Its floor, Gill and Murray's, keeps the later axes
        # bounded, and never binds where the function is concave.
        pivot = jnp.max(jnp.where(position == index, jnp.abs(column), later**2), initial=4 * precision.eps)
        # Each axis is limited on its own, so that a flat one, whose step is mostly rounding, does not
        # shorten the steps along the others.
        limit = jnp.min(reach / jnp.maximum(jnp.abs(axis), precision.tiny))
        # Along an axis that is quite flat, float64 would take a full step whichever way the slope is rounded.
        slope = jnp.sum(axis * gradient)
        distance = jnp.where(slope**2 < least_gain("float64"), 0, jnp.clip(slope / pivot, -limit, limit))
        return rows - jnp.outer(later / pivot, jnp.concatenate([later, axis])), step + distance * axis

    start = jnp.concatenate([-hessian * scale[:, None] * scale[None, :], jnp.diag(scale)], 1)
    _, step = lax.fori_loop(0, len(gradient), eliminate, (start, jnp.zeros_like(gradient)))
    return step / jnp.maximum(jnp.max(jnp.abs(step) / reach), 1)


def _ascent_off_bounds(
    gradient: Vector, hessian: Matrix, x: Vector, lower: Vector, upper: Vector, reach: Vector
) -> Vector:
    """`_ascent`, without the coordinates that the gradient or the step itself would push through a bound.

    Where a ridge runs into a bound, the gradient may point inward while the step points outward.
    """

    def solve(_: Array, state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        pinned, direction = state
        pinned |= ((x <= lower) & (direction < 0)) | ((x >= upper) & (direction > 0))
        return pinned, _ascent(gradient, hessian, ~pinned, reach)

    return lax.fori_loop(0, PINNING_ROUNDS, solve, (lower == upper, gradient))[1]


def _inside(step: Vector, x: Vector, lower: Vector, upper: Vector) -> Vector:
    """The step, ended at the first bound in its way. Clipping would bend it out of a narrow valley."""
    room = jnp.where(step > 0, upper - x, x - lower)
    step = jnp.where(room > 0, step, 0)
    return step / jnp.maximum(jnp.max(jnp.abs(step) / jnp.where(room > 0, 1.001 * room, 1)), 1)


def newton_step(
    gradient: Vector, hessian: Matrix, x: Vector, lower: Vector, upper: Vector, max_move: float
) -> tuple[Vector, Float[Array, ""]]:
    """An uphill step from `x` that stays in the box, and the gain that it promises."""
    reach = jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), max_move, jnp.inf).astype(x.dtype)
    full_step = _ascent_off_bounds(gradient, hessian, x, lower, upper, reach)
    return _inside(full_step, x, lower, upper), jnp.sum(gradient * full_step) / 2


def least_gain(dtype: Any) -> float:
    """By default, a step that promises less than this is not taken."""
    return float(jnp.finfo(dtype).eps) ** 1.5


def rounding_of(terms: Array, axis: int | None = None) -> Array:
    """How far rounding may move the sum of these terms."""
    return 2 * float(jnp.finfo(terms.dtype).eps) * jnp.sum(jnp.abs(terms) + _HIDDEN_SIZE, axis)


def is_sufficient(gain: Array, expected: Array, rounding: Array) -> Array:
    """Whether a step gained enough of what the gradient led one to expect."""
    return jnp.isfinite(gain) & (gain >= SUFFICIENT_GAIN * expected - rounding)


def maximize(
    objective: Callable[[Vector], Array],
    start: Vector,
    lower: Vector,
    upper: Vector,
    *,
    derivatives: Callable[[Vector], tuple[Vector, Matrix]] | None = None,
    max_steps: int | Array = 100,
    max_move: float = 2.0,
    tolerance: float | None = None,
) -> Vector:
    """A local maximum of a function inside a box. No step lowers the function beyond rounding.

    Args:
        objective: returns the function's value, or an array of terms that sum to it. Terms are
            compared one by one, which resolves smaller gains than their sum can.
        start: the first point, which is moved into the box.
        lower, upper: the box. Entries may be infinite.
        derivatives: returns the gradient and the Hessian. By default autodiff supplies them.
        max_steps: the most Newton steps to take.
        max_move: the longest step in a coordinate that has a finite bound.
        tolerance: a step that promises less than this is not taken. By default, rounding decides.
    """
    differentiate = derivatives or autodiff_derivatives(objective)
    tolerance = least_gain(start.dtype) if tolerance is None else tolerance

    def improve(state: tuple) -> tuple:
        count, _, x, terms = state
        gradient, hessian = differentiate(x)
        step, promise = newton_step(gradient, hessian, x, lower, upper, max_move)
        rounding = rounding_of(terms)

        def halve(search: tuple) -> tuple:
            fraction = search[0]
            trial = jnp.clip(x + fraction * step, lower, upper)
            trial_terms = objective(trial)
            enough = is_sufficient(jnp.sum(trial_terms - terms), jnp.sum(gradient * (trial - x)), rounding)
            return fraction / 2, enough, trial, trial_terms

        _, has_improved, trial, trial_terms = lax.while_loop(
            lambda search: ~search[1] & (search[0] >= 0.5**MAX_HALVINGS) & (promise > tolerance),
            halve,
            (jnp.ones((), x.dtype), jnp.array(False), x, terms),
        )
        # A step whose promise is below rounding is still taken: it squares the remaining error.
        going = has_improved & (promise > rounding)
        return (
            count + 1,
            going,
            jnp.where(has_improved, trial, x),
            jnp.where(has_improved, trial_terms, terms),
        )

    first = jnp.clip(start, lower, upper)
    state = (0, jnp.array(True), first, objective(first))
    return lax.while_loop(lambda state: state[1] & (state[0] < max_steps), improve, state)[2]
