"""Schemes, rate laws, rate constants from a transition matrix, and dwells along paths. All of it is NumPy."""

from hbjax.kinetics import laws
from hbjax.kinetics.dwells import Dwells, Survival, TransitionDensity
from hbjax.kinetics.scheme import Scheme

__all__ = ["Dwells", "Scheme", "Survival", "TransitionDensity", "laws"]
