"""Conjugate pairs: a distribution over the parameters of a likelihood, closed under Bayes' rule."""

from hbjax.families.base import AbstractFamily, AbstractPriorSpace
from hbjax.families.dirichlet import Dirichlet
from hbjax.families.emission import AbstractEmission
from hbjax.families.natural import AbstractNaturalFamily
from hbjax.families.normal_gamma import NormalGamma, NormalParameters, NormalStatistics
from hbjax.families.survey import Survey

__all__ = [
    "AbstractEmission",
    "AbstractFamily",
    "AbstractNaturalFamily",
    "AbstractPriorSpace",
    "Dirichlet",
    "NormalGamma",
    "NormalParameters",
    "NormalStatistics",
    "Survey",
]
