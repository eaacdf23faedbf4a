"""How many states of diffusion the tracks support."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Generic, TypeVar, final

import numpy as np
from scipy import special

from hbjax.models.brownian_result import BrownianMixture
from hbjax.models.tracks import Jumps
from hbjax.numerics.text import Block, as_html, as_text, count

__all__ = ["TrackSelection"]

Found = TypeVar("Found")

COLUMNS = ("num_states", "elbo", "criterion", "converged")


def mixture_criterion(found: BrownianMixture, jumps: Jumps, sums: np.ndarray) -> float:
    """The bound of a fit weighted by tracks, plus ln K! for the labels, with the exact likelihood in it.

    The mixture takes a track's jumps as independent, but each spot's error enters two of them. Slow tracks
    then scatter more than it expects, and the bound alone would pay for a second slow state.
    """
    variances, log_shares = found._variances().value, np.log(found.occupancy)
    exact = np.stack([found._optics.log_likelihood(jumps, v, len(found.tracks)) for v in variances], 1)
    x, m = sums[:, :1], sums[:, 1:] / 2
    assumed = (
        (m - 1) * np.log(np.where(x > 0, x, 2))
        - special.gammaln(m)
        - m * np.log(2 * variances)
        - x / (2 * variances)
    )
    gain = special.logsumexp(log_shares + exact, 1).sum() - special.logsumexp(log_shares + assumed, 1).sum()
    return sum(found.terms) + float(gain) + math.lgamma(len(variances) + 1)


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TrackSelection(Generic[Found]):
    """Fits of several sizes, from small to large, and columns with an entry for each."""

    fits: tuple[Found, ...]
    table: dict[str, np.ndarray]

    @classmethod
    def of(cls, fits: Sequence[Found], rows: Sequence[tuple]) -> "TrackSelection[Found]":
        """From a row of `COLUMNS` for each fit."""
        return cls(tuple(fits), dict(zip(COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True)))

    @property
    def best(self) -> Found:
        """The fit with the highest criterion."""
        return self.fits[int(np.nanargmax(self.table["criterion"]))]

    def _summary(self) -> tuple[list[Block], list[str]]:
        top, rows = np.nanmax(self.table["criterion"]), [["states", "bound", "criterion", "behind", ""]]
        for each, size, bound, value, converged in zip(self.fits, *self.table.values(), strict=True):
            remarks = ["best"] * (each is self.best) + ["not converged"] * (not converged)
            rows.append([size, f"{bound:.1f}", f"{value:.1f}", f"{top - value:z.1f}", ", ".join(remarks)])
        at_the_end = self.best is self.fits[-1] is not self.fits[0]
        notes = ["The best fit has the most states that were tried. More may score higher."] * at_the_end
        return [f"{count(len(self.fits), 'fit')}; a higher criterion is better", "", rows], notes

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())
