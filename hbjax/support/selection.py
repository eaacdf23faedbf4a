"""Fits of several sizes, side by side."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Generic, TypeVar, final

import numpy as np

from hbjax.support.text import Block, as_html, as_text, count

__all__ = ["Selection"]

Fitted = TypeVar("Fitted")

TIE = 3.0
"""The data cannot tell two models apart whose criteria differ by fewer nats than this: odds of 20 to 1."""


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection(Generic[Fitted]):
    """A comparison of fitted models, as `hb.discover` and every `select` function return it.

    `print` shows how the fits compare, and `best` is the chosen one. Scores are in nats, units of the natural
    logarithm, so a lead of 3 means odds of 20 to 1. The `table` of `hb.select` has these columns:

    - `num_states` and `num_populations`: the size of the model.
    - `elbo`, printed as "bound": the lower bound on the log evidence. It keeps rising with the number of
      states, because the prior's parameters are chosen freely.
    - `num_parameters`, printed as "parameters": how many of those there are.
    - `criterion`: the bound less a penalty for each parameter, of `ln(N) / 2` for N traces and at least 1.5.
      Higher is better. "behind" in the printed table is its distance from the best fit's.
    - `effective_states`: the exponential of the entropy of the occupancies. If it hardly grows with the
      number of states, the new states are nearly empty.
    - `converged`: whether the fit ended at an optimum.

    `hb.discover` adds `num_levels` and `jumps`, and its criteria differ as those of the schemes do. Other
    `select` functions give at least the size, `elbo`, `criterion` and `converged`.

    Attributes:
        fits: the fits from small to large or, from `hb.discover`, the best and then its ties.
        table: the columns by name, each an array with an entry for each fit. `pandas.DataFrame` takes it as
            it is.
        findings: the `Findings` of `hb.discover`, which say what it tried and decided. Otherwise None.
    """

    fits: tuple[Fitted, ...]
    table: dict[str, np.ndarray]
    _place: int
    _remarks: tuple[str, ...]
    _tied: tuple[int, ...] = ()
    findings: Any = None

    @property
    def best(self) -> Fitted:
        """The chosen fit, which has the highest criterion.

        `hb.select` passes over a fit with a state that does not last, or with two states on one level.
        """
        return self.fits[self._place]

    @property
    def ties(self) -> tuple[Fitted, ...]:
        """The other fits that the data cannot tell from the best, whose criteria are within 3 nats of it."""
        return tuple(self.fits[place] for place in self._tied)

    @property
    def _size_column(self) -> str:
        return next(iter(self.table))

    @property
    def _noun(self) -> str:
        return self._size_column.removeprefix("num_")

    def _summary(self) -> tuple[list[Block], list[str]]:
        if self.findings is not None:
            return [*self.findings.account, "", *self.findings._tables()], list(self.findings.notes)
        columns: dict[str, list] = {}
        for name, values in self.table.items():
            if name != "converged":
                heading = "bound" if name == "elbo" else name.removeprefix("num_").replace("_", " ")
                form = "d" if name.startswith("num_") else ".1f" if name in ("elbo", "criterion") else ".2f"
                columns[heading] = [format(value, form) for value in values]
            if name == "criterion":
                columns["behind"] = [f"{float(values[self._place]) - float(value):z.1f}" for value in values]
        columns[""] = [
            ", ".join(filter(None, ["best" * (n == self._place), remark]))
            for n, remark in enumerate(self._remarks)
        ]
        sizes = self.table[self._size_column]
        caution = (
            f"The best fit has the most {self._noun} that were tried, {sizes[-1]}. More may score higher."
        )
        rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
        notes = [caution] if sizes[self._place] == sizes[-1] > sizes[0] else []
        return [f"{count(len(self.fits), 'fit')}; a higher criterion is better", "", rows], notes

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


def choose(
    criteria: Sequence[float], admissible: Sequence[bool] | None = None
) -> tuple[int, tuple[int, ...]]:
    """The one comparison of candidates: the index of the best, and the indices of those that tie with it.

    Only the `admissible` ones with a finite criterion compete, unless there are none.
    """
    values = np.nan_to_num(np.array(criteria, float), nan=-np.inf, neginf=-np.inf)
    competes = np.isfinite(values) & (True if admissible is None else np.array(admissible, bool))
    places = np.flatnonzero(competes) if competes.any() else np.arange(len(values))
    best = int(places[np.argmax(values[places])])
    return best, tuple(int(place) for place in places if place != best and values[place] > values[best] - TIE)


def by_criterion(
    fits: Sequence[Fitted], rows: Sequence[tuple], size: str = "num_states"
) -> Selection[Fitted]:
    """The selection among fits, from each one's size, bound, criterion, and whether it converged."""
    names = size, "elbo", "criterion", "converged"
    table = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    remarks = tuple("" if converged else "not converged" for converged in table["converged"])
    best, ties = choose(list(table["criterion"]))
    return Selection(tuple(fits), table, best, remarks, ties)
