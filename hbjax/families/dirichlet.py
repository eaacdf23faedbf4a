"""The Dirichlet distribution, conjugate to the categorical."""

import math
from typing import Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION, AbstractFamily, AbstractPriorSpace
from hbjax.numerics import maximize
from hbjax.numerics.special import (
    digamma_difference,
    digamma_steps,
    log_gamma,
    log_gamma_gap,
    log_gamma_ratio,
    log_minus_digamma,
    trigamma_excess,
)
from hbjax.numerics.trees import as_floats


def _total(x: Float[Array, "*batch size"]) -> Float[Array, "*batch 1"]:
    return jnp.sum(x, -1, keepdims=True)


def _with_total(x: Float[Array, "*batch size"]) -> Float[Array, "*batch size+1"]:
    """x and its sum side by side, so that a special function of both is compiled once."""
    return jnp.concatenate([x, _total(x)], -1)


def _parts_minus_total(x: Float[Array, "*batch size+1"]) -> Float[Array, "*batch"]:
    return jnp.sum(x[..., :-1], -1) - x[..., -1]


@final
class Dirichlet(AbstractFamily):
    """A distribution over probability vectors. The last axis of `concentration` is the simplex."""

    concentration: Float[Array, "*batch size"]

    def __init__(self, concentration: ArrayLike) -> None:
        (self.concentration,) = as_floats(concentration)
        if self.concentration.ndim == 0:
            raise ValueError("A Dirichlet needs one concentration for each outcome; got a single number.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.concentration.shape[:-1]

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The expected probabilities."""
        return self.concentration / _total(self.concentration)

    def statistics(self, x: Array) -> Float[Array, "... size"]:
        """The indicator of outcome `x`."""
        return jax.nn.one_hot(x.astype(int), self.concentration.shape[-1], dtype=self.concentration.dtype)

    def expected_parameters(self) -> Float[Array, "*batch size"]:
        """E[ln p_k] = psi(alpha_k) - psi(sum alpha)."""
        gaps = log_minus_digamma(_with_total(self.concentration))
        return jnp.log(self.mean) - (gaps[..., :-1] - gaps[..., -1:])

    def update(self, statistics: Float[Array, "*batch size"]) -> "Dirichlet":
        return Dirichlet(self.concentration + statistics)

    def log_partition(self) -> Float[Array, "*batch"]:
        """ln B(alpha)."""
        return _parts_minus_total(log_gamma(_with_total(self.concentration)))

    def log_marginal(self, statistics: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        alpha, counts = _with_total(self.concentration), _with_total(statistics)
        return _parts_minus_total(log_gamma_ratio(alpha, counts, (alpha + counts)[..., -1:]))

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        mine, theirs = self.concentration, other.concentration
        return _parts_minus_total(log_gamma_gap(*map(_with_total, (mine, theirs, mine - theirs))))

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*batch size"]:
        return jax.nn.softmax(jax.random.loggamma(key, self.concentration, dtype=self.concentration.dtype))

    def emit(self, key: PRNGKeyArray, parameters: Float[Array, "... size"]) -> Float[Array, "..."]:
        return jax.random.categorical(key, jnp.log(parameters)).astype(parameters.dtype)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> "DirichletSpace":
        return DirichletSpace()


def _expected_log_change(alpha: Array, reference: Array) -> Array:
    """E[ln p] under `alpha` minus the same under `reference`."""
    changes = digamma_difference(*map(_with_total, (alpha, reference, alpha - reference)))
    return changes[..., :-1] - changes[..., -1:]


def matching_objective(log_alpha: Array, reference: Array, target: Array) -> Float[Array, ""]:
    """Minus the mean KL from the posteriors to alpha, up to a constant.

    `target` is the posteriors' mean E[ln p] minus that of `reference`. Measured from a nearby
    reference, nothing large cancels.
    """
    alpha = jnp.exp(log_alpha)
    return jnp.sum((alpha - reference) * target) - Dirichlet(reference).kl(Dirichlet(alpha))


def matching_derivatives(log_alpha: Array, reference: Array, target: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of `matching_objective`. The Hessian is diagonal plus rank one."""
    alpha = jnp.exp(log_alpha)
    total = jnp.sum(alpha)
    gradient = alpha * (target - _expected_log_change(alpha, reference))
    diagonal = gradient - alpha - alpha**2 * trigamma_excess(alpha)
    return gradient, jnp.diag(diagonal) + jnp.outer(alpha, alpha) * (1 / total + trigamma_excess(total))


@final
class DirichletSpace(AbstractPriorSpace):
    """Every Dirichlet, in the coordinates ln alpha."""

    def encode(self, distribution: Dirichlet) -> Float[Array, "*batch size"]:
        return jnp.log(distribution.concentration)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Dirichlet:
        return Dirichlet(jnp.exp(coordinates))

    def limits(self, like: Float[Array, " size"]) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        lowest, highest = math.log(MIN_CONCENTRATION), math.log(MAX_CONCENTRATION)
        return jnp.full_like(like, lowest), jnp.full_like(like, highest)

    def match(self, posteriors: Dirichlet, weights: Float[Array, " traces"]) -> Dirichlet:
        """Solve psi(alpha_k) - psi(sum alpha) = <ln p_k> by Newton's method."""
        alphas = posteriors.concentration
        reference = jnp.sum(weights[:, None] * alphas, 0)
        target = jnp.sum(weights[:, None] * _expected_log_change(alphas, reference[None]), 0)
        best = maximize(
            lambda x: matching_objective(x, reference, target),
            jnp.log(reference),
            *self.limits(reference),
            derivatives=lambda x: matching_derivatives(x, reference, target),
        )
        return self.decode(best)

    def marginal_derivatives(
        self, coordinates: Float[Array, " size"], statistics: Array, weights: Float[Array, " traces"]
    ) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
        alpha = jnp.exp(coordinates)
        first, second = digamma_steps(_with_total(alpha)[None], _with_total(statistics))
        gradient = alpha * jnp.sum(weights[:, None] * (first[:, :-1] - first[:, -1:]), 0)
        curvature = jnp.sum(weights[:, None] * second, 0)
        return gradient, jnp.diag(gradient + alpha**2 * curvature[:-1]) - jnp.outer(alpha, alpha) * curvature[
            -1
        ]

    def fisher_norm(
        self, coordinates: Float[Array, " size"], gradient: Float[Array, " size"]
    ) -> Float[Array, ""]:
        def shortfall(x: Array) -> Array:
            """x - 1/psi'(x), which tends to 1/2."""
            excess = x * trigamma_excess(x)
            return x * excess / (1 + excess)

        # Sherman-Morrison on F = diag(psi'(alpha)) - psi'(sum alpha). Its denominator vanishes
        # when one outcome takes everything, and what is left of the numerator is then rounding.
        alpha = jnp.exp(coordinates)
        damped = gradient / (1 + alpha * trigamma_excess(alpha))
        denominator = jnp.sum(shortfall(alpha)) - shortfall(jnp.sum(alpha))
        floor = float(jnp.finfo(alpha.dtype).eps) ** 0.5
        return jnp.sum(damped * gradient / alpha) + jnp.sum(damped) ** 2 / jnp.maximum(denominator, floor)
