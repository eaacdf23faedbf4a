"""The user's traces as the jitted steps want them: checked, in standard units, and of a common size."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hbjax.chains.lanes import Plan, plan_lanes, round_up
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.ascent import Problem
from hbjax.ensemble.expectation import PackedFrames
from hbjax.ensemble.traces import Frames, check_frame_time
from hbjax.families import AbstractEmission, Survey

Data = Traces | Iterable[ArrayLike]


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
        return Traces(data.values, data.mask, data.lengths, dt, names=data.names, notes=data.notes)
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
        family: the emission family.
        survey: the units and the noise that it found.
        frames, problem: the data in the plain layout and in the tuned one.
        observations: all observed values, sorted.
        low, high: each trace's range.
    """

    family: type[AbstractEmission]
    survey: Survey
    frames: Frames
    problem: Problem
    observations: Float[np.ndarray, " observations"]
    low: Float[np.ndarray, " traces"]
    high: Float[np.ndarray, " traces"]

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
        centred = rescale(typed, self.number(-shift), self.number(1))
        return rescale(centred, self.number(0), self.number(1 / scale))


@jax.jit
def rescale(distribution: HMMDistribution, shift: Array, scale: Array) -> HMMDistribution:
    """The same distribution for the signal shift + scale x."""
    return eqx.tree_at(lambda d: d.emission, distribution, distribution.emission.rescaled(shift, scale))


@functools.partial(jax.jit, static_argnums=1)
def _pack(frames: Frames, plan: Plan) -> tuple[PackedFrames, Array]:
    return PackedFrames(frames, plan), jnp.sum(frames.lengths)


def prepare(traces: Traces, family: Any, num_states: int, *, shared: bool, tied: bool) -> Prepared:
    """Survey, standardise and pack. All work that depends on the exact shapes is done in NumPy."""
    values, lengths = padded_values(traces)
    survey = family.survey(values, num_states)
    # Rounded to the type of the data, so that the way back is the exact inverse.
    survey = survey._replace(shift=float(values.dtype.type(survey.shift)))
    values = ((values - survey.shift) / survey.scale).astype(values.dtype)
    mask = ~np.isnan(values)
    lengths = np.where(mask.any(1), lengths, 0).astype(np.int32)
    frames = Frames(*jax.device_put((np.nan_to_num(values), mask, lengths)))
    packed, num_frames = _pack(frames, plan_lanes(len(values), values.shape[1], lengths))
    min_noise, pooled = jax.device_put((values.dtype.type(survey.min_noise), np.bool_(shared)))
    problem = Problem(packed, num_frames, min_noise, pooled, tied)
    low, high = (np.nan_to_num(extreme.reduce(values, 1)) for extreme in (np.fmin, np.fmax))
    return Prepared(family, survey, frames, problem, np.sort(values[mask]), low, high)
