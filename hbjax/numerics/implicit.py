"""Derivatives of solutions, taken from the equations that they solve and not from the steps that led there.

A solver runs on inputs whose gradients are stopped. The functions here return its result unchanged, and
give it derivatives of every order in both modes. They cost nothing until something is differentiated.
Whatever may be traced goes in `inputs`: the functions passed in must not close over it.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from hbjax.numerics.loop import ROUNDING_ULPS, movement

ON_LIMIT = 1e-4
"""A coordinate this close to a limit is on it: a round trip through exp and log moves it a little."""

FLAT_CURVATURE_POWER = 2 / 3
"""A maximum is flat along a direction whose scaled curvature is under epsilon to this power."""

FLAT_CONTRACTION_POWER = 0.4
"""A fixed point is flat where a step mends a smaller part of an error than epsilon to this power."""

_BALANCING_STEPS = 24

Vectors = Float[Array, "*batch size"]
Matrices = Float[Array, "*batch size size"]


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _tangent(function: Callable[[Any], Any], inputs: Any, tangents: Any) -> Any:
    """The derivative along `tangents`. An input whose tangent is None costs no work."""
    moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=_is_none)
    varied, held = eqx.partition(inputs, moving, is_leaf=_is_none)
    return jax.jvp(lambda part: function(eqx.combine(part, held)), (varied,), (tangents,))[1]


def at_optimum(objective: Callable[[Any, Any, Any], Callable], value: Any, point: Any, inputs: Any) -> Any:
    """`value`, which is that of an objective of `inputs` at a `point` where it is stationary.

    The first derivative needs no solve, since the point's own motion changes nothing.
    `objective(point, inputs, tangents)` gives the objective as a function of the inputs alone. Higher
    derivatives need the point's motion, so it must let the point follow the `inputs`. It may leave out a term
    whose inputs have tangents of None.
    """

    @eqx.filter_custom_jvp
    def attach(inputs: Any, value: Any, point: Any) -> Any:
        return value

    @attach.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        inputs, _, point = primals
        return attach(*primals), _tangent(objective(point, inputs, tangents[0]), inputs, tangents[0])

    return attach(inputs, *lax.stop_gradient((value, point)))


def differentiated_as(function: Callable[[Any], Any], value: Any, inputs: Any) -> Any:
    """`value`, with the derivatives of `function(inputs)`, which it equals to a solver's tolerance."""
    return at_optimum(lambda *_: function, value, None, inputs)


def _apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return jnp.sum(matrices * vectors[..., None, :], -1)


def _follow_root(
    residual: Callable[[Vectors, Any], Vectors],
    invert: Callable[[Matrices, Vectors, Any], Matrices],
    root: Vectors,
    inputs: Any,
) -> Vectors:
    """`root`, moving so that `residual` stays zero. The members of a batch are independent problems."""

    def jacobian(root: Vectors, inputs: Any) -> Matrices:
        linear = jax.linearize(lambda x: residual(x, inputs), root)[1]
        # One column of every member at a time, so memory is that of a single derivative.
        axes = jnp.eye(root.shape[-1], dtype=root.dtype)
        return jnp.moveaxis(lax.map(lambda axis: linear(jnp.broadcast_to(axis, root.shape)), axes), 0, -1)

    @eqx.filter_custom_jvp
    def attach(inputs: Any, root: Vectors) -> Vectors:
        return root

    @attach.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        inputs = primals[0]
        root = attach(*primals)
        held = lax.stop_gradient((root, inputs))
        inverse = invert(jacobian(*held), *held)
        # Higher derivatives use this same inverse, so no factorisation is ever differentiated.
        motion = lax.custom_linear_solve(
            lambda step: jax.jvp(lambda x: residual(x, inputs), (root,), (step,))[1],
            -_tangent(functools.partial(residual, root), inputs, tangents[0]),
            lambda _, target: _apply(inverse, target),
            lambda _, target: _apply(jnp.swapaxes(inverse, -1, -2), target),
        )
        return root, motion

    return attach(inputs, lax.stop_gradient(root))


def _balancing(matrices: Matrices) -> Vectors:
    """Units for the coordinates in which each row is about as large as its column."""
    sizes = jnp.abs(matrices) + jnp.eye(matrices.shape[-1], dtype=matrices.dtype).reshape(
        (1,) * (matrices.ndim - 2) + matrices.shape[-2:]
    )

    def improve(_: Array, units: Vectors) -> Vectors:
        scaled = sizes * (units[..., None, :] / units[..., :, None])
        return units * (jnp.sum(scaled, -1) ** 0.25 / jnp.sum(scaled, -2) ** 0.25)

    return lax.fori_loop(0, _BALANCING_STEPS, improve, jnp.ones_like(sizes[..., 0]))


