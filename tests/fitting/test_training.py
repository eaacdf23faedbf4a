import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hbjax as hb
from tests.oracles import all_finite, approx, assert_trees_close, gappy_traces, simple_prior

TINY = True
START = simple_prior((0.05, 1.1), spread=0.3, noise=0.3, stay=4.0)


@pytest.fixture(scope="module")
def traces():
    return gappy_traces(0, simple_prior(spread=0.15, noise=0.2, stay=5.0))


@pytest.fixture(scope="module")
def newton(traces):
    """The prior at which the M-step rests, reached by its fast form and then checked by its plain one."""
    solution = hb.empirical_bayes(START, traces, jnp.ones(len(traces)))
    assert solution.converged
    return hb.update_prior(*solution.value, jnp.ones(len(traces))), solution.objective


def assert_same_prior(found, expected, rtol):
    """Concentrations count by their inverses, the variances, since 1e5 and the cap are both no spread."""

    def description(prior):
        moves, emission = prior.transition, prior.emission
        counts = moves.concentration.sum(1), emission.count, emission.shape
        return (
            prior.initial.mean,
            moves.mean,
            emission.level,
            emission.noise,
            *(1 / count for count in counts),
        )

    assert_trees_close(description(found), description(expected), rtol, rtol / 100)


@pytest.mark.long
def test_optax_and_the_newton_m_step_reach_the_same_prior(traces, newton):
    exact = hb.train_prior(START, traces, optimizer=optax.lbfgs(), tolerance=1e-6, max_steps=600)
    assert exact.converged and exact.objective == approx(newton[1], abs=1e-4)
    assert_same_prior(exact.value, newton[0], 1e-4)
    assert exact.history[0] == approx(hb.log_evidence(START, traces).sum())

    default = hb.train_prior(START, traces)
    assert default.objective == approx(newton[1], abs=0.02)
    assert_same_prior(default.value, newton[0], 0.02)

    batched = hb.train_prior(START, traces, batch_size=8)
    assert batched.objective == approx(hb.log_evidence(batched.value, traces).sum())
    assert newton[1] - 0.2 < batched.objective < newton[1] and not batched.converged
    plain = optax.sgd(0.1)
    first, same, other = (
        hb.train_prior(START, traces, optimizer=plain, batch_size=8, max_steps=3, key=k) for k in (0, 0, 1)
    )
    assert first.objective == same.objective != other.objective


@pytest.mark.slow
def test_the_steps_do_not_depend_on_the_units_of_the_data(traces):
    volts = eqx.tree_at(lambda t: t.values, traces, 5e3 + 1e3 * traces.values)
    plain = hb.train_prior(START, traces, max_steps=20)
    scaled = hb.train_prior(START.rescaled(5e3, 1e3), volts, max_steps=20)
    assert plain.status == hb.Status.OUT_OF_STEPS and plain.num_steps == 20
    assert_same_prior(scaled.value, plain.value.rescaled(5e3, 1e3), 1e-6)

    broken = hb.train_prior(START, traces, optimizer=optax.scale(np.nan))
    assert broken.status == hb.Status.NOT_FINITE and all_finite(broken.value) and broken.num_steps == 1


class Shifted(eqx.Module):
    slope: jax.Array

    def __call__(self, covariate):
        return START.rescaled(self.slope * covariate, 1.0)


def test_bad_input_is_named():
    data, model = [np.zeros(3), np.ones(4)], Shifted(jnp.ones(()))
    negative = dataclasses.replace(START, initial=hb.Dirichlet([-1.0, 1.0]))
    for error, message, arguments, options in [
        (TypeError, "Pass covariates=", (model, data), {}),
        (TypeError, "maps one trace's covariates", (START, data, [1, 2]), {}),
        (ValueError, "each of the 2 traces", (model, data, [1, 2, 3]), {}),
        (ValueError, "finite numbers", (model, data, [1, np.nan]), {}),
        (ValueError, "finite numbers", (model, data, ["low", "high"]), {}),
        (TypeError, "must return one", (lambda c: c, data, [1, 2]), {}),
        (ValueError, "nothing to train", (Shifted(1.0), data, [1, 2]), {}),
        (ValueError, "batch_size", (START, data), {"batch_size": 3}),
        (ValueError, "max_steps", (START, data), {"max_steps": 0}),
        (ValueError, "The prior", (negative, data), {}),
        (ValueError, "observed", (START, [[np.nan, np.nan]]), {}),
    ]:
        with pytest.raises(error, match=message):
            hb.train_prior(*arguments, **options)


@pytest.mark.long
def test_a_parameter_that_is_carried_past_its_cap_comes_back(traces, newton):
    start = eqx.tree_at(lambda prior: prior.emission.count, newton[0], jnp.full(2, 1e30))
    trained = hb.train_prior(start, traces, optimizer=optax.adam(0.5, b2=0.9))
    assert np.all(trained.value.emission.spread > 0.05)
