"""The criterion by which fits are compared, and the `Selection` that `hb.select` and `hb.discover` give."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import count_observed
from hbjax.fitting.result import Fit
from hbjax.kinetics.rates import describe_jumps
from hbjax.model.description import penalty
from hbjax.results.findings import Findings
from hbjax.results.states import flaw
from hbjax.support.selection import Selection, choose
from hbjax.support.text import count


def num_observed_traces(traces: Traces) -> int:
    return int(np.count_nonzero(count_observed(traces)))


def criterion(result: Fit, num_traces: int | None = None) -> float:
    """The bound, less ln(N) / 2 for each learned number: BIC, with traces as the independent draws.

    The bound has already paid for each trace's own parameters, but not for those of the prior. A fit in
    several processes holds only its own traces, so it needs the `num_traces` of all.
    """
    value = result.elbo - result.num_parameters * penalty(num_traces or num_observed_traces(result.traces))
    return value if math.isfinite(value) else -math.inf


def _remark(each: Fit, its_flaw: str | None = None) -> str:
    used = sum(population.used for population in each.populations)
    spare = used < len(each.populations)
    remarks = [
        its_flaw,
        spare and f"{count(used, 'population')} used",
        not each.converged and str(each.status),
    ]
    return ", ".join(remark for remark in remarks if remark)


def _table(fits: Sequence[Fit], num_traces: int | None = None) -> dict[str, np.ndarray]:
    columns: dict[str, list] = {
        "num_states": [each.num_states for each in fits],
        "num_populations": [each._copies for each in fits],
        "elbo": [each.elbo for each in fits],
        "num_parameters": [each.num_parameters for each in fits],
        "criterion": [criterion(each, num_traces) for each in fits],
        "effective_states": [each.states.effective_number for each in fits],
        "converged": [each.converged for each in fits],
    }
    return {name: np.array(column) for name, column in columns.items()}


def _can_show_flaws(fit: Fit) -> bool:
    """Under the exact blur a state need not outlast a frame."""
    return math.isfinite(fit.elbo) and not (fit._dependence and fit._dependence.exact_blur)


def compare(fits: Sequence[Fit], *, lasting: bool = True, num_traces: int | None = None) -> Selection[Fit]:
    """The best has the highest criterion, among the fits whose states all last, if that is asked for.

    A mixture with an unused population yields to one without.
    """
    table = _table(fits, num_traces)
    flaws = [
        flaw(each.states, each.prior.level_index) if lasting and _can_show_flaws(each) else None
        for each in fits
    ]
    sizes = table["num_states"]
    in_use = [(fit.num_states, sum(population.used for population in fit.populations)) for fit in fits]
    asked = [(fit.num_states, len(fit.populations)) for fit in fits]
    full = {size for size, wanted in zip(in_use, asked, strict=True) if size == wanted}
    admissible = [
        # A fit with a state too many gives way only if the fit without that state was tried.
        (in_use[n] == asked[n] or in_use[n] not in full) and (flaws[n] is None or sizes[n] - 1 not in sizes)
        for n in range(len(fits))
    ]
    best, ties = choose(list(table["criterion"]), admissible)
    return Selection(tuple(fits), table, best, tuple(map(_remark, fits, flaws)), ties)


def of_discovery(fits: Sequence[Fit], findings: Findings) -> Selection[Fit]:
    """The selection of a discovery, from the fits of the best scheme and of its ties, in that order."""
    trials = [findings.schemes[0], *(each for each in findings.schemes if each.tied)][: len(fits)]
    table = _table(fits)
    # The schemes were compared with the same rates for all molecules, which has no variational bias.
    table["criterion"] = table["criterion"][0] + np.array([each.criterion for each in trials])
    table["num_levels"] = np.array([each.prior.num_levels for each in fits])
    table["jumps"] = np.array([describe_jumps(each.scheme) for each in trials])
    return Selection(tuple(fits), table, 0, tuple(map(_remark, fits)), tuple(range(1, len(fits))), findings)


def with_best(selection: Selection[Fit], best: Fit) -> Selection[Fit]:
    """With this fit in place of the best. The comparison stays that of the bounds."""
    return dataclasses.replace(
        selection, fits=tuple(best if each is selection.best else each for each in selection.fits)
    )


Result = Fit | Selection[Fit]


def best_of(result: Result) -> Fit:
    """The fit itself, or the best of a selection."""
    best = result.best if isinstance(result, Selection) else result
    if not isinstance(best, Fit):
        raise TypeError(f"Expected the result of hb.fit or hb.select; got {type(best).__name__}.")
    return best
