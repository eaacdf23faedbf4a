"""Sizes that similar inputs share, so that they share compilations too."""

from typing import TypeVar

import numpy as np

Size = TypeVar("Size", int, np.ndarray)


def ceil_div(size: Size, unit: int) -> Size:
    """How many units hold this size."""
    return -(-size // unit)


def round_up(size: int, least: int, per_octave: int = 2) -> int:
    """The next size on a grid with this many points for each doubling."""
    size = max(size, least)
    spacing = max(2 ** (size.bit_length() - 1) // per_octave, 1)
    return spacing * ceil_div(size, spacing)


def padded_count(num_traces: int) -> int:
    """A number of traces that similar data share."""
    return round_up(num_traces, 32, per_octave=1 if num_traces <= 128 else 2)
