"""Series of unequal lengths, end to end in one NumPy array.

Padding to the longest would make one long trace cost as much memory for every short one. So work on the
host uses this form, and only what goes to JAX is padded.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

GAP = 16
"""`in_one_row` parts the series by this many NaN, which is more than any filter over frames reaches."""


@dataclasses.dataclass(frozen=True, eq=False)
class Ragged:
    """N series with F frames between them. Indexing or iterating gives each series as a view.

    Attributes:
        flat: the frames of the first series, then those of the second, and so on.
        lengths: the number of frames in each series, which may be 0.
    """

    flat: Shaped[np.ndarray, "frames ..."]
    lengths: Int[np.ndarray, " series"]

    @classmethod
    def of_rows(cls, rows: Sequence[np.ndarray]) -> "Ragged":
        """From an array for each series."""
        return cls(np.concatenate(rows), np.array([len(row) for row in rows], np.int32))

    @classmethod
    def of_padded(cls, padded: Any, lengths: Any) -> "Ragged":
        """From an array `[N, T, ...]`, without what lies beyond each length."""
        padded = np.asarray(padded)
        lengths = np.asarray(lengths)
        return cls(padded[np.arange(padded.shape[1]) < lengths[:, None]], lengths)

    def like(self, flat: np.ndarray) -> "Ragged":
        """Other values for the same frames."""
        return Ragged(flat, self.lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.flat[self.starts[index] : self.starts[index] + self.lengths[index]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    @property
    def dtype(self) -> np.dtype:
        return self.flat.dtype

    @property
    def longest(self) -> int:
        """The T of the padded array, which is at least 1."""
        return max(int(self.lengths.max()), 1)

    @functools.cached_property
    def starts(self) -> Int[np.ndarray, " series"]:
        """Where each series begins in `flat`."""
        return np.cumsum(self.lengths, dtype=np.int64) - self.lengths

    @property
    def owner(self) -> Int[np.ndarray, " frames"]:
        """The series that each frame belongs to."""
        return np.repeat(np.arange(len(self), dtype=np.int32), self.lengths)

    @property
    def time(self) -> Int[np.ndarray, " frames"]:
        """Each frame's number within its series, from 0."""
        return np.arange(len(self.flat)) - np.repeat(self.starts, self.lengths)

    @property
    def present(self) -> Bool[np.ndarray, " frames"]:
        """Which frames have an entry that is not NaN."""
        return ~np.isnan(self.flat).all(tuple(range(1, self.flat.ndim)))

    @property
    def partial(self) -> bool:
        """Whether some frame is NaN in some of its columns, and not in all."""
        return self.flat.ndim == 2 and bool(np.any(np.isnan(self.flat).any(1) & self.present))

    def take(self, indices: Int[np.ndarray, " chosen"]) -> "Ragged":
        """The series with these numbers, which may repeat."""
        return Ragged.of_rows([self[index] for index in indices])

    def reduce(self, operation: np.ufunc, empty: float = 0) -> Shaped[np.ndarray, "series ..."]:
        """Each series' sum, maximum or the like. One with no frames gets `empty`."""
        filled = self.lengths > 0
        reduced = operation.reduceat(self.flat, self.starts[filled])
        result = np.full((len(self), *self.flat.shape[1:]), empty, reduced.dtype)
        result[filled] = reduced
        return result

    def padded(self, filling: float, width: int | None = None) -> Shaped[np.ndarray, "series width ..."]:
        """As an array with a row for each series, which is cut or filled up to `width` frames."""
        width = width or self.longest
        array = np.full((len(self), width, *self.flat.shape[1:]), filling, self.dtype)
        for row, series in zip(array, self, strict=True):
            row[: len(series)] = series[:width]
        return array

    def _places_in_row(self) -> Int[np.ndarray, " frames"]:
        return np.arange(len(self.flat)) + GAP * self.owner.astype(np.int64)

    def in_one_row(self) -> Float[np.ndarray, "1 cells ..."]:
        """All series as one, with NaN between them, for a function of padded traces that skips NaN."""
        row = np.full((1, len(self.flat) + GAP * len(self), *self.flat.shape[1:]), np.nan, self.dtype)
        row[0, self._places_in_row()] = self.flat
        return row

    def through(self, function: Callable[[np.ndarray], np.ndarray]) -> "Ragged":
        """What a function of padded traces gives for each frame. It may look at a frame's neighbours."""
        return self.like(np.asarray(function(self.in_one_row()))[0, self._places_in_row()])
