"""Fits that each need a compilation of their own."""

import jax
import numpy as np
import pytest
from scipy import stats

import hbjax as hb
from tests.oracles import approx, blocks, two_levels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

TINY = True


def test_one_state_gives_the_exact_evidence_in_the_users_units():
    data = [7 + 3 * two_levels(n)[:25] + 0.2 * n for n in range(6)]
    result = hb.fit(data, 1, plain=True)
    m, beta, a, b = (float(leaf[0]) for leaf in jax.tree.leaves(result.prior.emission))
    evidence = stats.multivariate_t(np.full(25, m), b / a * (np.eye(25) + 1 / beta), df=2 * a).logpdf(data)
    assert result.converged and result.gradient_check.passed and "Rates" not in str(result)
    assert result.elbo == approx(evidence.sum(), abs=1e-3)


def test_an_outlier_takes_a_state_of_its_own():
    y = two_levels()
    y[-1] = 1000
    result = hb.fit([y], 3, plain=True)
    assert result.converged
    assert "State 2 holds only 1 frame" in str(result)
    assert result.means[:2] == approx([0, 1], abs=0.05)
    np.testing.assert_array_equal(result.paths()[0], [*blocks(99), 2])
    np.testing.assert_allclose(result.states.transition_matrix.sum(1), 1)
    np.testing.assert_allclose(result.state_probabilities()[0].sum(1), 1, rtol=1e-6)
    np.testing.assert_allclose(result.rates().value.sum(1), 0, atol=1e-12)


@pytest.mark.long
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
        result = hb.fit(traces, 3, plain=True)
        assert result.elbo > hb.fit(traces, 3, start=truth, search_rounds=0, plain=True).elbo - 0.1
        assert result.means == approx(levels, abs=0.05)
        missed += hb.fit(traces, 3, search_rounds=0, plain=True).elbo < result.elbo - 10
    assert missed >= 3


@pytest.mark.long
def test_spare_states_are_reported_as_unused():
    result = hb.fit([two_levels()], 8, plain=True)
    used, path = result.states.used, result.paths()[0]
    assert result.converged and np.all(np.diff(result.means) >= 0)
    np.testing.assert_array_equal(np.flatnonzero(used), np.unique(path))
    np.testing.assert_array_equal(np.round(result.means[path]), blocks())
    # A chance run of high frames may earn a state of its own.
    assert str(result).count(" unused\n") == np.sum(~used) >= 5
    assert f"{np.sum(~used)} states went unused" in str(result)
    np.testing.assert_allclose(result.states.transition_matrix.sum(1), 1)
    assert not result.rates().value[~used].any()


def test_with_outliers_spikes_make_no_jumps():
    data = np.array([two_levels(n) for n in range(8)])
    data[:, 7::31] = np.random.default_rng(0).choice([-9.0, 4.0, 60.0], (8, 3))
    result = hb.fit(data, 2, outliers=True, search_rounds=1, plain=True)
    assert result.converged and result.means == approx([0, 1], abs=0.02)
    np.testing.assert_array_equal(result.paths(), [blocks()] * 8)
    np.testing.assert_array_equal(np.array(result.outlier_probabilities()) > 0.5, np.abs(data) > 3)


@pytest.mark.long
def test_a_tied_fit_is_stationary_among_tied_priors():
    data = [two_levels(n) + 0.05 * n for n in range(8)]
    result = hb.fit(data, 2, tied=True, plain=True)
    assert result.converged and result.gradient_check.passed
    np.testing.assert_allclose(result.prior.emission.count, 2 * result.prior.emission.shape - 1, rtol=1e-4)
    assert result.elbo < hb.fit(data, 2, plain=True).elbo - 1
    assert hb.fit(data, 2, tied=True, search_rounds=0, plain=True).converged
