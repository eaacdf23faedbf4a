"""What the columns of a table mean: one trace with a time column, or ebFRET's stack of traces."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float

from hbjax.io.text import Table

MAX_TIME_JITTER = 0.25
"""How far a step of the time column may be from a whole number of frames."""

MAX_STRETCH = 100
"""Gaps in the time column may make a trace at most this many times as long as its rows."""

_ROLES = {
    "time": ("t", "time"),
    "id": ("id", "trace", "molecule"),
    "donor": ("idd", "donor"),
    "acceptor": ("ida", "acceptor"),
}
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6, "min": 60.0}


class UnknownLayoutError(ValueError):
    """The table's header names other things than a trace's columns."""


@dataclasses.dataclass(frozen=True)
class Recording:
    """One molecule's intensities, with NaN for the frames that the file skips.

    Attributes:
        step: the time between frames in the file's own unit, if it has a time column.
        seconds: the length of that unit, if the file names it.
        assumption: how unnamed columns were read.
    """

    name: str
    donor: Float[np.ndarray, " frames"]
    acceptor: Float[np.ndarray, " frames"]
    step: float | None = None
    seconds: float | None = None
    num_skipped: int = 0
    assumption: str = ""


def _named_columns(table: Table) -> tuple[dict[str, int], float | None]:
    """The column of each role that the header names, and the seconds in a unit of time."""
    words = [re.findall(r"[^\W_]+", name.lower()) or [""] for name in table.header]
    named = {
        role: [i for i, name in enumerate(words) if name[0] in starts] for role, starts in _ROLES.items()
    }
    if not (named["donor"] and named["acceptor"]):
        message = f"the columns are {', '.join(table.header)}. Name two of them donor and acceptor."
        raise UnknownLayoutError(*table.error(message).args)
    for role, indices in named.items():
        if len(indices) > 1:
            raise table.error(f"{len(indices)} columns are named as the {role}. Rename all but one.")
    columns = {role: indices[0] for role, indices in named.items() if indices}
    return columns, _SECONDS.get(words[columns["time"]][-1]) if "time" in columns else None


def _guess_columns(table: Table) -> tuple[dict[str, int], str]:
    """Three unnamed columns begin with an id if the first repeats in runs, and otherwise with time."""
    table.require_numbers(range(table.rows.shape[1]))
    if table.rows.shape[1] != 3:
        raise table.error(
            f"without a header, expected 3 columns (time or trace id, donor, acceptor) but found "
            f"{table.rows.shape[1]}. Add a header line that names the time, donor and acceptor."
        )
    steps = np.diff(table.rows[:, 0])
    first = "id" if steps.size and np.mean(steps == 0) >= 0.5 else "time"
    return {
        first: 0,
        "donor": 1,
        "acceptor": 2,
    }, f"The unnamed columns were read as {first}, donor, acceptor."


def _frame_numbers(table: Table, rows: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Each row's frame, counted from the first, and the time between frames."""
    steps = np.diff(time)
    if steps.size == 0:
        return np.zeros(1, int), None
    if np.any(steps <= 0):
        raise table.error(
            "the time column does not rise here. Sort the rows, one trace to a file.",
            rows[np.argmax(steps <= 0) + 1],
        )
    # The mean of the ordinary steps, because each is rounded to the digits that the file keeps.
    ordinary = steps < 1.5 * np.quantile(steps, 0.5, method="lower")
    multiples = steps / steps[ordinary].mean()
    whole = np.maximum(np.round(multiples), 1)
    uneven = np.abs(multiples - whole) > MAX_TIME_JITTER * np.sqrt(whole)
    if uneven.any() or whole.sum() > MAX_STRETCH * len(time):
        row = rows[np.argmax(uneven if uneven.any() else whole) + 1]
        raise table.error(
            "the time column does not rise in even steps here. Frames must be equally spaced.", row
        )
    return np.concatenate([[0], np.cumsum(whole)]).astype(int), float((time[-1] - time[0]) / whole.sum())


def recordings(table: Table) -> list[Recording]:
    """The molecules in a table."""
    seconds, assumption = None, ""
    if table.header:
        columns, seconds = _named_columns(table)
        table.require_numbers(columns.values())
    else:
        columns, assumption = _guess_columns(table)
    for role, column in columns.items():
        values = table.rows[:, column]
        bad = ~np.isfinite(values) if role in ("time", "id") else np.isinf(values)
        if bad.any():
            raise table.error(
                f"the {role} is empty or not finite. Correct or remove the line.", int(np.argmax(bad))
            )

    ids = table.rows[:, columns["id"]] if "id" in columns else np.zeros(len(table.rows))
    found, seen = [], set()
    for rows in np.split(np.arange(len(ids)), np.flatnonzero(np.diff(ids)) + 1):
        label = f"{ids[rows[0]]:.15g}"
        if label in seen:
            raise table.error(
                f"trace {label} appears a second time. Keep its rows together, under its own id.", rows[0]
            )
        seen.add(label)
        frames, step = np.arange(len(rows)), None
        if "time" in columns:
            frames, step = _frame_numbers(table, rows, table.rows[rows, columns["time"]])
        channels = np.full((2, frames[-1] + 1), np.nan)
        channels[:, frames] = table.rows[rows][:, [columns["donor"], columns["acceptor"]]].T
        name = f"{table.path.name}:{label}" if "id" in columns else table.path.name
        found.append(
            Recording(name, channels[0], channels[1], step, seconds, frames[-1] + 1 - len(rows), assumption)
        )
    return found
