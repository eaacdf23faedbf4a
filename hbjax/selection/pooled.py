"""Rates that all molecules share, fitted while each frame keeps its weights on the levels.

The weights come from the hierarchical fit of the levels, so they allow for each molecule's own levels and
noise, for blur and for outliers. What remains is one matrix of rates Q, with P = expm(Q). Its likelihood
takes one pass of the usual forward-backward, whose expected counts are also its gradient. On small data every
scheme of up to four states runs through one compiled program.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.special import gammaln

from hbjax.chains.batched import forward_backward_batched
from hbjax.chains.lanes import Plan, Spans, plan_lanes
from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.blocks import for_every_frame
from hbjax.ensemble.em import Estimate
from hbjax.ensemble.expectation import emission_model_of_one
from hbjax.ensemble.frames import Frames
from hbjax.inference.data import FitData
from hbjax.inference.layout import MIN_CPU_CELLS, tape_size
from hbjax.inference.restarts import may_catch_up
from hbjax.inference.room import MIN_STATES
from hbjax.kinetics.rates import equilibrium, with_diagonal
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.trees import take_on_host
from hbjax.support.programs import COLD, HOT, program

LEAST_LOG_WEIGHT = -25.0
"""No frame rules a level out by more than this."""

RATES = 1e-9, 3.0
"""The least and the most that a rate may be, per frame."""

MAX_HIDDEN_RATE = 1.2
"""The most for a state that shares its level."""

EXCURSIONS = 3e-4, 1e-3, 3e-3, 1e-2, 3e-2
"""The fractions of frames with an excursion that are tried."""

MAX_PASSES = 150
"""The most passes through the frames for one fit."""

GroupRates = Float[np.ndarray, "groups states states"]


class _FixedWeights(NamedTuple):
    """The `Emitter` of a tape that holds weights. `columns` says which of them each edge has."""

    columns: Int[Array, "states states"]

    @property
    def on_edges(self) -> bool:
        return True

    def on_lanes(self, chains: Array) -> "_FixedWeights":
        return self

    def weights(self, row: Float[Array, "lanes columns"]) -> tuple[Array, Array]:
        return row.T[self.columns], jnp.zeros((1, len(row)), row.dtype)

    def sums(self, frames: Any, probabilities: Array) -> tuple:
        return ()


@program(HOT)
def _forward_backward(
    log_initial: Array, log_transition: Array, spans: Spans, columns: Array, *, plan: Plan
) -> tuple[Array, Array, Array]:
    chains = forward_backward_batched(log_initial, log_transition, spans, _FixedWeights(columns), plan)
    return chains.log_normalizer, chains.first, chains.transition_counts


def _capacity(num_states: int, spans: Spans) -> int:
    """The states of the program that a scheme runs through. On small data, spare ones save compiling."""
    return max(num_states, MIN_STATES) if len(spans.tape) <= MIN_CPU_CELLS else num_states


def _compile_ahead(num_states: int, spans: Spans, plan: Plan) -> None:
    size = _capacity(num_states, spans)
    logs = np.zeros((len(spans.lengths), size, size), spans.tape.dtype)
    _forward_backward.compile_ahead(logs[:, 0], logs, spans, np.zeros((size, size), np.int32), plan=plan)


@program(COLD)
def _log_weights(posterior: HMMDistribution, frames: Frames) -> Float[Array, "traces frames sources states"]:
    def one(distribution: HMMDistribution, values: Array) -> Array:
        return jnp.moveaxis(emission_model_of_one(distribution, frames.partial).log_weights(values), -1, 0)

    return jax.vmap(one)(posterior, frames.values)


class PooledFit(NamedTuple):
    """A scheme, its rates per frame in each group, their log likelihood, and each trace's transitions."""

    scheme: Scheme
    rates: GroupRates
    log_likelihood: float
    counts: Float[np.ndarray, "chains states states"]


