"""Fits of several sizes, side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Generic, TypeVar, final

import numpy as np

from hbjax.numerics.text import Block, as_html, as_text, count

__all__ = ["Ranking"]

Found = TypeVar("Found")


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ranking(Generic[Found]):
    """Fits of several sizes, from small to large, and columns with an entry for each."""

    fits: tuple[Found, ...]
    table: dict[str, np.ndarray]

    @classmethod
    def of(cls, fits: Sequence[Found], rows: Sequence[tuple], size: str = "num_states") -> "Ranking[Found]":
        """From each fit's size, bound, criterion, and whether it converged."""
        names = size, "elbo", "criterion", "converged"
        return cls(tuple(fits), dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))

    @property
    def best(self) -> Found:
        """The fit with the highest criterion."""
        return self.fits[int(np.nanargmax(self.table["criterion"]))]

    def _summary(self) -> tuple[list[Block], list[str]]:
        noun = next(iter(self.table)).removeprefix("num_")
        top, rows = np.nanmax(self.table["criterion"]), [[noun, "bound", "criterion", "behind", ""]]
        for each, size, bound, value, converged in zip(self.fits, *self.table.values(), strict=True):
            remarks = ["best"] * (each is self.best) + ["not converged"] * (not converged)
            rows.append([size, f"{bound:.1f}", f"{value:.1f}", f"{top - value:z.1f}", ", ".join(remarks)])
        at_the_end = self.best is self.fits[-1] is not self.fits[0]
        notes = [f"The best fit has the most {noun} that were tried. More may score higher."] * at_the_end
        return [f"{count(len(self.fits), 'fit')}; a higher criterion is better", "", rows], notes

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
