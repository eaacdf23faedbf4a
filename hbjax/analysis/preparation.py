"""The user's traces as the jitted steps want them: checked, in standard units, and of a common size."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hbjax.analysis.design import Design
from hbjax.analysis.engine import Engine
from hbjax.analysis.overview import Overview
from hbjax.analysis.pages import Pages
from hbjax.analysis.team import Team
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.ascent import Problem
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.families import Survey
from hbjax.numerics.checks import check_frame_time
from hbjax.numerics.sizes import round_up
from hbjax.numerics.trees import align, is_observed

Data = Traces | Iterable[ArrayLike | Sequence[Any]]


def as_traces(data: Data, dt: float | None) -> Traces:
    """`Traces` from what a user may pass, checked on the host."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"Expected traces, not a path. Read them first: hb.fit(hb.read({str(data)!r}), ...).")
    if hasattr(data, "columns") or hasattr(data, "keys"):
        raise TypeError(
            f"A {type(data).__name__} does not say which values form a trace. Pass a list of arrays."
        )
    if isinstance(data, Traces):
        if dt is not None and data.dt is not None and not np.isclose(check_frame_time(dt), data.dt, atol=0):
            raise ValueError(
                f"dt={dt} contradicts the traces' own dt={data.dt}. Set it once, where they are made."
            )
        dt = data.dt if dt is None else dt
        # Built again, because a transformation may have replaced the arrays since they were checked.
        return data.replace(dt=dt)
    if isinstance(data, np.ndarray | jax.Array) and data.dtype != object:
        return Traces(data, dt=dt)
    return Traces.from_list(data, dt)


def observed_values(
    traces: Traces,
) -> tuple[Float[np.ndarray, "traces frames ..."], Int[np.ndarray, " traces"]]:
    """The values, with NaN wherever nothing was observed, and the lengths."""
    values, mask, lengths = map(np.asarray, (traces.values, traces.mask, traces.lengths))
    longest = max(lengths.max(), 1)
    return np.where(align(mask[:, :longest], values), values[:, :longest], np.nan), lengths


def padded_count(num_traces: int) -> int:
    """A number of traces that similar data share."""
    return round_up(num_traces, 32, per_octave=1 if num_traces <= 128 else 2)


@dataclasses.dataclass(frozen=True)
class Prepared:
    """Traces in standard units. The chains are padded with empty ones.

    Attributes:
        design: the model.
        survey: the units and the noise that its emission family found.
        values, lengths: this process's traces, with NaN wherever nothing was observed.
        engine: takes steps on them.
        overview: where their signal lies.
        num_observed: how many frames were observed.
    """

    design: Design
    survey: Survey
    values: Float[np.ndarray, "traces frames ..."]
    lengths: Int[np.ndarray, " traces"]
    engine: Engine
    overview: Overview
    num_observed: int

    @property
    def problem(self) -> Problem:
        return self.engine.problem

    @property
    def bound_offset(self) -> float:
        """What to add to a bound in standard units, to have it in the user's."""
        return -self.num_observed * float(np.sum(np.log(self.survey.scale)))

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale that lead from standard units back to the user's."""
        return self.number(self.survey.shift), self.number(self.survey.scale)

    @property
    def level_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for each channel of a level, in float64."""
        sources = self.design.family.sources
        return np.ravel(self.survey.shift)[sources], np.ravel(self.survey.scale)[sources]

    def number(self, value: ArrayLike) -> np.ndarray:
        """A host value in the type of the fit."""
        return np.asarray(value, self.values.dtype)

    def to_standard_units(self, distribution: HMMDistribution) -> HMMDistribution:
        """A distribution over the user's signal as one over the standardised signal."""
        shift, scale = self.survey.shift, self.survey.scale
        typed = jax.tree.map(self.number, distribution)
        # In two steps: a large offset, once scaled, would have lost its last digits in float32.
        centred = rescale(typed, self.number(-shift), self.number(1))
        return rescale(centred, self.number(0), self.number(1 / scale))


rescale = jax.jit(HMMDistribution.rescaled)


def _populations(design: Design, num_rows: int) -> Populations:
    owner = np.repeat(np.arange(design.copies, dtype=np.int32), num_rows)
    if design.groups is not None:
        owner[: len(design.groups.owner)] = design.groups.owner
    return Populations(owner, np.isin(PARTS, design.share), design.copies)


def _survey(
    values: np.ndarray, design: Design, team: Team, shares: Float[np.ndarray, " processes"]
) -> tuple[Survey, np.ndarray]:
    """The processes' surveys and noise factors, averaged by their shares of the frames."""
    family = design.family
    with team.together():
        own = *family.survey(values, design.num_levels), family._noise_factor(values[is_observed(values)])
    columns, channels = family.frame_shape, family.sources.shape
    shifts, scales, noises, floors, factors = (
        team.stack(np.broadcast_to(np.asarray(part, float), shape))
        for part, shape in zip(own, (columns, columns, channels, columns, channels), strict=True)
    )

    def mean(each: np.ndarray) -> np.ndarray:
        return np.tensordot(shares, each, 1)

    scale = mean(scales + np.abs(shifts - mean(shifts)))
    noise = mean(noises * (scales / scale).reshape(team.size, -1)[:, family.sources])
    # The shift is rounded to the type of the data, so that the way back is the exact inverse.
    shift = mean(shifts).astype(values.dtype).astype(float)
    return Survey(shift, scale, noise, np.min(floors * scales / scale, 0)), mean(factors)


def prepare(traces: Traces, design: Design, team: Team) -> Prepared:
    """Survey, standardise and pack. All work that depends on the exact shapes is done in NumPy."""
    values, lengths = observed_values(traces)
    counts = np.sum(is_observed(values), 1)
    lengths = np.where(counts > 0, lengths, 0).astype(np.int32)
    observed, frames, sizes = team.stack(np.array([counts.sum(), lengths.sum(), len(values)], np.int64)).T
    shares, size = observed / observed.sum(), padded_count(int(sizes.max()))
    survey, noise_factor = _survey(values, design, team, shares)
    values -= np.asarray(survey.shift, values.dtype)
    values /= np.asarray(survey.scale, values.dtype)

    def per_chain(array: np.ndarray, fill: int) -> np.ndarray:
        padding = np.full((size - len(array), *array.shape[1:]), fill, array.dtype)
        return np.concatenate([array, padding] * design.copies)

    overview = Overview.of(values, design.family, design.outliers, per_chain, team, shares)
    rows = per_chain(np.where(lengths > 0, np.arange(len(values)), -1), -1)
    min_noise, noise_factor = (np.array(part, values.dtype) for part in (survey.min_noise, noise_factor))
    problem = Problem(_populations(design, size), rows >= 0, min_noise, noise_factor, design.tied)
    pages = Pages.of(values, lengths, team.local)
    engine = Engine(problem, pages, rows, int(frames.sum()), design.model == "shared", team, team.alone())
    return Prepared(design, survey, values, lengths, engine, overview, int(observed.sum()))
