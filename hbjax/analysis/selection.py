"""`hb.select`: how many states, and how many populations."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, final

import numpy as np

from hbjax.analysis.fitting import fit
from hbjax.analysis.options import MAX_STATES
from hbjax.analysis.preparation import Data, as_traces
from hbjax.analysis.result import Fit
from hbjax.numerics.checks import check_sizes
from hbjax.numerics.text import Block, as_html, as_text, count

LEAST_PRICE = 1.5
"""The least nats that a parameter costs. With few traces, ln(N) / 2 is less than chance can gain."""


def criterion(result: Fit) -> float:
    """The bound, less ln(N) / 2 for each learned number: BIC, with traces as the independent draws.

    The bound has already paid for each trace's own parameters, but not for those of the prior.
    """
    num_traces = int(np.asarray(result.traces.mask).any(1).sum())
    value = result.elbo - result.num_parameters * max(math.log(num_traces) / 2, LEAST_PRICE)
    return value if math.isfinite(value) else -math.inf


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """Fits of several sizes, from small to large. `print` shows them side by side."""

    fits: tuple[Fit, ...]

    @property
    def table(self) -> dict[str, np.ndarray]:
        """Columns with an entry for each fit. `pandas.DataFrame` takes them as they are."""
        columns: dict[str, list] = {
            "num_states": [each.num_states for each in self.fits],
            "num_populations": [1 if each.groups else len(each.populations) for each in self.fits],
            "elbo": [each.elbo for each in self.fits],
            "num_parameters": [each.num_parameters for each in self.fits],
            "criterion": [criterion(each) for each in self.fits],
            "effective_states": [each.states.effective_number for each in self.fits],
            "converged": [each.converged for each in self.fits],
        }
        return {name: np.array(column) for name, column in columns.items()}

    @property
    def best(self) -> Fit:
        """The fit with the highest criterion. A mixture with an unused population yields to one without."""
        full = [each for each in self.fits if all(population.used for population in each.populations)]
        sizes = {(each.num_states, len(each.populations)) for each in full}
        distinct = [
            each
            for each in self.fits
            if each in full or (each.num_states, sum(p.used for p in each.populations)) not in sizes
        ]
        return max(distinct, key=criterion)

    def _summary(self) -> tuple[list[Block], list[str]]:
        best = self.best
        rows: list[list[object]] = [
            ["states", "populations", "bound", "parameters", "criterion", "behind", "effective states", ""]
        ]
        for each, states, size, elbo, parameters, value, effective, converged in zip(
            self.fits, *self.table.values(), strict=True
        ):
            used = size if each.groups else sum(population.used for population in each.populations)
            remarks = ["best"] * (each is best) + [str(each.status)] * (not converged)
            numbers = [
                f"{elbo:.1f}",
                parameters,
                f"{value:.1f}",
                f"{criterion(best) - value:z.1f}",
                f"{effective:.2f}",
            ]
            rows.append(
                [states, size if used == size else f"{size} ({used} used)", *numbers, ", ".join(remarks)]
            )
        notes = []
        if best.num_states == self.fits[-1].num_states > self.fits[0].num_states:
            notes.append(
                f"The best fit has the most states that were tried, {best.num_states}. More may score higher."
            )
        return [f"{count(len(self.fits), 'fit')}; a higher criterion is better", "", rows], notes

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())


Result = Fit | Selection


def best_of(result: Result) -> Fit:
    """The fit itself, or the best of a selection."""
    if not isinstance(result, Fit | Selection):
        raise TypeError(f"Expected the result of hb.fit or hb.select; got {type(result).__name__}.")
    return result.best if isinstance(result, Selection) else result


def select(
    traces: Data,
    num_states: int | Iterable[int] = range(1, 7),
    *,
    num_populations: int | Iterable[int] = 1,
    **options: Any,
) -> Selection:
    """Fit every combination of these numbers of states and of populations, and compare them.

    The other options go to `hb.fit`. A `scheme`, `prior` or `start` fixes the number of states.
    """
    states = check_sizes("num_states", num_states, MAX_STATES)
    populations = check_sizes("num_populations", num_populations)
    for name in ("scheme", "prior", "start"):
        if options.get(name) is not None and len(states) > 1:
            raise ValueError(
                f"{name} fixes the number of states. Drop it, or pass that one number as num_states."
            )
    traces = as_traces(traces, options.pop("dt", None))
    share = options.pop("share", None)

    def one(size: int, copies: int) -> Fit:
        # `share` is for the mixtures. If there is none, `fit` says whether it applies.
        applies = copies > 1 or populations == [1]
        return fit(traces, size, num_populations=copies, share=share if applies else None, **options)

    # The largest first, so that an option that is refused for a mixture is refused at once.
    fits = [one(*sizes) for sizes in itertools.product(states, populations[::-1])]
    return Selection(tuple(sorted(fits, key=lambda each: (each.num_states, len(each.populations)))))
