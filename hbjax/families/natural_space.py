"""Empirical Bayes for any `AbstractNaturalFamily`: its coordinates, and its M-step by autodiff and Newton."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION, AbstractPriorSpace
from hbjax.numerics import maximize
from hbjax.numerics.implicit import inverse_curvature
from hbjax.numerics.trees import flatten, take

MAX_RATIO = 1e20
"""The cap on a positive field over the first one, and one over its floor. It only prevents overflow."""

Vector = Float[Array, " size"]


@final
class NaturalSpace(AbstractPriorSpace):
    """The coordinates are the logarithm of the first entry, and each other entry's ratio to it.

    A positive entry's ratio is also a logarithm. A firmer prior then differs in the first coordinate alone.
    """

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    signed: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, family: Any) -> "NaturalSpace":
        fields, structure = jax.tree.flatten_with_path(family)
        names = [jax.tree_util.keystr(path).lstrip(".") for path, _ in fields]
        if not set(family.signed) <= set(names[1:]):
            raise ValueError(
                f"{type(family).__name__}.signed is {family.signed}, but it may name only the fields "
                f"{names[1:]}. The first field is a pseudo-count, and so positive."
            )
        shapes = tuple(field.shape[len(family.batch_shape) :] for _, field in fields)
        signed = np.repeat([name in family.signed for name in names], [math.prod(shape) for shape in shapes])
        return cls(structure, shapes, tuple(signed.tolist()))

    def _is_signed(self, like: Array) -> Array:
        return jnp.broadcast_to(np.array(self.signed[1:], bool), like.shape)

    def _family(self, entries: Float[Array, "*batch size"]) -> Any:
        return flatten(self.structure.unflatten(map(np.empty, self.shapes)))[1](entries)

    def _entries(self, coordinates: Float[Array, "*batch size"]) -> Float[Array, "*batch size"]:
        count = jnp.exp(coordinates[..., :1])
        others = coordinates[..., 1:]
        signed = self._is_signed(others)
        ratios = jnp.where(signed, others, jnp.exp(jnp.where(signed, 0, others)))
        return jnp.concatenate([count, count * ratios], -1)

    def encode(self, distribution: Any) -> Float[Array, "*batch size"]:
        entries = flatten(distribution, len(distribution.batch_shape))[0]
        count = entries[..., :1]
        ratios = entries[..., 1:] / entries[..., :1]
        signed = self._is_signed(ratios)
        others = jnp.where(signed, ratios, jnp.log(jnp.where(signed, 1, ratios)))
        return jnp.concatenate([jnp.log(count), others], -1)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Any:
        return self._family(self._entries(coordinates))

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        reach = np.where(self.signed[1:], np.inf, math.log(MAX_RATIO))
        lower = [math.log(MIN_CONCENTRATION), *-reach]
        upper = [math.log(MAX_CONCENTRATION), *reach]
        return jnp.array(lower, like.dtype), jnp.array(upper, like.dtype)

    def _information(self, coordinates: Vector) -> Float[Array, "size size"]:
        """The Fisher information: the Hessian of A, carried into these coordinates."""
        curvature = jax.jacfwd(jax.grad(lambda entries: self._family(entries).log_partition()))
        stretch = jax.jacfwd(self._entries)(coordinates)
        return jnp.einsum(
            "ia,ij,jb->ab", stretch, curvature(self._entries(coordinates)), stretch, precision="highest"
        )

    def units(self, coordinates: Vector) -> Vector:
        """A signed ratio moves in units of what one observation would leave unknown of it."""
        if not any(self.signed):
            return jnp.ones_like(coordinates)
        information = jnp.diag(self._information(coordinates)) * jnp.exp(-coordinates[0])
        return jnp.where(np.array(self.signed), jax.lax.rsqrt(jnp.abs(information)), 1)

    def match(self, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
        return match_by_newton(self, posteriors, weights)

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        everything = jnp.ones(len(coordinates), bool)
        inverse = inverse_curvature(self._information(coordinates), self.units(coordinates), everything)
        return jnp.abs(jnp.sum(gradient[:, None] * inverse * gradient[None, :]))


def match_by_newton(space: AbstractPriorSpace, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
    """Newton's method on the mean KL, from the posteriors' mean coordinates."""
    start = jnp.sum(weights[:, None] * space.encode(posteriors), 0)

    def terms(coordinates: Vector) -> Float[Array, " traces"]:
        return -weights * posteriors.kl(take(space.decode(coordinates), None))

    return space.decode(maximize(terms, start, *space.limits(start)))
