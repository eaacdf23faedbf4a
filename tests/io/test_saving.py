import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.ensemble.pieces import origins
from hbjax.inference.checkpoint import Checkpoint
from hbjax.selection.comparison import compare
from tests.oracles import approx, assert_trees_close, two_levels

pytestmark = pytest.mark.usefixtures("float32")

VERSION_1 = Path(__file__).parents[1] / "data" / "fit-version-1.h5"


def assert_same_fit(found, expected):
    assert str(found) == str(expected) and hb.export.summary(found) == hb.export.summary(expected)
    for field in dataclasses.fields(hb.Fit):
        a, b = (getattr(fit, field.name) for fit in (found, expected))
        if field.name not in ("ensemble", "populations", "groups"):
            assert jax.tree.structure(a) == jax.tree.structure(b)
            for one, other in zip(*map(jax.tree.leaves, (a, b)), strict=True):
                np.testing.assert_array_equal(one, other, strict=True)
    assert list(found.groups) == list(expected.groups)
    assert_trees_close(
        vars(found.rates(confidence=0.5)) | {"unit": 0},
        vars(expected.rates(confidence=0.5)) | {"unit": 0},
        0,
        0,
    )


def test_a_loaded_fit_does_all_that_the_saved_one_did(small_fit, tmp_path):
    hb.save(tmp_path / "fit.h5", small_fit)
    loaded = hb.load(tmp_path / "fit.h5")
    assert_same_fit(loaded, small_fit)
    assert_trees_close(loaded.paths(), small_fit.paths())
    new = [0.25 + 0.5 * two_levels(9)]
    assert loaded.decode(new).elbo == small_fit.decode(new).elbo
    with pytest.raises(ValueError, match=r"Open it with hb\.load"):
        hb.read(tmp_path / "fit.h5")

    shared = hb.fit(small_fit.traces, 2, shared=True, scheme=hb.Scheme.chain(2), plain=True)
    hb.save(tmp_path / "both.h5", compare((small_fit, shared)))
    for found, expected in zip(hb.load(tmp_path / "both.h5").fits, (small_fit, shared), strict=True):
        assert_same_fit(found, expected)


def test_format_version_1_still_opens(tmp_path):
    """Groups, blur and outliers in float64, opened in float32. It was saved with these figures."""
    fit = hb.load(VERSION_1)
    assert (
        fit.prior.blur
        and fit.prior.outliers is not None
        and fit.prior.emission.mean.dtype == fit.traces.values.dtype == "float64"
    )
    assert list(fit.groups) == [("fast", 50), ("slow", 5)] and fit.converged and fit.gradient_check.passed
    assert (fit.traces.names[0], fit.traces.dt, fit.traces.label) == ("molecule 0", 0.1, "FRET")
    rates = fit.groups["fast", 50].rates()
    assert [fit.elbo, rates.value[0, 1], rates.upper[0, 1]] == approx(
        [274.1639537623, 1.4411597268, 6.0715445312], rel=1e-9
    )
    assert sum(path.sum() for path in fit.paths()) == 113
    hb.save(tmp_path / "again.h5", fit)
    assert_same_fit(hb.load(tmp_path / "again.h5"), fit)


def test_format_version_2_still_opens(tmp_path):
    """A discovery with a tie and with shaped noise. It was saved with these figures."""
    found = hb.load(VERSION_1.with_name("fit-version-2.h5"))
    fit, (tie,) = found.best, found.ties
    assert fit.scheme == hb.Scheme.chain([0, 1, 1]) and tie.scheme.allowed[0].all()
    assert [fit.elbo, fit.rates().value[0, 1]] == approx([2755.589924977, 0.776447442], rel=1e-8)
    assert fit.prior.noise_shape.share.tolist() == approx([0.36078218, 0.6])
    assert sum(path.sum() for path in fit.paths()) == 1684
    assert (
        found.findings.discrete and found.findings.schemes[1].tied and "Blur: yes, by 293 nats." in str(found)
    )
    hb.save(tmp_path / "again.h5", found)
    again = hb.load(tmp_path / "again.h5")
    assert str(again) == str(found) and hb.export.summary(again) == hb.export.summary(found)
    assert_same_fit(again.ties[0], tie)


def test_format_version_3_still_opens():
    """Traces end to end, of which two are pieces of one molecule. It was saved with these figures."""
    fit = hb.load(VERSION_1.with_name("fit-version-3.h5"))
    assert [fit.elbo, fit.rates().value[0, 1]] == approx([337.41187567, 1.14247018], rel=1e-7)
    assert fit.traces.mask.sum(1).tolist() == [50, 60, 37, 75] and fit.traces.donor.shape == (4, 75)
    assert origins(fit.traces) == [("mol@12", 0), ("mol@12", 60), ("mol@30", 0), ("c", 0)]
    assert sum(path.sum() for path in fit.paths()) == 117


