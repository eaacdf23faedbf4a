"""A discovery's decisions in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from hbjax.kinetics import rates as kinetics
from hbjax.kinetics.scheme import Scheme
from hbjax.results.findings import LevelTrial, SchemeTrial
from hbjax.results.record import FitRecord
from hbjax.selection.levels import LevelFit
from hbjax.support.notes import Note
from hbjax.support.selection import TIE
from hbjax.support.text import count, listed, nats

AGREEMENT = 1.15
"""Tied schemes share a result if its largest value is within this factor of its smallest."""


def headline(levels: LevelFit, scheme: Scheme) -> str:
    """The answer, in one plain sentence."""
    if not levels.is_discrete:
        return "No discrete states describe this signal."
    if scheme.num_states == levels.num_levels:
        return f"The traces show {count(scheme.num_states, 'state')}."
    return f"The traces show {scheme.num_states} states on {count(levels.num_levels, 'level')} of the signal."


def about_wander(best: LevelFit) -> Iterator[Note]:
    """The warning for a signal that has no levels."""
    if not best.is_discrete:
        yield Note(
            "measurement",
            "No discrete model fits these data as well as one level about which the signal wanders, as it "
            "would for diffusion in a well, a continuum of states or drift. No states are claimed.",
        )


def about_levels(best: LevelTrial, trials: Sequence[LevelTrial], pinned: bool) -> str:
    """The number of levels, and what became of its neighbours."""
    words = f"Levels: {best.num_levels}, as given." if pinned else f"Levels: {best.num_levels}."
    if not pinned and best.num_levels > 1 and min(trial.num_levels for trial in trials) == best.num_levels:
        words += " They stand too far apart for fewer to do."
    for trial in trials:
        if abs(trial.num_levels - best.num_levels) == 1:
            behind = best.score - trial.score
            size = count(trial.num_levels, "level")
            if behind < 0:
                words += f" With {size} the fit gains {nats(-behind)}, but {trial.flaw}."
            else:
                words += f" A fit with {size} is {nats(behind)} behind."
    return words


def about_states(trials: Sequence[SchemeTrial], heterogeneity: float) -> str:
    """How many states each level has."""
    best = trials[0].scheme
    counts = np.bincount(best.levels)
    words = f"States: {best.num_states}, " + (
        f"with {listed(list(map(str, counts)))} on the levels from low to high."
        if counts.max() > 1
        else "one on each level."
    )
    for name, sign in ("fewer", -1), ("more", 1):
        rivals = [
            each.criterion for each in trials if np.sign(each.scheme.num_states - best.num_states) == sign
        ]
        if rivals and max(rivals) > 0:
            words += f" A scheme with {name} leads by only {nats(max(rivals))}, which is no evidence."
        elif rivals:
            words += f" The best scheme tried with {name} is {nats(-max(rivals))} behind."
    if heterogeneity > TIE:
        words += f" Molecules differ in their rates ({nats(heterogeneity)}), which was not counted as states."
    return words


def about_jumps(trials: Sequence[SchemeTrial]) -> str:
    """The graph, and its margin."""
    best = trials[0].scheme
    words = f"Jumps: {kinetics.describe_jumps(best)}."
    if ties := sum(each.tied for each in trials):
        return f"{words} The data cannot tell this from {count(ties, 'other scheme')}, within {TIE:g} nats."
    rivals = [each.criterion for each in trials[1:] if sorted(each.scheme.levels) == sorted(best.levels)]
    if rivals:
        return f"{words} The next graph on these states is {nats(-max(rivals))} behind."
    return words + " Each occurs too often to be left out." * (best.num_states > 2)


def about_ties(fits: Sequence[FitRecord]) -> Iterator[str]:
    """Which results the fits of the best scheme and of its ties share, and which they do not."""
    if len(fits) == 1 or not all(np.isfinite(fit.elbo) for fit in fits):
        return

    def results(fit: FitRecord) -> dict[str, np.ndarray]:
        levels = fit.prior.level_index
        between = fit.level_rates().value
        by_state = {"lifetimes": fit.lifetimes().value, "occupancies": fit.states.occupancy}
        return {
            "the rates between levels": between[~np.eye(len(between), dtype=bool)],
            "the occupancies of the levels": np.bincount(levels, fit.states.occupancy),
            **{
                f"the {name} of the states": values[np.lexsort((values, levels))]
                for name, values in by_state.items()
            },
        }

    tables = list(map(results, fits))
    shared: list[str] = []
    differing = ["which jumps exist"]
    for name in tables[0]:
        columns = [table[name] for table in tables]
        agree = len(set(map(len, columns))) == 1 and np.all(
            np.max(columns, 0) <= AGREEMENT * np.min(columns, 0)
        )
        (shared if agree else differing).append(name)
    if shared:
        yield f"The tied schemes agree within {AGREEMENT - 1:.0%} on {listed(shared)}."
    yield f"They differ in {listed(differing)}, which these data leave open."
