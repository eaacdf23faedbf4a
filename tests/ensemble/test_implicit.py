"""The derivatives of the solvers, against finite differences and against unrolled iterations."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import hbjax as hb
from hbjax.families.base import MAX_CONCENTRATION, MIN_CONCENTRATION
from tests import oracles
from tests.oracles import Inputs, approx, digest, moved, simple_prior, solved

pytestmark = pytest.mark.slow

NUM_UNROLLED = 1500
TRUTH = simple_prior(spread=0.15, noise=0.2, stay=5.0)
START = simple_prior((0.05, 1.1), spread=0.3, noise=0.3, stay=4.0)


def inputs(prior=START, traces=None, min_noise=0.0):
    traces = oracles.gappy_traces(0, TRUTH) if traces is None else traces
    statistics, _ = hb.e_step(prior.per_trace(len(traces)), traces)
    weights = np.linspace(0.5, 1.5, len(traces))
    return Inputs(prior, hb.m_step(prior, statistics), statistics, traces, weights, np.array(min_noise))


SOLVERS = {
    "log_evidence": lambda g: hb.log_evidence(g.prior, g.traces),
    "vbem": lambda g: solved(hb.vbem(g.prior, g.traces)),
    "update_prior": lambda g: hb.update_prior(g.prior, g.posterior, g.weights, min_noise=g.min_noise),
    "optimize_prior": lambda g: hb.optimize_prior(g.prior, g.statistics, g.weights, min_noise=g.min_noise),
    "empirical_bayes": lambda g: solved(
        hb.empirical_bayes(g.prior, g.traces, g.weights, min_noise=g.min_noise)
    ),
}


@functools.partial(jax.jit, static_argnums=0)
def derivatives(name, given, direction, distance):
    """Along a line: the result, its tangent, and its digest's slope in reverse mode and curvature."""
    solve = jax.jit(lambda t: SOLVERS[name](moved(given, direction, t)))
    slope, curvature = jax.jvp(jax.grad(lambda t: digest(solve(t))), (distance,), (1.0,))
    return *jax.jvp(solve, (distance,), (1.0,)), slope, curvature


def check_by_finite_differences(name, given, step=1e-5):
    """Return the result, the direction, and the tangent."""
    direction = oracles.random_direction(given)
    here, up, down = (jax.device_get(derivatives(name, given, direction, t)) for t in (0.0, step, -step))
    value, tangent, slope, curvature = here
    change, _, slope_change, _ = jax.tree.map(np.subtract, up, down)
    assert oracles.all_finite(here)
    assert_tangents_close(tangent, jax.tree.map(lambda leaf: leaf / (2 * step), change), value)
    assert slope == approx((digest(up[0]) - digest(down[0])) / (2 * step), rel=1e-5)
    assert curvature == approx(slope_change / (2 * step), rel=1e-5)
    return value, direction, tangent


def assert_tangents_close(found, expected, value):
    """To 1e-5 of each array's largest tangent, or to what a difference of the values can resolve."""
    for a, b, size in zip(*map(jax.tree.leaves, (found, expected, value)), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-5 * np.abs(b).max() + 1e-9 * np.abs(size).max())


def unroll(step, state):
    return lax.fori_loop(0, NUM_UNROLLED, lambda _, state: step(state), state)


def tangent_of(function, given, direction):
    return jax.jit(lambda g, d: jax.jvp(lambda t: function(moved(g, d, t)), (0.0,), (1.0,))[1])(
        given, direction
    )


def test_vbem_and_log_evidence():
    given = inputs()
    value, direction, tangent = check_by_finite_differences("vbem", given)
    bounds, _, bounds_tangent = check_by_finite_differences("log_evidence", given)

    def unrolled(g):
        posterior = unroll(lambda w: hb.m_step(g.prior, hb.e_step(w, g.traces)[0]), g.prior.per_trace(16))
        bounds = hb.elbo(g.prior, posterior, g.traces)
        return (posterior, jnp.sum(bounds)), bounds

    assert_tangents_close((tangent, bounds_tangent), tangent_of(unrolled, given, direction), (value, bounds))
    assert bounds == approx(hb.elbo(given.prior, value[0], given.traces), abs=1e-10)


def ascent(objective, best, held):
    """A Newton step on `objective(prior, held)` with a frozen curvature, in the coordinates off the caps."""
    point, unravel = ravel_pytree(hb.to_unconstrained(best))
    gradient = jax.jit(jax.grad(lambda x, held: objective(hb.from_unconstrained(unravel(x), best), held)))
    free = np.flatnonzero(
        (point < np.log(MAX_CONCENTRATION) - 1e-3) & (point > np.log(MIN_CONCENTRATION) + 1e-3)
    )
    steps = 1e-5 * np.eye(len(point))[free]
    hessian = np.array([gradient(point + h, held) - gradient(point - h, held) for h in steps])[:, free] / 2e-5
    inverse = np.zeros((len(point), len(point)))
    inverse[np.ix_(free, free)] = np.linalg.inv(hessian)
    return (
        point,
        lambda x: hb.from_unconstrained(unravel(x), best),
        lambda x, held: x - inverse @ gradient(x, held),
    )


def matching(prior, given):
    return -jnp.sum(given.weights * given.posterior.kl(prior.per_trace(16)))


def marginal(prior, given):
    return jnp.sum(given.weights * prior.per_trace(16).log_marginal(given.statistics))


