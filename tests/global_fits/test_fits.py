"""Global fits against known truth and against peers. Fits of one shape share their compilations."""

import json
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize
from typer.testing import CliRunner

import hbjax as hb
from benchmarks import global_fits as simulated
from benchmarks.global_fits import holds
from benchmarks.truth import molecules
from hbjax.cli.app import app
from tests.oracles import approx, precision
from tests.test_api import check_results

pytestmark = pytest.mark.usefixtures("float32")

laws, BETWEEN = hb.laws, ([0, 1], [1, 0])
BINDING = {(0, 1): laws.Proportional("dose")}
DOSES = np.repeat([0.0, 1, 2, 4, 8], 6)


def titration(seed=0, dt=0.1, binding=lambda dose: 0.2 * dose, blur=False):
    """Binding at 0.2 per second and dose, and release at 0.6 per second."""
    rng, arrays = np.random.default_rng(seed), []
    for dose, time in np.broadcast(DOSES, dt):
        rates = time * np.array([[0, binding(dose) + 1e-12], [0.6, 0]])
        arrays += molecules(rng, rates, [300, 700], 50, [128], blur=blur, rate_spread=0.2, level_spread=15)[0]
    return hb.Traces.from_list(arrays, dt)


@pytest.fixture(scope="module")
def fit():
    with precision("float32"):
        return hb.fit(titration(), 2, covariates={"dose": DOSES}, laws=BINDING, plain=True)


def reloaded(fit, folder, **options):
    hb.save(folder / "fit.h5", fit, overwrite=True)
    loaded = hb.load(folder / "fit.h5", **options)
    assert str(loaded) == str(fit) and hb.export.summary(loaded) == hb.export.summary(fit)
    assert hb.export.conditions(loaded).equals(hb.export.conditions(fit))
    return loaded


