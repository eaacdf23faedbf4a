"""An independent check of an optimum: the autodiff gradient of the summed bound."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.expectation import log_normalizers
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.populations import Populations
from hbjax.ensemble.steps import divergence, in_common_type
from hbjax.ensemble.traces import Traces
from hbjax.families import AbstractFamily
from hbjax.numerics import rounding_error
from hbjax.numerics.implicit import ON_LIMIT
from hbjax.numerics.trees import Either, align, flatten, is_traced, select, take

# The square of a gradient with less weight than this underflows in float32.
_NO_WEIGHT = 1e-15

CHECK_LIMIT = 1e-3
"""The nats left to gain that pass the check, however loosely a fit was asked to converge."""


@final
class GradientCheck(eqx.Module):
    """The gradients of the summed bound and whether they vanish, as `hb.check_gradients` returns them.

    A raw gradient g depends on units and on concentrations, so its size is also given as a gain. That is what
    one natural-gradient step would add to the bound, `g' F^-1 g / 2`, with F the Fisher information. Every
    `Fit` has such a check in `gradient_check`.

    Attributes:
        prior: the gradient with respect to the prior, with its structure.
        posterior: the gradient with respect to the posteriors, with their structure.
        prior_gain: the gain left in the prior, in nats. A push against a cap or a floor does not count.
        posterior_gain: the gain left in the posteriors, summed over the traces, in nats.
        tolerance: the largest gain that passes, in nats.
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
        """Whether `prior_gain` is within the tolerance, so that the prior is the best for the posteriors."""
        return self.prior_gain <= self.tolerance

    @property
    def posterior_passed(self) -> Bool[Array, ""]:
        """Whether `posterior_gain` is within the tolerance, so that the posteriors are stationary."""
        return self.posterior_gain <= self.tolerance

    @property
    def passed(self) -> Bool[Array, ""]:
        """Whether the posteriors passed, and the prior too unless it was held fixed."""
        return self.posterior_passed if self.fixed_prior else self.posterior_passed & self.prior_passed

    def __str__(self) -> str:
        if self.passed.ndim or is_traced(self.tolerance):
            return repr(self)
        prior = "prior held fixed" if self.fixed_prior else f"prior {float(self.prior_gain):.1e}"
        return (
            f"{'passed' if self.passed else 'FAILED'} (nats left to gain: {prior}, "
            f"posteriors {float(self.posterior_gain):.1e}; limit {float(self.tolerance):.1e})"
        )


def _gains(point: AbstractFamily, gradient: AbstractFamily, **limits: Any) -> Float[Array, "batch rows"]:
    """g' F^-1 g / 2 for each distribution. With the `limits` of a prior, a push against one is no gain."""

    def gain(row: AbstractFamily, row_gradient: AbstractFamily) -> Array:
        space = row.prior_space(**limits)
        x = space.encode(row)
        (along,) = jax.vjp(space.decode, x)[1](row_gradient)
        if limits:
            lower, upper = space.limits(x)
            along = jnp.where(jnp.where(along > 0, upper - x, x - lower) < ON_LIMIT, 0, along)
        return space.fisher_norm(x, along) / 2

    return jax.vmap(jax.vmap(jax.jit(gain)))(point, gradient)


def _per_weight(gains: Array, weights: Array) -> Array:
    return jnp.sum(gains / align(jnp.where(weights > _NO_WEIGHT, weights, 1), gains))


class FrameGradients(NamedTuple):
    """Each chain's ln Z, and its gradient in that chain's posterior: all that the frames contribute."""

    log_normalizer: Float[Either, " chains"]
    gradient: HMMDistribution


@jax.jit
def frame_gradients(posterior: HMMDistribution, frames: Frames) -> FrameGradients:
    """By autodiff through the log-space forward pass, on cleaned frames."""
    values, pull_back = jax.vjp(lambda w: log_normalizers(w, frames), posterior)
    return FrameGradients(values, *pull_back(jnp.ones_like(values)))


