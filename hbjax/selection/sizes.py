"""`hb.select`: how many states, and how many populations."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from hbjax.ensemble import Traces
from hbjax.families import NormalGamma
from hbjax.fitting.fitting import as_traces_together, fit_with
from hbjax.fitting.result import Fit
from hbjax.inference.processes import ProcessGroup
from hbjax.model.data_checks import Data
from hbjax.model.description import MAX_STATES
from hbjax.model.options import Options
from hbjax.selection.comparison import compare, num_observed_traces
from hbjax.support.checks import check_sizes
from hbjax.support.selection import Selection

BRIEF_EFFORT = {"search_rounds": 2, "max_steps": 100}
"""Once one more state has failed to pay, larger fits get only this, unless they then lead or tie. Spare
states converge very slowly, and their last nats decide nothing."""


def _can_learn_shapes(traces: Traces, options: Options) -> bool:
    """Whether the signal is Gaussian on one channel, and no option has settled the shape of its noise."""
    given = [
        each for each in (options.emission, options.start and options.start.emission) if each is not None
    ]
    is_gaussian = all(each is NormalGamma or isinstance(each, NormalGamma) for each in given)
    is_settled = options.prior is not None or options.model is not None or options.exact_blur
    return is_gaussian and len(traces._shape) == 2 and not is_settled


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
    dt = options.pop("dt", None)
    traces = as_traces_together(traces, dt, Options(**options))
    options.setdefault("noise_shape", _can_learn_shapes(traces, Options(**options)))
    num_traces = int(ProcessGroup.of(options.get("devices")).stack(num_observed_traces(traces)).sum())

    def fitted(size: int, copies: int, effort: dict[str, Any]) -> Fit:
        chosen = Options(**effort | options, num_populations=copies)
        # `share` is for mixtures and groups. If no candidate has any, the fit says that it does not apply.
        if copies == 1 and populations != [1] and chosen.groups is None:
            chosen = dataclasses.replace(chosen, share=None)
        return fit_with(traces, size, chosen)

    fits: list[Fit] = []
    for size in sorted(states):
        is_beaten = bool(fits) and compare(fits, num_traces=num_traces).best.num_states < fits[-1].num_states
        # The largest first, so that an option that is refused for a mixture is refused at once.
        for copies in populations[::-1]:
            fits.append(fitted(size, copies, BRIEF_EFFORT if is_beaten else {}))
            so_far = compare(fits, num_traces=num_traces)
            if is_beaten and fits[-1] in (so_far.best, *so_far.ties):
                fits[-1] = fitted(size, copies, {})
    fits.sort(key=lambda fit: (fit.num_states, len(fit.populations)))
    return compare(fits, num_traces=num_traces)
