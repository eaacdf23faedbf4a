"""Files in and out. Nothing here runs under `jit`."""

from hbjax.cleaning import clean
from hbjax.io import export
from hbjax.io.priors import read_prior
from hbjax.io.reading import fret_traces, read
from hbjax.io.saving import load, save
from hbjax.io.tracks import read_tracks

__all__ = ["clean", "export", "fret_traces", "load", "read", "read_prior", "read_tracks", "save"]
