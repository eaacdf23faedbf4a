"""The tables that the command line prints after a fit's summary, when asked."""

import numpy as np

from hbjax.fitting import Fit
from hbjax.support.text import figure, table

_SURVIVING = (0.9, 0.75, 0.5, 0.25, 0.1)


def dwell_report(fit: Fit) -> str:
    """Points on each state's survival curve, and the jumps along the paths."""
    dwells, used = fit.dwells(), np.flatnonzero(fit.states.used)
    rows: list[list[object]] = [["state", "dwells", "censored", *(f"{share:.0%}" for share in _SURVIVING)]]
    for k in used:
        own, curve = dwells[dwells.state == k], dwells.survival(int(k))
        times = [curve.time[curve.probability <= share] for share in _SURVIVING]
        censored = np.sum(own.left_censored | own.right_censored)
        rows.append([k, len(own), censored, *(figure(time[0]) if len(time) else "-" for time in times)])
    counts = dwells.transition_counts()
    jumps = [[f"from {i}", *("-" if i == j else counts[i, j] for j in used)] for i in used]
    unit = "frames" if fit.traces.dt is None else "seconds"
    return "\n".join(
        [
            f"Dwells along the best paths, and the {unit} after which this many still last",
            *table(rows),
            "",
            "Jumps along the best paths",
            *table([["", *(f"to {j}" for j in used)], *jumps]),
        ]
    )


def membership_report(fit: Fit) -> str:
    """The probability that each trace is in each population."""
    names = fit.traces.names or range(len(fit.traces))
    rows = [
        [name, *(f"{share:.3f}" for share in row)] for name, row in zip(names, fit.memberships, strict=True)
    ]
    return "\n".join(table([["trace", *(f"population {m}" for m in range(len(fit.populations)))], *rows]))
