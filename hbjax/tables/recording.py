"""What every reader returns: molecules on an even grid of frames."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from hbjax.support.ratios import FRET
from hbjax.tables.clocks import Fault, FrameTime, frame_numbers, frame_time

GROUPINGS = ("group", "class", "condition", "tags")
"""The kinds of metadata that sort molecules, which a user may not want to pool."""

Series = Float[np.ndarray, " frames"]


@dataclasses.dataclass(frozen=True)
class Recording:
    """One molecule, with NaN for the frames that the file skips. With no `signal`, the channels give it.

    Attributes:
        alex: the acceptor under its own laser.
        label: what the signal is.
        frame_time: what the file says of it.
        metadata: what the file records of it, as numbers or text.
    """

    name: str
    signal: Series | None = None
    donor: Series | None = None
    acceptor: Series | None = None
    alex: Series | None = None
    label: str = FRET
    frame_time: FrameTime = dataclasses.field(default_factory=FrameTime)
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
    """The molecules of one file.

    Attributes:
        columns: which columns or arrays were used, in words.
        notes: what was assumed or passed over.
        tree: a line for each array, if the file is a container.
    """

    format: str
    recordings: list[Recording]
    columns: str = ""
    notes: tuple[str, ...] = ()
    tree: tuple[str, ...] = ()

    @classmethod
    def joined(cls, format: str, parts: list["Contents"], *notes: str) -> "Contents":
        recordings = [recording for part in parts for recording in part.recordings]
        merged = dict.fromkeys([*(note for part in parts for note in part.notes), *notes])
        return cls(format, recordings, parts[0].columns if parts else "", tuple(merged))

    def noted(self, *notes: str) -> "Contents":
        return dataclasses.replace(self, notes=tuple(dict.fromkeys((*self.notes, *notes))))

    def described(self, metadata: Mapping[str, Any]) -> "Contents":
        """With these facts about all of its molecules."""
        return self.each_described({name: [value] * len(self.recordings) for name, value in metadata.items()})

    def each_described(self, metadata: Mapping[str, Any]) -> "Contents":
        """With an entry of each list for each molecule. What is neither one number nor text is left out."""
        if not metadata:
            return self
        recordings = []
        for n, each in enumerate(self.recordings):
            facts = {
                name: fact for name, values in metadata.items() if (fact := _plain(values[n])) is not None
            }
            recordings.append(dataclasses.replace(each, metadata={**each.metadata, **facts}))
        return dataclasses.replace(self, recordings=recordings)

    def timed(self, stated: FrameTime) -> "Contents":
        """With the frame time that the file states apart from its frames, if it does."""
        if stated.step is None:
            return self
        stated = stated._replace(step=float(stated.step))
        recordings = [dataclasses.replace(each, frame_time=stated) for each in self.recordings]
        return dataclasses.replace(self, recordings=recordings)

    @property
    def is_timed(self) -> bool:
        return any(each.frame_time.step for each in self.recordings)


def _plain(value: Any) -> str | int | float | None:
    item = np.asarray(value).item() if not isinstance(value, list | dict) and np.size(value) == 1 else None
    item = item.decode(errors="replace") if isinstance(item, bytes) else item
    return item if isinstance(item, str | int | float) else None


def extent(present: ArrayLike) -> int:
    """The length up to the last true entry."""
    return int(np.max(np.flatnonzero(present), initial=-1)) + 1


def record(
    name: str, by_role: Mapping[str, Series], fault: Fault, *, label: str, seconds: float | None = None
) -> Recording:
    """From series of one length. A time or a frame number places them, and its gaps become missing frames."""
    for role, values in by_role.items():
        bad = ~np.isfinite(values) if role in ("time", "frame") else np.abs(values) >= 1e37
        if bad.any():
            raise fault(f"the {role} is empty or not finite. Correct or remove it.", int(np.argmax(bad)))
    series: dict = {
        "signal" if role == "fret" else role: values
        for role, values in by_role.items()
        if role not in ("time", "frame")
    }
    label = label if "signal" in by_role else FRET
    # A program that was given a ratio alone saves zeros as its channels.
    if "fret" in by_role and "donor" in series and not (series["donor"].any() or series["acceptor"].any()):
        series = {"signal": series["signal"]}
    clock = by_role.get("time", by_role.get("frame"))
    if clock is None or len(clock) == 0:
        return Recording(name, **series, label=label)
    frames, step = frame_numbers(clock, fault)
    stated = frame_time(clock, frames, step, seconds) if "time" in by_role else FrameTime()
    if num_skipped := int(frames[-1]) + 1 - len(frames):
        for role, values in series.items():
            series[role] = np.full(frames[-1] + 1, np.nan)
            series[role][frames] = values
    return Recording(name, **series, label=label, frame_time=stated, num_skipped=num_skipped)
