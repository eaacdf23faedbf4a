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
from hbjax.fitting.layout import MIN_CPU_CELLS, tape_size
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.racing import may_catch_up
from hbjax.fitting.room import MIN_STATES
from hbjax.kinetics.scheme import Scheme
from hbjax.kinetics.schemes import equilibrium, with_diagonal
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

Rates = Float[np.ndarray, "groups states states"]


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
    found = forward_backward_batched(log_initial, log_transition, spans, _FixedWeights(columns), plan)
    return found.log_normalizer, found.first, found.transition_counts


def _capacity(num_states: int, spans: Spans) -> int:
    """The states of the program that a scheme runs through. On small data, spare ones save compiling."""
    return max(num_states, MIN_STATES) if len(spans.tape) <= MIN_CPU_CELLS else num_states


def _compile_ahead(num_states: int, spans: Spans, plan: Plan) -> None:
    size = _capacity(num_states, spans)
    logs = np.zeros((len(spans.lengths), size, size), spans.tape.dtype)
    _forward_backward.compile_ahead(logs[:, 0], logs, spans, np.zeros((size, size), np.int32), plan=plan)


@program(COLD)
def _log_weights(posterior: HMMDistribution, frames: Frames) -> Float[Array, "traces frames sources states"]:
    def one(own: HMMDistribution, values: Array) -> Array:
        return jnp.moveaxis(emission_model_of_one(own, frames.partial).log_weights(values), -1, 0)

    return jax.vmap(one)(posterior, frames.values)


class PooledFit(NamedTuple):
    """A scheme, its rates per frame in each group, their log likelihood, and each trace's transitions."""

    scheme: Scheme
    rates: Rates
    log_likelihood: float
    counts: Float[np.ndarray, "chains states states"]


