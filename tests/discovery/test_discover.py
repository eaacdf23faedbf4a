"""`hb.discover` on simulations that share no code with it, and on the public data."""

import json
import pickle

import numpy as np
import pytest
from typer.testing import CliRunner

import hbjax as hb
from benchmarks import discovery, rates
from benchmarks.truth import molecules, with_wild_values
from benchmarks.unaided import error_in_any_order
from hbjax.cli.app import app
from hbjax.selection.pooled import PooledData
from hbjax.support.notes import on_command_line
from tests.oracles import approx

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]


@pytest.mark.parametrize(("name", "limit"), [("level1", 0.03), ("level2", 0.05), ("level3", 0.12)])
def test_the_kinsoft_sets_are_solved_unaided(public_data, name, limit):
    case = rates.KINSOFT[name]
    found = hb.discover(hb.read(public_data / "kinsoft" / name))
    fit = found.best
    assert (
        discovery.same_scheme(fit.scheme, case.scheme or hb.Scheme(range(len(case.levels))))
        and not found.ties
    )
    assert fit.prior.blur and fit.converged and fit.gradient_check.passed and found.findings.discrete
    assert error_in_any_order(fit, case.rates) < limit


@pytest.mark.long
def test_the_same_photons_in_other_bins_give_the_same_rates(public_data):
    """The first seconds of each trace, which are enough since both fits see the same jumps."""
    with np.load(public_data / "kinsoft" / "actr-ncbd-1ms.npz") as file:
        fine = [counts[: len(counts[:20_000]) // 10 * 10].astype(int) for counts in file.values()]
    found = []
    for size in 1, 10:
        binned = [counts.reshape(-1, size, 2).sum(1) for counts in fine]
        traces = hb.fret_traces(*zip(*(counts.T for counts in binned), strict=True), dt=size / 1000)
        fit = hb.fit(traces.intensities(total=True), 2, emission=hb.BetaBinomial, blur=True, plain=True)
        found.append(fit.rates().value[[0, 1], [1, 0]])
    assert found[0] == approx(found[1], rel=0.05)


@pytest.mark.long
def test_a_rare_brief_state_is_found_beside_blinks():
    found = hb.discover(discovery.with_rare_state("blinks", 0))
    fit = found.best
    assert fit.num_states == 3 and sum("Treated as blinks" in note for note in fit.notes) >= 2
    assert [fit.states.occupancy[2], fit.lifetimes().value[2]] == approx([0.02, 5], rel=0.35)


@pytest.mark.long
def test_instants_with_spikes_get_outliers_and_no_blur():
    rng = np.random.default_rng(0)
    arrays, _ = molecules(rng, [[0, 0.05], [0.08, 0]], [0.3, 0.7], 0.06, [200] * 60, blur=False)
    for traces, wild in (arrays, False), (with_wild_values(rng, arrays, 0.01, -1, 2), True):
        fit = hb.discover(traces).best
        assert fit.num_states == 2 and not fit.prior.blur and (fit.prior.outliers is not None) == wild


def assert_the_paths_bear_out(fit, level):
    paths = [fit.prior.level_index[path] for path in fit.paths()]
    jumps = sum(np.sum((path[:-1] == level) & (path[1:] != level)) for path in paths)
    seconds = sum(np.sum(path == level) for path in paths) * fit.traces.dt
    assert 1 / 1.5 < -fit.level_rates().value[level, level] * seconds / jumps < 1.5


def test_on_a_signal_that_wanders_each_molecule_keeps_its_low_level(public_data):
    fit = hb.discover(hb.read(public_data / "kinsoft" / "ssb-hairpin"), refine=False).best
    assert hb.export.traces(fit).level_0.max() < fit.means[[0, -1]].mean()
    for level in 0, fit.prior.num_levels - 1:
        assert_the_paths_bear_out(fit, level)


def test_on_two_levels_of_it_tied_schemes_and_their_paths_agree_on_the_rates(public_data):
    found = hb.discover(hb.read(public_data / "kinsoft" / "ssb-hairpin"), num_levels=2)
    best, *ties = (-np.diag(fit.level_rates().value) for fit in (found.best, *found.ties))
    assert ties and all(rates == approx(best, rel=0.15) for rates in ties)
    for level in 0, 1:
        assert_the_paths_bear_out(found.best, level)


@pytest.mark.long
def test_diffusion_in_one_well_is_not_taken_for_states(tmp_path):
    found = hb.discover(discovery.wandering("one well", 0))
    assert found.best.num_states == 1 and not found.findings.discrete
    hb.report(tmp_path / "report.html", found)
    for text in str(found), str(found.best), (tmp_path / "report.html").read_text():
        assert "No discrete model fits" in text


@pytest.mark.long
def test_tied_schemes_are_all_kept_and_a_checkpoint_spares_their_fits(tmp_path, monkeypatch):
    traces, truth = discovery.with_scheme("low - high - high", 1)
    found = hb.discover(traces, checkpoint=tmp_path)
    # With one hidden state, the chain and the fork are the same process.
    assert any(discovery.same_scheme(fit.scheme, truth) for fit in found.fits) and len(found.ties) == 1
    assert not discovery.same_scheme(found.best.scheme, found.ties[0].scheme)
    assert "agree within 15% on the rates between levels" in str(found) and "differ in which jumps" in str(
        found
    )
    assert str(pickle.loads(pickle.dumps(found))) == str(found)

    fitted, fit = [], PooledData.fit
    monkeypatch.setattr(PooledData, "fit", lambda *arguments: fitted.append(arguments[1]) or fit(*arguments))
    again = hb.discover(traces, checkpoint=tmp_path)
    assert str(again) == str(found) and again.best.elbo == found.best.elbo
    assert {scheme.num_states for scheme in fitted} == {2}

    pinned = hb.discover(traces, scheme=truth)
    assert pinned.best.scheme == truth and not pinned.ties and "as given" in str(pinned)


@pytest.mark.long
def test_a_cycle_that_is_driven_one_way_is_found_from_the_peak_in_its_dwell_times():
    traces, truth = discovery.with_scheme("a one-way cycle", 1)
    found = hb.discover(traces)
    assert discovery.same_scheme(found.best.scheme, truth) and found.best.gradient_check.passed


def test_the_command_finds_the_model_and_says_when_it_ran_into_a_limit(tmp_path):
    traces, _ = discovery.with_scheme("low - high - high", 1)
    np.savez(tmp_path / "traces.npz", *traces.to_list())
    arguments = ["fit", str(tmp_path / "traces.npz"), "--max-states", "3", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, [*arguments, "--progress"], catch_exceptions=False)
    assert (
        result.exit_code == 0
        and result.stdout.startswith("The traces show 3 states on 2 levels")
        and "2 levels" in result.stderr
    )
    assert "reached the limit of 3" in result.stdout and "Blur: yes" in result.stdout
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    with on_command_line():  # Its remedies name flags, where Python's name arguments.
        assert summary == hb.export.summary(hb.load(tmp_path / "out" / "fit.h5"))
    assert summary["scheme"]["levels"] == [0, 1, 1] and summary["findings"]["schemes"][1]["tied"]


@pytest.mark.long
@pytest.mark.parametrize("kind", discovery.NOISES)
def test_the_levels_are_found_under_every_kind_of_noise(kind):
    for seed in range(3):
        traces, count = discovery.with_levels(kind, seed)
        assert hb.discover(traces).best.num_states == count
