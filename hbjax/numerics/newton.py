"""Safeguarded Newton ascent for small problems with bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

MAX_HALVINGS = 12
"""How often the line search halves a step before it gives up."""

SUFFICIENT_GAIN = 0.01
"""A step must gain this fraction of what the slope promises, or it could hop across a peak for ever."""

# A term near zero is usually the difference of parts of about this size, and has their rounding.
_HIDDEN_SIZE = 32


def autodiff_derivatives(objective: Callable[[Vector], Array]) -> Callable[[Vector], tuple[Vector, Matrix]]:
    """A function that gives the gradient and the Hessian of the sum of `objective`."""
    gradient = jax.grad(lambda x: jnp.sum(objective(x)))
    return lambda x: jax.jacfwd(lambda y: (gradient(y),) * 2, has_aux=True)(x)[::-1]


def _ascent(gradient: Vector, hessian: Matrix, free: Bool[Array, " size"], reach: Vector) -> Vector:
    """Newton's step in the free coordinates, turned uphill and kept within `reach`."""
    precision = jnp.finfo(gradient.dtype)
    scale = jnp.where(free, lax.rsqrt(jnp.abs(jnp.diag(hessian)) + precision.tiny**0.5), 0)
    curvatures, axes = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    axes = axes * scale[:, None]
    # The absolute curvature makes a saddle repel. Each axis is limited on its own, so that a
    # flat one, whose step is mostly rounding, does not shorten the steps along the others.
    distances = jnp.sum(axes * gradient[:, None], 0) / jnp.maximum(jnp.abs(curvatures), 4 * precision.eps)
    limits = jnp.min(reach[:, None] / jnp.maximum(jnp.abs(axes), precision.tiny), 0)
    step = jnp.sum(axes * jnp.clip(distances, -limits, limits)[None, :], 1)
    return step / jnp.maximum(jnp.max(jnp.abs(step) / reach), 1)


def _ascent_off_bounds(
    gradient: Vector, hessian: Matrix, x: Vector, lower: Vector, upper: Vector, reach: Vector
) -> Vector:
    """`_ascent`, without the coordinates that the gradient or the step itself would push through a bound.

    Where a ridge runs into a bound, the gradient may point inward while the step points outward.
    """

    def blocked(direction: Vector) -> Bool[Array, " size"]:
        return ((x <= lower) & (direction < 0)) | ((x >= upper) & (direction > 0))

    def solve(state: tuple) -> tuple:
        pinned = state[1]
        step = _ascent(gradient, hessian, ~pinned, reach)
        return jnp.any(blocked(step) & ~pinned), pinned | blocked(step), step

    return lax.while_loop(lambda state: state[0], solve, (jnp.array(True), blocked(gradient), gradient))[2]


def _inside(step: Vector, x: Vector, lower: Vector, upper: Vector) -> Vector:
    """The step, ended at the first bound in its way. Clipping would bend it out of a narrow valley."""
    room = jnp.where(step > 0, upper - x, x - lower)
    step = jnp.where(room > 0, step, 0)
    return step / jnp.maximum(jnp.max(jnp.abs(step) / jnp.where(room > 0, 1.001 * room, 1)), 1)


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
    epsilon = float(jnp.finfo(start.dtype).eps)
    least_gain = epsilon**1.5 if tolerance is None else tolerance
    reach = jnp.where(jnp.isfinite(lower) | jnp.isfinite(upper), max_move, jnp.inf).astype(start.dtype)

    def newton_step(state: tuple) -> tuple:
        count, _, x, terms = state
        gradient, hessian = differentiate(x)
        full_step = _ascent_off_bounds(gradient, hessian, x, lower, upper, reach)
        promise = jnp.sum(gradient * full_step) / 2
        step = _inside(full_step, x, lower, upper)
        rounding = 2 * epsilon * jnp.sum(jnp.abs(terms) + _HIDDEN_SIZE)

        def halve(search: tuple) -> tuple:
            fraction = search[0]
            trial = jnp.clip(x + fraction * step, lower, upper)
            trial_terms = objective(trial)
            gain = jnp.sum(trial_terms - terms)
            enough = gain >= SUFFICIENT_GAIN * jnp.sum(gradient * (trial - x)) - rounding
            return fraction / 2, jnp.isfinite(gain) & enough, trial, trial_terms

        _, found, trial, trial_terms = lax.while_loop(
            lambda search: ~search[1] & (search[0] >= 0.5**MAX_HALVINGS) & (promise > least_gain),
            halve,
            (jnp.ones((), x.dtype), jnp.array(False), x, terms),
        )
        # A step whose promise is below rounding is still taken: it squares the remaining error.
        going = found & (promise > rounding)
        return count + 1, going, jnp.where(found, trial, x), jnp.where(found, trial_terms, terms)

    first = jnp.clip(start, lower, upper)
    state = (0, jnp.array(True), first, objective(first))
    return lax.while_loop(lambda state: state[1] & (state[0] < max_steps), newton_step, state)[2]
