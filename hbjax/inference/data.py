"""The traces as inference takes them: in standard units, padded to a common size, and on their devices.

All work that depends on the exact shapes of the data is done here, in NumPy, so that the compiled programs
serve other data too.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.clipping import LEAST_NOISE
from hbjax.ensemble.em import Estimate, Problem, Stopping
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.ensemble.traces import count_observed, observed_values
from hbjax.families import AbstractEmission, Survey
from hbjax.inference.layout import Layout
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.room import Room
from hbjax.model.description import Model
from hbjax.numerics.loop import PATIENCE
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.sizes import padded_count
from hbjax.results.states import Snapshot, Viewpoint
from hbjax.support.programs import COLD, program

OUTLYING_TAIL = 0.02
"""With outliers, no level is sought far beyond this quantile from either end of the data."""

NUM_GLIMPSES = 16
"""With several channels, a trace's levels are proposed from this many of its frames."""

CLUSTER_STEPS = 20
"""The steps of k-means for a start with several channels."""


def _running_mean(signal: np.ndarray, size: int) -> np.ndarray:
    """Over the observed frames among each `size` in a row. A missing frame stays missing."""
    if size == 1:
        return signal
    from scipy.ndimage import uniform_filter1d

    seen = ~np.isnan(signal)
    mean = functools.partial(uniform_filter1d, size=size, axis=1, mode="constant")
    return mean(np.where(seen, signal, 0)) / np.where(seen, mean(seen.astype(signal.dtype)), np.nan)


def _with_nearest(signal: Ragged) -> Ragged:
    """A frame that lacks a channel takes that channel's last value in its trace, or else its median."""
    frames = signal.flat
    # A trace's first frame stands for itself, so that nothing is carried over from the trace before.
    known = ~np.isnan(frames) | (signal.time == 0)[:, None]
    latest = np.maximum.accumulate(np.where(known, np.arange(len(frames))[:, None], 0))
    last = np.take_along_axis(frames, latest, 0)
    filled = np.where(np.isnan(last), np.nanmedian(frames, 0), last)
    return signal.like(np.where(signal.present[:, None], filled, np.nan))


@dataclasses.dataclass(frozen=True)
class Overview:
    """The smoothed signal in standard units. With outliers, it is clipped.

    Attributes:
        family: says how levels are ranked and spaced.
        ordered: evenly spaced quantiles of the ensemble's frames, by rank.
        by_trace: each trace's lowest and highest value or, with several channels, some of its frames.
    """

    family: AbstractEmission
    ordered: Float[np.ndarray, "frames ..."]
    by_trace: Float[np.ndarray, "traces glimpses ..."]

    @classmethod
    def of(
        cls,
        values: Ragged,
        family: AbstractEmission,
        outliers: bool,
        processes: ProcessGroup,
    ) -> "Overview":
        signal = values.through(lambda row: _running_mean(family.signal(row), family.smoothing_frames))
        if signal.flat.ndim == 1:
            ordered = np.sort(signal.flat[signal.present])
            ranges = np.stack([np.nan_to_num(signal.reduce(extreme)) for extreme in (np.fmin, np.fmax)], 1)
        else:
            signal = _with_nearest(signal) if signal.partial else signal
            seen = ~np.isnan(signal.flat).any(-1)
            frames = signal.flat[seen]
            counts = signal.like(seen).reduce(np.add)
            ordered = frames[np.argsort(family.rank(frames), kind="stable")]
            offsets = np.outer(counts, (np.arange(NUM_GLIMPSES) + 0.5) / NUM_GLIMPSES).astype(int)
            ranges = frames[np.minimum((np.cumsum(counts) - counts)[:, None] + offsets, len(frames) - 1)]
        ordered = processes.in_order(ordered, family.rank)
        ranges = processes.concatenate(ranges)
        if outliers:
            reach = np.quantile(ordered, [OUTLYING_TAIL, 1 - OUTLYING_TAIL]) + np.array([-1, 1])
            ordered, ranges = (np.clip(part, *reach).astype(values.dtype) for part in (ordered, ranges))
        return cls(family, ordered, ranges)

    @property
    def has_channels(self) -> bool:
        return self.ordered.ndim > 1

    def quantiles(self, fractions: np.ndarray) -> Float[np.ndarray, "fractions ..."]:
        """The frames at these fractions of their order."""
        return self.ordered[np.round(fractions * (len(self.ordered) - 1)).astype(int)].astype(float)

    @functools.cached_property
    def sample(self) -> Float[np.ndarray, "frames ..."]:
        """A few thousand frames that stand for all."""
        return self.quantiles((np.arange(2000) + 0.5) / 2000)

    def width(self, tail: float) -> Float[np.ndarray, "..."]:
        """The range of each channel, without this fraction at either end."""
        ends = np.array([tail, 1 - tail])
        return np.ptp(np.quantile(self.sample, ends, 0) if self.has_channels else self.quantiles(ends), 0)

    def anywhere(
        self, rng: np.random.Generator, traces: np.ndarray, size: int
    ) -> Float[np.ndarray, "chains size ..."]:
        """Random levels within the range of each of these traces."""
        shape = len(traces), size
        if self.has_channels:
            return self.by_trace[traces[:, None], rng.integers(NUM_GLIMPSES, size=shape)]
        return rng.uniform(self.by_trace[traces, :1], self.by_trace[traces, 1:], shape)

    def in_order(self, levels: Float[np.ndarray, "levels ..."]) -> Float[np.ndarray, "levels ..."]:
        return levels[np.argsort(self.family.rank(levels), kind="stable")]

    def even_levels(self, size: int, tail: float) -> Float[np.ndarray, " levels"]:
        """Levels of one channel, evenly spaced between the quantiles `tail` and 1 - `tail`."""
        low, high = self.quantiles(np.array([tail, 1 - tail]))
        return (
            self.family.spaced_levels(low, high, size)
            if size > 1
            else self.family.spaced_levels(low, high, 3)[1:2]
        )

    def clusters(self, size: int, units: np.ndarray, seed: int) -> Float[np.ndarray, "levels channels"]:
        """Centres by k-means++, with each channel measured in its `units`."""
        from scipy.spatial.distance import cdist

        rng = np.random.default_rng(seed)
        points = self.sample / units
        centres = points[rng.integers(len(points), size=1)]
        while len(centres) < size:
            odds = cdist(points, centres, "sqeuclidean").min(1) + 1e-30
            centres = np.append(centres, rng.choice(points, 1, p=odds / odds.sum()), 0)
        for _ in range(CLUSTER_STEPS):
            nearest = cdist(points, centres).argmin(1)
            for k in np.unique(nearest):
                centres[k] = points[nearest == k].mean(0)
        return self.in_order(centres * units)


