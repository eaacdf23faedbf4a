"""Special functions that keep their accuracy in float32.

Learned priors reach concentrations of a million, where `ln a - digamma(a)` and
`gammaln(a + n) - gammaln(a)` lose every digit. Each gamma function here cancels the leading terms of
Stirling's formula on paper and evaluates only the small remainder. Their arguments are positive.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

LOG_TWO_PI = math.log(2 * math.pi)

# B_2k / (2k (2k - 1)), the coefficient of x^(1 - 2k) in Stirling's series.
_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400)

# Two numbers whose difference is less than this fraction of their sum get a series for their log-ratio.
_NEAR = 0.25


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule, from the highest power's coefficient down."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _series(x: Float[Array, "*shape"], order: int, num_terms: int) -> Float[Array, "*shape"]:
    """x times Stirling's series for R(x), or for its derivative."""
    inverse = 1 / x
    terms = [_SERIES[k] * (-1) ** order * math.perm(2 * k + order, order) for k in range(num_terms)]
    return _polynomial(terms[::-1], inverse * inverse) * inverse**order


def _recurrence(x: Float[Array, "*shape"], order: int, shift: int) -> Float[Array, "*shape"]:
    """R(x) - R(x + shift), or its derivative, from Gamma(x + 1) = x Gamma(x)."""
    y = x + shift
    if order == 0:
        product = functools.reduce(lax.mul, [x + i for i in range(1, shift)])
        return (x + 0.5) * lax.log(y / x) + lax.log(y ** (shift - 1) / product) - shift
    # The sum of (x + i)^-order, with half weight at both ends, as one fraction.
    numerator = (x**order + y**order) / 2
    denominator = (x * y) ** order
    for power in ((x + i) ** order for i in range(1, shift)):
        numerator = numerator * power + denominator
        denominator = denominator * power
    poles = numerator / denominator
    if order == 1:
        return lax.log(y / x) - poles
    integral = (y ** (order - 1) - x ** (order - 1)) / ((order - 1) * (x * y) ** (order - 1))
    return (-1) ** order * math.factorial(order - 1) * (poles - integral)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _remainder(x: Float[Array, "*shape"], order: int) -> Float[Array, "*shape"]:
    shift, num_terms = (10, 8) if x.dtype == jnp.float64 else (4, 4)
    small = x < shift
    large = lax.select(small, x + shift, x)
    recurrence = lax.select(small, _recurrence(x, order, shift), lax.full_like(x, 0))
    # An expression that ends in a division is one kernel. Otherwise XLA makes one of each division in it.
    return (_series(large, order, num_terms) + large * recurrence) / large


@_remainder.defjvp
def _remainder_jvp(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return stirling_remainder(primals[0], order), stirling_remainder(primals[0], order + 1) * tangents[0]


# Jitted so that the many uses in one bound are traced once.
@functools.partial(jax.jit, static_argnums=1)
def stirling_remainder(x: Float[Array, "*shape"], order: int = 0) -> Float[Array, "*shape"]:
    """R(x) = ln Gamma(x) - (x - 1/2) ln x + x - ln(2 pi)/2, or its derivative of the given order."""
    return _remainder(x, order)


def _artanh_excess(s: Array) -> Array:
    """2 (artanh(s) - s), for |s| below `_NEAR`. With s = (x - y) / (x + y), 2 artanh(s) is ln(x/y)."""
    terms = [2 / (2 * k + 3) for k in range(13 if s.dtype == jnp.float64 else 6)]
    return s**3 * _polynomial(terms[::-1], s * s)


@jax.jit
def log_ratio(x: Array, y: Array, difference: Array) -> Array:
    """ln(x/y), given x - y more accurately than the subtraction would give it."""
    s = difference / (x + y)
    return jnp.where(jnp.abs(s) < _NEAR, 2 * s + _artanh_excess(s), jnp.log(x / y))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x). XLA does not vectorise its own on a CPU."""
    return log_ratio(1 + x, jnp.ones_like(x), x)


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log1p(primals[0]), tangents[0] / (1 + primals[0])


def log_gamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln Gamma(x)."""
    return (x - 0.5) * jnp.log(x) - x + LOG_TWO_PI / 2 + stirling_remainder(x)


