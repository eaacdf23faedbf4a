"""The objective for `blur="exact"`: the log likelihood itself, with the same parameters for all molecules.

Each condition has one table of `chains.averaging`, with its derivatives in that condition's rates, levels and
noises. A trace's gradient is then the expectation of that of its log-weights. All of it is in float64, since
a thousand jumps a frame would leave float32 no digits.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.chains import forward_backward
from hbjax.chains.averaging import LEAST_RESOLUTION, MARGIN, Grid, blur_table, look_up
from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.outliers import broad_densities
from hbjax.families import NormalGamma
from hbjax.fitting.global_fit import scanned
from hbjax.fitting.global_fit.models import LawModel, Point, Row
from hbjax.fitting.global_fit.scores import Memory, Objective, Score, block_width, in_blocks_of
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import take_on_host
from hbjax.support.placement import host_device, running_on
from hbjax.support.programs import COLD, HOT, program
from hbjax.support.threads import enable_x64

TABLE_POINTS = 256, 2**14
"""The least and the most points in a table. It has as many as the least noise needs."""

RESOLUTION = 2.2
"""The points for each noise."""

CONDITIONS_AT_ONCE = 4

PRIOR_COUNT = 0.5
"""The power of k / (1 + k) for each rate k, and of each state's share of the summed variances, in a weak
prior. Fast exchange often fits nearly as well without one of its jumps or its noises, and at zero there would
be no curvature to measure the errors by. For a slow rate it is worth half a jump."""


def _local(model: LawModel, point: Point, row: Row) -> tuple[Float[Array, " local"], HMMDistribution]:
    """The numbers that a table depends on: ln rates, levels and ln noises. And the prior."""
    prior, between = model.prior(point, row), ~np.eye(len(model.jumps), dtype=bool)
    logs = model.log_rates(point, row.covariates[:, None], row.offsets[..., None])[..., 0]
    return jnp.concatenate([logs[between], prior.emission.level, jnp.log(prior.emission.noise)]), prior


@program(HOT)
def _tables(model: LawModel, point: Point, grid: Grid, rows: Row, *, num_points: int) -> tuple[Array, Array]:
    """Each condition's table, and its derivatives in the local numbers."""
    like, size = model.parameterisation.like, len(model.jumps)

    def table(local: Array) -> tuple[Array, Array]:
        logs, level, log_noise = jnp.split(local, size * (size - 1) + np.array([0, like.num_levels]))
        log_rates = jnp.zeros((size, size), local.dtype).at[~np.eye(size, dtype=bool)].set(logs)
        noise = jnp.exp(log_noise)[like.level_index] if isinstance(like.emission, NormalGamma) else None
        rates = model.rates(log_rates[..., None])[..., 0]
        return (blur_table(rates, level[like.level_index], noise, grid, num_points),) * 2

    return jax.vmap(lambda row: jax.jacfwd(table, has_aux=True)(_local(model, point, row)[0])[::-1])(rows)


def _log_weights(prior: HMMDistribution, table: Array, grid: Grid, frames: Frames) -> Array:
    """Those of every edge of every frame. A missing frame and an outlier have the plain transitions."""
    plain = (jax.nn.logsumexp(table, 0) + jnp.log(grid.spacing))[None]
    logs = look_up(table, grid, frames.values)
    if (outliers := prior.outliers) is not None:
        shares, offsets = outliers.shares.mean, (frames.values[None] - outliers.centre) / outliers.width
        broad = jnp.sum(shares[1:, None] * broad_densities(offsets), 0) / outliers.width
        logs = jnp.logaddexp(logs + jnp.log(shares[0]), plain + jnp.log(broad + 1e-300)[:, None, None])
    return jnp.where(frames.mask[:, None, None], logs, plain)


def _likelihood(model: LawModel, point: Point, grid: Grid, row: Row, frames: Frames, tables: tuple) -> tuple:
    """One trace's log likelihood, gradients, prior and counts."""
    table, by_local = tables

    def weights(at: Point, offsets: Array) -> tuple[tuple[Array, Array], HMMDistribution]:
        local, prior = _local(model, at, row._replace(offsets=offsets))
        moving = table + jnp.sum(by_local * (local - lax.stop_gradient(local))[None, None, None], -1)
        return (jnp.log(prior.initial.mean), _log_weights(prior, moving, grid, frames)), prior

    logs, pull_back, prior = jax.vjp(weights, point, row.offsets, has_aux=True)
    flat = jnp.zeros((len(frames.mask) + 1, prior.num_states), point.dtype)
    chain = forward_backward(*logs, flat, None, frames.lengths + (frames.lengths > 0))
    first, pairs = chain.marginals[0], chain.transition_counts
    return chain.log_normalizer, *pull_back((first, pairs)), prior, (first, jnp.sum(pairs, 0))


