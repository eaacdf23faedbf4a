"""A whole prior as a point in a box, and the derivatives of the best such point."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.families import AbstractFamily, AbstractPriorSpace
from hbjax.numerics.implicit import differentiated_as, follow_maximum
from hbjax.numerics.trees import flatten

Vector = Float[Array, " size"]


@final
class Parameterisation(eqx.Module):
    """The coordinates of every block of a prior, end to end.

    Attributes:
        like: supplies the model, the forbidden transitions, and what is given of the outliers.
        min_noise, tied: as in `update_prior`.
    """

    like: HMMDistribution
    min_noise: Array | float
    tied: bool = eqx.field(static=True)

    def _each_row(self, method: Callable[[AbstractPriorSpace, Any], Any], blocks: Any) -> list:
        def one(row: AbstractFamily, argument: Any) -> Any:
            return method(row.prior_space(tied=self.tied, min_noise=self.min_noise), argument)

        return list(map(jax.vmap(one), self.like.blocks, blocks))

    def _encoded(self, prior: HMMDistribution) -> list[Array]:
        return self._each_row(lambda space, row: space.encode(row), prior.blocks)

    def _split(self, point: Vector) -> list[Array]:
        return flatten(self._encoded(self.like))[1](point)

    def encode(self, prior: HMMDistribution) -> Vector:
        return flatten(self._encoded(prior))[0]

    def decode(self, point: Vector) -> HMMDistribution:
        return self.like.with_blocks(*self._each_row(lambda space, x: space.decode(x), self._split(point)))

    def box(self, point: Vector) -> tuple[Vector, Vector, Vector]:
        """The lower limits, the upper limits and the natural units."""
        blocks = self._each_row(lambda space, x: (*space.limits(x), space.units(x)), self._split(point))
        lower, upper, units = (flatten(parts)[0] for parts in zip(*blocks, strict=True))
        return lower, upper, units


def follow_prior(
    objective: Callable[[HMMDistribution, Any], Float[Array, ""]],
    best: HMMDistribution,
    parameterisation: Parameterisation,
    inputs: Any,
    held: Callable[[HMMDistribution, Any], Any] = lambda prior, inputs: inputs,
) -> HMMDistribution:
    """`best`, a maximum of `objective(prior, held(prior, inputs))`, with its derivatives.

    What `held` returns counts as constant in the first derivative, so the objective must be stationary in it.
    """

    def gradient(point: Vector, given: tuple[Parameterisation, Any]) -> Vector:
        parameterisation, inputs = given
        constants = held(parameterisation.decode(point), inputs)
        return jax.grad(lambda x: objective(parameterisation.decode(x), constants))(point)

    def moving(given: tuple[HMMDistribution, Parameterisation, Any]) -> HMMDistribution:
        best, parameterisation, inputs = given
        point = parameterisation.encode(best)
        return parameterisation.decode(
            follow_maximum(gradient, lambda x, g: g[0].box(x), point, (parameterisation, inputs))
        )

    return differentiated_as(moving, best, (lax.stop_gradient(best), parameterisation, inputs))
