"""`hb.select`: how many states, and how many populations."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from hbjax.fitting.result import Fit
from hbjax.inference.processes import ProcessGroup
from hbjax.model.data_checks import Data
from hbjax.model.description import MAX_STATES
from hbjax.model.options import Options
from hbjax.selection.comparison import compare, num_observed_traces, with_best
from hbjax.selection.given_states import finished, fit_measured, prepared
from hbjax.support.checks import check_sizes
from hbjax.support.selection import Selection

BRIEF_EFFORT = {"search_rounds": 2, "max_steps": 100}
"""Once one more state has failed to pay, larger fits get only this, unless they then lead or tie. Spare
states converge very slowly, and their last nats decide nothing."""


def _as_in(fit: Fit) -> dict[str, Any]:
    """The options that pin the measurement to that of this fit."""
    is_exact = fit._dependence is not None and fit._dependence.exact_blur
    return {"blur": "exact" if is_exact else fit.prior.blur, "outliers": fit.prior.outliers is not None}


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

    Once one more state has failed to pay, larger fits get only a brief search, with the leader's blur and
    outliers, and may end out of steps. One
    that then leads or ties is fitted in full. To find the kinetic scheme too, use `hb.discover`.

    Args:
        traces: the data, as in `hb.fit`.
        num_states: the numbers of states to try, or one number.
        num_populations: the numbers of sub-populations to try with each of those, or one number.
        **options: those of `hb.fit`. A `scheme`, `channels`, `prior`, `start` or `model` fixes the number
            of states. Each candidate decides its own measurement, so that blur, spikes, skew and drift earn
            no state. Only the best is sampled and checked.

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
    for name in ("scheme", "channels", "prior", "start", "model"):
        if options.get(name) is not None and len(states) > 1:
            raise ValueError(
                f"{name} fixes the number of states. Drop it, or pass that one number as num_states."
            )
    dt = options.pop("dt", None)
    traces, given = prepared(traces, dt, Options(**options))
    num_traces = int(ProcessGroup.of(given.devices).stack(num_observed_traces(traces)).sum())

    def fitted(size: int, copies: int, shortcuts: dict[str, Any]) -> Fit:
        unset = {name: value for name, value in shortcuts.items() if options.get(name) is None}
        chosen = dataclasses.replace(given, **unset, num_populations=copies)
        # `share` is for mixtures and groups. If no candidate has any, the fit says that it does not apply.
        if copies == 1 and populations != [1] and chosen.groups is None:
            chosen = dataclasses.replace(chosen, share=None)
        return fit_measured(traces, size, chosen, spare_states=len(states) > 1)

    fits: list[Fit] = []
    for size in sorted(states):
        leader = compare(fits, num_traces=num_traces).best if fits else None
        is_beaten = leader is not None and leader.num_states < fits[-1].num_states
        shortcuts = BRIEF_EFFORT | _as_in(leader) if leader and is_beaten else {}
        # The largest first, so that an option that is refused for a mixture is refused at once.
        for copies in populations[::-1]:
            fits.append(fitted(size, copies, shortcuts))
            so_far = compare(fits, num_traces=num_traces)
            if is_beaten and fits[-1] in (so_far.best, *so_far.ties):
                fits[-1] = fitted(size, copies, {})
    fits.sort(key=lambda fit: (fit.num_states, len(fit.populations)))
    selection = compare(fits, num_traces=num_traces)
    return with_best(selection, finished(selection.best, given))
