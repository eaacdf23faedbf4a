from hbjax.analysis.dwells import Dwells, Survival, TransitionDensity
from hbjax.analysis.fitting import default_prior, fit
from hbjax.analysis.population import Interval, Population, Rates
from hbjax.analysis.predictive import Comparison, PredictiveCheck
from hbjax.analysis.result import Fit
from hbjax.analysis.scheme import Scheme
from hbjax.analysis.selection import Selection, select
from hbjax.analysis.states import States
from hbjax.analysis.training import train_prior

__all__ = [
    "Comparison",
    "Dwells",
    "Fit",
    "Interval",
    "Population",
    "PredictiveCheck",
    "Rates",
    "Scheme",
    "Selection",
    "States",
    "Survival",
    "TransitionDensity",
    "default_prior",
    "fit",
    "select",
    "train_prior",
]
