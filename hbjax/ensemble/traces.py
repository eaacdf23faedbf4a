"""An ensemble of time series.

JAX needs them padded to one length, which can take far more memory than the frames do. So traces that come
from files or from a list are kept end to end, and are padded only when their arrays are asked for.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hbjax.ensemble.trace_arrays import as_channel, as_entries, checked_padded, checked_ragged, real_array
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import align
from hbjax.support.checks import (
    check_frame_times,
    check_whole_number,
    is_data_frame,
    per_frame,
)
from hbjax.support.devices import on_host_unrounded
from hbjax.support.notes import Note, as_notes, without_kind

FrameTime = float | Sequence[float] | np.ndarray | None

CHANNELS = ("donor", "acceptor", "alex")

_PADDING: dict[str, Any] = {"values": 0, "mask": False, **dict.fromkeys(CHANNELS, np.nan)}
"""The arrays that have an entry for each frame, and what fills them up."""

_LEAVES = ("values", "mask", "lengths", "dt", *CHANNELS, "frame_times")
_STATIC = ("names", "notes", "label", "partial", "_metadata")


def _read_data_frame(values: Any, dt: Any) -> Traces | None:
    """None unless the values are a data frame that is more than a matrix."""
    if not is_data_frame(values):
        return None
    # The one place where the core turns to a reader, and only once it has been given a table.
    from hbjax.tables.data_frames import pool_of_frame

    pool = pool_of_frame(values, dt)
    return pool and traces_of(pool, [recording.name for recording in pool.recordings])


def traces_of(pool: Any, names: Sequence[str]) -> Traces:
    """The traces of a reader's `Pool`. It gives up its signals, so that they are not held twice."""
    traces = Traces.from_list(pool.signals, pool.dt, names=names, notes=pool.notes, label=pool.label)
    pool.signals.clear()
    traces = traces.replace(metadata=pool.metadata) if pool.metadata else traces
    channels = {name: [getattr(recording, name) for recording in pool.recordings] for name in CHANNELS}
    return with_channels(traces, **channels)


def _empty_bins(mask: Ragged, donor: np.ndarray, acceptor: np.ndarray) -> Bool[np.ndarray, " frames"]:
    """The frames that are missing only because no photon was counted in them, so that they have no ratio."""
    counts = np.stack([donor[mask.flat], acceptor[mask.flat]])
    if np.any((counts < 0) | (counts % 1 > 0)):
        return np.zeros_like(mask.flat)
    # The nearest frames with photons on either side, which count only within the same trace.
    place = np.arange(len(donor))
    lit = donor + acceptor > 0
    before = np.maximum.accumulate(np.where(lit, place, 0))
    after = np.minimum.accumulate(np.where(lit, place, len(place) - 1)[::-1])[::-1]
    owner = mask.owner
    has_before, has_after = (lit[near] & (owner[near] == owner) for near in (before, after))
    # A run of empty bins stays hidden if it adjoins a frame with photons that the user hid.
    hidden = (has_before & ~mask.flat[before]) | (has_after & ~mask.flat[after])
    # Where every other frame is bright, the zeros at the end of a trace only pad it.
    is_dim = np.any(counts.sum(0) <= 2)
    return (donor == 0) & (acceptor == 0) & ~hidden & (has_after | (is_dim & has_before))


