"""With only the number of states, a fit is right on frames that the published model does not describe."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import hbjax as hb
from benchmarks import defaults
from benchmarks.global_fits import holds
from benchmarks.truth import molecules, rate_error, with_wild_values
from hbjax.ensemble.expectation import emission_model_of_one, log_normalizers
from hbjax.ensemble.frames import Frames
from hbjax.model.data_checks import find_clipping, mask_constant_runs
from tests.oracles import approx, assert_trees_close, precision, simple_prior

SLOW = np.array([[0, 0.05], [0.08, 0]])
JUMPS = SLOW > 0

whole_fit = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


def marked(test):
    return whole_fit[0](whole_fit[1](test))


def ensemble(rates=SLOW, noise=0.06, seed=0, size=30, **options):
    return molecules(np.random.default_rng(seed), rates, [0.3, 0.7], noise, [200] * size, **options)[0]


def kinds(fit):
    return [note.kind for note in fit.notes]


def holds_rates(fit, truth):
    return holds(fit.rates(confidence=0.99), truth)[truth > 0].all()


@pytest.fixture(scope="module")
def blurred():
    with precision("float32"):
        return hb.fit(ensemble(), 2)


@marked
def test_ideal_data_get_the_plain_model_and_its_answer():
    traces = ensemble(blur=False)
    fit, plain = hb.fit(traces, 2), hb.fit(traces, 2, plain=True)
    assert defaults.is_plain(fit) and fit.convergence is None and "failed check" not in kinds(fit)
    assert fit.elbo == approx(plain.elbo, abs=0.05) and "choice" not in kinds(plain)
    assert np.allclose(fit.rates().value, plain.rates().value, 0.01)


@marked
def test_blur_and_spikes_are_found_and_an_option_pins_its_part(blurred):
    assert blurred.prior.blur and blurred.prior.outliers is None and holds_rates(blurred, SLOW)
    spiked = with_wild_values(np.random.default_rng(1), ensemble(), 0.02, -0.2, 1.2)
    fit = hb.fit(spiked, 2)
    assert fit.prior.blur and fit.prior.outliers is not None
    assert np.allclose(fit.rates().value, blurred.rates().value, 0.07)
    pinned = hb.fit(spiked, 2, blur=False)
    assert not pinned.prior.blur and pinned.prior.outliers is not None
    assert "Blur: no, as given. Outliers: yes, by" in hb.export.methods(pinned)


@marked
def test_states_that_last_a_frame_get_the_exact_blur():
    fast = np.array([[0, 0.6], [0.9, 0]])
    fit = hb.fit(ensemble(fast, 0.05), 2)
    assert hb.export.summary(fit)["exact_blur"] and holds_rates(fit, fast)
    assert fit.means == approx([0.3, 0.7], abs=0.01)


@marked
def test_a_shape_that_takes_up_double_jumps_does_not_lower_the_rates():
    truth = np.array([[0, 0.2], [0.3, 0]])
    traces = molecules(np.random.default_rng(0), truth, [0.2, 0.8], 0.07, [1000] * 60, level_spread=0.02)[0]
    fit = hb.fit(traces, 2, blur=True, noise_shape=True, plain=True)
    assert np.all(fit.prior.noise_shape.share > 0) and rate_error(fit.rates().value, truth) < 0.03


@marked
def test_blur_and_a_shape_that_only_make_up_for_each_other_are_both_left_out():
    truth = np.array([[0, 0.85], [0.6, 0]])
    fit = hb.fit(ensemble(truth, 0.16, blur=False), 2, refine=False)
    assert defaults.is_plain(fit) and holds_rates(fit, truth)


@marked
def test_overlapping_states_are_sampled():
    truth = np.array([[0, 0.08], [0.08, 0]])
    fit = hb.fit(ensemble(truth, 0.16, blur=False, level_spread=0.04), 2)
    assert fit.convergence.passed and holds_rates(fit, truth)


@pytest.mark.parametrize(("level", "error"), [("level1", 0.03), ("level2", 0.05)])
@marked
def test_the_kinsoft_rates_need_only_the_number_of_states(public_data, level, error):
    truth = {"level1": [[0, 0.15], [0.22, 0]], "level2": [[0, 0.3, 0.38], [0.05, 0, 0.37], [0.45, 0.1, 0]]}[
        level
    ]
    fit = hb.fit(hb.read(public_data / "kinsoft" / level), len(truth))
    assert rate_error(fit.rates().value, truth) < error and "failed check" not in kinds(fit)


@marked
def test_a_hidden_state_fails_the_check_and_that_comes_first(blurred):
    rates = np.array([[0, 0.1, 0], [0.2, 0, 0.02], [0, 0.01, 0]])
    traces = molecules(np.random.default_rng(0), rates, [0.3, 0.7, 0.7], 0.06, [2000] * 8)[0]
    fit = hb.fit(traces, 2, blur=True, outliers=False, noise_shape=False)
    assert (
        str(fit).startswith("FAILED CHECK: Of the dwells on level 1")
        and hb.export.summary(fit)["failed_checks"]
    )
    assert hb.export.methods(fit).startswith("THIS FIT FAILED A CHECK")
    page = hb.plots.page(fit).html
    assert "failed a check" in page and page.index("Failed checks") < page.index("States and rates")
    assert str(blurred).startswith("Hierarchical") and "Failed checks" not in hb.plots.page(blurred).html

    # With that state, it passes. The rates between levels are the jumps over the time on each.
    hidden = hb.fit(
        traces, 3, scheme=hb.Scheme.chain([0, 1, 1]), blur=True, outliers=False, noise_shape=False
    )
    truth = np.array([[0, 0.1], [0.2 / 3, 0]])
    assert (
        "failed check" not in kinds(hidden) and holds(hidden.level_rates(confidence=0.99), truth)[JUMPS].all()
    )
    assert np.allclose(hidden.level_rates().value, fit.rates().value, 0.1)
    assert str(hidden).index("between levels") < str(hidden).index("occupancy")
    assert hb.export.level_rates(hidden).rate.tolist() == approx(hidden.level_rates().value[JUMPS])


@marked
def test_rates_are_the_ensembles_and_a_level_is_the_plain_mean():
    rng = np.random.default_rng(0)
    traces, shares = molecules(rng, SLOW, [500, 1000], 50, [400] * 30, blur=False, rate_spread=1.0)
    brightness = rng.lognormal(0, 0.25, 30)
    fit = hb.fit([trace * factor for trace, factor in zip(traces, brightness, strict=True)], 2, plain=True)
    # Each molecule's jumps along its true path, with those that its own pace hides between two frames.
    counts = np.array([share[:-1].T @ share[1:] for share in shares])
    frames = counts.sum(2)
    pace = np.sum(counts[:, JUMPS] / np.maximum(frames, 1), 1, keepdims=True) + 1e-9
    jumps = counts[:, JUMPS] * -np.log1p(-pace) / pace
    assert np.allclose(fit.rates().value[JUMPS], jumps.sum(0) / frames.sum(0), 0.03)
    means = fit.rates(average="molecules").value
    assert np.all(means[JUMPS] > 1.05 * fit.rates().value[JUMPS])
    assert fit.lifetimes().value == approx(1 / fit.rates().value[JUMPS])
    assert np.array_equal(fit.level_rates().upper, fit.rates().upper)
    assert fit.means == approx(brightness.mean() * np.array([500, 1000]), rel=0.02)
    with pytest.raises(ValueError, match="average must be one of"):
        fit.rates(average="traces")


@marked
def test_ratios_are_to_the_first_group_that_was_given(tmp_path):
    traces = ensemble(blur=False, size=15) + ensemble(2 * SLOW, seed=1, blur=False, size=15)
    fit = hb.fit(traces, 2, groups=["wild type"] * 15 + ["mutant"] * 15, plain=True)
    assert "mutant / wild type" in str(fit) and tmp_path / "contrasts.csv" in hb.export.csv(tmp_path, fit)
    table = hb.export.contrasts(fit)
    assert set(table.against) == {"wild type"} and set(table.of) == {
        "rates",
        "level_rates",
        "lifetimes",
        "occupancies",
    }
    ratios = table[table.of == "level_rates"]
    assert np.all((ratios.value_lower < 2) & (ratios.value_upper > 2) & (ratios.value_lower > 1))


@marked
def test_files_of_many_molecules_are_replicates(tmp_path):
    for movie, factor in enumerate([0.6, 1, 1.6]):
        traces = ensemble(factor * SLOW, seed=movie, size=10, blur=False)
        rows = [(n, value) for n, trace in enumerate(traces) for value in trace]
        np.savetxt(tmp_path / f"movie{movie}.csv", rows, "%g", ",", header="id,fret", comments="")
    traces = hb.read(tmp_path)
    covered, ignored = (hb.fit(traces, 2, replicates=given).rates() for given in (None, False))
    assert np.array_equal(covered.value, ignored.value)
    assert np.all((covered.upper - covered.lower)[JUMPS] > 2 * (ignored.upper - ignored.lower)[JUMPS])
    assert "replicate" not in hb.read(tmp_path / "movie0.csv").metadata


@marked
def test_raw_traces_are_cleaned_and_corrected_and_their_groups_follow():
    rng = np.random.default_rng(0)
    time = np.arange(200)
    fret = np.array(ensemble(noise=0)) * (time < 40 + rng.exponential(100, (30, 1)))
    lit = 1000.0 * (time < 60 + rng.exponential(150, (30, 1)))
    fret[3] = 0  # This molecule has no acceptor, and is dropped.
    donor = lit * (1 - fret) + rng.normal(150, 40, fret.shape)
    acceptor = lit * (0.6 * fret + 0.1 * (1 - fret)) + rng.normal(100, 40, fret.shape)
    raw = hb.fret_traces(donor, acceptor)
    fit = hb.fit(raw, 2, groups=["a"] * 10 + ["b"] * 20)
    assert fit.means == approx([0.3, 0.7], abs=0.02) and holds_rates(fit, SLOW)
    assert fit.memberships.argmax(1).tolist() == [int(int(name) >= 10) for name in fit.traces.names]
    assert "3" not in fit.traces.names and len(hb.fit(raw, 2, plain=True).traces) == 30
    with pytest.raises(ValueError, match="one for each raw trace"):
        hb.fit(raw, 2, groups=["a"] * 29)


@marked
def test_a_state_at_zero_is_no_blink_without_intensities():
    rates = np.array([[0, 0.1, 0], [0.02, 0, 0.05], [0, 0.05, 0]])
    traces = molecules(np.random.default_rng(0), rates, [0, 0.45, 0.9], 0.07, [200] * 30)[0]
    best = hb.discover(traces).best
    assert best.means == approx([0, 0.45, 0.9], abs=0.02) and np.asarray(best.traces.mask).all()


@marked
def test_levels_are_found_where_every_frame_jumps():
    trace = np.tile([0.0, 100, 200], 100) + np.random.default_rng(0).normal(size=300)
    fit = hb.fit([trace], 3, plain=True)
    assert fit.means == approx([0, 100, 200], abs=0.5) and fit.states.noise == approx([1] * 3, rel=0.2)
    assert "0 to 1" in str(fit) and "over " in str(fit) and "inf" not in str(fit)


@marked
def test_an_empty_state_leaves_every_margin_finite():
    trace = np.tile([0.0, 100, 200], 100) + np.random.default_rng(0).normal(size=300)
    fit = hb.fit([trace], 3)
    assert fit.means == approx([0, 100, 200], abs=0.5) and "inf nats" not in str(fit)


@marked
def test_a_clipped_state_keeps_its_level_and_its_rates(tmp_path):
    traces = ensemble(blur=False)
    options = {"blur": False, "outliers": False, "noise_shape": False}
    whole, clipped = (hb.fit(data, 2, **options) for data in (traces, np.maximum(traces, 0.34)))
    assert clipped.gradient_check.passed and clipped.means == approx(whole.means, abs=0.01)
    assert clipped.states.noise == approx(whole.states.noise, rel=0.1)
    assert np.allclose(clipped.rates().value, whole.rates().value, 0.03)
    assert clipped.refine(effective_draws=50).means == approx(whole.means, abs=0.01)
    hb.save(tmp_path / "fit.h5", clipped)
    assert np.array_equal(hb.load(tmp_path / "fit.h5").paths(), clipped.paths())


def test_clipping_is_told_from_padding_and_from_counts():
    traces = np.array(ensemble(blur=False))
    clipped = np.maximum(traces - 0.3, 0)
    low, high, noise = find_clipping(hb.Traces(clipped))
    assert low == 0 and high > 10 and noise == approx(0.06, rel=0.2)
    padding = np.arange(200) >= 120 + np.arange(30)[:, None]
    counts = np.random.default_rng(0).poisson(3 * traces.clip(0))
    for values in traces, np.where(padding, 0, traces), counts:
        assert find_clipping(hb.Traces(values)) is None
    both = hb.Traces(np.where(padding, 0, clipped))
    kept = np.asarray(mask_constant_runs(both, np.True_, find_clipping(both)).mask)
    assert not kept[padding].any() and kept[~padding].mean() > 0.98


@pytest.mark.parametrize("blur", [False, True])
def test_a_clipped_frame_weighs_the_integral_of_those_beyond(blur):
    known = dataclasses.replace(simple_prior(), blur=blur, outliers=hb.Outliers.around(0.5, 1.0))
    censored = dataclasses.replace(known, clipping=np.array([0.05, 1.1, 0.1]))
    weights = np.exp(emission_model_of_one(censored).log_weights(np.array([0.05, 0.5, 1.1])))
    for column, grid in (0, np.linspace(-0.65, 0.05, 2001)), (2, np.linspace(1.1, 1.8, 2001)):
        densities = np.exp(emission_model_of_one(known).log_weights(grid))
        assert np.allclose(weights[..., column], integrate.simpson(densities, x=grid), 1e-5, 1e-12)
    assert np.allclose(weights[..., 1:2], np.exp(emission_model_of_one(known).log_weights(np.array([0.5]))))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"exposure": 0.5}, {"clipping": np.array([0.02, 9, 0.1])}], ids=str)
def test_the_steps_rest_where_autodiff_finds_no_gradient(changes):
    prior = dataclasses.replace(simple_prior(), blur=True, **changes)
    traces = hb.simulate(prior, 4, 80).traces
    posterior = hb.vbem(prior, traces, tolerance=1e-10).value
    assert hb.check_gradients(prior, posterior, traces).posterior_passed
    assert_trees_close(hb.e_step(posterior, traces)[1], log_normalizers(posterior, Frames.of(traces)), 1e-8)


def test_a_frame_that_is_half_exposed_is_half_at_rest():
    sharp = hb.NormalGamma.around([0.0, 1.0], 1e-5, 0.1, 1e8)
    prior = dataclasses.replace(simple_prior(), emission=sharp, blur=True, exposure=0.5)
    grid = np.linspace(-1, 2, 3001)
    density = np.exp(emission_model_of_one(prior).log_weights(grid))[0, 1]
    assert integrate.simpson([density, grid * density], x=grid) == approx([1, 0.25], abs=1e-3)
    assert density[1500] == approx(0.5 + stats.norm.pdf(0.5, 0, 0.1) / 2, abs=1e-3)


@marked
def test_alternating_lasers_expose_half_of_the_cycle():
    rng = np.random.default_rng(0)
    rates = np.array([[0, 0.4], [0.4, 0]])  # For each frame of the camera, which is half a cycle.
    fret = np.array(molecules(rng, rates, [0.25, 0.75], 0, [400] * 30)[0])
    is_green = np.arange(400) % 2 == 0
    donor = np.where(is_green, 1000 * (1 - fret), 0) + rng.normal(0, 50, fret.shape)
    acceptor = np.where(is_green, 1000 * fret, 900) + rng.normal(0, 50, fret.shape)
    fit = hb.fit(hb.fret_traces(donor, acceptor, 1.0), 2)
    assert (
        fit.prior.exposure == 0.5 and holds_rates(fit, rates) and rate_error(fit.rates().value, rates) < 0.1
    )
