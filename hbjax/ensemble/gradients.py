"""An independent check of an optimum: the autodiff gradient of the summed bound."""

import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.expectation import expect_exactly
from hbjax.ensemble.steps import divergence, in_common_type
from hbjax.ensemble.traces import Frames, Traces
from hbjax.families import AbstractFamily, AbstractPriorSpace
from hbjax.numerics import rounding_error
from hbjax.numerics.trees import align

# A coordinate this close to a limit is on it: a round trip through exp and log moves it a little.
_ON_LIMIT = 1e-4


@final
class GradientCheck(eqx.Module):
    """The gradient of the summed bound, and whether it vanishes.

    A raw gradient depends on units and on concentrations, so each is also given as a gain: the nats
    that one natural-gradient step would add, g' F^-1 g / 2.

    Attributes:
        prior, posterior: the gradients, with the structure of those distributions.
        prior_gain, posterior_gain: their sizes in nats.
        tolerance: the largest gain that passes.
        fixed_prior: whether the prior was held fixed, so that its gradient need not vanish.
    """

    prior: HMMDistribution
    posterior: HMMDistribution
    prior_gain: Float[Array, ""]
    posterior_gain: Float[Array, ""]
    tolerance: Float[Array, ""]
    fixed_prior: bool = eqx.field(static=True)

    @property
    def prior_passed(self) -> Bool[Array, ""]:
        """Whether the prior is the best one for these posteriors."""
        return self.prior_gain <= self.tolerance

    @property
    def posterior_passed(self) -> Bool[Array, ""]:
        """Whether the posteriors are stationary under this prior."""
        return self.posterior_gain <= self.tolerance

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether everything that was learned is stationary."""
        return self.posterior_passed & (self.prior_passed | self.fixed_prior)

    def __str__(self) -> str:
        if self.passed.ndim or isinstance(self.tolerance, jax.core.Tracer):
            return repr(self)
        prior = "prior held fixed" if self.fixed_prior else f"prior {float(self.prior_gain):.1e}"
        return (
            f"{'passed' if self.passed else 'FAILED'} (nats left to gain: {prior}, "
            f"posteriors {float(self.posterior_gain):.1e}; limit {float(self.tolerance):.1e})"
        )


def _gains(
    space: AbstractPriorSpace, point: AbstractFamily, gradient: AbstractFamily, limited: bool
) -> Array:
    """g' F^-1 g / 2 for each distribution of a batch. If `limited`, a push against a limit is no gain."""
    coordinates = space.encode(point)
    (slopes,) = jax.vjp(space.decode, coordinates)[1](gradient)

    def gain(x: Array, slope: Array) -> Array:
        if limited:
            lower, upper = space.limits(x)
            slope = jnp.where(jnp.where(slope > 0, upper - x, x - lower) < _ON_LIMIT, 0, slope)
        return space.fisher_norm(x, slope) / 2

    size = coordinates.shape[-1]
    return jax.vmap(gain)(coordinates.reshape(-1, size), slopes.reshape(-1, size)).reshape(point.batch_shape)


@functools.partial(jax.jit, static_argnames=("tied", "fixed_prior"))
def check_frames(
    prior: HMMDistribution,
    posterior: HMMDistribution,
    frames: Frames,
    weights: Float[Array, " traces"],
    *,
    tied: bool,
    fixed_prior: bool,
    min_noise: Array | float,
    tolerance: Array | float,
) -> GradientCheck:
    """`check_gradients` on cleaned frames."""
    frames, prior, posterior = in_common_type(frames, prior, posterior)
    weights = weights.astype(prior.dtype)
    shared = not posterior.batch_shape
    # A posterior that all traces share pays its divergence once.
    payers = jnp.ones(1, weights.dtype) if shared else weights

    def bound(u: HMMDistribution, w: HMMDistribution) -> Float[Array, ""]:
        _, log_normalizer = expect_exactly(w.per_trace(len(weights)), frames)
        return jnp.sum(weights * log_normalizer) - jnp.sum(payers * divergence(u, w, len(payers)))

    value, (prior_gradient, posterior_gradient) = jax.value_and_grad(bound, (0, 1))(prior, posterior)
    prior_gain = posterior_gain = jnp.zeros_like(value)
    for part, gradient in zip(prior.blocks, prior_gradient.blocks, strict=True):
        gains = _gains(part.prior_space(tied=tied, min_noise=min_noise), part, gradient, True)
        prior_gain += jnp.sum(gains) / jnp.sum(payers)
    for part, gradient in zip(posterior.blocks, posterior_gradient.blocks, strict=True):
        gains = _gains(part.prior_space(), part, gradient, False)
        posterior_gain += jnp.sum(
            gains if shared else gains / align(jnp.where(weights > 0, weights, 1), gains)
        )
    # The check cannot ask for more than the bound resolves: a loop stops on gains of this size.
    limit = jnp.maximum(tolerance, rounding_error(value, jnp.sum(frames.lengths)) / 4)
    return GradientCheck(prior_gradient, posterior_gradient, prior_gain, posterior_gain, limit, fixed_prior)


def check_gradients(
    prior: HMMDistribution,
    posterior: HMMDistribution,
    traces: Traces,
    weights: Float[ArrayLike, " traces"] | None = None,
    *,
    tied: bool = False,
    fixed_prior: bool = False,
    min_noise: Array | float = 0.0,
    tolerance: float = 1e-3,
) -> GradientCheck:
    """Differentiate sum_n weights[n] L_n in the prior and in the posteriors.

    Autodiff runs through the log-space forward pass and the KL divergences, so the check shares no
    code with the tuned E-step or with either M-step.

    Args:
        prior: one prior.
        posterior: the per-trace posteriors or, with no leading axis, one that all traces share.
        traces: the data.
        weights, tied, min_noise: as they were given to `update_prior`.
        fixed_prior: the prior was not learned, so `passed` ignores its gradient.
        tolerance: the largest gain that passes, in nats. It is raised to the bound's own rounding.
    """
    frames = Frames.of(traces)
    shares = jnp.ones(len(traces), frames.values.dtype) if weights is None else jnp.asarray(weights)
    if prior.batch_shape or shares.shape != (len(traces),):
        raise ValueError(
            f"Expected one prior and {len(traces)} weights; "
            f"got leading shapes {prior.batch_shape} and {shares.shape}."
        )
    return check_frames(
        prior,
        posterior,
        frames,
        shares,
        tied=tied,
        fixed_prior=fixed_prior,
        min_noise=min_noise,
        tolerance=tolerance,
    )
