"""The warnings that a global fit carries in its notes."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from hbjax.fitting import diagnosis
from hbjax.fitting.global_fit.conditions import Departures
from hbjax.fitting.preparation import Prepared
from hbjax.results.dependence import Dependence
from hbjax.results.record import FitRecord
from hbjax.results.snapshot import Snapshot
from hbjax.results.sources import LawSource

SIGNIFICANCE = 0.01
"""The conditions depart from the fit if chance would give their gain less often than this. The test is
cautious, since a wrong law passes in part for a spread between molecules."""

MAX_NAMED = 8


def _free_numbers(found: Dependence) -> Iterator[str]:
    names = []
    for each in found.coefficients:
        free = found.errors.leave_free(each.jacobian)
        places = [] if free.all() or free.sum() > 3 else np.argwhere(free).tolist()
        whole = each.name if free.all() else f"{free.sum()} entries of {each.name}"
        names += [f"{each.name}{place}" for place in places] or [whole] * bool(free.any())
    if names:
        listed = ", ".join(names[:MAX_NAMED]) + ", ..." * (len(names) > MAX_NAMED)
        yield (
            f"The data leave these numbers free, alone or in some combination: {listed}. Their values are "
            "arbitrary. Results that do not depend on them keep their intervals."
        )


def _about_laws(fit: FitRecord, now: Snapshot) -> Iterator[str]:
    ranks = fit.prior.emission.rank(fit.means)[fit.states.used]
    if fit.scheme is None and np.any(np.diff(ranks) < 0):
        yield "The levels no longer ascend, so the laws may be on other jumps than were meant."
    leaving = 1 - np.diagonal(now.prior_transition, 0, 1, 2) / now.prior_transition.sum(2)
    if not fit._global().exact_blur:
        yield from diagnosis.about_brief_states(
            fit, np.where(now.state_frames > diagnosis.FEW_FRAMES, leaving, 0).max(0)
        )


def diagnose_global(
    fit: FitRecord, now: Snapshot, data: Prepared, own: Departures | None, curves_upward: bool
) -> Iterator[str]:
    """Those of an ordinary fit that apply, and those about the model."""
    found = fit._global()
    source = found.source
    if fit.status in diagnosis.ADVICE:
        yield diagnosis.ADVICE[fit.status]
    # A module numbers its levels as it likes, and no sampler is there to point to.
    described = fit if isinstance(source, LawSource) else dataclasses.replace(fit, scheme=None)
    for note in diagnosis.about_states(described):
        yield note.removesuffix(f" {diagnosis.REFINE}")
    yield from diagnosis.about_traces(fit, now, data)
    if isinstance(source, LawSource):
        yield from _about_laws(fit, now)
    yield from _free_numbers(found)
    num_coefficients = source.table.directions.shape[1] if isinstance(source, LawSource) else 0
    if own is not None and own.p_value(num_coefficients) < SIGNIFICANCE:
        yield (
            "The conditions' own rates depart from the fit by more than chance: they would gain "
            f"{own.gain:.0f} nats. See hb.plots.laws. If each condition is a movie or a day of its own, pass "
            "replicates=."
        )
    if found.errors.profiles is not None:
        yield (
            "Some rates are poorly known at so many jumps a frame, and their intervals also cover profiles "
            "of the likelihood. Those of the levels come from its curvature alone, and may be too narrow."
        )
    elif curves_upward:
        yield "The intervals are in doubt: the bound curves upward in some direction."
