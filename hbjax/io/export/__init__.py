"""`hb.export`: a fit's results for other programs."""

from hbjax.io.export.files import csv, smd
from hbjax.io.export.frames import coefficients, conditions, dwells, paths, rates, states, traces
from hbjax.io.export.tracks import summary

__all__ = [
    "coefficients",
    "conditions",
    "csv",
    "dwells",
    "paths",
    "rates",
    "smd",
    "states",
    "summary",
    "traces",
]