def log_minus_digamma(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """ln x - psi(x), which tends to 1/(2x)."""
    return 0.5 / x - stirling_remainder(x, 1)


def trigamma_excess(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """psi'(x) - 1/x, which tends to 1/(2x^2)."""
    return 0.5 / x**2 + stirling_remainder(x, 2)


@jax.custom_jvp
@jax.jit
def log_gap(x: Array, y: Array, difference: Array) -> Array:
    """y/x - 1 - ln(y/x), given x - y: how far the logarithm at y lies below its tangent at x."""
    s = difference / (x + y)
    near = 2 * s * s / (1 + s) + _artanh_excess(s)
    return jnp.where(jnp.abs(s) < _NEAR, near, jnp.log(x / y) - difference / x)


@log_gap.defjvp
def _log_gap_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Differentiated term by term it would cancel, and callers multiply it by up to a million.
    x, y, difference = primals
    return log_gap(*primals), difference / x * (tangents[0] / x - tangents[1] / y)


def digamma_difference(x: Array, y: Array, difference: Array) -> Array:
    """psi(x) - psi(y), given x - y."""
    return log_ratio(x, y, difference) - (log_minus_digamma(x) - log_minus_digamma(y))


def digamma_steps(x: Array, step: Array) -> tuple[Array, Array]:
    """psi(x + step) - psi(x) and psi'(x + step) - psi'(x), for step >= 0."""
    first = log1p(step / x) - (log_minus_digamma(x + step) - log_minus_digamma(x))
    return first, trigamma_excess(x + step) - trigamma_excess(x) - step / (x * (x + step))


def log_gamma_ratio(x: Array, step: Array, unit: Array) -> Array:
    """ln Gamma(x + step) - ln Gamma(x) - step ln(unit), for step >= 0.

    Callers always subtract such a multiple of `step`. Doing it inside the logarithm saves a digit.
    """
    remainder = stirling_remainder(x + step) - stirling_remainder(x)
    return (x - 0.5) * log1p(step / x) - step + step * jnp.log((x + step) / unit) + remainder


def log_gamma_gap(x: Array, y: Array, difference: Array) -> Array:
    """ln Gamma(y) - ln Gamma(x) + (x - y) psi(x), given x - y.

    This is how far ln Gamma at y lies above its tangent at x: the core of every KL divergence here.
    """
    remainder = stirling_remainder(y) - stirling_remainder(x)
    leading = y * log_gap(y, x, -difference) + log_ratio(x, y, difference) / 2
    gap = leading + (remainder - difference * log_minus_digamma(x))
    # A fused multiply-add rounds the two remainders differently, even where they are the same number.
    return gap - lax.stop_gradient(jnp.where(difference == 0, gap, 0))


def shape_gap(x: Array, y: Array) -> Array:
    """The KL divergence between two Gamma distributions of one mean, whose shapes are x and y."""
    remainder = stirling_remainder(y) - stirling_remainder(x)
    return log_ratio(x, y, x - y) / 2 + (remainder - (x - y) * log_minus_digamma(x))


def log_poisson(count: Array, mean: Array) -> Array:
    """ln(mean^count exp(-mean) / count!), with no term as large as the count."""
    above = count + 1
    mean = jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.75)
    spread = (jnp.log(above) + LOG_TWO_PI) / 2 + stirling_remainder(above)
    return count * log_ratio(mean, above, mean - above) + (above - mean) - spread


def entropy(probabilities: Array) -> Array:
    """-p ln p, with a finite derivative at 0."""
    return -probabilities * jnp.log(jnp.where(probabilities > 0, probabilities, 1))


def log_sum_exp(x: Array, axis: int) -> Array:
    """ln sum exp(x), whose gradient is zero, not NaN, where every entry is -inf."""
    peak = lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    empty = jnp.isneginf(peak)
    total = jnp.sum(jnp.exp(x - jnp.where(empty, 0, peak)), axis, keepdims=True)
    return jnp.squeeze(peak + jnp.log(jnp.where(empty, 1, total)), axis)


# The map t = (z - c) / (z + c) brings the half line to [-1, 1). Near this c the fewest terms are needed.
_TAIL_CENTRE = 3.0


@functools.cache
def _tail_coefficients(degree: int) -> tuple[float, ...]:
    from scipy.special import erfcx

    def exact(t: Any) -> Any:
        z = _TAIL_CENTRE * (1 + t) / (1 - t)
        return 2 / erfcx(z / math.sqrt(2)) / (z + _TAIL_CENTRE)

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, degree))[::-1].tolist())


def tail_divisor(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(-z^2 / 2) / P(a standard normal value exceeds z), for z >= 0. It holds where both underflow."""
    t = (z - _TAIL_CENTRE) / (z + _TAIL_CENTRE)
    return (z + _TAIL_CENTRE) * _polynomial(_tail_coefficients(26 if z.dtype == jnp.float64 else 9), t)


_QUANTILE_REACH = 4.0


@functools.cache
def _quantile_coefficients() -> tuple[float, ...]:
    from scipy.special import ndtri

    def exact(t: Any) -> Any:
        squared = (_QUANTILE_REACH * (t + 1) / 2) ** 2
        offset = np.sqrt(-np.expm1(-squared))
        return -ndtri(np.exp(-squared) / (2 + 2 * offset)) / offset

    chebyshev = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, 12))[::-1].tolist())


def normal_quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantile to 1e-4, for p at least 3e-8 from 0 and 1. XLA's does not vectorise."""
    root = jnp.sqrt(jnp.maximum(-jnp.log(4 * p * (1 - p)), 0))
    return (2 * p - 1) * _polynomial(_quantile_coefficients(), root * (2 / _QUANTILE_REACH) - 1)
