"""`Fit.refine`, as a user meets it."""

import dataclasses
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import hbjax as hb
from benchmarks import refining
from benchmarks.accuracy import features
from benchmarks.truth import ladder, molecules, with_wild_values
from hbjax.chains.lanes import plan_lanes
from hbjax.cli.app import app
from hbjax.fitting.refinement import target_of
from hbjax.inference import layout
from hbjax.inference import sampler as sampling
from tests.kinds import KINDS
from tests.oracles import approx, precision

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

RATES = np.array([[0, 0.04], [0.07, 0]])
BRIEF = {"effective_draws": 100}


def holds(interval, truth):
    return (interval.lower <= truth) & (truth <= interval.upper)


def agree(refined, fit):
    """On clear data the variational answer is right, so sampling must give it too."""
    assert refined.converged and refined.convergence.passed
    for name in "rates", "levels", "occupancies":
        found, expected = (getattr(each, name)() for each in (refined, fit))
        width = expected.upper - expected.lower
        assert np.all(np.abs(found.value - expected.value) <= 0.3 * width)
        assert np.all(found.upper - found.lower <= 2 * width)
    assert np.allclose(refined.states.noise, fit.states.noise, rtol=0.05)
    assert np.mean(np.concatenate(refined.paths()) == np.concatenate(fit.paths())) > 0.97


@pytest.fixture(scope="module")
def overlapping():
    with precision("float32"):
        simulation = hb.simulate(ladder(2, 0.09), 300, 100, dt=0.5)
        fit = hb.fit(simulation.traces, 2, plain=True)
        return simulation, fit, fit.refine()


def test_sampling_removes_the_variational_bias(overlapping):
    simulation, fit, refined = overlapping
    before, after = (features(each.prior) / features(ladder(2, 0.09)) for each in (fit, refined))
    assert before[1] < 0.93 and before[2] < 0.6 and "fit.refine()" in str(fit)
    assert after == approx([1, 1, 1], abs=0.15) and after[1] == approx(1, abs=0.05)
    assert refined.converged and not refined.notes and "Sampling: converged" in str(refined)
    assert refined.convergence.effective_draws["rates"] >= 400
    assert holds(refined.level_spreads(), np.std(simulation.emission.mean, 0)).all()
    assert holds(refined.trace_levels(), np.asarray(simulation.emission.mean)).mean() == approx(
        0.95, abs=0.03
    )
    matrices = np.asarray(simulation.transition, float)
    leaving = matrices[:, [0, 1], [1, 0]]
    own = np.zeros(matrices.shape)
    own[:, [0, 1], [1, 0]] = -2 * leaving * (np.log1p(-leaving.sum(1)) / leaving.sum(1))[:, None]
    assert holds(refined.trace_rates(), own)[:, [0, 1], [1, 0]].mean() == approx(0.95, abs=0.03)


def test_a_refined_fit_is_plain_data_with_draws(overlapping, tmp_path, monkeypatch):
    _, fit, refined = overlapping
    assert fit.draws is None and fit.convergence is None
    assert np.allclose(refined.draws["rates"].mean((0, 1)), refined.rates().value, rtol=0.01)
    assert refined.draws["levels"].shape[::2] == (4, 2)
    posterior = refined.to_arviz().posterior
    assert posterior["rates"].dims == ("chain", "draw", "from_state", "to_state")
    hb.save(tmp_path / "fit.h5", refined)
    for copy in hb.load(tmp_path / "fit.h5"), pickle.loads(pickle.dumps(refined)):
        assert str(copy) == str(refined) and hb.export.summary(copy) == hb.export.summary(refined)
        assert np.array_equal(copy.trace_rates().upper, refined.trace_rates().upper)
    hb.report(tmp_path / "report.html", refined)
    assert "largest R-hat" in (tmp_path / "report.html").read_text()
    assert refined.predictive_check().passed and refined.decode(fit.traces).converged
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"hbjax\[arviz\]"):
        refined.to_arviz()


def test_chains_that_run_out_say_so_and_a_key_repeats_them(overlapping):
    _, fit, _ = overlapping
    short, again, other = (fit.refine(key=key, max_sweeps=200) for key in (0, 0, 1))
    assert not short.converged and "NOT converged" in str(short) and "refine(max_sweeps" in short.notes[-1]
    assert str(short) == str(again) != str(other)


def test_what_is_kept_of_the_traces_does_not_grow_with_the_sweeps(overlapping, monkeypatch):
    monkeypatch.setattr(sampling, "MAX_KEPT", sampling.MIN_KEPT)
    sampler = sampling.Sampler.begin(*target_of(overlapping[1])[:3], 4, np.zeros(2, int))
    while sampler.num_sweeps < 700:
        sampler.advance()
    assert sampling.MIN_KEPT / 3 < len(sampler.states().owner) <= sampling.MIN_KEPT
    assert all(leaf[0, 0].size <= 4 for leaf in sampler.draws()[0])


