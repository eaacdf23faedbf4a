"""Empirical Bayes for the Dirichlet: its coordinates, its M-step, and their derivatives."""

import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION, AbstractPriorSpace, log_flat_spread
from hbjax.numerics import maximize
from hbjax.numerics.special import digamma_difference, digamma_steps, log_sum_exp, trigamma_excess

Vector = Float[Array, " size"]
Derivatives = tuple[Vector, Float[Array, "size size"]]


def with_total(x: Float[Array, "*batch size"], fill: float = 0.0) -> Float[Array, "size+1 *reversed_batch"]:
    """x and its sum side by side, so that a special function of both is compiled once.

    The axes are reversed, since XLA vectorises along the last one, and that of the traces is the longest.
    With `fill`, zeros in x take that value, on which special functions are finite.
    """
    parts = jnp.where(x == 0, fill, x) if fill else x
    return jnp.concatenate([parts.T, jnp.sum(x.T, 0, keepdims=True)])


def _expected_log_change(alpha: Array, reference: Array) -> Array:
    """E[ln p] under `alpha` minus the same under `reference`."""
    changes = digamma_difference(
        with_total(alpha, 1), with_total(reference, 1), with_total(alpha - reference)
    )
    return (changes[:-1] - changes[-1:]).T


@final
class DirichletSpace(AbstractPriorSpace):
    """The Dirichlets on one support, in the coordinates ln alpha. Those outside it have no effect."""

    family: Any = eqx.field(static=True)
    support: Bool[Array, "*batch size"]

    def encode(self, distribution: Any) -> Float[Array, "*batch size"]:
        return jnp.log(jnp.where(distribution.support, distribution.concentration, 1))

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Any:
        return self.family(
            jnp.where(jnp.broadcast_to(self.support, coordinates.shape), jnp.exp(coordinates), 0)
        )

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        lowest = math.log(MIN_CONCENTRATION)
        highest = math.log(MAX_CONCENTRATION)
        return jnp.full_like(like, lowest), jnp.full_like(like, highest)

    def log_hyperprior(self, coordinates: Vector, fitted: Vector) -> Float[Array, ""]:
        """Jeffreys' prior on the mean probabilities, and a flat one on their spread."""
        log_total = log_sum_exp(jnp.where(self.support, coordinates, -jnp.inf), 0)
        terms = jnp.where(self.support, coordinates - log_total, -(coordinates**2)) / 2
        return jnp.sum(terms) + log_flat_spread(log_total)

    def _curvature(self, diagonal: Vector, alpha: Vector, coupling: Array) -> Float[Array, "size size"]:
        """Diagonal plus rank one. An idle coordinate gets -1, which keeps Newton's method off it."""
        return jnp.diag(jnp.where(self.support, diagonal, -1)) + jnp.outer(alpha, alpha) * coupling

    def matching_objective(self, coordinates: Vector, reference: Vector, target: Vector) -> Float[Array, ""]:
        """Minus the mean KL from the posteriors to alpha, up to a constant.

        `target` is the posteriors' mean E[ln p] minus that of `reference`. Measured from a nearby
        reference, nothing large cancels.
        """
        prior = self.decode(coordinates)
        return jnp.sum((prior.concentration - reference) * target) - self.family(reference).kl(prior)

    def matching_derivatives(self, coordinates: Vector, reference: Vector, target: Vector) -> Derivatives:
        """The gradient and the Hessian of `matching_objective`."""
        alpha = self.decode(coordinates).concentration
        excess = trigamma_excess(with_total(alpha, 1))
        gradient = alpha * (target - _expected_log_change(alpha, reference))
        diagonal = gradient - alpha - alpha**2 * excess[:-1]
        return gradient, self._curvature(diagonal, alpha, 1 / jnp.sum(alpha) + excess[-1])

    def match(self, posteriors: Any, weights: Float[Array, " traces"]) -> Any:
        """Solve psi(alpha_k) - psi(sum alpha) = <ln p_k> by Newton's method."""
        alphas = posteriors.concentration
        reference = jnp.sum(weights[:, None] * alphas, 0)
        target = jnp.sum(weights[:, None] * _expected_log_change(alphas, reference[None]), 0)
        best = maximize(
            lambda x: self.matching_objective(x, reference, target),
            self.encode(self.family(reference)),
            *self.limits(reference),
            derivatives=lambda x: self.matching_derivatives(x, reference, target),
        )
        return self.decode(best)

    def marginal_derivatives(
        self, coordinates: Vector, statistics: Array, weights: Float[Array, " traces"]
    ) -> Derivatives:
        alpha = self.decode(coordinates).concentration
        first, second = digamma_steps(with_total(alpha[None], 1), with_total(statistics))
        gradient = alpha * jnp.sum(weights[None] * (first[:-1] - first[-1:]), 1)
        curvature = jnp.sum(weights[None] * second, 1)
        return gradient, self._curvature(gradient + alpha**2 * curvature[:-1], alpha, -curvature[-1])

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        # Sherman-Morrison on F = diag(psi'(alpha)) - psi'(sum alpha). Its denominator vanishes
        # when one outcome takes everything, and what is left of the numerator is then rounding.
        alpha = with_total(self.decode(coordinates).concentration, 1)
        excess = alpha * trigamma_excess(alpha)
        shortfall = alpha * excess / (1 + excess)  # x - 1/psi'(x), which tends to 1/2.
        damped = gradient / (1 + excess[:-1])
        denominator = jnp.sum(jnp.where(self.support, shortfall[:-1], 0)) - shortfall[-1]
        floor = float(jnp.finfo(alpha.dtype).eps) ** 0.5
        return jnp.sum(damped * gradient / alpha[:-1]) + jnp.sum(damped) ** 2 / jnp.maximum(
            denominator, floor
        )
