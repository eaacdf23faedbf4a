"""A fit as lines and tables that a person can read."""

import itertools

import numpy as np

from hbjax.families.choosing import name_of
from hbjax.numerics.interval import with_ends
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.support.text import Block, count, figure, percent

_TITLES = {
    "hierarchical": "Hierarchical HMM",
    "fixed prior": "One HMM for each trace, under a fixed prior",
    "shared": "One HMM shared by all traces",
}

_EXTRAS = {"blur": "blur", "outliers": "outliers", "noise_shape": "shaped noise"}


def _spread(value: float) -> str:
    return figure(value) if value else "none"


def _state_table(population: Population, with_spread: bool) -> Block:
    states, levels, occupancies = population.states, population.levels(), population.occupancies()
    rows: list[list[object]] = [["state", "channel", "level", "spread", "noise", "occupancy"]]
    for index in np.ndindex(states.level.shape):
        k, channel = index[0], sum(index[1:])
        # Enough decimals to resolve a small part of the noise, however far from zero the levels lie.
        noise = states.noise[states.used | ~states.used.any()][:, *index[1:]]
        decimals = max(-int(np.floor(np.log10(max(noise.min(), noise.max() / 100) / 40))), 0)
        level = with_ends(levels, index, f"{{:z.{decimals}f}}".format)
        cells = [level, _spread(states.spread.item(index)), figure(states.noise.item(index))]
        share = with_ends(occupancies, k, percent) if states.used[k] else "unused"
        rows.append([k, channel, *(cells if states.used[k] else "---"), "" if channel else share])
    shown = True, states.level.ndim > 1, True, with_spread, True, True
    return [list(itertools.compress(row, shown)) for row in rows]


def kinetic_tables(population: Population, with_spread: bool) -> list[Block]:
    rates, used = population.rates(), np.flatnonzero(population.states.used)
    jumps = [jump for jump in itertools.permutations(used, 2) if rates.upper[jump] > 0]
    if not jumps:
        return []
    rows: list[list[object]] = [["jump", f"rate per {rates.unit}", "spread"]]
    rows += [[f"{i} to {j}", with_ends(rates, (i, j), figure), _spread(rates.spread[i, j])] for i, j in jumps]
    lifetimes, stationary = population.lifetimes(), population.stationary()
    times: list[list[object]] = [["state", f"lifetime in {rates.unit}s", "at equilibrium"]]
    times += [[k, with_ends(lifetimes, k, figure), with_ends(stationary, k, percent)] for k in used]
    return [rows if with_spread else [row[:2] for row in rows], times]


def results(fit: FitRecord) -> list[Block]:
    """The states and the kinetics of each population."""
    if not np.isfinite(fit.elbo):
        return []
    lines: list[Block] = []
    with_spread = fit.model != "shared"
    for m, population in enumerate(fit.populations):
        if fit.groups:
            lines.append(f"Group {population.name}: {count(round(fit.memberships[:, m].sum()), 'trace')}")
        elif len(fit.populations) > 1:
            size = (
                f"{with_ends(population.fraction(), (), percent)} of the traces"
                if population.used
                else "unused\n"
            )
            lines.append(f"Population {m}: {size}")
        if population.used:
            lines += [_state_table(population, with_spread), *kinetic_tables(population, with_spread)]
    legend = " A spread is the standard deviation between molecules, not an error." * with_spread
    lines.append(f"In brackets: 95% intervals.{legend}")
    if (outliers := fit.posterior.outliers) is not None:
        shares = np.asarray(outliers.shares.concentration, float)
        fraction = np.average(1 - shares[:, 0] / shares.sum(1), 0, np.asarray(fit.traces.mask).sum(1))
        lines.append(f"Outliers: {fraction:.2%} of the observed frames")
    return lines


def headline(fit: FitRecord) -> str:
    """The model and the data."""
    traces = fit.traces
    num_frames = int(np.asarray(traces.lengths).sum())
    num_missing = num_frames - int(np.asarray(traces.mask).sum())
    facts = [count(fit.num_states, "state"), count(len(traces), "trace"), count(num_frames, "frame")]
    facts[-1] += f" of {traces.dt:g} s" if traces.dt else ""
    facts[-1] += f" ({num_missing:,} missing)" if num_missing else ""
    extras = " and ".join(words for name, words in _EXTRAS.items() if getattr(fit.prior, name))
    family = name_of(fit.prior.emission)
    extras += " and " * bool(extras) + f"{family} emissions" if family != "NormalGamma" else ""
    return f"{_TITLES[fit.model]}{extras and ', with ' + extras}: {', '.join(facts)}"


def ending(fit: FitRecord) -> list[Block]:
    return [f"Bound: {fit.elbo:.2f} ({fit.status})", f"Gradient check: {fit.gradient_check}"]


def summarize(fit: FitRecord) -> list[Block]:
    return [headline(fit), "", *results(fit), *ending(fit)]