def test_bad_requests_name_their_remedy(overlapping):
    _, fit, _ = overlapping
    for words, call in [
        ("num_chains", lambda: fit.refine(num_chains=1)),
        ("max_sweeps", lambda: fit.refine(max_sweeps=10)),
        ("effective_draws", lambda: fit.refine(effective_draws=0)),
        ("not finite", dataclasses.replace(fit, elbo=np.nan).refine),
        (r"fit.refine\(\)", fit.to_arviz),
        (r"fit.refine\(\)", fit.trace_rates),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_command_refines_when_in_doubt_and_says_so(overlapping, tmp_path):
    np.save(tmp_path / "traces.npy", overlapping[1].traces.values)
    command = ["fit", str(tmp_path / "traces.npy"), "--states", "2", "--json"]
    refined, plain = (
        json.loads(CliRunner().invoke(app, command + more).stdout) for more in ([], ["--no-refine"])
    )
    assert refined["convergence"]["passed"] and "in doubt: states 0 and 1 overlap" in refined["notes"][-1]
    assert plain["convergence"] is None and refined["rates"][0]["rate"] > plain["rates"][0]["rate"]


def test_a_discovery_refines_when_in_doubt(overlapping):
    pins = {"scheme": hb.Scheme([0, 1]), "blur": False, "outliers": False, "noise_shape": False}
    found = hb.discover(overlapping[1].traces, **pins)
    assert found.best.convergence.passed and "Refined by sampling" in found.best.notes[-1]
    assert hb.discover(overlapping[1].traces, refine=False, **pins).best.convergence is None


@pytest.mark.parametrize("kind", ["Dirichlet", pytest.param("log-normal, blur", marks=pytest.mark.long)])
def test_the_intervals_hold_where_states_overlap(kind):
    variational, refined = refining.coverage(kind, range(12), 300, num_states=2)
    assert refined.mean() > 0.88 and refined.min() > 0.75 and variational.mean() < refined.mean() - 0.1


@pytest.mark.long
def test_blur_outliers_a_shape_and_populations_in_groups_all_at_once():
    rng, arrays = np.random.default_rng(0), []
    for factor, count in (0.25, 30), (2, 10), (0.25, 15), (2, 25):
        own, _ = molecules(rng, factor * RATES, [0.3, 0.7], 1e-9, [400] * count)
        arrays += [x + 0.025 * (rng.gamma(3, size=len(x)) - 3) for x in own]
    options = {"blur": True, "outliers": True, "noise_shape": True, "num_populations": 2}
    fit = hb.fit(
        with_wild_values(rng, arrays, 0.01, -2, 3), 2, groups=list("a" * 40 + "b" * 40), plain=True, **options
    )
    refined = fit.refine(**BRIEF)
    assert fit.prior.noise_shape is not None
    agree(refined, fit)
    assert refined.weights == approx(np.array([30, 10, 15, 25]) / 80, abs=0.03)
    assert np.array_equal(refined.memberships.argmax(1), fit.memberships.argmax(1))
    assert refined.prior.outliers.fraction == approx(fit.prior.outliers.fraction, rel=0.2)
    assert refined.draws["population_rates"].shape[2:] == (4, 2, 2)
    assert holds(refined.contrast("b", "a"), (15 * 0.25 + 25 * 2) / (30 * 0.25 + 10 * 2)).all()


@pytest.mark.long
def test_states_on_one_level_keep_their_labels_and_forbidden_jumps_stay_so():
    rates = np.array([[0, 0.2, 0], [0.05, 0, 0.03], [0, 0.02, 0]])
    traces, _ = molecules(np.random.default_rng(0), rates, [0.3, 0.7, 0.3], 0.06, [500] * 40, blur=False)
    refined = hb.fit(traces, 3, scheme=hb.Scheme.chain([0, 1, 0]), plain=True).refine(**BRIEF)
    lifetimes, found = refined.draws["lifetimes"], refined.rates()
    assert refined.converged and np.all(lifetimes[..., 0] < lifetimes[..., 2])
    assert not refined.draws["rates"][..., [0, 2], [2, 0]].any() and found.upper[0, 2] == 0
    assert found.value[rates > 0] == approx(rates[rates > 0], rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("model", ["shared", "prior", "tied"])
def test_the_other_models_are_sampled_too(model):
    traces, _ = molecules(np.random.default_rng(0), RATES, [0.3, 0.7], 0.07, [200] * 30, blur=False)
    fit = hb.fit(traces, 2, plain=True, **{model: hb.default_prior(traces, 2) if model == "prior" else True})
    refined = fit.refine(**BRIEF)
    agree(refined, fit)
    assert refined.model == fit.model and target_of(refined)[1].problem.tied == (model == "tied")


@pytest.mark.long
@pytest.mark.parametrize("name", KINDS)
def test_every_family_is_sampled(name):
    kind = KINDS[name]
    traces = hb.simulate(kind.prior(), 40, 200, given=kind.given).traces
    fit = hb.fit(traces, 2, emission=kind.emission, plain=True)
    refined = fit.refine(**BRIEF)
    if name in ("bernoulli", "categorical", "scale", "scale of sums"):  # Their states overlap.
        assert refined.converged
        assert np.allclose(refined.states.transition_matrix, kind.prior().transition.mean, atol=0.025)
    else:
        agree(refined, fit)


@pytest.mark.long
def test_the_first_releases_saved_fit_can_be_refined():
    fit = hb.load(Path(__file__).parents[1] / "data" / "fit-version-1.h5")
    fit = getattr(fit, "best", fit)
    assert holds(fit.refine(**BRIEF).rates(), fit.rates().value).all()


@pytest.mark.long
def test_chains_in_the_lanes_of_a_gpu_give_the_same(monkeypatch):
    traces, _ = molecules(np.random.default_rng(0), RATES, [0.3, 0.7], 0.07, [100] * 30, blur=False)
    fit = hb.fit(traces, 2, plain=True)
    monkeypatch.setattr(layout, "plan_lanes", lambda count, longest, *_: plan_lanes(count, longest, "gpu"))
    monkeypatch.setattr(sampling, "in_threads", None)  # Only chains that run one by one would call it.
    agree(fit.refine(**BRIEF), fit)
