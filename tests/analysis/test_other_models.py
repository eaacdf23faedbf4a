"""Fits that each need a compilation of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import stats

import hbjax as hb
from tests.oracles import approx, blocks, precision, two_levels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


def test_one_state_gives_the_exact_evidence_in_the_users_units():
    data = [7 + 3 * two_levels(n)[:25] + 0.2 * n for n in range(6)]
    result = hb.fit(data, 1)
    m, beta, a, b = (float(leaf[0]) for leaf in jax.tree.leaves(result.prior.emission))
    evidence = stats.multivariate_t(np.full(25, m), b / a * (np.eye(25) + 1 / beta), df=2 * a).logpdf(data)
    assert result.converged and result.gradient_check.passed and "Rates" not in str(result)
    assert result.elbo == approx(evidence.sum(), abs=1e-3)


def test_an_outlier_takes_a_state_of_its_own():
    y = two_levels()
    y[-1] = 1000
    result = hb.fit([y], 3)
    assert result.converged
    assert "State 2 holds only 1 frame" in str(result)
    assert result.means[:2] == approx([0, 1], abs=0.05)
    np.testing.assert_array_equal(result.paths()[0], [*blocks(99), 2])
    np.testing.assert_allclose(result.states.transition_matrix.sum(1), 1)
    np.testing.assert_allclose(result.state_probabilities()[0].sum(1), 1, rtol=1e-6)
    np.testing.assert_allclose(result.rates().value.sum(1), 0, atol=1e-12)


def test_the_search_finds_the_optimum_that_a_start_at_the_truth_finds():
    """Uneven levels and rare states, which one start often misses."""
    missed = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        levels, entries = np.cumsum([0, *10 ** rng.uniform(-0.8, 0.5, 2)]), 10 ** rng.uniform(-2.7, -1, 3)
        moves = np.where(np.eye(3), 1 - entries.sum() + entries, entries)
        emission = hb.NormalGamma.around(levels, 0.04, 0.05, 30)
        truth = hb.HMMDistribution(
            hb.Dirichlet(10 * entries / entries.sum()), hb.Dirichlet(300 * moves), emission
        )
        traces = hb.simulate(truth, 30, 120, key=seed).traces
        result = hb.fit(traces, 3)
        assert result.elbo > hb.fit(traces, 3, start=truth, search_rounds=0).elbo - 0.1
        assert result.means == approx(levels, abs=0.05)
        missed += hb.fit(traces, 3, search_rounds=0).elbo < result.elbo - 10
    assert missed >= 3


def test_spare_states_are_reported_as_unused():
    result = hb.fit([two_levels()], 8)
    used, path = result.states.used, result.paths()[0]
    assert result.converged and np.all(np.diff(result.means) >= 0)
    np.testing.assert_array_equal(np.flatnonzero(used), np.unique(path))
    np.testing.assert_array_equal(np.round(result.means[path]), blocks())
    # A chance run of high frames may earn a state of its own.
    assert str(result).count(" unused\n") == np.sum(~used) >= 5
    assert f"{np.sum(~used)} states went unused" in str(result)
    np.testing.assert_allclose(result.states.transition_matrix.sum(1), 1)
    assert not result.rates().value[~used].any()


def test_a_tied_fit_is_stationary_among_tied_priors():
    data = [two_levels(n) + 0.05 * n for n in range(8)]
    result = hb.fit(data, 2, tied=True)
    assert result.converged and result.gradient_check.passed
    np.testing.assert_allclose(result.prior.emission.count, 2 * result.prior.emission.shape - 1, rtol=1e-4)
    assert result.elbo < hb.fit(data, 2).elbo - 1
    assert hb.fit(data, 2, tied=True, search_rounds=0).converged


class GammaExponential(hb.AbstractEmission):
    """Waiting times with a Gamma prior on their rate: nothing about it is Gaussian."""

    shape: jax.Array
    rate: jax.Array

    @classmethod
    def around(cls, level, spread, noise):
        return cls(jnp.full_like(level, 2.0), 2 * jnp.maximum(level, 1e-3))

    batch_shape = property(lambda self: self.shape.shape)
    level = noise = property(lambda self: self.rate / self.shape)
    spread = property(lambda self: self.level / jnp.sqrt(self.shape))

    def statistics(self, x):
        x = jnp.broadcast_arrays(x, self.shape)[0]
        return jnp.ones_like(x), x

    def expected_parameters(self):
        return special.digamma(self.shape) - jnp.log(self.rate), -self.shape / self.rate

    def update(self, statistics):
        return GammaExponential(self.shape + statistics[0], self.rate + statistics[1])

    def log_partition(self):
        return special.gammaln(self.shape) - self.shape * jnp.log(self.rate)

    def kl(self, other):
        first, second = self.expected_parameters()
        change = (self.shape - other.shape) * first + (self.rate - other.rate) * second
        return change - self.log_partition() + other.log_partition()

    def sample(self, key):
        return jax.random.gamma(key, self.shape) / self.rate

    def emit(self, key, parameters):
        return jax.random.exponential(key, parameters.shape) / parameters

    def prior_space(self, **options):
        return LogSpace()


class LogSpace(hb.AbstractPriorSpace):
    def encode(self, distribution):
        return jnp.log(jnp.stack([distribution.shape, distribution.level], -1))

    def decode(self, coordinates):
        return GammaExponential(jnp.exp(coordinates[..., 0]), jnp.exp(coordinates.sum(-1)))

    def limits(self, like):
        return jnp.full_like(like, -10), jnp.full_like(like, 10)

    def match(self, posteriors, weights):
        raise AssertionError("hb.fit does not alternate the two M-steps")

    def fisher_norm(self, coordinates, gradient):
        a = jnp.exp(coordinates[0])
        return gradient[0] ** 2 / (a**2 * special.polygamma(1, a) - a) + gradient[1] ** 2 / a


def test_a_family_from_outside_the_package_fits_unchanged():
    with precision("float64"):
        emission = GammaExponential(jnp.array([15.0, 15.0]), jnp.array([15.0, 450.0]))
        truth = hb.HMMDistribution(hb.Dirichlet([5, 5]), hb.Dirichlet([[40, 2], [2, 40]]), emission)
        simulation = hb.simulate(truth, 30, 120)
        result = hb.fit(simulation.traces, 2, emission=GammaExponential)
        assert result.converged and result.gradient_check.passed
        assert result.means == approx([1, 30], rel=0.15)
        assert np.mean(np.stack(result.paths()) == np.asarray(simulation.states)) > 0.97