@dataclasses.dataclass(frozen=True)
class PooledData:
    """The frames as weights on the levels.

    Attributes:
        spans: a frame has a weight for each level and, with blur, for each pair of levels.
        columns: which of those belongs to a step from one level to another.
        plan: their layout.
        cells: each chain's cell, which is its condition within its group.
        first: the probability that a trace of each cell starts on each level.
        frames: the frames on each level, in each cell.
        owner: the set of rates that each cell has.
        factors: what each cell multiplies those by, for a jump from one level to another or within a level.
    """

    spans: Spans
    columns: Int[np.ndarray, "levels levels"]
    plan: Plan
    cells: Int[np.ndarray, " chains"]
    first: Float[np.ndarray, "cells levels"]
    frames: Float[np.ndarray, "cells levels"]
    owner: Int[np.ndarray, " cells"]
    factors: Float[np.ndarray, "cells levels levels"]

    @classmethod
    def of(
        cls, data: FitData, estimate: Estimate, cells: Int[np.ndarray, " traces"] | None = None
    ) -> "PooledData":
        """The frames under a fit with one state a level. Each cell, or else each group, has its rates."""
        size = data.model.num_levels
        rows = np.arange(len(data.local_traces))
        posterior = take_on_host(estimate.posterior, rows)
        inside = np.repeat(data.lengths > 0, data.values.lengths)
        lengths = np.pad(data.lengths, (0, data.num_chains - len(rows)))
        platform = data.processes.local[0].platform
        num_edges = size * (size + 1) // 2 if data.model.exposure == 1 else size**2
        num_columns = num_edges if data.model.blur else size
        tape = np.full((tape_size(int(lengths.sum()), platform), num_columns), np.nan, data.values.dtype)
        spans = Spans(tape, np.cumsum(lengths, dtype=np.int32) - lengths, lengths)  # type: ignore[arg-type]
        plan = plan_lanes(data.num_chains, int(lengths.max()), platform, len(tape))
        _compile_ahead(size, spans, plan)

        logs = for_every_frame(_log_weights, posterior, data.values, data.lengths, rows).flat[inside]
        if data.model.blur:
            # A frame that is exposed throughout weighs a jump and its reverse alike.
            is_symmetric = data.model.exposure == 1
            pairs = np.triu_indices(size) if is_symmetric else tuple(np.indices((size, size)).reshape(2, -1))
            logs = logs[:, *pairs]
            columns = np.zeros((size, size), np.int32)
            columns.T[pairs] = np.arange(len(pairs[0]))
            columns[pairs] = np.arange(len(pairs[0]))
        else:
            logs = logs[:, 0]
            columns = np.tile(np.arange(size, dtype=np.int32), (size, 1))
        seen = data.values.present[inside]
        relative = logs[seen] - logs[seen].max(1, keepdims=True)
        tape[: len(logs)][seen] = np.exp(np.maximum(relative, LEAST_LOG_WEIGHT))

        now = data.snapshot(estimate)
        cells = data.trace_groups if cells is None else cells[data.chain_traces]
        members = np.eye(cells.max() + 1)[cells].T * now.memberships
        first = members @ np.asarray(estimate.sums.initial, float) + 0.5
        first /= first.sum(1, keepdims=True)
        frames = members @ now.frames + 1
        factors = np.ones((len(frames), size, size))
        return cls(
            jax.device_put(spans), columns, plan, cells, first, frames, np.arange(len(frames)), factors
        )

    def _by_owner(self, by_cell: np.ndarray) -> np.ndarray:
        """The sum over the cells that have each set of rates."""
        return np.tensordot(np.eye(self.owner.max() + 1)[self.owner].T, by_cell, 1)

    def _factors_of(self, scheme: Scheme) -> Float[np.ndarray, "cells states states"]:
        levels = np.array(scheme.levels)
        return self.factors[:, levels[:, None], levels]

    def cell_rates(self, scheme: Scheme, rates: GroupRates) -> Float[np.ndarray, "cells states states"]:
        """The rates in each cell."""
        return with_diagonal(
            rates[self.owner] * self._factors_of(scheme) * ~np.eye(scheme.num_states, dtype=bool)
        )

    def mean_rates(self, rates: GroupRates) -> Float[np.ndarray, "states states"]:
        """The mean of the groups' rates, by their frames."""
        return np.average(rates, 0, self._by_owner(self.frames.sum(1)))

    def with_conditions_held(
        self, visible: PooledFit, groups: Int[np.ndarray, " cells"], frame_times: Float[np.ndarray, " cells"]
    ) -> tuple["PooledData", PooledFit]:
        """The frames and the fit with one set of rates for each group, in place of one for each cell.

        What a condition does to each jump between levels is taken from `visible`, which has one state on each
        level, and then held. So the conditions earn no hidden state, and a scheme pays for its rates once.
        """
        pooled = dataclasses.replace(self, owner=groups)
        exposure = self.frames[..., None]
        rates = pooled._by_owner(exposure * visible.rates) / pooled._by_owner(exposure)
        # A jump within a level has no law, and only the frame time changes its rate per frame.
        within = frame_times / np.average(frame_times, weights=self.frames.sum(1))
        between = (np.abs(visible.rates) + RATES[0]) / (np.abs(rates[groups]) + RATES[0])
        factors = np.where(np.eye(len(self.columns), dtype=bool), within[:, None, None], between)
        return dataclasses.replace(pooled, factors=factors), visible._replace(rates=rates)

    def with_excursions(self, fit: PooledFit, least_gain: float) -> "PooledData":
        """With the likeliest fraction of frames that leave their level and come back, if that gains enough.

        Such a frame has no memory. It is two jumps within one exposure, or noise that the fit of the levels
        missed, and it would otherwise earn a hidden state that lasts no time.
        """
        weights = np.asarray(self.spans.tape)
        best = self
        most = fit.log_likelihood + least_gain
        size = len(self.columns)
        away = np.eye(weights.shape[1], dtype=weights.dtype)
        for level, row in enumerate(self.columns):
            away[:, row[level]] = np.bincount(np.delete(row, level), minlength=len(away)) / (size - 1)
        for fraction in EXCURSIONS:
            tape = jax.device_put(weights + fraction * (weights @ away - weights))
            rival = dataclasses.replace(self, spans=self.spans._replace(tape=tape))
            value = rival.evaluate(fit.scheme, fit.rates)[0].log_likelihood
            if value > most:
                best, most = rival, value
            elif value < fit.log_likelihood - least_gain:
                break
        return best

    def evaluate(self, scheme: Scheme, rates: GroupRates) -> tuple[PooledFit, GroupRates]:
        """The likelihood of these rates, and its gradient in those between states.

        Within a level a trace starts at equilibrium. Between levels it need not: experiments often do not.
        """
        levels = np.array(scheme.levels)
        size = scheme.num_states
        same_level = np.equal.outer(levels, levels)
        capacity = _capacity(size, self.spans)
        by_cell = self.cell_rates(scheme, rates)
        transition = np.maximum(scipy.linalg.expm(by_cell), 1e-30)
        occupancy = np.array([equilibrium(each) for each in by_cell])
        initial = self.first[:, levels] * occupancy / (occupancy @ same_level)

        dtype = self.spans.tape.dtype
        spare = capacity - size
        log_initial = np.pad(np.log(initial), [(0, 0), (0, spare)], constant_values=-np.inf)
        log_transition = np.pad(np.log(transition), [(0, 0), (0, spare), (0, spare)], constant_values=-np.inf)
        padded = np.pad(levels, (0, spare))
        arguments: Any = [part[self.cells].astype(dtype) for part in (log_initial, log_transition)]
        by_chain = _forward_backward(
            *arguments, self.spans, self.columns[np.ix_(padded, padded)], plan=self.plan
        )
        log_normalizers, first, counts = (np.asarray(part, float) for part in by_chain)
        first, counts = first[:, :size], counts[:, :size, :size]

        gradients = np.zeros(by_cell.shape)
        for cell, (matrix, pi) in enumerate(zip(by_cell, occupancy, strict=True)):
            started, stepped = (part[self.cells == cell].sum(0) for part in (first, counts))
            by_matrix = scipy.linalg.expm_frechet(matrix.T, stepped / transition[cell], compute_expm=False)
            by_occupancy = started / pi - (started @ same_level) / (pi @ same_level)
            by_matrix += np.outer(pi, np.linalg.lstsq(pi[None] - matrix, by_occupancy, 1e-14)[0])
            gradients[cell] = by_matrix - np.diag(by_matrix)[:, None]
        fit = PooledFit(scheme, rates, float(log_normalizers.sum()), counts)
        return fit, self._by_owner(gradients * self._factors_of(scheme))

    def fit(self, scheme: Scheme, start: GroupRates, tolerance: float, needed: float = -np.inf) -> PooledFit:
        """The most likely rates near `start`, to about `tolerance` nats.

        The fit ends early once it has no hope of the log likelihood that is `needed`.

        The unknowns are twice the square roots of the numbers of jumps, whose standard errors are all near 1.
        """
        from scipy.optimize import minimize

        levels = np.array(scheme.levels)
        free = np.broadcast_to(scheme.allowed & ~np.eye(len(levels), dtype=bool), start.shape)
        if not free.any():
            return self.evaluate(scheme, np.zeros(start.shape))[0]
        sharing = np.bincount(levels)[levels]
        exposure = self._by_owner((self.frames[:, levels] / sharing)[..., None] * self._factors_of(scheme))[
            free
        ]
        most = np.broadcast_to(np.where(sharing > 1, MAX_HIDDEN_RATE, RATES[1])[:, None], start.shape)[free]
        visited: list[PooledFit] = []
        progress: list[float] = []

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            rates = np.zeros(start.shape)
            rates[free] = roots**2 / 4 / exposure
            fit, gradient = self.evaluate(scheme, with_diagonal(rates))
            visited.append(fit)
            return -fit.log_likelihood, -gradient[free] * roots / 2 / exposure

        def stop_when_flat(intermediate_result: Any) -> None:
            progress.append(intermediate_result.fun)
            gain = progress[-4] - progress[-1] if len(progress) > 3 else np.inf
            if gain < tolerance or not may_catch_up(needed + progress[-1], gain):
                raise StopIteration

        low, first, high = (
            2 * np.sqrt(exposure * np.clip(r, RATES[0], most)) for r in (0, start[free], most)
        )
        minimize(
            loss,
            np.maximum(first, np.minimum(1, high)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.c_[low, high],
            callback=stop_when_flat,
            options={"maxfun": MAX_PASSES, "maxcor": 20, "maxls": 5, "ftol": 0, "gtol": tolerance},
        )
        return max(visited, key=lambda each: each.log_likelihood)

    def heterogeneity(self, fit: PooledFit) -> float:
        """At least how many nats it would gain to let the rates differ between molecules.

        Molecules that differ look like hidden states that never exchange. The paths are held, and each
        molecule's rates get Gamma-distributed factors: one for all, one for each state, or one for each rate.
        """
        jumps = np.not_equal.outer(fit.scheme.levels, fit.scheme.levels)
        totals = np.array([fit.counts[self.cells == cell].sum(0) for cell in range(len(self.first))]) + 1e-30
        transition = (totals / totals.sum(2, keepdims=True))[self.cells]
        seen = fit.counts * jumps
        expected = fit.counts.sum(2, keepdims=True) * transition * jumps
        gains = [0.0]
        for axes in (), (2,), (1, 2):
            count = seen.sum(axes)
            mean = expected.sum(axes)
            for shape in np.geomspace(0.3, 1000, 30):
                terms = gammaln(shape + count) - gammaln(shape) - count * np.log(shape + mean)
                gains.append(np.sum(terms - shape * np.log1p(mean / shape) + mean))
        return float(max(gains))
