"""`hb.plots`: figures of a fit. Each takes and returns axes. A selection stands for its best fit."""

from hbjax.plots.conditions import laws
from hbjax.plots.diagnostics import chains, convergence, selection
from hbjax.plots.diffusion import jumps
from hbjax.plots.discovery import rivals
from hbjax.plots.kinetics import scheme, survival, transition_density
from hbjax.plots.reporting import page
from hbjax.plots.signal import histogram, spread, trace

__all__ = [
    "chains",
    "convergence",
    "histogram",
    "jumps",
    "laws",
    "page",
    "rivals",
    "scheme",
    "selection",
    "spread",
    "survival",
    "trace",
    "transition_density",
]
