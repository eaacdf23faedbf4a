"""Every family through whole fits: the rest of the contract in `tests/families/test_contract.py`."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hmmlearn import vhmm
from matplotlib.figure import Figure

import hbjax as hb
from hbjax.numerics.trees import take
from tests.kinds import KINDS
from tests.oracles import approx, assert_trees_close, precision, two_levels

TINY = True
NUM_TRACES, NUM_FRAMES = 64, 128


def ensemble(kind):
    """With ragged ends, missing frames and an empty trace."""
    # A coin or a die tells little of its odds, so those traces are longer.
    size = NUM_FRAMES * (8 if kind.emission in (hb.BetaBernoulli, hb.Dirichlet) else 1)
    truth = hb.simulate(kind.prior(), NUM_TRACES, size, key=1, dt=0.1, given=kind.given)
    rng = np.random.default_rng(0)
    lengths = np.append(rng.integers(size * 3 // 4, size, NUM_TRACES - 2), [size, 0])
    return truth.traces.replace(mask=rng.random((NUM_TRACES, size)) > 0.03, lengths=lengths), truth.states


def marked(name):
    return pytest.param(name, marks=pytest.mark.slow if name in ("poisson", "binomial") else pytest.mark.long)


@pytest.mark.parametrize("name", [marked(name) for name in KINDS if name != "scale of sums"])
def test_a_simulated_ensemble_is_recovered_and_saved(name, float32, tmp_path):
    kind = KINDS[name]
    (traces, states), truth = ensemble(kind), kind.make()
    fit = hb.fit(traces, 2, emission=kind.emission, plain=True)
    assert fit.converged and fit.gradient_check.passed and type(fit.prior.emission) is type(truth)
    assert np.all(np.abs(fit.means - truth.level) < 0.7 * truth.spread)
    assert np.median(fit.states.spread / truth.spread) == approx(1, abs=0.4)
    assert fit.states.transition_matrix[[0, 1], [1, 0]] == approx([0.05, 0.1], rel=0.25)
    assert (
        np.mean(np.concatenate([path == states[n, : len(path)] for n, path in enumerate(fit.paths())])) > 0.9
    )

    # In the data's own units, the pure functions find the same bound.
    assert hb.elbo(fit.prior, fit.posterior, traces).sum() == approx(fit.elbo, abs=0.1)

    hb.save(tmp_path / "fit.h5", fit)
    loaded = hb.load(tmp_path / "fit.h5")
    assert eqx.tree_equal((loaded.prior, loaded.posterior), (fit.prior, fit.posterior)) and str(
        loaded
    ) == str(fit)
    levels = loaded.levels()
    assert np.all(np.abs(levels.value - truth.level) < 1.2 * (levels.upper - levels.lower))
    table = hb.export.states(loaded)
    assert table.filter(regex=r"^level(_c\d)?$").to_numpy().ravel() == approx(fit.means.ravel())
    if name in ("categorical", "product"):
        hb.export.csv(tmp_path, loaded)
        hb.export.smd(tmp_path / "fit.json", loaded)
        hb.report(tmp_path / "report.html", loaded)
        line = hb.plots.trace(loaded, channel=2, ax=Figure().add_subplot()).lines[1]
        assert set(line.get_ydata()) <= set(np.asarray(fit.posterior.emission.level, float)[0, :, 2])
        assert loaded.predictive_check().histogram.passed


@pytest.mark.long
@pytest.mark.parametrize("name", KINDS)
def test_the_m_step_passes_the_gradient_check(name):
    kind = KINDS[name]
    traces, prior = ensemble(kind)[0], kind.prior()
    posterior = hb.m_step(prior, hb.e_step(prior, traces)[0])
    assert not hb.check_gradients(prior, posterior, traces).prior_passed
    assert hb.check_gradients(hb.update_prior(prior, posterior), posterior, traces).prior_gain < 1e-9


def hmmlearn_model(name, prior, x):
    """One that holds this prior, and starts from it."""
    family, options = jax.device_get(prior.emission), {"init_params": "", "n_iter": 500, "tol": 1e-13}
    if name == "categorical":
        model = vhmm.VariationalCategoricalHMM(2, n_features=3, **options)
        model.emissionprob_prior_ = model.emissionprob_posterior_ = family.concentration
    else:
        model = vhmm.VariationalGaussianHMM(2, "full", **options)
        model.n_features = x.shape[1]
        if name == "normal":
            fields = family.mean[:, None], family.count, 2 * family.shape, 2 * family.rate[:, None, None]
        else:
            fields = family.mean, family.count, family.dof, family.scatter
        for field, value in zip(("means", "beta", "dof", "scale"), fields, strict=True):
            setattr(model, f"{field}_prior_", value)
            setattr(model, f"{field}_posterior_", value.copy())
        model.covars_ = fields[3] / fields[2][:, None, None]
    model.startprob_prior_ = model.startprob_posterior_ = np.array(prior.initial.concentration)
    model.transmat_prior_ = model.transmat_posterior_ = np.array(prior.transition.concentration)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "wishart", "categorical"])
def test_under_a_fixed_prior_the_posterior_and_the_bound_are_hmmlearns(name, monkeypatch):
    prior = KINDS[name].prior()
    traces = hb.simulate(prior, 1, 200).traces
    x = np.asarray(traces.values[0]).reshape(200, -1).astype(int if name == "categorical" else float)
    model = hmmlearn_model(name, prior, x)
    monkeypatch.setattr(model, "_init", lambda *_: None, raising=False)
    model.fit(x)
    run = hb.vbem(prior, traces)
    posterior = take(run.value, 0)
    assert posterior.transition.concentration == pytest.approx(model.transmat_posterior_, rel=1e-5)
    level = model.emissionprob_ if name == "categorical" else model.means_posterior_
    assert posterior.emission.level.ravel() == approx(level.ravel(), rel=1e-5)
    omitted = 0 if name == "categorical" else x.size * np.log(2 * np.pi) / 2
    assert run.objective == approx(model.monitor_.history[-1] - omitted, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "poisson", "categorical"])
def test_a_prior_with_no_spread_gives_hmmlearns_likelihood_and_paths(name):
    from hmmlearn import hmm

    prior = KINDS[name].prior()
    traces, level = hb.simulate(prior, 1, 200).traces, np.asarray(prior.emission.level)
    if name == "normal":
        model, emission = hmm.GaussianHMM(2), hb.NormalGamma.around(level, 1e-7, 0.1, 1e12)
        model.means_, model.covars_ = level[:, None], np.full((2, 1), 0.01)
    elif name == "poisson":
        model, emission = hmm.PoissonHMM(2), hb.GammaPoisson(1e12 * level, 1e12)
        model.lambdas_ = level[:, None]
    else:
        model, emission = hmm.CategoricalHMM(2), hb.Dirichlet(1e12 * level)
        model.emissionprob_ = level
    model.startprob_, model.transmat_ = np.array(prior.initial.mean), np.array(prior.transition.mean)
    sharp = hb.HMMDistribution(
        hb.Dirichlet(1e12 * model.startprob_), hb.Dirichlet(1e12 * model.transmat_), emission
    )
    x = np.asarray(traces.values).T.astype(float if name == "normal" else int)
    assert hb.log_evidence(sharp, traces)[0] == approx(model.score(x), abs=1e-6)
    assert_trees_close(hb.state_probabilities(sharp, traces)[0], model.predict_proba(x), atol=1e-8)
    assert hb.best_paths(sharp, traces)[0].tolist() == model.predict(x).tolist()


Y = two_levels()
PAIRS = np.stack([Y, two_levels(1)], -1)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (PAIRS, {}, "set emission, such as hb.NormalWishart"),
        (Y, {"emission": hb.NormalWishart}, "several channels"),
        (Y, {"emission": hb.GammaPoisson}, r"Frame 0 of trace 0 is 0.0125\d+, but GammaPoisson takes counts"),
        (np.arange(9), {"emission": hb.BetaBernoulli}, "Frame 2 of trace 0 is 2, but .* 0 or 1"),
        (
            [[1, 4], [5, 4]],
            {"emission": hb.BetaBinomial},
            "Frame 1 .* is 5, 4, but .* total that is no smaller",
        ),
        (np.arange(9), {"emission": hb.BetaBinomial}, r"frames of shape \(2,\)"),
        (Y, {"emission": hb.InverseGamma}, "not negative"),
        ([0, 1, 900], {"emission": hb.Dirichlet}, "reach 900"),
        ([0, 1, 2], {"emission": hb.Dirichlet([1, 1])}, "from 0 to 1"),
        ([0, 1, 2], {"emission": hb.Dirichlet, "tied": True}, "no tied form"),
        ([0, 1, 2], {"emission": hb.GammaPoisson, "tied": True}, "no tied form"),
        ([0, 1, 2], {"emission": hb.Dirichlet, "blur": True}, "without blur"),
        ([0, 1, 2], {"emission": hb.GammaPoisson, "noise_shape": True}, "Drop noise_shape"),
        ([0, 1, 2], {"emission": hb.GammaPoisson, "outliers": True}, "Drop outliers"),
        (PAIRS, {"emission": [hb.NormalGamma]}, "take 1 columns"),
        (PAIRS, {"emission": hb.Product}, "a list with one for each"),
        (np.c_[Y, 1 - Y], {"emission": hb.NormalWishart}, "Leave one out"),
        (np.c_[Y, 0 * Y], {"emission": hb.NormalWishart}, "constant in column 1"),
    ],
)
def test_data_and_options_that_do_not_suit_a_family_are_refused(frames, options, message):
    with precision("float32"), pytest.raises((TypeError, ValueError), match=message):
        hb.fit([frames, frames], 2, plain=True, **options)


def test_intensities_put_the_acceptor_first():
    traces = hb.fret_traces([[3, 1, 0]], [[1, 4, 0]])
    np.testing.assert_array_equal(traces.intensities().to_list()[0], [[1, 3], [4, 1], [np.nan] * 2])
    assert traces.intensities(total=True).to_list()[0][:2].tolist() == [[1, 4], [4, 5]]
    with pytest.raises(ValueError, match="no donor and acceptor"):
        hb.Traces(np.ones((1, 2))).intensities()
