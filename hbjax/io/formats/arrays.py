"""Traces among named arrays, as NumPy, MATLAB and HDF5 files hold them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hbjax.io.options import Options
from hbjax.io.recording import Contents, extent
from hbjax.io.tables.layouts import by_rows
from hbjax.io.tables.names import meaning
from hbjax.io.tables.reading import read_table
from hbjax.io.tables.table import Table
from hbjax.support.files.conventions import LAYOUTS
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.source import Source

MAX_TABLE_COLUMNS = 6
"""A matrix with no more columns than this, and more rows, is a table and not a trace in each row."""

Loaders = Mapping[str, Callable[[], Any]]
"""Gives each name's array, or list of arrays, when it is asked for."""


def _numbers(source: Source, name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise FileError(
            source, f"{name or 'the array'} holds {array.dtype}, not real numbers. Save it as floats."
        )
    with np.errstate(invalid="ignore"):
        return np.atleast_1d(array).astype(float)


def _trimmed(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without the NaN that pads the signals."""
    signals = [values for name, values in columns.items() if meaning(name).role not in ("time", "frame")]
    if len({len(values) for values in signals}) > 1:
        return columns
    length = extent(~np.isnan(signals).all(0))
    return {name: values[:length] for name, values in columns.items()}


def _one_trace(source: Source, name: str, columns: dict[str, np.ndarray]) -> Contents:
    return read_table(
        Table.of_columns(f"{source}, {name}", name, _trimmed(columns)), Options(), prefer_signal=True
    )


def _molecule(source: Source, name: str, value: Any, options: Options) -> Contents:
    """One trace: a signal, two channels along either axis, or a small table."""
    array = np.atleast_1d(np.squeeze(_numbers(source, name, value)))
    if array.ndim == 1 or array.size == 0:
        return _one_trace(source, name, {"Signal": array.ravel()})
    rows = array.T if array.shape[0] < array.shape[-1] else array
    if array.ndim > 2 or rows.shape[1] > MAX_TABLE_COLUMNS:
        raise FileError(
            source, f"{name} has shape {array.shape}, which is not one trace. Choose with columns."
        )
    if rows.shape[1] == 2 and options.columns is None:
        return _one_trace(source, name, {"donor": rows[:, 0], "acceptor": rows[:, 1]})
    return read_table(Table(f"{source}, {name}", name, rows), options)


def _is_list(value: Any) -> bool:
    return isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)


def read_array(
    source: Source, value: Any, options: Options, labels: list[str] | None = None
) -> list[Contents]:
    """All the traces in one array, or in one list of arrays."""
    if not _is_list(value):
        value = _numbers(source, "", value)
        if value.ndim == 2:
            table = Table(str(source), source.name, value)
            if (
                options.format in LAYOUTS
                or options.columns
                or value.shape[1] <= MAX_TABLE_COLUMNS < len(value)
            ):
                return [read_table(table, options)]
            note = (
                f"The array of shape {value.shape} was read with a trace in each row. If not, set format "
                "to wide."
            )
            return [dataclasses.replace(by_rows(table), notes=(note,))]
        if value.ndim == 1:
            return [_molecule(source, source.name, value, options)]
    items = value.ravel() if isinstance(value, np.ndarray) and value.dtype == object else value
    names = labels if labels is not None and len(labels) == len(items) else range(1, len(items) + 1)
    return [
        _molecule(source, f"{source.name}:{n}", item, options) for n, item in zip(names, items, strict=True)
    ]


def _by_role(source: Source, loaders: Loaders, options: Options) -> dict[str, str]:
    """The name of the array for each role that has exactly one."""
    short = {name: name.rpartition("/")[2] for name in loaders}
    roles: dict[str, list[str]] = {}
    for name in loaders:
        if (said := meaning(short[name])).role in ("time", "frame", "donor", "acceptor", "fret", "signal"):
            roles.setdefault(str(said.role), []).append(name)
    found = {role: names[0] for role, names in roles.items() if len(names) == 1}
    if not _names_arrays(options):
        return (
            found
            if "donor" in found and "acceptor" in found
            else {r: n for r, n in found.items() if r not in ("donor", "acceptor")}
        )
    chosen = {role: name for role, name in found.items() if role in ("time", "frame")}
    for role, wanted in (options.columns or {}).items():
        matches = [name for name in loaders if str(wanted).strip("/") in (name, short[name])]
        if len(matches) != 1:
            raise FileError(
                source, f"it has no one array {wanted!r}. Its arrays are {', '.join(list(loaders)[:12])}."
            )
        chosen[role] = matches[0]
    return chosen


def _names_arrays(options: Options) -> bool:
    return any(isinstance(c, str) and not c.isdecimal() for c in (options.columns or {}).values())


def _paired(source: Source, loaders: Loaders, roles: dict[str, str], options: Options) -> list[Contents]:
    """Arrays of one shape with a role each, and perhaps one clock for all their traces."""

    def traces(name: str) -> list[np.ndarray]:
        if _is_list(value := loaders[name]()):
            return [_numbers(source, name, item).ravel() for item in value]
        array = _numbers(source, name, value)
        if array.ndim > 2:
            raise FileError(source, f"{name} has shape {array.shape}. Save it as traces by frames.")
        array = np.atleast_2d(np.squeeze(array))
        return list(array.T if options.format == "wide" and len(array) > 1 else array)

    if "donor" in roles or "fret" in roles:
        roles = {role: name for role, name in roles.items() if role != "signal"}
    titles = {role: name.rpartition("/")[2] for role, name in roles.items()}
    series = {titles[r] if meaning(titles[r]).role == r else r: traces(name) for r, name in roles.items()}
    size = max(map(len, series.values()))
    if any(
        len(rows) != size and (len(rows) > 1 or meaning(key).role not in ("time", "frame"))
        for key, rows in series.items()
    ):
        raise FileError(
            source, f"{', '.join(roles.values())} do not hold the same traces. Choose with columns."
        )
    names = [f"{source.name}:{n + 1}" for n in range(size)] if size > 1 else [source.name]
    return [
        _one_trace(source, names[n], {k: rows[n % len(rows)] for k, rows in series.items()})
        for n in range(size)
    ]


def read_arrays(source: Source, format: str, loaders: Loaders, options: Options) -> Contents:
    """Arrays named for their roles, or the only array, or a trace in each of several numbered arrays."""
    roles = _by_role(source, loaders, options)
    others = [name for name in loaders if name not in roles.values() and name != "dt"]
    if set(roles) - {"time", "frame"}:
        parts = _paired(source, loaders, roles, options)
    elif len(others) == 1:
        value = loaders[others[0]]()
        timed = roles and not _is_list(value) and np.ndim(value) <= 2
        parts = (
            _paired(source, loaders, roles | {"signal": others[0]}, options)
            if timed
            else read_array(source, value, options)
        )
    elif (
        others
        and not roles
        and (
            format == "numpy"
            or (
                {meaning(name).stem for name in others} - {None}
                and len({meaning(name).stem for name in others}) == 1
            )
        )
    ):
        parts = [_molecule(source, f"{source.name}:{name}", loaders[name](), options) for name in others]
    else:
        held = (
            f"its arrays are {', '.join(list(loaders)[:12])}" if loaders else "it holds no array of numbers"
        )
        raise OtherFileError(source, f"{held}. Name one with columns, such as --columns signal=NAME.")
    contents = Contents.joined(format, parts)
    if "dt" in loaders and not {"time"} & set(roles) and np.size(step := loaders["dt"]()) == 1:
        return contents.timed(np.ravel(step)[0])
    return contents
