"""A fit as lines and tables that a person can read, in a terminal or on a page. `tables.py` feeds them."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hbjax.ensemble.traces import count_observed
from hbjax.families.choosing import name_of
from hbjax.numerics.interval import CONFIDENCE, Interval, with_ends
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.results.tables import (
    TableRow,
    coefficient_rows,
    contrast_rows,
    level_rate_rows,
    rate_rows,
    state_rows,
)
from hbjax.support.notes import FAILURES, RECORDS, of_kind, without_kind
from hbjax.support.text import Block, Labelled, count, figure, percent

_TITLES = {
    "hierarchical": "Hierarchical HMM",
    "fixed prior": "One HMM for each trace, under a fixed prior",
    "shared": "One HMM shared by all traces",
}

_GLOBAL_TITLES = {
    "hierarchical": "Global fit of a hierarchical HMM",
    "fixed prior": "One HMM for each trace, under a global fit",
    "shared": "Global fit of molecules that are alike",
}

MAX_ENTRIES = 12
"""A module's array with more entries than this is not written out."""

_EXTRAS = {"blur": "blur", "outliers": "outliers", "noise_shape": "shaped noise"}


def _cell(row: TableRow, name: str, write: Callable[[float], str], index: tuple = ()) -> str:
    """A column of a row with its interval, such as "2.1 (1.9 to 2.4)". `index` picks a channel."""
    return with_ends(
        Interval(*(np.asarray(row[name + end]) for end in ("", "_lower", "_upper"))), index, write
    )


def _rate_cell(row: TableRow, name: str) -> str:
    """`_cell` for a rate, a lifetime or a ratio of those, which the data may bound on one side or on none."""
    value, lower, upper = (row[name + end] for end in ("", "_lower", "_upper"))
    if not np.isfinite(upper):
        return f"over {figure(lower)}" if lower > 0 else "not determined"
    return f"under {figure(upper)}" if value == 0 else _cell(row, name, figure)


def _coefficient_cell(row: TableRow) -> str:
    return _cell(row, "value", figure) if np.isfinite(row["value_upper"]) else _rate_cell(row, "value")


def _spread(row: TableRow, index: tuple = ()) -> str:
    if np.isfinite(np.asarray(row["spread_upper"])[index]):
        return _cell(row, "spread", "{:z.2g}".format, index)
    return figure(np.asarray(row["spread"])[index])


def _decimals(noise: np.ndarray) -> int:
    """Enough to resolve a small part of the noise, however far from zero the levels lie."""
    noise = noise[np.isfinite(noise) & (noise > 0)]
    return max(-int(np.floor(np.log10(max(noise.min(), noise.max() / 100) / 40))), 0) if noise.size else 3


def _level_format(levels: np.ndarray, noise: np.ndarray) -> str:
    """Fixed decimals, or an exponent where a level would begin with a row of zeros, as amperes do."""
    decimals = _decimals(noise)
    largest = np.max(np.abs(levels), initial=0, where=np.isfinite(levels))
    if not 0 < largest < 1e-4:
        return f"{{:z.{decimals}f}}"
    return f"{{:z.{max(decimals + int(np.floor(np.log10(largest))), 1)}e}}"


def _state_table(population: Population, channels: tuple[str, ...], with_spread: bool) -> Block:
    states = population.states
    lines: list[list[object]] = [["state", "channel", "level", "spread", "noise", "occupancy"]]
    for row, index in itertools.product(state_rows(population), np.ndindex(states.level.shape[1:])):
        cells = ["-", "-", "-", "unused"]
        if row["used"]:
            form = _level_format(*(part[states.used][:, *index] for part in (states.level, states.noise)))
            level = _cell(row, "level", form.format, index)
            cells = [
                level,
                _spread(row, index),
                figure(row["noise"][index]),
                _cell(row, "occupancy", percent),
            ]
        channel = sum(index)
        lines.append([row["state"], channels[channel], *cells[:3], "" if channel else cells[3]])
    shown = True, states.level.ndim > 1, True, with_spread, True, True
    return [list(itertools.compress(line, shown)) for line in lines]


