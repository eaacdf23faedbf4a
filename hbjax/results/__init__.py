"""What a fit found, as plain arrays, with the intervals and the summaries that follow from them."""

from hbjax.results.population import Population, Rates
from hbjax.results.predictive import Comparison, PredictiveCheck
from hbjax.results.states import States

__all__ = ["Comparison", "Population", "PredictiveCheck", "Rates", "States"]
