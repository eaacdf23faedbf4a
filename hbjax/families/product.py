"""Columns of different kinds, which are independent given the state."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hbjax.families.base import AbstractPriorSpace, Scores
from hbjax.families.emission import AbstractEmission
from hbjax.families.survey import Survey
from hbjax.numerics.trees import AnyArray, add_up

Vector = Float[Array, " size"]


def split_last(array: Any, shapes: Iterable[tuple[int, ...]]) -> list[Any]:
    """The last axis in consecutive pieces, each of shape () or (n,)."""
    pieces, start = [], 0
    for shape in shapes:
        pieces.append(array[..., start : start + shape[0]] if shape else array[..., start])
        start += math.prod(shape)
    return pieces


def _joined(pieces: Iterable[Any], shapes: Iterable[tuple[int, ...]]) -> Any:
    """The inverse of `split_last`."""
    columns = [piece if shape else piece[..., None] for piece, shape in zip(pieces, shapes, strict=True)]
    return columns[0].__array_namespace__().concatenate(columns, -1)


@final
class Product(AbstractEmission):
    """The emission family for columns of different kinds, which are independent given the state.

    A level holds the channels of each part in turn, and the first part orders the states. `sample` returns a
    tuple of the parts' parameters, and statistics are tuples too. To fit one, list the classes, as in
    `emission=[hb.NormalGamma, hb.GammaPoisson]`.

    Args:
        *parts: emission distributions with the same batch shape. Each takes the next columns of a frame.
    """

    parts: tuple[Any, ...]

    def __init__(self, *parts: AbstractEmission) -> None:
        if not parts or not all(isinstance(part, AbstractEmission) for part in parts):
            raise TypeError(
                "Product takes distributions, such as hb.Product(hb.NormalGamma(...), hb.GammaPoisson(...)). "
                "To fit one, list the classes: emission=[hb.NormalGamma, hb.GammaPoisson]."
            )
        if len(shapes := {part.batch_shape for part in parts}) > 1:
            raise ValueError(f"The parts of a Product must have one batch shape; got {sorted(shapes)}.")
        self.parts = parts

    @property
    def _columns(self) -> list[tuple[int, ...]]:
        return [part.frame_shape for part in self.parts]

    @property
    def _channels(self) -> list[tuple[int, ...]]:
        return [part.sources.shape for part in self.parts]

    def _split(self, frames: Any) -> list[Any]:
        return split_last(frames, self._columns)

    def _per_column(self, value: Array | float) -> list[Array]:
        return self._split(jnp.broadcast_to(value, self.frame_shape))

    def _each(self, method: str, *arguments: Sequence[Any]) -> tuple:
        """Each part's method, with that part's entry of every argument."""
        return tuple(
            getattr(part, method)(*of_part) for part, *of_part in zip(self.parts, *arguments, strict=True)
        )

    def around(self, level: Array, spread: Array, noise: Array) -> Product:
        pieces = (split_last(array, self._channels) for array in jnp.broadcast_arrays(level, spread, noise))
        return Product(*self._each("around", *pieces))

    def vague_prior(self, frames: Array, weights: Array, size: int) -> Product:
        return Product(
            *self._each(
                "vague_prior", self._split(frames), *([each] * len(self.parts) for each in (weights, size))
            )
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.parts[0].batch_shape

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self._columns)),)

    @property
    def smoothing_frames(self) -> int:  # type: ignore[override]
        """The number of frames that a fit averages to seek its starting levels, the least of the parts'."""
        return min(part.smoothing_frames for part in self.parts)

    @property
    def domain(self) -> str:
        return "; then ".join(part.domain for part in self.parts)

    def accepts(self, frames: np.ndarray) -> Bool[np.ndarray, "rows columns"]:
        return _joined(self._each("accepts", self._split(frames)), self._columns)

    @property
    def continuous(self) -> Bool[np.ndarray, " columns"]:
        return np.hstack([part.continuous for part in self.parts])

    @property
    def sources(self) -> np.ndarray:
        by_part = self._split(np.arange(self.frame_shape[0]))
        return np.hstack(
            [np.ravel(columns)[part.sources] for part, columns in zip(self.parts, by_part, strict=True)]
        )

    @property
    def emitted(self) -> Bool[np.ndarray, " columns"]:
        return np.hstack([part.emitted for part in self.parts])

    def level_units(self, shift: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shifts, scales = zip(*self._each("level_units", self._split(shift), self._split(scale)), strict=True)
        return np.hstack(shifts), np.hstack(scales)

    def signal(self, frames: AnyArray) -> AnyArray:
        return _joined(self._each("signal", self._split(frames)), self._channels)

    def rank(self, level: AnyArray) -> AnyArray:
        return self.parts[0].rank(split_last(level, self._channels)[0])

    def noise_factor(self, frames: np.ndarray) -> Float[np.ndarray, " channels"]:
        whole = [
            columns[~np.isnan(columns).reshape(len(columns), -1).any(1)] for columns in self._split(frames)
        ]
        return np.hstack(self._each("noise_factor", whole))

    def survey(self, values: Float[np.ndarray, "traces frames columns"], num_states: int) -> Survey:
        return Survey._joined(self._each("survey", self._split(values), [num_states] * len(self.parts)))

    def rescaled(self, shift: Array, scale: Array) -> Product:
        return Product(*self._each("rescaled", self._per_column(shift), self._per_column(scale)))

    @property
    def level(self) -> Float[Array, "*batch channels"]:
        return _joined((part.level for part in self.parts), self._channels)

    @property
    def level_limits(self) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = zip(*(part.level_limits for part in self.parts), strict=True)
        return np.hstack(lowest), np.hstack(highest)

    @property
    def spread(self) -> Float[Array, "*batch channels"]:
        return _joined((part.spread for part in self.parts), self._channels)

    @property
    def noise(self) -> Float[Array, "*batch channels"]:
        return _joined((part.noise for part in self.parts), self._channels)

    def level_at(self, parameters: tuple) -> Array:
        return _joined(self._each("level_at", parameters), self._channels)

    def statistics(self, x: Array) -> tuple:
        return self._each("statistics", self._split(x))

    def expected_parameters(self) -> tuple:
        return self._each("expected_parameters")

    def expected_log_weights(self, x: Array, parameters: tuple | None = None) -> Array:
        return add_up(
            self._each("expected_log_weights", self._split(x), parameters or [None] * len(self.parts))
        )

    def usable(self, seen: Bool[Any, "... columns"]) -> Bool[Any, "..."]:
        return functools.reduce(operator.or_, self._each("usable", self._split(seen)))

    def partial_log_weights(self, x: Array, seen: Array, parameters: tuple | None = None) -> Array:
        by_part = parameters or [None] * len(self.parts)
        return add_up(self._each("partial_log_weights", self._split(x), self._split(seen), by_part))

    def partial_statistics(self, x: Array, seen: Array) -> tuple:
        return self._each("partial_statistics", self._split(x), self._split(seen))

    def collect(self, sums: tuple) -> tuple:
        return self._each("collect", sums)

    def update(self, statistics: tuple) -> Product:
        return Product(*self._each("update", statistics))

    def log_partition(self) -> Float[Array, "*batch"]:
        return add_up(self._each("log_partition"))

    def log_marginal(self, statistics: tuple) -> Float[Array, "*batch"]:
        return add_up(self._each("log_marginal", statistics))

    def relative_marginal(self, statistics: tuple) -> Float[Array, "*batch"]:
        return add_up(self._each("relative_marginal", statistics))

    def kl(self, other: Self) -> Float[Array, "*batch"]:
        return add_up(self._each("kl", other.parts))

    def log_likelihood(self, parameters: tuple, x: Array) -> Array:
        return add_up(self._each("log_likelihood", parameters, self._split(x)))

    def log_density(self, parameters: tuple) -> Float[Array, "*batch"]:
        return add_up(self._each("log_density", parameters))

    def mode(self) -> tuple:
        return self._each("mode")

    def estimate(self, statistics: tuple, min_noise: Array | float = 0.0) -> tuple:
        return self._each("estimate", statistics, self._per_column(min_noise))

    def score_rows(self, x: Array, seen: Array | None, parameters: tuple | None = None) -> Scores:
        nothing = [None] * len(self.parts)
        by_part = self._each(
            "score_rows",
            self._split(x),
            nothing if seen is None else self._split(seen),
            parameters or nothing,
        )
        logs = add_up(scores.log_weights for scores in by_part)
        return Scores(logs, lambda shares: tuple(scores.statistics(shares) for scores in by_part))

    def _keys(self, key: PRNGKeyArray) -> list[PRNGKeyArray]:
        return list(jax.random.split(key, len(self.parts)))

    def sample(self, key: PRNGKeyArray) -> tuple:
        return self._each("sample", self._keys(key))

    def draw(self, key: PRNGKeyArray) -> Product:
        return Product(*self._each("draw", self._keys(key)))

    def emit(self, key: PRNGKeyArray, parameters: tuple) -> Array:
        return _joined(self._each("emit", self._keys(key), parameters), self._columns)

    def emit_given(self, key: PRNGKeyArray, parameters: tuple, frames: Array) -> Array:
        return _joined(
            self._each("emit_given", self._keys(key), parameters, self._split(frames)), self._columns
        )

    def prior_space(self, *, tied: bool = False, min_noise: Array | float = 0.0) -> AbstractPriorSpace:
        pairs = list(zip(self.parts, self._per_column(min_noise), strict=True))
        spaces = tuple(part.prior_space(tied=tied, min_noise=floor) for part, floor in pairs)
        shapes = jax.eval_shape(
            lambda: [space.encode(part) for space, part in zip(spaces, self.parts, strict=True)]
        )
        return ProductSpace(spaces, tuple(encoded.shape[-1:] for encoded in shapes))


@final
class ProductSpace(AbstractPriorSpace):
    """The coordinates of the parts, end to end."""

    spaces: tuple[AbstractPriorSpace, ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def _each(self, method: str, *arguments: Sequence[Any]) -> list:
        return [
            getattr(space, method)(*of_part) for space, *of_part in zip(self.spaces, *arguments, strict=True)
        ]

    def _split(self, coordinates: Array) -> list[Array]:
        return split_last(coordinates, self.shapes)

    def encode(self, distribution: Product) -> Float[Array, "*batch size"]:
        return jnp.concatenate(self._each("encode", distribution.parts), -1)

    def decode(self, coordinates: Float[Array, "*batch size"]) -> Product:
        return Product(*self._each("decode", self._split(coordinates)))

    def limits(self, like: Vector) -> tuple[Vector, Vector]:
        lower, upper = zip(*self._each("limits", self._split(like)), strict=True)
        return jnp.concatenate(lower), jnp.concatenate(upper)

    def units(self, coordinates: Vector) -> Vector:
        return jnp.concatenate(self._each("units", self._split(coordinates)))

    def log_hyperprior(self, coordinates: Vector, fitted: Vector) -> Float[Array, ""]:
        return add_up(self._each("log_hyperprior", self._split(coordinates), self._split(fitted)))

    def match(self, posteriors: Product, weights: Float[Array, " traces"]) -> Product:
        return Product(*self._each("match", posteriors.parts, [weights] * len(self.spaces)))

    def marginal_derivatives(
        self, coordinates: Vector, statistics: tuple, weights: Float[Array, " traces"]
    ) -> tuple[Vector, Float[Array, "size size"]]:
        by_part = self._each(
            "marginal_derivatives", self._split(coordinates), statistics, [weights] * len(self.spaces)
        )
        gradients, hessians = zip(*by_part, strict=True)
        return jnp.concatenate(gradients), block_diag(*hessians)

    def fisher_norm(self, coordinates: Vector, gradient: Vector) -> Float[Array, ""]:
        return add_up(self._each("fisher_norm", self._split(coordinates), self._split(gradient)))
