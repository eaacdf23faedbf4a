"""Whether a sampler's chains agree, and how many independent draws they are worth.

arviz-stats computes both, by the rank-normalised and split methods of Vehtari, Gelman, Simpson, Carpenter and
Bürkner (Bayesian Analysis 16:667, 2021).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
from jaxtyping import Float

from hbjax.support.text import Block, count

MAX_R_HAT = 1.01
"""Chains agree if R-hat is below this."""

R_HAT_DRAWS = 400
"""Chains that are worth fewer draws than this differ by more than that from chance alone. So a run that was
asked for fewer is allowed an R-hat that is further from 1, in proportion."""

LAXEST_R_HAT = 1.05
"""No run is allowed more than this."""

LESSER_SHARE = 0.25
"""Rates, levels and coefficients need all the effective draws that were asked for, and other results this
share."""

Series = Float[np.ndarray, "chains draws results"]


@final
@dataclasses.dataclass(frozen=True)
class Convergence:
    """The convergence diagnostics of a refined fit's Markov chains, as `Fit.convergence` gives them.

    Attributes:
        r_hat: the largest R-hat for each kind of result, such as `"rates"`. R-hat compares the variance of
            all draws with that within chains. Chains that agree give 1.
        effective_draws: the smallest effective sample size for each kind of result, which is the number of
            independent draws that the chains are worth.
        wanted: the effective sample size that was asked for. Rates, levels and coefficients need all of it,
            and other results a quarter.
        num_chains: how many chains ran.
        num_sweeps: how many sweeps each chain made, warm-up included.
        tail_draws: the smallest effective sample size for the 5% and 95% quantiles of each kind, on which the
            ends of the intervals rest. It is empty for a fit that was saved without them.
        max_r_hat: the R-hat that passes. It is 1.01, and up to 1.05 if fewer than 400 draws were wanted.
    """

    r_hat: dict[str, float]
    effective_draws: dict[str, float]
    wanted: int
    num_chains: int
    num_sweeps: int
    tail_draws: dict[str, float] = dataclasses.field(default_factory=dict)
    max_r_hat: float = LAXEST_R_HAT

    @classmethod
    def of(cls, draws: Mapping[str, Series], wanted: int, num_sweeps: int) -> Convergence:
        """Compute the rank-normalised split R-hat and the effective sample sizes of some draws.

        Results that never vary, such as forbidden rates, are left out.

        Args:
            draws: for each kind of result, by name, an array `[chains, draws, results]`.
            wanted: the effective sample size that was asked for.
            num_sweeps: how many sweeps each chain made, warm-up included.

        Returns:
            The diagnostics, with the worst value for each kind of result.
        """
        from arviz_stats.base.array import array_stats

        varying = {name: series[..., np.ptp(series, (0, 1)) != 0] for name, series in draws.items()}

        def worst(choose: Callable, measure: Callable, **options: Any) -> dict[str, float]:
            # A result that all but stands still in one chain has no variance there to divide by.
            with np.errstate(divide="ignore", invalid="ignore"):
                return {
                    name: float(choose(measure(series, chain_axis=0, draw_axis=1, **options)))
                    for name, series in varying.items()
                    if series.size
                }

        return cls(
            r_hat=worst(np.max, array_stats.rhat),
            effective_draws=worst(np.min, array_stats.ess),
            tail_draws=worst(np.min, array_stats.ess, method="tail", prob=0.05),
            wanted=wanted,
            num_chains=len(next(iter(draws.values()))),
            num_sweeps=num_sweeps,
            max_r_hat=min(1 + (MAX_R_HAT - 1) * max(R_HAT_DRAWS / wanted, 1), LAXEST_R_HAT),
        )

    @property
    def _progress(self) -> dict[str, float]:
        """For each kind of result, about what share of the sweeps that it needs the chains have made."""
        progress = {}
        for name, number in self.effective_draws.items():
            needed = self.wanted * (1 if name in ("rates", "levels", "coefficients") else LESSER_SHARE)
            # R-hat's distance from 1 shrinks in proportion to the sweeps.
            agreement = (self.max_r_hat - 1) / max(self.r_hat[name] - 1, 1e-9)
            progress[name] = min(number / needed, agreement)
        return progress

    @property
    def unsettled(self) -> tuple[str, ...]:
        """The names of the kinds of result whose chains disagree, or have too few effective draws."""
        return tuple(name for name, share in self._progress.items() if not share >= 1)

    @property
    def passed(self) -> bool:
        """Whether the chains converged for every kind of result."""
        return not self.unsettled

    def _table(self) -> Block:
        rows = [["results", "largest R-hat", "least effective draws", "in the tails"]]
        for name, r_hat in self.r_hat.items():
            tail = f"{self.tail_draws[name]:.0f}" if name in self.tail_draws else "-"
            rows.append([name.replace("_", " "), f"{r_hat:.3f}", f"{self.effective_draws[name]:.0f}", tail])
        return rows

    def __str__(self) -> str:
        facts = f"R-hat up to {max(self.r_hat.values(), default=1):.3f}"
        facts += f", effective draws from {min(self.effective_draws.values(), default=0):.0f}"
        if self.tail_draws:
            facts += f", and {min(self.tail_draws.values()):.0f} in the tails"
        effort = f"{count(self.num_chains, 'chain')} of {count(self.num_sweeps, 'sweep')}"
        return f"{'converged' if self.passed else 'NOT converged'} ({effort}; {facts})"
