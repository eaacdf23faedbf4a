"""The Kalman filter and smoother on one sequence.

Every covariance is a sum of positive terms, for float32.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.numerics.matrices import Factors, apply, diagonal_matrix, outer, product, sandwich, transposed
from hbjax.numerics.special import LOG_TWO_PI
from hbjax.numerics.trees import as_floats, select

Means, Covariances = Float[Array, "*sequences frames size"], Float[Array, "*sequences frames size size"]


@final
class LDS(eqx.Module):
    """z' = dynamics z + Normal(0, dynamics_covariance), and x = loadings z + offset + Normal(0,
    noise_covariance).

    The first z is Normal(initial_mean, initial_covariance).
    """

    initial_mean: Float[Array, " latents"]
    initial_covariance: Float[Array, "latents latents"]
    dynamics: Float[Array, "latents latents"]
    dynamics_covariance: Float[Array, "latents latents"]
    loadings: Float[Array, "columns latents"]
    offset: Float[Array, " columns"]
    noise_covariance: Float[Array, "columns columns"]

    def __init__(
        self,
        initial_mean: ArrayLike,
        initial_covariance: ArrayLike,
        dynamics: ArrayLike,
        dynamics_covariance: ArrayLike,
        loadings: ArrayLike,
        offset: ArrayLike,
        noise_covariance: ArrayLike,
    ) -> None:
        given = (
            initial_mean,
            initial_covariance,
            dynamics,
            dynamics_covariance,
            loadings,
            offset,
            noise_covariance,
        )
        arrays = [as_floats(part)[0] for part in given]
        q, d = arrays[0].size, arrays[5].size
        shapes = (q,), (q, q), (q, q), (q, q), (d, q), (d,), (d, d)
        for name, array, shape in zip(self.__annotations__, arrays, shapes, strict=True):
            if array.shape != shape:
                raise ValueError(
                    f"For {q} latents and {d} columns, {name} must be {shape}; got {array.shape}."
                )
            setattr(self, name, array.astype(jnp.result_type(*arrays)))

    def advanced(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The distribution of z one frame later."""
        return apply(self.dynamics, mean), sandwich(self.dynamics, covariance) + self.dynamics_covariance

    def noise_given(self, seen: Bool[Array, " columns"]) -> Float[Array, "columns columns"]:
        """That of the observed entries. The others get unit variance, and are independent."""
        return jnp.where(
            outer(seen, seen), self.noise_covariance, diagonal_matrix((~seen).astype(self.offset.dtype))
        )


class Filtered(NamedTuple):
    """Each z given the frames so far, and the log density of all."""

    means: Means
    covariances: Covariances
    log_likelihood: Float[Array, "*sequences"]


class Smoothed(NamedTuple):
    """Each z given all frames. `pair_covariances[t]` is Cov(z[t + 1], z[t])."""

    means: Means
    covariances: Covariances
    pair_covariances: Float[Array, "*sequences steps size size"]
    log_likelihood: Float[Array, "*sequences"]


def filter_one(
    model: LDS, values: Means, seen: Bool[Array, "frames columns"], active: Bool[Array, " frames"]
) -> Filtered:
    """On frames that are not `active` the distribution rests."""
    identity = jnp.eye(len(model.dynamics), dtype=values.dtype)

    def step(predicted: tuple[Array, Array], frame: tuple[Array, Array, Array]) -> tuple:
        (mean, covariance), (x, own, continues) = predicted, frame
        loadings, noise = jnp.where(own[:, None], model.loadings, 0), model.noise_given(own)
        factors = Factors.of(sandwich(loadings, covariance) + noise)
        surprise = jnp.where(own, x - model.offset - apply(loadings, mean), 0)
        gain = product(product(covariance, loadings.T), factors.inverse)
        mean = mean + apply(gain, surprise)
        covariance = sandwich(identity - product(gain, loadings), covariance) + sandwich(gain, noise)
        covariance = (covariance + covariance.T) / 2
        squares = jnp.sum(apply(factors.whitening, surprise) ** 2 + LOG_TWO_PI * own.astype(x.dtype))
        following = select(continues, model.advanced(mean, covariance), (mean, covariance))
        return following, (mean, covariance, -(squares + factors.log_determinant) / 2)

    start = model.initial_mean, model.initial_covariance
    means, covariances, logs = lax.scan(step, start, (values, seen, jnp.append(active[1:], False)))[1]
    return Filtered(means, covariances, jnp.sum(logs))


def smooth_one(
    model: LDS, filtered: Filtered, active: Bool[Array, " frames"]
) -> tuple[Smoothed, Covariances, Covariances]:
    """Also G and L, where z[t] given z[t + 1] has the slope G and the covariance L."""
    means, covariances, total = filtered
    dynamics, noise = model.dynamics[None], model.dynamics_covariance[None]
    floor = jnp.finfo(means.dtype).tiny ** 0.5
    gains = product(
        product(covariances, transposed(dynamics)),
        Factors.of(sandwich(dynamics, covariances) + noise, floor).inverse,
    )
    gains = jnp.where(jnp.append(active[1:], False)[:, None, None], gains, 0)
    kept = jnp.eye(means.shape[1], dtype=means.dtype)[None] - product(gains, dynamics)
    doubts = sandwich(kept, covariances) + sandwich(gains, noise)

    def step(later: tuple[Array, Array], frame: tuple[Array, ...]) -> tuple:
        mean, predicted, gain, doubt = frame
        own = mean + apply(gain, later[0] - predicted), doubt + sandwich(gain, later[1])
        return own, own

    frames = means, apply(dynamics, means), gains, doubts
    means, covariances = lax.scan(step, (means[-1], covariances[-1]), frames, reverse=True)[1]
    return (
        Smoothed(means, covariances, product(covariances[1:], transposed(gains[:-1])), total),
        gains,
        doubts,
    )
