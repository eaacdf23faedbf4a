"""Known truth: 500 traces of 100 frames, on four levels 0.2 apart that vary by 0.05."""

import numpy as np
import pytest

import hbjax as hb
from benchmarks.accuracy import fit_each_way, wrong_frames
from benchmarks.truth import ladder

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("float32")]


def test_the_whole_prior_is_recovered_where_states_are_resolved():
    truth = ladder(4, noise=0.04)
    simulation = hb.simulate(truth, 500, 100, key=1)
    learned = hb.fit(simulation.traces, 4, plain=True).prior
    np.testing.assert_allclose(learned.emission.level, truth.emission.level, atol=0.01)
    np.testing.assert_allclose(learned.emission.spread, truth.emission.spread, rtol=0.15)
    np.testing.assert_allclose(learned.emission.noise, truth.emission.noise, rtol=0.04)
    np.testing.assert_allclose(np.log(learned.emission.shape), np.log(25), atol=np.log(2))
    np.testing.assert_allclose(learned.initial.mean, truth.initial.mean, atol=0.06)
    # A sample of this size has a standard error of 0.004, so it is also held to its own mean.
    np.testing.assert_allclose(learned.transition.mean, truth.transition.mean, atol=4 * 0.004)
    np.testing.assert_allclose(learned.transition.mean, np.mean(simulation.transition, 0), atol=0.012)
    np.testing.assert_allclose(np.log(learned.transition.concentration.sum(1)), np.log(50), atol=np.log(2))


def test_where_states_overlap_the_levels_hold_and_the_paths_beat_both_simpler_models():
    """Here the variational bound understates spreads and switching; the benchmarks have the figures."""
    truth = ladder(4, noise=0.08)
    simulation = hb.simulate(truth, 500, 100, key=1)
    fits = fit_each_way(simulation.traces, 4)
    np.testing.assert_allclose(fits["hierarchical"].means, truth.emission.level, atol=0.01)
    np.testing.assert_allclose(fits["hierarchical"].states.noise, truth.emission.noise, rtol=0.04)
    errors = {name: wrong_frames(fit.paths(), simulation) for name, fit in fits.items()}
    assert errors["hierarchical"] < 0.9 * min(errors["per trace"], errors["shared"])
