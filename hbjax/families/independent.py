"""Several channels of one family, which are independent given the state."""

from __future__ import annotations

from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from hbjax.families.base import AbstractPriorSpace, Scores
from hbjax.families.emission import AbstractEmission
from hbjax.families.gamma_poisson import GammaPoisson
from hbjax.families.normal_gamma import NormalGamma
from hbjax.families.survey import Survey
from hbjax.numerics.trees import AnyArray

Vector = Float[Array, " size"]


@final
class Independent(AbstractEmission):
    """The emission family for several channels of one kind, which are independent given the state.

    Each channel has parameters of its own, so `Independent(NormalGamma(...))` is the Gaussian with a diagonal
    covariance. `hb.fit` makes one when it gets such a class and data of several columns. A frame that lacks
    some columns keeps its others. `sample` returns what the inner family's does, with a last axis of
    channels.

    Args:
        channels: a family of one column and one channel, with batch shape `[*batch, D]`. Its last batch axis
            becomes the D columns of a frame.
    """

    channels: Any

    def __check_init__(self) -> None:
        inner = self.channels
        if not isinstance(inner, AbstractEmission) or inner.frame_shape or inner.sources.ndim:
            raise TypeError(
                f"Independent takes a family of one column and one channel, such as hb.NormalGamma(...); got "
                f"{type(inner).__name__}. For others, use hb.Product."
            )
        if not inner.batch_shape:
            raise ValueError("Independent needs parameters with a last axis of channels; got single numbers.")

    def around(self, level: Array, spread: Array, noise: Array) -> Self:
        return Independent(self.channels.around(level, spread, noise))

    def vague_prior(self, frames: Array, weights: Array, size: int) -> Self:
        return Independent(self.channels.vague_prior(frames, weights, size))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channels.batch_shape[:-1]

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.channels.batch_shape[-1:]

    @property
    def smoothing_frames(self) -> int:  # type: ignore[override]
        """The number of frames that a fit averages to seek its starting levels, as in the inner family."""
        return self.channels.smoothing_frames

    @property
    def has_blur(self) -> bool:  # type: ignore[override]
        """Whether `blur=True` is supported, as it is for channels of `NormalGamma` or `GammaPoisson`."""
        return isinstance(self.channels, GammaPoisson | NormalGamma)

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> Any:
        if not self.has_blur:
            return super().blurred_frames(same_level)
        return self.channels.blurred_frames(same_level)

    @property
    def domain(self) -> str:
        return self.channels.domain

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, "rows channels"]:
        return self.channels.accepts(frames.ravel()).reshape(frames.shape)

    @property
    def continuous(self) -> Bool[np.ndarray, " channels"]:
        return np.broadcast_to(self.channels.continuous, self.frame_shape)

    def signal(self, frames: AnyArray) -> AnyArray:
        return self.channels.signal(frames)

    def survey(self, values: Float[np.ndarray, "traces frames channels"], num_states: int) -> Survey:
        return Survey._joined(
            self.channels.survey(channel, num_states) for channel in np.moveaxis(values, -1, 0)
        )

    def rescaled(self, shift: Array, scale: Array) -> Independent:
        units = (jnp.broadcast_to(unit, self.channels.batch_shape) for unit in (shift, scale))
        return Independent(self.channels.rescaled(*units))

    @property
    def level(self) -> Float[Array, "*batch channels"]:
        return self.channels.level

    @property
    def level_limits(self) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = self.channels.level_limits
        return np.full(self.frame_shape, lowest), np.full(self.frame_shape, highest)

    @property
    def spread(self) -> Float[Array, "*batch channels"]:
        return self.channels.spread

    @property
    def noise(self) -> Float[Array, "*batch channels"]:
        return self.channels.noise

    def level_at(self, parameters: Any) -> Array:
        return self.channels.level_at(parameters)

    def statistics(self, x: Array) -> PyTree[Array]:
        return self.channels.statistics(x)

    def expected_parameters(self) -> PyTree[Array]:
        return self.channels.expected_parameters()

    def expected_log_weights(self, x: Array, parameters: PyTree[Array] | None = None) -> Array:
        return jnp.sum(self.channels.expected_log_weights(x, parameters), -1)

    def usable(self, seen: Bool[Any, "... channels"]) -> Bool[Any, "..."]:
        return seen.any(-1)

    def partial_log_weights(self, x: Array, seen: Array, parameters: PyTree[Array] | None = None) -> Array:
        return jnp.sum(self.channels.partial_log_weights(x, seen, parameters), -1)

    def partial_statistics(self, x: Array, seen: Array) -> PyTree[Array]:
        return self.channels.partial_statistics(x, seen)

    def collect(self, sums: PyTree[Array]) -> Any:
        return self.channels.collect(sums)

    def update(self, statistics: Any) -> Independent:
        return Independent(self.channels.update(statistics))

    def log_partition(self) -> Float[Array, "*batch"]:
        return jnp.sum(self.channels.log_partition(), -1)

    def log_marginal(self, statistics: Any) -> Float[Array, "*batch"]:
        return jnp.sum(self.channels.log_marginal(statistics), -1)

    def relative_marginal(self, statistics: Any) -> Float[Array, "*batch"]:
        return jnp.sum(self.channels.relative_marginal(statistics), -1)

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        return jnp.sum(self.channels.kl(other.channels), -1)

    def log_likelihood(self, parameters: Any, x: Array) -> Array:
        return jnp.sum(self.channels.log_likelihood(parameters, x), -1)

    def log_density(self, parameters: Any) -> Float[Array, "*batch"]:
        return jnp.sum(self.channels.log_density(parameters), -1)

    def mode(self) -> Any:
        return self.channels.mode()

    def estimate(self, statistics: Any, min_noise: Array | float = 0.0) -> Any:
        return self.channels.estimate(statistics, min_noise)

    def score_rows(self, x: Array, seen: Array | None, parameters: Any = None) -> Scores:
        logs, statistics = self.channels.score_rows(x, seen, parameters)
        return Scores(jnp.sum(logs, -1), lambda shares: statistics(shares[..., None]))

    def sample(self, key: PRNGKeyArray) -> Any:
        return self.channels.sample(key)

    def draw(self, key: PRNGKeyArray) -> Independent:
        return Independent(self.channels.draw(key))

    def emit(self, key: PRNGKeyArray, parameters: Any) -> Array:
        return self.channels.emit(key, parameters)

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        one = self.channels.template
        floors = jnp.broadcast_to(min_noise, self.frame_shape)
        one = jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), one, self.channels)
        spaces = jax.vmap(lambda floor: one.prior_space(tied=tied, min_noise=floor))(floors)
        return IndependentSpace(spaces, floors)


