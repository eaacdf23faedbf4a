"""Variational EM run to its end under a given prior: the posteriors, their bounds, and the derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import collect, expect_exactly, log_normalizers
from hbjax.ensemble.steps import divergence, e_step_on, in_common_type, m_step
from hbjax.ensemble.traces import Frames, Traces
from hbjax.numerics import Solution, iterate
from hbjax.numerics.implicit import at_optimum, differentiated_as, follow_fixed_point
from hbjax.numerics.trees import flatten

MAX_STEPS = 500

Given = tuple[HMMDistribution, Frames]
"""What the converged statistics depend on: each trace's prior, and its frames."""


class Scored(NamedTuple):
    """Posteriors, with the statistics and the bounds that an E-step found there."""

    posterior: HMMDistribution
    statistics: HMMStatistics
    bounds: Float[Array, " traces"]

    @classmethod
    def of(cls, prior: HMMDistribution, posterior: HMMDistribution, frames: Frames) -> "Scored":
        statistics, log_normalizer = e_step_on(posterior, frames)
        return cls(posterior, statistics, log_normalizer - divergence(prior, posterior, len(frames.lengths)))

    @classmethod
    def blank(cls, posterior: HMMDistribution, frames: Frames) -> "Scored":
        """Zeros of the right shapes, for the first state of a loop."""
        shapes = jax.eval_shape(e_step_on, posterior, frames)
        return cls(posterior, *jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes))

    def with_derivatives(self, prior: HMMDistribution, frames: Frames) -> "Scored":
        """The same values, as those of an optimum that moves with the prior and the frames."""
        given = prior.per_trace(len(frames.lengths)), frames
        statistics = follow_statistics(self.statistics, given)
        posterior = differentiated_as(lambda inputs: m_step(*inputs), self.posterior, (given[0], statistics))
        return Scored(posterior, statistics, self.converged_bounds(prior, frames))

    def converged_bounds(self, prior: HMMDistribution, frames: Frames) -> Float[Array, " traces"]:
        """The `bounds` of `with_derivatives` alone, whose first derivative needs no solve."""
        given = prior.per_trace(len(frames.lengths)), frames
        return at_optimum(_varying_bounds, _follow_paths, self.bounds, self.statistics, given)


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


def _follow_paths(statistics: HMMStatistics, given: Given) -> tuple[HMMStatistics, tuple]:
    statistics = follow_statistics(statistics, given)
    return statistics, m_step(given[0], statistics)._blocks


def _varying_bounds(held: tuple[HMMStatistics, tuple], given: Given) -> Float[Array, " traces"]:
    """The parts of the bounds that vary with the prior and the frames, while the paths are held.

    The prior's part is A(u + s) - A(u), which unlike the KL loses nothing to the rounding of u + s.
    """
    (statistics, blocks), (prior, frames) = held, given
    return prior.log_marginal(statistics) + log_normalizers(prior._with_blocks(*blocks), frames)


@functools.partial(jax.jit, static_argnames="max_steps")
def _converge(
    prior: HMMDistribution, start: HMMDistribution, frames: Frames, max_steps: int, tolerance: float | None
) -> Solution[tuple[Scored, HMMDistribution]]:
    def step(state: tuple[Scored, HMMDistribution]) -> tuple[tuple, Float[Array, ""]]:
        scored = Scored.of(prior, state[1], frames)
        return (scored, m_step(prior, scored.statistics)), jnp.sum(scored.bounds)

    first = Scored.blank(start, frames), start
    return iterate(step, first, max_steps=max_steps, tolerance=tolerance, num_terms=jnp.sum(frames.lengths))


def _run(
    prior: HMMDistribution,
    start: HMMDistribution | None,
    frames: Frames,
    max_steps: int,
    tolerance: float | None,
) -> tuple[Solution[tuple[Scored, HMMDistribution]], HMMDistribution, Frames]:
    """The loop, which has no derivatives, and the prior and the frames in its type."""
    start = (prior if start is None else start).per_trace(len(frames.lengths))
    frames, prior, start = in_common_type(frames, prior, start)
    *held, tolerance = lax.stop_gradient((prior, start, frames, tolerance))
    return _converge(*held, max_steps, tolerance), prior, frames


@functools.partial(jax.jit, static_argnames="max_steps")
def _vbem(
    prior: HMMDistribution,
    start: HMMDistribution | None,
    frames: Frames,
    max_steps: int,
    tolerance: float | None,
) -> Solution[HMMDistribution]:
    run, prior, frames = _run(prior, start, frames, max_steps, tolerance)
    scored = run.value[0].with_derivatives(prior, frames)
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
    """Alternate `e_step` and `m_step` to a local optimum of every trace's bound.

    Args:
        prior: held fixed. One for all traces, or one for each.
        traces: the data.
        start: the first posteriors; by default the prior. States that start alike stay alike.
        max_steps: the most E-steps to run. The first one scores `start`.
        tolerance: stop when five steps together raise the summed bound by no more than this, in nats.
            By default, go on until rounding stops the posteriors.

    Returns:
        A `Solution` whose `value` is the posteriors and whose `objective` is their summed bound. Both have
        the derivatives of the optimum in `prior` and `traces`, and none in `start`.
    """
    return _vbem(prior, start, Frames.of(traces), max_steps, tolerance)


@functools.partial(jax.jit, static_argnames="max_steps")
def _log_evidence(
    prior: HMMDistribution,
    start: HMMDistribution | None,
    frames: Frames,
    max_steps: int,
    tolerance: float | None,
) -> Float[Array, " traces"]:
    run, prior, frames = _run(prior, start, frames, max_steps, tolerance)
    return run.value[0].converged_bounds(prior, frames)


def log_evidence(
    prior: HMMDistribution,
    traces: Traces,
    *,
    start: HMMDistribution | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = None,
) -> Float[Array, " traces"]:
    """Each trace's converged lower bound on ln p(trace | prior), with every constant.

    It is differentiable in the prior and in the data, to any order. No step of the loop is stored or
    differentiated. The arguments are those of `vbem`, which also tells whether the loop converged.
    """
    return _log_evidence(prior, start, Frames.of(traces), max_steps, tolerance)
