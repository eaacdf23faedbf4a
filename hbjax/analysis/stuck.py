"""Stuck values: zero padding, a clipped detector, a dark dye written as 0.

A run of identical values has no noise, so it has unbounded precision, and one such trace would pull
the ensemble's level for a state onto itself.
"""

import numpy as np

from hbjax.analysis.text import count, some_names
from hbjax.ensemble import Traces

MIN_STUCK_RUN = 10
"""A value is stuck if it fills this many frames in a row somewhere."""

MAX_CHANCE_REPEATS = 0.05
"""If the other frames repeat more often than this, the signal is discrete and no value counts as stuck."""


def mask_stuck_values(traces: Traces) -> Traces:
    """The traces with every stuck value marked as missing, and a note that says so."""
    values, mask = np.asarray(traces.values), np.asarray(traces.mask)
    if values.shape[1] < MIN_STUCK_RUN:
        return traces
    repeats = (values[:, 1:] == values[:, :-1]) & mask[:, 1:] & mask[:, :-1]
    starts = np.lib.stride_tricks.sliding_window_view(repeats, MIN_STUCK_RUN - 1, 1).all(-1)
    stuck_values = np.unique(values[:, : starts.shape[1]][starts])
    stuck = mask & np.isin(values, stuck_values)
    rest = mask & ~stuck
    pairs = rest[:, 1:] & rest[:, :-1]
    if not stuck.any() or pairs.sum() < MIN_STUCK_RUN or repeats[pairs].mean() > MAX_CHANCE_REPEATS:
        return traces
    shown = ", ".join(f"{value:g}" for value in stuck_values[:3]) + ", ..." * (len(stuck_values) > 3)
    note = (
        f"Treated as missing: {count(int(stuck.sum()), 'frame')} stuck at a constant value ({shown}) in "
        f"{some_names(traces, np.flatnonzero(stuck.any(1)))}. If that is signal, set keep_constant."
    )
    return traces.replace(mask=rest, notes=(*traces.notes, note))
