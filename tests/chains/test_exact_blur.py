"""The exact blur, against a frame that is cut into many instants."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import hbjax as hb
from benchmarks.truth import generator
from hbjax.ensemble.expectation import emission_model_of_one
from hbjax.kinetics.rates import time_in_states
from tests.oracles import approx, finite_difference, inner_product, random_direction

RATES = np.array([[0, 1.5, 0.3], [0.8, 0, 2.0], [0.1, 1.1, 0]])


def subdivided(rates, num_slices):
    """p(slices in state 0, slices in state 1, last state | first state), with the state at each middle."""
    half = scipy.linalg.expm(generator(rates) / num_slices / 2)
    joint = np.zeros((num_slices + 1, num_slices + 1, 3, 3))
    joint[0, 0] = np.eye(3)
    for _ in range(num_slices):
        joint = joint @ half
        joint[..., 0], joint[..., 1] = np.roll(joint[..., 0], 1, 0), np.roll(joint[..., 1], 1, 1)
        joint = joint @ half
    first, second = np.nonzero(joint.any((2, 3)))
    return np.c_[first, second, num_slices - first - second] / num_slices, joint[first, second]


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.slow
def test_it_agrees_with_a_fine_subdivision(counts):
    fractions, probabilities = subdivided(RATES, 100)
    if counts:
        x, level, noise = np.arange(0.0, 40, 3), np.array([2.0, 11, 25]), None
        densities = stats.poisson.pmf(x[:, None], fractions @ level)
    else:
        x, level, noise = np.linspace(0.1, 0.95, 14), np.array([0.2, 0.5, 0.85]), np.array([0.04, 0.07, 0.05])
        densities = stats.norm.pdf(x[:, None], fractions @ level, np.sqrt(fractions @ noise**2))
    expected = np.einsum("xf,fij->xij", densities, probabilities)
    found = np.exp(hb.chains.exact_blur(np.append(x, np.nan), RATES, level, noise))
    assert np.allclose(found[:-1], expected, 5e-3, 2e-4 * expected.max())
    assert np.allclose(found[-1], scipy.linalg.expm(generator(RATES)), 1e-5)


@pytest.mark.slow
def test_where_jumps_are_rare_it_is_the_usual_blur():
    rates, level, x = np.array([[0, 0.002], [0.003, 0]]), np.array([0.3, 0.7]), np.linspace(0.2, 0.8, 14)
    signal = hb.NormalGamma.around(level, 1e-6, 0.03, 1e9)
    sharp = hb.HMMDistribution(hb.Dirichlet(np.ones(2)), hb.Dirichlet(np.ones((2, 2))), signal, blur=True)
    usual = np.exp(jax.jit(lambda own: emission_model_of_one(own).log_weights(x))(sharp))
    exact = np.exp(hb.chains.exact_blur(x, rates, level, 0.03)) / hb.chains.transition_matrix(rates)[None]
    assert np.allclose(np.moveaxis(exact, 0, -1), usual, 0.01, 1e-3)


@pytest.mark.slow
def test_it_differentiates_in_everything():
    inputs = np.linspace(0.1, 0.9, 9), RATES, np.array([0.2, 0.5, 0.85]), np.array([0.04, 0.07, 0.05])

    @jax.jit
    def total(inputs):
        return hb.chains.log_normalizer(np.zeros(3), hb.chains.exact_blur(*inputs), np.zeros((10, 3)))

    direction = random_direction(inputs)
    slope = inner_product(jax.jit(jax.grad(total))(inputs), direction)
    assert slope == approx(finite_difference(total, inputs, direction, 1e-6), rel=1e-5)


@pytest.mark.slow
def test_float32_and_a_table_that_is_too_small():
    arguments = np.linspace(0.2, 0.8, 9), RATES, np.array([0.2, 0.5, 0.85]), np.full(3, 0.05)
    narrow = hb.chains.exact_blur(*(part.astype("float32") for part in arguments))
    assert narrow.dtype == "float32"
    assert np.allclose(np.exp(narrow), np.exp(hb.chains.exact_blur(*arguments)), 1e-3, 1e-4)
    assert np.isnan(hb.chains.exact_blur(*arguments[:3], np.full(3, 0.001))).all()


def test_the_transition_matrix_is_scipys_from_rare_jumps_to_thousands():
    rates = RATES * np.array([1e-9, 1e-2, 1, 3e3])[:, None, None]
    expected = [scipy.linalg.expm(generator(own)) for own in rates]
    assert np.allclose(hb.chains.transition_matrix(rates), expected, 1e-7, 0)


@pytest.mark.slow
def test_simulated_frames_have_the_exact_distribution():
    rates, first = np.broadcast_to(RATES, (20_000, 3, 3)), np.broadcast_to([1.0, 0, 0], (20_000, 3))
    found = time_in_states(np.random.default_rng(0), rates, first, 2)
    fractions, probabilities = subdivided(RATES, 40)
    for power in 1, 2:
        assert np.mean(found[:, 0] ** power, 0) == approx(
            probabilities[:, 0].sum(1) @ fractions**power, abs=0.008
        )
    assert np.allclose(found.sum(-1), 1)
