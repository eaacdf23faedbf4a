"""A fit as data frames, and as plain values for JSON. A selection stands for its best fit."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from hbjax.ensemble.traces import count_observed, observed_values
from hbjax.families.choosing import name_of
from hbjax.fitting import Fit
from hbjax.instrument.record import PARTS
from hbjax.kinetics.rates import describe_jumps
from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.trees import take_on_host
from hbjax.results import Population
from hbjax.results.findings import Findings
from hbjax.results.tables import (
    TableRow,
    coefficient_rows,
    contrast_rows,
    frames_in_states,
    interval_columns,
    level_rate_rows,
    rate_rows,
    state_rows,
    trace_levels,
    trace_noises,
)
from hbjax.selection.comparison import Result, best_of, compare
from hbjax.support.notes import FAILURES, of_kind
from hbjax.support.selection import Selection

if TYPE_CHECKING:
    from pandas import DataFrame

WHOLE = "all"
"""What the `population` column calls the whole ensemble."""


def data_frame(data: Any, columns: list[str] | None = None) -> DataFrame:
    import pandas as pd

    return pd.DataFrame(data, columns=columns)


def by_channel(name: str, values: np.ndarray, rank: int = 1) -> TableRow:
    """One entry or, if the values have an axis beyond `rank`, entries name_c0, name_c1 and so on."""
    if np.ndim(values) <= rank:
        return {name: values}
    return {f"{name}_c{channel}": column for channel, column in enumerate(np.moveaxis(values, -1, 0))}


def _flattened(row: TableRow) -> TableRow:
    return {key: item for name, value in row.items() for key, item in by_channel(name, value, 0).items()}


def _parts(fit: Fit) -> list[Population]:
    """The populations if there are several, after the groups if those hold several."""
    groups = [group for group in fit.groups.values() if group not in fit.populations]
    return [*groups, *fit.populations] if len(fit.populations) > 1 else []


def _by_population(fit: Fit, rows: Any) -> list[TableRow]:
    parts = [population for population in _parts(fit) if population.used]
    named = [(WHOLE, fit.ensemble), *((population.name, population) for population in parts)]
    return [{"population": name, **_flattened(row)} for name, population in named for row in rows(population)]


def states(result: Result) -> DataFrame:
    """Tabulate each state's level, noise, occupancy and lifetime, with 95% confidence intervals.

    The columns are:

    - `population`: `"all"` for the whole ensemble, or the name of a population or a group.
    - `state` and `used`: its number from 0, and whether any frame is in it.
    - `level`: its mean signal.
    - `spread`: the standard deviation of the level between molecules.
    - `noise`: the standard deviation of a frame about its own trace's level.
    - `occupancy`: its fraction of the frames.
    - `lifetime`: in seconds, or in frames if there is no frame time.
    - `stationary`: the occupancy that the rates lead to in the long run.

    Each estimate but `noise` has the ends of its interval beside it, as in `level_lower` and `level_upper`.
    With several channels, the columns of the signal end in `_c0`, `_c1` and so on.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each state, of the whole ensemble and then of each population.
    """
    return data_frame(_by_population(best_of(result), state_rows))


def rates(result: Result) -> DataFrame:
    """Tabulate the rate constants, with 95% confidence intervals.

    The columns are:

    - `population`: `"all"` for the whole ensemble, or the name of a population or a group.
    - `from_state` and `to_state`: the transition, with states numbered from 0.
    - `rate`, `rate_lower` and `rate_upper`: the ensemble's rate, and the ends of its interval.
    - `spread`, `spread_lower` and `spread_upper`: the standard deviation between molecules, likewise.
    - `molecule_mean`, with its ends: the plain mean of the molecules' own rates.
    - `per`: the unit of time, `"second"` or `"frame"`.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each transition, of the whole ensemble and then of each population.

    Example:
        >>> import hbjax as hb
        >>> fit = hb.fit(hb.examples.traces(), num_states=2)
        >>> table = hb.export.rates(fit)
        >>> print(table[["from_state", "to_state", "rate", "per"]].round(1))
           from_state  to_state  rate     per
        0           0         1   0.4  second
        1           1         0   0.7  second
    """
    columns = ["population", "from_state", "to_state", "rate", "rate_lower", "rate_upper", "spread", "per"]
    columns += ["spread_lower", "spread_upper", "molecule_mean", "molecule_mean_lower", "molecule_mean_upper"]
    return data_frame(_by_population(best_of(result), rate_rows), columns)


def level_rates(result: Result) -> DataFrame:
    """Tabulate the rate constants between levels, as `Fit.level_rates` gives them, with 95% intervals.

    The columns are `population`, `from_level`, `to_level`, `rate`, `rate_lower`, `rate_upper` and `per`, as
    in `hb.export.rates`.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each transition, of the whole ensemble and then of each population.
    """
    columns = ["population", "from_level", "to_level", "rate", "rate_lower", "rate_upper", "per"]
    return data_frame(_by_population(best_of(result), level_rate_rows), columns)


def contrasts(result: Result) -> DataFrame:
    """Tabulate how each group differs from the first one that was given, with 95% confidence intervals.

    The columns are:

    - `group` and `against`: the labels of the two groups.
    - `of`: what is compared, as in `Fit.contrast`. Levels are, if the groups have their own on one channel.
    - `as`: `"ratio"` or `"difference"`.
    - `from` and `to`: the transition, or in `from` the state.
    - `value`, `value_lower` and `value_upper`: the contrast, and the ends of its interval.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each contrast. It is empty if the fit has no groups.
    """
    columns = ["group", "against", "of", "as", "from", "to", "value", "value_lower", "value_upper"]
    return data_frame(contrast_rows(best_of(result)), columns).astype({"to": "Int64"})


def coefficients(result: Result) -> DataFrame:
    """Tabulate the coefficients of a global fit's laws or model, with 95% confidence intervals.

    The columns are `name`, as in `Fit.coefficients`, `value`, `value_lower`, `value_upper` and `unit`.

    Args:
        result: a global `Fit`, or a `Selection` whose best fit is one.

    Returns:
        A pandas data frame with a row for each coefficient, or for each entry of one that is an array.
    """
    return data_frame(
        coefficient_rows(best_of(result)), ["name", "value", "value_lower", "value_upper", "unit"]
    )


def _covariate_columns(covariates: dict[str, np.ndarray], rank: int) -> TableRow:
    """Those that have at most one axis beyond `rank`."""
    by_covariate = (
        by_channel(f"at_{name}", values, rank)
        for name, values in covariates.items()
        if values.ndim <= rank + 1
    )
    return {key: values for columns in by_covariate for key, values in columns.items()}


def conditions(result: Result) -> DataFrame:
    """Tabulate each condition's own rates beside those of a global fit, to check its laws.

    Rates are per second, or per frame if there is no frame time. The columns are:

    - `at_NAME`: the value of each covariate in the condition.
    - `from_state` and `to_state`: the transition, with states numbered from 0.
    - `fitted`: the global fit's rate there.
    - `own`, `own_lower` and `own_upper`: the rate that the condition's own frames give, and the ends of its
      95% interval. They are NaN where those frames say too little.

    Args:
        result: a global `Fit`, or a `Selection` whose best fit is one.

    Returns:
        A pandas data frame with a row for each transition in each condition. It is empty if there is only one
        condition.
    """
    fit = best_of(result)
    binned = fit._global().conditions
    columns = ["from_state", "to_state", "fitted", "own", "own_lower", "own_upper"]
    if binned is None:
        return data_frame([], columns)
    number, i, j = index = np.nonzero(np.broadcast_to(binned.fitted.any(0), binned.fitted.shape))
    at = _covariate_columns(take_on_host(binned.covariates, number), 1)
    rates = {
        "from_state": i,
        "to_state": j,
        "fitted": binned.fitted[index],
        **interval_columns("own", binned.own, index),
    }
    return data_frame(at | rates)


def _identity(fit: Fit, index: np.ndarray) -> TableRow:
    names = fit.traces.names or tuple(map(str, range(len(fit.traces))))
    return {"trace": index, "name": np.array(names, object)[index]}


def traces(result: Result) -> DataFrame:
    """Tabulate each trace's own levels, noises and transition probabilities.

    With `K`, `I` and `J` for the numbers of states, the columns are:

    - `trace` and `name`: its number from 0, and its name.
    - `frames` and `missing`: its length, and how many of those frames are missing.
    - `dt`: its frame time in seconds, if the traces differ in it.
    - `at_NAME`: each covariate of a global fit, unless any changes from frame to frame.
    - `population`: its group or its most probable population, if there are several.
    - `membership_M`: in a mixture, the probability that it is in population number `M`.
    - `offset` and `gain`: the mean of its baseline, and its gain, if the fit has any such part. Its levels
      were recorded at `offset + gain * level`.
    - `static`: whether the rates leave it out as a molecule that never switches, if the fit has any.
    - `frames_K`: the frames that its most probable path spends in each state.
    - `level_K` and `noise_K`: its own level and noise in each state, in the signal's units. With several
      channels they end in `_c0`, `_c1` and so on.
    - `probability_I_to_J`: its own transition probabilities, per frame.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each trace.
    """
    fit = best_of(result)
    posterior, size = fit.posterior, fit.num_states
    lengths = np.asarray(fit.traces.lengths)
    columns = _identity(fit, np.arange(len(lengths)))
    columns |= {"frames": lengths, "missing": lengths - count_observed(fit.traces)}
    columns |= {} if fit.traces.frame_times is None else {"dt": fit.traces._own_dt}
    columns |= _covariate_columns(fit.covariates or {}, 1) if fit._steps is None else {}
    if len(fit.populations) > 1:
        columns["population"] = [fit.populations[m].name for m in fit.memberships.argmax(1)]
        columns |= {
            f"membership_{m}": share
            for m, share in enumerate(fit.memberships.T)
            if len(fit.groups) < len(fit.populations)
        }
    if fit._instrument is not None:
        columns |= {"offset": fit._instrument.offsets, "gain": fit._instrument.gains}
    if fit._static is not None:
        columns["static"] = fit._static.chosen
    visits = frames_in_states(fit)
    level, noise = (part(fit).astype(posterior.dtype) for part in (trace_levels, trace_noises))
    for name, values in (("frames", visits), ("level", level), ("noise", noise)):
        for k in range(size):
            columns |= by_channel(f"{name}_{k}", values[:, k])
    transition = np.asarray(posterior.transition.mean)
    return data_frame(
        columns | {f"probability_{i}_to_{j}": transition[:, i, j] for i, j in np.ndindex(size, size)}
    )


def paths(result: Result) -> DataFrame:
    """Tabulate the idealised traces, with the signal and the most probable state at every frame.

    The columns are:

    - `trace` and `name`: the trace's number from 0, and its name.
    - `frame` and `time_s`: the frame's number from 0 and, if there is a frame time, its time in seconds.
    - `signal`: the data, or NaN at a missing frame.
    - `donor` and `acceptor`: the intensities, if the traces have them.
    - `baseline`: that of `Fit.baselines`, if the fit has offsets, gains, a baseline or memory.
    - `state`: the state on the most probable path, from 0.
    - `level`: that trace's own level in that state, with its baseline and its gain, so that it follows
      `signal`.

    With several channels, `signal` and `level` end in `_c0`, `_c1` and so on.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each frame of each trace.
    """
    fit = best_of(result)
    data = fit.traces
    state = np.concatenate(fit.paths())
    signal = observed_values(data)
    trace = signal.owner.astype(int)
    frame = signal.time
    columns = (
        _identity(fit, trace)
        | {"frame": frame}
        | ({"time_s": np.round(frame * data._own_dt[trace], 12)} if data.dt else {})
    )
    columns |= by_channel("signal", signal.flat)
    if data._has_channels:
        columns |= {name: data._unpadded(name).flat for name in ("donor", "acceptor")}
    level = np.asarray(fit.posterior.emission.level)[trace, fit.posterior.level_index[state]]
    if fit._instrument is not None:
        columns["baseline"] = fit._instrument.baseline.flat
        level = fit._instrument.as_recorded(level).astype(level.dtype)
    return data_frame(columns | {"state": state} | by_channel("level", level))


def dwells(result: Result) -> DataFrame:
    """Tabulate the dwells, the uninterrupted stays in one state, that `Fit.dwells` finds.

    The columns are:

    - `trace` and `name`: the trace's number from 0, and its name.
    - `state`: the dwell's state, from 0.
    - `start` and `frames`: its first frame, from 0, and its length in frames.
    - `previous` and `following`: the states before and after it, or -1 where that was not seen.
    - `left_censored` and `right_censored`: whether its beginning, or its end, was not seen.
    - `signal`: the median of its observed frames.
    - `duration_s`: its length in seconds, if there is a frame time.

    Args:
        result: a `Fit`, or a `Selection`, which stands for its best fit.

    Returns:
        A pandas data frame with a row for each dwell.
    """
    fit = best_of(result)
    all_dwells = fit.dwells()
    names = ("state", "start", "frames", "previous", "following", "left_censored", "right_censored", "signal")
    columns = _identity(fit, all_dwells.trace) | {name: getattr(all_dwells, name) for name in names}
    return data_frame(columns | ({"duration_s": np.round(all_dwells.duration, 12)} if fit.traces.dt else {}))


def plain(value: Any) -> Any:
    """With Python's own types, and None for a number that JSON lacks."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _scheme_row(scheme: Scheme) -> TableRow:
    return {"levels": scheme.levels, "jumps": describe_jumps(scheme)}


