"""Regressions on inputs, and frames that lack some of their columns."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import hbjax as hb
from benchmarks import global_fits as simulated
from benchmarks.global_fits import holds
from hbjax.ensemble.expectation import emission_model_of_one, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.numerics.trees import take
from tests.kinds import KINDS
from tests.oracles import approx, assert_trees_close

TINY = True


def test_inputs_lags_and_time_become_columns():
    traces = hb.Traces.from_list([[1, 2, np.nan, 4], [5, 6]], dt=[0.1, 0.5])
    first, second = traces.with_inputs([7, 8, 9, 10], [[0, 1, 0, 1], [1, 1]], lags=1, time=True).to_list()
    nothing = [np.nan] * 5
    np.testing.assert_allclose(first, [nothing, [2, 8, 1, 1, 0.1], nothing, [4, 10, 1, np.nan, 0.3]])
    np.testing.assert_allclose(second, [nothing, [6, 8, 1, 5, 0.5]])
    with pytest.raises(ValueError, match=r"Input 0 has shape \(3,\) for trace 0"):
        traces.with_inputs([[1, 2, 3], [1, 2]])
    with pytest.raises(ValueError, match="input in column 1 is constant"):
        hb.fit(traces.replace(dt=None).with_inputs([1, 1, 1, 1]), 1, emission=hb.Regression, plain=True)


def test_the_evidence_of_a_regression_is_students_t_about_any_centre():
    rng, count = np.random.default_rng(0), np.array([[2, 0.3, 0], [0.3, 1, -0.2], [0, -0.2, 0.5]])
    prior, x = hb.Regression([1, 0.5, -1], count, 3, 2, [4, -2]), rng.normal(2, 1, (9, 3))
    other = hb.Regression.around([0, 2, 1], 1, 1, centre=[1, 1])
    statistics = other.collect(jax.tree.map(lambda term: term.sum(0), other.statistics(x)))
    design = np.c_[np.ones(9), x[:, 1:] - [4, -2]]
    shape = 2 / 3 * (np.eye(9) + design @ np.linalg.solve(count, design.T))
    exact = stats.multivariate_t.logpdf(x[:, 0], design @ [1, 0.5, -1], shape, 6)
    assert jax.jit(hb.Regression.log_marginal)(prior, statistics) - 4.5 * np.log(2 * np.pi) == approx(exact)


@pytest.mark.long
def test_a_switching_autoregression_is_recovered_in_any_units(float32, optimized, tmp_path):
    values, stimulus = simulated.regression_traces(np.random.default_rng(0), 60, 120)
    traces = hb.Traces(1000 + 10 * values).with_inputs(50 + stimulus / 100, lags=1)
    fit = hb.fit(traces, 2, emission=hb.Regression, plain=True)
    assert fit.converged and fit.gradient_check.passed and "slope 2" in str(fit)
    assert holds(fit.levels(confidence=0.99), [[0, 1000, 0.5], [0, -500, 0.5]])[:, 1:].all()
    assert holds(fit.level_spreads(confidence=0.99), 250)[:, 1].all() and fit.states.noise[:, 0] == approx(
        4, rel=0.05
    )
    assert hb.elbo(fit.prior, fit.posterior, fit.traces).sum() == approx(fit.elbo, abs=1)
    hb.save(tmp_path / "fit.h5", fit)
    assert str(hb.load(tmp_path / "fit.h5")) == str(fit)


@pytest.mark.slow
def test_a_shared_regression_agrees_with_statsmodels(float32, optimized):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    values, stimulus = simulated.regression_traces(np.random.default_rng(0), 1, 3000, 0)
    traces = hb.Traces(values).with_inputs(stimulus, lags=1)
    fit, frames = hb.fit(traces, 2, emission=hb.Regression, plain=True), traces.to_list()[0][1:].astype(float)
    peer = MarkovRegression(
        frames[:, 0], 2, exog=frames[:, 1:] - frames[:, 1:].mean(0), switching_variance=True
    )
    limits = [(0.01, 0.99)] * 2 + [(None, None)] * 6 + [(0.01, 9)] * 2
    best = optimize.minimize(
        lambda x: -peer.loglike(x), [0.9, 0.1, 1, 3, 1, -0.5, 0.5, 0.5, 0.2, 0.2], bounds=limits
    ).x
    assert fit.means.T.ravel() == approx(best[2:8], abs=0.003)
    assert fit.states.noise[:, 0] == approx(np.sqrt(best[8:]), rel=0.01)
    assert fit.states.transition_matrix[:, 0] == approx(best[:2], abs=0.002)


def with_holes(name, blur=False):
    kind = KINDS[name]
    prior = dataclasses.replace(kind.prior(), blur=blur)
    values = np.array(hb.simulate(prior, 3, 20, given=kind.given).traces.values)
    values[np.random.default_rng(0).random(values.shape) < 0.3] = np.nan
    return prior, hb.Traces(values)


@pytest.mark.slow
def test_a_frame_that_lacks_a_column_is_weighed_by_the_others():
    x, family = np.array([[510, np.nan, 0.2]]), KINDS["wishart"].make()
    sharp = hb.NormalWishart(family.mean, 1e12, 1e12, 1e12 * family.covariance)
    prior = dataclasses.replace(KINDS["wishart"].prior(), emission=sharp)
    found = jax.jit(lambda own: emission_model_of_one(own, True).log_weights(x))(prior)
    for k, seen in enumerate([np.array([0, 2])] * 2):
        density = stats.multivariate_normal(family.mean[k, seen], family.covariance[k][np.ix_(seen, seen)])
        assert found[0, k, 0] == approx(density.logpdf(x[0, seen]))


@pytest.mark.parametrize(
    ("name", "blur"),
    [
        pytest.param("wishart", False, marks=pytest.mark.slow),
        pytest.param("product", False, marks=pytest.mark.long),
        pytest.param("diagonal", True, marks=pytest.mark.long),
    ],
)
def test_with_holes_the_two_e_steps_agree_and_the_steps_end_where_autodiff_does(name, blur):
    prior, traces = with_holes(name, blur)
    assert traces.partial and np.sum(traces.mask) > np.sum(~np.isnan(traces.values).any(-1) & traces.mask)
    posterior = hb.vbem(prior, traces).value
    assert_trees_close(hb.e_step(posterior, traces)[1], expect_exactly(posterior, Frames.of(traces))[1])
    assert hb.check_gradients(prior, posterior, traces, fixed_prior=True).posterior_gain < 1e-8


@pytest.mark.slow
def test_blurred_counts_that_lack_a_channel_are_those_of_the_other():
    both = hb.Independent(hb.GammaPoisson([[20, 90], [70, 30]], 5))
    priors = [
        dataclasses.replace(KINDS["poisson"].prior(), emission=family, blur=True)
        for family in (both, take(both.channels, np.s_[:, 1]))
    ]
    x = np.array([[np.nan, 7], [np.nan, 12], [np.nan, 19]])
    weigh = jax.jit(lambda prior, x: emission_model_of_one(prior, x.ndim > 1).log_weights(x))
    assert_trees_close(weigh(priors[0], x), weigh(priors[1], x[:, 1]))


@pytest.mark.parametrize(
    "emission",
    [
        pytest.param(hb.NormalGamma, marks=pytest.mark.slow),
        pytest.param(hb.NormalWishart, marks=pytest.mark.long),
    ],
)
def test_with_entries_missing_the_paths_are_as_good_as_the_truths(emission, float32, optimized):
    found, best, from_whole_frames = simulated.path_accuracies(emission)
    assert found > best - 0.01 > from_whole_frames
