"""Checks of the traces that a model is to be fitted to, and the masking of frames that it cannot use."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.traces import FrameTime, observed_frames, observed_values, without_frames
from hbjax.families import AbstractEmission
from hbjax.families.choosing import first_refused, name_of
from hbjax.families.survey import MEDIAN_NORMAL_GAP
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import is_traced
from hbjax.support import checks
from hbjax.support.notes import Note
from hbjax.support.text import count, listed, some_names

Data = Traces | Iterable[ArrayLike | Sequence[Any]]
"""What a user may pass as traces."""

NOTHING_OBSERVED = "No trace has an observed frame: every value is NaN, masked or padding. Check the input."

MIN_CONSTANT_RUN = 10
"""A value is stuck if it fills this many frames in a row somewhere."""

MAX_CHANCE_REPEATS = 0.05
"""If the other frames repeat more often than this, the signal is discrete and no value counts as stuck."""

MIN_CLIPPED = 0.01
"""A signal counts as clipped if this share of its frames lie on its extreme. Fewer change no result."""

PILE_UP = 5
"""They must also be this many times as many as those on the next value."""

APPROACH, MIN_APPROACHES = 2.0, 0.25
"""And the frame before a run of them must lie within this many noises, in this share of the runs."""

NO_LIMIT = 1e3
"""On a side that is not clipped, the limit lies this many noises beyond the data."""

Clipping = tuple[float, float, float]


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


@jax.jit
def is_proper(distribution: HMMDistribution) -> Bool[Array, ""]:
    """Whether its parameters and its normalisers are all finite."""
    parts = jax.tree.leaves(distribution) + [block.log_partition() for block in distribution.blocks]
    return jnp.stack([jnp.isfinite(part).all() for part in parts]).all()


def check_distribution(name: str, distribution: Any, num_states: int) -> None:
    """Refuse anything but one proper prior with this many states."""
    if not isinstance(distribution, HMMDistribution):
        raise TypeError(
            f"{name} must be an hb.HMMDistribution, such as fit.prior; got {type(distribution).__name__}."
        )
    if distribution.batch_shape:
        raise ValueError(
            f"{name} has leading shape {distribution.batch_shape}. Pass one prior for all traces."
        )
    if distribution.num_states != num_states:
        raise ValueError(
            f"{name} has {distribution.num_states} states but num_states is {num_states}. Make them agree."
        )
    if not is_proper(distribution):
        raise ValueError(
            f"{name} is not a distribution. Its parameters must be finite, and all but the means positive. "
            "Only a Dirichlet may hold zeros, which forbid."
        )


def scheme_of(distribution: HMMDistribution) -> Scheme | None:
    """A distribution's shared levels and forbidden jumps, or None if it has neither."""
    allowed = np.asarray(distribution.transition.concentration) != 0
    plain = distribution.state_levels is None and (allowed | np.eye(len(allowed), dtype=bool)).all()
    return None if plain else Scheme(distribution.level_index.tolist(), allowed)


def _without_unusable(traces: Traces, family: AbstractEmission) -> Traces:
    """The traces without the frames that lack a column which the family needs, and with a note of them."""
    if not traces.partial:
        return traces
    lost = traces._unpadded("mask").flat & ~family.usable(~np.isnan(traces._unpadded("values").flat))
    if not lost.any():
        return traces
    frames = count(int(lost.sum()), "frame")
    note = Note("data", f"Treated as missing: {frames} without a column that {name_of(family)} needs.")
    return without_frames(traces, lost, note)


def usable_traces(traces: Traces, family: AbstractEmission, *, needs_variation: bool) -> Traces:
    """The traces without the frames that the family cannot use.

    It refuses traces that the family cannot have produced, or that nothing can be learned from.
    """
    traces = _without_unusable(traces, family)
    seen = observed_frames(traces)
    if seen.size == 0:
        raise ValueError(NOTHING_OBSERVED)
    if refused := first_refused(family, seen):
        mask = traces._unpadded("mask")
        place = np.flatnonzero(mask.flat)[refused[0]]
        trace = mask.owner[place]
        frame = mask.time[place]
        raise ValueError(
            f"Frame {frame} of trace {traces.names[trace] if traces.names else trace} {refused[1]}"
        )
    if (empty := np.ravel(np.isnan(seen).all(0))).any():
        raise ValueError(f"Column {np.argmax(empty)} has no observed value. Leave it out.")
    constant = np.ravel(np.nanmin(seen, 0) == np.nanmax(seen, 0))
    if needs_variation and (constant.all() or np.any(constant & family.continuous.ravel())):
        column = int(np.argmax(constant & (family.continuous.ravel() | constant.all())))
        which = f"The data are constant in column {column}" if seen.ndim > 1 else "The data are constant"
        raise ValueError(
            f"{which}: every observed frame equals {np.ravel(np.nanmin(seen, 0))[column]:g}, so there is no "
            "noise to estimate and no state to find. Check that this is the right signal."
        )
    if np.isnan(family.signal(seen)).all(0).any():
        raise ValueError("No frame has a signal, as when every total is zero. Check the columns.")
    return traces


