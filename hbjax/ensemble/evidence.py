"""Variational EM run to its end under a given prior: the posteriors, their bounds, and the derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Position, Problem, Setting, Stopping, run_em
from hbjax.ensemble.expectation import (
    as_spans,
    collect,
    expect_exactly,
    expected_log_weights,
    path_probabilities,
)
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.ensemble.steps import check_same_model, in_common_type, m_step
from hbjax.ensemble.traces import Traces
from hbjax.numerics import Solution
from hbjax.numerics.implicit import at_optimum, differentiated_as, follow_fixed_point
from hbjax.numerics.trees import flatten, take
from hbjax.support.devices import platform_of

MAX_STEPS = 500
"""The default for the most steps of `hb.vbem` and `hb.log_evidence`."""

Given = tuple[HMMDistribution, Frames]
"""What the converged statistics depend on: each trace's prior, and its frames."""


class Scored(NamedTuple):
    """Posteriors, with the statistics and the bounds that an E-step found there."""

    posterior: HMMDistribution
    statistics: HMMStatistics
    bounds: Float[Array, " traces"]

    def with_derivatives(self, prior: HMMDistribution, frames: Frames, platform: str) -> Scored:
        """The same values, as those of an optimum that moves with the prior and the frames."""
        given = prior.per_trace(len(frames.lengths)), frames
        statistics = follow_statistics(self.statistics, given)
        posterior = differentiated_as(lambda inputs: m_step(*inputs), self.posterior, (given[0], statistics))
        return Scored(posterior, statistics, self.converged_bounds(prior, frames, platform))

    def converged_bounds(
        self, prior: HMMDistribution, frames: Frames, platform: str
    ) -> Float[Array, " traces"]:
        """The `bounds` of `with_derivatives` alone, whose first derivative needs no solve."""
        given = prior.per_trace(len(frames.lengths)), frames
        return at_optimum(functools.partial(_varying_bounds, platform), self.bounds, self.statistics, given)


@jax.jit
def _next_statistics(statistics: HMMStatistics, given: Given) -> HMMStatistics:
    posterior = m_step(given[0], statistics)
    return collect(posterior, expect_exactly(posterior, given[1])[0])


@jax.jit
def follow_statistics(statistics: HMMStatistics, given: Given) -> HMMStatistics:
    """Converged statistics, with their derivatives.

    They are the unknowns, and not the posteriors, because a prior near its cap would swallow their digits.
    """
    flat, unflatten = flatten(statistics, 1)
    return unflatten(
        follow_fixed_point(lambda x, given: flatten(_next_statistics(unflatten(x), given), 1)[0], flat, given)
    )


def _varying_bounds(
    platform: str, statistics: HMMStatistics, at: Given, tangents: Given
) -> Callable[[Given], Float[Array, " traces"]]:
    """The parts of the bounds that vary with the prior and the frames, while the paths are held.

    The prior's part is A(u + s) - A(u), which unlike the KL loses nothing to the rounding of u + s. The
    frames' part is their log-weights under the probabilities of the states. Neither needs a reverse pass.
    """
    statistics = follow_statistics(statistics, at)
    outliers = tangents[0].outliers
    # Of the prior, only the place and the width of the outliers act through the weights of the frames.
    if not jax.tree.leaves((tangents[1], outliers and (outliers.centre, outliers.width))):
        return lambda given: given[0].log_marginal(statistics)
    posterior = m_step(at[0], statistics)
    probabilities = path_probabilities(posterior, at[1], platform)

    def varying(given: Given) -> Float[Array, " traces"]:
        prior, frames = given
        held = prior.with_blocks(*posterior.blocks)
        return prior.log_marginal(statistics) + jax.vmap(expected_log_weights)(held, frames, probabilities)

    return varying


def converge(
    start: Position, frames: Frames, problem: Problem, tolerance: float | None, max_steps: int, platform: str
) -> tuple[Solution[HMMDistribution], Scored]:
    """`run_em` on padded frames, with no derivatives: the priors that it ends with, and the posteriors."""
    start, frames, problem, tolerance = lax.stop_gradient((start, frames, problem, tolerance))
    spans, plan = as_spans(frames, platform)
    run = run_em(
        start, spans, problem, Stopping(None, tolerance), Setting(plan, max_steps, frames.mask.shape[1])
    )
    last = run.value.estimate
    return run._holding(last.prior), Scored(last.posterior, last.statistics, last.bounds)


def _under_fixed_prior(
    prior: HMMDistribution, start: HMMDistribution | None, frames: Frames, *options: Any
) -> tuple[Solution, Scored, HMMDistribution, Frames]:
    """What `converge` gives, and the prior and the frames in its type."""
    count = len(frames.lengths)
    frames, prior, start = in_common_type(frames, prior, (prior if start is None else start).per_trace(count))
    check_same_model(prior, start)
    priors = prior.per_trace(count) if prior.batch_shape else take(prior, None)
    owner = np.arange(count, dtype=np.int32) % len(priors.initial.concentration)
    problem = Problem(Populations(owner, np.zeros(len(PARTS), bool)), jnp.ones(count, prior.dtype))
    first = Position(priors, jnp.zeros(count, prior.dtype), start)
    return *converge(first, frames, problem, *options), prior, frames