def _findings_row(findings: Findings | None) -> TableRow | None:
    if findings is None:
        return None
    schemes = [
        _scheme_row(each.scheme) | {"criterion": each.criterion, "tied": each.tied}
        for each in findings.schemes
    ]
    return vars(findings) | {"levels": list(map(vars, findings.levels)), "schemes": schemes}


def summary(result: Result) -> dict[str, Any]:
    """`hb.export.summary` for traces."""
    fit = best_of(result)
    finite = math.isfinite(fit.elbo)

    def kinetics(population: Population) -> TableRow:
        known = finite and population.used
        return {
            "states": state_rows(population) if known else [],
            "rates": rate_rows(population) if known else [],
            "level_rates": level_rate_rows(population) if known else [],
        }

    table = result.table if isinstance(result, Selection) else compare([fit]).table
    return plain(
        {
            "model": fit.model,
            "emission": name_of(fit.prior.emission),
            "blur": fit.prior.blur,
            "exact_blur": fit._dependence is not None and fit._dependence.exact_blur,
            "outliers": fit.prior.outliers is not None,
            "noise_shape": fit.prior.noise_shape is not None,
            **{part: fit._instrument is not None and part in fit._instrument.parts for part in PARTS},
            "static_fraction": fit._static and vars(fit.static_fraction()),
            "scheme": fit.scheme and _scheme_row(fit.scheme),
            "num_states": fit.num_states,
            "num_traces": len(fit.traces),
            "num_frames": np.asarray(fit.traces.lengths).sum(),
            "dt": fit.traces.dt,
            "status": str(fit.status),
            "converged": fit.converged,
            "gradient_check_passed": bool(fit.gradient_check.passed),
            "failed_checks": of_kind(fit.notes, *FAILURES),
            "elbo": fit.elbo,
            "convergence": fit.convergence and vars(fit.convergence) | {"passed": fit.convergence.passed},
            "reference": fit.reference,
            "coefficients": coefficient_rows(fit) if fit._dependence else [],
            **kinetics(fit.ensemble),
            "populations": [{"name": p.name, "weight": p.weight, **kinetics(p)} for p in _parts(fit)],
            "contrasts": contrast_rows(fit) if finite else [],
            "fits": [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)],
            "findings": _findings_row(result.findings) if isinstance(result, Selection) else None,
            "notes": fit.notes,
        }
    )
