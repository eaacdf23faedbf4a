"""Checks of the covariates of a global fit. Each error names the covariate."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import count_observed
from hbjax.results.dependence import Covariates
from hbjax.results.sources import BARE
from hbjax.support.checks import per_frame


def by_name(covariates: Any) -> dict[str, Any]:
    """From a dict, a data frame, or one array."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping) and not hasattr(covariates, "columns"):
        return {BARE: covariates}
    if odd := [name for name in covariates if not isinstance(name, str)]:
        raise TypeError(f"The name of a covariate must be text; got {odd[0]!r}.")
    return {name: covariates[name] for name in covariates}


def _subject(name: str) -> str:
    return "covariates" if name == BARE else f"The covariate {name!r}"


def _trace(traces: Traces, number: int) -> str:
    return f"trace {traces.names[number] if traces.names else number}"


def for_each_trace(name: str, given: Any, traces: Traces) -> np.ndarray:
    """An array of finite numbers with a row for each trace."""
    try:
        values = np.asarray(given)
        values = values.astype(float) if values.dtype.kind == "O" else values
    except (TypeError, ValueError):
        values = np.array("")
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{_subject(name)} must be an array of numbers, with a row for each trace. Give categories "
            "numbers, or fit them with groups=."
        )
    if values.shape[:1] != (len(traces),):
        size = f"{len(values)} values" if values.ndim else "one value"
        raise ValueError(
            f"{_subject(name)} has {size}, but there are {len(traces)} traces. Give one for each."
        )
    if (bad := ~np.isfinite(values).reshape(len(values), -1).all(1)).any():
        raise ValueError(
            f"{_subject(name)} is missing or infinite for {_trace(traces, int(np.argmax(bad)))}. Give it a "
            "value, or leave that trace out."
        )
    return values


def _changes_in_time(given: Any, traces: Traces) -> bool:
    if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
        return False
    nested = any(np.ndim(entry) for entry in list(given)[:1])
    return nested or len(traces) != len(given) == np.max(traces.lengths)


def _for_each_frame(name: str, given: Any, traces: Traces) -> np.ndarray:
    """As `[traces, frames]`, where padding repeats the last frame, or as `[traces]` if none changes."""
    lengths = np.asarray(traces.lengths)
    values = per_frame(_subject(name), given, lengths, traces._shape[1]).padded(np.nan)
    time = np.arange(values.shape[1])
    if len(bad := np.argwhere(~np.isfinite(values) & (time < lengths[:, None]))):
        raise ValueError(
            f"{_subject(name)} is missing or infinite at frame {bad[0, 1]} of {_trace(traces, bad[0, 0])}. "
            "Time goes on through a missing frame, so give it a value there too."
        )
    values = np.take_along_axis(values, np.minimum(time, np.maximum(lengths - 1, 0)[:, None]), 1)
    values[lengths == 0] = values[np.argmax(lengths)]
    return values if np.ptp(values, 1).any() else values[:, 0]


def for_laws(names: Iterable[str], given: dict[str, Any], traces: Traces) -> Covariates:
    """Those that the laws read: all `[traces]` or, if one changes in time, all `[traces, frames]`."""
    found, given = {}, traces.metadata | given
    for name in names:
        if name not in given:
            others = f", only {list(given)}" if set(given) - {BARE} else ""
            raise ValueError(
                f"A law reads the covariate {name!r}, but there is none of that name{others}. Pass "
                f"covariates={{{name!r}: values}}, with a value for each trace."
            )
        read = _for_each_frame if _changes_in_time(given[name], traces) else for_each_trace
        found[name] = read(name, given[name], traces).astype(float)
    if traces.frame_times is not None:
        found["dt"] = traces._own_dt
    shape = max((values.shape for values in found.values()), key=len, default=())
    return {name: np.broadcast_to(values.T, shape[::-1]).T.copy() for name, values in found.items()}


def for_module(given: dict[str, Any], traces: Traces) -> Covariates:
    """All of them. If the traces differ in their frame time, that is one more, named "dt"."""
    if not given:
        raise ValueError(
            "A model maps a trace's covariates to its prior, but there are none. Pass covariates=."
        )
    found = {name: for_each_trace(name, values, traces) for name, values in given.items()}
    if traces.frame_times is not None and BARE in found:
        raise ValueError(
            'The traces differ in their frame time, which the model gets as covariates["dt"]. Make '
            "covariates a dict."
        )
    if "dt" in found and traces.dt is not None and not np.allclose(found["dt"], traces._own_dt, 1e-3, 0):
        raise ValueError(
            "The covariate 'dt' contradicts the traces' frame times. Make them agree, or rename it."
        )
    return found if traces.frame_times is None else found | {"dt": traces._own_dt}


def check_variation(covariates: Covariates, traces: Traces, per_frame_values: bool) -> None:
    """Refuse a covariate that is the same wherever there are data. A second axis may be that of frames."""
    observed = count_observed(traces) > 0
    for name, values in covariates.items():
        own = values[observed].ravel() if per_frame_values else values[observed]
        if name != "dt" and np.all(own == own[:1]):
            raise ValueError(
                f"{_subject(name)} is constant ({own.ravel()[0]:g} for every trace), so nothing shows what "
                "depends on it. Add traces at other values, or leave it out."
            )
