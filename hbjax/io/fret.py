"""FRET efficiencies from donor and acceptor intensities."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from hbjax.ensemble import Traces
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.text import count

FRET, SIGNAL = "FRET", "Signal"

_DARK, _OUTSIDE = "where donor + acceptor is 0 or less", "where FRET is outside"


class Ratios:
    """Works out ratios, and counts the frames that have none."""

    def __init__(self, fret_range: tuple[float, float]) -> None:
        if np.shape(fret_range) != (2,) or not fret_range[0] < fret_range[1]:
            raise ValueError(f"fret_range must be (lowest, highest); got {fret_range!r}.")
        self.low, self.high = fret_range
        self.num_dark = self.num_outside = 0

    def of(self, donor: Any, acceptor: Any, ratio: Any = None) -> np.ndarray:
        """acceptor / (donor + acceptor), or the given ratio, with NaN where it is impossible."""
        if ratio is None:
            total = np.add(donor, acceptor, dtype=float)
            ratio = acceptor / np.where(total > 0, total, np.nan)
            self.num_dark += int(np.sum(total <= 0))
        outside = (ratio < self.low) | (ratio > self.high)
        self.num_outside += int(np.sum(outside))
        return np.where(outside, np.nan, ratio).astype(jax.dtypes.canonicalize_dtype(float), copy=False)

    @property
    def notes(self) -> list[str]:
        reasons = {_DARK: self.num_dark, f"{_OUTSIDE} {self.low:g} to {self.high:g}": self.num_outside}
        return [
            f"Treated as missing: {count(number, 'frame')} {why}."
            for why, number in reasons.items()
            if number
        ]

    @staticmethod
    def wrote(note: str) -> bool:
        return _DARK in note or _OUTSIDE in note


def with_channels(traces: Traces, channels: Sequence[tuple[Any, Any]]) -> Traces:
    """The traces with each one's donor and acceptor. A trace whose channels are None gets NaN."""
    if all(donor is None for donor, _ in channels):
        return traces
    padded = np.full((2, *traces.mask.shape), np.nan, traces.values.dtype)
    for n, pair in enumerate(channels):
        if pair[0] is not None:
            padded[:, n, : len(pair[0])] = pair
    return traces.replace(donor=padded[0], acceptor=padded[1])


def fret_traces(
    donor: Iterable[ArrayLike | Sequence[Any]],
    acceptor: Iterable[ArrayLike | Sequence[Any]],
    dt: float | None = None,
    *,
    fret_range: tuple[float, float] = FRET_RANGE,
    names: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Traces:
    """Traces of acceptor / (donor + acceptor), from one donor and one acceptor array a trace.

    A frame becomes missing if its total is zero or less, or its ratio lies outside `fret_range`.
    The traces' `notes` count both kinds.
    """
    ratios, donors, acceptors = Ratios(fret_range), list(donor), list(acceptor)
    if len(donors) != len(acceptors):
        raise ValueError(
            f"There are {len(donors)} donor traces but {len(acceptors)} acceptor traces. Pair them up."
        )
    channels = []
    for n, pair in enumerate(zip(donors, acceptors, strict=True)):
        first, second = (np.ma.filled(np.ma.asarray(channel, np.float64), np.nan) for channel in pair)
        if first.ndim != 1 or first.shape != second.shape:
            raise ValueError(
                f"Trace {n} has a donor of shape {first.shape} and an acceptor of shape {second.shape}. "
                "Pass two lists of one-dimensional arrays, of equal length within each pair."
            )
        if np.isinf(first).any() or np.isinf(second).any():
            raise ValueError(
                f"Trace {names[n] if names else n} has an infinite intensity. Mark it missing with NaN."
            )
        channels.append((first, second))
    signals = [ratios.of(*pair) for pair in channels]
    traces = Traces.from_list(signals, dt, names=names, notes=(*notes, *ratios.notes), label=FRET)
    return with_channels(traces, channels)
