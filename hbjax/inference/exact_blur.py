"""The objective for `blur="exact"`: the log likelihood itself, with the same parameters for all molecules.

Each condition has one table of `chains.averaging`, with its derivatives in that condition's rates, levels and
noises. A trace's gradient is then the expectation of that of its log-weights. All of it is in float64, since
a thousand jumps a frame would leave float32 no digits.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.chains import forward_backward
from hbjax.chains.averaging import LEAST_RESOLUTION, MARGIN, Grid, blur_table, look_up
from hbjax.chains.exponential import exponential, generator
from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.outliers import broad_densities
from hbjax.families import NormalGamma
from hbjax.inference.law_map import LawFunction
from hbjax.inference.objective import ChainObjective, ChainValues, in_blocks_of
from hbjax.inference.prior_maps import PathStatistics, Row
from hbjax.numerics.trees import take_on_host
from hbjax.support.devices import enable_x64
from hbjax.support.programs import COLD, HOT, program

TABLE_POINTS = 256, 2**14
"""The least and the most points in a table. It has as many as the least noise needs."""

RESOLUTION = 2.2
"""The points for each noise."""

CONDITIONS_AT_ONCE = 4
"""So many tables are made in one call."""

PRIOR_COUNT = 0.5
"""The power of k / (1 + k) for each rate k, and of each state's share of the summed variances, in a weak
prior. Fast exchange often fits nearly as well without one of its jumps or its noises, and at zero there would
be no curvature to measure the errors by. For a slow rate it is worth half a jump."""


def _table_inputs(
    function: LawFunction, numbers: Array, row: Row
) -> tuple[Float[Array, " inputs"], HMMDistribution]:
    """The numbers that a table depends on (ln rates, levels and ln noises), and the prior."""
    prior = function.prior(numbers, row)
    between = ~np.eye(len(function.jumps), dtype=bool)
    logs = function.log_rates(numbers, row.covariates[:, None], row.offsets[..., None])[..., 0]
    return jnp.concatenate([logs[between], prior.emission.level, jnp.log(prior.emission.noise)]), prior


@program(HOT)
def _tables(
    function: LawFunction, grid: Grid, block: tuple[Array, Row], *, num_points: int
) -> tuple[Array, Array]:
    """Each condition's table, and its derivatives in the `_table_inputs`."""
    like = function.parameterisation.like
    size = len(function.jumps)

    def table(inputs: Array) -> tuple[Array, Array]:
        logs, level, log_noise = jnp.split(inputs, size * (size - 1) + np.array([0, like.num_levels]))
        log_rates = jnp.zeros((size, size), inputs.dtype).at[~np.eye(size, dtype=bool)].set(logs)
        noise = jnp.exp(log_noise)[like.level_index] if isinstance(like.emission, NormalGamma) else None
        rates = function.rates(log_rates[..., None])[..., 0]
        logs = blur_table(like.exposure * rates, level[like.level_index], noise, grid, num_points)
        if like.exposure < 1:  # The chain goes on unseen for the rest of the frame time.
            unseen = exponential(generator((1 - like.exposure) * rates[..., None]))[..., 0]
            logs = jax.nn.logsumexp(logs[..., None] + jnp.log(jnp.maximum(unseen, 1e-300))[None, None], 2)
        return logs, logs

    def with_derivatives(numbers: Array, row: Row) -> tuple[Array, Array]:
        return jax.jacfwd(table, has_aux=True)(_table_inputs(function, numbers, row)[0])[::-1]

    return jax.vmap(with_derivatives)(*block)


def _log_weights(prior: HMMDistribution, table: Array, grid: Grid, frames: Frames) -> Array:
    """The log-weight of every edge of every frame. A missing frame and an outlier have plain transitions."""
    plain = (jax.nn.logsumexp(table, 0) + jnp.log(grid.spacing))[None]
    logs = look_up(table, grid, frames.values)
    if (outliers := prior.outliers) is not None:
        shares = outliers.shares.mean
        offsets = (frames.values[None] - outliers.centre) / outliers.width
        broad = jnp.sum(shares[1:, None] * broad_densities(offsets), 0) / outliers.width
        logs = jnp.logaddexp(logs + jnp.log(shares[0]), plain + jnp.log(broad + 1e-300)[:, None, None])
    return jnp.where(frames.mask[:, None, None], logs, plain)


