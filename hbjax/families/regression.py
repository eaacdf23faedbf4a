"""The Normal-Gamma distribution over the coefficients and the noise of a linear regression."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import SHARP, AbstractPriorSpace, refuse_tied
from hbjax.families.emission import AbstractEmission, moments
from hbjax.families.gamma import LEAST_GAMMA, gamma_divergence
from hbjax.families.regression_space import RegressionSpace
from hbjax.families.survey import Survey, local_slopes, survey_regression
from hbjax.numerics import matrices
from hbjax.numerics.draws import draw_gamma
from hbjax.numerics.matrices import Factors, Matrix, Vector, apply, diagonal_matrix, outer, sandwich
from hbjax.numerics.special import LOG_TWO_PI, log_gamma, log_gamma_ratio, log_minus_digamma
from hbjax.numerics.trees import add_up, as_floats, same_rank


class RegressionStatistics(NamedTuple):
    """Weighted sums of f f', f r and r^2, where f = (1, inputs - centre) and r = signal - origin . f."""

    gram: Matrix
    first: Vector
    second: Float[Array, "*batch"]
    origin: Vector
    centre: Vector


class RegressionParameters(NamedTuple):
    """The level and the slopes, the precision of the noise, and the inputs at which that level holds."""

    coefficients: Vector
    precision: Float[Array, "*batch"]
    centre: Vector


def _dot(left: Vector, right: Vector) -> Array:
    return add_up(left[..., n] * right[..., n] for n in range(left.shape[-1]))


def _regressors(x: Array, coefficients: Vector, centre: Vector) -> tuple[Vector, Array]:
    """The f and the r of `RegressionStatistics`."""
    (coefficients, centre), x = same_rank((coefficients, centre), x)
    offsets = x[..., 1:] - centre
    regressors = jnp.concatenate([jnp.ones_like(offsets[..., :1]), offsets], -1)
    return regressors, x[..., 0] - _dot(coefficients, regressors)