@dataclasses.dataclass(frozen=True)
class PooledData:
    """The frames as weights on the levels.

    Attributes:
        spans: a frame has a weight for each level and, with blur, for each pair of levels.
        columns: which of those belongs to a step from one level to another.
        plan: their layout.
        groups: each chain's group, which has rates of its own.
        first: the probability that a trace of each group starts on each level.
        frames: the frames on each level, in each group.
    """

    spans: Spans
    columns: Int[np.ndarray, "levels levels"]
    plan: Plan
    groups: Int[np.ndarray, " chains"]
    first: Float[np.ndarray, "groups levels"]
    frames: Float[np.ndarray, "groups levels"]

    @classmethod
    def of(cls, data: Prepared, estimate: Estimate) -> "PooledData":
        """From a fit with one state on each level."""
        size, rows = data.design.num_levels, np.arange(len(data.own))
        posterior = take_on_host(estimate.posterior, rows)
        inside = np.repeat(data.lengths > 0, data.values.lengths)
        lengths = np.pad(data.lengths, (0, data.num_chains - len(rows)))
        platform = data.group.local[0].platform
        num_columns = size * (size + 1) // 2 if data.design.blur else size
        tape = np.full((tape_size(int(lengths.sum()), platform), num_columns), np.nan, data.values.dtype)
        spans = Spans(tape, np.cumsum(lengths, dtype=np.int32) - lengths, lengths)  # type: ignore[arg-type]
        plan = plan_lanes(data.num_chains, int(lengths.max()), platform, len(tape))
        _compile_ahead(size, spans, plan)

        logs = for_every_frame(_log_weights, posterior, data.values, data.lengths, rows).flat[inside]
        if data.design.blur:
            pairs = np.triu_indices(size)
            logs, columns = logs[:, *pairs], np.zeros((size, size), np.int32)
            columns[pairs] = columns.T[pairs] = np.arange(len(pairs[0]))
        else:
            logs, columns = logs[:, 0], np.tile(np.arange(size, dtype=np.int32), (size, 1))
        seen = data.values.present[inside]
        relative = logs[seen] - logs[seen].max(1, keepdims=True)
        tape[: len(logs)][seen] = np.exp(np.maximum(relative, LEAST_LOG_WEIGHT))

        now, groups = data.snapshot(estimate), np.asarray(data.problem.populations.owner)
        members = np.eye(data.design.num_priors)[groups].T * now.memberships
        first = members @ np.asarray(estimate.sums.initial, float) + 0.5
        first /= first.sum(1, keepdims=True)
        return cls(jax.device_put(spans), columns, plan, groups, first, members @ now.frames + 1)

    def without_blur(self) -> "PooledData":
        """With each frame an instant's value, on the level that its step arrives at."""
        return dataclasses.replace(self, columns=np.tile(np.diag(self.columns), (len(self.columns), 1)))

    def with_excursions(self, fit: PooledFit, least_gain: float) -> "PooledData":
        """With the likeliest fraction of frames that leave their level and come back, if that gains enough.

        Such a frame has no memory. It is two jumps within one exposure, or noise that the fit of the levels
        missed, and it would otherwise earn a hidden state that lasts no time.
        """
        weights, best, most = np.asarray(self.spans.tape), self, fit.log_likelihood + least_gain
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

    def evaluate(self, scheme: Scheme, rates: Rates) -> tuple[PooledFit, Rates]:
        """The likelihood of these rates, and its gradient in those between states.

        Within a level a trace starts at equilibrium. Between levels it need not: experiments often do not.
        """
        levels, size = np.array(scheme.levels), scheme.num_states
        same_level = np.equal.outer(levels, levels)
        capacity = _capacity(size, self.spans)
        transition = np.maximum(scipy.linalg.expm(rates), 1e-30)
        occupancy = np.array([equilibrium(each) for each in rates])
        initial = self.first[:, levels] * occupancy / (occupancy @ same_level)

        dtype, spare = self.spans.tape.dtype, capacity - size
        log_initial = np.pad(np.log(initial), [(0, 0), (0, spare)], constant_values=-np.inf)
        log_transition = np.pad(np.log(transition), [(0, 0), (0, spare), (0, spare)], constant_values=-np.inf)
        padded = np.pad(levels, (0, spare))
        arguments: Any = [part[self.groups].astype(dtype) for part in (log_initial, log_transition)]
        found = _forward_backward(
            *arguments, self.spans, self.columns[np.ix_(padded, padded)], plan=self.plan
        )
        log_normalizers, first, counts = (np.asarray(part, float) for part in found)
        first, counts = first[:, :size], counts[:, :size, :size]

        gradients = np.zeros(rates.shape)
        for group, (own, pi) in enumerate(zip(rates, occupancy, strict=True)):
            started, stepped = (part[self.groups == group].sum(0) for part in (first, counts))
            by_matrix = scipy.linalg.expm_frechet(own.T, stepped / transition[group], compute_expm=False)
            by_occupancy = started / pi - (started @ same_level) / (pi @ same_level)
            by_matrix += np.outer(pi, np.linalg.lstsq(pi[None] - own, by_occupancy, 1e-14)[0])
            gradients[group] = by_matrix - np.diag(by_matrix)[:, None]
        return PooledFit(scheme, rates, float(log_normalizers.sum()), counts), gradients

    def fit(self, scheme: Scheme, start: Rates, tolerance: float, needed: float = -np.inf) -> PooledFit:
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
        exposure = np.broadcast_to((self.frames[:, levels] / sharing)[..., None], start.shape)[free]
        most = np.broadcast_to(np.where(sharing > 1, MAX_HIDDEN_RATE, RATES[1])[:, None], start.shape)[free]
        visited: list[PooledFit] = []
        progress: list[float] = []

        def loss(roots: np.ndarray) -> tuple[float, np.ndarray]:
            rates = np.zeros(start.shape)
            rates[free] = roots**2 / 4 / exposure
            found, gradient = self.evaluate(scheme, with_diagonal(rates))
            visited.append(found)
            return -found.log_likelihood, -gradient[free] * roots / 2 / exposure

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

    def variety(self, fit: PooledFit) -> float:
        """At least how many nats it would gain to let the rates differ between molecules.

        Molecules that differ look like hidden states that never exchange. The paths are held, and each
        molecule's rates get Gamma-distributed factors: one for all, one for each state, or one for each rate.
        """
        jumps = np.not_equal.outer(fit.scheme.levels, fit.scheme.levels)
        totals = (
            np.array([fit.counts[self.groups == group].sum(0) for group in range(len(self.first))]) + 1e-30
        )
        transition = (totals / totals.sum(2, keepdims=True))[self.groups]
        seen, expected = fit.counts * jumps, fit.counts.sum(2, keepdims=True) * transition * jumps
        gains = [0.0]
        for axes in (), (2,), (1, 2):
            count, mean = seen.sum(axes), expected.sum(axes)
            for shape in np.geomspace(0.3, 1000, 30):
                terms = gammaln(shape + count) - gammaln(shape) - count * np.log(shape + mean)
                gains.append(np.sum(terms - shape * np.log1p(mean / shape) + mean))
        return float(max(gains))