def _likelihood(
    function: LawFunction, grid: Grid, numbers: Array, row: Row, frames: Frames, tables: tuple
) -> ChainValues:
    """One chain's log likelihood, with its gradients."""
    table, by_inputs = tables

    def weights(at: Array, offsets: Array) -> tuple[tuple[Array, Array], HMMDistribution]:
        inputs, prior = _table_inputs(function, at, row._replace(offsets=offsets))
        # The table to first order, which is all that a gradient sees.
        moving = table + jnp.sum(by_inputs * (inputs - lax.stop_gradient(inputs))[None, None, None], -1)
        return (jnp.log(prior.initial.mean), _log_weights(prior, moving, grid, frames)), prior

    logs, pull_back, prior = jax.vjp(weights, numbers, row.offsets, has_aux=True)
    flat = jnp.zeros((len(frames.mask) + 1, prior.num_states), numbers.dtype)
    chain = forward_backward(*logs, flat, None, frames.lengths + (frames.lengths > 0))
    first = chain.marginals[0]
    gradient, by_offsets = pull_back((first, chain.transition_counts))
    statistics = PathStatistics(None, HMMStatistics(first, jnp.sum(chain.transition_counts, 0), None))
    return ChainValues(chain.log_normalizer, gradient, by_offsets, prior, prior, statistics)


@program(HOT)
def _likelihoods(function: LawFunction, grid: Grid, block: tuple) -> ChainValues:
    return jax.vmap(functools.partial(_likelihood, function, grid))(*block)


@program(COLD)
def _log_priors(function: LawFunction, numbers: Array, features: Array) -> tuple:
    """For each chain: the logarithm of the weak prior with its levels and noises, and its gradient."""

    def log_prior(numbers: Array, features: Array) -> tuple[Array, tuple[Array, Array]]:
        family = function.parameterisation.decode(function.split(numbers).coordinates).emission
        logs = function.log_rates(numbers, features[:, None], np.zeros((1, 1, 1)))[..., 0]
        total = jnp.sum(jnp.where(function.jumps, jax.nn.log_sigmoid(logs), 0))
        if isinstance(family, NormalGamma):
            total += jnp.sum(jax.nn.log_softmax(2 * jnp.log(family.noise)))
        return PRIOR_COUNT * total, (family.level, family.noise)

    return jax.vmap(jax.value_and_grad(log_prior, has_aux=True))(numbers, features)


def _in_float64(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), tree)


class ExactBlur(ChainObjective):
    """The log likelihood of frames that average over any number of jumps."""

    has_posteriors = False

    @property
    def dtype(self) -> Any:
        return np.float64

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The range of the data, but for values that are far out, with half of it to spare on either side."""
        low, high = self.data.overview.quantiles(np.array([0.0005, 0.9995]))
        reach = high - low
        extremes = [np.nanmin(self.data.values.flat), np.nanmax(self.data.values.flat)]
        least, most = np.clip(extremes, low - reach, high + reach)
        return least - reach / 2, most + reach / 2

    def _grid(self, level: np.ndarray, noise: np.ndarray) -> tuple[Grid | None, int]:
        """The grid of the tables, and its size. It is None if no table could resolve these states."""
        low, high = self.span
        is_count = not isinstance(self.data.model.family, NormalGamma)
        needed = max(high, np.max(level + MARGIN * noise)) + 4 if is_count else (high - low) / noise.min()
        size = TABLE_POINTS[0]
        while size < min(needed * (1 if is_count else RESOLUTION), TABLE_POINTS[1]):
            size *= 2
        if not size >= needed * (1 if is_count else LEAST_RESOLUTION):
            return None, size
        return Grid(*np.array([0.0, 1.0] if is_count else [low, (high - low) / size])), size

    def evaluate_chains(
        self, numbers: np.ndarray, rows: Row, statistics: PathStatistics, num_steps: int
    ) -> ChainValues | None:
        function, rows = _in_float64((self.priors.function, rows))
        # Chains with the same numbers and the same row share a table.
        keys = np.hstack([numbers, rows.covariates, rows.offsets.reshape(len(numbers), -1)])
        _, firsts, conditions = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        with enable_x64(True):
            (log_prior, states), by_numbers = jax.device_get(_log_priors(function, numbers, rows.covariates))
            grid, size = self._grid(*states)
            if grid is None:
                return None
            tabulate = functools.partial(_tables, function, grid, num_points=size)
            width = min(CONDITIONS_AT_ONCE, max(len(firsts) // 2, 1))
            tables = in_blocks_of(width, tabulate, take_on_host((numbers, rows), firsts))

            def likelihoods(block: tuple) -> ChainValues:
                return _likelihoods(function, grid, (*block[:-1], take_on_host(tables, block[-1])))

            chains = in_blocks_of(self.width, likelihoods, (numbers, rows, self.frames, conditions.ravel()))
        share = 1 / self.data.num_traces
        return chains._replace(gradient=chains.gradient + share * by_numbers, log_prior=share * log_prior)
