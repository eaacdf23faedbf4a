"""The user's traces as the jitted steps want them: checked, in standard units, and of a common size."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hbjax.analysis.design import Design
from hbjax.analysis.engine import Engine
from hbjax.analysis.pages import Pages
from hbjax.analysis.team import Team
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.ascent import Problem
from hbjax.ensemble.populations import PARTS, Populations
from hbjax.ensemble.traces import check_frame_time
from hbjax.families import Survey
from hbjax.numerics.sizes import round_up

Data = Traces | Iterable[ArrayLike]

OUTLYING_TAIL = 0.02
"""With outliers, no level is sought far beyond this quantile from either end of the data."""

NUM_QUANTILES = 4096
"""Several processes tell each other this many quantiles of their values, and not the values."""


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


def observed_values(traces: Traces) -> tuple[Float[np.ndarray, "traces frames"], Int[np.ndarray, " traces"]]:
    """The values, with NaN wherever nothing was observed, and the lengths."""
    values, mask, lengths = map(np.asarray, (traces.values, traces.mask, traces.lengths))
    longest = max(lengths.max(), 1)
    return np.where(mask[:, :longest], values[:, :longest], np.nan), lengths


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
        observations: evenly spaced quantiles of the ensemble's values. With outliers, these and the ranges
            are clipped.
        num_observed: how many values there are.
        low, high: each chain's range.
    """

    design: Design
    survey: Survey
    values: Float[np.ndarray, "traces frames"]
    lengths: Int[np.ndarray, " traces"]
    engine: Engine
    observations: Float[np.ndarray, " observations"]
    num_observed: int
    low: Float[np.ndarray, " chains"]
    high: Float[np.ndarray, " chains"]

    @property
    def problem(self) -> Problem:
        return self.engine.problem

    @property
    def bound_offset(self) -> float:
        """What to add to a bound in standard units, to have it in the user's."""
        return -self.num_observed * float(np.log(self.survey.scale))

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


def _populations(design: Design, num_rows: int) -> Populations:
    owner = np.repeat(np.arange(design.copies, dtype=np.int32), num_rows)
    if design.groups is not None:
        owner[: len(design.groups.owner)] = design.groups.owner
    return Populations(owner, np.isin(PARTS, design.share), design.copies)


def _survey(
    values: np.ndarray, design: Design, team: Team, shares: Float[np.ndarray, " processes"]
) -> Survey:
    """The processes' surveys, averaged by their shares of the frames."""
    with team.together():
        own = design.family.survey(values, design.num_levels)
    shifts, scales, noises, floors = team.stack(np.array(own, float)).T
    scale = shares @ (scales + np.abs(shifts - shares @ shifts))
    # The shift is rounded to the type of the data, so that the way back is the exact inverse.
    shift = values.dtype.type(shares @ shifts)
    return Survey(
        *map(float, (shift, scale, shares @ (noises * scales / scale), min(floors * scales / scale)))
    )


def _quantiles(values: np.ndarray, team: Team, shares: Float[np.ndarray, " processes"]) -> np.ndarray:
    """The observed values in order or, among several processes, their quantiles."""
    own = np.sort(values[~np.isnan(values)])
    if team.size == 1:
        return own
    fractions = np.linspace(0, 1, NUM_QUANTILES)
    tables = team.stack(own[np.round(fractions * (len(own) - 1)).astype(int)]).ravel()
    return np.quantile(tables, fractions, weights=np.repeat(shares, NUM_QUANTILES), method="inverted_cdf")


def prepare(traces: Traces, design: Design, team: Team) -> Prepared:
    """Survey, standardise and pack. All work that depends on the exact shapes is done in NumPy."""
    values, lengths = observed_values(traces)
    counts = np.sum(~np.isnan(values), 1)
    lengths = np.where(counts > 0, lengths, 0).astype(np.int32)
    observed, frames, sizes = team.stack(np.array([counts.sum(), lengths.sum(), len(values)], np.int64)).T
    survey = _survey(values, design, team, observed / observed.sum())
    values -= survey.shift
    values /= survey.scale
    observations = _quantiles(values, team, observed / observed.sum())

    size = padded_count(int(sizes.max()))

    def per_chain(array: np.ndarray, fill: int) -> np.ndarray:
        return np.tile(np.pad(array, (0, size - len(array)), constant_values=fill), design.copies)

    rows = per_chain(np.where(lengths > 0, np.arange(len(values)), -1), -1)
    problem = Problem(
        _populations(design, size), rows >= 0, np.array(survey.min_noise, values.dtype), design.tied
    )
    pages = Pages.of(values, lengths, team.local)
    engine = Engine(problem, pages, rows, int(frames.sum()), design.model == "shared", team, team.alone())
    low, high = (per_chain(np.nan_to_num(extreme.reduce(values, 1)), 0) for extreme in (np.fmin, np.fmax))
    if design.outliers:
        reach = np.quantile(observations, [OUTLYING_TAIL, 1 - OUTLYING_TAIL]) + np.array([-1, 1])
        low, high, observations = (np.clip(a, *reach).astype(values.dtype) for a in (low, high, observations))
    return Prepared(design, survey, values, lengths, engine, observations, int(observed.sum()), low, high)