@pytest.mark.slow
def test_a_titration_gives_its_rate_constants(fit):
    found = fit.coefficients(confidence=0.99)
    assert fit.converged and fit.gradient_check.passed and not fit.notes
    assert holds(found["rate_constant_0_1"], 0.2) and holds(found["rate_1_0"], 0.6)
    assert found["rate_constant_0_1"].upper < 2 * found["rate_constant_0_1"].lower
    assert holds(fit.levels(confidence=0.99), [300, 700]).all() and holds(fit.level_spreads(), 15).all()
    assert fit.reference == {"dose": 2} and np.array_equal(fit.rates().upper, fit.rates(at={"dose": 2}).upper)
    assert fit.rates(at=30).value[0, 1] == approx(30 * found["rate_constant_0_1"].value)
    assert fit.rates(at={"dose": 0}).upper[0, 1] == 0
    repeats = [
        hb.fit(titration(seed), 2, covariates={"dose": DOSES}, laws=BINDING, plain=True) for seed in range(20)
    ]
    bound = [each.stationary(at=3) for each in repeats]
    assert sum(holds(each, 0.5)[0] for each in bound) >= 17
    assert np.mean([each.value[0] for each in bound]) == approx(0.5, abs=0.03)
    assert hb.elbo(fit.prior, fit.posterior, fit.traces).sum() == approx(fit.elbo, abs=0.1)
    for at, message in (
        ({}, "lacks the covariate 'dose'"),
        ({"dose": -1}, "cannot be negative"),
        ({"x": 1}, "no cov"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.rates(at=at)


@pytest.mark.slow
def test_a_global_fit_is_saved_exported_drawn_and_decodes(fit, tmp_path):
    loaded = reloaded(fit, tmp_path)
    assert np.array_equal(loaded.rates(at=5).lower, pickle.loads(pickle.dumps(fit)).rates(at=5).lower)
    check_results("global", hb.export.summary(loaded), hb.export.csv(tmp_path, loaded))
    ax = hb.plots.laws(loaded, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "dose" and len(ax.containers) == 2
    hb.report(tmp_path / "report.html", loaded)
    assert (
        "against the global fit" in (page := (tmp_path / "report.html").read_text())
        and "rate_constant_0_1" in page
    )
    again = loaded.decode(fit.traces, covariates={"dose": DOSES})
    assert again.converged and again.elbo == approx(fit.elbo, abs=0.05)
    assert np.array_equal(again.paths(), fit.paths())


def test_the_sample_of_a_global_fit_still_opens():
    """A titration with two frame times, blur and replicates. It was saved with these figures."""
    fit = hb.load(Path(__file__).parents[1] / "data" / "fit-version-2-global.h5")
    found = fit.coefficients()["rate_constant_0_1"]
    assert [found.value, found.lower, found.upper] == approx([0.22618359, 0.17772682, 0.28785198], rel=1e-6)
    assert fit.rates(at=10).value[0, 1] == approx(10 * found.value) and "0.05 to 0.1 s" in str(fit)
    assert fit.traces.metadata["dose"] == DOSES.tolist() and len(hb.export.conditions(fit)) == 20


@pytest.mark.slow
def test_a_wrong_law_is_noted_and_each_condition_shows_its_own_rates():
    noted = held = refuted = 0
    for seed in range(5):
        traces = titration(seed, binding=lambda dose: 0.7 * (dose > 0))
        fit = hb.fit(traces, 2, covariates={"dose": DOSES}, laws=BINDING, plain=True)
        noted += "depart from the fit" in " ".join(fit.notes)
        own = hb.export.conditions(fit).query("from_state == 0 and at_dose > 0")
        held += np.sum((own.own_lower < 0.7) & (own.own_upper > 0.7))
        refuted += np.sum((own.fitted < own.own_lower) | (own.fitted > own.own_upper))
    # With six molecules to a dose, the spread between them can sometimes account for the misfit.
    assert noted >= 3 and held >= 18 and refuted >= 6


@pytest.mark.slow
def test_replicates_widen_the_intervals_of_days_that_differ():
    factors = dict(zip(np.unique(DOSES), [1, 1.6, 0.6, 1.5, 0.7], strict=True))
    traces = titration(binding=lambda dose: 0.2 * dose * factors[dose])
    plain, days = (
        hb.fit(traces, 2, covariates={"dose": DOSES}, laws=BINDING, replicates=own, plain=True)
        for own in (None, DOSES)
    )
    widths = [np.log(own.rates().upper[0, 1] / own.rates().lower[0, 1]) for own in (plain, days)]
    assert widths[1] > 2 * widths[0] and np.array_equal(plain.rates().value, days.rates().value)


@pytest.mark.slow
def test_the_command_reads_conditions_and_frame_times_from_a_table(tmp_path):
    times = np.tile([0.05, 0.2], 15)
    rows = [
        f"t{n}.csv;{dose:.1f};{time}".replace(".0;", ",0;")
        for n, (dose, time) in enumerate(zip(DOSES, times, strict=True))
    ]
    (tmp_path / "in").mkdir()
    for n, values in enumerate(titration(dt=times).to_list()):
        np.savetxt(tmp_path / "in" / f"t{n}.csv", values, header="signal", comments="")

    def run(listed):
        (tmp_path / "table.csv").write_text("\n".join(["file;dose;dt", *listed]))
        flags = ["--states", "2", "--law", "0to1=proportional:dose", "--json", "--conditions"]
        arguments = ["fit", tmp_path / "in", *flags, tmp_path / "table.csv", "--out", tmp_path / "out"]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    assert "no row names" in (refused := run(rows[1:])).stderr and "t0.csv" in refused.stderr
    for row, truth in zip(json.loads(run(rows).stdout)["coefficients"], [0.2, 0.6], strict=True):
        assert row["value_lower"] < truth < row["value_upper"] < 2 * row["value_lower"]
    fit = hb.load(tmp_path / "out" / "fit.h5")
    dwells = fit.dwells()
    assert dwells.duration == approx(dwells.frames * times[dwells.trace])
    assert dwells.survival(1).median == approx(np.log(2) / 0.6, rel=0.3)


@pytest.mark.slow
def test_fixed_tied_and_balanced_rates_hold_exactly():
    truth = np.array([[0, 0.04, 0.02], [0.04, 0, 0.03], [0.04, 0.06, 0]])
    traces = molecules(np.random.default_rng(0), truth, [0.2, 0.5, 0.8], 0.05, [128] * 30)[0]
    given = {(0, 1): laws.Fixed(0.4), (2, 0): laws.SameAs(1, 0)}
    found = hb.fit(traces, 3, dt=0.1, blur=True, laws=given, detailed_balance=True, plain=True).rates()
    k = found.value
    assert [k[0, 1], found.lower[0, 1], found.upper[0, 1]] == approx([0.4] * 3, rel=1e-14) and k[2, 0] == k[
        1, 0
    ]
    assert k[0, 1] * k[1, 2] * k[2, 0] == approx(k[1, 0] * k[2, 1] * k[0, 2], rel=1e-12)
    assert holds(found, 10 * truth)[[0, 1, 1, 2], [2, 0, 2, 1]].all()


@pytest.mark.slow
def test_the_interval_of_an_activation_energy_holds_the_truth():
    held, energies, rates_held, rates, doubted = simulated.energy_coverage(25, blur=True, rate_spread=0.3)
    assert min(held, rates_held) >= 0.88 and [energies, rates] == approx([1, 1], abs=0.05)
    assert doubted <= 0.04


class Binding(eqx.Module):
    """The bound state comes first, and `spare` cannot be told from the rate of release."""

    log_rates: jax.Array
    spare: jax.Array
    log_count: jax.Array
    emission: hb.NormalGamma

    def __call__(self, dose):
        binding, release = jnp.exp(self.log_rates.at[1].add(self.spare))
        matrix = hb.chains.transition_matrix(0.1 * jnp.array([[0, release], [binding * (dose + 1e-4), 0]]))
        rows = hb.Dirichlet(jnp.exp(self.log_count) * matrix)
        return hb.HMMDistribution(hb.Dirichlet(jnp.ones(2)), rows, self.emission)


@pytest.mark.slow
def test_a_module_far_from_its_optimum_ends_in_a_full_fit(fit, tmp_path):
    guess = Binding(
        jnp.array([2.0, -4]), jnp.zeros(()), jnp.zeros(()), hb.NormalGamma.around([0.8, 0.2], 0.1, 0.1)
    )
    own = hb.fit(fit.traces, 2, model=guess, covariates=DOSES, plain=True)
    found = own.coefficients(confidence=0.99)
    assert own.converged and own.gradient_check.passed and own.means == approx(fit.means[::-1], abs=1)
    assert (
        own.notes[-1].startswith("The data leave these numbers free")
        and "log_rates[1], spare" in own.notes[-1]
    )
    assert (
        np.isinf(found["log_rates"].upper).tolist() == [False, True]
        and holds(found["emission.level"], [700, 300]).all()
    )
    ours, theirs = own.rates(at=4.0), fit.rates(at=4)
    for part in "value", "lower", "upper":
        assert getattr(ours, part)[BETWEEN] == approx(getattr(theirs, part)[BETWEEN][::-1], rel=0.06)
    # The pure functions find the same bound under the fitted module.
    evidence = hb.elbo(jax.vmap(own.module)(jnp.asarray(DOSES)), own.posterior, own.traces)
    assert evidence.sum() == approx(own.elbo, abs=0.1)

    without = reloaded(own, tmp_path)
    hb.report(tmp_path / "report.html", without)
    with pytest.raises(ValueError, match=r"hb.load\(path, model=Binding"):
        without.rates(at=4.0)
    assert np.array_equal(reloaded(without, tmp_path, model=guess).rates(at=4.0).upper, ours.upper)
    with pytest.raises(ValueError, match="its model is a Binding"):
        hb.load(tmp_path / "fit.h5", model=eqx.nn.Linear(1, 1, key=jax.random.key(0)))


@pytest.mark.slow
def test_the_public_titration_in_one_call(public_data, tmp_path):
    traces = hb.read(public_data / "subframe" / "titration.hdf5")
    fit = hb.fit(traces, 2, blur="exact", laws={(0, 1): laws.Proportional("concentration")}, plain=True)
    assert fit.converged and fit.gradient_check.passed and len(traces) == 31 and traces.dt == 0.1
    for found in reloaded(fit, tmp_path).coefficients().values():
        assert found.value == approx(10, rel=0.05) and holds(found, 10)
    assert fit.means == approx([0, 1], abs=0.002) and fit.states.noise == approx(0.04, rel=0.02)


@pytest.mark.parametrize(
    "jumps",
    [pytest.param(own, marks=pytest.mark.slow if own == 1 else pytest.mark.long) for own in (0.1, 1, 5)],
)
def test_three_states_that_exchange_within_a_frame(jumps, tmp_path):
    fit, truth = simulated.fast_exchange(np.random.default_rng(0), jumps, 20)
    assert fit.converged and holds(reloaded(fit, tmp_path).rates(confidence=0.99), truth)[truth > 0].all()
    assert jumps == 5 or np.all(fit.rates().upper[truth > 0] < 3 * truth[truth > 0])


@pytest.mark.long
@pytest.mark.parametrize("counts", [False, True])
def test_the_exact_blur_with_counts_or_outliers_reproduces_its_data(counts):
    rng, truth = np.random.default_rng(0), np.array([[0, 0.9], [1.4, 0]])
    arrays, fractions = molecules(rng, truth, [5, 40], 2.5, [400] * 20)
    wild = np.where(rng.random((20, 400)) < 0.02, rng.uniform(-60, 100, (20, 400)), arrays)
    values = rng.poisson(np.array(fractions) @ [5, 40]) if counts else wild
    fit = hb.fit(
        values, 2, blur="exact", plain=True, **{"emission": hb.GammaPoisson} if counts else {"outliers": True}
    )
    assert holds(fit.rates(confidence=0.99), truth)[BETWEEN].all() and fit.predictive_check().passed


@pytest.mark.slow
def test_rates_that_follow_a_stimulus_are_recovered(tmp_path):
    values, stimulus = simulated.driven_traces(np.random.default_rng(0), 60, 120)
    fit = hb.fit(values, 2, covariates={"u": stimulus}, laws={(0, 1): laws.LogLinear("u")}, plain=True)
    assert fit.converged and fit.gradient_check.passed
    for found, truth in zip(fit.coefficients().values(), [0.08, 1.2, 0.1], strict=True):
        assert holds(found, truth) and found.upper < 2 * found.lower
    loaded = reloaded(fit, tmp_path)
    assert np.corrcoef(np.log(loaded.transition_matrices()[0][:, 0, 1]), stimulus[0])[0, 1] > 0.99
    assert np.mean(np.array(loaded.paths()) == (values > 0.5)) > 0.99
    pooled = hb.fit(
        values, 2, covariates={"u": stimulus}, laws={(0, 1): laws.LogLinear("u")}, shared=True, plain=True
    )
    assert pooled.elbo < fit.elbo - 5 and not pooled.rates().spread.any()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["regression", "driven rates"])
def test_held_out_frames_are_predicted_better_than_by_one_model_or_by_one_for_each(kind):
    hierarchical, *others = simulated.predictions(kind)
    assert hierarchical > max(others)


@pytest.mark.slow
def test_driven_transitions_agree_with_statsmodels():
    """With a stimulus that is on or off, its logistic probabilities are the same model."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    rng, on = np.random.default_rng(0), np.arange(2000) // 25 % 2
    rates = np.stack([0.03 * 5.0**on, 0.12 * 0.4**on], -1)
    values = rng.normal(simulated.markov_paths(rng, rates[None])[0], 0.35)
    fit = hb.fit(
        [values],
        2,
        covariates={"on": [on]},
        laws=dict.fromkeys([(0, 1), (1, 0)], laws.LogLinear("on")),
        plain=True,
    )
    peer = MarkovRegression(values, 2, switching_variance=True, exog_tvtp=np.c_[np.ones(2000), on])
    best = optimize.minimize(
        lambda x: -peer.loglike(x),
        [3, -2, -1, -1, 0, 1, 0.1, 0.1],
        bounds=[(None, None)] * 6 + [(0.01, 1)] * 2,
    )
    theirs = peer.regime_transition_matrix(best.x).T
    assert np.allclose(fit.transition_matrices()[0][1:], theirs[1:], 0.02, 0)
    assert fit.means == approx(best.x[4:6], abs=0.002) and fit.elbo == approx(-best.fun, abs=1)