@functools.partial(jax.jit, static_argnames=("tied", "fixed_prior"))
def check_optimum(
    priors: HMMDistribution,
    posterior: HMMDistribution,
    from_frames: FrameGradients,
    num_frames: Array,
    weights: Float[Array, " chains"],
    populations: Populations,
    *,
    tied: bool,
    fixed_prior: bool,
    min_noise: Array | float,
    tolerance: Array | float,
) -> GradientCheck:
    """`check_gradients` for a batch of priors.

    In a mixture the weights are the memberships, which gives the gradient of the mixture's bound.
    """
    weights = weights.astype(priors.dtype)
    # A posterior that all traces share pays its divergence once.
    shared = not posterior.batch_shape
    payers, owner = (
        (jnp.ones(1, weights.dtype), populations.owner[:1]) if shared else (weights, populations.owner)
    )

    def bound(u: HMMDistribution, w: HMMDistribution) -> Float[Array, ""]:
        # ln Z to first order, which is all that a gradient sees.
        offsets = jax.tree.map(lambda leaf: leaf - lax.stop_gradient(leaf), w.per_trace(len(weights)))
        changes = flatten(jax.tree.map(jnp.multiply, from_frames.gradient, offsets), 1)[0]
        log_normalizer = from_frames.log_normalizer + jnp.sum(changes, 1)
        return jnp.sum(weights * log_normalizer) - jnp.sum(
            payers * divergence(take(u, owner), w.per_trace(len(payers)))
        )

    value, (prior_gradient, posterior_gradient) = jax.value_and_grad(bound, (0, 1))(priors, posterior)

    def total_where_common(common: Any, gradient: AbstractFamily) -> AbstractFamily:
        total = jax.tree.map(lambda leaf: jnp.sum(leaf, 0), gradient)
        return jax.vmap(lambda of_prior: select(common, total, of_prior))(gradient)

    commons = populations.common_blocks(priors)
    prior_gradient = prior_gradient.with_blocks(*map(total_where_common, commons, prior_gradient.blocks))
    block_weights = dataclasses.replace(populations, owner=owner).block_weights(priors, payers)
    prior_gain = posterior_gain = jnp.zeros_like(value)
    for part, gradient, common, counted in zip(
        priors.blocks, prior_gradient.blocks, commons, block_weights, strict=True
    ):
        gains = _gains(part, gradient, tied=tied, min_noise=min_noise)
        prior_gain += _per_weight(gains / jnp.where(common, len(gains), 1)[None], jnp.sum(counted, -1))
    for part, gradient in zip(
        *(d.per_trace(len(payers)).blocks for d in (posterior, posterior_gradient)), strict=True
    ):
        posterior_gain += _per_weight(_gains(part, gradient), payers)
    # The check cannot ask for more than the bound resolves: a loop stops on gains of this size.
    limit = jnp.maximum(tolerance, rounding_error(value, num_frames) / 4)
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
    tolerance: float = CHECK_LIMIT,
) -> GradientCheck:
    """Check that a prior and posteriors are at a stationary point of the summed bound, by autodiff.

    It differentiates the weighted sum of the traces' bounds through the log-space forward pass and the KL
    divergences. It uses neither the fast E-step nor an M-step, so it checks them independently.

    Args:
        prior: one prior, with no axis of traces.
        posterior: the posteriors, with a leading axis of N, or one that all traces share.
        traces: the data.
        weights: how much each trace counted in learning the prior, `[N]`. None gives each a weight of 1.
        tied: whether the prior was learned with `tied=True`.
        fixed_prior: whether the prior was given and not learned, so that `passed` ignores its gradient.
        min_noise: the floor on the noise under which the prior was learned, in the signal's units.
        tolerance: the largest gain that passes, in nats. It is raised to the bound's own rounding error.

    Returns:
        The gradients, the nats that are left to gain, and whether the check `passed`.

    Example:
        >>> import hbjax as hb
        >>> prior, traces = hb.examples.prior(), hb.examples.traces()
        >>> posterior = hb.vbem(prior, traces).value
        >>> check = hb.check_gradients(prior, posterior, traces)
        >>> bool(check.posterior_passed), bool(check.prior_passed)  # The prior was not learned.
        (True, False)
    """
    frames = Frames.of(traces)
    counted = jnp.ones(len(traces), frames.values.dtype) if weights is None else jnp.asarray(weights)
    if prior.batch_shape or counted.shape != (len(traces),):
        raise ValueError(
            f"Expected one prior and {len(traces)} weights; "
            f"got leading shapes {prior.batch_shape} and {counted.shape}."
        )
    frames, prior, posterior = in_common_type(frames, prior, posterior)
    check = check_optimum(
        take(prior, None),
        posterior,
        frame_gradients(posterior.per_trace(len(traces)), frames),
        jnp.sum(frames.lengths),
        counted,
        Populations.single(len(traces)),
        tied=tied,
        fixed_prior=fixed_prior,
        min_noise=min_noise,
        tolerance=tolerance,
    )
    return dataclasses.replace(check, prior=take(check.prior, 0))
