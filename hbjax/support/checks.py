"""Checks of single options, on the host. Each error names the cause and the remedy."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import is_traced


def check_whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number, {allowed}; got {value!r}.")
    return int(value)


def check_quantity(name: str, meaning: str, value: Any, *, zero: bool = False) -> float:
    """A finite, positive `value` as a float."""
    real = not isinstance(value, str | bool) and np.ndim(value) == 0 and value is not None
    if not real or not 0 <= float(value) < math.inf or (float(value) == 0 and not zero):
        kind = "number that is not negative" if zero else "positive number"
        raise ValueError(f"{name} is {meaning}, and must be one {kind}; got {value!r}.")
    return float(value)


def check_frame_time(dt: Any) -> Any:
    """`dt` as a float. None and traced values pass through."""
    if dt is None or is_traced(dt):
        return dt
    return check_quantity("dt", "the frame time in seconds", dt)


def check_frame_times(dt: Any, num_traces: int) -> tuple[Any, np.ndarray | None]:
    """From one frame time or one for each trace: the shortest, and all of them if they differ."""
    if is_traced(dt) or np.ndim(dt) == 0:
        return check_frame_time(dt), None
    if np.shape(dt) != (num_traces,):
        raise ValueError(
            f"dt is the frame time in seconds, and must be one positive number, or one for each of the "
            f"{num_traces} traces; got shape {np.shape(dt)}."
        )
    times = np.array(
        [check_quantity(f"dt[{n}]", "a frame time in seconds", time) for n, time in enumerate(dt)]
    )
    return float(times.min()), times if np.ptp(times) > 0 else None


def per_frame(name: str, given: Any, lengths: Any, num_frames: int) -> Ragged:
    """A value for every frame of every trace.

    `given` is one array for all traces, or has an array for each, which may be padded to `num_frames`.
    """
    lengths = np.asarray(lengths)
    try:
        rows = [np.asarray(row, float) for row in given]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, or a list of such arrays.") from None
    if rows and all(row.ndim == 0 for row in rows):
        if len(rows) < lengths.max():
            raise ValueError(
                f"{name} has {len(rows)} values, but the traces have up to {lengths.max()} frames."
            )
        rows = [np.array(rows[: lengths.max()])] * len(lengths)
    if len(rows) != len(lengths):
        raise ValueError(
            f"{name} has {len(rows)} rows, but there are {len(lengths)} traces. Give one for each."
        )
    for n, (row, length) in enumerate(zip(rows, lengths, strict=True)):
        if row.ndim != 1 or len(row) not in (length, lengths.max(), num_frames):
            raise ValueError(
                f"{name} has shape {row.shape} for trace {n}, which has {length} frames. Give one value for "
                "each."
            )
    return Ragged.of_rows([row[:length] for row, length in zip(rows, lengths, strict=True)])


def check_tolerance(tolerance: float) -> float:
    """A number of nats."""
    if not 0 <= tolerance < math.inf:
        raise ValueError(
            f"tolerance is a number of nats, and cannot be negative or infinite; got {tolerance!r}."
        )
    return tolerance


def check_switches(**switches: Any) -> None:
    """Refuse a value such as `outliers=0.01`, which would otherwise just mean True."""
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_sizes(name: str, values: int | Iterable[int], most: float = math.inf) -> list[int]:
    """One number or several, in ascending order."""
    listed = values if isinstance(values, Iterable) else [values]
    sizes = sorted({check_whole_number(name, value, 1, most) for value in listed})
    if not sizes:
        raise ValueError(f"{name} is empty. Give the numbers to try, such as range(1, 5).")
    return sizes


def is_data_frame(value: Any) -> bool:
    """Whether it is a table of pandas or of a like library, which need not be imported to tell."""
    return hasattr(value, "columns") and hasattr(value, "shape")
