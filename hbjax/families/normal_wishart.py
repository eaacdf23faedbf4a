"""The Normal-Wishart distribution, conjugate to a Gaussian of several channels that vary together."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import SHARP, AbstractPriorSpace, Scores, refuse_tied
from hbjax.families.emission import AbstractEmission
from hbjax.families.gamma import LEAST_GAMMA
from hbjax.families.normal_gamma import NormalStatistics
from hbjax.families.normal_wishart_space import NormalWishartSpace
from hbjax.families.survey import Survey, survey_signal
from hbjax.numerics import matrices
from hbjax.numerics.draws import draw_gamma
from hbjax.numerics.matrices import Factors, Matrix, Vector, apply, diagonal_of, outer, product, transposed
from hbjax.numerics.special import (
    LOG_TWO_PI,
    log_gamma,
    log_gamma_ratio,
    log_gap,
    log_minus_digamma,
    log_ratio,
    shape_gap,
)
from hbjax.numerics.trees import add_up, as_floats, same_rank, take

MIN_INDEPENDENCE = 1e-5
"""Channels are refused if their correlation matrix has an eigenvalue below this."""


class MultivariateNormalParameters(NamedTuple):
    """The parameters of a Gaussian of D channels, as `NormalWishart.sample` returns them.

    Attributes:
        mean: the mean, `[*batch, D]`, in the signal's units.
        whitening: the lower triangular W for which `W (x - mean)` is standard normal, `[*batch, D, D]`.
    """

    mean: Vector
    whitening: Matrix

    @property
    def precision(self) -> Matrix:
        """The precision matrix, which is the inverse of the covariance, `[*batch, D, D]`."""
        return product(transposed(self.whitening), self.whitening)

    @property
    def covariance(self) -> Matrix:
        """The covariance matrix, `[*batch, D, D]`, in the signal's units squared."""
        return Factors.of(self.precision).inverse

    @property
    def _log_peak(self) -> Float[Array, "*batch"]:
        """The log density at the mean."""
        return jnp.sum(jnp.log(diagonal_of(self.whitening)) - LOG_TWO_PI / 2, -1)


def _squared_length(whitening: Matrix, offset: Vector) -> Array:
    size = offset.shape[-1]
    if size > matrices.MAX_UNROLLED:
        return jnp.sum(apply(whitening, offset) ** 2, -1)
    rows = (add_up(whitening[..., i, j] * offset[..., j] for j in range(i + 1)) for i in range(size))
    return add_up(row**2 for row in rows)


def completed(
    point: MultivariateNormalParameters, offset: Vector, seen: Array
) -> tuple[Vector, Matrix, Array]:
    """The offsets with the missing ones at their conditional mean, their covariance, and their log volume."""
    precision = point.precision
    known = jnp.where(seen, offset, 0)
    hidden = outer(~seen, ~seen)
    factors = Factors.of(jnp.where(hidden, precision, matrices.diagonal_matrix(seen.astype(offset.dtype))))
    covariance = jnp.where(hidden, factors.inverse, 0)
    volume = (jnp.sum(~seen, -1, offset.dtype) * LOG_TWO_PI - factors.log_determinant) / 2
    return known - apply(covariance, apply(precision, known)), covariance, volume


