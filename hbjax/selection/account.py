"""A discovery's decisions in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from hbjax.kinetics import rates as kinetics
from hbjax.kinetics.scheme import Scheme
from hbjax.results.findings import LevelTrial, SchemeTrial
from hbjax.results.states import OVERLAP
from hbjax.selection.levels import NO_GAP, LevelFit, ladder_gap
from hbjax.support.notes import Note
from hbjax.support.selection import TIE
from hbjax.support.text import count, figure, listed

AGREEMENT = 1.15
"""Tied schemes share a result if its largest value is within this factor of its smallest."""


def _nats(value: float) -> str:
    return f"{value:,.0f} nats" if value >= 100 else f"{value:z.1f} nats"


def headline(levels: LevelFit, scheme: Scheme) -> str:
    """The answer, in one plain sentence."""
    if not levels.is_discrete:
        return "No discrete states describe this signal."
    if scheme.num_states == levels.num_levels:
        return f"The traces show {count(scheme.num_states, 'state')}."
    return f"The traces show {scheme.num_states} states on {count(levels.num_levels, 'level')} of the signal."


def about_wander(best: LevelFit) -> Iterator[Note]:
    """The warning for a signal that wanders, or may."""
    ladder = "steps only between neighbouring levels, which overlap"
    memory = (
        f"earlier frames predict its departures with a correlation of {best.autocorrelation.correlation:.2f}"
    )
    if not best.is_discrete:
        evidence = f"wanders ({memory})" if best.autocorrelation.is_marked else ladder
        claim = (
            "The states shown are slices of it, not findings."
            if best.num_levels > 1
            else "No states are claimed."
        )
        yield Note(
            "measurement",
            f"No discrete model fits these data. The signal {evidence}, as it would for diffusion in a well, "
            f"a continuum of states or drift. {claim}",
        )
    elif best.autocorrelation.is_marked:
        yield Note(
            "measurement",
            f"The signal wanders within its levels: {memory}. Drift, a filter or closely spaced states "
            "would do that. Finer levels cannot be told from it, and brief states may be false.",
        )
    elif ladder_gap(best.states) < (OVERLAP if best.num_levels > 2 else NO_GAP):
        yield Note(
            "measurement",
            f"The signal {ladder}. Discrete states describe it best of all that was tried, but diffusion "
            "along a continuum could look the same.",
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
                words += f" With {size} the fit gains {_nats(-behind)}, but {trial.flaw}."
            elif trial.criterion > best.criterion:
                words += f" A fit with {size} is {_nats(behind)} behind one whose signal wanders instead."
            else:
                words += f" A fit with {size} is {_nats(behind)} behind."
    return words


def about_switch(name: str, chosen: bool, gain: float | None) -> str:
    """Blur or outliers. `gain` is what they add to the criterion, or None if they were not in question."""
    answer = f"{name.capitalize()}: {'yes' if chosen else 'no'}"
    if gain is None:
        return f"{answer}, as given."
    return f"{answer}, by {_nats(abs(gain))}."


def about_shape(best: LevelFit) -> str:
    """Which levels have noise that is not Gaussian."""
    shape = best.estimate.prior.noise_shape
    shaped = [] if shape is None else np.flatnonzero(np.asarray(shape.share)[0]).tolist()
    if not shaped:
        return "Noise: Gaussian."
    return (
        f"Noise: skewed or heavy-tailed on level{'s' * (len(shaped) > 1)} {listed(list(map(str, shaped)))}."
    )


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
            words += f" A scheme with {name} leads by only {_nats(max(rivals))}, which is no evidence."
        elif rivals:
            words += f" The best scheme tried with {name} is {_nats(-max(rivals))} behind."
    if heterogeneity > TIE:
        words += (
            f" Molecules differ in their rates ({_nats(heterogeneity)}), which was not counted as states."
        )
    return words


def about_jumps(trials: Sequence[SchemeTrial]) -> str:
    """The graph, and its margin."""
    best = trials[0].scheme
    words = f"Jumps: {kinetics.describe_jumps(best)}."
    if ties := sum(each.tied for each in trials):
        return f"{words} The data cannot tell this from {count(ties, 'other scheme')}, within {TIE:g} nats."
    rivals = [each.criterion for each in trials[1:] if sorted(each.scheme.levels) == sorted(best.levels)]
    if rivals:
        return f"{words} The next graph on these states is {_nats(-max(rivals))} behind."
    return words + " Each occurs too often to be left out." * (best.num_states > 2)


def about_ties(trials: Sequence[SchemeTrial], dt: float | None) -> Iterator[str]:
    """Which results the tied schemes share, and which they do not."""
    tied = [trials[0], *(each for each in trials if each.tied)]
    if len(tied) == 1:
        return
    unit, frame = (" s", dt) if dt else (" frames", 1.0)

    def by_level(each: SchemeTrial, values: np.ndarray) -> np.ndarray:
        return values[np.lexsort((values, np.array(each.scheme.levels)))]

    def results(each: SchemeTrial) -> dict[tuple[str, str], np.ndarray]:
        rates = each.rates
        levels = np.array(each.scheme.levels)
        return {
            ("the lifetimes of the levels", unit): frame * kinetics.level_lifetimes(rates, levels),
            ("the occupancies of the levels", ""): kinetics.level_occupancies(rates, levels),
            ("the relaxation times", unit): frame * kinetics.relaxation_times(rates),
            ("the lifetimes of the states", unit): by_level(each, -frame / np.diag(rates)),
            ("the occupancies of the states", ""): by_level(each, kinetics.equilibrium(rates)),
        }

    tables = list(map(results, tied))
    shared = []
    differing = ["which jumps exist"]
    for (name, suffix), values in tables[0].items():
        columns = [table[name, suffix] for table in tables]
        if len(set(map(len, columns))) == 1 and np.all(np.max(columns, 0) < AGREEMENT * np.min(columns, 0)):
            shared.append(f"{name} ({', '.join(map(figure, values))}{suffix})")
        else:
            differing.append(name)
    if shared:
        yield f"The tied schemes, with one set of rates for all molecules, agree on {listed(shared)}."
    yield f"They differ in {listed(differing)}, which these data leave open."
