"""What saves a fit its passes and its compilations leaves its results as they are."""

import dataclasses

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.inference.noise_shapes import residuals_of
from hbjax.inference.room import Room
from hbjax.inference.search import Search
from hbjax.inference.starts import starting_levels, weak_prior
from hbjax.model.options import Options, trace_model
from hbjax.numerics.trees import take_on_host
from tests.oracles import approx, assert_trees_close, two_levels

TINY = True


def searched(traces, num_states, *, blur=False, outliers=False, room=None):
    """A search, and its first position."""
    model = trace_model(traces, num_states, Options(blur=blur, outliers=outliers))
    search = Search.of(traces, model, Options(), lambda *_: None, room=room)
    return search, search.begin(weak_prior(search.data, starting_levels(search.data)[-1]))


@pytest.fixture(scope="module")
def spiked():
    arrays = [two_levels(n, 150 - 9 * n) + 0.03 * n for n in range(8)]
    arrays[1][40], arrays[2][10:14], arrays[3][:] = 4.0, np.nan, np.nan
    return hb.Traces.from_list(arrays)


@pytest.mark.slow
@pytest.mark.parametrize("blur", [False, True])
def test_a_roomy_model_gives_the_steps_and_the_residuals_of_the_small_one(spiked, blur):
    results = []
    for room in None, Room(blur=True, outliers=True, noise_shape=True, instants=True):
        search, start = searched(spiked, 2, blur=blur, room=room)
        run = search.steps("", start, 8, -np.inf)
        residuals = residuals_of(search.data, run.value.estimate)
        results.append((run.value, run.history, residuals.on_level, residuals.resting, residuals.stray))
    assert jax.tree.structure(results[0]) == jax.tree.structure(results[1])
    assert_trees_close(*results, 1e-7, 1e-7)


@pytest.mark.slow
def test_residuals_are_those_of_the_scan_in_log_space(spiked):
    from hbjax.ensemble.decoding import marginals_on, strays_on
    from hbjax.ensemble.frames import Frames

    search, start = searched(spiked, 2, outliers=True)
    estimate = search.steps("", start, 8).value.estimate
    residuals = residuals_of(search.data, estimate)
    posterior = take_on_host(estimate.posterior, slice(8)).rescaled(*search.data.units)
    inside = np.arange(150) < np.asarray(spiked.lengths)[:, None]
    counted = np.broadcast_to((np.arange(8) != 3)[:, None], inside.shape)[inside]
    states, stray = (
        np.asarray(each(posterior, Frames.raw(spiked)))[inside] for each in (marginals_on, strays_on)
    )
    assert stray.max() > 0.9
    np.testing.assert_allclose(residuals.on_level, states * counted[:, None], atol=1e-8)
    np.testing.assert_allclose(residuals.stray, stray, atol=1e-8)
    seen = np.asarray(spiked.mask)[inside]
    np.testing.assert_allclose(residuals.resting.sum(1) + residuals.stray, seen, atol=1e-8)


def test_momentum_reaches_the_same_optimum_sooner_and_the_bound_never_falls():
    rng = np.random.default_rng(0)
    hidden = np.cumsum(rng.random((40, 200)) < 0.15, 1) % 2
    search, start = searched(hb.Traces(hidden + rng.normal(0, 0.7, hidden.shape)), 2)

    def history(accelerated):
        bounds, position = [], start
        while len(bounds) < 2000:
            run = search.steps("", position, 100, 1e-4, accelerated=accelerated)
            bounds += np.asarray(run.history)[: int(run.num_steps)].tolist()
            if run.converged:
                return bounds
            position = run.value.following
        raise AssertionError("It did not converge.")

    plain, quick = history(False), history(True)
    assert len(quick) < 0.75 * len(plain) and np.diff(quick).min() > -1e-8
    assert quick[-1] == approx(plain[-1], abs=0.01)


@pytest.mark.slow
def test_a_mixture_of_long_traces_has_lanes_for_every_population():
    rng = np.random.default_rng(0)
    hidden = np.cumsum(rng.random((20, 6400)) < np.tile([0.02, 0.1], 10)[:, None], 1) % 2
    traces = hb.Traces(hidden + rng.normal(0, 0.2, hidden.shape))
    fixed = hb.examples.prior()
    model = dataclasses.replace(trace_model(traces, 2, Options()), copies=3, prior=fixed)
    search = Search.of(traces, model, Options(), lambda *_: None)
    sums = search.steps("", search.begin(search.fixed), 1).value.estimate.sums
    np.testing.assert_allclose(np.sum(sums.transition, (1, 2)), 6399 * search.data.problem.weights)