def _holds_stuck_value(row: Float[np.ndarray, "1 cells"]) -> Bool[np.ndarray, "1 cells"]:
    """Which cells hold a stuck value. NaN stands for missing frames, and parts the traces."""
    values = row[0]
    repeats: np.ndarray = values[1:] == values[:-1]
    starts = np.lib.stride_tricks.sliding_window_view(repeats, MIN_CONSTANT_RUN - 1).all(-1)
    stuck = np.isin(values, np.unique(values[np.flatnonzero(starts)]))
    rest = ~np.isnan(values) & ~stuck
    pairs = rest[1:] & rest[:-1]
    return stuck[None] & (pairs.sum() >= MIN_CONSTANT_RUN and repeats[pairs].mean() <= MAX_CHANCE_REPEATS)


def _runs(is_marked: Ragged) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of marked frames begins, and its length. None goes on from one trace into the next."""
    marked = is_marked.flat
    begins = marked & ((is_marked.time == 0) | ~np.roll(marked, 1))
    return np.flatnonzero(begins), np.bincount(np.cumsum(begins)[marked])[1:]


def find_clipping(traces: Traces) -> Clipping | None:
    """The limits at which a signal of one channel was clipped, and its noise. None if it was not.

    Many frames then have exactly the extreme value, and the signal reaches it from nearby. It would fall from
    afar to a zero that stands for padding or for a dark dye.
    """
    frames = observed_values(traces)
    values = frames.flat.astype(float)
    extremes = np.nanmin(values), np.nanmax(values)
    changes = np.abs(np.diff(np.where(np.isin(values, extremes), np.nan, values)))[frames.time[1:] > 0]
    changes = changes[~np.isnan(changes)]
    if not len(changes) or not (noise := np.median(changes) / MEDIAN_NORMAL_GAP) > 0:
        return None
    limits = []
    for extreme, side in zip(extremes, (-1, 1), strict=True):
        is_extreme = values == extreme
        distances = np.abs(values - extreme)
        # On a grid, as with counts, the next value is about as frequent.
        num_next = np.sum(distances == np.nanmin(distances[~is_extreme]))
        starts, _ = _runs(frames.like(is_extreme))
        is_near = distances[starts[frames.time[starts] > 0] - 1] < APPROACH * noise
        is_clipped = is_extreme.sum() >= max(
            MIN_CLIPPED * frames.present.sum(), PILE_UP * num_next
        ) and is_near.sum() >= max(MIN_CONSTANT_RUN, MIN_APPROACHES * len(starts))
        limits.append(float(extreme if is_clipped else extreme + side * NO_LIMIT * noise))
    return (limits[0], limits[1], float(noise)) if np.isin(limits, extremes).any() else None


def clipping_note(traces: Traces, clipping: Clipping) -> Note:
    values = observed_frames(traces)
    sizes = {limit: int(np.sum(values == limit)) for limit in clipping[:2]}
    where = listed([f"{count(size, 'frame')} at {limit:g}" for limit, size in sizes.items() if size])
    statement = f"The signal is clipped, so {where} count only as lying at or beyond that value."
    return Note("data", statement, "If they are exact, set `keep_constant`.")


def _padding_at(frames: Ragged, limit: float) -> Bool[np.ndarray, " frames"]:
    """The runs at a limit that end their traces, and are far longer than any within a trace."""
    starts, sizes = _runs(frames.like(frames.flat == limit))
    is_last = frames.time[starts] + sizes == frames.lengths[frames.owner[starts]]
    is_long = sizes > max(2 * sizes[~is_last].max(initial=0), MIN_CONSTANT_RUN)
    is_padding = np.zeros(len(frames.flat), bool)
    for start, size in zip(starts[is_last & is_long], sizes[is_last & is_long], strict=True):
        is_padding[start : start + size] = True
    return is_padding


def mask_constant_runs(
    traces: Traces, continuous: Bool[np.ndarray, "*columns"], clipping: Clipping | None = None
) -> Traces:
    """The traces without each frame that has a stuck value in a `continuous` column, and a note of it.

    Zero padding and a dark dye written as 0 give such runs. A run has no noise, so it has
    unbounded precision, and one such trace would pull the ensemble's level for a state onto itself. Frames at
    a limit of the `clipping` are kept, unless they pad a trace.
    """
    frames = observed_values(traces)
    if frames.longest < MIN_CONSTANT_RUN:
        return traces
    values = frames.flat.reshape(len(frames.flat), -1)
    is_stuck = np.zeros(values.shape, bool)
    limits = clipping[:2] if clipping else ()
    unclipped = np.where(np.isin(values, limits), np.nan, values) if limits else values
    for column in np.flatnonzero(continuous):
        is_stuck[:, column] = frames.like(unclipped[:, column]).through(_holds_stuck_value).flat
    for limit in limits:
        is_stuck[:, 0] |= _padding_at(frames, limit)
    if not is_stuck.any():
        return traces
    lost = np.any(is_stuck, axis=1)
    stuck_values = np.unique(values[is_stuck])
    shown = ", ".join(f"{value:g}" for value in stuck_values[:3]) + ", ..." * (len(stuck_values) > 3)
    where = some_names(traces.names, np.unique(frames.owner[lost]))
    what = f"{count(int(lost.sum()), 'frame')} stuck at a constant value ({shown}) in {where}"
    note = Note("data", f"Treated as missing: {what}.", "If that is signal, set `keep_constant`.")
    return without_frames(traces, lost, note)
