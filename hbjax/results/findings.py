"""What `hb.discover` tried and decided, as plain data."""

from __future__ import annotations

import dataclasses
from typing import final

import numpy as np
from jaxtyping import Float

from hbjax.kinetics import rates as kinetics
from hbjax.kinetics.scheme import Scheme
from hbjax.support.notes import Note
from hbjax.support.text import Block, figure

MAX_LISTED = 12
"""The summary lists this many schemes."""


@final
@dataclasses.dataclass(frozen=True)
class LevelTrial:
    """One number of levels that `hb.discover` tried, and how it scored.

    Attributes:
        num_levels: that number.
        criterion: the bound of a fit with one state on each level, less the penalty for its parameters, in
            nats.
        wander: what offsets, gains, a baseline, memory and static molecules add to the criterion, in nats.
        flaw: why the fit does not count, or `""` if it does.
    """

    num_levels: int
    criterion: float
    wander: float
    flaw: str

    @property
    def score(self) -> float:
        """The sum of `criterion` and `wander`, in nats, by which the numbers of levels are compared."""
        return self.criterion + self.wander


@final
@dataclasses.dataclass(frozen=True, eq=False)
class SchemeTrial:
    """One kinetic scheme that `hb.discover` tried, with the same rates for all molecules.

    Attributes:
        scheme: its states and its transitions.
        rates: its maximum-likelihood rates, `[K, K]`, per frame even if there is a frame time. The rate from
            state i to state j is at `[i, j]`, and each row sums to zero.
        criterion: its log likelihood less the penalty for its rates, in nats, relative to the best scheme's.
        tied: whether the data cannot tell it from the best scheme.
    """

    scheme: Scheme
    rates: Float[np.ndarray, "states states"]
    criterion: float
    tied: bool


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """What `hb.discover` tried and decided, as `Selection.findings` gives it.

    Attributes:
        discrete: whether separate levels describe the signal. It is False if one level with memory or drift
            does best.
        account: what was chosen and by what margin, in a sentence or two for each decision.
        levels: a `LevelTrial` for each number of levels that was tried.
        schemes: a `SchemeTrial` for each scheme that was tried, from the best down.
        notes: warnings, and the limits that the search ran into.
    """

    discrete: bool
    account: tuple[str, ...]
    levels: tuple[LevelTrial, ...]
    schemes: tuple[SchemeTrial, ...]
    notes: tuple[Note, ...]

    def _tables(self) -> list[Block]:
        """The numbers of levels, and the leading schemes."""
        top = max((trial.score for trial in self.levels if not trial.flaw), default=self.levels[0].score)
        levels: list[list[object]] = [["levels", "criterion", "wander", "behind", ""]]
        for trial in self.levels:
            numbers = trial.criterion, trial.wander, top - trial.score
            levels.append([trial.num_levels, *(f"{number:z.1f}" for number in numbers), trial.flaw])
        rows: list[list[object]] = [["states on levels", "jumps", "behind", "relaxation times in frames", ""]]
        for n, each in enumerate(self.schemes[:MAX_LISTED]):
            times = ", ".join(map(figure, kinetics.relaxation_times(each.rates)))
            remark = "tied" * each.tied if n else "best"
            described = ",".join(map(str, each.scheme.levels)), kinetics.describe_jumps(each.scheme)
            rows.append([*described, f"{-each.criterion:z.1f}", times, remark])
        return [table for table in (levels, rows) if len(table) > 2]
