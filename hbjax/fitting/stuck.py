"""Stuck values: zero padding, a clipped detector, a dark dye written as 0.

A run of identical values has no noise, so it has unbounded precision, and one such trace would pull
the ensemble's level for a state onto itself.
"""

import numpy as np
from jaxtyping import Bool, Float

from hbjax.ensemble import Traces
from hbjax.ensemble.traces import observed_values, without_frames
from hbjax.support.text import count, some_names

MIN_STUCK_RUN = 10
"""A value is stuck if it fills this many frames in a row somewhere."""

MAX_CHANCE_REPEATS = 0.05
"""If the other frames repeat more often than this, the signal is discrete and no value counts as stuck."""


def _stuck(row: Float[np.ndarray, "1 cells"]) -> Bool[np.ndarray, "1 cells"]:
    """Which cells hold a stuck value. NaN stands for missing frames, and parts the traces."""
    values = row[0]
    repeats: np.ndarray = values[1:] == values[:-1]
    starts = np.lib.stride_tricks.sliding_window_view(repeats, MIN_STUCK_RUN - 1).all(-1)
    stuck = np.isin(values, np.unique(values[np.flatnonzero(starts)]))
    rest = ~np.isnan(values) & ~stuck
    pairs = rest[1:] & rest[:-1]
    return stuck[None] & (pairs.sum() >= MIN_STUCK_RUN and repeats[pairs].mean() <= MAX_CHANCE_REPEATS)


def mask_stuck_values(traces: Traces, continuous: Bool[np.ndarray, "*columns"]) -> Traces:
    """The traces without each frame that has a stuck value in a `continuous` column, and a note of it."""
    frames = observed_values(traces)
    if frames.longest < MIN_STUCK_RUN:
        return traces
    values = frames.flat.reshape(len(frames.flat), -1)
    found = np.zeros(values.shape, bool)
    for column in np.flatnonzero(continuous):
        found[:, column] = frames.like(values[:, column]).through(_stuck).flat
    if not found.any():
        return traces
    stuck = np.any(found, axis=1)
    stuck_values = np.unique(values[found])
    shown = ", ".join(f"{value:g}" for value in stuck_values[:3]) + ", ..." * (len(stuck_values) > 3)
    where = some_names(traces.names, np.unique(frames.owner[stuck]))
    note = (
        f"Treated as missing: {count(int(stuck.sum()), 'frame')} stuck at a constant value ({shown}) in "
        f"{where}. If that is signal, set keep_constant."
    )
    return without_frames(traces, stuck, note)
