"""The inverse-gamma distribution, conjugate to the variance behind a squared displacement."""

from __future__ import annotations

import math
import numbers
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from hbjax.families.base import AbstractPriorSpace, refuse_tied
from hbjax.families.emission import moments
from hbjax.families.gamma import AbstractGamma, GammaSpace, GammaStatistics
from hbjax.families.survey import MIN_RELATIVE_NOISE, Survey
from hbjax.numerics.special import log_gamma
from hbjax.numerics.trees import AnyArray, as_floats, same_rank

VAGUE_SHAPE = 2.0
"""The least whole shape under which a variance has a mean."""


@final
class InverseGamma(AbstractGamma):
    """The emission family for squared displacements, as in diffusion.

    A frame x is the sum of the squares of d values from `Normal(0, v)`, so `x / v` is chi-squared, and
    `v ~ InverseGamma(shape, scale)`. `sample` returns v, the variance along one axis, `[*batch]`.

    The density at `x = 0` is zero or infinite unless `d = 2`, so there its factor `x^(d/2 - 1)`, which does
    not depend on v, is left out.

    Args:
        shape: the inverse-gamma's shape, which is positive, `[*batch]`.
        scale: its scale, which is positive and in the units of x. It broadcasts against `shape`.
        dimensions: d, the number of axes. With None each frame is a pair (x, d), and the signal is `x / d`.
    """

    shape: Float[Array, "*batch"]
    scale: Float[Array, "*batch"]
    dimensions: int | None = eqx.field(static=True)

    smoothing_frames: ClassVar[int] = 4

    def __init__(self, shape: ArrayLike, scale: ArrayLike, *, dimensions: int | None = 2) -> None:
        if not (dimensions is None or (isinstance(dimensions, numbers.Integral) and dimensions > 0)):
            raise ValueError(f"dimensions must be a whole number from 1, or None; got {dimensions!r}.")
        self.shape, self.scale = as_floats(shape, scale)
        self.dimensions = dimensions and int(dimensions)

    @classmethod
    def suited_to(cls, frames: Any) -> Self:
        return jax.eval_shape(lambda: cls(1.0, 1.0))

    def around(self, level: ArrayLike, spread: ArrayLike, noise: ArrayLike = 0.0) -> Self:
        """Make a distribution with the same `dimensions` from the mean signal and its variation.

        Call it on an instance, such as `hb.InverseGamma(1, 1, dimensions=3)`.

        Args:
            level: the mean signal, `[*batch]`, in squared units of length.
            spread: about the standard deviation of the level between traces. It broadcasts against `level`,
                and is lowered to at most the level.
            noise: ignored, since the level sets the noise.

        Returns:
            The distribution, with batch shape `[*batch]`.
        """
        level, spread = as_floats(level, spread)
        level = jnp.maximum(jnp.abs(level), MIN_RELATIVE_NOISE**2 * spread)
        shape = jnp.maximum((level / spread) ** 2, 1)
        return self._with_pair(shape, shape * level / self._terms)

    def vague_prior(self, frames: Array, weights: Array, size: int) -> Self:
        # The density rules out small variances but not large ones, so it lies low in the data.
        signal = self.signal(frames)
        mean, deviation = moments(jnp.log(jnp.where(signal > 0, signal, jnp.nan)), weights)
        return self._with_pair(jnp.full_like(mean, VAGUE_SHAPE), jnp.exp(mean - deviation) / self._terms)

    @property
    def _terms(self) -> int:
        """How many squares the signal sums."""
        return self.dimensions or 1

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return () if self.dimensions else (2,)

    @property
    def domain(self) -> str:
        pairs = "pairs of a sum of squares and the positive number of its terms"
        return "squared lengths, which are not negative" if self.dimensions else pairs

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, "rows ..."]:
        return frames >= 0 if self.dimensions else np.stack([frames[:, 0] >= 0, frames[:, 1] > 0], 1)

    @property
    def continuous(self) -> Bool[np.ndarray, "*columns"]:
        return np.array(True if self.dimensions else [True, False])

    @property
    def sources(self) -> np.ndarray:
        return np.array(0)

    def signal(self, frames: AnyArray) -> AnyArray:
        return frames if self.dimensions else frames[..., 0] / frames[..., 1]

    def noise_factor(self, frames: np.ndarray) -> Float[np.ndarray, ""]:
        return np.array(1.0 if self.dimensions else np.mean(frames[:, 1], dtype=float) ** -0.5)

    def spaced_levels(self, low: float, high: float, size: int) -> Float[np.ndarray, " size"]:
        return np.geomspace(max(low, MIN_RELATIVE_NOISE * high), high, size) if high > 0 else np.zeros(size)

    def survey(self, values: np.ndarray, num_states: int) -> Survey:
        signal = self.signal(values)
        ones = np.ones(self.frame_shape)
        typical = float(np.median(signal[signal > 0])) if np.any(signal > 0) else 1.0
        return Survey(0 * ones, ones, typical, MIN_RELATIVE_NOISE * typical * ones)

    @property
    def level(self) -> Float[Array, "*batch"]:
        """The mean signal at the mean of `1 / v`, `[*batch]`, which is a harmonic mean over traces."""
        return self._terms / self._mean

    @property
    def noise(self) -> Float[Array, "*batch"]:
        return math.sqrt(2 * self._terms) / self._mean

    def level_at(self, parameters: Array) -> Array:
        return self._terms * parameters

    def _halves(self, x: Array) -> GammaStatistics:
        x = x.astype(self.shape.dtype) / 2
        if self.dimensions:
            return GammaStatistics(jnp.full_like(x, self.dimensions / 2), x)
        return GammaStatistics(x[..., 1], x[..., 0])

    def statistics(self, x: Array) -> GammaStatistics:
        # d / 2 and x / 2.
        return GammaStatistics(*jnp.broadcast_arrays(*self._halves(x), self.shape)[:2])

    def log_base_measure(self, x: Array) -> Array:
        """Compute the part of an observation's log density that does not depend on the variance.

        Args:
            x: the squared displacements, `[...]`, or pairs (x, d), `[..., 2]`, if `dimensions` is None.

        Returns:
            The term of each observation, `[...]`, in nats.
        """
        terms, half = self._halves(x)
        if self.dimensions == 2:
            return jnp.full_like(half, -math.log(2))
        constant = math.lgamma(self.dimensions / 2) if self.dimensions else log_gamma(terms)
        return (terms - 1) * jnp.log(jnp.where(half > 0, half, 1)) - constant - math.log(2)

    def expected_log_weights(self, x: Array, parameters: GammaStatistics | None = None) -> Array:
        return jnp.add(*same_rank(super().expected_log_weights(x, parameters), self.log_base_measure(x)))

    def log_likelihood(self, parameters: Array, x: Array) -> Array:
        return self.expected_log_weights(x, GammaStatistics(-jnp.log(parameters), -1 / parameters))

    def log_density(self, parameters: Array) -> Float[Array, "*batch"]:
        return -(self.shape + 1) * jnp.log(parameters) - self.scale / parameters - self.log_partition()

    def mode(self) -> Float[Array, "*batch"]:
        return self.scale / (self.shape + 1)

    def _least_variance(self, min_noise: Array | float) -> Array:
        least = jnp.asarray(min_noise, self.shape.dtype) / math.sqrt(2 * self._terms)
        return least[..., 0] if least.ndim and not self.dimensions else least

    def estimate(self, statistics: GammaStatistics, min_noise: Array | float = 0.0) -> Float[Array, "*batch"]:
        return jnp.maximum(
            *same_rank(statistics.exposure / statistics.events, self._least_variance(min_noise))
        )

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*batch"]:
        return 1 / self._sample_rate(key)

    def emit(self, key: PRNGKeyArray, parameters: Array) -> Array:
        if not self.dimensions:
            raise ValueError("With dimensions=None each frame has its own d. Pass frames (0, d) as given=.")
        return 2 * parameters * jax.random.gamma(key, self.dimensions / 2, parameters.shape, parameters.dtype)

    def emit_given(self, key: PRNGKeyArray, parameters: Array, frames: Array) -> Array:
        if self.dimensions:
            return self.emit(key, parameters)
        terms = frames[..., 1]
        return jnp.stack([2 * parameters * jax.random.gamma(key, terms / 2, dtype=terms.dtype), terms], -1)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        refuse_tied(self, tied)
        return GammaSpace(jax.tree.structure(self), self._least_variance(min_noise))
