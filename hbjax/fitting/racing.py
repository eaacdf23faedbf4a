"""The one rule by which every search drops a candidate before it has converged."""

from hbjax.numerics.trees import Either

HORIZON = 5
"""A candidate may go on for as long as this many times its latest gain would put it ahead."""


def may_catch_up(lag: Either | float, gain: Either | float) -> Either | bool:
    """Whether a candidate that is `lag` nats behind, and has just gained `gain`, may still win.

    Gains shrink as an optimum nears, so a few times the latest is a generous guess at all that is to come.
    The rule serves a trace's restarts, an ensemble's starts, a further level, and a scheme's rates.
    """
    return HORIZON * gain > lag
