"""Variational EM for every trace under one prior: the two steps, the bound, and their loop."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import collect, expect
from hbjax.ensemble.traces import Frames, Traces
from hbjax.numerics import Solution, iterate
from hbjax.numerics.trees import cast


def in_common_type(frames: Frames, *distributions: HMMDistribution) -> tuple:
    """The frames and the distributions in the widest of their types."""
    dtype = jnp.result_type(frames.values, *(distribution.dtype for distribution in distributions))
    return Frames(frames.values.astype(dtype), frames.mask, frames.lengths), *cast(distributions, dtype)


@jax.jit
def _e_step(posterior: HMMDistribution, frames: Frames) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    frames, posterior = in_common_type(frames, posterior.per_trace(len(frames.lengths)))
    sums, log_normalizer = expect(posterior, frames)
    return collect(posterior, sums), log_normalizer


def e_step(posterior: HMMDistribution, traces: Traces) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    """Forward-backward on the expected log-weights: each trace's statistics, and its ln Z.

    `posterior` has a leading axis of traces, or is one distribution for all of them.
    """
    return _e_step(posterior, Frames.of(traces))


@jax.jit
def m_step(prior: HMMDistribution, statistics: HMMStatistics) -> HMMDistribution:
    """The posteriors w_n = u + s_n."""
    if (prior.outliers is None) != (statistics.outliers is None):
        raise ValueError("Only one of the prior and the statistics has outliers. Use one model for both.")
    prior = prior.per_trace(len(statistics.initial))
    return prior.with_blocks(
        *(part.update(s) for part, s in zip(prior.blocks, statistics.blocks, strict=True))
    )


def divergence(
    prior: HMMDistribution, posterior: HMMDistribution, num_traces: int
) -> Float[Array, " traces"]:
    """KL(w_n || u) for each trace."""
    if prior.num_states != posterior.num_states:
        raise ValueError(
            f"The prior has {prior.num_states} states but the posterior has {posterior.num_states}."
        )
    if len({jax.tree.structure(prior), jax.tree.structure(posterior)}) > 1:
        raise ValueError(
            "The prior and the posterior are of different models. They must agree in their emission family, "
            "outliers, state_levels and blur."
        )
    return posterior.per_trace(num_traces).kl(prior.per_trace(num_traces))


@jax.jit
def _elbo(prior: HMMDistribution, posterior: HMMDistribution, frames: Frames) -> Float[Array, " traces"]:
    return _e_step(posterior, frames)[1] - divergence(prior, posterior, len(frames.lengths))


def elbo(prior: HMMDistribution, posterior: HMMDistribution, traces: Traces) -> Float[Array, " traces"]:
    """Each trace's lower bound on its log evidence, L_n = ln Z_n - KL(w_n || u), with every constant."""
    return _elbo(prior, posterior, Frames.of(traces))


@functools.partial(jax.jit, static_argnames="max_steps")
def _vbem(
    prior: HMMDistribution, start: HMMDistribution, frames: Frames, max_steps: int, tolerance: float
) -> Solution[HMMDistribution]:
    num_traces = len(frames.lengths)
    frames, prior, start = in_common_type(frames, prior, start.per_trace(num_traces))

    # The state is the posterior that was scored, and the one to score next.
    def step(state: tuple[HMMDistribution, HMMDistribution]) -> tuple[tuple, Float[Array, ""]]:
        posterior = state[1]
        statistics, log_normalizer = _e_step(posterior, frames)
        bound = jnp.sum(log_normalizer - divergence(prior, posterior, num_traces))
        return (posterior, m_step(prior, statistics)), bound

    run = iterate(
        step, (start, start), max_steps=max_steps, tolerance=tolerance, num_terms=jnp.sum(frames.lengths)
    )
    return Solution(run.value[0], run.objective, run.history, run.num_steps, run.status)


def vbem(
    prior: HMMDistribution,
    traces: Traces,
    *,
    start: HMMDistribution | None = None,
    max_steps: int = 500,
    tolerance: float = 1e-6,
) -> Solution[HMMDistribution]:
    """Alternate `e_step` and `m_step` to a local optimum of every trace's bound.

    Args:
        prior: held fixed.
        traces: the data.
        start: the first posteriors; by default the prior. States that start alike stay alike.
        max_steps: the most E-steps to run. The first one scores `start`.
        tolerance: stop when five steps together raise the summed bound by no more than this, in nats.

    Returns:
        A `Solution` whose `value` is the posteriors and whose `objective` is their summed bound.
    """
    return _vbem(prior, prior if start is None else start, Frames.of(traces), max_steps, tolerance)
