"""The models of independent rows, beside scikit-learn and exact posteriors."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture

import hbjax as hb
from hbjax.models import (
    bernoulli_mixture,
    epicentre,
    gaussian_mixture,
    kmeans,
    mixture,
    multivariate_normal,
    normal,
    ppca,
    ppca_mixture,
)
from tests.models.cases import CASES, holes, line, two_lines
from tests.oracles import approx

TINY = True
pytestmark = pytest.mark.slow


@pytest.fixture(params=["faithful", "oil flow"])
def classic(request, public_data):
    if request.param == "faithful":
        return pd.read_csv(public_data / "classic" / "faithful.txt.gz", sep=" ").to_numpy(), 2
    return np.loadtxt(public_data / "classic" / "oilflow_DataTrn.txt"), 3


def log_mixture(x, weights, means, covariances):
    logs = [stats.multivariate_normal.logpdf(x, m, c) for m, c in zip(means, covariances, strict=True)]
    return special.logsumexp(np.log(weights)[:, None] + logs, 0)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "spherical"])
def test_a_gaussian_mixture_reaches_scikit_learns_likelihood(classic, covariance):
    x, size = classic
    peer = GaussianMixture(
        size,
        covariance_type=covariance.replace("diagonal", "diag"),
        tol=1e-8,
        max_iter=1000,
        n_init=5,
        random_state=0,
    )
    run = gaussian_mixture.fit(x, size, covariance=covariance)
    logs = log_mixture(x, run.value.weights, run.value.means, gaussian_mixture.covariances(run.value))
    assert run.objective == approx(logs.sum()) and run.objective > len(x) * peer.fit(x).score(x) - 1e-3


def test_kmeans_and_ppca_reach_scikit_learns_objectives(classic):
    x, size = classic
    run = kmeans.fit(x, size)
    assert -run.objective <= KMeans(size, n_init=10, random_state=0).fit(x).inertia_ * (1 + 1e-9)
    assert -run.objective == approx(np.sum((x - run.value.means[kmeans.labels(run.value, x)]) ** 2))
    peer, closed = PCA(size - 1).fit(x), ppca.fit(x, size - 1)
    assert closed.objective >= len(x) * peer.score(x) and closed.objective == approx(
        ppca.log_density(closed.value, x).sum()
    )
    assert closed.value.covariance.ravel() == approx(peer.get_covariance().ravel() * (1 - 1 / len(x)))
    by_em = ppca.fit(x, size - 1, method="em", tolerance=1e-10).value
    assert by_em.loadings.ravel() == approx(closed.value.loadings.ravel(), abs=1e-4)


def test_one_spherical_component_has_the_exact_evidence():
    x = np.random.default_rng(0).normal(1, 2, (6, 3))
    x[0, 1] = np.nan
    run = gaussian_mixture.fit(x, 1, covariance="spherical", method="variational", num_starts=1)
    seen = ~np.isnan(x.ravel())
    mean, count, shape, rate = (np.asarray(part[0]) for part in vars(run.value.prior.emission).values())
    scatter = (np.eye(18) + np.kron(np.ones((6, 6)), np.diag(1 / count)))[np.ix_(seen, seen)]
    exact = stats.multivariate_t.logpdf(
        x.ravel()[seen], np.tile(mean, 6)[seen], scatter * rate / shape, 2 * shape
    )
    assert run.objective == approx(exact)


def test_the_discrete_mixtures_have_scipys_densities(float32):
    x = CASES["bernoulli_mixture"].simulate(np.random.default_rng(0))
    found = bernoulli_mixture.fit(x, 2).value
    logs = stats.bernoulli.logpmf(x[:, None], found.means).sum(-1) + np.log(found.weights)
    assert mixture.log_density(found, x) == approx(special.logsumexp(logs, 1), rel=1e-5)
    x = CASES["epicentre"].simulate(np.random.default_rng(0))
    found = epicentre.fit(x, 2).value
    mean, precision = (np.asarray(part) for part in found.parameters[0])
    rate = np.asarray(found.parameters[1])
    logs = stats.norm.logpdf(x[:, None, :2], mean, precision**-0.5).sum(-1) + stats.poisson.logpmf(
        x[:, 2:], rate
    )
    assert mixture.log_density(found, x) == approx(
        special.logsumexp(logs + np.log(found.weights), 1), rel=1e-5
    )


def test_missing_entries_are_integrated_out_and_imputed(float32):
    x, whole = holes(np.random.default_rng(0)), line(np.random.default_rng(0))
    found, gaps, known = ppca.fit(x, 1).value, np.isnan(x[:, 1]), [0, 2]
    full = multivariate_normal.fit(x).value
    for module, model, (mean, covariance) in (
        (ppca, found, (found.mean, found.covariance)),
        (multivariate_normal, full, multivariate_normal.moments(full)),
    ):
        mean, covariance = np.asarray(mean, float), np.asarray(covariance, float)
        own, offsets = covariance[np.ix_(known, known)], x[gaps][:, known] - mean[known]
        assert module.log_density(model, x)[gaps] == approx(
            stats.multivariate_normal.logpdf(offsets, cov=own), rel=1e-4
        )
        filled = np.asarray(module.impute(model, x))
        assert filled[gaps, 1] == approx(
            mean[1] + offsets @ np.linalg.solve(own, covariance[known, 1]), abs=1e-3
        )
        assert np.std((filled - whole)[gaps, 1]) < 0.7 and filled[~gaps].ravel() == approx(x[~gaps].ravel())


def test_a_ppca_mixture_is_the_gaussian_mixture_of_its_covariances(float32):
    x = two_lines(np.random.default_rng(0))
    run = ppca_mixture.fit(x, 2, num_latents=1)
    parts = run.value.components
    assert run.objective == approx(
        log_mixture(x, run.value.weights, parts.mean, parts.covariance).sum(), abs=0.01
    )


def test_the_gibbs_sampler_has_the_exact_posterior():
    """Where only the second column has gaps, the first's posterior and the regression on it are conjugate."""
    x = np.random.default_rng(0).multivariate_normal([1, -1], [[1, 0.8], [0.8, 1]], 16)
    x[:7, 1] = np.nan
    draws = multivariate_normal.gibbs(x, 20_000, prior=hb.NormalWishart([0, 0], 1, 4, np.eye(2)))
    mean, covariance = np.asarray(draws.mean)[::20], np.asarray(draws.covariance)[::20]
    centre, shape = x[:, 0].sum() / 17, (3 + 16) / 2
    rate = (1 + x[:, 0] @ x[:, 0] - 17 * centre**2) / 2
    design = np.c_[x[7:, 0], np.ones(9)]
    gram = np.eye(2) + design.T @ design
    slopes = np.linalg.solve(gram, design.T @ x[7:, 1])
    left = (1 + x[7:, 1] @ x[7:, 1] - slopes @ gram @ slopes) / (4 + 9)
    for found, exact in [
        (mean[:, 0], stats.t(2 * shape, centre, np.sqrt(rate / shape / 17))),
        (covariance[:, 0, 0], stats.invgamma(shape, scale=rate)),
        (
            covariance[:, 0, 1] / covariance[:, 0, 0],
            stats.t(13, slopes[0], np.sqrt(left * np.linalg.inv(gram)[0, 0])),
        ),
    ]:
        assert stats.kstest(found, exact.cdf).pvalue > 0.001