@final
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Traces:
    """A set of N time series, padded to a common length of T frames.

    `hb.read` makes one from files, and `Traces.from_list` from arrays of unequal lengths. It is a pytree, so
    it passes through `jit` and `grad`. `len(traces)` is N, and each argument is also an attribute.

    A missing frame has no value but still takes time. Padding, the frames from a trace's length on, counts
    for nothing and may hold any value. A frame that lacks only some of its columns is observed, and has NaN
    in those. Elsewhere the stored `values` have 0 in place of NaN, so read them with `mask` or `to_list`.

    Traces from files or from a list are padded only when an array such as `values` is asked for, or when JAX
    transforms them. Reading, fitting and saving them takes memory for their frames alone.

    Args:
        values: the padded signal, `[N, T]` or `[N, T, columns]`, in which NaN means missing. It may also be a
            data frame as `hb.read` takes it.
        mask: True where a frame was observed, `[N, T]`. None means wherever it is not NaN.
        lengths: the number of frames in each trace, `[N]`. None ends a trace at its last observed frame.
        dt: the frame time in seconds, one for all traces or `[N]`. None means that it is not known.
        names: a name for each trace, or an empty sequence.
        notes: remarks on what was assumed or masked in preparing the data. A fit's summary repeats them.
        label: what the signal is, with its unit, for the axes of figures.
        donor: the donor intensity behind a FRET signal, `[N, T]`, or None. It is kept, and not fitted.
        acceptor: the acceptor intensity, `[N, T]`. Give it if and only if `donor` is given.
        alex: the acceptor intensity under its own laser, `[N, T]`, or None if the lasers did not alternate.
        metadata: what is known of the traces, as a mapping from a name to N entries, each a number, a text or
            None. Rate laws read their covariates here unless they are given.

    Attributes:
        frame_times: each trace's frame time in seconds, `[N]`, if they differ, and otherwise None. If they
            differ, `dt` is the shortest.
        partial: whether some frames may lack some of their columns.

    Example:
        >>> import hbjax as hb
        >>> nan = float("nan")
        >>> traces = hb.Traces([[0.3, nan, 0.7, 0.7], [0.7, 0.3, nan, nan]], dt=0.1)
        >>> print(traces.lengths)
        [4 2]
        >>> print(traces.mask)
        [[ True False  True  True]
         [ True  True False False]]
    """

    lengths: Int[Array, " traces"]
    dt: float | None
    names: tuple[str, ...]
    notes: tuple[Note, ...]
    label: str
    frame_times: Float[np.ndarray, " traces"] | None
    partial: bool
    _metadata: tuple[tuple[str, tuple], ...]
    # Each of `_PADDING`, or None. Either all are `Ragged` or all are padded.
    _arrays: dict[str, Any]

    def __init__(
        self,
        values: Float[ArrayLike, "traces frames ..."],
        mask: Bool[ArrayLike, "traces frames"] | None = None,
        lengths: Int[ArrayLike, " traces"] | None = None,
        dt: FrameTime = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
        label: str = "Signal",
        donor: Float[ArrayLike, "traces frames"] | None = None,
        acceptor: Float[ArrayLike, "traces frames"] | None = None,
        alex: Float[ArrayLike, "traces frames"] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        given: dict[str, Any] = dict(zip(_PADDING, (values, mask, donor, acceptor, alex), strict=True))
        if mask is None and lengths is None and (table := _read_data_frame(values, dt)) is not None:
            given = table._arrays
            dt = table.dt if dt is None else dt
            names = names or table.names
            notes = (*table.notes, *notes)
            label = table.label if label == "Signal" else label
            metadata = table.metadata | dict(metadata or {})
        if (given["donor"] is None) != (given["acceptor"] is None):
            raise ValueError("Only one of donor and acceptor was given. Give both, or neither.")
        channels = {name: given[name] for name in CHANNELS}
        if isinstance(given["values"], Ragged):
            arrays, lengths, partial = checked_ragged(given["values"], given["mask"])
        else:
            arrays, lengths, partial = checked_padded(given["values"], given["mask"], lengths, channels)
        num_traces = np.shape(lengths)[0]
        if len(names) not in (0, num_traces):
            raise ValueError(f"There are {num_traces} traces but {len(names)} names. Give one name each.")
        shortest_dt, frame_times = check_frame_times(dt, num_traces)
        vars(self).update(
            lengths=lengths,
            dt=shortest_dt,
            names=tuple(map(str, names)),
            notes=as_notes(notes, "data"),
            label=str(label),
            frame_times=frame_times,
            partial=partial,
            _metadata=tuple(as_entries(*item, num_traces) for item in (metadata or {}).items()),
            _arrays=arrays | {name: as_channel(channel) for name, channel in channels.items()},
        )

    @classmethod
    def _unchecked(cls, **fields: Any) -> Traces:
        """Traces with exactly these fields, which a transformation or a saved file supplies."""
        traces = object.__new__(cls)
        vars(traces).update(fields)
        return traces

    def _padded(self, name: str) -> Any:
        array = self._arrays[name]
        if not isinstance(array, Ragged):
            return array
        # The result is kept, so it must be no tracer, even if it is first asked for under `jit`.
        with jax.ensure_compile_time_eval():
            return on_host_unrounded(array.padded(_PADDING[name]))

    def _unpadded(self, name: str) -> Ragged:
        array = self._arrays[name]
        return array if isinstance(array, Ragged) else Ragged.of_padded(array, self.lengths)

    @functools.cached_property
    def values(self) -> Float[Array, "traces frames ..."]:
        """The padded signal, `[N, T]` or `[N, T, columns]`."""
        return self._padded("values")

    @functools.cached_property
    def mask(self) -> Bool[Array, "traces frames"]:
        """True where a frame was observed, `[N, T]`."""
        return self._padded("mask")

    @functools.cached_property
    def donor(self) -> Float[Array, "traces frames"] | None:
        """The donor intensity behind a FRET signal, `[N, T]`, or None."""
        return self._padded("donor")

    @functools.cached_property
    def acceptor(self) -> Float[Array, "traces frames"] | None:
        """The acceptor intensity, `[N, T]`, or None."""
        return self._padded("acceptor")

    @functools.cached_property
    def alex(self) -> Float[Array, "traces frames"] | None:
        """The acceptor intensity under its own laser, `[N, T]`, or None."""
        return self._padded("alex")

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of `values`, without padding them."""
        values = self._arrays["values"]
        if isinstance(values, Ragged):
            return len(values), values.longest, *values.flat.shape[1:]
        return values.shape

    @property
    def _dtype(self) -> np.dtype:
        return self._arrays["values"].dtype

    @property
    def _has_channels(self) -> bool:
        return self._arrays["donor"] is not None

    @classmethod
    def from_list(
        cls,
        arrays: Iterable[ArrayLike | Sequence[Any]],
        dt: FrameTime = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
        label: str = "Signal",
    ) -> Traces:
        """Make traces from one array for each.

        Args:
            arrays: each trace's signal, `[frames]` or `[frames, columns]`, of any length. NaN means missing.
            dt: the frame time in seconds, one for all traces or `[N]`. None means that it is not known.
            names: a name for each trace, or an empty sequence.
            notes: remarks on how the data were prepared. A fit's summary repeats them.
            label: what the signal is, with its unit, for the axes of figures.

        Returns:
            The traces, whose `lengths` are those of the arrays.
        """
        rows = [real_array(array, f"Trace {n}") for n, array in enumerate(arrays)]
        if not rows:
            raise ValueError("There are no traces. Pass a list with at least one array.")
        for n, row in enumerate(rows):
            if row.ndim == 0:
                raise ValueError(f"Trace {n} is a single number, not an array. For one trace y, pass [y].")
            if row.shape[1:] != rows[0].shape[1:]:
                raise ValueError(
                    f"Trace {n} has shape {row.shape} but trace 0 has {rows[0].shape}. "
                    "Traces may differ only in their first axis, which is time."
                )
        values: Any = Ragged.of_rows(rows)
        return cls(values, dt=dt, names=names, notes=notes, label=label)

    def replace(self, **changes: Any) -> Traces:
        """Make a copy with some of the constructor's arguments changed, and check it again.

        Args:
            **changes: any arguments of `Traces`, such as `dt=0.1`. The rest keep their values, so new
                `values` keep the present `mask` and `lengths`.

        Returns:
            The new traces.
        """
        changed = [changes[name] for name in _PADDING if changes.get(name) is not None]
        stays_ragged = (
            isinstance(self._arrays["values"], Ragged)
            and "lengths" not in changes
            and all(isinstance(array, Ragged) for array in changed)
        )
        if stays_ragged:
            arrays = self._arrays
        else:
            arrays = {name: getattr(self, name) for name in (*_PADDING, "lengths") if name not in changes}
            for name, array in changes.items():
                if isinstance(array, Ragged):
                    changes[name] = array.padded(_PADDING[name], self._shape[1])
        arguments: dict[str, Any] = {
            "dt": self.dt if self.frame_times is None else self.frame_times,
            "names": self.names,
            "notes": self.notes,
            "label": self.label,
            "metadata": self.metadata,
        }
        return Traces(**arrays | arguments | changes)

    @property
    def metadata(self) -> dict[str, list]:
        """What is known of each trace, such as its group, as lists of N entries by name. None is unknown."""
        return {name: list(values) for name, values in self._metadata}

    @property
    def _own_dt(self) -> Float[np.ndarray, " traces"]:
        """Each trace's frame time in seconds, or 1 if it is not known."""
        return (
            np.full(len(self), self.dt or 1.0) if self.frame_times is None else np.asarray(self.frame_times)
        )

    def __len__(self) -> int:
        return self._shape[0]

    def __repr__(self) -> str:
        values = self._arrays["values"]
        if not hasattr(values, "dtype"):  # A transformation may put anything in place of an array.
            return f"Traces(values={values!r})"
        return f"Traces(shape={self._shape}, dt={self.dt}, label={self.label!r})"

    def intensities(self, *, total: bool = False) -> Traces:
        """Make traces of the two intensities behind a FRET signal, to fit those in place of their ratio.

        The acceptor comes first, so that the states of a fit are numbered from low FRET to high. Missing
        frames stay missing, except that among (acceptor, donor) photon counts, a frame with no photon is a
        count of zero. The traces must have `donor` and `acceptor`.

        Args:
            total: give frames of (acceptor, acceptor + donor), for `hb.BetaBinomial`, in place of
                (acceptor, donor).

        Returns:
            Traces whose `values` are `[N, T, 2]`.
        """
        if not self._has_channels:
            raise ValueError(
                "These traces have no donor and acceptor. Read files that hold both intensities."
            )
        mask = self._unpadded("mask")
        donor = self._unpadded("donor").flat
        acceptor = self._unpadded("acceptor").flat
        values = mask.like(np.stack([acceptor, acceptor + donor if total else donor], -1))
        if total:
            return self.replace(values=values, label="Acceptor / total")
        empty = _empty_bins(mask, donor, acceptor)
        notes = without_kind(self.notes, "no light") if empty.any() else self.notes
        shown = mask.like(mask.flat | empty)
        return self.replace(values=values, mask=shown, label="Acceptor, Donor", notes=notes)

    def with_inputs(self, *inputs: Any, lags: int = 0, time: bool = False) -> Traces:
        """Append inputs to a signal of one column, for `hb.fit(..., emission=hb.Regression)`.

        The columns are the signal, the inputs, the lags and the time, in that order.

        Args:
            *inputs: each has a value for every frame, as one array `[T]` for all traces or an array for each.
            lags: the number of earlier values of the signal to add, for an autoregression. A trace's first
                `lags` frames lack them, and become missing.
            time: add the time since the trace began, in seconds, or in frames if there is no frame time.

        Returns:
            Traces whose `values` are `[N, T, columns]`.

        Example:
            >>> import hbjax as hb
            >>> traces = hb.examples.traces().with_inputs(lags=1, time=True)
            >>> traces.values.shape, traces.label
            ((30, 120, 3), 'FRET, lag 1, time')
        """
        lags = check_whole_number("lags", lags, 0)
        if len(self._shape) != 2 or not (inputs or lags or time):
            raise ValueError(
                "with_inputs takes a signal of one column, and needs an input, lags or time=True."
            )
        signal = observed_values(self)
        frame = signal.time
        columns = {self.label: signal.flat}
        for number, given in enumerate(inputs):
            columns[f"input {number}"] = per_frame(
                f"Input {number}", given, self.lengths, self._shape[1]
            ).flat
        for lag in range(1, lags + 1):
            columns[f"lag {lag}"] = np.where(frame >= lag, np.roll(signal.flat, lag), np.nan)
        if time:
            columns["time"] = self._own_dt[signal.owner] * frame
        values = np.stack(list(columns.values()), -1).astype(self._dtype)
        mask = signal.like(signal.present & (frame >= lags))
        return self.replace(values=signal.like(values), mask=mask, label=", ".join(columns))

    def to_list(self) -> list[np.ndarray]:
        """Convert the traces to NumPy arrays without padding.

        Returns:
            An array for each trace, `[frames]` or `[frames, columns]`, with NaN at missing frames.
        """
        return list(observed_values(self))


def _flatten(traces: Traces) -> tuple[list, tuple]:
    """For JAX: the leaves, which are padded, each with its name, and the static fields."""
    leaves = [(jax.tree_util.GetAttrKey(name), getattr(traces, name)) for name in _LEAVES]
    return leaves, tuple(getattr(traces, name) for name in _STATIC)


def _unflatten(static: Any, leaves: Iterable[Any]) -> Traces:
    fields = dict(zip((*_LEAVES, *_STATIC), (*leaves, *static), strict=True))
    arrays = {name: fields.pop(name) for name in _PADDING}
    return Traces._unchecked(**fields, _arrays=arrays)


jax.tree_util.register_pytree_with_keys(Traces, _flatten, _unflatten)


def with_channels(traces: Traces, **channels: Sequence[Any]) -> Traces:
    """The traces with each one's `donor`, `acceptor` or `alex`. A trace whose channel is None gets NaN."""
    lengths = np.asarray(traces.lengths)
    arrays = {}
    for name, rows in channels.items():
        if any(row is not None for row in rows):
            arrays[name] = Ragged(np.full(lengths.sum(), np.nan, traces._dtype), lengths)
            for place, row in zip(arrays[name], rows, strict=True):
                place[:] = np.nan if row is None else row
    return traces.replace(**arrays) if arrays else traces


def observed_values(traces: Traces) -> Ragged:
    """A copy of the values, with NaN wherever nothing was observed."""
    values = traces._unpadded("values")
    mask = traces._unpadded("mask").flat
    return values.like(np.where(align(mask, values.flat), values.flat, np.nan))


def observed_totals(traces: Traces) -> Ragged | None:
    """The light of both dyes behind each of the `observed_values`, if the traces have intensities."""
    if not traces._has_channels:
        return None
    mask = traces._unpadded("mask")
    totals = traces._unpadded("donor").flat.astype(float) + traces._unpadded("acceptor").flat
    return mask.like(np.where(mask.flat, totals, np.nan))


def observed_frames(traces: Traces) -> Float[np.ndarray, "frames ..."]:
    """The frames that were observed, of all traces together."""
    return traces._unpadded("values").flat[traces._unpadded("mask").flat]


def count_observed(traces: Traces) -> Int[np.ndarray, " traces"]:
    """How many frames of each trace were observed."""
    return traces._unpadded("mask").reduce(np.add)


def without_frames(traces: Traces, frames: Bool[np.ndarray, " frames"], note: Note) -> Traces:
    """The traces with these frames missing, and with one more note. The frames lie end to end."""
    mask = traces._unpadded("mask")
    return traces.replace(mask=mask.like(mask.flat & ~frames), notes=(*traces.notes, note))
