"""What a fit found, as plain arrays, with the intervals and the summaries that follow from them."""

from hbjax.results.convergence import Convergence
from hbjax.results.findings import Findings, LevelTrial, SchemeTrial
from hbjax.results.population import Population, Rates
from hbjax.results.predictive import Comparison, PredictiveCheck
from hbjax.results.states import States

__all__ = [
    "Comparison",
    "Convergence",
    "Findings",
    "LevelTrial",
    "Population",
    "PredictiveCheck",
    "Rates",
    "SchemeTrial",
    "States",
]
