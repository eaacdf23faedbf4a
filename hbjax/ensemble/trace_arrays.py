"""From what a user passes to `Traces` to the arrays that it stores, or to an error that says what to mend."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import align
from hbjax.support.devices import on_host

MAX_RELATIVE_ROUNDING = 0.01
"""Conversion to float32 warns if it moves a value by more than this many standard deviations."""


def real_array(values: Any, what: str) -> np.ndarray:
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


def _to_device_type(values: np.ndarray, mask: np.ndarray, lengths: Any = None) -> np.ndarray:
    """The values in the type that JAX will give them, after checking that they survive.

    They are padded or, given their `lengths`, end to end.
    """
    with np.errstate(over="ignore"):
        narrow = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
    infinite = np.argwhere(np.isinf(narrow) & align(mask, narrow))
    if len(infinite):
        place = tuple(infinite[0][: mask.ndim])
        frames = None if lengths is None else Ragged(values, lengths)
        trace, frame = place if frames is None else (frames.owner[place], frames.time[place])
        raise ValueError(
            f"Trace {trace} is infinite in {narrow.dtype} at frame {frame} ({values[place]}). "
            "Replace such values by NaN to mark them as missing."
        )
    if narrow.dtype != values.dtype and mask.any():
        entries = align(mask, values) & ~np.isnan(values)
        seen = values[entries]
        if np.ptp(seen) > 0 and np.abs(narrow[entries] - seen).max() > MAX_RELATIVE_ROUNDING * seen.std():
            warnings.warn(
                "The traces vary too little, beside their offset, for float32 to hold them. Subtract the "
                'offset, or call jax.config.update("jax_enable_x64", True) first.',
                stacklevel=4,
            )
    return narrow


def as_channel(channel: Any) -> Any:
    """An intensity as it is stored, or None."""
    if channel is None or isinstance(channel, jax.Array | Ragged):
        return channel
    return on_host(real_array(channel, "A channel"))


def checked_ragged(values: Ragged, mask: Ragged | None) -> tuple[dict[str, Any], Any, bool]:
    """The values and the mask as they are stored, the lengths, and whether some frames are partial."""
    signal = values.flat
    lacking = np.isnan(signal).any(tuple(range(1, signal.ndim)))
    seen = values.present if signal.ndim == 2 else ~lacking
    if mask is not None:
        seen = seen & mask.flat
    signal = np.where(np.isnan(signal) & ~align(seen, signal), 0, signal)
    arrays = {"values": values.like(_to_device_type(signal, seen, values.lengths)), "mask": values.like(seen)}
    return arrays, on_host(values.lengths), signal.ndim == 2 and bool(np.any(lacking & seen))


def checked_padded(values: Any, mask: Any, lengths: Any, channels: dict) -> tuple[dict[str, Any], Any, bool]:
    """`checked_ragged` for padded arrays, which may be tracers. The `channels` must have their shape."""
    # Concrete data stay in NumPy, where they can be checked and nothing needs compiling.
    traced = any(isinstance(part, jax.core.Tracer) for part in (values, mask, lengths))
    xp: Any = jnp if traced else np
    signal = xp.asarray(values) if traced else real_array(values, "values")
    if not jnp.issubdtype(signal.dtype, jnp.floating):
        signal = signal.astype(float)
    if signal.ndim < 2 or 0 in signal.shape:
        raise ValueError(
            f"values must be [traces, frames], with at least one of each; got shape {signal.shape}. "
            "For a single trace y, use Traces.from_list([y])."
        )
    num_traces, num_frames = signal.shape[:2]
    for what, part in {"mask": mask, "lengths": lengths, **channels}.items():
        shape = (num_traces,) if what == "lengths" else (num_traces, num_frames)
        if part is not None and np.shape(part) != shape:
            raise ValueError(f"{what} must have shape {shape} to match values; got {np.shape(part)}.")

    lacking = xp.isnan(signal).reshape(num_traces, num_frames, -1)
    seen = ~(lacking.all(-1) if signal.ndim == 3 else lacking.any(-1))
    if mask is not None:
        seen = seen & xp.asarray(mask, bool)
    time = xp.arange(num_frames, dtype=np.int32)[None, :]
    ends = xp.max(xp.where(seen, time + 1, 0), 1) if lengths is None else xp.asarray(lengths)
    if not traced and not np.all((ends >= 0) & (ends <= num_frames) & (ends == np.floor(ends))):
        raise ValueError(f"lengths must be whole numbers from 0 to {num_frames}, the frames in values.")
    ends = ends.astype(np.int32)
    seen = seen & (time < ends[:, None])
    signal = xp.where(xp.isnan(signal) & ~align(seen, signal), 0, signal)
    partial = signal.ndim == 3 and (traced or bool(np.any(lacking.any(-1) & seen)))
    if not traced:
        signal, seen, ends = on_host((_to_device_type(signal, seen), seen, ends))
    return {"values": signal, "mask": seen}, ends, partial


def as_entries(name: str, values: Any, num_traces: int) -> tuple[str, tuple]:
    """One kind of metadata, in a form that can be a static field."""
    listed = [values] if isinstance(values, str) or np.ndim(values) == 0 else list(values)
    entries = [value.item() if np.ndim(value) == 0 and hasattr(value, "item") else value for value in listed]
    if len(entries) != num_traces or not all(
        isinstance(entry, str | int | float | None) for entry in entries
    ):
        raise ValueError(
            f"metadata[{name!r}] must have a number, a text or None for each of the {num_traces} traces."
        )
    return str(name), tuple(entry if entry == entry else None for entry in entries)
