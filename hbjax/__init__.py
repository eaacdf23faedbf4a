"""Hierarchical Bayesian inference on ensembles of time series, in JAX."""

from hbjax import chains
from hbjax.analysis import Fit, Rates, States, default_prior, fit
from hbjax.ensemble import (
    GradientCheck,
    HMMDistribution,
    HMMStatistics,
    Simulation,
    Traces,
    best_paths,
    check_gradients,
    e_step,
    elbo,
    m_step,
    optimize_prior,
    simulate,
    state_probabilities,
    update_prior,
    vbem,
)
from hbjax.families import AbstractEmission, AbstractFamily, AbstractPriorSpace, Dirichlet, NormalGamma
from hbjax.io import fret_traces, read
from hbjax.numerics import Solution, Status

__version__ = "0.1.0"

__all__ = [
    "AbstractEmission",
    "AbstractFamily",
    "AbstractPriorSpace",
    "Dirichlet",
    "Fit",
    "GradientCheck",
    "HMMDistribution",
    "HMMStatistics",
    "NormalGamma",
    "Rates",
    "Simulation",
    "Solution",
    "States",
    "Status",
    "Traces",
    "best_paths",
    "chains",
    "check_gradients",
    "default_prior",
    "e_step",
    "elbo",
    "fit",
    "fret_traces",
    "m_step",
    "optimize_prior",
    "read",
    "simulate",
    "state_probabilities",
    "update_prior",
    "vbem",
]
