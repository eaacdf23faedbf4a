"""One case for each emission family, with its densities from SciPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import hbjax as hb


class Kind(NamedTuple):
    """`make` gives two distinct states. `likelihood(parameters, x)` and `density(family, parameters)` take
    a leading axis of draws."""

    emission: Any
    make: Callable
    likelihood: Callable
    density: Callable
    given: Any = None

    def prior(self):
        return hb.HMMDistribution(
            hb.Dirichlet([3.0, 3.0]), hb.Dirichlet([[57.0, 3.0], [6.0, 54.0]]), self.make()
        )


def normal(p, x):
    return stats.norm.logpdf(x, p.mean, p.precision**-0.5)


def normal_gamma(f, p):
    width = (f.count * p.precision) ** -0.5
    return stats.gamma.logpdf(p.precision, f.shape, scale=1 / f.rate) + stats.norm.logpdf(
        p.mean, f.mean, width
    )


def multivariate_normal(x, mean, precision):
    offset = x - mean
    square = np.einsum("ni,nij,nj->n", offset, precision, offset)
    return (np.linalg.slogdet(precision / (2 * np.pi))[1] - square) / 2


def precision_of(p):
    return np.swapaxes(p.whitening, 1, 2) @ p.whitening


def normal_wishart(f, p):
    wishart = stats.wishart.logpdf(
        np.moveaxis(precision_of(p), 0, -1), float(f.dof), np.linalg.inv(f.scatter)
    )
    return wishart + multivariate_normal(p.mean, f.mean, f.count * precision_of(p))


def gamma(f, p):
    return stats.gamma.logpdf(p, f.shape, scale=1 / f.rate)


def beta(f, p):
    return stats.beta.logpdf(p, f.alpha, f.beta)


def inverse_gamma(f, p):
    return stats.invgamma.logpdf(p, f.shape, scale=f.scale)


def binomial(p, x):
    return stats.binom.logpmf(x[..., 0], x[..., 1], p)


def regression(p, x):
    mean = p.coefficients[:, 0] + np.sum(p.coefficients[:, 1:] * (x[:, 1:] - p.centre), 1)
    return stats.norm.logpdf(x[:, 0], mean, p.precision**-0.5)


def regression_prior(f, p):
    normal = multivariate_normal(p.coefficients, f.mean, p.precision[:, None, None] * f.count)
    return stats.gamma.logpdf(p.precision, f.shape, scale=1 / f.rate) + normal


COVARIANCE = np.array([[100.0, -4.0, 0.2], [-4.0, 1.0, 0.01], [0.2, 0.01, 0.01]])

KINDS = {
    "normal": Kind(
        hb.NormalGamma, lambda: hb.NormalGamma.around([0.2, 0.7], 0.04, 0.1, 20.0), normal, normal_gamma
    ),
    # The first channel alone hardly tells the states apart.
    "wishart": Kind(
        hb.NormalWishart,
        lambda: hb.NormalWishart([[500, 3, 0.1], [515, 6, 0.3]], 6, 40, 40 * COVARIANCE),
        lambda p, x: multivariate_normal(x, p.mean, precision_of(p)),
        normal_wishart,
    ),
    "diagonal": Kind(
        hb.NormalGamma,
        lambda: hb.Independent(hb.NormalGamma.around([[100, 0.9], [130, 0.5]], [5, 0.04], [15, 0.1], 20.0)),
        lambda p, x: normal(p, x).sum(-1),
        lambda f, p: normal_gamma(f.channels, p).sum(-1),
    ),
    "poisson": Kind(
        hb.GammaPoisson,
        lambda: hb.GammaPoisson([25, 50], [12.5, 5]),
        lambda p, x: stats.poisson.logpmf(x, p),
        gamma,
    ),
    "bernoulli": Kind(
        hb.BetaBernoulli,
        lambda: hb.BetaBernoulli([3, 27], [27, 3]),
        lambda p, x: stats.bernoulli.logpmf(x, p),
        beta,
    ),
    "binomial": Kind(hb.BetaBinomial, lambda: hb.BetaBinomial([18, 42], [42, 18]), binomial, beta, [0, 25]),
    "categorical": Kind(
        hb.Dirichlet,
        lambda: hb.Dirichlet([[24, 4, 2], [2, 10, 18]]),
        lambda p, x: np.log(p[np.arange(len(p)), x.astype(int)]),
        lambda f, p: stats.dirichlet.logpdf(p.T, f.concentration),
    ),
    "scale": Kind(
        hb.InverseGamma(1, 1, dimensions=3),
        lambda: hb.InverseGamma(15, [0.015, 0.3], dimensions=3),
        lambda p, x: stats.chi2.logpdf(x, 3, scale=p),
        inverse_gamma,
    ),
    "scale of sums": Kind(
        hb.InverseGamma(1, 1, dimensions=None),
        lambda: hb.InverseGamma(15, [15, 150], dimensions=None),
        lambda p, x: stats.chi2.logpdf(x[..., 0], x[..., 1], scale=p),
        inverse_gamma,
        [0, 5],
    ),
    "product": Kind(
        [hb.NormalGamma, hb.BetaBinomial, hb.GammaPoisson],
        lambda: hb.Product(
            hb.NormalGamma.around([-40, -20], 4, 10, 20.0),
            hb.BetaBinomial([30, 15], [30, 45]),
            hb.GammaPoisson([30, 30], [10, 4]),
        ),
        lambda p, x: normal(p[0], x[:, 0]) + binomial(p[1], x[:, 1:3]) + stats.poisson.logpmf(x[:, 3], p[2]),
        lambda f, p: normal_gamma(f.parts[0], p[0]) + beta(f.parts[1], p[1]) + gamma(f.parts[2], p[2]),
        [0, 0, 12, 0],
    ),
}

# Its inputs must differ from frame to frame, so only the contract suite takes it.
REGRESSION = Kind(
    hb.Regression,
    lambda: hb.Regression.around([[1, 0.5, 0], [2, -1, 3]], [0.2, 0.3, 0.1], 0.5, 20.0, [0.3, -0.2]),
    regression,
    regression_prior,
    np.random.default_rng(0).normal([0, 0.3, -0.2], 1, (4000, 3)),
)
