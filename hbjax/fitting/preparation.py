"""The user's traces as the jitted steps want them: checked, in standard units, and of a common size."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Estimate, Problem, Stopping
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.ensemble.traces import FrameTime, count_observed, observed_values
from hbjax.families import Survey
from hbjax.fitting.design import Design
from hbjax.fitting.layout import Layout
from hbjax.fitting.overview import Overview
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.room import Room
from hbjax.numerics.loop import PATIENCE
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.sizes import padded_count
from hbjax.numerics.trees import is_traced
from hbjax.results.snapshot import Snapshot
from hbjax.results.states import Viewpoint
from hbjax.support import checks
from hbjax.support.programs import COLD, program

Data = Traces | Iterable[ArrayLike | Sequence[Any]]


def as_traces(data: Data, dt: FrameTime) -> Traces:
    """`Traces` from what a user may pass, checked on the host."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"Expected traces, not a path. Read them first: hb.fit(hb.read({str(data)!r}), ...).")
    # Taking the leaves of `Traces` would pad them.
    if is_traced(vars(data) if isinstance(data, Traces) else data):
        raise TypeError(
            "This function searches on the host, so it cannot run under jit, vmap or grad. Use "
            "hb.empirical_bayes there, with a prior from hb.default_prior."
        )
    if checks.is_data_frame(data):
        frame: Any = data
        return Traces(frame, dt=dt)
    if hasattr(data, "columns") or hasattr(data, "keys"):
        raise TypeError(
            f"A {type(data).__name__} does not say which values form a trace. Pass a list of arrays."
        )
    if isinstance(data, Traces):
        # Built again, because a transformation may have replaced the arrays since they were checked.
        traces = data.replace() if dt is None else data.replace(dt=dt)
        if data.dt is not None and not np.allclose(traces._own_dt, data._own_dt, atol=0):
            raise ValueError(
                f"dt={dt} contradicts the traces' own dt={data.dt}. Set it once, where they are made."
            )
        return traces
    if isinstance(data, np.ndarray | jax.Array) and data.dtype != object:
        return Traces(data, dt=dt)
    return Traces.from_list(data, dt)


@program(COLD)
def rescale(distribution: HMMDistribution, shift: Array, scale: Array) -> HMMDistribution:
    """The same distribution for the signal shift + scale x."""
    return distribution.rescaled(shift, scale)


@program(COLD)
def describe_emissions(estimate: Estimate) -> tuple[Array, ...]:
    """The levels and noises of the posteriors, and the levels, spreads and noises of the priors."""
    own, prior = estimate.posterior.emission, estimate.prior.emission
    return own.level, own.noise, prior.level, prior.spread, prior.noise


