"""The Dirichlet distribution, conjugate to the categorical."""

from __future__ import annotations

from typing import Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import SHARP, AbstractPriorSpace
from hbjax.families.dirichlet_space import DirichletSpace, with_total
from hbjax.families.emission import AbstractEmission, is_count
from hbjax.numerics.draws import draw_gamma
from hbjax.numerics.kernels import computed_once
from hbjax.numerics.special import log_gamma, log_gamma_gap, log_gamma_ratio, log_minus_digamma
from hbjax.numerics.trees import AnyArray, add_up, as_floats, is_traced, same_rank

MAX_OUTCOMES = 256
"""The most outcomes that are inferred from data. Each is a coordinate of the prior's Newton steps."""

MAX_WRITTEN_OUT = 8
"""Up to this many outcomes, the choice of one is written out, which fuses inside a scan."""

LEAST_DRAWN = 1e-11
"""The floor on a drawn probability, since zero would forbid its outcome for good."""


@final
class Dirichlet(AbstractEmission):
    """The Dirichlet distribution over probability vectors, and the emission family for categorical signals.

    In an `HMMDistribution` it is the distribution of the initial probabilities and of each row of the
    transition matrix. As an emission, a frame is one of M outcomes, numbered from 0, and a level holds the
    probability of each. `sample` returns the probabilities, `[*batch, M]`.

    Args:
        concentration: the pseudo-count of each outcome, `[*batch, M]`. The larger their sum, the less the
            probabilities vary. An outcome with exactly zero is impossible, and stays so in a learned prior.
    """

    concentration: Float[Array, "*batch size"]

    smoothing_frames: ClassVar[int] = 12

    def __init__(self, concentration: ArrayLike) -> None:
        (self.concentration,) = as_floats(concentration)
        if self.concentration.ndim == 0:
            raise ValueError("A Dirichlet needs one concentration for each outcome; got a single number.")

    @classmethod
    def suited_to(cls, frames: Any) -> Self:
        if is_traced(frames):
            raise TypeError(
                "Traced data do not tell the number of outcomes M. Pass hb.Dirichlet(jnp.ones(M))."
            )
        largest = np.max(np.nan_to_num(frames), initial=1)
        if largest >= MAX_OUTCOMES:
            raise ValueError(
                f"Outcomes run from 0 to at most {MAX_OUTCOMES - 1}, but the data reach {largest:g}. "
                "Number them without gaps or, for counts, use hb.GammaPoisson."
            )
        return jax.eval_shape(lambda: cls(jnp.ones(int(largest) + 1)))

    @classmethod
    def around(cls, level: ArrayLike, spread: ArrayLike, noise: ArrayLike = 0.0) -> Self:
        """Make a distribution from the probabilities of the outcomes and their variation between traces.

        One pseudo-count is added to each outcome, which draws the mean a little towards equal probabilities.

        Args:
            level: the probabilities, `[*batch, M]`. They are normalised to sum to 1.
            spread: about their standard deviation between traces. It broadcasts against `level`, and only its
                mean square over the outcomes matters.
            noise: ignored, since the level sets the noise.

        Returns:
            The distribution, with batch shape `[*batch]`.
        """
        level, spread = as_floats(level, spread)
        level = jnp.maximum(level, jnp.finfo(level.dtype).eps)
        level /= jnp.sum(level, -1, keepdims=True)
        total = jnp.sum(level * (1 - level), -1, keepdims=True) / jnp.sum(spread**2, -1, keepdims=True)
        return cls(1 + level * jnp.maximum(total, level.shape[-1]))

    @property
    def _size(self) -> int:
        return self.concentration.shape[-1]

    @property
    def domain(self) -> str:
        return f"outcomes numbered from 0 to {self._size - 1}"

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, " rows"]:
        return is_count(frames) & (frames < self._size)

    @property
    def continuous(self) -> Bool[np.ndarray, ""]:
        return np.array(False)

    @property
    def sources(self) -> np.ndarray:
        return np.zeros(self._size, int)

    def signal(self, frames: AnyArray) -> AnyArray:
        # The indicator of the outcome.
        xp = frames.__array_namespace__()
        return xp.stack([(frames == outcome) + 0 * frames for outcome in range(self._size)], axis=-1)

    def rank(self, level: AnyArray) -> AnyArray:
        # The mean outcome.
        return (level * np.arange(self._size, dtype=level.dtype)[(None,) * (level.ndim - 1)]).sum(-1)

    @property
    def level(self) -> Float[Array, "*batch size"]:
        return self.mean

    @property
    def level_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self._size), np.ones(self._size)

    @property
    def spread(self) -> Float[Array, "*batch size"]:
        return self.noise / jnp.sqrt(jnp.sum(self.concentration, -1, keepdims=True) + 1)

    @property
    def noise(self) -> Float[Array, "*batch size"]:
        """The standard deviation of each outcome's indicator, `sqrt(p (1 - p))`, `[*batch, M]`."""
        return jnp.sqrt(self.mean * jnp.maximum(1 - self.mean, jnp.finfo(self.mean.dtype).eps))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.concentration.shape[:-1]

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The expected probability of each outcome, `[*batch, M]`."""
        return self.concentration / jnp.sum(self.concentration, -1, keepdims=True)

    @property
    def support(self) -> Bool[Array, "*batch size"]:
        """A mask of the possible outcomes, whose concentration is not zero, `[*batch, M]`."""
        return self.concentration != 0

    def _parts_minus_total(self, x: Float[Array, "size+1 *reversed_batch"]) -> Float[Array, "*batch"]:
        x = computed_once(x)  # Within the sum, its special functions would not vectorise.
        return (jnp.sum(jnp.where(self.support.T, x[:-1], 0), 0) - x[-1]).T

    def statistics(self, x: Array) -> Float[Array, "... size"]:
        # The indicator of outcome `x`.
        return jax.nn.one_hot(x.astype(int), self.concentration.shape[-1], dtype=self.concentration.dtype)

    def expected_parameters(self) -> Float[Array, "*batch size"]:
        # E[ln p_k] = psi(alpha_k) - psi(sum alpha).
        alpha = with_total(self.concentration, 1)
        gaps = log_minus_digamma(alpha)
        logs = jnp.log(alpha[:-1] / alpha[-1:]) - (gaps[:-1] - gaps[-1:])
        return jnp.where(self.support, logs.T, -jnp.inf)

    def expected_log_weights(self, x: Array, parameters: Array | None = None) -> Array:
        logs, x = same_rank(self.expected_parameters() if parameters is None else parameters, x[..., None])
        if self._size <= MAX_WRITTEN_OUT:
            return add_up(jnp.where(x[..., 0] == k, logs[..., k], 0) for k in range(self._size))
        return jnp.sum(jnp.where(self.statistics(x[..., 0]) > 0, logs, 0), -1)

    def update(self, statistics: Float[Array, "*batch size"]) -> Dirichlet:
        return Dirichlet(self.concentration + statistics)

    def log_partition(self) -> Float[Array, "*batch"]:
        # ln B(alpha).
        return self._parts_minus_total(log_gamma(with_total(self.concentration, 1)))

    def log_marginal(self, statistics: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        prior, statistics = same_rank(self, statistics)
        alpha = with_total(prior.concentration, 1)
        counts = with_total(statistics)
        value = prior._parts_minus_total(log_gamma_ratio(alpha, counts, (alpha + counts)[-1:]))
        return jnp.where(jnp.any(~prior.support & (statistics > 0), -1), -jnp.inf, value)

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        self, other = same_rank(self, other)
        mine, theirs = self.concentration, other.concentration
        gaps = log_gamma_gap(with_total(mine, 1), with_total(theirs, 1), with_total(mine - theirs))
        return jnp.where(jnp.any(self.support != other.support, -1), jnp.inf, self._parts_minus_total(gaps))

    def log_likelihood(self, parameters: Float[Array, "*batch size"], x: Array) -> Array:
        return self.expected_log_weights(x, jnp.log(parameters))

    def log_density(self, parameters: Float[Array, "*batch size"]) -> Float[Array, "*batch"]:
        powers = jnp.where(self.support, self.concentration - 1, 0)
        return jnp.sum(xlogy(powers, parameters), -1) - self.log_partition()

    def mode(self) -> Float[Array, "*batch size"]:
        # Where no concentration exceeds 1 there is no single peak, and the mean stands in.
        excess = jnp.maximum(self.concentration - 1, 0)
        return self.estimate(jnp.where(jnp.any(excess > 0, -1, keepdims=True), excess, self.concentration))

    def estimate(self, statistics: Array, min_noise: Array | float = 0.0) -> Float[Array, "*batch size"]:
        return statistics / jnp.sum(statistics, -1, keepdims=True)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*batch size"]:
        alpha = jnp.where(self.support, self.concentration, 1)
        logs = jax.random.loggamma(key, alpha, dtype=alpha.dtype)
        return jax.nn.softmax(jnp.where(self.support, logs, -jnp.inf))

    def draw(self, key: PRNGKeyArray) -> Dirichlet:
        gammas = draw_gamma(key, jnp.where(self.support, self.concentration, 1))
        # Where all of a row underflow, its mean stands in.
        gammas = jnp.where(self.support, gammas, 0) + jnp.finfo(gammas.dtype).tiny ** 0.75 * self.mean
        probabilities = jnp.maximum(gammas / jnp.sum(gammas, -1, keepdims=True), LEAST_DRAWN)
        return Dirichlet(jnp.where(self.support, SHARP * probabilities, 0))

    def emit(self, key: PRNGKeyArray, parameters: Float[Array, "... size"]) -> Float[Array, "..."]:
        return jax.random.categorical(key, jnp.log(parameters)).astype(parameters.dtype)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        return DirichletSpace(Dirichlet, self.support)
