"""Conjugate pairs: a distribution over the parameters of a likelihood, closed under Bayes' rule."""

from hbjax.families.base import AbstractFamily, AbstractPriorSpace
from hbjax.families.beta import BetaBernoulli, BetaBinomial
from hbjax.families.dirichlet import Dirichlet
from hbjax.families.emission import AbstractEmission
from hbjax.families.gamma_poisson import GammaPoisson
from hbjax.families.independent import Independent
from hbjax.families.inverse_gamma import InverseGamma
from hbjax.families.natural import AbstractNaturalFamily
from hbjax.families.noise_shape import NoiseShape
from hbjax.families.normal_gamma import NormalGamma, NormalParameters, NormalStatistics
from hbjax.families.normal_wishart import MultivariateNormalParameters, NormalWishart
from hbjax.families.product import Product
from hbjax.families.regression import Regression
from hbjax.families.survey import Survey

__all__ = [
    "AbstractEmission",
    "AbstractFamily",
    "AbstractNaturalFamily",
    "AbstractPriorSpace",
    "BetaBernoulli",
    "BetaBinomial",
    "Dirichlet",
    "GammaPoisson",
    "Independent",
    "InverseGamma",
    "MultivariateNormalParameters",
    "NoiseShape",
    "NormalGamma",
    "NormalParameters",
    "NormalStatistics",
    "NormalWishart",
    "Product",
    "Regression",
    "Survey",
]
