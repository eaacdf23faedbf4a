"""The Dirichlet distribution, conjugate to the categorical."""

from typing import Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import AbstractFamily, AbstractPriorSpace
from hbjax.numerics.special import log_gamma, log_gamma_gap, log_gamma_ratio, log_minus_digamma
from hbjax.numerics.trees import as_floats


def with_total(x: Float[Array, "*batch size"], fill: float = 0.0) -> Float[Array, "*batch size+1"]:
    """x and its sum side by side, so that a special function of both is compiled once.

    With `fill`, zeros in x take that value, on which special functions are finite.
    """
    parts = jnp.where(x == 0, fill, x) if fill else x
    return jnp.concatenate([parts, jnp.sum(x, -1, keepdims=True)], -1)


@final
class Dirichlet(AbstractFamily):
    """A distribution over probability vectors. The last axis of `concentration` is the simplex.

    An outcome whose concentration is exactly zero is impossible, and stays so in a learned prior.
    """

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
        return self.concentration / jnp.sum(self.concentration, -1, keepdims=True)

    @property
    def support(self) -> Bool[Array, "*batch size"]:
        """Which outcomes are possible."""
        return self.concentration != 0

    def _parts_minus_total(self, x: Float[Array, "*batch size+1"]) -> Float[Array, "*batch"]:
        return jnp.sum(jnp.where(self.support, x[..., :-1], 0), -1) - x[..., -1]

    def statistics(self, x: Array) -> Float[Array, "... size"]:
        """The indicator of outcome `x`."""
        return jax.nn.one_hot(x.astype(int), self.concentration.shape[-1], dtype=self.concentration.dtype)

    def expected_parameters(self) -> Float[Array, "*batch size"]:
        """E[ln p_k] = psi(alpha_k) - psi(sum alpha)."""
        alpha = with_total(self.concentration, 1)
        gaps = log_minus_digamma(alpha)
        logs = jnp.log(alpha[..., :-1] / alpha[..., -1:]) - (gaps[..., :-1] - gaps[..., -1:])
        return jnp.where(self.support, logs, -jnp.inf)

    def update(self, statistics: Float[Array, "*batch size"]) -> "Dirichlet":
        return Dirichlet(self.concentration + statistics)

    def log_partition(self) -> Float[Array, "*batch"]:
        """ln B(alpha)."""
        return self._parts_minus_total(log_gamma(with_total(self.concentration, 1)))

    def log_marginal(self, statistics: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        alpha, counts = with_total(self.concentration, 1), with_total(statistics)
        value = self._parts_minus_total(log_gamma_ratio(alpha, counts, (alpha + counts)[..., -1:]))
        return jnp.where(jnp.any(~self.support & (statistics > 0), -1), -jnp.inf, value)

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        mine, theirs = self.concentration, other.concentration
        gaps = log_gamma_gap(with_total(mine, 1), with_total(theirs, 1), with_total(mine - theirs))
        return jnp.where(jnp.any(self.support != other.support, -1), jnp.inf, self._parts_minus_total(gaps))

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*batch size"]:
        alpha = jnp.where(self.support, self.concentration, 1)
        logs = jax.random.loggamma(key, alpha, dtype=alpha.dtype)
        return jax.nn.softmax(jnp.where(self.support, logs, -jnp.inf))

    def emit(self, key: PRNGKeyArray, parameters: Float[Array, "... size"]) -> Float[Array, "..."]:
        return jax.random.categorical(key, jnp.log(parameters)).astype(parameters.dtype)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        from hbjax.families.dirichlet_space import DirichletSpace  # It imports this module.

        return DirichletSpace(self.support)
