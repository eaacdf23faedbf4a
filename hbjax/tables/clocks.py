"""From a column of times to frame numbers and a frame time, or to the reason why there is none."""

import dataclasses
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.support.files.errors import FileError
from hbjax.tables.table import Table

MAX_TIME_JITTER = 0.25
"""How far a step of the time column may be from a whole number of frames."""

MAX_STRETCH = 100
"""Gaps in the time column may make a trace at most this many times as long as its rows."""

MAX_UNSTATED_SECONDS = 9.5
"""A frame time with no unit is read as seconds up to this. A longer one is far more often milliseconds."""

MAX_DRIFT = 0.01
"""The frame time changes if the clock leaves an even one by more than this share of the recording."""

MAX_SKIPPING_RUN = 20
"""It also changes if more steps than this in a row each skip the same number of frames."""

EPOCH_NANOSECONDS = (6e17, 4e18)
"""A clock with no unit in this range counts nanoseconds since 1970. No other reaches such numbers."""

MAX_EPOCH_SECONDS = 1e11
"""A clock with no unit that starts later than this does not count seconds, even since 1970."""

_TIME_OF_DAY = re.compile(r"(.*\d[ T])?\d{1,2}:\d\d(:\d\d|[.,]\d)")

Times = Float[np.ndarray, " rows"]
Fault = Callable[[str, int], FileError]
"""Makes an error from a message and the row that it is about."""


class FrameTime(NamedTuple):
    """What a file says of the time between its frames.

    Attributes:
        step: in the file's own unit, or None if it says nothing.
        seconds: the length of that unit, if the file names it.
        doubt: why the step cannot be used, as a sentence. The user must then give the frame time.
    """

    step: float | None = None
    seconds: float | None = None
    doubt: str | None = None


def checked_step(step: float, seconds: float | None, most: float = MAX_UNSTATED_SECONDS) -> FrameTime:
    """A frame time, which is in doubt if it has no unit and is over `most`."""
    if seconds is not None or step <= most:
        return FrameTime(step, seconds)
    doubt = (
        f"its frame time of {step:g} has no unit, and is unlikely to be in seconds. Set dt in seconds: for "
        f"milliseconds, --dt {step / 1000:g}."
    )
    return FrameTime(step, None, doubt)


def frame_numbers(time: Times, fault: Fault) -> tuple[Int[np.ndarray, " rows"], float | None]:
    """Each row's frame, counted from the first, and the mean time between frames."""
    steps = np.diff(time)
    if steps.size == 0:
        return np.zeros(len(time), int), None
    if np.any(steps <= 0):
        advice = "Sort the rows by time, and give each trace an id or a file of its own."
        raise fault(f"the time column does not rise here. {advice}", int(np.argmax(steps <= 0)) + 1)
    # The mean of the ordinary steps, because each is rounded to the digits that the file keeps.
    quartile = (len(steps) - 1) // 4
    ordinary = steps < 1.5 * np.partition(steps, quartile)[quartile]
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = steps / steps[ordinary].mean()
        whole = np.maximum(np.round(multiples), 1)
        uneven = ~(np.abs(multiples - whole) <= MAX_TIME_JITTER * np.sqrt(whole))
    if uneven.any() or whole.sum() > MAX_STRETCH * len(time):
        row = int(np.argmax(uneven if uneven.any() else whole)) + 1
        raise fault("the time column does not rise in even steps here. Frames must be equally spaced.", row)
    return np.concatenate([[0], np.cumsum(whole)]).astype(int), float((time[-1] - time[0]) / whole.sum())


def row_of_drift(time: Times, frames: np.ndarray, step: float) -> int | None:
    """The row at which the clock is farthest from an even one, if rounding and jitter cannot explain that."""
    span = frames.max() - frames.min()
    lag = np.abs((time - time.min()) / step - (frames - frames.min()))
    # Jitter that adds up from frame to frame grows with the root of their number.
    allowed = max(1, MAX_DRIFT * span, MAX_TIME_JITTER * np.sqrt(span))
    return int(lag.argmax()) if lag.max() > allowed else None


def _row_of_skipping(frames: Int[np.ndarray, " rows"]) -> int | None:
    """The row from which the same number of frames is skipped at every step, as when the camera slows."""
    if frames[-1] < len(frames):
        return None
    steps = np.diff(frames)
    starts = np.flatnonzero(np.diff(steps, prepend=0))
    runs = np.diff(starts, append=len(steps))
    lasting = starts[(steps[starts] > 1) & (runs > MAX_SKIPPING_RUN)]
    # Where the slow part comes first, the change is at its end.
    return int(lasting[0] or runs[0]) if len(lasting) else None


def frame_time(time: Times, frames: np.ndarray, step: float | None, seconds: float | None) -> FrameTime:
    """What a time column says, given the `frame_numbers` and their step."""
    if step is None:
        return FrameTime(None, seconds)
    if (row := _row_of_skipping(frames) or row_of_drift(time, frames, step)) is not None:
        before = (time[row] - time[0]) / row
        after = (time[-1] - time[row]) / (len(time) - 1 - row)
        doubt = (
            f"its frame time changes, from {before:.3g} to {after:.3g} after about {row:,} frames. Save "
            "each part as a file and keep their frame times (--own-dt), or if the clock is wrong, set dt "
            "(--dt)."
        )
        return FrameTime(step, seconds, doubt)
    if seconds is None and EPOCH_NANOSECONDS[0] < time[0] < EPOCH_NANOSECONDS[1]:
        return FrameTime(step, 1e-9)
    if seconds is None and time[0] > MAX_EPOCH_SECONDS:
        return checked_step(step, None, most=0)
    if seconds is None and step == 1 and time[0] == round(time[0]):
        return FrameTime()  # It counts the frames.
    return checked_step(step, seconds)


def with_times_of_day(table: Table, columns: Iterable[int]) -> Table:
    """Those of these columns that hold dates with times, or times of day, as seconds from the earliest."""
    for column in set(columns) & set(table.words):
        import pandas as pd

        rows, texts = table.words[column]
        if len(rows) < len(table.rows) or not _TIME_OF_DAY.match(texts[0]):
            continue
        # A spreadsheet may show only minutes and seconds, and may have a decimal comma.
        cells = pd.Series(texts).str.replace(r"^(\d+:\d\d[.,])", r"0:\1", regex=True)
        cells = cells.str.replace(r"(:\d\d),", r"\1.", regex=True)
        moments = pd.to_datetime(cells, format="mixed", utc=True, errors="coerce")
        if moments.isna().any():
            row = int(moments.isna().argmax())
            raise table.error(f"{texts[row][:40]!r} is not a time. Correct or remove it.", row)
        numbers = table.rows.copy()
        numbers[:, column] = (moments - moments.min()) / pd.Timedelta(seconds=1)
        words = {other: cells for other, cells in table.words.items() if other != column}
        table = dataclasses.replace(table, rows=numbers, words=words, in_seconds=(*table.in_seconds, column))
    return table
