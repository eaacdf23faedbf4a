"""The one way from traces and a model to a `Fit`, and the entry points that take it."""

from hbjax.fitting.fitting import default_prior, fit
from hbjax.fitting.result import Fit
from hbjax.fitting.training import train_prior

__all__ = ["Fit", "default_prior", "fit", "train_prior"]
