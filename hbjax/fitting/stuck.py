"""Stuck values: zero padding, a clipped detector, a dark dye written as 0.

A run of identical values has no noise, so it has unbounded precision, and one such trace would pull
the ensemble's level for a state onto itself.
"""

import numpy as np
from jaxtyping import Bool

from hbjax.ensemble import Traces
from hbjax.support.text import count, some_names

MIN_STUCK_RUN = 10
"""A value is stuck if it fills this many frames in a row somewhere."""

MAX_CHANCE_REPEATS = 0.05
"""If the other frames repeat more often than this, the signal is discrete and no value counts as stuck."""


def _stuck(values: np.ndarray, mask: np.ndarray) -> Bool[np.ndarray, "traces frames"]:
    repeats = (values[:, 1:] == values[:, :-1]) & mask[:, 1:] & mask[:, :-1]
    starts = np.lib.stride_tricks.sliding_window_view(repeats, MIN_STUCK_RUN - 1, 1).all(-1)
    stuck = mask & np.isin(values, np.unique(values[:, : starts.shape[1]][starts]))
    rest = mask & ~stuck
    pairs = rest[:, 1:] & rest[:, :-1]
    return stuck & (pairs.sum() >= MIN_STUCK_RUN and repeats[pairs].mean() <= MAX_CHANCE_REPEATS)


def mask_stuck_values(traces: Traces, continuous: Bool[np.ndarray, "*columns"]) -> Traces:
    """The traces without each frame that has a stuck value in a `continuous` column, and a note of it."""
    mask = np.asarray(traces.mask)
    if mask.shape[1] < MIN_STUCK_RUN:
        return traces
    values = np.asarray(traces.values).reshape(*mask.shape, -1)
    found = np.zeros(values.shape, bool)
    for column in np.flatnonzero(continuous):
        found[..., column] = _stuck(values[..., column], mask & ~np.isnan(values[..., column]))
    if not found.any():
        return traces
    stuck, stuck_values = found.any(-1), np.unique(values[found])
    shown = ", ".join(f"{value:g}" for value in stuck_values[:3]) + ", ..." * (len(stuck_values) > 3)
    where = some_names(traces.names, np.flatnonzero(found.any((1, 2))))
    note = (
        f"Treated as missing: {count(int(stuck.sum()), 'frame')} stuck at a constant value ({shown}) in "
        f"{where}. If that is signal, set keep_constant."
    )
    return traces.replace(mask=mask & ~stuck, notes=(*traces.notes, note))
