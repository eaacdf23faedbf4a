"""The two steps of variational EM, and the bound that they raise."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hbjax.ensemble import compiling
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import collect, expect
from hbjax.ensemble.traces import Frames, Traces
from hbjax.numerics.threads import in_threads, num_workers, runs_on_host
from hbjax.numerics.trees import Tree, cast, take

MIN_PART_TRACES, MIN_PART_FRAMES = 32, 2**16
"""A core gets a part of an E-step only if it has at least this much to do."""


def in_common_type(frames: Frames, *distributions: HMMDistribution) -> tuple:
    """The frames and the distributions in the widest of their types."""
    dtype = jnp.result_type(frames.values, *(distribution.dtype for distribution in distributions))
    return Frames(frames.values.astype(dtype), frames.mask, frames.lengths), *cast(distributions, dtype)


@jax.jit
def e_step_on(
    posterior: HMMDistribution, frames: Frames, rows: Int[ArrayLike, " rows"] | None = None
) -> tuple[HMMStatistics, Float[Array, " rows"]]:
    """`e_step` on frames, or on some of their rows."""
    frames, posterior = in_common_type(frames, posterior.per_trace(len(frames.lengths)))
    if rows is None:
        rows = jnp.arange(len(frames.lengths), dtype=jnp.int32)
    else:
        posterior = take(posterior, rows)
    sums, log_normalizer = expect(posterior, frames, jnp.asarray(rows))
    return collect(posterior, sums), log_normalizer


_e_step_in_thread = compiling.step(compiling.ONE_CORE)(e_step_on)


@jax.jit
def _joined(parts: list[Tree], places: Int[ArrayLike, " traces"]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[places], *parts)


def e_step(posterior: HMMDistribution, traces: Traces) -> tuple[HMMStatistics, Float[Array, " traces"]]:
    """Forward-backward on the expected log-weights: each trace's statistics, and its ln Z.

    `posterior` has a leading axis of traces, or is one distribution for all of them.
    """
    frames = Frames.raw(traces)
    size = len(frames.lengths)
    num_parts = min(num_workers(), size // MIN_PART_TRACES, frames.mask.size // MIN_PART_FRAMES)
    if num_parts < 2 or not runs_on_host((posterior, frames)):
        return e_step_on(posterior, frames)
    # Dealt out by length, so that the parts have equal work. The shortest traces fill up the last turn.
    order = np.argsort(-np.asarray(frames.lengths), kind="stable").astype(np.int32)
    rows = np.pad(order, (0, -size % num_parts), "edge").reshape(-1, num_parts).T
    parts = in_threads(lambda part: _e_step_in_thread(posterior, frames, part), rows, num_parts)
    return _joined(parts, np.unique(rows.ravel(), return_index=True)[1].astype(np.int32))


@jax.jit
def m_step(prior: HMMDistribution, statistics: HMMStatistics) -> HMMDistribution:
    """The posteriors w_n = u + s_n."""
    if (prior.outliers is None) != (statistics.outliers is None):
        raise ValueError("Only one of the prior and the statistics has outliers. Use one model for both.")
    prior = prior.per_trace(len(statistics.initial))
    return prior._with_blocks(
        *(part.update(s) for part, s in zip(prior._blocks, statistics._blocks, strict=True))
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
    return e_step_on(posterior, frames)[1] - divergence(prior, posterior, len(frames.lengths))


def elbo(prior: HMMDistribution, posterior: HMMDistribution, traces: Traces) -> Float[Array, " traces"]:
    """Each trace's lower bound on its log evidence, L_n = ln Z_n - KL(w_n || u), with every constant."""
    return _elbo(prior, posterior, Frames.raw(traces))
