"""An ensemble of time series, padded to one length."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hbjax.numerics.trees import align
from hbjax.support.checks import check_frame_time
from hbjax.support.placement import on_host

MAX_RELATIVE_ROUNDING = 0.01
"""Conversion to float32 warns if it moves a value by more than this many standard deviations."""


def _real_array(values: Any, what: str) -> np.ndarray:
    """A host array of floats, with NaN for whatever a masked array hides."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        floats = array if array.dtype.kind == "f" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        advice = "Pass real numbers, with NaN for missing frames; Traces.from_list takes unequal lengths."
        raise ValueError(f"{what} is not an array of real numbers ({error}). {advice}") from None
    return np.ma.filled(floats.astype(np.promote_types(floats.dtype, np.float32), copy=False), np.nan)


def _to_device_type(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The values in the type that JAX will give them, after checking that they survive."""
    with np.errstate(over="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
    infinite = np.argwhere(np.isinf(narrow) & align(mask, narrow))
    if len(infinite):
        trace, frame = infinite[0][:2]
        raise ValueError(
            f"Trace {trace} is infinite in {narrow.dtype} at frame {frame} ({values[trace, frame]}). "
            "Replace such values by NaN to mark them as missing."
        )
    if narrow.dtype != values.dtype and mask.any():
        seen = values[mask]
        if np.ptp(seen) > 0 and np.abs(narrow[mask] - seen).max() > MAX_RELATIVE_ROUNDING * seen.std():
            warnings.warn(
                "The traces vary too little, beside their offset, for float32 to hold them. Subtract the "
                'offset, or call jax.config.update("jax_enable_x64", True) first.',
                stacklevel=3,
            )
    return narrow


def _as_channel(channel: Any) -> Any:
    if channel is None or isinstance(channel, jax.Array):
        return channel
    return on_host(_real_array(channel, "A channel"))


@final
class Traces(eqx.Module):
    """N time series, each with at most T frames.

    A missing frame has no value but still takes time. Padding, the frames from a trace's length on,
    counts for nothing and may hold any value.

    Args:
        values: the padded signal. NaN means missing.
        mask: True where a frame was observed. By default, wherever it is not NaN.
        lengths: the frames in each trace. By default a trace ends at its last observed frame.
        dt: the frame time in seconds, if known.
        names: a name for each trace, or none.
        notes: what was assumed or masked on the way here. A fit's summary repeats them.
        label: what the signal is, with its unit, for the axes of figures.
        donor, acceptor: the intensities behind a FRET signal, padded like it. They are kept, not fitted.
    """

    values: Float[Array, "traces frames ..."]
    mask: Bool[Array, "traces frames"]
    lengths: Int[Array, " traces"]
    dt: float | None
    donor: Float[Array, "traces frames"] | None
    acceptor: Float[Array, "traces frames"] | None
    names: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def __init__(
        self,
        values: Float[ArrayLike, "traces frames ..."],
        mask: Bool[ArrayLike, "traces frames"] | None = None,
        lengths: Int[ArrayLike, " traces"] | None = None,
        dt: float | None = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
        label: str = "Signal",
        donor: Float[ArrayLike, "traces frames"] | None = None,
        acceptor: Float[ArrayLike, "traces frames"] | None = None,
    ) -> None:
        # Concrete data stay in NumPy, where they can be checked and nothing needs compiling.
        traced = any(isinstance(part, jax.core.Tracer) for part in (values, mask, lengths))
        xp: Any = jnp if traced else np
        signal = xp.asarray(values) if traced else _real_array(values, "values")
        if not jnp.issubdtype(signal.dtype, jnp.floating):
            signal = signal.astype(float)
        if signal.ndim < 2 or 0 in signal.shape:
            raise ValueError(
                f"values must be [traces, frames], with at least one of each; got shape {signal.shape}. "
                "For a single trace y, use Traces.from_list([y])."
            )
        num_traces, num_frames = signal.shape[:2]
        if (donor is None) != (acceptor is None):
            raise ValueError("Only one of donor and acceptor was given. Give both, or neither.")
        for what, part in {"mask": mask, "lengths": lengths, "donor": donor, "acceptor": acceptor}.items():
            shape = (num_traces,) if what == "lengths" else (num_traces, num_frames)
            if part is not None and np.shape(part) != shape:
                raise ValueError(f"{what} must have shape {shape} to match values; got {np.shape(part)}.")
        if len(names) not in (0, num_traces):
            raise ValueError(f"There are {num_traces} traces but {len(names)} names. Give one name each.")

        seen = ~xp.isnan(signal).reshape(num_traces, num_frames, -1).any(-1)
        if mask is not None:
            seen = seen & xp.asarray(mask, bool)
        time = xp.arange(num_frames, dtype=np.int32)[None, :]
        ends = xp.max(xp.where(seen, time + 1, 0), 1) if lengths is None else xp.asarray(lengths)
        if not traced and not np.all((ends >= 0) & (ends <= num_frames) & (ends == np.floor(ends))):
            raise ValueError(f"lengths must be whole numbers from 0 to {num_frames}, the frames in values.")
        ends = ends.astype(np.int32)
        seen = seen & (time < ends[:, None])
        signal = xp.where(xp.isnan(signal), 0, signal)
        parts = (signal, seen, ends) if traced else on_host((_to_device_type(signal, seen), seen, ends))
        self.values, self.mask, self.lengths = parts
        self.dt = check_frame_time(dt)
        self.names = tuple(map(str, names))
        self.notes = tuple(notes)
        self.label = str(label)
        self.donor, self.acceptor = (_as_channel(channel) for channel in (donor, acceptor))

    @classmethod
    def from_list(
        cls,
        arrays: Iterable[ArrayLike | Sequence[Any]],
        dt: float | None = None,
        *,
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
        label: str = "Signal",
    ) -> "Traces":
        """From one array a trace, of any lengths. NaN means missing."""
        rows = [_real_array(array, f"Trace {n}") for n, array in enumerate(arrays)]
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
        lengths = np.array([len(row) for row in rows])
        dtype = np.result_type(*{row.dtype for row in rows})
        values = np.zeros((len(rows), max(lengths.max(), 1), *rows[0].shape[1:]), dtype)
        for padded, row in zip(values, rows, strict=True):
            padded[: len(row)] = row
        return cls(values, None, lengths, dt, names=names, notes=notes, label=label)

    def replace(self, **changes: Any) -> "Traces":
        """The traces with some arguments changed, built and checked again."""
        return Traces(
            **{field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | changes
        )

    def __len__(self) -> int:
        return self.values.shape[0]

    def intensities(self, *, total: bool = False) -> "Traces":
        """Traces whose frames are (acceptor, donor) or, for a binomial, (acceptor, total).

        The acceptor comes first, so that the states of a fit are numbered from low FRET to high.
        """
        if self.donor is None or self.acceptor is None:
            raise ValueError(
                "These traces have no donor and acceptor. Read files that hold both intensities."
            )
        acceptor, donor = np.asarray(self.acceptor), np.asarray(self.donor)
        values = np.stack([acceptor, acceptor + donor if total else donor], -1)
        return self.replace(values=values, label="Acceptor / total" if total else "Acceptor, Donor")

    def to_list(self) -> list[np.ndarray]:
        """One NumPy array a trace, with NaN at missing frames."""
        values, mask, lengths = jax.device_get((self.values, self.mask, self.lengths))
        filled = np.where(align(mask, values), values, np.nan)
        return [row[:length] for row, length in zip(filled, lengths, strict=True)]


def observed_values(
    traces: Traces,
) -> tuple[Float[np.ndarray, "traces frames ..."], Int[np.ndarray, " traces"]]:
    """The values, with NaN wherever nothing was observed, and the lengths."""
    values, mask, lengths = map(np.asarray, (traces.values, traces.mask, traces.lengths))
    longest = max(lengths.max(), 1)
    return np.where(align(mask[:, :longest], values), values[:, :longest], np.nan), lengths


class Frames(eqx.Module):
    """The arrays of `Traces`, made safe to compute with: zero wherever nothing was observed.

    It has no names or frame time, so that they never cause a compilation.
    """

    values: Float[Array, "traces frames ..."]
    mask: Bool[Array, "traces frames"]
    lengths: Int[Array, " traces"]

    @classmethod
    def raw(cls, traces: Traces) -> "Frames":
        """The arrays as they are, for a step that cleans what it reads."""
        if not isinstance(traces, Traces):
            raise TypeError(
                f"Expected hb.Traces, got {type(traces).__name__}. Use hb.Traces.from_list(arrays)."
            )
        return cls(traces.values, traces.mask, traces.lengths)

    @classmethod
    def of(cls, traces: Traces) -> "Frames":
        """The frames of `traces`, whose leaves a transformation may have replaced since construction."""
        return cls.raw(traces).cleaned()

    @jax.jit
    def cleaned(self) -> "Frames":
        """With zero, and a False mask, on NaN and on padding."""
        values, mask, lengths = self.values, self.mask, self.lengths
        inside = jnp.arange(values.shape[1], dtype=lengths.dtype)[None, :] < lengths[:, None]
        seen = mask & inside & ~jnp.isnan(values).reshape(*mask.shape, -1).any(-1)
        # A trace with no observation is evidence for nothing, so its path is summed out exactly.
        return Frames(jnp.where(align(seen, values), values, 0), seen, jnp.where(seen.any(1), lengths, 0))
