"""The hierarchical HMM, step by step. Every function is pure."""

from hbjax.ensemble.decoding import best_paths, outlier_probabilities, state_probabilities
from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.ensemble.evidence import log_evidence, vbem
from hbjax.ensemble.gradients import GradientCheck, check_gradients
from hbjax.ensemble.hierarchy import Hierarchy, empirical_bayes
from hbjax.ensemble.outliers import Outliers
from hbjax.ensemble.prior import optimize_prior, update_prior
from hbjax.ensemble.simulation import Simulation, simulate
from hbjax.ensemble.steps import e_step, elbo, m_step
from hbjax.ensemble.traces import Traces
from hbjax.ensemble.unconstrained import from_unconstrained, to_unconstrained

__all__ = [
    "GradientCheck",
    "HMMDistribution",
    "HMMStatistics",
    "Hierarchy",
    "Outliers",
    "Simulation",
    "Traces",
    "best_paths",
    "check_gradients",
    "e_step",
    "elbo",
    "empirical_bayes",
    "from_unconstrained",
    "log_evidence",
    "m_step",
    "optimize_prior",
    "outlier_probabilities",
    "simulate",
    "state_probabilities",
    "to_unconstrained",
    "update_prior",
    "vbem",
]
