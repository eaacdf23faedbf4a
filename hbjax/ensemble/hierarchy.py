"""Empirical Bayes from one start, as a pure function whose result has derivatives."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hbjax.ensemble.coordinates import Parameterisation, follow_prior
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Position, Problem
from hbjax.ensemble.evidence import converge, follow_statistics
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.populations import Populations
from hbjax.ensemble.prior import marginal_objective, trace_weights
from hbjax.ensemble.steps import in_common_type
from hbjax.ensemble.traces import Traces
from hbjax.numerics import Solution
from hbjax.numerics.implicit import differentiated_as
from hbjax.numerics.trees import take
from hbjax.support.devices import platform_of


class Hierarchy(NamedTuple):
    """A learned prior and the posteriors under it, which is the `value` that `hb.empirical_bayes` finds.

    Attributes:
        prior: the prior that all traces share.
        posterior: each trace's posterior, with a leading axis of N.
    """

    prior: HMMDistribution
    posterior: HMMDistribution


def _following(prior: HMMDistribution, inputs: tuple) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    statistics, frames, weights = inputs
    return follow_statistics(statistics, (prior.per_trace(len(weights)), frames)), weights


@functools.partial(jax.jit, static_argnames=("tied", "max_steps", "platform"))
def _empirical_bayes(
    start: HMMDistribution,
    frames: Frames,
    weights: Float[ArrayLike, " traces"] | None,
    min_noise: Array | float,
    tolerance: float | None,
    *,
    tied: bool,
    max_steps: int,
    platform: str,
) -> Solution[Hierarchy]:
    frames, start = in_common_type(frames, start)
    weights = trace_weights(start, start.per_trace(len(frames.lengths)).initial.concentration, weights)
    parameterisation = Parameterisation(start, min_noise, tied)
    problem = Problem(Populations.single(len(weights)), weights, min_noise, learn=np.True_, tied=tied)
    prior = problem.admissible(take(start, None))
    first = Position(prior, jnp.zeros_like(weights), problem.chain_priors(prior))
    run, scored = converge(first, frames, problem, tolerance, max_steps, platform)
    best = take(run.value, 0)

    prior = follow_prior(
        marginal_objective, best, parameterisation, (scored.statistics, frames, weights), _following
    )
    scored = scored.with_derivatives(prior, frames, platform)
    objective = differentiated_as(
        lambda pair: jnp.sum(pair[0] * pair[1]), run.objective, (weights, scored.bounds)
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
    """Learn the shared prior and every trace's posterior by empirical Bayes, from one start.

    This is `hb.fit` without its search among starts, as a pure function that works under `jit`, `vmap` and
    `grad`. It finds a local optimum of the weighted sum of the traces' bounds.

    Args:
        start: the first prior, with no axis of traces. It also sets the model, such as blur, outliers, shared
            levels and forbidden transitions.
        traces: the data.
        weights: how much each trace counts, `[N]`, not negative. None gives each a weight of 1.
        tied: keep `count = 2 * shape - 1` in a `NormalGamma`, so that one number sets both of its widths.
        min_noise: a floor on each state's noise in the prior, in the signal's units.
        max_steps: the most E-steps to run. It is static under `jit`.
        tolerance: stop when five steps together raise the summed bound by no more than this, in nats. None
            goes on until rounding stops the posteriors, which gives the most accurate gradients.

    Returns:
        A `Solution` whose `value` is a `Hierarchy` of the `prior` and the `posterior`, and whose `objective`
        is the weighted sum of the bounds in nats. They are differentiable in `traces`, `weights` and
        `min_noise`, but not in `start`.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> start = hb.examples.prior().rescaled(shift=0.1, scale=1.0)  # Levels at 0.4 and 0.8.
        >>> prior, posterior = hb.empirical_bayes(start, hb.examples.traces()).value
        >>> print(np.asarray(prior.emission.level).round(1))
        [0.3 0.7]
    """
    frames = Frames.of(traces)
    options = {"tied": tied, "max_steps": max_steps, "platform": platform_of((start, frames))}
    return _empirical_bayes(start, frames, weights, min_noise, tolerance, **options)