@final
class IndependentSpace(AbstractPriorSpace):
    """The coordinates of the channels, end to end. `spaces` and `floors` have a leading axis of channels."""

    spaces: Any
    floors: Float[Array, " channels"]

    def _rows(self, coordinates: Array) -> Float[Array, "*batch channels size"]:
        return coordinates.reshape(*coordinates.shape[:-1], len(self.floors), -1)

    def _each(self, method: str, *arguments: Any, axes: Any = 0, out: int = 0) -> Any:
        return jax.vmap(lambda space, of_channel: getattr(space, method)(*of_channel), (0, axes), out)(
            self.spaces, arguments
        )

    def encode(self, distribution: Independent) -> Float[Array, "*batch size"]:
        rank = len(distribution.batch_shape)
        rows = self._each("encode", distribution.channels, axes=rank, out=rank)
        return rows.reshape(*distribution.batch_shape, -1)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Independent:
        rank = coordinates.ndim - 1
        return Independent(self._each("decode", self._rows(coordinates), axes=rank, out=rank))

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        lower, upper = self._each("limits", self._rows(like))
        return lower.ravel(), upper.ravel()

    def units(self, coordinates: Vector) -> Vector:
        return self._each("units", self._rows(coordinates)).ravel()

    def log_hyperprior(self, coordinates: Vector, fitted: Vector) -> Float[Array, ""]:
        return jnp.sum(self._each("log_hyperprior", self._rows(coordinates), self._rows(fitted)))

    def match(self, posteriors: Independent, weights: Float[Array, " traces"]) -> Independent:
        return Independent(self._each("match", posteriors.channels, weights, axes=(1, None)))

    def marginal_derivatives(
        self, coordinates: Vector, statistics: Any, weights: Float[Array, " traces"]
    ) -> tuple[Vector, Float[Array, "size size"]]:
        rows = self._rows(coordinates)
        gradients, hessians = self._each("marginal_derivatives", rows, statistics, weights, axes=(0, 1, None))
        return gradients.ravel(), block_diag(*hessians)

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        return jnp.sum(self._each("fisher_norm", self._rows(coordinates), self._rows(gradient)))
