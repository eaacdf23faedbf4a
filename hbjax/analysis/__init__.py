"""Whole fits and what they say. This layer runs on the host, and drives jitted steps."""

from hbjax.analysis.fitting import default_prior, fit
from hbjax.analysis.rates import Rates
from hbjax.analysis.result import Fit
from hbjax.analysis.states import States

__all__ = ["Fit", "Rates", "States", "default_prior", "fit"]
