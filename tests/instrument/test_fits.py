"""Default fits of recordings with offsets, drift, hum, memory, filters and molecules that never switch."""

import functools

import numpy as np
import pytest
from matplotlib.figure import Figure

import hbjax as hb
from benchmarks.recordings import channel_record, red_noise, share_right
from benchmarks.truth import molecules
from tests.oracles import approx

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

RATES = np.array([[0, 0.05], [0.08, 0]])
TIME = np.linspace(-1, 1, 200)
STEPS = np.arange(200)

TROUBLES = {
    "none": ([], lambda rng, x: x),
    "offset": (["offsets"], lambda rng, x: x + rng.normal(0, 0.3)),
    "gain": (["offsets", "gains"], lambda rng, x: x * rng.uniform(0.7, 1.3) + rng.normal(0, 0.3)),
    "drift": (["baseline"], lambda rng, x: x + 0.2 * TIME),
    "hum": (["baseline"], lambda rng, x: x + 0.1 * np.sin(0.9 * STEPS + rng.uniform(0, 7))),
    "red noise": (["memory"], lambda rng, x: x + 0.07 * red_noise(rng, 200, 0.8)),
    "running mean": (["memory"], lambda rng, x: np.convolve(x, np.ones(3) / 3, "valid")),
}


def switching(rng, count=30, levels=(0.3, 0.7)):
    return molecules(rng, RATES, list(levels), 0.05, [200] * count)[0]


def recording(trouble, seed=0):
    rng = np.random.default_rng(seed)
    return [TROUBLES[trouble][1](rng, trace) for trace in switching(rng)]


def with_static(rng, count=10):
    return switching(rng) + [rng.normal((0.3, 0.5, 0.7)[n % 3], 0.05, 200) for n in range(count)]


@functools.cache
def fitted(trouble):
    return hb.fit(recording(trouble), 2)


def holds_the_rates(population, states=(0, 1)):
    rates = population.rates()
    jumps = list(states), list(states)[::-1]
    return np.all((rates.lower[jumps] < [0.05, 0.08]) & (rates.upper[jumps] > [0.05, 0.08]))


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_trouble_is_found_and_leaves_the_rates_as_they_were(trouble):
    fit = fitted(trouble)
    summary = hb.export.summary(fit)
    assert [part for part in ("offsets", "gains", "baseline", "memory") if summary[part]] == TROUBLES[
        trouble
    ][0]
    assert fit.lifetimes().value == approx(fitted("none").lifetimes().value, rel=0.1) and holds_the_rates(fit)
    assert fit.converged and not summary["failed_checks"] and fit.static_fraction().value == 0
    assert np.diff(fit.means) == approx([0.4], abs=0.02)
    assert np.array_equal(fit.traces.to_list(), np.float32(recording(trouble)))


def test_the_baseline_is_the_true_one_and_is_drawn_and_exported():
    fit = fitted("drift")
    assert np.abs(np.array(fit.baselines()) - 0.2 * TIME).max() < 0.03
    assert not np.any(fitted("none").baselines())
    table = hb.export.paths(fit)
    assert np.std(table.signal - table.level) < 0.065 and table.baseline.std() > 0.1
    lines = {
        line.get_label(): line.get_ydata() for line in hb.plots.trace(fit, ax=Figure().add_subplot()).lines
    }
    assert lines["Baseline"] == approx(0.3 + 0.2 * TIME, abs=0.03)
    assert lines["Data"] == approx(recording("drift")[0], abs=1e-6)


def test_the_interval_of_a_level_covers_the_sample_of_offsets():
    levels = fitted("offset").levels()
    assert levels.upper - levels.value == approx([1.96 * 0.3 / 30**0.5] * 2, rel=0.3)


def test_new_traces_get_offsets_of_their_own():
    new = fitted("offset").decode([trace + 2 for trace in switching(np.random.default_rng(1), 5)])
    assert np.mean(new.baselines()) + new.means == approx([2.3, 2.7], abs=0.02)
    assert all(0 < path.mean() < 1 for path in new.paths())


def test_options_pin_the_parts():
    assert not np.any(hb.fit(recording("offset"), 2, offsets=False).baselines())
    assert "Offsets: yes, as given" in " ".join(hb.fit(recording("none"), 2, offsets=True).notes)
    with pytest.raises(ValueError, match="baseline=True is for one Gaussian signal"):
        hb.fit(np.round(10 * np.abs(recording("none"))), 2, emission=hb.GammaPoisson, baseline=True)


