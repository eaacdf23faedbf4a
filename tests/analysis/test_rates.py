import numpy as np
import scipy.linalg

from hbjax.analysis.rates import rates_from


def test_rates_invert_the_matrix_exponential():
    truth = np.array([[-3.0, 3.0, 0.0], [0.5, -1.5, 1.0], [0.0, 4.0, -4.0]])
    rates = rates_from(scipy.linalg.expm(truth * 0.1), np.ones(3, bool), 0.1)
    assert rates.exact and rates.unit == "second"
    np.testing.assert_allclose(rates.value, truth, atol=1e-10)


def test_a_matrix_with_no_real_logarithm_is_flagged():
    rates = rates_from(np.array([[0.2, 0.8], [0.9, 0.1]]), np.ones(2, bool), None)
    assert not rates.exact and rates.unit == "frame"
    np.testing.assert_allclose(np.exp(np.diag(rates.value)), [0.2, 0.1])


def test_a_negative_rate_becomes_zero_and_is_flagged():
    moves = np.array([[0.7, 0.3, 0.0], [0.3, 0.4, 0.3], [0.0, 0.3, 0.7]])
    assert scipy.linalg.logm(moves)[0, 2] < 0
    rates = rates_from(moves, np.ones(3, bool), 1.0)
    assert not rates.exact and rates.value[0, 2] == 0
    np.testing.assert_allclose(rates.value.sum(1), 0, atol=1e-12)
