"""From traces to a `Fit`: what to fit, how the data are laid out, and the search for the best optimum."""

from hbjax.fitting.discovery.discover import discover
from hbjax.fitting.fitting import default_prior, fit
from hbjax.fitting.result import Fit
from hbjax.fitting.selection import select
from hbjax.fitting.training import train_prior

__all__ = ["Fit", "default_prior", "discover", "fit", "select", "train_prior"]