@program(HOT)
def _likelihoods(model: LawModel, point: Point, grid: Grid, block: tuple) -> tuple:
    return jax.vmap(lambda own: _likelihood(model, point, grid, *own))(block)


@program(COLD)
def _log_prior(model: LawModel, point: Point, rows: Row) -> tuple:
    """The logarithm of the weak prior, the levels and the noises, and the gradient of the first."""

    def log_prior(at: Point) -> tuple[Array, tuple[Array, Array]]:
        family = model.parameterisation.decode(model.numbers(at).coordinates).emission
        logs = model.log_rates(at, rows.covariates.T, jnp.moveaxis(0 * rows.offsets, 0, -1))
        total = jnp.sum(jnp.where(model.jumps, jnp.mean(jax.nn.log_sigmoid(logs), -1), 0))
        if isinstance(family, NormalGamma):
            total += jnp.sum(jax.nn.log_softmax(2 * jnp.log(family.noise)))
        return PRIOR_COUNT * total, (family.level, family.noise)

    return jax.value_and_grad(log_prior, has_aux=True)(point)


def _wide(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), tree)


@dataclasses.dataclass(frozen=True)
class Exact(Objective):
    """`rows` are those of every chain."""

    data: Prepared
    model: LawModel
    rows: Row
    settles: bool = False

    @functools.cached_property
    def frames(self) -> Frames:
        return scanned.padded_frames(self.data, float)

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The data, but for values that are far out, with half their range to spare on either side."""
        low, high = self.data.overview.quantiles(np.array([0.0005, 0.9995]))
        reach = high - low
        least, most = np.clip(
            [np.nanmin(self.data.values.flat), np.nanmax(self.data.values.flat)], low - reach, high + reach
        )
        return least - reach / 2, most + reach / 2

    def _grid(self, level: np.ndarray, noise: np.ndarray) -> tuple[Grid | None, int]:
        """The grid and its size. It is None if no table could resolve these states."""
        (low, high), counts = self.span, not isinstance(self.data.design.family, NormalGamma)
        needed = max(high, np.max(level + MARGIN * noise)) + 4 if counts else (high - low) / noise.min()
        size = TABLE_POINTS[0]
        while size < min(needed * (1 if counts else RESOLUTION), TABLE_POINTS[1]):
            size *= 2
        if not size >= needed * (1 if counts else LEAST_RESOLUTION):
            return None, size
        return Grid(*np.array([0.0, 1.0] if counts else [low, (high - low) / size])), size

    def score(self, point: np.ndarray, memory: Memory, offsets: np.ndarray | None = None) -> Score:
        data, model, count = self.data, _wide(self.model), len(self.data.values)
        rows = take_on_host(
            _wide(self.rows if offsets is None else self.rows._replace(offsets=offsets)), np.s_[:count]
        )
        keys = np.hstack([rows.covariates, rows.offsets.reshape(count, -1)])
        _, firsts, conditions = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        with enable_x64(True), running_on(host_device()):
            (log_prior, states), by_point = jax.device_get(_log_prior(model, point, rows))
            grid, size = self._grid(*states)
            if grid is None:
                return Score(np.full(1, -np.inf), np.zeros((1, len(point))), rows.offsets, memory)
            tabulate = functools.partial(_tables, model, point, grid, num_points=size)
            width = min(CONDITIONS_AT_ONCE, max(len(firsts) // 2, 1))
            tables = in_blocks_of(width, tabulate, take_on_host(rows, firsts), len(firsts))

            def likelihoods(block: tuple) -> tuple:
                return _likelihoods(model, point, grid, (*block[:2], take_on_host(tables, block[2])))

            width = block_width(count, scanned.padded_length(data))
            bounds, gradients, by_offsets, priors, (first, counts) = in_blocks_of(
                width, likelihoods, (rows, self.frames, conditions.ravel()), count
            )
        estimate = scanned.as_estimate(data, priors, priors, HMMStatistics(first, counts, None), bounds)
        share = 1 / data.num_traces
        found = bounds + share * log_prior, gradients + share * by_point, by_offsets
        bounds, gradients, by_offsets = scanned.for_every_chain(data, found)
        return Score(bounds, gradients, by_offsets, memory, estimate)
