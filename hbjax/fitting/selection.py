"""`hb.select`: how many states, and how many populations."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hbjax.fitting.fitting import fit
from hbjax.fitting.options import MAX_STATES
from hbjax.fitting.preparation import Data, as_traces
from hbjax.fitting.result import Fit
from hbjax.support.checks import check_sizes
from hbjax.support.selection import Selection
from hbjax.support.text import count

LEAST_PRICE = 1.5
"""The least nats that a parameter costs. With few traces, ln(N) / 2 is less than chance can gain."""


def criterion(result: Fit) -> float:
    """The bound, less ln(N) / 2 for each learned number: BIC, with traces as the independent draws.

    The bound has already paid for each trace's own parameters, but not for those of the prior.
    """
    num_traces = int(np.asarray(result.traces.mask).any(1).sum())
    value = result.elbo - result.num_parameters * max(math.log(num_traces) / 2, LEAST_PRICE)
    return value if math.isfinite(value) else -math.inf


def _remark(each: Fit) -> str:
    used = sum(population.used for population in each.populations)
    spare = not each.groups and used < len(each.populations)
    remarks = [f"{count(used, 'population')} used"] if spare else []
    return ", ".join(remarks if each.converged else [*remarks, str(each.status)])


def compare(fits: Sequence[Fit]) -> Selection[Fit]:
    """The best has the highest criterion, but a mixture with an unused population yields to one without."""
    columns: dict[str, list] = {
        "num_states": [each.num_states for each in fits],
        "num_populations": [1 if each.groups else len(each.populations) for each in fits],
        "elbo": [each.elbo for each in fits],
        "num_parameters": [each.num_parameters for each in fits],
        "criterion": [criterion(each) for each in fits],
        "effective_states": [each.states.effective_number for each in fits],
        "converged": [each.converged for each in fits],
    }
    used = [(each.num_states, sum(population.used for population in each.populations)) for each in fits]
    full = [n for n, each in enumerate(fits) if used[n][1] == len(each.populations)]
    distinct = [n for n in range(len(fits)) if n in full or used[n] not in {used[m] for m in full}]
    table = {name: np.array(column) for name, column in columns.items()}
    best = max(distinct, key=columns["criterion"].__getitem__)
    return Selection(tuple(fits), table, best, tuple(map(_remark, fits)))


Result = Fit | Selection[Fit]


def best_of(result: Result) -> Fit:
    """The fit itself, or the best of a selection."""
    best = result.best if isinstance(result, Selection) else result
    if not isinstance(best, Fit):
        raise TypeError(f"Expected the result of hb.fit or hb.select; got {type(best).__name__}.")
    return best


def select(
    traces: Data,
    num_states: int | Iterable[int] = range(1, 7),
    *,
    num_populations: int | Iterable[int] = 1,
    **options: Any,
) -> Selection[Fit]:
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
    return compare(sorted(fits, key=lambda each: (each.num_states, len(each.populations))))