def _damped_inverse(matrices: Matrices, *_: Any) -> Matrices:
    """The real part of (A + i d)^-1. It turns an eigenvalue a into a / (a^2 + d^2), which is 0 at 0."""
    units = _balancing(matrices)
    ratios = units[..., None, :] / units[..., :, None]
    damping = float(jnp.finfo(matrices.dtype).eps) ** FLAT_CONTRACTION_POWER
    shift = jnp.broadcast_to(damping * jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jnp.linalg.inv(lax.complex(matrices * ratios, shift)).real / ratios


def follow_fixed_point(step: Callable[[Vectors, Any], Vectors], point: Vectors, inputs: Any) -> Vectors:
    """`point`, which `step(point, inputs)` leaves in place. Along a flat direction it does not move."""
    return _follow_root(lambda x, inputs: step(x, inputs) - x, _damped_inverse, point, inputs)


def follow_iteration(step: Callable[[Any, Any], Any], point: Any, inputs: Any, max_steps: int) -> Any:
    """`follow_fixed_point` for a pytree of any size, by iterating the linear step as the solver did its
    own."""
    moving, rest = eqx.partition(point, eqx.is_inexact_array)

    def residual(x: Any) -> Any:
        stepped = eqx.filter(step(eqx.combine(x, rest), inputs), eqx.is_inexact_array)
        return jax.tree.map(jnp.subtract, x, stepped)

    def solve(linear: Callable[[Any], Any], target: Any) -> Any:
        # As one vector, since JAX cannot transpose a solve of which some leaf ignores the inputs.
        flat, unravel = ravel_pytree(target)

        def iterated(linear: Callable[[Array], Array], target: Array) -> Array:
            def improve(state: tuple) -> tuple:
                count, _, x = state
                better = x + (target - linear(x))
                change = movement(unravel(x), unravel(better))
                return count + 1, change > ROUNDING_ULPS * jnp.finfo(change.dtype).eps, better

            start = 0, jnp.array(True), target
            return lax.while_loop(lambda s: s[1] & (s[0] < max_steps), improve, start)[2]

        def on_vector(x: Array) -> Array:
            return ravel_pytree(linear(unravel(x)))[0]

        return unravel(lax.custom_linear_solve(on_vector, flat, iterated, iterated))

    return eqx.combine(lax.custom_root(residual, moving, lambda _, x: x, solve), rest)


def inverse_curvature(
    hessian: Float[Array, "size size"], units: Float[Array, " size"], free: Bool[Array, " size"]
) -> Float[Array, "size size"]:
    """The inverse of a Hessian among the free coordinates, and zero along its flat directions.

    Each coordinate is scaled by its own curvature, or by its unit if the curvature is too weak to set one.
    """
    scale = jnp.where(free, units * lax.rsqrt(jnp.abs(jnp.diag(hessian)) * units * units + 1), 0)
    curvatures, axes = jnp.linalg.eigh(hessian * scale[:, None] * scale[None, :])
    firm = jnp.abs(curvatures) > float(jnp.finfo(hessian.dtype).eps) ** FLAT_CURVATURE_POWER
    axes = axes * scale[:, None]
    return jnp.matmul(axes * jnp.where(firm, 1 / curvatures, 0)[None, :], axes.T, precision="highest")


def follow_maximum(
    gradient: Callable[[Float[Array, " size"], Any], Float[Array, " size"]],
    box: Callable[[Float[Array, " size"], Any], tuple[Array, Array, Array]],
    point: Float[Array, " size"],
    inputs: Any,
) -> Float[Array, " size"]:
    """`point`, a maximum inside a box, of a function with the given `gradient(point, inputs)`.

    `box(point, inputs)` gives the lower limits, the upper limits, and each coordinate's natural unit. A
    coordinate on a limit moves only with that limit, and nothing moves along a flat direction.
    """

    def nearest_limits(x: Array, inputs: Any) -> tuple[Array, Array]:
        lower, upper, _ = box(x, inputs)
        limits = jnp.where(x - lower < upper - x, lower, upper)
        pinned = jnp.minimum(x - lower, upper - x) < ON_LIMIT
        return pinned, jnp.where(pinned, limits, 0)

    def residual(x: Array, inputs: Any) -> Array:
        pinned, limits = nearest_limits(x, inputs)
        return jnp.where(pinned, x - limits, gradient(x, inputs))

    def invert(jacobian: Array, x: Array, inputs: Any) -> Array:
        pinned, _ = nearest_limits(x, inputs)
        among_free = inverse_curvature(jacobian, box(x, inputs)[2], ~pinned)
        carried = jnp.eye(len(x), dtype=x.dtype) - jnp.matmul(among_free, jacobian, precision="highest")
        return jnp.where(pinned[None, :], carried, among_free)

    return _follow_root(residual, invert, point, inputs)
