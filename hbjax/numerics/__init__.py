"""Special functions, Newton's method and the iteration loop. Everything here runs under `jit`."""

from hbjax.numerics.loop import Solution, Status, iterate, rounding_error
from hbjax.numerics.newton import maximize

__all__ = ["Solution", "Status", "iterate", "maximize", "rounding_error"]
