"""The user's traces as the jitted steps want them: checked, in standard units, and of a common size."""

import dataclasses
import functools
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from hbjax.analysis.design import Design
from hbjax.chains.lanes import Plan, plan_lanes, round_up
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.ascent import Problem
from hbjax.ensemble.expectation import PackedFrames
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.ensemble.traces import Frames, check_frame_time
from hbjax.families import Survey

Data = Traces | Iterable[ArrayLike]

OUTLYING_TAIL = 0.02
"""With outliers, no level is sought far beyond this quantile from either end of the data."""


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


def padded_values(traces: Traces) -> tuple[Float[np.ndarray, "traces frames"], np.ndarray]:
    """The values (NaN where unobserved) and the lengths, grown to sizes that similar data share."""
    values, mask, lengths = jax.device_get((traces.values, traces.mask, traces.lengths))
    longest = int(lengths.max())
    shape = round_up(len(values), 32, per_octave=1 if len(values) <= 128 else 2), round_up(longest, 128)
    padded = np.full(shape, np.nan, values.dtype)
    padded[: len(values), :longest] = np.where(mask, values, np.nan)[:, :longest]
    return padded, np.pad(lengths, (0, shape[0] - len(values)))


@dataclasses.dataclass(frozen=True)
class Prepared:
    """Traces in standard units, padded with empty traces.

    Attributes:
        design: the model.
        survey: the units and the noise that its emission family found.
        frames, problem: the data in the plain layout and in the tuned one, with a row for each chain.
        observations: all observed values, sorted. With outliers, these and the ranges are clipped.
        low, high: each chain's range.
    """

    design: Design
    survey: Survey
    frames: Frames
    problem: Problem
    observations: Float[np.ndarray, " observations"]
    low: Float[np.ndarray, " chains"]
    high: Float[np.ndarray, " chains"]

    @property
    def bound_offset(self) -> float:
        """What to add to a bound in standard units, to have it in the user's."""
        return -len(self.observations) * float(np.log(self.survey.scale))

    @property
    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the scale that lead from standard units back to the user's."""
        return self.number(self.survey.shift), self.number(self.survey.scale)

    def number(self, value: ArrayLike) -> np.ndarray:
        """A host value in the type of the fit."""
        return np.asarray(value, self.low.dtype)

    def to_standard_units(self, distribution: HMMDistribution) -> HMMDistribution:
        """A distribution over the user's signal as one over the standardised signal."""
        shift, scale = self.survey.shift, self.survey.scale
        typed = jax.tree.map(self.number, distribution)
        # In two steps: a large offset, once scaled, would have lost its last digits in float32.
        centred = rescale(typed, self.number(-shift), self.number(1))
        return rescale(centred, self.number(0), self.number(1 / scale))


rescale = jax.jit(HMMDistribution.rescaled)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _pack(frames: Frames, plan: Plan, blur: bool) -> PackedFrames:
    return PackedFrames(frames, plan, blur=blur)


def _populations(design: Design, num_rows: int) -> Populations:
    owner = np.repeat(np.arange(design.copies, dtype=np.int32), num_rows)
    if design.groups is not None:
        owner[: len(design.groups.owner)] = design.groups.owner
    return Populations(jax.device_put(owner), jax.device_put(np.isin(PARTS, design.share)), design.copies)


def prepare(traces: Traces, design: Design) -> Prepared:
    """Survey, standardise and pack. All work that depends on the exact shapes is done in NumPy."""
    values, lengths = padded_values(traces)
    survey = design.family.survey(values, design.num_levels)
    # Rounded to the type of the data, so that the way back is the exact inverse.
    survey = survey._replace(shift=float(values.dtype.type(survey.shift)))
    values = ((values - survey.shift) / survey.scale).astype(values.dtype)
    observations = np.sort(values[~np.isnan(values)])
    lengths = np.where(np.isnan(values).all(1), 0, lengths).astype(np.int32)
    populations = _populations(design, len(values))
    constants = (
        np.int32(lengths.sum()),
        values.dtype.type(survey.min_noise),
        np.bool_(design.model == "shared"),
    )

    values, lengths = np.tile(values, (design.copies, 1)), np.tile(lengths, design.copies)
    frames = Frames(*jax.device_put((np.nan_to_num(values), ~np.isnan(values), lengths)))
    plan = plan_lanes(len(values), values.shape[1] + design.blur, lengths + design.blur * (lengths > 0))
    num_frames, min_noise, shared = jax.device_put(constants)
    problem = Problem(
        _pack(frames, plan, design.blur), populations, num_frames, min_noise, shared, design.tied
    )
    low, high = (np.nan_to_num(extreme.reduce(values, 1)) for extreme in (np.fmin, np.fmax))
    if design.outliers:
        reach = np.quantile(observations, [OUTLYING_TAIL, 1 - OUTLYING_TAIL]) + np.array([-1, 1])
        low, high, observations = (np.clip(a, *reach).astype(values.dtype) for a in (low, high, observations))
    return Prepared(design, survey, frames, problem, observations, low, high)
