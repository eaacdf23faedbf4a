"""Special functions, Newton's method and the loop, which run under `jit`, and the host's small helpers."""

from hbjax.numerics.interval import Interval
from hbjax.numerics.loop import Solution, Status, iterate, rounding_error
from hbjax.numerics.newton import maximize

__all__ = ["Interval", "Solution", "Status", "iterate", "maximize", "rounding_error"]