def kinetic_tables(population: Population, with_spread: bool) -> list[Block]:
    """The rates of the jumps that can happen, and the lifetimes. There are none if no jump can."""
    used = population.states.used
    jumps = [
        row
        for row in rate_rows(population)
        if row["rate_upper"] > 0 and used[row["from_state"]] and used[row["to_state"]]
    ]
    if not jumps:
        return []
    unit = jumps[0]["per"]
    rates = [["jump", f"rate per {unit}", "spread"]]
    rates += [
        [f"{row['from_state']} to {row['to_state']}", _rate_cell(row, "rate"), _spread(row)] for row in jumps
    ]
    times = [["state", f"lifetime in {unit}s", "at equilibrium"]]
    times += [
        [row["state"], _rate_cell(row, "lifetime"), _cell(row, "stationary", percent)]
        for row in state_rows(population)
        if row["used"]
    ]
    return [rates if with_spread else [line[:2] for line in rates], times]


def _level_table(population: Population) -> Block:
    """The rates between levels, which the data fix better than any between hidden states."""
    rows = [row for row in level_rate_rows(population) if row["rate_upper"] > 0]
    levels = dict(zip(population._levels, population.states.level, strict=True))
    is_scalar = population.states.level.ndim == 1
    lines = [
        ["between levels", *["from", "to"] * is_scalar, f"rate per {'second' if population.dt else 'frame'}"]
    ]
    for row in rows:
        i, j = row["from_level"], row["to_level"]
        lines.append(
            [
                f"{i} to {j}",
                *(map(figure, (levels[i], levels[j])) if is_scalar else ()),
                _rate_cell(row, "rate"),
            ]
        )
    return lines


def population_title(fit: FitRecord, population: Population) -> str:
    """Such as "group drug", "population 1" or "group drug, population 1"."""
    name: Any = population.name
    if not fit.groups:
        return f"population {name}"
    return f"group {name}" if population in fit.groups.values() else f"group {name[0]}, population {name[1]}"


def _heading(fit: FitRecord, number: int) -> Iterator[str]:
    """The lines that say whose results follow, if there are several populations or groups."""
    copies = fit._copies
    (place, copy) = divmod(number, copies)
    population = fit.populations[number]
    group = list(fit.groups.values())[place] if fit.groups else fit.ensemble
    if fit.groups and copy == 0:
        size = round(fit.memberships[:, number : number + copies].sum())
        yield f"Group {group.name}: {count(size, 'trace')}"
    if copies > 1 and not population.used:
        yield f"Population {copy}: unused\n"
    elif copies > 1:
        share = with_ends(population._share_of(group.weight, CONFIDENCE), (), percent)
        yield f"Population {copy}: {share} of {'its' if fit.groups else 'the'} traces"


def _contrasts(fit: FitRecord) -> Iterator[Block]:
    """Each other group's rates over those of the first, between levels if states are hidden."""
    is_hidden = fit.ensemble._has_hidden_states
    cells: dict[str, dict[str, str]] = {}
    for row in contrast_rows(fit, ["level_rates" if is_hidden else "rates"]):
        column = f"{row['group']} / {row['against']}"
        cells.setdefault(f"{row['from']} to {row['to']}", {})[column] = _rate_cell(row, "value")
    if columns := list(dict.fromkeys(column for by_group in cells.values() for column in by_group)):
        lines = [
            [jump, *(by_group.get(column, "-") for column in columns)] for jump, by_group in cells.items()
        ]
        yield [["ratio of rates" + " between levels" * is_hidden, *columns], *lines]


