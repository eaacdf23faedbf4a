"""What every reader returns: molecules on an even grid of frames."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from hbjax.io.fret import FRET
from hbjax.support.files.errors import FileError

MAX_TIME_JITTER = 0.25
"""How far a step of the time column may be from a whole number of frames."""

MAX_STRETCH = 100
"""Gaps in the time column may make a trace at most this many times as long as its rows."""

Series = Float[np.ndarray, " frames"]
Fault = Callable[[str, int], FileError]
"""Makes an error from a message and the row that it is about."""


@dataclasses.dataclass(frozen=True)
class Recording:
    """One molecule, with NaN for the frames that the file skips. With no `signal`, the channels give it.

    Attributes:
        label: what the signal is.
        step: the time between frames in the file's own unit, if it has one.
        seconds: the length of that unit, if the file names it.
        metadata: what the file records of it, as numbers or text.
    """

    name: str
    signal: Series | None = None
    donor: Series | None = None
    acceptor: Series | None = None
    label: str = FRET
    step: float | None = None
    seconds: float | None = None
    num_skipped: int = 0
    metadata: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def series(self) -> dict[str, Series]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __len__(self) -> int:
        return len(next(iter(self.series.values())))

    def cropped(self, start: int, stop: int) -> "Recording":
        changes: dict = {name: values[start:stop] for name, values in self.series.items()}
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True)
class Contents:
    """The molecules of one file, its format, which columns were used, and what was assumed."""

    format: str
    recordings: list[Recording]
    columns: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def joined(cls, format: str, parts: list["Contents"], *notes: str) -> "Contents":
        recordings = [recording for part in parts for recording in part.recordings]
        merged = dict.fromkeys([*(note for part in parts for note in part.notes), *notes])
        return cls(format, recordings, parts[0].columns if parts else "", tuple(merged))

    def described(self, metadata: Mapping[str, Any]) -> "Contents":
        """With these facts about each of its molecules. What is neither one number nor text is left out."""
        plain = {name: np.asarray(value).item() for name, value in metadata.items() if np.size(value) == 1}
        plain = {
            name: own.decode(errors="replace") if isinstance(own, bytes) else own
            for name, own in plain.items()
        }
        known = {name: value for name, value in plain.items() if isinstance(value, str | int | float)}
        recordings = [
            dataclasses.replace(each, metadata={**each.metadata, **known}) for each in self.recordings
        ]
        return dataclasses.replace(self, recordings=recordings)

    def timed(self, step: float | None, seconds: float | None = None) -> "Contents":
        """With the frame time that the file states apart from its frames, if it does."""
        if step is None:
            return self
        recordings = [
            dataclasses.replace(each, step=float(step), seconds=seconds or each.seconds)
            for each in self.recordings
        ]
        return dataclasses.replace(self, recordings=recordings)


def extent(present: ArrayLike) -> int:
    """The length up to the last true entry."""
    return int(np.max(np.flatnonzero(present), initial=-1)) + 1


def frame_numbers(time: Series, fault: Fault) -> tuple[np.ndarray, float | None]:
    """Each row's frame, counted from the first, and the time between frames."""
    steps = np.diff(time)
    if steps.size == 0:
        return np.zeros(len(time), int), None
    if np.any(steps <= 0):
        advice = "Sort the rows by time, and give each trace an id or a file of its own."
        raise fault(f"the time column does not rise here. {advice}", int(np.argmax(steps <= 0)) + 1)
    # The mean of the ordinary steps, because each is rounded to the digits that the file keeps.
    ordinary = steps < 1.5 * np.quantile(steps, 0.25, method="lower")
    with np.errstate(over="ignore", invalid="ignore"):
        multiples = steps / steps[ordinary].mean()
        whole = np.maximum(np.round(multiples), 1)
        uneven = ~(np.abs(multiples - whole) <= MAX_TIME_JITTER * np.sqrt(whole))
    if uneven.any() or whole.sum() > MAX_STRETCH * len(time):
        row = int(np.argmax(uneven if uneven.any() else whole)) + 1
        raise fault("the time column does not rise in even steps here. Frames must be equally spaced.", row)
    return np.concatenate([[0], np.cumsum(whole)]).astype(int), float((time[-1] - time[0]) / whole.sum())


def record(
    name: str, by_role: Mapping[str, Series], fault: Fault, *, label: str, seconds: float | None = None
) -> Recording:
    """From series of one length. A time or a frame number places them, and its gaps become missing frames."""
    for role, values in by_role.items():
        bad = ~np.isfinite(values) if role in ("time", "frame") else ~(np.abs(np.nan_to_num(values)) < 1e37)
        if bad.any():
            raise fault(f"the {role} is empty or not finite. Correct or remove it.", int(np.argmax(bad)))
    series: dict = {
        "signal" if role == "fret" else role: values
        for role, values in by_role.items()
        if role not in ("time", "frame")
    }
    label = label if "signal" in by_role else FRET
    clock = by_role.get("time", by_role.get("frame"))
    if clock is None or len(clock) == 0:
        return Recording(name, **series, label=label)
    frames, step = frame_numbers(clock, fault)
    if "time" not in by_role or (seconds is None and step == 1 and clock[0] == round(clock[0])):
        step = None
    if num_skipped := int(frames[-1]) + 1 - len(frames):
        for role, values in series.items():
            series[role] = np.full(frames[-1] + 1, np.nan)
            series[role][frames] = values
    return Recording(name, **series, label=label, step=step, seconds=seconds, num_skipped=num_skipped)
