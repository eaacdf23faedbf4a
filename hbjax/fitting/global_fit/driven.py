"""The objective for rates that change from frame to frame.

The laws give each frame a transition matrix P. A molecule multiplies the odds of each jump by a factor r of
its own, which has a Gamma prior of mean 1:

    p(j | i) = P_ij r_ij / sum_k P_ik r_ik,      r_ii = 1.

By Jensen's inequality, E[-ln sum] >= -ln E[sum]. That bound is linear in r about the present posterior, and
so
conjugate: a jump is an event, and a frame in state i adds P_ij / E[sum] to the exposure.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.expectation import expect_one
from hbjax.ensemble.frames import Frames
from hbjax.families import GammaPoisson
from hbjax.families.gamma import GammaStatistics
from hbjax.fitting.global_fit import scanned
from hbjax.fitting.global_fit.conjugate import statistics_under
from hbjax.fitting.global_fit.models import LawModel, Point, Row
from hbjax.fitting.global_fit.scores import Memory, Objective, Score, Steps, block_width, in_blocks_of
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import take
from hbjax.support.placement import host_device, running_on
from hbjax.support.programs import HOT, program


class _Parts(NamedTuple):
    """What the point gives one trace. The prior's own transitions play no part."""

    prior: HMMDistribution
    factors: GammaPoisson
    matrices: Float[Array, "states states frames"]


def _parts(model: LawModel, features: Array, point: Point, offsets: Array) -> _Parts:
    rates = model.rates(model.log_rates(point, features.T, jnp.moveaxis(offsets, 0, -1)))
    alike = jnp.broadcast_to(jnp.exp(model.numbers(point).log_alike)[:, None], model.jumps.shape)
    first = Row(features[0], jnp.zeros_like(offsets[0]))
    return _Parts(model.prior(point, first), GammaPoisson(alike, alike), model.transitions(rates))


def _statistics(prior: HMMDistribution, memory: Memory) -> HMMStatistics:
    found = statistics_under(prior, memory)
    return found._replace(transition=jnp.zeros_like(found.transition))


def _step(model: LawModel, point: Point, row: Row, frames: Frames, memory: Memory) -> tuple:
    """One trace's M-step, E-step and gradients."""
    parts, pull_back = jax.vjp(functools.partial(_parts, model, row.covariates), point, row.offsets)
    prior, between = parts.prior, ~np.eye(len(model.jumps), dtype=bool)
    blocks = zip(prior.blocks, _statistics(prior, memory).blocks, strict=True)
    posterior = prior.with_blocks(*(block.update(own) for block, own in blocks))
    factors = parts.factors.update(memory.factors)
    mean = jnp.where(between, factors.level, 1)[..., None]
    log_factors = jnp.where(between, factors.expected_parameters().events, 0)[..., None]

    def log_steps(matrices: Array) -> Array:
        logs = jnp.log(jnp.where(model.reachable[..., None], matrices, 1)) + log_factors
        return jnp.moveaxis(logs - jnp.log(jnp.sum(matrices * mean, 1, keepdims=True)), -1, 0)

    steps = jnp.where(model.reachable[None], log_steps(parts.matrices), -jnp.inf)
    sums, log_normalizer = expect_one(posterior, dataclasses.replace(frames, log_steps=steps))
    bound = log_normalizer - posterior.kl(prior) - jnp.sum(factors.kl(parts.factors))

    pairs, totals = sums.transition, jnp.sum(parts.matrices * mean, 1, keepdims=True)
    leaving = jnp.sum(pairs, 2).T[:, None]
    found = jnp.sum(pairs, 0), jnp.sum(leaving * parts.matrices / totals, -1)
    sums = sums._replace(transition=found[0])
    memory = Memory(posterior.emission, sums, GammaStatistics(*(jnp.where(between, own, 0) for own in found)))

    def varying(at: _Parts) -> Array:
        """The parts of the bound that move with the point, while the statistics are held."""
        marginal = at.prior.relative_marginal(_statistics(prior, memory))
        return (
            marginal
            + jnp.sum(at.factors.log_marginal(memory.factors))
            + jnp.sum(pairs * log_steps(at.matrices))
        )

    # For the results, a trace's transitions are those of its average frame in each state.
    weights = leaving + 1e-6 / leaving.shape[-1]
    rows = model.rows(point, jnp.sum(weights * parts.matrices, -1) / jnp.sum(weights, -1))
    reported = (
        dataclasses.replace(prior, transition=rows),
        dataclasses.replace(posterior, transition=rows.update(found[0])),
    )
    own_matrices = jnp.moveaxis(parts.matrices * mean / totals, -1, 0)
    used = jnp.where((jnp.arange(len(steps)) < frames.lengths)[:, None, None], jnp.exp(steps), own_matrices)
    return bound, *pull_back(jax.grad(varying)(parts)), memory, reported, Steps(own_matrices, used)


@program(HOT)
def _steps(model: LawModel, point: Point, block: tuple[Row, Frames, Memory]) -> tuple:
    return jax.vmap(lambda own: _step(model, point, *own))(block)


@dataclasses.dataclass(frozen=True)
class Driven(Objective):
    """`rows` has one for each frame of each trace, up to `scanned.padded_length`."""

    data: Prepared
    model: LawModel
    rows: Row
    settles: bool = True

    @functools.cached_property
    def frames(self) -> Frames:
        return scanned.padded_frames(self.data, self.data.values.dtype)

    def score(self, point: np.ndarray, memory: Memory, offsets: np.ndarray | None = None) -> Score:
        data, count = self.data, len(self.data.values)
        rows = self.rows if offsets is None else self.rows._replace(offsets=data.number(offsets))
        if memory.factors is None:
            nothing: Any = np.zeros_like(memory.sums.transition)
            memory = memory._replace(factors=GammaStatistics(nothing, nothing))
        with running_on(host_device()):
            step = functools.partial(_steps, self.model, data.number(point))
            width = block_width(count, scanned.padded_length(data))
            bounds, gradients, by_offsets, memory, (prior, posterior), matrices = in_blocks_of(
                width, step, (rows, self.frames, memory), count
            )
        estimate = scanned.as_estimate(data, prior, posterior, memory.sums, bounds)
        bounds, gradients = scanned.for_every_chain(data, (bounds.astype(float), gradients.astype(float)))
        return Score(
            bounds, gradients, by_offsets, memory, estimate, take(matrices, np.s_[:, : data.values.longest])
        )
