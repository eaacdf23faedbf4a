"""Special functions, Newton's method, implicit derivatives and the loop, which all run under `jit`."""

from hbjax.numerics.interval import Interval
from hbjax.numerics.loop import Solution, Status, iterate, rounding_error
from hbjax.numerics.newton import maximize

__all__ = ["Interval", "Solution", "Status", "iterate", "maximize", "rounding_error"]
