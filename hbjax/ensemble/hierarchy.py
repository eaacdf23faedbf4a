"""Empirical Bayes from one start, as a pure function whose result has derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from hbjax.ensemble.coordinates import Chart, follow_prior
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.evidence import Scored, follow_statistics
from hbjax.ensemble.prior import marginal_objective, optimize_prior, trace_weights
from hbjax.ensemble.steps import in_common_type, m_step
from hbjax.ensemble.traces import Frames, Traces
from hbjax.numerics import Solution, iterate
from hbjax.numerics.implicit import differentiated_as


class Hierarchy(NamedTuple):
    """A learned prior, and each trace's posterior under it."""

    prior: HMMDistribution
    posterior: HMMDistribution


@functools.partial(jax.jit, static_argnames="max_steps")
def _learn(
    chart: Chart, frames: Frames, weights: Float[Array, " traces"], tolerance: float | None, max_steps: int
) -> Solution[tuple[HMMDistribution, Scored, Hierarchy]]:
    def step(state: tuple[HMMDistribution, Scored, Hierarchy]) -> tuple[tuple, Float[Array, ""]]:
        prior, posterior = state[2]
        scored = Scored.of(prior, posterior, frames)
        # One Newton step: more would settle the prior on statistics that are still poor.
        better = optimize_prior(
            prior, scored.statistics, weights, tied=chart.tied, min_noise=chart.min_noise, max_steps=1
        )
        following = Hierarchy(better, m_step(better, scored.statistics))
        return (prior, scored, following), jnp.sum(weights * scored.bounds)

    point = chart.encode(chart.like)
    prior = chart.decode(jnp.clip(point, *chart.box(point)[:2]))
    posterior = prior.per_trace(len(weights))
    first = prior, Scored.blank(posterior, frames), Hierarchy(prior, posterior)
    num_terms = jnp.sum(weights * frames.lengths)
    return iterate(step, first, max_steps=max_steps, tolerance=tolerance, num_terms=num_terms)


def _following(prior: HMMDistribution, inputs: tuple) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    statistics, frames, weights = inputs
    return follow_statistics(statistics, (prior.per_trace(len(weights)), frames)), weights


@functools.partial(jax.jit, static_argnames=("tied", "max_steps"))
def _empirical_bayes(
    start: HMMDistribution,
    frames: Frames,
    weights: Float[ArrayLike, " traces"] | None,
    min_noise: Array | float,
    tolerance: float | None,
    *,
    tied: bool,
    max_steps: int,
) -> Solution[Hierarchy]:
    frames, start = in_common_type(frames, start)
    shares = trace_weights(start, start.per_trace(len(frames.lengths)).initial.concentration, weights)
    chart = Chart(start, min_noise, tied)
    run = _learn(*lax.stop_gradient((chart, frames, shares, tolerance)), max_steps)
    best, scored, _ = run.value

    prior = follow_prior(marginal_objective, best, chart, (scored.statistics, frames, shares), _following)
    scored = scored.with_derivatives(prior, frames)
    objective = differentiated_as(
        lambda pair: jnp.sum(pair[0] * pair[1]), run.objective, (shares, scored.bounds)
    )
    return Solution(Hierarchy(prior, scored.posterior), objective, run.history, run.num_steps, run.status)


def empirical_bayes(
    start: HMMDistribution,
    traces: Traces,
    weights: Float[ArrayLike, " traces"] | None = None,
    *,
    tied: bool = False,
    min_noise: Array | float = 0.0,
    max_steps: int = 1000,
    tolerance: float | None = None,
) -> Solution[Hierarchy]:
    """Learn the prior and the posteriors from one start: `hb.fit` without its search, as a pure function.

    Args:
        start: the first prior. It also sets the model: blur, outliers, shared levels and forbidden jumps.
        traces: the data.
        weights, tied, min_noise: as in `update_prior`.
        max_steps, tolerance: as in `vbem`.

    Returns:
        A `Solution` whose `value` has the `prior` and the `posterior`, and whose `objective` is the weighted
        sum of the bounds. They have the derivatives of the optimum in `traces`, `weights` and `min_noise`.
    """
    frames = Frames.of(traces)
    return _empirical_bayes(start, frames, weights, min_noise, tolerance, tied=tied, max_steps=max_steps)