@program(COLD)
def rescale(distribution: HMMDistribution, shift: Array, scale: Array) -> HMMDistribution:
    """The same distribution for the signal shift + scale x."""
    return distribution.rescaled(shift, scale)


@program(COLD)
def describe_emissions(estimate: Estimate) -> tuple[Array, ...]:
    """The levels and noises of the posteriors, and the levels, spreads and noises of the priors."""
    posterior, prior = estimate.posterior.emission, estimate.prior.emission
    return posterior.level, posterior.noise, prior.level, prior.spread, prior.noise


@dataclasses.dataclass(frozen=True)
class FitData:
    """Traces in standard units, ready for the loop. Empty traces pad them to a size that similar data share.

    Attributes:
        model: the model.
        survey: the units and the noise that its emission family found.
        noise_factor: that of `AbstractEmission`.
        problem: the model as the loop takes it.
        layout: the frames on their devices.
        overview: where the signal lies.
        num_frames, num_observed: how many frames the ensemble has, and how many of them were observed.
        num_entries: how many values each column has.
        processes: those that share the fit.
        values: this process's traces, with NaN wherever nothing was observed.
        lengths: their lengths, with zero for a trace that has no observation or is static.
        local_traces: their numbers among the traces of all processes.
    """

    model: Model
    survey: Survey
    noise_factor: Float[np.ndarray, "*channels"]
    problem: Problem
    layout: Layout
    overview: Overview
    num_frames: int
    num_observed: int
    num_entries: Int[np.ndarray, "*columns"]
    processes: ProcessGroup
    values: Ragged
    lengths: Int[np.ndarray, " traces"]
    local_traces: Int[np.ndarray, " traces"]

    @property
    def num_chains(self) -> int:
        return len(self.problem.weights)

    @property
    def num_traces(self) -> int:
        """How many traces of the ensemble have an observation."""
        return int(np.count_nonzero(self.problem.weights)) // self.model.copies

    @property
    def local_chains(self) -> Int[np.ndarray, "traces copies"]:
        """The chains of this process's traces."""
        return self.local_traces[:, None] + np.arange(
            0, self.num_chains, self.num_chains // self.model.copies
        )

    @property
    def chain_traces(self) -> Int[np.ndarray, " chains"]:
        """Each chain's trace. Padding is given the last one."""
        size = self.num_chains // self.model.copies
        return np.minimum(np.arange(self.num_chains) % size, len(self.overview.by_trace) - 1)

    @property
    def trace_groups(self) -> Int[np.ndarray, " traces"]:
        """The known group of each trace, padding included."""
        return _padded_groups(self.model, self.num_chains // self.model.copies)

    @property
    def chain_populations(self) -> Int[np.ndarray, " chains"]:
        """Each chain's population, numbered as in `Model.num_priors`."""
        return _chain_populations(self.model, self.num_chains // self.model.copies)

    @property
    def bound_offset(self) -> float:
        """What to add to a bound in standard units, to have that of the recorded frames in the user's."""
        model = self.model
        units = float(np.sum(self.num_entries * np.log(self.survey.scale) * model.family.emitted))
        return sum(part.log_weight for part in (model.correction, model.static) if part) - units

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale that lead from standard units back to the user's."""
        return self.number(self.survey.shift), self.number(self.survey.scale)

    @property
    def level_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for each channel of a level, in float64."""
        return self.model.family.level_units(self.survey.shift, self.survey.scale)

    def number(self, value: ArrayLike) -> np.ndarray:
        """A host value in the type of the fit."""
        return np.asarray(value, self.values.dtype)

    def to_standard_units(self, distribution: HMMDistribution) -> HMMDistribution:
        """A distribution over the user's signal as one over the standardised signal."""
        shift, scale = self.survey.shift, self.survey.scale
        typed = jax.tree.map(self.number, distribution)
        # In two steps: a large offset, once scaled, would have lost its last digits in float32.
        centred = rescale(typed, self.number(-shift), self.number(np.ones_like(scale)))
        return rescale(centred, self.number(np.zeros_like(shift)), self.number(1 / scale))

    def stopping(
        self, num_steps: int, tolerance: float, patience: int = PATIENCE, chain_tolerance: float | None = None
    ) -> Stopping:
        """A `Stopping` whose types are always the same, so that it never causes a compilation."""
        chain_tolerance = (
            tolerance / patience / self.num_chains if chain_tolerance is None else chain_tolerance
        )
        return Stopping(
            np.int32(num_steps),
            self.number(tolerance),
            np.int32(patience),
            self.number(chain_tolerance),
            np.False_,
        )

    @property
    def independent(self) -> Problem:
        """The problem with its priors held, in which each chain has a posterior of its own."""
        learn, shared = (
            None if flag is None else np.False_ for flag in (self.problem.learn, self.problem.shared)
        )
        return dataclasses.replace(self.problem, learn=learn, shared=shared)

    def total(self, estimate: Estimate) -> float:
        """The summed bound, in float64."""
        bounds = np.asarray(estimate.trace_bounds, float)
        with np.errstate(invalid="ignore"):
            return float(bounds[np.asarray(self.problem.weights)[: len(bounds)] > 0].sum())

    def viewpoint(self, priors: int | np.ndarray | None = None) -> Viewpoint:
        """How to read the states of those with these priors, or of the whole ensemble, off a `snapshot`."""
        model = self.model
        members = np.isin(self.chain_populations, range(model.num_priors) if priors is None else priors)
        level_index = np.array(model.state_levels or range(model.num_states))
        learned = model.kind == "hierarchical" or model.link is not None
        is_alike = model.kind == "shared"
        return Viewpoint(members, level_index, *self.level_units, learned, is_alike, self.chain_populations)

    def snapshot(self, estimate: Estimate) -> Snapshot:
        """What the host needs to know of an estimate, to decide on it or to report it."""
        prior = estimate.prior
        owner = np.asarray(self.problem.populations.owner)
        level, noise, *priors = (np.array(part, float) for part in describe_emissions(estimate))
        prior_level, prior_spread, prior_noise = (part[owner] for part in priors)
        initial = np.asarray(estimate.sums.initial, float)
        counts = np.asarray(estimate.sums.transition, float)
        # A blurred frame is split between the states at its two ends.
        frames = (counts.sum(1) + counts.sum(2)) / 2 if prior.blur else initial + counts.sum(1)
        return Snapshot(
            memberships=np.asarray(estimate.memberships, float),
            state_frames=frames,
            frames=frames @ np.eye(prior.num_levels)[prior.level_index],
            counts=counts,
            transition=np.asarray(estimate.posterior.transition.concentration, float),
            prior_transition=np.asarray(prior.transition.concentration, float)[owner],
            level=level,
            noise=self.noise_factor * noise,
            prior_level=prior_level,
            prior_spread=prior_spread,
            prior_noise=self.noise_factor * prior_noise,
        )


def _padded_groups(model: Model, num_traces: int) -> Int[np.ndarray, " traces"]:
    groups = np.zeros(num_traces, np.int32)
    if model.groups is not None:
        groups[: len(model.groups.owner)] = model.groups.owner
    return groups


def _chain_populations(model: Model, num_traces: int) -> Int[np.ndarray, " chains"]:
    copies = np.arange(model.copies, dtype=np.int32)
    return np.add.outer(copies, model.copies * _padded_groups(model, num_traces)).ravel()


def _problem(model: Model, nonempty: Bool[np.ndarray, " traces"], min_noise: np.ndarray) -> Problem:
    """The model as the loop of EM takes it."""
    weights = np.tile(nonempty, model.copies).astype(min_noise.dtype)
    if model.link is not None:
        # Each chain has a prior of its own, which EM holds while the optimiser on the host moves it.
        owner = np.arange(len(weights), dtype=np.int32)
        populations = Populations(owner, np.zeros(len(PARTS), bool), model.copies)
        return Problem(populations, weights, min_noise, tied=model.tied)
    return Problem(
        Populations(_chain_populations(model, len(nonempty)), np.isin(PARTS, model.share), model.copies),
        weights,
        min_noise,
        learn=np.True_ if model.kind == "hierarchical" else None,
        shared=np.True_ if model.kind == "shared" else None,
        tied=model.tied,
    )


def _survey(values: Ragged, model: Model, processes: ProcessGroup) -> tuple[Survey, np.ndarray]:
    """The family's survey and noise factor. Those of several processes are averaged by their frames."""
    family, frames = model.family, values.flat[values.present]
    with processes.together():
        local = family.survey(values.in_one_row(), model.num_levels)
    if model.clipping is not None:  # Between two clipped frames the signal seems not to change at all.
        noise = model.clipping[2] / local.scale
        local = local._replace(noise=noise, min_noise=max(local.min_noise, LEAST_NOISE * noise))
    own_shift, own_scale, floor = (
        np.broadcast_to(np.asarray(part, float), family.frame_shape)
        for part in (local.shift, local.scale, local.min_noise)
    )
    shift = processes.mean(own_shift, len(frames))
    scale = processes.mean(own_scale + np.abs(own_shift - shift), len(frames))
    noise = processes.mean(local.noise * np.ravel(own_scale / scale)[family.sources], len(frames))
    # The shift is rounded to the type of the data, so that the way back is the exact inverse.
    shift = shift.astype(values.dtype).astype(float)
    survey = Survey(shift, scale, noise, processes.stack(floor * own_scale / scale).min(0))
    factor = family.noise_factor((frames - shift) / scale if frames.ndim > 1 else frames)
    return survey, processes.mean(np.broadcast_to(factor, family.sources.shape), len(frames))


def prepare(
    traces: Traces,
    model: Model,
    processes: ProcessGroup | None = None,
    sizes: Sequence[int] = (),
    room: Room | None = None,
) -> FitData:
    """Survey the traces, standardise them, and lay them out on their devices.

    Empty traces pad the ensemble to the first of the `sizes` that holds it. `room` is as in `Layout`.
    """
    processes = processes or ProcessGroup.of(None)
    values = observed_values(traces)
    counts = count_observed(traces)
    if model.static is not None:
        counts = np.where(model.static.chosen, 0, counts)
    lengths = np.where(counts > 0, values.lengths, 0).astype(np.int32)
    # A censored frame has a probability and no density, so its weight has no unit.
    num_censored = np.isin(values.flat, model.clipping[:2]).sum() if model.clipping else 0
    survey, noise_factor = _survey(values, model, processes)
    if model.correction is not None:
        # The units stay those of the recording, so that a position means the same under any instrument.
        values.flat[:] = np.where(values.present, model.correction.signal.flat, np.nan)
        corrected = _survey(values, model, processes)[0]
        survey = survey._replace(
            noise=max(corrected.noise * corrected.scale / survey.scale, survey.min_noise)
        )
    if model.noise is not None:
        survey = survey._replace(noise=max(model.noise / survey.scale, survey.min_noise))
    values.flat[:] -= np.asarray(survey.shift, values.dtype)
    values.flat[:] /= np.asarray(survey.scale, values.dtype)

    all_lengths = processes.concatenate(lengths)
    size = padded_count(next((size for size in sizes if size >= len(all_lengths)), len(all_lengths)))
    nonempty = np.pad(all_lengths > 0, (0, size - len(all_lengths)))
    return FitData(
        model=model,
        survey=survey,
        noise_factor=noise_factor,
        problem=_problem(model, nonempty, np.array(survey.min_noise, values.dtype)),
        layout=Layout.of(values, lengths, size, model.copies, processes, room),
        overview=Overview.of(values, model.family, model.outliers, processes),
        num_frames=int(all_lengths.sum()),
        num_observed=int(processes.concatenate(counts).sum()),
        num_entries=processes.stack(np.sum(~np.isnan(values.flat), 0) - num_censored).sum(0),
        processes=processes,
        values=values,
        lengths=lengths,
        local_traces=processes.local_rows(len(values)),
    )
