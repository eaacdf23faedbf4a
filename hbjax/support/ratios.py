"""FRET efficiencies from donor and acceptor intensities."""

from typing import Any

import jax
import numpy as np

from hbjax.support.notes import Note, NoteKind
from hbjax.support.text import count

FRET, SIGNAL = "FRET", "Signal"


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
    def notes(self) -> list[Note]:
        """A note on each kind of frame that has had no ratio so far."""
        reasons: list[tuple[NoteKind, int, str]] = [
            ("no light", self.num_dark, "where donor + acceptor is 0 or less"),
            ("out of range", self.num_outside, f"where FRET is outside {self.low:g} to {self.high:g}"),
        ]
        return [
            Note(kind, f"Treated as missing: {count(number, 'frame')} {why}.")
            for kind, number, why in reasons
            if number
        ]