def _dependence(fit: FitRecord) -> Iterator[Block]:
    """A global fit's laws, its coefficients, and the covariates that the other tables are for."""
    if (dependence := fit._dependence) is None:
        return
    if dependence.table is not None:
        yield from (f"Law: {line}" for line in dependence.table.description)
    lines = [["coefficient", "value", "unit"]]
    for coefficient in dependence.coefficients:
        rows = coefficient_rows(fit, coefficient.name)
        is_free = all(np.isinf(row["value_upper"]) for row in rows)
        if len(rows) > (1 if is_free else MAX_ENTRIES):
            lines.append([coefficient.name, f"{len(rows):,} {'free ' if is_free else ''}numbers", ""])
        else:
            lines += [[row["name"], _coefficient_cell(row), row["unit"]] for row in rows]
    if len(lines) > 1 and dependence.table is None:
        yield [line[:2] for line in lines]
    # With no covariates, the coefficients are the rates, unless they are those of one channel.
    elif len(lines) > 1 and (dependence.reference or (dependence.table and dependence.table.num_units)):
        yield lines
    if dependence.place:
        yield f"At {dependence.place}:"


def results(fit: FitRecord) -> list[Block]:
    """The states and the kinetics of each population."""
    if not np.isfinite(fit.elbo):
        return []
    lines = list(_dependence(fit))
    with_spread = fit.model != "shared"
    channels = fit.prior.emission.channel_names
    for m, population in enumerate(fit.populations):
        lines += _heading(fit, m)
        if population.used:
            lines += [_level_table(population)] if population._has_hidden_states else []
            lines += [
                _state_table(population, channels, with_spread),
                *kinetic_tables(population, with_spread),
            ]
    lines += _contrasts(fit)
    legend = " A spread is the standard deviation between molecules, not an error." * with_spread
    lines.append(f"In brackets: 95% intervals.{legend}")
    for label in (fit.groups or [None]) if fit._static is not None else ():
        share = with_ends(fit.static_fraction(label), (), "{:.1%}".format)
        whose = "" if label is None else f" in {label}"
        lines.append(f"Molecules that never switch{whose}: {share}. The tables are for the others.")
    if (outliers := fit.posterior.outliers) is not None:
        shares = np.asarray(outliers.shares.concentration, float)
        fraction = np.average(1 - shares[:, 0] / shares.sum(1), 0, count_observed(fit.traces))
        lines.append(f"Outliers: {fraction:.2%} of the observed frames")
    return lines


def headline(fit: FitRecord) -> str:
    """The model and the data."""
    traces = fit.traces
    num_frames = int(np.asarray(traces.lengths).sum())
    num_missing = num_frames - int(count_observed(traces).sum())
    facts = [count(fit.num_states, "state"), count(len(traces), "trace"), count(num_frames, "frame")]
    longest = "" if traces.frame_times is None else f" to {traces._own_dt.max():g}"
    facts[-1] += f" of {traces.dt:g}{longest} s" if traces.dt else ""
    facts[-1] += f" ({num_missing:,} missing)" if num_missing else ""
    extras = " and ".join(words for name, words in _EXTRAS.items() if getattr(fit.prior, name))
    family = name_of(fit.prior.emission)
    extras += " and " * bool(extras) + f"{family} emissions" if family != "NormalGamma" else ""
    title = _TITLES[fit.model]
    if fit._dependence is not None:
        extras = extras.replace("blur", "exact blur") if fit._dependence.exact_blur else extras
        title = _GLOBAL_TITLES[fit.model] if fit._dependence.reference else title
    return f"{title}{extras and ', with ' + extras}: {', '.join(facts)}"


def ending(fit: FitRecord) -> list[Block]:
    if fit.convergence is not None:
        return [f"Variational bound: {fit.elbo:.2f}", f"Sampling: {fit.convergence}"]
    return [f"Bound: {fit.elbo:.2f} ({fit.status})", f"Gradient check: {fit.gradient_check}"]


def summarize(fit: FitRecord) -> list[Block]:
    """Any failed checks, the answer, the warnings, and then what was assumed."""
    failures = [Labelled("FAILED CHECK:", note) for note in of_kind(fit.notes, *FAILURES)]
    warnings = [Labelled("Note:", note) for note in without_kind(fit.notes, *FAILURES, *RECORDS)]
    records = [Labelled("-", note) for note in of_kind(fit.notes, *RECORDS)]
    return [
        *failures,
        *[""] * bool(failures),
        headline(fit),
        "",
        *results(fit),
        *ending(fit),
        *warnings,
        *["", "Assumed, chosen or left out:"] * bool(records),
        *records,
    ]
