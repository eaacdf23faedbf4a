"""Files in. Nothing here runs under `jit`."""

from hbjax.io.fret import fret_traces
from hbjax.io.reading import read

__all__ = ["fret_traces", "read"]
