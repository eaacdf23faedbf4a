"""From one array, or one list of them, to molecules: which axis has the frames, and which the channels."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbjax.io.containers.tree import Value
from hbjax.support.files.conventions import LAYOUTS
from hbjax.support.files.errors import FileError
from hbjax.support.ratios import SIGNAL
from hbjax.tables import evidence, questions
from hbjax.tables.evidence import Verdict
from hbjax.tables.layouts import Layout, arrange
from hbjax.tables.named import chosen_layout
from hbjax.tables.names import meaning
from hbjax.tables.options import Options
from hbjax.tables.questions import Question
from hbjax.tables.reading import read_rows, read_table
from hbjax.tables.recording import Contents, Recording, extent, record
from hbjax.tables.table import Table
from hbjax.tables.unnamed import guessed_layout

MAX_CHANNELS = 6
"""An axis that is no longer than this may be the channels, or the columns of a small table."""


class Array(NamedTuple):
    """An array with what is known about it.

    Attributes:
        where, name: what errors call it, and what its traces are called.
        frame_axis: that of the frames, if a clock or the names of the axes tell.
    """

    where: str
    name: str
    value: Value
    frame_axis: int | None = None


def frame_axis_of(shape: tuple[int, ...], axes: Sequence[str], num_frames: int | None) -> int | None:
    """By the name of an axis, or else by the length of a clock."""
    named = [n for n, axis in enumerate(axes) if meaning(axis).role in ("time", "frame")]
    fitting = named or [n for n, size in enumerate(shape) if size == num_frames]
    return fitting[0] if len(fitting) == 1 else None


def as_numbers(where: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise FileError(where, f"the array holds {array.dtype}, not real numbers. Save it as floats.")
    with np.errstate(invalid="ignore"):
        return np.atleast_1d(array).astype(float, copy=False)


def molecule(where: str, name: str, series: dict[str, np.ndarray], seconds: float | None = None) -> Recording:
    """From series by role, without the NaN that pads them. A clock may be longer than the rest."""
    signals = [values for role, values in series.items() if role not in ("time", "frame")]
    if len({len(values) for values in signals}) > 1 or min(map(len, series.values())) < len(signals[0]):
        sizes = ", ".join(f"{role} {len(values)}" for role, values in series.items())
        raise FileError(
            f"{where}, {name}", f"its series do not have one length ({sizes}). Choose others with columns."
        )
    length = extent(~np.isnan(signals).all(0))

    def fault(message: str, row: int) -> FileError:
        return FileError(f"{where}, {name}, row {row + 1}", message)

    return record(
        name, {role: values[:length] for role, values in series.items()}, fault, label=SIGNAL, seconds=seconds
    )


def _frames_of_matrix(array: Array, matrix: np.ndarray, options: Options) -> int:
    """By the option, by what the file says, or by the numbers. The convention is a trace in each row."""
    if options.format in ("wide", "rows"):
        return int(options.format == "rows")
    axis = array.frame_axis if array.frame_axis is not None else evidence.time_axis(matrix)
    if axis is None and evidence.is_implausible(*matrix.shape):
        doubt = f"in an array of shape {matrix.shape}, each row may be a trace, or each column."
        raise Question(array.where, doubt, questions.formats("rows", "wide"))
    return 1 if axis is None else axis


def traces_by_role(arrays: dict[str, Array], options: Options) -> dict[str, list[np.ndarray]]:
    """The traces of arrays that each hold one channel. All matrices are taken the same way round."""
    by_role, axis = {}, None
    for role, array in arrays.items():
        if isinstance(array.value, list):
            items = [as_numbers(array.where, item) for item in array.value]
            if any(item.size > max(item.shape) for item in items):
                raise FileError(
                    array.where, f"the {role} holds matrices. Choose a column of each, as in NAME[0]."
                )
            by_role[role] = [item.ravel() for item in items]
            continue
        values = as_numbers(array.where, array.value)
        if values.size == max(values.shape):
            by_role[role] = [values.ravel()]
        elif (matrix := np.squeeze(values)).ndim == 2:
            known = array if values.ndim == 2 else array._replace(frame_axis=None)
            axis = _frames_of_matrix(known, matrix, options) if axis is None else axis
            by_role[role] = list(matrix if axis else matrix.T)
        else:
            advice = "Choose a channel of it, as in NAME[0]."
            raise FileError(
                array.where, f"the {role} has shape {values.shape}, and not one channel. {advice}"
            )
    return by_role


def _upright(item: np.ndarray) -> np.ndarray:
    """One molecule as frames by channels."""
    squeezed = np.squeeze(item)
    if squeezed.ndim < 2 or item.size == 0:
        return item.reshape(-1, 1)
    return squeezed.T if squeezed.shape[0] < squeezed.shape[-1] else squeezed


def channel_axis(cube: np.ndarray, frame_axis: int | None) -> int | None:
    """The short axis of three. Of several, the one whose first two entries behave as a FRET pair."""
    short = [axis for axis in (2, 1, 0) if cube.shape[axis] <= MAX_CHANNELS and axis != frame_axis]
    short = [axis for axis in short if axis or cube.shape[0] > 1]
    for axis in short if len(short) > 1 else ():
        channels = np.moveaxis(cube, axis, 0)
        rows = channels if channels.shape[1] < channels.shape[2] else np.swapaxes(channels, 1, 2)
        if len(rows) > 1 and evidence.donor_and_acceptor(zip(*rows[:2], strict=True)) == Verdict.FOR:
            return axis
    return short[0] if short else None


def channel_of(array: Array, index: int) -> Array:
    """What NAME[index] addresses: one channel of an array of three axes, or one column of each matrix."""
    value = array.value
    try:
        if isinstance(value, list):
            return array._replace(value=[_upright(item)[:, index] for item in value])
        axis = channel_axis(value, array.frame_axis) if value.ndim == 3 else int(np.argmin(value.shape))
        if axis is not None and value.ndim > 1:
            frames = (
                None if array.frame_axis in (None, axis) else array.frame_axis - (array.frame_axis > axis)
            )
            return Array(array.where, array.name, np.take(value, index, axis), frames)
    except IndexError:
        pass
    raise FileError(array.where, f"the array has no channel {index}. They count from 0.")


def _molecules_of_cube(array: Array, cube: np.ndarray, options: Options) -> list[np.ndarray]:
    axis = channel_axis(cube, array.frame_axis) if cube.ndim == 3 else None
    if axis is None:
        raise FileError(
            array.where,
            f"an array of shape {cube.shape} has no short axis of channels. Save each channel alone.",
        )
    channels = np.moveaxis(cube, axis, -1)
    frames = None if array.frame_axis is None else array.frame_axis - (array.frame_axis > axis)
    if frames is None and options.format not in ("wide", "rows"):
        frames = evidence.time_axis(channels[..., -1])
        frames = 1 if frames is None and axis else frames  # The convention puts the molecules first.
    turned = _frames_of_matrix(array._replace(frame_axis=frames), channels[..., -1], options) == 0
    return list(np.swapaxes(channels, 0, 1) if turned else channels)


def _shared_layout(tables: list[Table], options: Options) -> Layout:
    """What the columns of every molecule hold, as the longest shows it."""
    longest = max(tables, key=lambda table: len(table.rows))
    if options.columns is not None:
        return chosen_layout(longest, options.columns)
    if longest.width > 2 or evidence.rises_evenly(longest.rows[:, 0]):
        return guessed_layout(longest, "long")
    if evidence.donor_and_acceptor(table.rows.T for table in tables) == Verdict.AGAINST:
        choices = [{"columns": roles} for roles in ("signal,-", "-,signal", "donor,acceptor")]
        raise Question(longest.where, "its two channels do not behave as a donor and an acceptor.", choices)
    return Layout("long", [{"donor": 0, "acceptor": 1}])


def _read_molecules(where: str, names: Sequence[str], items: list[np.ndarray], options: Options) -> Contents:
    """Each item is one molecule, as frames by channels."""
    tables = {}
    for n, (name, rows) in enumerate(zip(names, items, strict=True)):
        if rows.ndim > 2 or rows.shape[1] > MAX_CHANNELS:
            raise FileError(
                where, f"{name} has shape {rows.shape}, which is not one trace. Choose with columns."
            )
        if rows.shape[1] > 1 or (options.columns and len(rows)):
            tables[n] = Table(
                f"{where}, {name}",
                name,
                rows[: extent(~np.isnan(rows[:, 1:]).all(1) | (rows.shape[1] <= 2) & ~np.isnan(rows[:, 0]))],
            )
    layouts = {
        width: _shared_layout([table for table in tables.values() if table.width == width], options)
        for width in {table.width for table in tables.values()}
    }
    parts = []
    for n, (name, rows) in enumerate(zip(names, items, strict=True)):
        if n in tables and len(tables[n].rows):
            parts.append(arrange(tables[n], layouts[rows.shape[1]]))
        else:  # A molecule with no frames is of the same kind as the others.
            roles = ("donor", "acceptor") if not rows[:, 0].size or n in tables else ()
            paired = roles and any("donor" in layout.sets[0] for layout in layouts.values())
            series = dict.fromkeys(roles, np.empty(0)) if paired else {"signal": rows[:, 0]}
            parts.append(Contents("", [molecule(where, name, series)]))
    return Contents.joined("", parts)


def read_list(where: str, names: Sequence[str], items: Sequence[Any], options: Options) -> Contents:
    """A molecule in each item: a signal, two channels along either axis, or a small table."""
    return _read_molecules(where, names, [_upright(as_numbers(where, item)) for item in items], options)


def _read_matrix(array: Array, matrix: np.ndarray, options: Options) -> Contents:
    table = Table(array.where, array.name, matrix)
    if options.format in LAYOUTS or options.columns:
        turn = options.columns and len(matrix) <= MAX_CHANNELS < table.width
        return read_table(dataclasses.replace(table, rows=matrix.T) if turn else table, options)
    if array.frame_axis is None and table.width <= MAX_CHANNELS < len(matrix):
        return read_table(table, options)
    timed = evidence.rises_evenly(matrix[:, 0]) and (np.any(matrix[:, 0] % 1) or len(matrix) > table.width)
    if evidence.rises_evenly(matrix[0]) or (not timed and _frames_of_matrix(array, matrix, options) == 1):
        return read_rows(table)
    try:
        return read_table(table, options)
    except Question:
        # The frames are known to run down the columns. With no sign of pairs, each column is a trace.
        if timed or table.width <= MAX_CHANNELS or not evidence.are_alike(list(matrix.T)):
            raise
        return read_table(table, Options(format="wide"))


def read_array(array: Array, options: Options, labels: Sequence[str] = ()) -> Contents:
    """All the traces in an array with no role, or in a list of arrays, which `labels` may name."""
    value = array.value if isinstance(array.value, list) else as_numbers(array.where, array.value)
    if isinstance(value, np.ndarray) and value.ndim <= 2:
        if value.size > max(value.shape) or (value.ndim == 2 and len(value) == 1 and value.size):
            return _read_matrix(array, value, options)
        return read_list(array.where, [array.name], [value], options)
    items = value if isinstance(value, list) else _molecules_of_cube(array, value, options)
    names = [f"{array.name}:{n}" for n in (labels if len(labels) == len(items) else range(1, len(items) + 1))]
    return (read_list if isinstance(value, list) else _read_molecules)(array.where, names, items, options)
