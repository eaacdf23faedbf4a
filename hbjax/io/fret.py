"""FRET efficiencies from donor and acceptor intensities."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import ArrayLike

from hbjax.analysis.text import count
from hbjax.ensemble import Traces

FRET_RANGE = (-0.5, 1.5)
"""Noise takes a ratio a little outside 0 to 1. Beyond this range, the dyes are dark."""


def fret_traces(
    donors: Iterable[ArrayLike],
    acceptors: Iterable[ArrayLike],
    dt: float | None = None,
    *,
    fret_range: tuple[float, float] = FRET_RANGE,
    names: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Traces:
    """Traces of acceptor / (donor + acceptor), from one donor and one acceptor array a trace.

    A frame becomes missing if its total is zero or less, or its ratio lies outside `fret_range`.
    The traces' `notes` count both kinds.
    """
    low, high = fret_range
    if not low < high:
        raise ValueError(f"fret_range must be (lowest, highest); got {fret_range!r}.")
    donors, acceptors = list(donors), list(acceptors)
    if len(donors) != len(acceptors):
        raise ValueError(
            f"There are {len(donors)} donor traces but {len(acceptors)} acceptor traces. Pair them up."
        )
    ratios, num_dark, num_outside = [], 0, 0
    for n, pair in enumerate(zip(donors, acceptors, strict=True)):
        donor, acceptor = (np.ma.filled(np.ma.asarray(channel, np.float64), np.nan) for channel in pair)
        if donor.ndim != 1 or donor.shape != acceptor.shape:
            raise ValueError(
                f"Trace {n} has a donor of shape {donor.shape} and an acceptor of shape {acceptor.shape}. "
                "Pass two lists of one-dimensional arrays, of equal length within each pair."
            )
        if np.isinf(donor).any() or np.isinf(acceptor).any():
            raise ValueError(
                f"Trace {names[n] if names else n} has an infinite intensity. Mark it missing with NaN."
            )
        total = donor + acceptor
        ratio = acceptor / np.where(total > 0, total, np.nan)
        outside = (ratio < low) | (ratio > high)
        num_dark += int(np.sum(total <= 0))
        num_outside += int(np.sum(outside))
        ratios.append(np.where(outside, np.nan, ratio))
    reasons = {"donor + acceptor is 0 or less": num_dark, f"FRET is outside {low:g} to {high:g}": num_outside}
    masked = [
        f"Treated as missing: {count(number, 'frame')} where {why}."
        for why, number in reasons.items()
        if number
    ]
    return Traces.from_list(ratios, dt, names=names, notes=(*notes, *masked))
