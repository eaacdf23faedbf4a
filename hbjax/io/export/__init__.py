"""`hb.export`: a fit's results as data frames, as files for other programs, and as a paragraph of text.

Wherever a fit is taken, a selection stands for its best fit. States, traces and frames count from 0, and
columns that end in `_lower` and `_upper` are the ends of 95% intervals.
"""

from hbjax.io.export.files import csv, smd
from hbjax.io.export.frames import (
    coefficients,
    conditions,
    contrasts,
    dwells,
    level_rates,
    paths,
    rates,
    states,
    traces,
)
from hbjax.io.export.paragraph import methods
from hbjax.io.export.tracks import summary

__all__ = [
    "coefficients",
    "conditions",
    "contrasts",
    "csv",
    "dwells",
    "level_rates",
    "methods",
    "paths",
    "rates",
    "smd",
    "states",
    "summary",
    "traces",
]
