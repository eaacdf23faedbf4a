"""Tracks that each keep one of K states of free diffusion, by variational Bayes: Heckert's vbdiff.

A track enters by the sum of its squared jumps and their number, as a row of a mixture of inverse gammas.
"""

# The model lives beside the other one for tracks. This module gives it its public name.
from hbjax.diffusion.brownian_mixture import (
    BoundTerms,
    BrownianMixture,
    Summary,
    fit,
    init,
    select,
    single_state,
    step,
    summarize,
)

__all__ = [
    "BoundTerms",
    "BrownianMixture",
    "Summary",
    "fit",
    "init",
    "select",
    "single_state",
    "step",
    "summarize",
]
