"""A fit as text that a person can read."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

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


def _state_lines(fit: "Fit") -> list[str]:
    states = fit.states
    # Enough digits to resolve a hundredth of the noise, however far from zero the levels lie.
    resolution = np.floor(np.log10(np.median(states.noise[states.used]))) - 1
    digits = int(np.clip(np.floor(np.log10(np.abs(states.level).max() + 1e-300)) - resolution + 1, 3, 12))
    rows: list[list[object]] = [["state", "level", "spread", "noise", "occupancy"]]
    for k, used in enumerate(states.used):
        spread = f"{states.spread[k]:.3g}" if states.spread[k] else "none"
        cells = [
            f"{states.level[k]:#.{digits}g}",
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
