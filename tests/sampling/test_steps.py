"""The sampler's parts, against SciPy, enumeration and quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import diagnostics
from scipy import signal, special, stats

import hbjax as hb
from hbjax.chains.lanes import Plan, Spans, plan_lanes
from hbjax.ensemble.expectation import chain_of, draw_paths, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.ensemble.prior_moves import move_row
from hbjax.numerics.draws import Streams, draw_gamma, draw_one_hot
from hbjax.numerics.trees import repeat, take
from hbjax.results import convergence
from hbjax.results.draws import Quantiles
from tests.kinds import KINDS
from tests.oracles import approx, enumerate_paths

TINY = True
KEY = jax.random.key(0)


def test_gamma_draws_follow_scipys_law(dtype):
    shapes = np.array([0.1, 1, 4.5, 1e6])
    draws = jax.jit(draw_gamma)(KEY, jnp.tile(shapes.astype(dtype), (50_000, 1)))
    assert draws.dtype == dtype
    for shape, column in zip(shapes, np.asarray(draws, float).T, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 0.001


def test_streams_are_uniform_and_independent():
    streams = Streams.of_shape(KEY, (300,))
    table = np.asarray(jax.vmap(lambda index: streams.uniform(index, float))(jnp.arange(300)))
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.001
    for first, second in (table[1:], table[:-1]), (table[:, 1:], table[:, :-1]):
        assert stats.chisquare(np.histogram2d(first.ravel(), second.ravel(), 12)[0].ravel()).pvalue > 0.001
    assert streams.normal(0, float) == approx(special.ndtri(table[0]), abs=1e-4)


def test_an_outcome_of_no_weight_is_never_drawn():
    uniform = jnp.array([2.0**-24, 0.49, 0.51, 1 - 2.0**-24], "float32")
    weights = jnp.tile(jnp.array([[0], [3], [3], [0]], "float32"), 4)
    assert draw_one_hot(weights, uniform).T.tolist() == np.eye(4)[[1, 1, 2, 2]].tolist()
    assert not draw_one_hot(0 * weights, uniform).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_drawn_member_has_the_familys_law(name):
    """The mean log likelihood of its draws is the family's expected one, and its levels are `sample`'s."""
    kind, family = KINDS[name], take(KINDS[name].make(), 1)
    many = repeat(family, 20_000)
    given = np.zeros(family.frame_shape) if kind.given is None else jnp.array(kind.given, float)
    frame = family.emit_given(KEY, family.mode(), given)
    drawn = jax.jit(lambda own: own.draw(KEY))(many)
    logs = np.asarray(drawn.expected_log_weights(frame[None]))
    assert logs.mean() == approx(family.expected_log_weights(frame), abs=4 * stats.sem(logs))
    levels = np.asarray(many.level_at(many.sample(jax.random.key(1))))
    assert np.min(stats.ks_2samp(np.asarray(drawn.level), levels).pvalue) > 0.001


def copies_of(values, count):
    return Spans.of_padded(jnp.tile(values, (count, 1)), None, jnp.full(count, len(values)))


def point(**extras):
    return hb.HMMDistribution(
        hb.Dirichlet(1e10 * np.array([0.3, 0.7])),
        hb.Dirichlet(1e10 * np.array([[0.9, 0.1], [0.25, 0.75]])),
        hb.NormalGamma([0.0, 1.0], 1e10, 1e10, 1e10 * np.array([0.6, 0.8]) ** 2),
        **extras,
    )


@pytest.mark.usefixtures("optimized")
def test_paths_are_drawn_as_often_as_enumeration_says():
    values, count = jnp.array([0.2, 0.9, np.nan, 0.4, 0.6]), 20_000
    draw = jax.jit(functools.partial(draw_paths, plan=plan_lanes(count, len(values), "cpu")))
    sums = draw(KEY, point().per_trace(count), copies_of(values, count))
    # The values differ, so the sum of those in state 1 tells the path, but for the missing frame.
    found = np.c_[sums.transition.reshape(count, 4), sums.emission[1][:, 1] + sums.emission[0][:, 1]].round(6)
    logs = np.nan_to_num(stats.norm.logpdf(np.asarray(values)[:, None], [0, 1], [0.6, 0.8]))
    paths, scores = enumerate_paths(np.log([0.3, 0.7]), np.log([[0.9, 0.1], [0.25, 0.75]]), logs)
    expected = {}
    for path, probability in zip(paths, special.softmax(scores), strict=True):
        name = *np.bincount(2 * path[:-1] + path[1:], minlength=4), round(np.nansum(values * path), 6)
        expected[name] = expected.get(name, 0) + probability
    seen = [np.all(found == name, 1).sum() for name in expected]
    assert (
        sum(seen) == count and stats.chisquare(seen, count * np.array(list(expected.values()))).pvalue > 0.001
    )


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    ("extras", "platform"),
    [({}, "gpu"), ({"blur": True}, "cpu"), ({"outliers": hb.Outliers.around(0.5, 2.0, 0.1, 1e10)}, "cpu")],
)
def test_paths_that_are_cut_into_chunks_have_the_exact_moments(extras, platform):
    """The variance of the counts would be wrong if the chunks were drawn apart."""
    values, count, one = jnp.asarray(np.random.default_rng(0).normal(0.5, 0.5, 50)), 4000, point(**extras)
    plan = plan_lanes(count, 50, "gpu") if platform == "gpu" else Plan(16, 62, 4 * count)
    sums = jax.jit(functools.partial(draw_paths, plan=plan))(
        KEY, one.per_trace(count), copies_of(values, count)
    )

    def exact(tilt):
        chain = list(chain_of(one, take(frames, 0)))
        chain[1] += tilt * jnp.array([[0, 0], [0, 1.0]])[(None,) * (chain[1].ndim - 2)]
        return hb.chains.log_normalizer(*chain)

    frames = Frames(values[None], jnp.ones((1, 50), bool), jnp.array([50]))
    expected = take(expect_exactly(one.per_trace(1), frames)[0], 0)
    for name in "initial", "transition", "outliers":
        if (drawn := getattr(sums, name)) is not None:
            assert np.all(np.abs(drawn.mean(0) - getattr(expected, name)) < 4 * stats.sem(drawn) + 1e-3)
    assert np.all(sums.transition.sum((1, 2)) == 49 + one.blur)
    assert sums.transition[:, 1, 1].var() == approx(jax.hessian(exact)(0.0), rel=0.07)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_the_moves_of_a_prior_have_the_posterior_that_quadrature_gives():
    counts = np.array([[9, 1], [4, 4], [7, 0], [12, 5], [3, 3], [8, 1]], float)
    space, start = hb.Dirichlet([1.0, 1.0]).prior_space(), jnp.zeros(2)

    def step(x, key):
        return (move_row(key, space, x, start, jnp.asarray(counts), jnp.ones(6), jnp.array(1.5))[0],) * 2

    alpha = np.exp(jax.jit(lambda keys: jax.lax.scan(step, start, keys)[1])(jax.random.split(KEY, 40_000)))
    # The hyperprior, in its own terms: Jeffreys' on the mean, and flat in the spread.
    mean, spread = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    total = spread**-2 - 1
    weights = stats.beta.pdf(mean, 0.5, 0.5)
    for first, second in counts:
        weights *= stats.betabinom.pmf(first, first + second, total * mean, total * (1 - mean))
    for drawn, grid in (alpha[:, 0] / alpha.sum(1), mean), ((alpha.sum(1) + 1) ** -0.5, spread):
        for power in 1, 2:
            assert np.mean(drawn**power) == approx(np.average(grid**power, weights=weights), rel=0.04)


def test_the_diagnostics_agree_with_theory_and_with_numpyro():
    noise = np.random.default_rng(0).normal(size=(4, 5000, 3))
    draws = signal.lfilter([1], [1, -0.8], noise, 1)
    agreeing = convergence.Convergence.of({"rates": draws}, 400, 5000)
    assert agreeing.effective_draws["rates"] == approx(20_000 / 9, rel=0.2) and agreeing.passed
    # A tail is left sooner than a half is.
    assert agreeing.effective_draws["rates"] < agreeing.tail_draws["rates"] < 20_000
    draws[0, :, 0] += 0.9
    draws[0, :, 1] *= 4
    each = {name: draws[..., [n]] for n, name in enumerate(("shifted", "wider", "same"))}
    r_hat = convergence.Convergence.of(each, 400, 5000).r_hat
    assert r_hat["shifted"] == approx(diagnostics.split_gelman_rubin(draws)[0], abs=0.01)
    assert r_hat["wider"] > 1.1 and r_hat["same"] < 1.01 < r_hat["shifted"] < 1.04
    # That R-hat fails at the default effort, and passes in a quick look.
    full, quick = (convergence.Convergence.of({"noises": draws[..., :1]}, n, 5000) for n in (400, 20))
    assert (full.max_r_hat, full.passed, quick.max_r_hat, quick.passed) == (1.01, False, 1.05, True)
    judged = convergence.Convergence.of({"rates": draws, "noises": noise, "levels": 0 * noise}, 400, 5000)
    assert judged.unsettled == ("rates",) and "NOT converged" in str(judged)


@pytest.mark.parametrize(("law", "from_zero"), [(stats.halfnorm(), True), (stats.gamma(20), False)])
def test_a_spread_that_may_be_zero_gets_an_upper_limit(law, from_zero):
    edges = np.linspace(0, 60, 6001)
    quantiles = Quantiles.of_density(edges, law.logpdf(edges[1:] - 0.005))
    for confidence in 0.95, 0.68:
        found = quantiles.spread_interval(law.median(), confidence)
        ends = [0, law.ppf(confidence)] if from_zero else law.interval(confidence)
        assert [found.lower, found.upper] == approx(ends, rel=0.01)