@dataclasses.dataclass(frozen=True)
class Prepared:
    """Traces in standard units, ready for the loop. Empty traces pad them to a size that similar data share.

    Attributes:
        design: the model.
        survey: the units and the noise that its emission family found.
        noise_factor: that of `AbstractEmission`.
        problem: the model as the loop takes it.
        layout: the frames on their devices.
        overview: where the signal lies.
        num_frames, num_observed: how many frames the ensemble has, and how many of them were observed.
        num_entries: how many values each column has.
        group: the processes that share the fit.
        values: this process's traces, with NaN wherever nothing was observed.
        lengths: their lengths, with zero for a trace that has no observation.
        own: their numbers among the traces of all processes.
    """

    design: Design
    survey: Survey
    noise_factor: Float[np.ndarray, "*channels"]
    problem: Problem
    layout: Layout
    overview: Overview
    num_frames: int
    num_observed: int
    num_entries: Int[np.ndarray, "*columns"]
    group: ProcessGroup
    values: Ragged
    lengths: Int[np.ndarray, " traces"]
    own: Int[np.ndarray, " traces"]

    @property
    def num_chains(self) -> int:
        return len(self.problem.weights)

    @property
    def num_traces(self) -> int:
        """How many traces of the ensemble have an observation."""
        return int(np.count_nonzero(self.problem.weights)) // self.design.copies

    @property
    def own_chains(self) -> Int[np.ndarray, "traces copies"]:
        """The chains of this process's traces."""
        return self.own[:, None] + np.arange(0, self.num_chains, self.num_chains // self.design.copies)

    @property
    def chain_traces(self) -> Int[np.ndarray, " chains"]:
        """Each chain's trace. Padding is given the last one."""
        size = self.num_chains // self.design.copies
        return np.minimum(np.arange(self.num_chains) % size, len(self.overview.own) - 1)

    @property
    def trace_groups(self) -> Int[np.ndarray, " traces"]:
        """The known group of each trace, padding included."""
        copies = self.design.copies
        return np.asarray(self.problem.populations.owner)[: self.num_chains // copies] // copies

    @property
    def bound_offset(self) -> float:
        """What to add to a bound in standard units, to have it in the user's."""
        return -float(np.sum(self.num_entries * np.log(self.survey.scale) * self.design.family.emitted))

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale that lead from standard units back to the user's."""
        return self.number(self.survey.shift), self.number(self.survey.scale)

    @property
    def level_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for each channel of a level, in float64."""
        return self.design.family.level_units(self.survey.shift, self.survey.scale)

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
        owner, design = np.asarray(self.problem.populations.owner), self.design
        members = owner >= 0 if priors is None else np.isin(owner, priors)
        level_index = np.array(design.state_levels or range(design.num_states))
        return Viewpoint(members, level_index, *self.level_units, design.model == "hierarchical")

    def snapshot(self, estimate: Estimate) -> Snapshot:
        """What the host needs to know of an estimate, to decide on it or to report it."""
        prior, owner = estimate.prior, np.asarray(self.problem.populations.owner)
        level, noise, *priors = (np.array(part, float) for part in describe_emissions(estimate))
        prior_level, prior_spread, prior_noise = (part[owner] for part in priors)
        initial, counts = (
            np.asarray(estimate.sums.initial, float),
            np.asarray(estimate.sums.transition, float),
        )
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


def _problem(design: Design, nonempty: np.ndarray, min_noise: np.ndarray) -> Problem:
    groups = np.zeros(len(nonempty), np.int32)
    if design.groups is not None:
        groups[: len(design.groups.owner)] = design.groups.owner
    owner = np.add.outer(np.arange(design.copies, dtype=np.int32), design.copies * groups).ravel()
    return Problem(
        Populations(owner, np.isin(PARTS, design.share), design.copies),
        np.tile(nonempty, design.copies).astype(min_noise.dtype),
        min_noise,
        learn=np.True_ if design.model == "hierarchical" else None,
        shared=np.True_ if design.model == "shared" else None,
        tied=design.tied,
    )


def _survey(values: Ragged, design: Design, group: ProcessGroup) -> tuple[Survey, np.ndarray]:
    """The family's survey and noise factor. Those of several processes are averaged by their frames."""
    family, frames = design.family, values.flat[values.present]
    with group.together():
        own = family.survey(values.in_one_row(), design.num_levels)
    own_shift, own_scale, floor = (
        np.broadcast_to(np.asarray(part, float), family.frame_shape)
        for part in (own.shift, own.scale, own.min_noise)
    )
    shift = group.mean(own_shift, len(frames))
    scale = group.mean(own_scale + np.abs(own_shift - shift), len(frames))
    noise = group.mean(own.noise * np.ravel(own_scale / scale)[family.sources], len(frames))
    # The shift is rounded to the type of the data, so that the way back is the exact inverse.
    shift = shift.astype(values.dtype).astype(float)
    survey = Survey(shift, scale, noise, group.stack(floor * own_scale / scale).min(0))
    factor = family.noise_factor((frames - shift) / scale if frames.ndim > 1 else frames)
    return survey, group.mean(np.broadcast_to(factor, family.sources.shape), len(frames))


def prepare(
    traces: Traces, design: Design, group: ProcessGroup, least_traces: int = 0, room: Room | None = None
) -> Prepared:
    """Survey, standardise and lay out. All work that depends on the exact shapes is done in NumPy.

    Empty traces pad the ensemble to at least `least_traces`. `room` is as in `Layout`.
    """
    values = observed_values(traces)
    counts = count_observed(traces)
    lengths = np.where(counts > 0, values.lengths, 0).astype(np.int32)
    survey, noise_factor = _survey(values, design, group)
    values.flat[:] -= np.asarray(survey.shift, values.dtype)
    values.flat[:] /= np.asarray(survey.scale, values.dtype)

    all_lengths = group.concatenate(lengths)
    size = padded_count(max(len(all_lengths), least_traces))
    nonempty = np.pad(all_lengths > 0, (0, size - len(all_lengths)))
    return Prepared(
        design=design,
        survey=survey,
        noise_factor=noise_factor,
        problem=_problem(design, nonempty, np.array(survey.min_noise, values.dtype)),
        layout=Layout.of(values, lengths, size, design.copies, group, room),
        overview=Overview.of(values, design.family, design.outliers, group),
        num_frames=int(all_lengths.sum()),
        num_observed=int(group.concatenate(counts).sum()),
        num_entries=group.stack(np.sum(~np.isnan(values.flat), 0)).sum(0),
        group=group,
        values=values,
        lengths=lengths,
        own=group.own_rows(len(values)),
    )
