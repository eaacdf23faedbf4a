"""Beside ebFRET's own saved fits of its example data."""

import numpy as np
import pytest

import hbjax as hb
from benchmarks.optimum import load_session


@pytest.fixture
def session(public_data):
    return public_data / "ebfret" / "simulated-K04-N350-ebfret-session.mat"


@pytest.mark.parametrize("num_states", [2, *(pytest.param(k, marks=pytest.mark.slow) for k in (3, 4, 5, 6))])
def test_the_bound_at_its_parameters_is_its_bound(session, num_states):
    traces, analyses = load_session(session)
    prior, posterior, bounds = analyses[num_states]
    np.testing.assert_allclose(hb.elbo(prior, posterior, traces), bounds, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_the_search_reaches_its_bound(float32, session):
    """Each K compiles for a minute. `benchmarks.optimum` runs five keys for every K."""
    traces, analyses = load_session(session)
    fit = hb.fit(traces, 4, plain=True)
    assert fit.converged and fit.gradient_check.passed
    assert np.all(np.diff(fit.history) > -0.05)
    assert fit.elbo >= analyses[4][2].sum()
