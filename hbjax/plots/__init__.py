"""Matplotlib figures of a fit.

- The signal: `trace`, `histogram` and `spread`.
- The kinetics: `scheme`, `survival` and `transition_density`, and `laws` for a global fit.
- Groups side by side: `comparison`.
- The choice of a model: `selection` and `rivals`.
- Convergence: `convergence`, and `chains` for a refined fit.
- Particle tracks: `jumps`.

Each draws on `ax`, or else in a new figure, and returns the axes, so `.figure.savefig(...)` saves it. A
`Selection` stands for its best fit. `page` shows the whole report in a notebook.
"""

from hbjax.plots.conditions import laws
from hbjax.plots.diagnostics import chains, convergence, selection
from hbjax.plots.diffusion import jumps
from hbjax.plots.discovery import rivals
from hbjax.plots.groups import comparison
from hbjax.plots.kinetics import scheme, survival, transition_density
from hbjax.plots.reporting import page
from hbjax.plots.signal import histogram, spread, trace

__all__ = [
    "chains",
    "comparison",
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
