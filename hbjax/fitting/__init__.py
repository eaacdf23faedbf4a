"""The one way from traces and a model to a `Fit`."""

from hbjax.fitting.fitting import default_prior
from hbjax.fitting.result import Fit
from hbjax.fitting.training import train_prior

__all__ = ["Fit", "default_prior", "train_prior"]
