import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

import hbjax as hb
from benchmarks.selection import ensemble
from tests.oracles import approx, two_levels

pytestmark = pytest.mark.usefixtures("float32")

TINY = True


@pytest.mark.long
def test_the_criterion_finds_the_true_number_where_the_bound_creeps_up():
    for seed in range(2):
        selection = hb.select(ensemble(2, seed), [3, 1, 2], dt=0.1, plain=True)
        table = selection.table
        assert selection.best is selection.fits[1] and table["num_states"].tolist() == [1, 2, 3]
        assert table["elbo"][2] > table["elbo"][1] - 0.01
    assert table["num_parameters"].tolist() == [7, 14, 24]  # One state needs a shape.
    assert table["criterion"] == approx(table["elbo"] - np.array([7, 14, 24]) * np.log(32) / 2)
    high = np.mean(np.concatenate(selection.best.paths()))
    assert table["effective_states"][:2] == approx([1, high**-high * (1 - high) ** (high - 1)], abs=0.01)
    assert str(selection).splitlines()[4].endswith("best") and "Note" not in str(selection)
    short = hb.select(ensemble(3, 0), range(1, 4), plain=True)
    assert short.best.num_states == 3 and "most states that were tried" in str(short)


def test_sizes_past_one_that_lost_get_a_brief_search_unless_they_then_lead(small_fit, monkeypatch):
    asked = []

    def stand_in(traces, size, options, **_):
        asked.append((size, options.max_steps))
        prior = SimpleNamespace(
            num_states=size, level_index=small_fit.prior.level_index, blur=False, outliers=None
        )
        return dataclasses.replace(small_fit, prior=prior, elbo={2: 0.0, 3: -10.0, 4: -20.0, 5: 30.0}[size])

    monkeypatch.setattr("hbjax.selection.sizes.fit_measured", stand_in)
    assert hb.select(small_fit.traces, range(2, 6), plain=True).best.num_states == 5
    assert asked == [(2, 1000), (3, 1000), (4, 100), (5, 100), (5, 1000)]


def skewed(num_traces=30):
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random((num_traces, 128)) < 0.04, 1) % 2
    return list(rng.normal(states, 0.05) + states * rng.exponential(0.1, states.shape))


@pytest.mark.long
def test_skewed_noise_earns_no_state():
    selection = hb.select(skewed(), [2, 3], noise_shape=True, plain=True)
    fit = selection.best
    assert fit.num_states == 2
    assert fit.converged and fit.gradient_check.passed and type(fit.prior.emission) is hb.NormalGamma
    assert fit.prior.noise_shape.share[0] == 0 < fit.prior.noise_shape.offset[1] and fit.num_parameters == 17
    assert fit.means == approx([0, 1.1], abs=0.01)
    assert fit.states.noise == approx([0.05, np.hypot(0.05, 0.1)], rel=0.06)
    assert hb.elbo(fit.prior, fit.posterior, fit.traces).sum() == approx(fit.elbo, abs=0.02)
    assert fit.decode(fit.traces).elbo == approx(fit.elbo, abs=0.05)

    # Two Gaussians gain a great deal here, but one of them does not last.
    gaussian = hb.select(skewed(), [2, 3], noise_shape=False, plain=True)
    assert np.diff(gaussian.table["criterion"]) > 50 and gaussian.best.num_states == 2
    assert np.diff(selection.table["criterion"]) < np.diff(gaussian.table["criterion"]) / 5
    assert (
        "state 2 does not last" in str(gaussian) and "overlap and trade places" in gaussian.fits[1].notes[0]
    )


@pytest.mark.long
def test_a_shape_goes_with_a_mixture_and_outliers_and_starts_from_a_gaussian_checkpoint(tmp_path):
    traces = [x if n % 2 else np.roll(x.reshape(16, 8).T.ravel(), n) for n, x in enumerate(skewed())]
    traces[0][[5, 50]] = 9, -7
    fit = hb.fit(traces, 2, noise_shape=True, outliers=True, num_populations=2, plain=True)
    assert fit.gradient_check.passed and fit.weights == approx([0.5, 0.5], abs=0.01)
    assert (
        np.all(fit.prior.noise_shape.offset[:, 1] > 0)
        and fit.outlier_probabilities()[0][[5, 50]].min() > 0.99
    )

    plain = hb.fit(skewed(), 2, checkpoint=tmp_path, plain=True)
    resumed = hb.fit(skewed(), 2, noise_shape=True, checkpoint=tmp_path, plain=True)
    assert resumed.history[0] == plain.history[0] and resumed.elbo > plain.elbo + 50 and resumed.converged


@pytest.mark.long
def test_kinsoft_level_1_has_two_states(public_data, optimized):
    assert (
        hb.select(hb.read(public_data / "kinsoft" / "level1"), [2, 3], blur=True, plain=True).best.num_states
        == 2
    )


@pytest.mark.parametrize(
    ("sizes", "message"), [([], "is empty"), ([0, 1], "whole number"), (2.5, "whole number")]
)
def test_sizes_that_cannot_be_tried_are_named(sizes, message):
    with pytest.raises(ValueError, match=message):
        hb.select([two_levels()], sizes, plain=True)
