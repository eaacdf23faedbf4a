"""`hb.select`: how many states, and how many populations."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import count_observed
from hbjax.families import NormalGamma
from hbjax.fitting.complexity import price
from hbjax.fitting.fitting import fit
from hbjax.fitting.options import MAX_STATES
from hbjax.fitting.preparation import Data, as_traces
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.result import Fit, refined_as_asked
from hbjax.kinetics.schemes import describe_jumps
from hbjax.results.findings import Findings
from hbjax.results.lasting import flaw
from hbjax.support.checks import check_sizes
from hbjax.support.selection import TIE, Selection
from hbjax.support.text import count

BRIEF_EFFORT = {"search_rounds": 2, "max_steps": 100}
"""Once one more state has failed to pay, larger fits get only this, unless they then lead or tie. Spare
states converge very slowly, and their last nats decide nothing."""


def _num_observed(traces: Traces) -> int:
    return int(np.count_nonzero(count_observed(traces)))


def criterion(result: Fit, num_traces: int | None = None) -> float:
    """The bound, less ln(N) / 2 for each learned number: BIC, with traces as the independent draws.

    The bound has already paid for each trace's own parameters, but not for those of the prior. A fit in
    several processes holds only its own traces, so it needs the `num_traces` of all.
    """
    value = result.elbo - result.num_parameters * price(num_traces or _num_observed(result.traces))
    return value if math.isfinite(value) else -math.inf


def _remark(each: Fit, own_flaw: str | None = None) -> str:
    used = sum(population.used for population in each.populations)
    spare = used < len(each.populations)
    remarks = [
        own_flaw,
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


def compare(fits: Sequence[Fit], *, lasting: bool = True, num_traces: int | None = None) -> Selection[Fit]:
    """The best has the highest criterion, among the fits whose states all last, if that is asked for.

    A mixture with an unused population yields to one without.
    """
    table = _table(fits, num_traces)
    flaws = [
        flaw(each.states, each.prior.level_index) if lasting and math.isfinite(each.elbo) else None
        for each in fits
    ]
    used = [(each.num_states, sum(population.used for population in each.populations)) for each in fits]
    full = [n for n, each in enumerate(fits) if used[n][1] == len(each.populations)]
    distinct = [n for n in range(len(fits)) if n in full or used[n] not in {used[m] for m in full}]
    # A fit with a state too many gives way only if the fit without that state was tried.
    sizes = table["num_states"]
    sound = [n for n in distinct if flaws[n] is None or sizes[n] - 1 not in sizes]
    sound = [n for n in sound if math.isfinite(table["criterion"][n])] or distinct
    best = max(sound, key=table["criterion"].__getitem__)
    tied = tuple(n for n in sound if n != best and table["criterion"][n] > table["criterion"][best] - TIE)
    return Selection(tuple(fits), table, best, tuple(map(_remark, fits, flaws)), tied)


def of_discovery(fits: Sequence[Fit], findings: Findings) -> Selection[Fit]:
    """From the fits of the best scheme and of its ties, in that order."""
    trials = [findings.schemes[0], *(each for each in findings.schemes if each.tied)][: len(fits)]
    table = _table(fits)
    # The schemes were compared with the same rates for all molecules, which has no variational bias.
    table["criterion"] = table["criterion"][0] + np.array([each.criterion for each in trials])
    table["num_levels"] = np.array([each.prior.num_levels for each in fits])
    table["jumps"] = np.array([describe_jumps(each.scheme) for each in trials])
    return Selection(tuple(fits), table, 0, tuple(map(_remark, fits)), tuple(range(1, len(fits))), findings)


def with_refined_best(
    found: Selection[Fit], refine: bool | None, key: int | PRNGKeyArray, progress: bool | None
) -> Selection[Fit]:
    """With `refined_as_asked` applied to the best fit. The comparison stays that of the bounds."""
    best = refined_as_asked(found.best, refine, key, progress)
    return dataclasses.replace(found, fits=tuple(best if each is found.best else each for each in found.fits))


Result = Fit | Selection[Fit]


def best_of(result: Result) -> Fit:
    """The fit itself, or the best of a selection."""
    best = result.best if isinstance(result, Selection) else result
    if not isinstance(best, Fit):
        raise TypeError(f"Expected the result of hb.fit or hb.select; got {type(best).__name__}.")
    return best


def _can_learn_shapes(traces: Traces, options: dict[str, Any]) -> bool:
    emission, start = options.get("emission"), getattr(options.get("start"), "emission", None)
    given = [each for each in (emission, start) if each is not None]
    gaussian = all(each is NormalGamma or isinstance(each, NormalGamma) for each in given)
    own_noise = (
        options.get("prior") is not None or options.get("model") is not None or options.get("blur") == "exact"
    )
    return gaussian and len(traces._shape) == 2 and not own_noise


def select(
    traces: Data,
    num_states: int | Iterable[int] = range(1, 7),
    *,
    num_populations: int | Iterable[int] = 1,
    **options: Any,
) -> Selection[Fit]:
    """Choose the number of states, and of sub-populations, by fitting each candidate and comparing them.

    Fits are compared by a criterion like BIC: the bound on the log evidence, less a penalty for each learned
    parameter. `hb.Selection` describes it. One more Gaussian always describes real noise a little better, so
    a fit also gives way to the one with a state fewer if one of its states does not last (it says almost
    nothing about the next frame), or if two lie on one level.

    Once one more state has failed to pay, larger fits get only a brief search, and may end out of steps. One
    that then leads or ties is fitted in full. To find the kinetic scheme too, use `hb.discover`.

    Args:
        traces: the data, as in `hb.fit`.
        num_states: the numbers of states to try, or one number.
        num_populations: the numbers of sub-populations to try with each of those, or one number.
        **options: those of `hb.fit`. A `scheme`, `prior`, `start` or `model` fixes the number of states. A
            Gaussian signal gets `noise_shape=True` unless you set it, so that skew and heavy tails earn no
            state.

    Returns:
        A `Selection`, whose `best` is the chosen `Fit`. `print` shows the comparison.

    Example:
        >>> import hbjax as hb
        >>> selection = hb.select(hb.examples.traces(), num_states=[1, 2])
        >>> selection.best.num_states
        2
        >>> [fit.num_states for fit in selection.fits]
        [1, 2]
    """
    states = check_sizes("num_states", num_states, MAX_STATES)
    populations = check_sizes("num_populations", num_populations)
    for name in ("scheme", "prior", "start", "model"):
        if options.get(name) is not None and len(states) > 1:
            raise ValueError(
                f"{name} fixes the number of states. Drop it, or pass that one number as num_states."
            )
    traces = as_traces(traces, options.pop("dt", None))
    share = options.pop("share", None)
    options.setdefault("noise_shape", _can_learn_shapes(traces, options))

    def one(size: int, copies: int, effort: dict[str, Any]) -> Fit:
        # `share` is for mixtures and groups. If there are none, `fit` says whether it applies.
        applies = copies > 1 or populations == [1] or options.get("groups") is not None
        return fit(traces, size, num_populations=copies, share=share if applies else None, **effort | options)

    num_traces = ProcessGroup.of(options.get("devices")).stack(_num_observed(traces)).sum()
    compared = functools.partial(compare, num_traces=int(num_traces))
    fits: list[Fit] = []
    for size in sorted(states):
        beaten = bool(fits) and compared(fits).best.num_states < fits[-1].num_states
        # The largest first, so that an option that is refused for a mixture is refused at once.
        for copies in populations[::-1]:
            fits.append(one(size, copies, BRIEF_EFFORT if beaten else {}))
            if beaten and fits[-1] in ((found := compared(fits)).best, *found.ties):
                fits[-1] = one(size, copies, {})
    return compared(sorted(fits, key=lambda each: (each.num_states, len(each.populations))))
