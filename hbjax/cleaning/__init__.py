"""From raw donor and acceptor intensities to the frames in which FRET means something."""

from hbjax.cleaning.result import Screening
from hbjax.cleaning.screening import clean, screen

__all__ = ["Screening", "clean", "screen"]
