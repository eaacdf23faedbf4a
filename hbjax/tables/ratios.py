"""FRET efficiencies from donor and acceptor intensities."""

from typing import Any

import jax
import numpy as np

from hbjax.support.text import count

FRET, SIGNAL = "FRET", "Signal"

NO_LIGHT, _OUTSIDE = "where donor + acceptor is 0 or less", "where FRET is outside"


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
        reasons = {NO_LIGHT: self.num_dark, f"{_OUTSIDE} {self.low:g} to {self.high:g}": self.num_outside}
        return [
            f"Treated as missing: {count(number, 'frame')} {why}."
            for why, number in reasons.items()
            if number
        ]

    @staticmethod
    def wrote(note: str) -> bool:
        return NO_LIGHT in note or _OUTSIDE in note
