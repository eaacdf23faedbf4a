"""A fit's results as rows of named numbers. The text, the report, the CSV files and JSON all show these."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble.traces import observed_frames, observed_values
from hbjax.numerics.interval import CONFIDENCE
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import take_on_host
from hbjax.results.contrasts import KINDS, Compared
from hbjax.results.population import Population
from hbjax.results.record import FitRecord
from hbjax.support.checks import check_whole_number

TableRow = dict[str, Any]


def interval_columns(name: str, interval: Any, index: Any) -> TableRow:
    """One entry of an interval, as the columns `name`, `name_lower` and `name_upper`."""
    return {
        name: interval.value[index],
        f"{name}_lower": interval.lower[index],
        f"{name}_upper": interval.upper[index],
    }


def state_rows(population: Population) -> list[TableRow]:
    """A row for each state. With several channels, the columns of the signal hold a vector."""
    states = population.states
    intervals = {
        "level": population.levels(),
        "occupancy": population.occupancies(),
        "lifetime": population.lifetimes(),
        "stationary": population.stationary(),
        "spread": population.level_spreads(),
    }
    rows = []
    for state, used in enumerate(states.used):
        row = {"state": state, "used": used, "spread": states.spread[state], "noise": states.noise[state]}
        for name, interval in intervals.items():
            row |= interval_columns(name, interval, state)
        rows.append(row)
    return rows


def rate_rows(population: Population) -> list[TableRow]:
    """A row for each jump from one state to another, forbidden ones included."""
    rates = population.rates()
    means = population.rates(average="molecules")
    spreads = population.rate_spreads()
    return [
        {
            "from_state": i,
            "to_state": j,
            **interval_columns("rate", rates, (i, j)),
            "spread": rates.spread[i, j],
            "per": rates.unit,
            **interval_columns("spread", spreads, (i, j)),
            **interval_columns("molecule_mean", means, (i, j)),
        }
        for i, j in itertools.permutations(range(len(rates.value)), 2)
    ]


def level_rate_rows(population: Population) -> list[TableRow]:
    """A row for each jump from one level to another."""
    rates = population.level_rates()
    return [
        {"from_level": i, "to_level": j, **interval_columns("rate", rates, (i, j)), "per": rates.unit}
        for i, j in itertools.permutations(range(len(rates.value)), 2)
    ]


def contrast_rows(fit: FitRecord, kinds: Sequence[Compared] = KINDS) -> list[TableRow]:
    """A row for each result of each group, against that of the first group. `to` is None but for rates."""
    rows = []
    others = [label for label in fit.groups if label != fit._first_group]
    for label, kind in itertools.product(others, kinds):
        if kind == "levels" and (not fit._has_levels_by_group or fit.means.ndim > 1):
            continue
        interval = fit.contrast(label, fit._first_group, of=kind)
        is_ratio = kind not in ("levels", "occupancies")
        names = {
            "group": label,
            "against": fit._first_group,
            "of": kind,
            "as": "ratio" if is_ratio else "difference",
        }
        for index in np.ndindex(interval.value.shape):
            # A jump that neither group can make has no ratio, and the diagonal repeats the lifetimes.
            if len(set(index)) == len(index) and not np.isnan(interval.value[index]):
                place = {"from": index[0], "to": index[1] if len(index) > 1 else None}
                rows.append(names | place | interval_columns("value", interval, index))
    return rows


def coefficient_rows(fit: FitRecord, name: str | None = None) -> list[TableRow]:
    """A row for each coefficient of a global fit, or for each entry of one that is an array."""
    dependence = fit._global()
    rows = []
    for coefficient in (each for each in dependence.coefficients if name in (None, each.name)):
        interval = coefficient.interval(dependence.errors, CONFIDENCE)
        for index in np.ndindex(coefficient.value.shape):
            columns = interval_columns("value", interval, index)
            rows.append(
                {"name": f"{coefficient.name}{list(index) or ''}", **columns, "unit": coefficient.unit}
            )
    return rows


def one_channel(fit: FitRecord, levels: Any, channel: int | None = None) -> Float[np.ndarray, "..."]:
    """Levels or a signal as one number each: that of a channel, or else the one that orders the states."""
    family = fit.prior.emission
    levels = np.asarray(levels, float)
    if channel is None:
        return family.rank(levels)
    index = check_whole_number("channel", channel, 0, family.sources.size - 1)
    return levels[..., index] if family.sources.ndim else levels


def _as_one_channel(fit: FitRecord, values: Ragged, channel: int | None) -> Ragged:
    return values.through(lambda row: one_channel(fit, fit.prior.emission.signal(row), channel))


def signal_of(fit: FitRecord, channel: int | None = None) -> Ragged:
    """`one_channel` of the corrected frames, with NaN wherever nothing was observed."""
    return _as_one_channel(fit, fit._signal, channel)


def recorded_signal(fit: FitRecord, channel: int | None = None) -> Ragged:
    """The same for the frames as they were recorded."""
    return _as_one_channel(fit, observed_values(fit.traces), channel)


def idealised(fit: FitRecord, channel: int | None = None) -> Ragged:
    """Each frame's level along the best path, where it lies in the recording."""
    levels = one_channel(fit, trace_levels(fit), channel)
    along = Ragged.of_rows([level[path] for level, path in zip(levels, fit.paths(), strict=True)])
    return along if fit._instrument is None else along.like(fit._instrument.as_recorded(along.flat))


def floor_of(fit: FitRecord) -> Ragged | None:
    """Each trace's baseline at the height of the lowest level, if it has drift or hum."""
    if (instrument := fit._instrument) is None or "baseline" not in instrument.parts:
        return None
    return instrument.baseline.like(instrument.as_recorded(fit.means[fit.states.used].min()))


def trace_levels(fit: FitRecord) -> Float[np.ndarray, "traces states ..."]:
    """Each trace's level in each state."""
    return np.asarray(fit.posterior.emission.level, float)[:, fit.posterior.level_index]


def trace_noises(fit: FitRecord) -> Float[np.ndarray, "traces states ..."]:
    """Each trace's noise in each state."""
    family = fit.posterior.emission
    frames = observed_frames(fit.traces)
    noise = np.asarray(family.noise, float) * family.noise_factor(frames)
    shape = fit.posterior.noise_shape
    return (noise if shape is None else np.asarray(take_on_host(shape, ...).deviation(noise)))[
        :, fit.posterior.level_index
    ]


def frames_in_states(fit: FitRecord) -> Int[np.ndarray, "traces states"]:
    """How many frames each trace's best path spends in each state, missing ones included."""
    return np.array([np.bincount(path, minlength=fit.num_states) for path in fit.paths()])