@functools.partial(jax.jit, static_argnames=("max_steps", "platform"))
def _vbem(
    prior: HMMDistribution,
    start: HMMDistribution | None,
    frames: Frames,
    tolerance: float | None,
    max_steps: int,
    platform: str,
) -> Solution[HMMDistribution]:
    run, scored, prior, frames = _under_fixed_prior(prior, start, frames, tolerance, max_steps, platform)
    scored = scored.with_derivatives(prior, frames, platform)
    objective = differentiated_as(jnp.sum, run.objective, scored.bounds)
    return Solution(scored.posterior, objective, run.history, run.num_steps, run.status)


def vbem(
    prior: HMMDistribution,
    traces: Traces,
    *,
    start: HMMDistribution | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = None,
) -> Solution[HMMDistribution]:
    """Fit every trace's posterior under a fixed prior by variational Bayesian EM.

    It alternates `e_step` and `m_step` to a local optimum of each trace's bound. It works under `jit`, `vmap`
    and `grad`. Gradients come from implicit differentiation, so no step is stored.

    Args:
        prior: the prior, one for all traces or with a leading axis of N.
        traces: the data.
        start: the first posteriors, one for all traces or one for each. None starts from the prior. States
            that start alike stay alike. With outliers, give a start whose levels vary by no more than its
            noise, or the outliers take every frame.
        max_steps: the most E-steps to run. The first one scores `start`. It is static under `jit`.
        tolerance: stop when five steps together raise the summed bound by no more than this, in nats. That
            leaves about half as many digits in the posteriors and the gradients as in the bound. None goes on
            until rounding stops the posteriors.

    Returns:
        A `Solution` whose `value` is the posteriors, with a leading axis of N, and whose `objective` is their
        summed bound in nats. Both are differentiable in `prior` and `traces`, but not in `start`. Check
        `converged`, since the gradients are only right at an optimum.

    Example:
        >>> import hbjax as hb
        >>> import numpy as np
        >>> solution = hb.vbem(hb.examples.prior(), hb.examples.traces())
        >>> levels = np.asarray(solution.value.emission.level)  # Each trace has its own.
        >>> bool(solution.converged), levels.shape
        (True, (30, 2))
        >>> print(levels.mean(0).round(1))
        [0.3 0.7]
    """
    return _vbem(prior, start, Frames.of(traces), tolerance, max_steps, platform_of((prior, traces)))


@functools.partial(jax.jit, static_argnames=("max_steps", "platform"))
def _log_evidence(
    prior: HMMDistribution,
    start: HMMDistribution | None,
    frames: Frames,
    tolerance: float | None,
    max_steps: int,
    platform: str,
) -> Float[Array, " traces"]:
    _, scored, prior, frames = _under_fixed_prior(prior, start, frames, tolerance, max_steps, platform)
    return scored.converged_bounds(prior, frames, platform)


def log_evidence(
    prior: HMMDistribution,
    traces: Traces,
    *,
    start: HMMDistribution | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = None,
) -> Float[Array, " traces"]:
    """Compute a differentiable lower bound on each trace's log evidence, `ln p(trace | prior)`.

    It is the ELBO at the posteriors that `vbem` converges to, with every constant, so it can be a loss or a
    factor of a larger model. It is differentiable in the prior and in the data, to any order. No step of the
    loop is stored. A gradient in the prior comes from the last E-step, and one in the data costs one more.
    Missing frames, padding and forbidden transitions get a zero gradient. To see whether the loop converges,
    call `vbem`.

    Args:
        prior: the prior, one for all traces or with a leading axis of N.
        traces: the data. To differentiate in them, build `Traces` from an array inside your function.
        start: the first posteriors, as in `vbem`. None starts from the prior. The bound jumps where a trace
            passes to another local optimum, and a fixed start such as `fit.posterior` holds it near one.
        max_steps: the most E-steps to run. It is static under `jit`.
        tolerance: stop when five steps together raise the summed bound by no more than this, in nats. None
            goes on until rounding stops the posteriors, which gives the most accurate gradients.

    Returns:
        The bound of each trace, `[N]`, in nats.

    Example:
        >>> import hbjax as hb
        >>> prior, traces = hb.examples.prior(), hb.examples.traces()
        >>> bounds = hb.log_evidence(prior, traces)
        >>> bounds.shape
        (30,)
        >>> shifted = prior.rescaled(shift=0.1, scale=1.0)  # Its levels are too high.
        >>> bool(hb.log_evidence(shifted, traces).sum() < bounds.sum())
        True
    """
    return _log_evidence(prior, start, Frames.of(traces), tolerance, max_steps, platform_of((prior, traces)))
