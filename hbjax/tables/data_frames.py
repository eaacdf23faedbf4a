"""A data frame as the table that it would make in a file."""

import functools
from typing import Any

import numpy as np

from hbjax.support.checks import check_frame_time
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.files.errors import FileError
from hbjax.support.ratios import Ratios
from hbjax.tables import evidence
from hbjax.tables.names import meaning, pattern
from hbjax.tables.options import Options
from hbjax.tables.pooling import GIVEN_LATER, Pool, pooled
from hbjax.tables.questions import answered
from hbjax.tables.reading import read_table
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table

NAME = "data frame"


def _column(name: str, series: Any) -> tuple[str, np.ndarray]:
    values = np.asarray(series)
    if values.dtype.kind in "mM":
        elapsed = values - values.min() if values.dtype.kind == "M" else values
        return f"{name} (s)", elapsed / np.timedelta64(1, "s")
    if values.dtype == object and hasattr(series, "isna"):
        values = np.where(series.isna(), "", values)
    return name, values


def table_of(frame: Any) -> Table:
    """From pandas, or from any library whose frames have `columns`. An index counts if it has a name."""
    if hasattr(frame, "iloc"):
        index = frame.index
        levels = [name for name in index.names if name is not None and name not in frame.columns]
        series = [(str(level), index.get_level_values(level)) for level in levels]
        if not levels and index.dtype.kind in "mM":
            series = [("time", index)]
        titles = (
            " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
        )
        series += [(title, frame.iloc[:, c]) for c, title in enumerate(titles)]
    else:
        series = [(str(title), frame[title]) for title in frame.columns]
    if not series or not len(series[0][1]):
        raise FileError(NAME, "it is empty. Pass one with a row for each frame.")
    names, columns = zip(*(_column(*pair) for pair in series), strict=True)
    return Table.of_series(NAME, NAME, names, columns)


def contents_of(frame: Any, options: Options) -> Contents:
    return answered(functools.partial(read_table, table_of(frame)), options)


def has_frames_across(frame: Any) -> bool:
    """Whether a data frame is only a labelled matrix with a trace in each row, as `Traces` takes an array."""
    table = table_of(frame)
    alike = {pattern(name) for name in table.header}
    if table.words or len(alike) > 1 or "*" not in (stem := alike.pop()):
        return False
    said = meaning(stem.replace("*", "") or "number").role
    return (
        said in (None, "time", "frame")
        and evidence.time_axis(table.rows) != 0
        and (stem == "*" or table.width > len(table.rows))
    )


def pool_of_frame(frame: Any, dt: Any) -> Pool | None:
    """What the traces of a data frame are made of, or None if it is only a matrix."""
    if has_frames_across(frame):
        return None
    frame_time = check_frame_time(dt) if np.ndim(dt) == 0 else GIVEN_LATER
    return pooled(NAME, [contents_of(frame, Options())], frame_time, Ratios(FRET_RANGE), [])
