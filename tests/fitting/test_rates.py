import numpy as np
import pytest
import scipy.linalg

from hbjax.kinetics.rates import generator, pooling_factors, stationary
from tests.oracles import approx

CHAIN = np.array([[-0.3, 0.3, 0.0], [0.05, -0.15, 0.1], [0.0, 0.4, -0.4]])


def rates_of(moves, allowed=True):
    return generator(np.array(moves), np.ones(len(moves), bool), np.broadcast_to(allowed, np.shape(moves)))


@pytest.mark.parametrize(
    "truth",
    [CHAIN, 0.2 * (np.roll(np.eye(3), 1, 1) - np.eye(3)), [[-0.2, 0.2, 0], [0, -0.2, 0.2], [0, 0, 0]]],
    ids=["chain", "cycle", "too few eigenvectors"],
)
def test_rates_invert_the_matrix_exponential(truth):
    value, exact = rates_of(scipy.linalg.expm(np.array(truth)))
    assert exact
    np.testing.assert_allclose(value, truth, atol=1e-10)


def test_a_matrix_with_no_real_logarithm_is_flagged():
    value, exact = rates_of([[0.2, 0.8], [0.9, 0.1]])
    assert not exact
    np.testing.assert_allclose(np.exp(np.diag(value)), [0.2, 0.1])


def test_a_negative_rate_becomes_zero_and_the_lifetime_is_kept():
    moves = np.array([[0.7, 0.3, 0.0], [0.3, 0.4, 0.3], [0.0, 0.3, 0.7]])
    assert scipy.linalg.logm(moves)[0, 2] < 0
    value, exact = rates_of(moves)
    assert not exact and value[0, 2] == 0
    np.testing.assert_allclose(value.sum(1), 0, atol=1e-12)
    np.testing.assert_allclose(np.diag(value), np.diag(scipy.linalg.logm(moves)))


def test_a_forbidden_rate_is_exactly_zero():
    assert rates_of(scipy.linalg.expm(CHAIN) + 1e-4, CHAIN != 0)[0][[0, 2], [2, 0]].tolist() == [0, 0]


def test_the_stationary_distribution_of_reversible_cyclic_and_split_chains():
    everything, start = np.ones(3, bool), np.array([0.5, 0.2, 0.3])
    assert stationary(scipy.linalg.expm(CHAIN), everything, start) == approx(np.array([1, 6, 1.5]) / 8.5)
    assert stationary(np.roll(np.eye(3), 1, 1), everything, start) == approx([1 / 3] * 3)
    split = np.array([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]])
    assert stationary(split, everything, start) == approx([0.35, 0.35, 0.3])
    assert stationary(split, np.array([True, True, False]), start) == approx([0.5, 0.5, 0])


def test_pooled_molecules_give_their_jumps_over_their_time_though_fast_ones_hide_more():
    leaving = np.random.default_rng(0).lognormal(-0.6, 0.4, (500, 2, 1))
    rates = leaving * (1 - 2 * np.eye(2))
    matrices = scipy.linalg.expm(rates)
    frames = leaving[:, ::-1, 0] / leaving.sum(1)
    truth = np.sum(frames[..., None] * rates, 0) / frames.sum(0)[:, None]
    counts = np.sum(frames[..., None] * matrices, 0)
    naive, allowed_for = (
        rates_of(each / each.sum(1, keepdims=True))[0]
        for each in (counts, counts * pooling_factors(matrices, frames))
    )
    assert np.all(naive / truth < 0.92) and np.allclose(allowed_for, truth, 0.03)
    assert np.allclose(pooling_factors(matrices[[0, 0]], frames[:2]), 1)