@final
class Regression(AbstractEmission):
    """The emission family for a signal that depends linearly on inputs, such as a stimulus or its own past.

    A frame is the signal and then D inputs, as `Traces.with_inputs` makes it:

        signal ~ Normal(level + slopes . (inputs - centre), 1 / lambda)
        (level, slopes) ~ Normal(mean, (lambda count)^-1)
        lambda ~ Gamma(shape, rate)

    The level and the slopes are the `D + 1` channels of `level`, so each gets an interval and a spread
    between traces. `sample` returns a named tuple of `coefficients` (the level and the slopes), `precision`
    and `centre`. `hb.simulate` takes the inputs in `given`.

    Args:
        mean: the expected level and then the slopes, `[*batch, D + 1]`. A slope is in the signal's units per
            unit of its input.
        count: their precision matrix over that of the noise, `[*batch, D + 1, D + 1]`. A learned prior keeps
            its correlations, and `around` gives it none.
        shape: the shape of the Gamma, which is positive, `[*batch]`.
        rate: the rate of the Gamma, `[*batch]`. The noise is `sqrt(rate / shape)`.
        centre: the inputs at which the level holds, `[*batch, D]`. It is not learned. A fit takes their mean.
    """

    mean: Vector
    count: Matrix
    shape: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]
    centre: Vector

    num_columns: ClassVar[int | None] = None
    smoothing_frames: ClassVar[int] = 6

    def __init__(
        self, mean: ArrayLike, count: ArrayLike, shape: ArrayLike, rate: ArrayLike, centre: ArrayLike = 0.0
    ) -> None:
        arrays = m, counts, a, b, _ = [as_floats(value)[0] for value in (mean, count, shape, rate, centre)]
        if m.ndim < 1 or m.shape[-1] < 2 or counts.shape[-2:] != m.shape[-1:] * 2:
            raise ValueError(
                "mean must be [..., D + 1] and count [..., D + 1, D + 1], for at least one input; got "
                f"{m.shape} and {counts.shape}."
            )
        batch = jnp.broadcast_shapes(m.shape[:-1], counts.shape[:-2], a.shape, b.shape)
        size = m.shape[-1]
        shapes = ((size,), (size, size), (), (), (size - 1,))
        dtype = jnp.result_type(*arrays)
        self.mean, self.count, self.shape, self.rate, self.centre = (
            jnp.broadcast_to(array.astype(dtype), batch + axes)
            for array, axes in zip(arrays, shapes, strict=True)
        )

    @classmethod
    def around(
        cls,
        level: ArrayLike,
        spread: ArrayLike,
        noise: ArrayLike,
        shape: ArrayLike = 1.0,
        centre: ArrayLike = 0.0,
    ) -> Self:
        """Make a distribution from the level and the slopes, their variation between traces, and the noise.

        Args:
            level: the level and then the slopes, `[*batch, D + 1]`.
            spread: the standard deviation of each between traces. It broadcasts against `level`.
            noise: the standard deviation of the signal about the regression, in the signal's units. It
                broadcasts against `level`, and only the first entry on the last axis is used.
            shape: how alike the traces' noises are, a number or `[*batch]`, as in `NormalGamma.around`.
            centre: the inputs at which the level holds, `[*batch, D]`.

        Returns:
            The distribution, in which the level and the slopes are uncorrelated.
        """
        level, spread, noise = as_floats(level, spread, noise)
        sigma, a = as_floats(noise[..., 0], jnp.asarray(shape, level.dtype))
        count = diagonal_matrix((sigma[..., None] / spread) ** 2)
        return cls(level, count, a, a * sigma**2, jnp.asarray(centre, level.dtype))

    @classmethod
    def suited_to(cls, frames: Any) -> Self:
        if frames.shape[-1] < 2:
            raise ValueError("A regression needs inputs beside the signal. Add them with Traces.with_inputs.")
        return super().suited_to(frames)

    def vague_prior(self, frames: Array, weights: Array, size: int) -> Regression:
        mean, deviation = moments(frames, weights)
        level = mean.at[1:].set(0)
        spread = (deviation[0] / deviation).at[0].set(deviation[0])
        return self.around(level, spread, deviation[0] / size, centre=mean[1:])

    def survey(self, values: Float[np.ndarray, "traces frames columns"], num_states: int) -> Survey:
        return survey_regression(values, num_states)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape.shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.mean.shape[-1:]

    @property
    def emitted(self) -> Bool[np.ndarray, " columns"]:
        return np.arange(self.frame_shape[0]) == 0

    @property
    def sources(self) -> np.ndarray:
        return np.zeros(self.frame_shape, int)

    @property
    def channel_names(self) -> tuple[str, ...]:
        return "level", *(f"slope {column}" for column in range(1, self.frame_shape[0]))

    def signal(self, frames: Any) -> Any:
        # The signal itself, and what the frames around each suggest for the slopes.
        return local_slopes(np.asarray(frames))

    def noise_factor(self, frames: np.ndarray) -> Float[np.ndarray, " channels"]:
        # A frame tells a slope to within the noise over the standard deviation of its input.
        deviations = np.nanstd(frames[:, 1:], 0, float)
        return np.append(1, 1 / np.where(deviations > 0, deviations, 1))

    def level_units(self, shift: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.emitted, shift, 0), scale[0] / np.where(self.emitted, 1, scale)

    def rescaled(self, shift: Array, scale: Array) -> Regression:
        shift, scale, mean = jnp.broadcast_arrays(shift, scale, self.mean)
        stretch = scale.at[..., 0].set(1)
        return Regression(
            (mean * scale[..., :1] / stretch).at[..., 0].add(shift[..., 0]),
            self.count * outer(stretch, stretch),
            self.shape,
            self.rate * scale[..., 0] ** 2,
            shift[..., 1:] + scale[..., 1:] * self.centre,
        )

    @property
    def level(self) -> Vector:
        return self.mean

    @property
    def noise(self) -> Vector:
        """The standard deviation of the signal's noise, repeated for every channel, `[*batch, D + 1]`."""
        return jnp.broadcast_to(jnp.sqrt(self.rate / self.shape)[..., None], self.mean.shape)

    @property
    def spread(self) -> Vector:
        return self.noise * jnp.sqrt(matrices.diagonal_of(matrices.inverse(self.count)))

    def level_at(self, parameters: RegressionParameters) -> Vector:
        return parameters.coefficients

    def _about(self, centre: Vector) -> Regression:
        """The same distribution, with its level at these inputs."""
        move = jnp.subtract(*jnp.broadcast_arrays(centre, self.centre))
        move = jnp.concatenate([jnp.zeros_like(move[..., :1]), move], -1)
        first = jnp.zeros_like(move).at[..., 0].set(1)
        mean = jnp.broadcast_to(self.mean, move.shape)
        shear = diagonal_matrix(jnp.ones_like(move)) - outer(move, first)
        count = sandwich(shear, jnp.broadcast_to(self.count, shear.shape))
        return Regression(mean + first * _dot(mean, move)[..., None], count, self.shape, self.rate, centre)

    def statistics(self, x: Array) -> tuple[Matrix, Vector, Array]:
        regressors, residual = _regressors(x, self.mean, self.centre)
        return outer(regressors, regressors), regressors * residual[..., None], residual**2

    def expected_parameters(self) -> tuple[Matrix, Vector, Array]:
        precision = self.shape / self.rate
        constant = jnp.log(precision) - log_minus_digamma(self.shape) - LOG_TWO_PI
        by_gram = (-matrices.inverse(self.count)).at[..., 0, 0].add(constant)
        return by_gram / 2, jnp.zeros_like(self.mean), -precision / 2

    def expected_log_weights(self, x: Array, parameters: tuple | None = None) -> Array:
        regressors, residual = _regressors(x, self.mean, self.centre)
        by_gram, _, by_square = self.expected_parameters() if parameters is None else parameters
        (by_square, by_gram), _ = same_rank((by_square, by_gram), residual)
        return _dot(regressors, apply(by_gram, regressors)) + by_square * residual**2

    def collect(self, sums: tuple[Matrix, Vector, Array]) -> RegressionStatistics:
        origin = jnp.broadcast_to(self.mean, sums[1].shape)
        return RegressionStatistics(*sums, origin, jnp.broadcast_to(self.centre, origin[..., 1:].shape))

    def _changes(self, statistics: RegressionStatistics) -> tuple[Vector, Array]:
        """What statistics about the same centre add to the mean and to the rate, as in `NormalGamma`."""
        gram, first, second, origin, _ = statistics
        offset = origin - self.mean
        inverse = matrices.inverse(self.count + gram)
        move = apply(inverse, first + apply(gram, offset))
        miss = apply(inverse, first - apply(self.count, offset))
        scatter = second - _dot(miss, 2 * first - apply(gram, miss))
        return move, (jnp.where(scatter < 0, 0, scatter) + _dot(move, apply(self.count, move))) / 2

    def update(self, statistics: RegressionStatistics) -> Regression:
        prior = self._about(statistics.centre)
        gram = statistics.gram
        move, added_rate = prior._changes(statistics)
        shape = prior.shape + gram[..., 0, 0] / 2
        rate = prior.rate + added_rate
        return Regression(prior.mean + move, prior.count + gram, shape, rate, prior.centre)._about(
            self.centre
        )

    def log_partition(self) -> Float[Array, "*batch"]:
        volume = self.mean.shape[-1] * LOG_TWO_PI - matrices.log_determinant(self.count)
        return log_gamma(self.shape) - self.shape * jnp.log(self.rate) + volume / 2

    def log_marginal(self, statistics: RegressionStatistics) -> Float[Array, "*batch"]:
        prior = self._about(statistics.centre)
        gram = statistics.gram
        _, added_rate = prior._changes(statistics)
        return (
            log_gamma_ratio(prior.shape, gram[..., 0, 0] / 2, prior.rate + added_rate)
            - prior.shape * jnp.log1p(added_rate / prior.rate)
            - matrices.relative_change(prior.count, gram)[1] / 2
        )

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        prior = other._about(self.centre)
        precision = self.shape / self.rate
        trace, log_determinant = matrices.relative_change(self.count, prior.count - self.count)
        offset = self.mean - prior.mean
        normal = trace - log_determinant + precision * _dot(offset, apply(prior.count, offset))
        return gamma_divergence(self.shape, precision, prior.shape, prior.shape / prior.rate) + normal / 2

    def log_likelihood(self, parameters: RegressionParameters, x: Array) -> Array:
        _, residual = _regressors(x, parameters.coefficients, parameters.centre)
        precision, residual = same_rank(parameters.precision, residual)
        return (jnp.log(precision) - LOG_TWO_PI - precision * residual**2) / 2

    def log_density(self, parameters: RegressionParameters) -> Float[Array, "*batch"]:
        prior = self._about(parameters.centre)
        precision = parameters.precision
        offset = parameters.coefficients - prior.mean
        rate = prior.rate + _dot(offset, apply(prior.count, offset)) / 2
        power = prior.shape - 1 + offset.shape[-1] / 2
        return power * jnp.log(precision) - rate * precision - prior.log_partition()

    def mode(self) -> RegressionParameters:
        power = self.shape - 1 + self.mean.shape[-1] / 2
        return RegressionParameters(self.mean, power / self.rate, self.centre)

    def estimate(
        self, statistics: RegressionStatistics, min_noise: Array | float = 0.0
    ) -> RegressionParameters:
        gram, first, second, origin, centre = statistics
        move = apply(matrices.inverse(gram), first)
        variance = jnp.maximum((second - _dot(move, first)) / gram[..., 0, 0], jnp.ravel(min_noise)[0] ** 2)
        return RegressionParameters(origin + move, 1 / variance, centre)

    def _given_precision(self, key: PRNGKeyArray, precision: Array) -> RegressionParameters:
        root = matrices.transposed(Factors.of(self.count).whitening) / jnp.sqrt(precision)[..., None, None]
        normal = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return RegressionParameters(self.mean + apply(root, normal), precision, self.centre)

    def sample(self, key: PRNGKeyArray) -> RegressionParameters:
        gamma_key, normal_key = jax.random.split(key)
        gamma = jax.random.gamma(gamma_key, self.shape, dtype=self.shape.dtype)
        return self._given_precision(normal_key, gamma / self.rate)

    def draw(self, key: PRNGKeyArray) -> Regression:
        gamma_key, normal_key = jax.random.split(key)
        gamma = jnp.maximum(draw_gamma(gamma_key, self.shape), LEAST_GAMMA * self.shape)
        mean, precision, centre = self._given_precision(normal_key, gamma / self.rate)
        sharp = jnp.full_like(mean, SHARP)
        return Regression(mean, diagonal_matrix(sharp), sharp[..., 0], SHARP / precision, centre)

    def emit(self, key: PRNGKeyArray, parameters: RegressionParameters) -> Array:
        raise ValueError("A regression needs its inputs. Pass frames (0, inputs...) as given=.")

    def emit_given(self, key: PRNGKeyArray, parameters: RegressionParameters, frames: Array) -> Array:
        frames = frames.at[..., 0].set(0)
        mean = -_regressors(frames, parameters.coefficients, parameters.centre)[1]
        noise = jax.random.normal(key, mean.shape, mean.dtype) / jnp.sqrt(parameters.precision)
        return frames.at[..., 0].set(mean + noise)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        refuse_tied(self, tied)
        widths = jax.lax.rsqrt(matrices.diagonal_of(self.count))
        floor = jnp.ravel(jnp.asarray(min_noise, self.mean.dtype))[0]
        return RegressionSpace(Regression, self.count * outer(widths, widths), self.centre, floor)
