from hbjax.analysis.dwells import Dwells, Survival, TransitionDensity
from hbjax.analysis.fitting import default_prior, fit
from hbjax.analysis.population import Population, Rates
from hbjax.analysis.predictive import Comparison, PredictiveCheck
from hbjax.analysis.result import Fit
from hbjax.analysis.scheme import Scheme
from hbjax.analysis.selection import select
from hbjax.analysis.states import States
from hbjax.analysis.switching import TrackFit, fit_tracks
from hbjax.analysis.switching_selection import select_tracks
from hbjax.analysis.training import train_prior

__all__ = [
    "Comparison",
    "Dwells",
    "Fit",
    "Population",
    "PredictiveCheck",
    "Rates",
    "Scheme",
    "States",
    "Survival",
    "TrackFit",
    "TransitionDensity",
    "default_prior",
    "fit",
    "fit_tracks",
    "select",
    "select_tracks",
    "train_prior",
]
