"""The Kalman filter and smoother on one sequence.

Covariances are carried as factors, so that in float32 a vague state can meet a precise sensor.
"""

from __future__ import annotations

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.numerics.matrices import (
    Factors,
    apply,
    composed,
    diagonal_matrix,
    outer,
    product,
    sandwich,
    transposed,
)
from hbjax.numerics.special import LOG_TWO_PI
from hbjax.numerics.trees import as_floats, select

Means = Float[Array, "*sequences frames size"]
Covariances = Float[Array, "*sequences frames size size"]


@final
class LDS(eqx.Module):
    """The parameters of a linear dynamical system, with latent states z of size Q and frames x of size D.

        z[0] = Normal(initial_mean, initial_covariance)
        z[t + 1] = dynamics @ z[t] + Normal(0, dynamics_covariance)
        x[t] = loadings @ z[t] + offset + Normal(0, noise_covariance)

    Args:
        initial_mean: the mean of the first state, `[Q]`.
        initial_covariance: its covariance, `[Q, Q]`.
        dynamics: the state transition matrix, `[Q, Q]`.
        dynamics_covariance: the covariance of the process noise, `[Q, Q]`.
        loadings: the observation matrix, `[D, Q]`.
        offset: the mean of a frame when the state is zero, `[D]`.
        noise_covariance: the covariance of the observation noise, `[D, D]`.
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
        of_latents = initial_mean, initial_covariance, dynamics, dynamics_covariance
        arrays = [as_floats(part)[0] for part in (*of_latents, loadings, offset, noise_covariance)]
        q, d = arrays[0].size, arrays[5].size
        shapes = (q,), (q, q), (q, q), (q, q), (d, q), (d,), (d, d)
        for name, array, shape in zip(self.__annotations__, arrays, shapes, strict=True):
            if array.shape != shape:
                raise ValueError(
                    f"For {q} latents and {d} columns, {name} must be {shape}; got {array.shape}."
                )
            setattr(self, name, array.astype(jnp.result_type(*arrays)))

    def _advanced(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """The distribution of z one frame later."""
        return apply(self.dynamics, mean), sandwich(self.dynamics, covariance) + self.dynamics_covariance

    def _noise_given(self, seen: Bool[Array, " columns"]) -> Float[Array, "columns columns"]:
        """That of the observed entries. The others get unit variance, and are independent."""
        return jnp.where(
            outer(seen, seen), self.noise_covariance, diagonal_matrix((~seen).astype(self.offset.dtype))
        )


class Filtered(NamedTuple):
    """The Gaussian distribution of each latent state, given the frames up to and including its own.

    Attributes:
        means: the means, `[N, T, Q]`.
        covariances: the covariances, `[N, T, Q, Q]`.
        log_likelihood: the log likelihood of each sequence in nats, `[N]`.
    """

    means: Means
    covariances: Covariances
    log_likelihood: Float[Array, "*sequences"]


class Smoothed(NamedTuple):
    """The Gaussian distribution of each latent state, given its whole sequence.

    Attributes:
        means: the means, `[N, T, Q]`.
        covariances: the covariances, `[N, T, Q, Q]`.
        pair_covariances: `Cov(z[t + 1], z[t])` for each t, `[N, T - 1, Q, Q]`.
        log_likelihood: the log likelihood of each sequence in nats, `[N]`.
    """

    means: Means
    covariances: Covariances
    pair_covariances: Float[Array, "*sequences steps size size"]
    log_likelihood: Float[Array, "*sequences"]


def _forward(model: LDS, values: Array, seen: Array, active: Array) -> tuple[Filtered, Factors]:
    (num_columns, size), dtype = model.loadings.shape, values.dtype
    first = Factors.of(model.initial_covariance)
    wander = Factors.of(model.dynamics_covariance)

    def resting(mean: Array, factors: Factors) -> tuple[Array, Array, Array]:
        return mean, jnp.pad(factors.lower, [(0, 0), (0, size)]), jnp.pad(factors.pivots, (0, size))

    def step(predicted: tuple[Array, Array, Array], frame: tuple[Array, Array, Factors, Array]) -> tuple:
        # The predicted z is its mean, plus `sources` times independent terms of these variances.
        (mean, sources, variances), (x, observation, noise, continues) = predicted, frame
        loadings = jnp.where(observation[:, None], model.loadings, 0)
        both = jnp.block([[noise.lower, product(loadings, sources)], [jnp.zeros_like(loadings.T), sources]])
        joint = Factors.of_columns(both, jnp.append(noise.pivots, variances))
        of_frame = joint.block(slice(num_columns))
        filtered = joint.block(slice(num_columns, None))
        surprise = jnp.where(observation, x - model.offset - apply(loadings, mean), 0)
        mean = mean + apply(joint.slopes(num_columns), surprise)
        squares = jnp.sum(apply(of_frame.whitening, surprise) ** 2 + LOG_TWO_PI * observation.astype(dtype))
        sources = jnp.hstack([product(model.dynamics, filtered.lower), wander.lower])
        moved = apply(model.dynamics, mean), sources, jnp.append(filtered.pivots, wander.pivots)
        following = select(continues, moved, resting(mean, filtered))
        return following, (mean, filtered, -(squares + of_frame.log_determinant) / 2)

    frames = values, seen, Factors.of(jax.vmap(model._noise_given)(seen)), jnp.append(active[1:], False)
    by_frame: tuple = lax.scan(step, resting(model.initial_mean, first), frames)[1]
    means, factors, logs = by_frame
    return Filtered(means, composed(factors.lower, factors.pivots), jnp.sum(logs)), factors


def filter_one(
    model: LDS, values: Means, seen: Bool[Array, "frames columns"], active: Bool[Array, " frames"]
) -> Filtered:
    """On frames that are not `active` the distribution rests."""
    return _forward(model, values, seen, active)[0]


def smooth_one(
    model: LDS, values: Means, seen: Bool[Array, "frames columns"], active: Bool[Array, " frames"]
) -> tuple[Smoothed, Covariances, Covariances]:
    """Also G and L, where z[t] given z[t + 1] has the slope G and the covariance L."""
    (means, covariances, total), factors = _forward(model, values, seen, active)
    wander = Factors.of(model.dynamics_covariance)
    size = len(model.dynamics)

    def given_next(factors: Factors) -> tuple[Array, Array]:
        moved = product(model.dynamics, factors.lower)
        both = jnp.block([[moved, wander.lower], [factors.lower, jnp.zeros_like(moved)]])
        joint = Factors.of_columns(both, jnp.append(factors.pivots, wander.pivots))
        left = joint.block(slice(size, None))
        return joint.slopes(size), composed(left.lower, left.pivots)

    gains, conditionals = jax.vmap(given_next)(factors)
    continues = jnp.append(active[1:], False)[:, None, None]
    gains = jnp.where(continues, gains, 0)
    conditionals = jnp.where(continues, conditionals, covariances)

    def step(later: tuple[Array, Array], frame: tuple[Array, ...]) -> tuple:
        mean, predicted, gain, covariance = frame
        smoothed = mean + apply(gain, later[0] - predicted), covariance + sandwich(gain, later[1])
        return smoothed, smoothed

    frames = means, apply(model.dynamics[None], means), gains, conditionals
    means, covariances = lax.scan(step, (means[-1], covariances[-1]), frames, reverse=True)[1]
    pairs = product(covariances[1:], transposed(gains[:-1]))
    return Smoothed(means, covariances, pairs, total), gains, conditionals