def test_static_molecules_are_a_fraction_in_each_group_and_survive_saving(tmp_path):
    rng = np.random.default_rng(0)
    traces = [trace + 0.2 * TIME for trace in with_static(rng, 15)]
    fit = hb.fit(traces, 2, groups=["free"] * 20 + ["bound"] * 25)
    assert [fit.static_fraction(group).value for group in ("free", "bound")] == approx([0, 0.6], abs=0.01)
    assert holds_the_rates(fit.groups["free"]) and holds_the_rates(fit.groups["bound"])
    assert [np.ptp(path) for path in fit.paths()] == [1] * 30 + [0] * 15
    assert list(hb.export.traces(fit).static) == [False] * 30 + [True] * 15

    axes = hb.plots.comparison(fit, axes=Figure().subplots(1, 3))
    assert [bar.get_height() for bar in axes[1].patches] == approx([1, 0.4])
    hb.save(tmp_path / "fit.h5", fit)
    loaded = hb.load(tmp_path / "fit.h5")
    assert str(loaded) == str(fit) and hb.export.paths(loaded).equals(hb.export.paths(fit))


@pytest.mark.long
def test_sampling_holds_the_baseline_and_the_static_molecules():
    fit = hb.fit([trace + 0.2 * TIME for trace in with_static(np.random.default_rng(0))], 2)
    refined = fit.refine(effective_draws=50, num_chains=2)
    assert refined.lifetimes().value == approx(fit.lifetimes().value, rel=0.05)
    assert not any(np.ptp(path) for path in refined.paths()[30:])


@pytest.mark.parametrize(
    "trouble",
    [
        "drift",
        *(pytest.param(each, marks=pytest.mark.long) for each in ("offset", "red noise", "running mean")),
    ],
)
def test_a_trouble_earns_no_state(trouble):
    found = hb.discover(recording(trouble))
    assert found.best.num_states == 2 and holds_the_rates(found.best)


@pytest.mark.long
def test_kinds_that_visit_different_levels_are_populations():
    rng = np.random.default_rng(0)
    fit = hb.discover(switching(rng, 20, (0.2, 0.5)) + switching(rng, 20, (0.5, 0.8))).best
    low, high = (fit.populations[number] for number in fit.memberships[[0, -1]].argmax(1))
    assert fit.num_states == 3 and fit.weights == approx([0.5, 0.5], abs=0.01)
    assert holds_the_rates(low) and holds_the_rates(high, (1, 2))
    assert fit.rates().spread.max() < 0.1  # No population counts for a state that it never visits.


def test_an_ion_channel_is_idealised_under_hum(public_data):
    traces, truth = channel_record(public_data / "channels" / "record-78.csv")
    fit = hb.fit(traces, truth.max() + 1)
    assert share_right(fit, truth) > 0.97 and np.ptp(fit.states.noise) < 0.01
    assert "hum at 50" in " ".join(fit.notes)


def test_dim_molecules_that_never_switch_do_not_flicker(tmp_path):
    rng = np.random.default_rng(0)
    fret = np.array(switching(rng, 20, (0.2, 0.8)) + [np.full(200, 0.2)] * 20)
    noise = np.repeat([0.13, 0.22], 20)[:, None]
    traces = hb.fret_traces(rng.normal(1 - fret, noise), rng.normal(fret, noise))
    fit = hb.fit(traces, 2, clean=False, refine=False)
    assert "Dim light: yes" in " ".join(fit.notes) and holds_the_rates(fit)
    assert not any(np.ptp(path) for path in fit.paths()[20:]) and fit.means == approx([0.2, 0.8], abs=0.02)
    hb.save(tmp_path / "fit.h5", fit)
    assert "total intensity" in hb.export.methods(hb.load(tmp_path / "fit.h5"))


def test_a_blur_that_is_not_there_earns_no_level():
    rng = np.random.default_rng(0)
    traces = molecules(rng, [[0, 0.7], [0.8, 0]], [0.2, 0.5], 0.06, [200] * 30, blur=False)[0]
    fit = hb.discover([trace + rng.normal(0, 0.2) for trace in traces]).best
    assert fit.num_states == 2 and not fit.prior.blur
