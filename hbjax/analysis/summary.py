"""A fit as text that a person can read."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hbjax.ensemble import Traces

if TYPE_CHECKING:
    from hbjax.analysis.result import Fit

_TITLES = {
    "hierarchical": "Hierarchical HMM",
    "fixed prior": "One HMM for each trace, under a fixed prior",
    "shared": "One HMM shared by all traces",
}


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """Lines with right-aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]


def count(number: int, noun: str) -> str:
    """Such as "1 trace" and "1,200 frames"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some_names(traces: Traces, indices: np.ndarray) -> str:
    """Such as "2 traces (a.dat, b.dat)". Traces with no names go by their numbers."""
    names = [traces.names[n] if traces.names else str(n) for n in indices[:5]] + ["..."] * (len(indices) > 5)
    return f"{count(len(indices), 'trace')} ({', '.join(names)})"


def _state_lines(fit: "Fit") -> list[str]:
    states = fit.states
    # Enough decimals to resolve a small part of the noise, however far from zero the levels lie.
    decimals = max(-int(np.floor(np.log10(states.noise[np.argmax(states.frames)] / 40))), 0)
    rows: list[list[object]] = [["state", "level", "spread", "noise", "occupancy"]]
    for k, used in enumerate(states.used):
        spread = f"{states.spread[k]:.3g}" if states.spread[k] else "none"
        cells = [
            f"{states.level[k]:z.{decimals}f}",
            spread,
            f"{states.noise[k]:.3g}",
            f"{states.occupancy[k]:.1%}",
        ]
        rows.append([k, *(cells if used else ["-", "-", "-", "unused"])])
    return table([row[:2] + row[3:] for row in rows] if fit.model == "shared" else rows)


def _rate_lines(fit: "Fit") -> list[str]:
    rates, used = fit.rates(), np.flatnonzero(fit.states.used)
    if len(used) < 2:
        return []
    rows = [[f"from {i}", *("-" if i == j else f"{rates.value[i, j]:.3g}" for j in used)] for i in used]
    return [f"Rates per {rates.unit}", *table([["", *(f"to {j}" for j in used)], *rows]), ""]


def summarize(fit: "Fit") -> str:
    """The states, the rates, how the fit ended, and its notes."""
    traces = fit.traces
    num_frames = int(np.asarray(traces.lengths).sum())
    num_missing = num_frames - int(np.asarray(traces.mask).sum())
    facts = [count(fit.num_states, "state"), count(len(traces), "trace"), count(num_frames, "frame")]
    facts[-1] += f" of {traces.dt:g} s" if traces.dt else ""
    facts[-1] += f" ({num_missing:,} missing)" if num_missing else ""
    lines = [f"{_TITLES[fit.model]}: {', '.join(facts)}", ""]
    if np.isfinite(fit.elbo):
        lines += [*_state_lines(fit), "", *_rate_lines(fit)]
    lines += [f"Bound: {fit.elbo:.2f} ({fit.status})", f"Gradient check: {fit.gradient_check}"]
    lines += [textwrap.fill(f"Note: {note}", 100, subsequent_indent="      ") for note in fit.notes]
    return "\n".join(lines)