@pytest.mark.long
@pytest.mark.parametrize(("name", "objective"), [("update_prior", matching), ("optimize_prior", marginal)])
def test_the_prior_updates(name, objective):
    given = inputs()
    best, direction, tangent = check_by_finite_differences(name, given)
    point, decode, step = ascent(objective, best, given)
    expected = tangent_of(lambda g: decode(unroll(lambda x: step(x, g), point)), given, direction)
    assert_tangents_close(tangent, expected, best)

    # A floor that binds carries the noise along with it.
    floored = inputs(min_noise=0.4)
    best, direction, tangent = check_by_finite_differences(name, floored)
    noise, change = jax.jvp(lambda emission: emission.noise, (best.emission,), (tangent.emission,))
    assert noise == approx([0.4, 0.4]) and change == approx([direction.min_noise] * 2)


@pytest.mark.long
def test_empirical_bayes():
    given = inputs()
    value, direction, tangent = check_by_finite_differences("empirical_bayes", given)
    (prior, posterior), objective = value
    assert hb.check_gradients(prior, posterior, given.traces, given.weights).passed
    assert objective == approx(given.weights @ hb.elbo(prior, posterior, given.traces))
    point, decode, step = ascent(
        marginal, prior, given._replace(statistics=hb.e_step(posterior, given.traces)[0])
    )

    def unrolled(g):
        def advance(state):
            statistics, _ = hb.e_step(state[1], g.traces)
            x = step(state[0], g._replace(statistics=statistics))
            return x, hb.m_step(decode(x), statistics)

        x, w = unroll(advance, (point, posterior))
        return hb.Hierarchy(decode(x), w), g.weights @ hb.elbo(decode(x), w, g.traces)

    assert_tangents_close(tangent, tangent_of(unrolled, given, direction), value)

    # Alike molecules put the prior on its caps, which then do not move.
    alike = inputs(traces=oracles.gappy_traces(1, simple_prior(spread=1e-4, noise=0.2, stay=5.0, shape=1e7)))
    ((prior, _), _), _, ((change, _), _) = check_by_finite_differences("empirical_bayes", alike)
    capped = prior.emission.count > 0.999 * MAX_CONCENTRATION
    assert capped.any() and not change.emission.count[capped].any() and change.emission.mean.all()

    # With no frame in the second state, and no way into it, nothing determines its prior.
    closed = dataclasses.replace(START, initial=hb.Dirichlet([1.0, 0.0]), transition=hb.Dirichlet(np.eye(2)))
    flat = inputs(closed)
    direction = oracles.random_direction(flat)._replace(prior=jax.tree.map(np.zeros_like, closed))
    here, up, down = (derivatives("empirical_bayes", flat, direction, t) for t in (0.0, 1e-5, -1e-5))
    change = here[1][0].prior
    assert oracles.all_finite(here) and not any(leaf[1].any() for leaf in jax.tree.leaves(change))
    assert change.emission.mean[0] == approx(
        (up[0][0].prior.emission.mean - down[0][0].prior.emission.mean)[0] / 2e-5
    )


def test_the_learned_prior_has_a_gradient_in_the_data():
    def learned(traces):
        return digest(hb.empirical_bayes(START, traces, jnp.ones(len(traces))).value.prior)

    traces = oracles.gappy_traces(0, TRUTH)
    direction = oracles.random_direction(traces)
    slope = oracles.inner_product(eqx.filter_grad(learned)(traces), direction)
    assert slope == approx(oracles.finite_difference(learned, traces, direction), rel=1e-5)


@pytest.mark.long
def test_the_evidence_with_blur_outliers_and_a_scheme():
    moves = [[5.0, 1, 0], [1, 5, 1], [0, 1, 8]]
    model = {"blur": True, "state_levels": [0, 1, 1], "outliers": hb.Outliers.around(0.5, 1.0)}
    prior = hb.HMMDistribution(hb.Dirichlet(np.ones(3)), hb.Dirichlet(moves), TRUTH.emission, **model)
    given = prior, oracles.gappy_traces(0, prior, 4, 30)
    total = eqx.filter_jit(eqx.filter_value_and_grad(lambda given: jnp.sum(hb.log_evidence(*given))))
    gradient, direction = total(given)[1], oracles.random_direction(given)
    expected = oracles.finite_difference(lambda given: total(given)[0], given, direction)
    assert oracles.inner_product(gradient, direction) == approx(expected, rel=1e-5)
    assert oracles.all_finite(gradient) and gradient[0].transition.concentration[0, 2] == 0


@pytest.mark.long
def test_float32_keeps_the_gradients_even_at_the_caps():
    firm = simple_prior(spread=2e-4, noise=0.2, stay=1e6, move=2e5, shape=1e6)

    @jax.jit
    def slope(given, direction):
        def solve(t):
            return solved(hb.vbem(*moved(given, direction, t)))

        (posterior, objective) = jax.jvp(
            solve, (np.zeros((), given[0].dtype),), (np.ones((), given[0].dtype),)
        )[1]
        return posterior.emission.mean, objective

    for prior in (START, firm):
        given = inputs(prior)
        direction = oracles.random_direction(given)
        posterior, objective = derivatives("vbem", given, direction, 0.0)[1]
        with oracles.precision("float32"):
            parts = jax.device_get([(tree.prior, tree.traces) for tree in (given, direction)])
            found = slope(*jax.tree.map(lambda a: a.astype("f4") if a.dtype == "f8" else a, parts))
        assert found[0].dtype == "float32"
        np.testing.assert_allclose(found[0], posterior.emission.mean, atol=2e-3 * np.abs(found[0]).max())
        assert found[1] == approx(objective, rel=1e-3)


def test_reverse_mode_stores_nothing_of_the_steps():
    traces = oracles.gappy_traces(0, TRUTH)

    def stored(max_steps):
        def pullback(prior):
            return jax.vjp(lambda u: hb.log_evidence(u, traces, max_steps=max_steps), prior)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pullback, START)))

    assert stored(10) == stored(100_000) > 0
