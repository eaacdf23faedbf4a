"""`hb.export`: a fit's results for other programs."""

from hbjax.io.export.files import csv, smd
from hbjax.io.export.frames import dwells, paths, rates, states, traces
from hbjax.io.export.tracks import summary

__all__ = ["csv", "dwells", "paths", "rates", "smd", "states", "summary", "traces"]
