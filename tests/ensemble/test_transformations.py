"""Every pure public function under jit, vmap and grad, on traces with gaps and padding."""

import contextlib
import dataclasses
import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbjax as hb
from tests import oracles
from tests.oracles import Inputs, approx, assert_trees_close, digest, simple_prior, solved

HOST_FUNCTIONS = {"default_prior", "fit", "fret_traces", "read", "select", "train_prior"} | {
    "clean",
    "discover",
    "enable_cache",
    "load",
    "fit_tracks",
    "read_prior",
    "read_tracks",
    "select_tracks",
    "simulate_tracks",
    "report",
    "save",
    "screen",
}


def on_chain(function, **options):
    """With the caller's own weights: a noise for each frame, and transitions that vary in time."""

    def call(given):
        x, mask, length = given.traces.values[0], given.traces.mask[0], given.traces.lengths[0]
        ramp = np.linspace(0.5, 1.5, len(x))
        errors = jnp.where(mask, x, 0)[:, None] - given.prior.emission.mean[None]
        log_weights = jnp.where(mask[:, None], -((errors / ramp[:, None]) ** 2) * 8, jnp.nan)
        log_transition = jnp.log(given.prior.transition.mean)[None] * ramp[1:, None, None]
        return function(
            jnp.log(given.prior.initial.mean), log_transition, log_weights, mask, length, **options
        )

    return call


def simulate(given):
    """A Gamma draw has a derivative only in distribution, so this varies what shifts and scales a draw."""
    emission = dataclasses.replace(given.prior.emission, shape=np.full(2, 5.0))
    return hb.simulate(dataclasses.replace(simple_prior(), emission=emission), 3, [8, 5, 1])


def outlier_probabilities(given):
    prior = dataclasses.replace(given.prior, outliers=hb.Outliers.around(0.5, 1.0))
    return hb.outlier_probabilities(prior, given.traces)


def exact_blur(given):
    values = jnp.where(given.traces.mask[0], given.traces.values[0], jnp.nan)
    return hb.chains.exact_blur(values, given.prior.transition.mean, given.prior.emission.mean, 0.3)


QUICK = {
    "transition_matrix": lambda given: hb.chains.transition_matrix(given.posterior.transition.mean),
    "forward_backward": on_chain(hb.chains.forward_backward),
    "log_normalizer": on_chain(hb.chains.log_normalizer),
    "viterbi": on_chain(hb.chains.viterbi),
    "sample_path": on_chain(hb.chains.sample_path, key=0),
    "to_unconstrained": lambda given: hb.to_unconstrained(given.posterior),
    "from_unconstrained": lambda given: hb.from_unconstrained(
        jax.tree.map(jnp.sin, hb.to_unconstrained(given.prior)), given.prior
    ),
    "m_step": lambda given: hb.m_step(given.prior, given.statistics),
    "best_paths": lambda given: hb.best_paths(given.posterior, given.traces),
}
SLOW = {
    "state_probabilities": lambda given: hb.state_probabilities(given.posterior, given.traces),
    "elbo": lambda given: hb.elbo(given.prior, given.posterior, given.traces),
    "simulate": simulate,
    "exact_blur": exact_blur,
    "outlier_probabilities": outlier_probabilities,
    "e_step": lambda given: hb.e_step(given.posterior, given.traces),
    "log_evidence": lambda given: hb.log_evidence(given.prior, given.traces),
    "vbem": lambda given: solved(hb.vbem(given.prior, given.traces)),
    "update_prior": lambda given: hb.update_prior(given.prior, given.posterior, given.weights),
    "optimize_prior": lambda given: hb.optimize_prior(given.prior, given.statistics, given.weights),
    "empirical_bayes": lambda given: solved(hb.empirical_bayes(given.prior, given.traces, given.weights)),
    "check_gradients": lambda given: hb.check_gradients(
        given.prior, given.posterior, given.traces, given.weights
    ),
}


@pytest.fixture(scope="module")
def pair():
    def make(seed):
        prior = simple_prior((0.05, 1.1 + seed / 10), spread=0.3, noise=0.3, stay=4.0 + seed)
        traces = oracles.gappy_traces(seed, simple_prior(spread=0.15, noise=0.2, stay=5.0))
        statistics, _ = hb.e_step(prior.per_trace(len(traces)), traces)
        weights = jnp.asarray(np.random.default_rng(seed).uniform(0.5, 1.5, len(traces)))
        return Inputs(prior, hb.m_step(prior, statistics), statistics, traces, weights)

    return make(0), make(1)


@contextlib.contextmanager
def compilations():
    """The modules that JAX lowers meanwhile. A persistent cache does not hide them."""
    seen, listening = [], True

    def listen(event, duration, **details):
        if listening and event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening = False


def on_both(function, first, second):
    """Its two results, of which the second must need no compilation."""
    results = [function(first)]
    with compilations() as seen:
        results.append(function(second))
    assert not seen
    return results


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def marked(name):
    longest = ("log_evidence", "vbem", "update_prior", "optimize_prior", "empirical_bayes", "check_gradients")
    return pytest.param(name, marks=pytest.mark.long if name in longest else pytest.mark.slow)


def test_no_public_function_is_left_out():
    public = {name for m in (hb, hb.chains) for name in m.__all__ if inspect.isroutine(getattr(m, name))}
    wrapped = {name for name in hb.__all__ if hasattr(getattr(hb, name), "lower") and name != "Note"}
    assert public | wrapped == HOST_FUNCTIONS | set(QUICK) | set(SLOW)


def test_a_second_compilation_would_be_seen():
    with pytest.raises(AssertionError):
        on_both(jax.jit(lambda x: x + 1), np.ones(2), np.ones(3))


@pytest.mark.parametrize("name", [*QUICK, *map(marked, SLOW)])
def test_alone_and_nested(name, pair):
    function = (QUICK | SLOW)[name]
    close = {"rtol": 1e-6, "atol": 1e-7}
    both, swapped = stack(*pair), stack(*pair[::-1])

    results = on_both(function, *pair)
    assert oracles.all_finite(results)
    assert_trees_close(on_both(jax.jit(function), *pair), results, **close)
    assert_trees_close(on_both(jax.vmap(function), both, swapped)[0], stack(*results), **close)

    def number(given):
        return digest(function(given))

    gradients = on_both(eqx.filter_grad(number), *pair)
    for given, gradient in zip(pair, gradients, strict=True):
        direction = oracles.random_direction(given)
        expected = oracles.finite_difference(number, given, direction)
        assert oracles.inner_product(gradient, direction) == approx(expected, rel=1e-5, abs=1e-9)
        assert oracles.all_finite(gradient)
        assert not np.asarray(gradient.traces.values)[~np.asarray(given.traces.mask)].any()

    # grad lies both inside and outside a vmap.
    nested = jax.jit(jax.vmap(eqx.filter_grad(lambda batch: jnp.sum(jax.vmap(number)(batch)))))
    found, _ = on_both(nested, stack(both, swapped), stack(swapped, both))
    assert_trees_close(found, stack(stack(*gradients), stack(*gradients[::-1])), **close)