def test_the_factorised_posterior_beside_the_exact_one():
    x, prior = np.array([0.3, 1.9, -0.4, 0.8]), hb.NormalGamma(0.1, 0.7, 2.0, 1.5)
    run, (exact, evidence) = normal.fit(x, prior=prior), normal.exact(x, prior=prior)
    assert evidence == approx(
        stats.multivariate_t.logpdf(x, np.full(4, 0.1), 0.75 * (np.eye(4) + 1 / 0.7), 4)
    )
    q, (mu, tau) = run.value, map(np.asarray, normal.sample(run.value, 100_000)[1])
    assert [q.mean, q.shape, q.shape / q.rate] == approx([exact.mean, 2 + 5 / 2, exact.shape / exact.rate])
    joint = stats.gamma.logpdf(tau, 2, scale=1 / 1.5) + stats.norm.logpdf(mu, 0.1, (0.7 * tau) ** -0.5)
    joint += stats.norm.logpdf(x[:, None], mu, tau**-0.5).sum(0)
    terms = (
        joint
        - stats.gamma.logpdf(tau, q.shape, scale=1 / q.rate)
        - stats.norm.logpdf(mu, q.mean, q.precision**-0.5)
    )
    assert run.objective == approx(terms.mean(), abs=4 * stats.sem(terms)) and run.objective < evidence - 0.03


@pytest.mark.parametrize(("mean", "weighted"), [(0.1, False), (1000, False), (1000, True)])
def test_the_closed_form_of_ppca_on_the_host_and_traced(float32, mean, weighted):
    rng = np.random.default_rng(0)
    x = (mean + rng.normal(size=(ppca.BLOCK_ROWS + 500, 2)) @ [[2, 1], [0, 1]]).astype("float32")
    weights = rng.integers(0, 4, len(x)) if weighted else np.ones(len(x), int)
    fit = functools.partial(ppca.fit, num_latents=1, method="closed", weights=weights)
    for found in fit(x).value, jax.jit(fit)(x).value:
        assert found.mean == approx(np.average(x.astype(float), 0, weights), rel=1e-5)
        assert found.covariance.ravel() == approx(np.cov(x.T, fweights=weights, ddof=0).ravel(), rel=1e-5)


def test_overlapping_components_are_not_lost_to_stray_seeds(float32, optimized):
    rng = np.random.default_rng(5)
    centres = rng.normal(size=(5, 10)) * 3 / 10**0.5
    x = centres[rng.integers(5, size=20_000)] + rng.normal(size=(20_000, 10))
    truth = log_mixture(x, np.full(5, 0.2), centres, [np.eye(10)] * 5).sum()
    assert all(gaussian_mixture.fit(x, 5, key=key).objective > truth for key in range(3))
