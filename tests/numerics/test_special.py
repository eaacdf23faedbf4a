import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from hbjax.numerics import special

mp.mp.dps = 50
POINTS = [1e-6, 1e-3, 0.3, 1.0, 3.99, 4.0, 9.99, 10.0, 77.0, 1e5, 1e6]

ONE_ARGUMENT = {
    special.log_minus_digamma: lambda x: mp.log(x) - mp.digamma(x),
    special.trigamma_excess: lambda x: mp.polygamma(1, x) - 1 / x,
}


def exact(function, *arrays):
    return np.array([float(function(*map(mp.mpf, map(float, row)))) for row in zip(*arrays, strict=True)])


@pytest.mark.parametrize("function", ONE_ARGUMENT)
def test_values_and_slopes_keep_their_relative_accuracy(function, dtype):
    x, truth, rtol = jnp.array(POINTS), ONE_ARGUMENT[function], 100 * np.finfo(dtype).eps
    assert function(x).dtype == dtype
    np.testing.assert_allclose(function(x), exact(truth, x), rtol=rtol)
    slopes = exact(lambda point: mp.diff(truth, point), x)
    np.testing.assert_allclose(jax.vmap(jax.grad(function))(x), slopes, rtol=rtol)


def test_log_gamma(dtype):
    x, tolerance = jnp.array(POINTS), 30 * np.finfo(dtype).eps
    np.testing.assert_allclose(special.log_gamma(x), exact(mp.loggamma, x), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("size", [0.0, 0.5, 10.0, 1000.0])
def test_differences_at_large_arguments_do_not_cancel(size, dtype):
    y = jnp.array(POINTS)
    x = y + size
    step, eps = x - y, np.finfo(dtype).eps
    near = {"rtol": 100 * eps, "atol": 50 * eps * (1 + size)}
    ratio = exact(lambda y, n: mp.loggamma(y + n) - mp.loggamma(y) - n * mp.log(y + n), y, step)
    np.testing.assert_allclose(special.log_gamma_ratio(y, step, x), ratio, **near)
    for a, b in ((x, y), (y, x)):
        gap = exact(lambda a, b: mp.loggamma(b) - mp.loggamma(a) + (a - b) * mp.digamma(a), a, b)
        np.testing.assert_allclose(special.log_gamma_gap(a, b, a - b), gap, **near)
        change = exact(lambda a, b: mp.digamma(a) - mp.digamma(b), a, b)
        np.testing.assert_allclose(special.digamma_difference(a, b, a - b), change, rtol=200 * eps)


def test_the_slopes_of_a_divergence_hold_at_a_million(float32):
    x, y = jnp.float32(1e6 + 10), jnp.float32(1e6)
    slopes = jax.grad(lambda x, y: special.log_gamma_gap(x, y, x - y), (0, 1))(x, y)
    truth = [10 * mp.polygamma(1, 1e6 + 10), mp.digamma(1e6) - mp.digamma(1e6 + 10)]
    np.testing.assert_allclose(slopes, np.array(truth, float), rtol=1e-5)


def test_log_sum_exp_of_nothing_has_a_zero_gradient():
    x = jnp.array([[-jnp.inf, -jnp.inf], [0.0, -jnp.inf]])
    np.testing.assert_array_equal(special.log_sum_exp(x, 1), [-np.inf, 0])
    np.testing.assert_array_equal(jax.grad(lambda x: special.log_sum_exp(x, 1).sum())(x), [[0, 0], [1, 0]])


def test_the_normal_tail_holds_where_it_underflows(dtype):
    z = np.concatenate([np.linspace(0, 12, 49), np.logspace(1, 6, 11)]).astype(dtype)
    exact = [float(2 * mp.exp(-(mp.mpf(x) ** 2) / 2) / mp.erfc(x / mp.sqrt(2))) for x in z.tolist()]
    np.testing.assert_allclose(special.tail_divisor(jnp.asarray(z)), exact, rtol=100 * np.finfo(dtype).eps)
