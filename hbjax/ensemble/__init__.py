"""The hierarchical HMM, step by step. Every function is pure."""

from hbjax.ensemble.decoding import best_paths, outlier_probabilities, state_probabilities
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.gradients import GradientCheck, check_gradients
from hbjax.ensemble.outliers import Outliers
from hbjax.ensemble.prior import optimize_prior, update_prior
from hbjax.ensemble.simulation import Simulation, simulate
from hbjax.ensemble.steps import e_step, elbo, m_step, vbem
from hbjax.ensemble.traces import Traces

__all__ = [
    "GradientCheck",
    "HMMDistribution",
    "HMMStatistics",
    "Outliers",
    "Simulation",
    "Traces",
    "best_paths",
    "check_gradients",
    "e_step",
    "elbo",
    "m_step",
    "optimize_prior",
    "outlier_probabilities",
    "simulate",
    "state_probabilities",
    "update_prior",
    "vbem",
]