def test_format_version_4_still_opens():
    """A global fit with groups, refined too briefly. It was saved with these figures."""
    fit = hb.load(VERSION_1.with_name("fit-version-4.h5"))
    assert fit.coefficients()["rate_constant_0_1[b]"].upper == approx(0.94845749, rel=1e-6)
    assert fit.at(3).contrast("b", "a").upper[0, 1] == approx(8.0718026, rel=1e-6)
    assert fit.convergence.tail_draws["rates"] == approx(17.735752) and fit.convergence.max_r_hat == 1.01
    assert [note.kind for note in fit.notes] == ["sampling"]


def test_format_version_5_still_opens():
    """A refined fit of clipped traces. It was saved with these figures."""
    fit = hb.load(VERSION_1.with_name("fit-version-5.h5"))
    assert fit.rates().upper[0, 1] == approx(1.0492229, rel=1e-6)
    assert fit.rates(average="molecules").upper[0, 1] == approx(4.3283937, rel=1e-6)
    assert fit.prior.clipping[0] == approx(0.3) and fit.prior.exposure == 1
    assert [note.kind for note in fit.notes] == ["data", "not converged"]


def test_format_version_6_still_opens():
    """A fit with offsets, a drift and static molecules. It was saved with these figures."""
    fit = hb.load(VERSION_1.with_name("fit-version-6.h5"))
    found = fit.rates().upper[0, 1], fit.static_fraction().upper, fit.baselines()[3][7]
    assert found == approx((0.59781734, 0.65150413, -0.14406832), rel=1e-6)
    assert not fit.paths()[-1].any() and fit.paths()[0].any()


def test_before_version_3_a_name_marks_a_piece(tmp_path):
    path = shutil.copy(VERSION_1, tmp_path)
    with h5py.File(path, "r+") as file:
        names = list(file["traces"].pop("names"))
        file["traces/names"] = np.array([names[0], names[0] + b"@40", *names[2:]])
    assert origins(hb.load(path).traces)[:2] == [("molecule 0", 0), ("molecule 0", 40)]


def test_a_refined_fit_of_format_version_2_still_opens(tmp_path):
    """With populations in groups, and with replicates. It was saved with these figures."""
    fit = hb.load(VERSION_1.with_name("fit-version-2-refined.h5"))
    found = (
        fit.contrast("b", "a").upper[0, 1],
        fit.trace_rates().value[3, 0, 1],
        fit.rate_spreads().upper[0, 1],
    )
    assert found == approx([4.4240503, 0.07705233, 1.3767732], rel=1e-6)
    assert fit.draws["population_rates"].shape == (2, 100, 4, 2, 2) and "NOT converged" in str(fit)
    hb.save(tmp_path / "again.h5", fit)
    again = hb.load(tmp_path / "again.h5")
    assert str(again) == str(fit) and hb.export.summary(again) == hb.export.summary(fit)


@pytest.mark.slow
def test_a_selection_of_version_1_keeps_the_best_fit_that_it_had(small_fit, tmp_path):
    """Version 1 stored no choice, and chose by the criterion alone."""
    states = dataclasses.replace(small_fit.states, transition_matrix=np.full((2, 2), 0.5))
    fleeting = dataclasses.replace(small_fit, ensemble=dataclasses.replace(small_fit.ensemble, states=states))
    selection = compare((hb.fit(small_fit.traces, 1, plain=True), fleeting))
    hb.save(tmp_path / "both.h5", selection)
    assert selection.best.num_states == hb.load(tmp_path / "both.h5").best.num_states == 1
    with h5py.File(tmp_path / "both.h5", "r+") as file:
        del file["choice"]
        file.attrs["version"] = 1
    hb.save(tmp_path / "again.h5", hb.load(tmp_path / "both.h5"))
    assert hb.load(tmp_path / "again.h5").best.num_states == 2


def test_a_family_of_ones_own_must_be_named_to_load(small_fit, tmp_path):
    class Mine(hb.AbstractNaturalFamily):
        count: jax.Array
        sufficient_statistics = log_partition = lambda self, *x: self.count

    def swapped(distribution):
        return dataclasses.replace(distribution, emission=Mine(distribution.emission.count))

    fit = eqx.tree_at(lambda c: (c.prior, c.posterior), small_fit.gradient_check, replace_fn=swapped)
    fit = dataclasses.replace(
        small_fit, prior=swapped(small_fit.prior), posterior=swapped(small_fit.posterior), gradient_check=fit
    )
    hb.save(tmp_path / "mine.h5", fit)
    with pytest.raises(ValueError, match="emission=Mine"):
        hb.load(tmp_path / "mine.h5")
    assert eqx.tree_equal(hb.load(tmp_path / "mine.h5", emission=Mine).posterior, fit.posterior)


