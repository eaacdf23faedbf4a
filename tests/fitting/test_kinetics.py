"""Rates beside the truth, on the kinSoft data and on simulations in continuous time."""

import functools

import numpy as np
import pytest
import scipy.linalg

import hbjax as hb
from benchmarks.outliers import largest_move
from benchmarks.rates import KINSOFT, SIMULATED, simulate
from benchmarks.truth import molecules, rate_error, with_wild_values

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


def sound(fit):
    return fit.converged and fit.gradient_check.passed and np.all(np.diff(fit.history) > -0.05)


@pytest.mark.parametrize(
    ("name", "limit"), [pytest.param("level3", 0.12, marks=pytest.mark.long), ("level2", 0.05)]
)
def test_the_rates_of_the_kinsoft_sets(public_data, name, limit):
    case = KINSOFT[name]
    fit = hb.fit(
        hb.read(public_data / "kinsoft" / name), len(case.levels), blur=True, scheme=case.scheme, plain=True
    )
    assert sound(fit) and rate_error(fit.rates().value, case.rates) <= limit
    np.testing.assert_allclose(fit.means, case.levels, atol=0.01)
    assert fit.dwells(by_level=True).num_states == len(set(case.levels))


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.05, 0.2])
def test_two_jumps_in_a_frame_are_counted_once(noise):
    truth = np.array([[0, 0.16], [0.24, 0]])
    rng = np.random.default_rng(0)
    ensembles = (molecules(rng, truth, [0, 1], noise, [120] * 30)[0] for _ in range(25))
    fits = [hb.fit(traces, 2, blur=True, search_rounds=0, plain=True) for traces in ensembles]
    assert all(map(sound, fits))
    corrected = np.mean([fit.states.transition_matrix for fit in fits], 0)
    assert rate_error(scipy.linalg.logm(corrected), truth) < 0.03
    if noise == 0.05:
        counted = np.mean([np.asarray(fit.prior.transition.mean, float) for fit in fits], 0)
        assert rate_error(scipy.linalg.logm(counted), truth) > 0.1


@pytest.mark.long
def test_rates_in_other_units_survive_blur_and_wild_values():
    case = SIMULATED["three states, pN"]
    arrays = simulate(case).to_list()
    robust = functools.partial(hb.fit, num_states=3, blur=True, outliers=True, search_rounds=1, plain=True)
    clean = robust(arrays)
    assert sound(clean) and rate_error(clean.rates().value, case.rates) <= 0.05
    assert clean.prior.outliers.fraction < 1e-3
    for low, high in ((8, 17), (-1e30, 1e30)):
        wild = with_wild_values(np.random.default_rng(0), arrays, 0.01, low, high)
        fit = robust(wild)
        assert sound(fit) and largest_move(fit.rates().value, clean.rates().value) < 0.05
        flagged, values = np.array(fit.outlier_probabilities()) > 0.5, np.array(wild)
        assert flagged[np.abs(values - 12.4) > 3.8].all() and flagged[values == arrays].mean() < 1e-3
    blinking = np.array(arrays)
    blinking[::3, 100:106] = np.random.default_rng(0).normal(9.5, 0.15, (84, 6))
    fit = robust(blinking)
    assert np.mean(np.array(fit.outlier_probabilities())[::3, 100:106] > 0.5) > 0.9
    np.testing.assert_allclose(fit.states.noise, case.noise, rtol=0.03)
    # A vague prior gives every frame a low weight at first, which must not hand them all to the outliers.
    vague = robust(arrays, prior=hb.default_prior(arrays, 3), search_rounds=0)
    np.testing.assert_allclose(vague.means, case.levels, atol=0.05)
