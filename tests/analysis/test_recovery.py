"""Known truth: 500 traces of 100 frames, on four levels 0.2 apart that vary by 0.05, with noise 0.08."""

import numpy as np
import pytest

import hbjax as hb
from benchmarks.accuracy import fit_each_way, wrong_frames
from benchmarks.truth import ladder

pytestmark = pytest.mark.slow


def test_the_prior_is_recovered_and_its_paths_beat_both_simpler_models(float32):
    truth = ladder(4, noise=0.08)
    simulation = hb.simulate(truth, 500, 100, key=1)
    fits = fit_each_way(simulation.traces, 4)
    learned = fits["hierarchical"].prior
    np.testing.assert_allclose(learned.emission.level, truth.emission.level, atol=0.01)
    np.testing.assert_allclose(learned.emission.spread, truth.emission.spread, rtol=0.15)
    np.testing.assert_allclose(learned.emission.noise, truth.emission.noise, rtol=0.04)
    np.testing.assert_allclose(np.log(learned.emission.shape), np.log(25), atol=np.log(2))
    np.testing.assert_allclose(learned.initial.mean, truth.initial.mean, atol=0.06)
    np.testing.assert_allclose(learned.transition.mean, truth.transition.mean, atol=0.012)
    np.testing.assert_allclose(np.log(learned.transition.concentration.sum(1)), np.log(50), atol=np.log(2))
    errors = {name: wrong_frames(fit.paths(), simulation) for name, fit in fits.items()}
    assert errors["hierarchical"] < 0.9 * min(errors["per trace"], errors["shared"])
