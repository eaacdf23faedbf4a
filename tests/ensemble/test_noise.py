"""Shaped noise, and blur for counts and for channels, beside SciPy's densities, quadrature and autodiff."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import hbjax as hb
from hbjax.chains.lanes import Plan
from hbjax.ensemble.expectation import emission_model_of_one, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.numerics.trees import cast
from tests.oracles import approx, assert_trees_close, tuned_e_step

SHARE, OFFSET, WIDTH = np.array([[0.3, 0.05], [0.12, -0.2], [1.4, 4.0]])
LEVEL, NOISE = np.array([0.0, 1.0]), np.array([0.08, 0.1])
COUNTS = np.array([[3.0, 20.0], [15.0, 6.0]])
TIMES = (np.arange(400)[:, None] + 0.5) / 400


def model(kind, count=8.0, **options):
    """A chain of three states, of which the outer two share a level. A large `count` makes it certain."""
    emission = {
        "shaped": lambda: hb.NormalGamma(LEVEL, count, count, count * NOISE**2),
        "channels": lambda: hb.Independent(hb.NormalGamma(COUNTS, count, count, count * COUNTS / 4)),
        "poisson": lambda: hb.GammaPoisson(count * COUNTS[:, 0], count),
        "two counts": lambda: hb.Independent(hb.GammaPoisson(count * COUNTS, count)),
        "binomial": lambda: hb.BetaBinomial(count * COUNTS[:, 0], count * COUNTS[:, 1]),
    }[kind]()
    return hb.HMMDistribution(
        hb.Dirichlet([1.0, 2.0, 3.0]),
        hb.Dirichlet([[6.0, 2.0, 0.0], [1.0, 9.0, 2.0], [0.0, 1.5, 20.0]]),
        emission,
        state_levels=[1, 0, 1],
        noise_shape=hb.NoiseShape(SHARE, OFFSET, WIDTH) if kind == "shaped" else None,
        **{"blur": True} | options,
    )


@jax.jit
def densities(prior, frames):
    return jax.numpy.exp(emission_model_of_one(prior).log_weights(frames))


def shaped(method, x, level):
    centres = OFFSET[level] * np.array([-SHARE[level], 1 - SHARE[level]])
    parts = stats.norm(LEVEL[level] + centres, NOISE[level] * np.array([1, WIDTH[level]]))
    return getattr(parts, method)(x[:, None]) @ [1 - SHARE[level], SHARE[level]]


def test_a_shape_is_its_two_gaussians_and_a_jump_lies_between_two_draws():
    x = np.linspace(-2, 4, 6001)
    plain, blurred = (np.asarray(densities(model("shaped", 1e9, blur=blur), x)) for blur in (False, True))
    for state, level in enumerate([1, 0, 1]):
        expected = shaped("pdf", x, level)
        assert_trees_close((plain[0, state], blurred[state, state]), (expected, expected), 1e-6, 1e-12)
        assert integrate.trapezoid(x * expected, x) == approx(LEVEL[level], abs=1e-9)
    variance = integrate.trapezoid((x - 1) ** 2 * expected, x)
    assert hb.NoiseShape(SHARE, OFFSET, WIDTH).deviation(NOISE)[1] == approx(variance**0.5)
    between = shaped("cdf", x, 0) * shaped("sf", x, 1) + shaped("sf", x, 0) * shaped("cdf", x, 1)
    assert_trees_close(blurred[0, 1], between / integrate.trapezoid(between, x), 1e-6, 1e-12)


@pytest.mark.parametrize("kind", ["poisson", "two counts", "binomial", "channels"])
def test_a_blurred_frame_is_the_average_over_the_time_of_the_jump(kind):
    pairs = np.stack(np.meshgrid(np.arange(30.0), np.arange(36.0)), -1).reshape(-1, 2)

    def expected(fraction):
        first, second = (fraction * COUNTS[0, c] + (1 - fraction) * COUNTS[1, c] for c in range(2))
        if kind == "binomial":
            probabilities = COUNTS[:, 0] / COUNTS.sum(1)
            return stats.binom.pmf(
                pairs[:, 0], pairs.sum(1), np.interp(fraction, [0, 1], probabilities[::-1])
            )
        if kind == "channels":
            return stats.norm.pdf(pairs[:, 0], first, first**0.5 / 2) * stats.norm.pdf(
                pairs[:, 1], second, second**0.5 / 2
            )
        return stats.poisson.pmf(pairs[:, 0], first) * (
            1 if kind == "poisson" else stats.poisson.pmf(pairs[:, 1], second)
        )

    frames = {"poisson": pairs[:, 0], "binomial": pairs.cumsum(1)}.get(kind, pairs)
    found, jump = np.asarray(densities(model(kind, 1e9), frames)), expected(TIMES).mean(0)
    assert_trees_close((found[1, 1], found[0, 2]), (expected(1.0), expected(0.0)), 1e-6, 1e-14)
    assert np.abs(found[0, 1] - jump).sum() < 0.01 * jump.sum() and np.array_equal(found[0, 1], found[1, 0])


CASES = [
    ("shaped", {}),
    ("shaped", {"blur": False, "outliers": True}),
    ("two counts", {}),
    ("binomial", {}),
    ("channels", {}),
]


def simulated(kind, options):
    prior = model(
        kind, **options | {"outliers": hb.Outliers.around(0.5, 1.0) if "outliers" in options else None}
    )
    return prior, hb.simulate(prior, 4, [40, 1, 33, 20], given=[0, 25] if kind == "binomial" else None).traces


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "options"), CASES)
def test_the_steps_rise_to_where_autodiff_finds_no_gradient(kind, options):
    """So the statistics, which are derived by hand, are the right ones. The tuned form agrees in float32."""
    prior, traces = simulated(kind, options)
    frames, step = Frames.of(traces), jax.jit(expect_exactly)
    posterior, bounds = prior.per_trace(4), []
    for _ in range(80):
        sums, log_normalizer = step(posterior, frames)
        bounds.append(np.sum(log_normalizer - jax.jit(hb.HMMDistribution.kl)(posterior, prior.per_trace(4))))
        scored, posterior = (
            posterior,
            hb.m_step(prior, sums._replace(emission=posterior.emission.collect(sums.emission))),
        )
    assert (
        np.all(np.diff(bounds) > -1e-9) and hb.check_gradients(prior, posterior, traces).posterior_gain < 1e-9
    )
    narrow = dataclasses.replace(frames, values=frames.values.astype("float32"))
    quick, _ = tuned_e_step(cast(scored, "float32"), narrow, Plan(16, 8, 16))
    assert_trees_close(quick, (sums, log_normalizer), 1e-3, 1e-3)


@pytest.mark.slow
def test_simulations_have_the_shape_and_the_blur_of_their_priors():
    simulation = hb.simulate(model("shaped", 1e9, blur=False), 200, 100)
    values = np.asarray(simulation.traces.values)[np.asarray(simulation.states) == 1]
    assert stats.kstest(values, lambda x: shaped("cdf", x, 0)).pvalue > 0.001

    alternating = hb.Dirichlet([[1e-9, 1.0, 0.0], [1.0, 1e-9, 1.0], [0.0, 1.0, 1e-9]])
    prior = dataclasses.replace(model("poisson", 1e9), transition=alternating)
    counts = np.ravel(hb.simulate(prior, 200, 100).traces.values)
    # Every frame holds a jump, so its rate is uniform between 3 and 15.
    assert [counts.mean(), counts.var()] == approx([9, 9 + 12], rel=0.03)


def test_a_shape_needs_a_gaussian_with_as_many_levels():
    for kind, shape in ("poisson", hb.NoiseShape(SHARE, 0, 1)), ("shaped", hb.NoiseShape([0.1] * 3, 0, 1)):
        with pytest.raises(ValueError, match=r"must be an hb\.NoiseShape of shape \(2,\)"):
            dataclasses.replace(model(kind), noise_shape=shape)