@final
class NormalWishart(AbstractEmission):
    """The emission family for D real channels with correlated Gaussian noise, such as donor and acceptor.

    A frame is Gaussian, with an unknown mean mu and precision matrix Lambda:

        x ~ Normal(mu, Lambda^-1)
        mu ~ Normal(mean, (count Lambda)^-1)
        Lambda ~ Wishart(dof, scatter^-1)

    `sample` returns `MultivariateNormalParameters`. The batch axes of the four arguments broadcast. With one
    channel it is `NormalGamma(mean, count, dof / 2, scatter / 2)`. There is one `count`, so between traces
    the levels vary in the same pattern as the noise.

    Args:
        mean: the expected level of each channel, `[*batch, D]`, in the signal's units.
        count: the number of frames that the knowledge of the levels is worth, `[*batch]`. It is positive.
        dof: the Wishart's degrees of freedom, `[*batch]`, which exceed `D - 1`.
        scatter: `dof` times the covariance of the noise, `[*batch, D, D]`. It is positive definite.
    """

    mean: Vector
    count: Float[Array, "*batch"]
    dof: Float[Array, "*batch"]
    scatter: Matrix

    num_columns: ClassVar[int | None] = None

    def __init__(self, mean: ArrayLike, count: ArrayLike, dof: ArrayLike, scatter: ArrayLike) -> None:
        arrays = m, beta, nu, psi = [jnp.asarray(value) for value in (mean, count, dof, scatter)]
        if m.ndim < 1 or psi.shape[-2:] != m.shape[-1:] * 2:
            raise ValueError(f"mean must be [..., D] and scatter [..., D, D]; got {m.shape} and {psi.shape}.")
        batch = jnp.broadcast_shapes(m.shape[:-1], beta.shape, nu.shape, psi.shape[:-2])
        dtype = jnp.result_type(float, *(a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)))
        self.mean, self.count, self.dof, self.scatter = (
            jnp.broadcast_to(array.astype(dtype), batch + m.shape[-1:] * rank)
            for array, rank in zip(arrays, (1, 0, 0, 2), strict=True)
        )

    @classmethod
    def around(cls, level: ArrayLike, spread: ArrayLike, noise: ArrayLike, shape: ArrayLike = 1.0) -> Self:
        """Make a distribution with uncorrelated channels from their levels, spreads and noises.

        Args:
            level: the mean signal of each channel, `[*batch, D]`, in the signal's units.
            spread: the standard deviation of the level between traces. It broadcasts against `level`. One
                `count` serves all channels, so only the mean square of `spread / noise` over them is kept.
            noise: the standard deviation of the signal within a state. It broadcasts against `level`.
            shape: how alike the traces' noises are, a number or `[*batch]`. It sets `dof = 2 shape + D - 1`.

        Returns:
            The distribution, with batch shape `[*batch]`.
        """
        level, spread, noise = as_floats(level, spread, noise)
        dof = jnp.broadcast_to(2 * jnp.asarray(shape, level.dtype) + level.shape[-1] - 1, level.shape[:-1])
        count = 1 / jnp.mean((spread / noise) ** 2, -1)
        return cls(level, count, dof, matrices.diagonal_matrix(dof[..., None] * noise**2))

    def survey(self, values: Float[np.ndarray, "traces frames channels"], num_states: int) -> Survey:
        joined = Survey._joined(survey_signal(channel, num_states) for channel in np.moveaxis(values, -1, 0))
        seen = (values[~np.isnan(values).any(-1)] - joined.shift) / joined.scale
        testable = len(seen) > seen.shape[1] > 1 and np.ptp(seen, 0).all()
        if testable and np.linalg.eigvalsh(np.corrcoef(seen.T))[0] < MIN_INDEPENDENCE:
            raise ValueError(
                "One channel follows from the others, as when fractions add up to 1, so they have no joint "
                "density. Leave one out."
            )
        return joined

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.count.shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-1:]

    @property
    def covariance(self) -> Matrix:
        """The covariance of the noise at the mean precision, `scatter / dof`, `[*batch, D, D]`."""
        return self.scatter / self.dof[..., None, None]

    @property
    def level(self) -> Vector:
        return self.mean

    @property
    def spread(self) -> Vector:
        return self.noise / jnp.sqrt(self.count)[..., None]

    @property
    def noise(self) -> Vector:
        return jnp.sqrt(diagonal_of(self.covariance))

    @property
    def _offsets(self) -> Vector:
        return jnp.broadcast_to(jnp.arange(self.mean.shape[-1], dtype=self.mean.dtype) / 2, self.mean.shape)

    @property
    def _shapes(self) -> Vector:
        """(dof - i) / 2 for i from 0: the shapes of the Gammas that make up the Wishart."""
        return self.dof[..., None] / 2 - self._offsets

    def _determinant_gap(self) -> Float[Array, "*batch"]:
        """ln |E[Lambda]| - E[ln |Lambda|]."""
        return jnp.sum(jnp.log1p(self._offsets / self._shapes) + log_minus_digamma(self._shapes), -1)

    def level_at(self, parameters: MultivariateNormalParameters) -> Array:
        return parameters.mean

    def rescaled(self, shift: Array, scale: Array) -> NormalWishart:
        shift, scale, mean = jnp.broadcast_arrays(shift, scale, self.mean)
        return NormalWishart(shift + scale * mean, self.count, self.dof, self.scatter * outer(scale, scale))

    def statistics(self, x: Array) -> tuple[Array, Vector, Matrix]:
        # 1, x - m and its outer product.
        offset = jnp.subtract(*same_rank(x, self.mean))
        return jnp.ones_like(offset[..., 0]), offset, outer(offset, offset)

    def _typical(self) -> MultivariateNormalParameters:
        """The Gaussian at the mean and the mean precision."""
        return MultivariateNormalParameters(self.mean, Factors.of(self.covariance).whitening)

    def _uncertainty(self) -> Float[Array, "*batch"]:
        """How far E[ln p(x)] lies below the log density of that Gaussian."""
        return (self._determinant_gap() + self.mean.shape[-1] / self.count) / 2

    def expected_parameters(self) -> tuple[Array, Vector, Matrix]:
        spread = matrices.log_determinant(self.covariance) + self.mean.shape[-1] * LOG_TWO_PI
        return (
            -spread / 2 - self._uncertainty(),
            jnp.zeros_like(self.mean),
            -matrices.inverse(self.covariance) / 2,
        )

    def usable(self, seen: Bool[Any, "... channels"]) -> Bool[Any, "..."]:
        return seen.any(-1)

    def partial_log_weights(self, x: Array, seen: Array, parameters: Any = None) -> Array:
        # The missing entries are integrated out.
        point = self._typical()
        offset, _, volume = completed(point, x - point.mean, seen)
        logs = point._log_peak - self._uncertainty() + volume - _squared_length(point.whitening, offset) / 2
        return jnp.where(self.usable(seen), logs, 0)

    def partial_statistics(self, x: Array, seen: Array) -> tuple[Array, Vector, Matrix]:
        # The missing entries enter by their moments given the others.
        offset, covariance, _ = completed(self._typical(), x - self.mean, seen)
        used = jnp.broadcast_to(self.usable(seen), offset.shape[:-1]).astype(offset.dtype)
        return used, offset, used[..., None, None] * (outer(offset, offset) + covariance)

    def collect(self, sums: tuple[Array, Vector, Matrix]) -> NormalStatistics:
        return NormalStatistics(*sums, jnp.broadcast_to(self.mean, sums[1].shape))

    def _changes(self, statistics: NormalStatistics) -> tuple[Vector, Matrix]:
        """What the statistics add to the mean and to the scatter, as in `NormalGamma._changes`."""
        weight, first, second, origin = statistics
        n = weight[..., None]
        beta = self.count[..., None]
        offset = origin - self.mean
        move = (first + n * offset) / (beta + n)
        miss = (first - beta * offset) / (beta + n)
        cross = outer(miss, first - n * miss / 2)
        return move, second - (cross + transposed(cross)) + beta[..., None] * outer(move, move)

    def update(self, statistics: NormalStatistics) -> NormalWishart:
        (move, added) = self._changes(statistics)
        n = statistics.weight
        return NormalWishart(self.mean + move, self.count + n, self.dof + n, self.scatter + added)

    def log_partition(self) -> Float[Array, "*batch"]:
        # ln Gamma_D(dof / 2) - (dof / 2) ln |scatter / 2| + (D / 2) ln(2 pi / count).
        size = self.mean.shape[-1]
        factors = Factors.of(self.scatter / 2)
        gamma = jnp.sum(log_gamma(self._shapes) + self._offsets * math.log(math.pi), -1)
        return gamma - self.dof / 2 * factors.log_determinant + size * (LOG_TWO_PI - jnp.log(self.count)) / 2

    def log_marginal(self, statistics: NormalStatistics) -> Float[Array, "*batch"]:
        added = self._changes(statistics)[1]
        n = statistics.weight
        # The geometric mean of the pivots of the posterior's scatter / 2.
        unit = jnp.exp(matrices.log_determinant(self.scatter + added) / self.mean.shape[-1]) / 2
        return (
            jnp.sum(log_gamma_ratio(self._shapes, n[..., None] / 2, unit[..., None]), -1)
            - self.dof / 2 * matrices.relative_change(self.scatter, added)[1]
            - self.mean.shape[-1] * jnp.log1p(n / self.count) / 2
        )

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        trace, log_determinant = matrices.relative_change(self.covariance, other.covariance - self.covariance)
        # What is left between Wisharts of one mean: their Gammas, each of mean shape / (dof / 2).
        offsets, mine, theirs = self._offsets, self._shapes, other._shapes
        step = (self.dof - other.dof)[..., None] / 2
        ratio = log_ratio(
            mine / self.dof[..., None],
            theirs / other.dof[..., None],
            offsets * step / (self.dof * other.dof / 2)[..., None],
        )
        rest = (
            shape_gap(mine, theirs)
            + offsets * log_ratio(mine, theirs, step)
            - other.dof[..., None] / 2 * ratio
        )
        wishart = other.dof / 2 * (trace - log_determinant) + jnp.sum(rest, -1)
        width = self.mean.shape[-1] * log_gap(self.count, other.count, self.count - other.count)
        offset = self.mean - other.mean
        distance = jnp.sum(matrices.inverse(self.covariance) * outer(offset, offset), (-1, -2))
        return wishart + (width + other.count * distance) / 2

    def log_likelihood(self, parameters: MultivariateNormalParameters, x: Array) -> Array:
        point, x = same_rank(parameters, x)
        return point._log_peak - _squared_length(point.whitening, x - point.mean) / 2

    def log_density(self, parameters: MultivariateNormalParameters) -> Float[Array, "*batch"]:
        # The density of the mean and the precision.
        size, whitening = self.mean.shape[-1], parameters.whitening
        trace = jnp.sum(self.scatter * parameters.precision, (-1, -2))
        exponent = trace + self.count * _squared_length(whitening, parameters.mean - self.mean)
        power = (self.dof - size) * jnp.sum(jnp.log(diagonal_of(whitening)), -1)
        return power - exponent / 2 - self.log_partition()

    def mode(self) -> MultivariateNormalParameters:
        excess = jnp.sqrt(jnp.maximum(self.dof - self.mean.shape[-1], 0))
        return MultivariateNormalParameters(
            self.mean, Factors.of(self.scatter).whitening * excess[..., None, None]
        )

    def estimate(
        self, statistics: NormalStatistics, min_noise: Array | float = 0.0
    ) -> MultivariateNormalParameters:
        count, first, second, origin = statistics
        move = first / count[..., None]
        factors = Factors.of(second / count[..., None, None] - outer(move, move), min_noise**2)
        return MultivariateNormalParameters(origin + move, factors.whitening)

    def score_rows(
        self,
        x: Float[Array, "1 rows channels"],
        seen: Bool[Array, "1 rows channels"] | None,
        parameters: MultivariateNormalParameters | None = None,
    ) -> Scores:
        # Missing entries are integrated out, and enter the statistics by their conditional moments.
        point, uncertainty = (
            (self._typical(), self._uncertainty()) if parameters is None else (parameters, 0.0)
        )
        offset = x - point.mean
        covariance = None
        volume = jnp.zeros((), x.dtype)
        used = jnp.array(True)
        if seen is not None:
            (offset, covariance, volume) = completed(point, offset, seen)
            used = jnp.any(seen, -1)
        whitened = product(offset, transposed(take(point.whitening, (slice(None), 0))))
        logs = point._log_peak - uncertainty + volume - jnp.sum(whitened**2, -1) / 2

        def statistics(shares: Array) -> NormalStatistics:
            shares = jnp.where(used, shares, 0)[..., None]
            second = product(transposed(shares * offset), offset)
            if covariance is not None:
                second += jnp.sum(shares[..., None] * covariance, 1)
            first = jnp.sum(shares * offset, 1, keepdims=True)
            return NormalStatistics(jnp.sum(shares, 1), first, second[:, None], point.mean)

        return Scores(jnp.where(used, logs, 0), statistics)

    def sample(self, key: PRNGKeyArray) -> MultivariateNormalParameters:
        return self._bartlett(key, lambda key, shapes: jax.random.gamma(key, shapes, dtype=shapes.dtype))

    def draw(self, key: PRNGKeyArray) -> NormalWishart:
        point = self._bartlett(key, lambda key, shapes: jnp.maximum(draw_gamma(key, shapes), LEAST_GAMMA))
        sharp = jnp.full_like(self.count, SHARP)
        return NormalWishart(point.mean, sharp, sharp, SHARP * point.covariance)

    def _bartlett(self, key: PRNGKeyArray, gamma: Callable) -> MultivariateNormalParameters:
        """A draw by Bartlett's decomposition, in the order that keeps the whitening lower triangular."""
        gamma_key, normal_key, mean_key = jax.random.split(key, 3)
        dtype = self.mean.dtype
        diagonal = jnp.sqrt(2 * gamma(gamma_key, self._shapes[..., ::-1]))
        below = jnp.tril(jax.random.normal(normal_key, self.scatter.shape, dtype), -1)
        whitening = product(below + matrices.diagonal_matrix(diagonal), Factors.of(self.scatter).whitening)
        narrow = MultivariateNormalParameters(self.mean, whitening * jnp.sqrt(self.count)[..., None, None])
        return MultivariateNormalParameters(self.emit(mean_key, narrow), whitening)

    def emit(self, key: PRNGKeyArray, parameters: MultivariateNormalParameters) -> Array:
        mean = parameters.mean
        root = Factors.of(parameters.precision).whitening
        return mean + apply(transposed(root), jax.random.normal(key, mean.shape, mean.dtype))

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        refuse_tied(self, tied)
        return NormalWishartSpace(
            NormalWishart, jnp.broadcast_to(jnp.asarray(min_noise, self.mean.dtype), self.frame_shape)
        )
