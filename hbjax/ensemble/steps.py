"""The two steps of variational EM, and the bound that they raise."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import as_spans, collect, expect, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.traces import Traces
from hbjax.numerics.trees import cast
from hbjax.support.devices import platform_of


def in_common_type(frames: Frames, *distributions: HMMDistribution) -> tuple:
    """The frames and the distributions in the widest of their types."""
    dtype = jnp.result_type(frames.values, *(distribution.dtype for distribution in distributions))
    return dataclasses.replace(frames, values=frames.values.astype(dtype)), *cast(distributions, dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _expect(posterior: HMMDistribution, frames: Frames, platform: str) -> tuple[HMMStatistics, Array]:
    """The values come from the tuned E-step, and their derivatives from the one in log space."""
    expectation = expect(posterior, *as_spans(frames, platform), frames.mask.shape[1])
    return expectation.sums, expectation.log_normalizer


@_expect.defjvp
def _expect_jvp(platform: str, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(lambda posterior, frames: expect_exactly(posterior, frames.cleaned()), primals, tangents)


@functools.partial(jax.jit, static_argnames="platform")
def _e_step(posterior: HMMDistribution, frames: Frames, platform: str) -> tuple[HMMStatistics, Array]:
    frames, posterior = in_common_type(frames, posterior.per_trace(len(frames.lengths)))
    sums, log_normalizer = _expect(posterior, frames, platform)
    return collect(posterior, sums), log_normalizer


def e_step(posterior: HMMDistribution, traces: Traces) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    """Compute the expected sufficient statistics of every trace by forward-backward.

    This is the E-step of variational EM, which runs on the expected log-weights under each trace's posterior.
    It works under `jit`, `vmap` and `grad`.

    Args:
        posterior: the posteriors, with a leading axis of N traces, or one distribution for all.
        traces: the data.

    Returns:
        The statistics, for `m_step`, and each trace's log normaliser `ln Z`, `[N]`, in nats.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> statistics, log_normalizer = hb.e_step(hb.examples.prior(), hb.examples.traces())
        >>> statistics.transition.shape  # The expected transition counts of each trace.
        (30, 2, 2)
        >>> frames = np.asarray(statistics.emission.weight).sum(0)  # The expected frames in each state.
        >>> print((frames / frames.sum()).round(1))
        [0.6 0.4]
    """
    frames = Frames.raw(traces)
    return _e_step(posterior, frames, platform_of((posterior, frames)))


@jax.jit
def m_step(prior: HMMDistribution, statistics: HMMStatistics) -> HMMDistribution:
    """Compute every trace's posterior by adding its expected sufficient statistics to the prior.

    This is the M-step of variational EM. The prior itself is learned by `optimize_prior` or `update_prior`.

    Args:
        prior: the prior, one for all traces or with a leading axis of N.
        statistics: each trace's statistics, from `e_step`.

    Returns:
        The posteriors, with a leading axis of N.
    """
    if (prior.outliers is None) != (statistics.outliers is None):
        raise ValueError("Only one of the prior and the statistics has outliers. Use one model for both.")
    prior = prior.per_trace(len(statistics.initial))
    return prior.with_blocks(
        *(part.update(s) for part, s in zip(prior.blocks, statistics.blocks, strict=True))
    )


def check_same_model(prior: HMMDistribution, posterior: HMMDistribution) -> None:
    """Refuse a posterior that no M-step under this prior could give."""
    if prior.num_states != posterior.num_states:
        raise ValueError(
            f"The prior has {prior.num_states} states but the posterior has {posterior.num_states}."
        )
    if len({jax.tree.structure(prior), jax.tree.structure(posterior)}) > 1:
        raise ValueError(
            "The prior and the posterior are of different models. They must agree in their emission family, "
            "outliers, noise_shape, state_levels, blur, exposure and clipping."
        )


@jax.jit
def divergence(prior: HMMDistribution, posterior: HMMDistribution) -> Float[Array, " traces"]:
    """KL(w_n || u) for each trace."""
    check_same_model(prior, posterior)
    return posterior.kl(prior.per_trace(*posterior.batch_shape))


def elbo(prior: HMMDistribution, posterior: HMMDistribution, traces: Traces) -> Float[Array, " traces"]:
    """Compute the evidence lower bound (ELBO) of every trace at the given posteriors.

    The bound is `ln Z - KL(posterior || prior)`, with `ln Z` from `e_step`, and includes every constant. For
    the bound at the best posteriors, use `log_evidence`.

    Args:
        prior: the prior, one for all traces or with a leading axis of N.
        posterior: the posteriors, with a leading axis of N, or one distribution to use for each trace.
        traces: the data.

    Returns:
        Each trace's lower bound on `ln p(trace | prior)`, `[N]`, in nats.
    """
    _, log_normalizer = e_step(posterior, traces)
    return log_normalizer - divergence(prior, posterior.per_trace(len(traces)))
