"""The Beta distribution, conjugate to the Bernoulli and to the binomial."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import AbstractPriorSpace, refuse_tied
from hbjax.families.count_edges import CountEdges
from hbjax.families.dirichlet import Dirichlet
from hbjax.families.dirichlet_space import DirichletSpace
from hbjax.families.emission import AbstractEmission, is_count
from hbjax.families.gamma import GammaStatistics, gamma_divergence, relative_fit
from hbjax.numerics.special import log_minus_digamma, log_poisson, shape_gap
from hbjax.numerics.trees import AnyArray, as_floats, same_rank

Counts = tuple[Float[Array, "*batch"], Float[Array, "*batch"]]
"""Successes and failures."""


class AbstractBeta(AbstractEmission):
    """The Beta distribution of the probability p of a success, which is also the level.

    Attributes:
        alpha: the pseudo-count of successes, `[*batch]`.
        beta: the pseudo-count of failures, `[*batch]`.
    """

    alpha: Float[Array, "*batch"]
    beta: Float[Array, "*batch"]

    @abc.abstractmethod
    def _counts(self, x: Array) -> Counts:
        """Those of each frame."""

    @classmethod
    def _of(cls, pair: Dirichlet) -> Self:
        return cls(pair.concentration[..., 0], pair.concentration[..., 1])

    @property
    def _dirichlet(self) -> Dirichlet:
        return Dirichlet(jnp.stack([self.alpha, self.beta], -1))

    @classmethod
    def around(cls, level: ArrayLike, spread: ArrayLike, noise: ArrayLike = 0.0) -> Self:
        """Make a distribution from the probability of a success and its variation between traces.

        One pseudo-count is added to each outcome, which draws the mean a little towards 1/2.

        Args:
            level: the probability of a success, `[*batch]`.
            spread: about its standard deviation between traces. It broadcasts against `level`.
            noise: ignored, since the level sets the noise.

        Returns:
            The distribution, with batch shape `[*batch]`.
        """
        level, spread = as_floats(level, spread)
        return cls._of(Dirichlet.around(jnp.stack([level, 1 - level], -1), spread[..., None]))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.alpha.shape

    @property
    def continuous(self) -> Bool[np.ndarray, "*columns"]:
        return np.zeros(self.frame_shape, bool)

    @property
    def level(self) -> Float[Array, "*batch"]:
        return self.alpha / (self.alpha + self.beta)

    @property
    def level_limits(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(()), np.ones(())

    @property
    def spread(self) -> Float[Array, "*batch"]:
        return self._dirichlet.spread[..., 0]

    @property
    def noise(self) -> Float[Array, "*batch"]:
        """The standard deviation of one trial at the mean probability, `sqrt(p (1 - p))`, `[*batch]`."""
        return jnp.sqrt(self.alpha * self.beta) / (self.alpha + self.beta)

    def statistics(self, x: Array) -> Counts:
        successes, failures, _ = jnp.broadcast_arrays(*self._counts(x.astype(self.alpha.dtype)), self.alpha)
        return successes, failures

    def expected_parameters(self) -> Counts:
        # E[ln p] and E[ln(1 - p)].
        logs = self._dirichlet.expected_parameters()
        return logs[..., 0], logs[..., 1]

    def update(self, statistics: Counts) -> Self:
        return self._of(self._dirichlet.update(jnp.stack(statistics, -1)))

    def log_partition(self) -> Float[Array, "*batch"]:
        return self._dirichlet.log_partition()

    def log_marginal(self, statistics: Counts) -> Float[Array, "*batch"]:
        return self._dirichlet.log_marginal(jnp.stack(statistics, -1))

    def _gaps(self) -> Float[Array, "*batch 2"]:
        """ln E[p] - E[ln p], for both outcomes."""
        total = log_minus_digamma(self.alpha + self.beta)
        return log_minus_digamma(self._dirichlet.concentration) - total[..., None]

    def relative_marginal(self, statistics: Counts) -> Float[Array, "*batch"]:
        posterior = self.update(statistics)
        counts = jnp.stack(statistics, -1)
        fit = relative_fit(
            GammaStatistics(counts, jnp.sum(counts, -1, keepdims=True)), posterior._dirichlet.mean
        )
        return jnp.sum(fit - counts * posterior._gaps(), -1) - posterior.kl(self)

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        # The divergence of two Gammas less that of their sum, which keeps its digits at a million counts.
        mine, theirs = self._dirichlet, other._dirichlet
        parts = gamma_divergence(mine.concentration, mine.mean, theirs.concentration, theirs.mean)
        return jnp.sum(parts, -1) - shape_gap(self.alpha + self.beta, other.alpha + other.beta)

    def log_density(self, parameters: Array) -> Float[Array, "*batch"]:
        return xlogy(self.alpha - 1, parameters) + xlog1py(self.beta - 1, -parameters) - self.log_partition()

    def mode(self) -> Float[Array, "*batch"]:
        return self._dirichlet.mode()[..., 0]

    def estimate(self, statistics: Counts, min_noise: Array | float = 0.0) -> Float[Array, "*batch"]:
        return statistics[0] / (statistics[0] + statistics[1])

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*batch"]:
        return self._dirichlet.sample(key)[..., 0]

    def draw(self, key: PRNGKeyArray) -> Self:
        return self._of(self._dirichlet.draw(key))

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        refuse_tied(self, tied)
        return BetaSpace(type(self))


@final
class BetaBernoulli(AbstractBeta):
    """The emission family for a binary signal, such as the colour of each photon.

    A frame is 1 with probability p and otherwise 0, and `p ~ Beta(alpha, beta)`. The level is the mean of p.
    `sample` returns p, `[*batch]`.

    Args:
        alpha: the pseudo-count of ones, which is positive, `[*batch]`.
        beta: the pseudo-count of zeros, which is positive. It broadcasts against `alpha`.
    """

    smoothing_frames: ClassVar[int] = 12

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self.alpha, self.beta = as_floats(alpha, beta)

    @property
    def domain(self) -> str:
        return "0 or 1"

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, " rows"]:
        return (frames == 0) | (frames == 1)

    def _counts(self, x: Array) -> Counts:
        return x, 1 - x

    def log_likelihood(self, parameters: Array, x: Array) -> Array:
        probability, x = same_rank(parameters, x)
        return jnp.where(x > 0, jnp.log(probability), jnp.log1p(-probability))

    def emit(self, key: PRNGKeyArray, parameters: Array) -> Array:
        return jax.random.bernoulli(key, parameters).astype(parameters.dtype)


@final
class BetaBinomial(AbstractBeta):
    """The emission family for successes out of a known total, such as acceptor photons out of all photons.

    A frame is the pair (successes, total), with `successes ~ Binomial(total, p)` and `p ~ Beta(alpha, beta)`.
    The signal is their ratio, and the level is the mean of p. `sample` returns p, `[*batch]`.
    `Traces.intensities(total=True)` makes such frames, and `hb.simulate` takes the totals in `given`.

    Args:
        alpha: the pseudo-count of successes, which is positive, `[*batch]`.
        beta: the pseudo-count of failures, which is positive. It broadcasts against `alpha`.
    """

    num_columns: ClassVar[int | None] = 2
    smoothing_frames: ClassVar[int] = 4
    has_blur: ClassVar[bool] = True

    def __init__(self, alpha: ArrayLike, beta: ArrayLike) -> None:
        self.alpha, self.beta = as_floats(alpha, beta)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def domain(self) -> str:
        return "pairs of counts: the successes, and then a total that is no smaller"

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, "rows 2"]:
        return is_count(frames) & ~(frames[:, :1] > frames[:, 1:])

    @property
    def sources(self) -> np.ndarray:
        return np.array(0)

    def signal(self, frames: AnyArray) -> AnyArray:
        total = frames[..., 1]
        return frames[..., 0] / frames.__array_namespace__().where(total > 0, total, np.nan)

    def noise_factor(self, frames: np.ndarray) -> Float[np.ndarray, ""]:
        return np.array(max(np.mean(frames[:, 1], dtype=float), 1) ** -0.5)

    def _counts(self, x: Array) -> Counts:
        return x[..., 0], x[..., 1] - x[..., 0]

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> CountEdges:
        mean, gap = (jnp.moveaxis(part, -1, 0) for part in (self._dirichlet.mean, self._gaps()))
        return CountEdges(mean, gap, same_level, "binomial")

    def _log_binomial(self, probabilities: Counts, gaps: Counts, x: Array) -> Array:
        """As two Poisson counts given their sum, in which no term is as large as the counts."""
        (probabilities, gaps), counts = same_rank(
            (probabilities, gaps), self._counts(x.astype(self.alpha.dtype))
        )
        total = counts[0] + counts[1]
        successes, failures = (
            log_poisson(count, total * probability) - count * gap
            for count, probability, gap in zip(counts, probabilities, gaps, strict=True)
        )
        return successes + failures - log_poisson(total, total)

    def expected_log_weights(self, x: Array, parameters: Counts | None = None) -> Array:
        mean = self._dirichlet.mean
        gaps = self._gaps()
        return self._log_binomial((mean[..., 0], mean[..., 1]), (gaps[..., 0], gaps[..., 1]), x)

    def log_likelihood(self, parameters: Array, x: Array) -> Array:
        return self._log_binomial((parameters, 1 - parameters), (jnp.zeros_like(parameters),) * 2, x)

    def emit(self, key: PRNGKeyArray, parameters: Array) -> Array:
        raise ValueError("A binomial frame needs its total. Pass frames (0, total) as given=.")

    def emit_given(self, key: PRNGKeyArray, parameters: Array, frames: Array) -> Array:
        total = frames[..., 1]
        return jnp.stack([jax.random.binomial(key, total, parameters, dtype=total.dtype), total], -1)


@final
class BetaSpace(AbstractPriorSpace):
    """Betas as Dirichlets on two outcomes."""

    family: type[AbstractBeta] = eqx.field(static=True)

    @property
    def _inner(self) -> DirichletSpace:
        return DirichletSpace(Dirichlet, jnp.ones(2, bool))

    def encode(self, distribution: AbstractBeta) -> Float[Array, "*batch 2"]:
        return jnp.log(distribution._dirichlet.concentration)

    def decode(self, coordinates: Float[Array, "*batch 2"]) -> Any:
        return self.family._of(self._inner.decode(coordinates))

    def limits(self, like: Float[Array, " 2"]) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
        return self._inner.limits(like)

    def log_hyperprior(self, coordinates: Float[Array, " 2"], fitted: Float[Array, " 2"]) -> Float[Array, ""]:
        return self._inner.log_hyperprior(coordinates, fitted)

    def match(self, posteriors: AbstractBeta, weights: Float[Array, " traces"]) -> Any:
        return self.family._of(self._inner.match(posteriors._dirichlet, weights))

    def marginal_derivatives(
        self, coordinates: Float[Array, " 2"], statistics: Counts, weights: Float[Array, " traces"]
    ) -> tuple[Float[Array, " 2"], Float[Array, "2 2"]]:
        return self._inner.marginal_derivatives(coordinates, jnp.stack(statistics, -1), weights)

    def fisher_norm(self, coordinates: Float[Array, " 2"], gradient: Float[Array, " 2"]) -> Float[Array, ""]:
        return self._inner.fisher_norm(coordinates, gradient)