def test_files_that_cannot_be_loaded_say_why(small_fit, tmp_path):
    path = tmp_path / "fit.h5"
    hb.save(path, small_fit)
    content = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        hb.save(path, small_fit)
    with pytest.raises(TypeError, match="path comes first"):
        hb.save(small_fit, path)

    def too_many_states(file):
        del file["fits/0/state_levels"]
        file["fits/0/state_levels"] = np.arange(65)

    for change, message in [
        (lambda file: file.attrs.update(version=7), "version 7.*Upgrade"),
        (lambda file: file.attrs.update(format="other"), "did not write this"),
        (lambda file: file.pop("fits/0/prior"), "lacks 'prior'"),
        (too_many_states, "65 states, and the limit is 64"),
    ]:
        path.write_bytes(content)
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(ValueError, match=rf"fit\.h5: .*{message}"):
            hb.load(path)

    refused = 0
    for at in np.random.default_rng(0).integers(len(content), size=40):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            loaded = hb.load(path)
        except ValueError:
            refused += 1
        else:
            assert_same_fit(loaded, small_fit)
    assert refused > 10


KILLED = """
import os, signal, sys
import hbjax as hb

os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
hb.save(sys.argv[2], hb.load(sys.argv[1]), overwrite=True)
"""


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_earlier_file_whole(small_fit, tmp_path):
    path = tmp_path / "fit.h5"
    hb.save(path, small_fit)
    assert subprocess.run([sys.executable, "-c", KILLED, VERSION_1, path], check=False).returncode == -9
    assert next(tmp_path.glob(".hbjax-*/fit.h5")).stat().st_size > 0
    assert_same_fit(hb.load(path), small_fit)


def fit_with_interruptions(monkeypatch, folder, every, *arguments, **options):
    """The fit, stopped after every so many marks and started again, and the marks that it stopped at."""
    save, seen, stops = Checkpoint.save, [], []

    def save_and_stop(self, mark):
        save(self, mark)
        seen.append(mark)
        if len(seen) == every:
            stops.append((mark.stage, mark.is_final))
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    while len(stops) < 40:
        seen.clear()
        try:
            return hb.fit(*arguments, checkpoint=folder, plain=True, **options), stops
        except KeyboardInterrupt:
            continue
    raise AssertionError("The fit made no progress.")


def test_a_resumed_fit_ends_where_an_unbroken_one_does(small_fit, tmp_path, monkeypatch):
    # Noisy enough for the search to take several rounds.
    noise = np.random.default_rng(0).normal(0, 0.25, small_fit.traces.values.shape)
    traces = small_fit.traces.replace(values=np.asarray(small_fit.traces.values) + noise)
    resumed, stops = fit_with_interruptions(monkeypatch, tmp_path, 2, traces, 2)
    assert {(0, False), (0, True)} <= set(stops)
    assert_same_fit(resumed, hb.fit(traces, 2, plain=True))

    (file,) = tmp_path.iterdir()
    monkeypatch.undo()
    hb.fit(traces, 2, key=1, search_rounds=0, checkpoint=tmp_path, plain=True)
    assert len(list(tmp_path.iterdir())) == 2
    file.write_bytes(file.read_bytes()[:500])
    with pytest.raises(ValueError, match="delete it"):
        hb.fit(traces, 2, checkpoint=tmp_path, plain=True)


def test_a_checkpoint_of_version_1_is_picked_up(tmp_path):
    """The first release wrote it, after one round of its search."""
    traces = [two_levels(n, 100 - n) + 0.02 * n for n in range(12)]
    folder = shutil.copytree(VERSION_1.with_name("checkpoint-version-1"), tmp_path / "progress")
    (file,) = folder.iterdir()
    with h5py.File(file) as stored:
        earlier = json.loads(stored["mark"][0])["history"]
    resumed, fresh = hb.fit(traces, 2, checkpoint=folder, plain=True), hb.fit(traces, 2, plain=True)
    assert list(folder.iterdir()) == [file] and resumed.converged and resumed.gradient_check.passed
    assert resumed.history[1] - resumed.history[0] == approx(earlier[1] - earlier[0], abs=1e-9)
    assert resumed.history[0] != fresh.history[0] and resumed.elbo == approx(fresh.elbo, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 0.5])
def test_a_mixture_resumes_and_is_saved_whole(tmp_path, monkeypatch, offset):
    traces = [two_levels(n) + offset * (n % 2) for n in range(12)]
    options = {"num_populations": 2, "share": ["initial", "transition"]}
    unbroken = hb.fit(traces, 2, plain=True, **options)
    resumed, stops = fit_with_interruptions(monkeypatch, tmp_path, 2, traces, 2, **options)
    assert (1, True) in stops and ((1, False) in stops) == bool(offset) == unbroken.populations[1].used
    hb.save(tmp_path / "fit.h5", resumed)
    assert_same_fit(hb.load(tmp_path / "fit.h5"), unbroken)
