"""Traces that are kept end to end behave as padded ones do, and are not padded on the way to a result."""

import pickle
import tracemalloc

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.inference.checkpoint import Checkpoint
from hbjax.model.description import Model
from hbjax.numerics.ragged import Ragged
from tests.oracles import approx, assert_trees_close

pytestmark = pytest.mark.usefixtures("float32")


def write_uneven(path, longest, num_short):
    """One long FRET trace beside many of 20 frames. Each frame has a chance of 0.05 to switch."""
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("id,time (s),donor,acceptor\n")
        for number, length in enumerate([longest] + [20] * num_short):
            fret = 0.3 + 0.4 * (np.cumsum(rng.random(length) < 0.05) % 2)
            light = rng.normal(1000 * np.c_[1 - fret, fret], 50)
            np.savetxt(file, np.c_[np.full(length, number), np.arange(length), light], "%d,%d,%.1f,%.1f")
    return path


@pytest.fixture
def both_forms():
    """The same photon counts, with gaps and an empty trace, end to end and padded."""
    rng = np.random.default_rng(0)
    donor, acceptor = ([rng.poisson(0.7, size) for size in (30, 0, 7, 1, 12)] for _ in range(2))
    ragged = hb.fret_traces(donor, acceptor, 0.1)
    return ragged, jax.tree.map(lambda leaf: leaf, pickle.loads(pickle.dumps(ragged)))


def test_both_forms_give_the_same_traces(both_forms):
    for change in (
        lambda traces: traces.intensities(),
        lambda traces: traces.with_inputs(np.arange(30.0), lags=2, time=True),
        lambda traces: traces.replace(dt=2.0),
        lambda traces: traces.replace(lengths=np.array([5, 0, 7, 1, 3])),
        lambda traces: traces.replace(mask=np.tile(np.arange(30) % 2 == 0, (5, 1))),
    ):
        ragged, padded = map(change, both_forms)
        np.testing.assert_equal(ragged.to_list(), padded.to_list())
        np.testing.assert_equal(*(list(map(np.asarray, jax.tree.leaves(each))) for each in (ragged, padded)))


def test_both_forms_share_a_checkpoint(both_forms, tmp_path):
    model = Model(2, hb.NormalGamma(0.0, 1.0, 1.0, 1.0))
    first, second = (Checkpoint.of(tmp_path, traces, model, None) for traces in both_forms)
    assert first == second


def test_padding_under_jit_leaks_no_tracer(both_forms):
    traces = both_forms[0]
    total = jax.jit(lambda: traces.values.sum())()
    assert total == approx(np.asarray(traces.values).sum())


def test_reductions_and_filters_stay_within_each_series():
    rows = [np.array([1.0, 2.0]), np.empty(0), np.array([5.0]), np.empty(0)]
    series = Ragged.of_rows(rows)
    assert series.reduce(np.add).tolist() == [3, 0, 5, 0]
    np.testing.assert_array_equal(series.through(lambda row: np.roll(row, 1)).flat, [np.nan, 1, np.nan])


def test_reading_takes_memory_for_the_frames_alone(tmp_path):
    path = write_uneven(tmp_path / "uneven.csv", 30_000, 1000)
    hb.read(path)  # Imports take memory too.
    tracemalloc.start()
    try:
        traces = hb.read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(traces) == 1001 and peak < 30e6  # Padded, each of its arrays would take 120 MB.


@pytest.mark.slow
def test_nothing_is_padded_between_the_file_and_the_results(tmp_path, monkeypatch):
    padded = Ragged.padded

    def only_a_block(self, filling, width=None):
        assert len(self) <= 32, "All traces were padded."
        return padded(self, filling, width)

    monkeypatch.setattr(Ragged, "padded", only_a_block)
    fit = hb.fit(
        hb.read(write_uneven(tmp_path / "uneven.csv", 3000, 60)), 2, checkpoint=tmp_path / "kept", plain=True
    )
    assert fit.means == approx([0.3, 0.7], abs=0.01)
    hb.save(tmp_path / "fit.h5", fit)
    loaded = hb.load(tmp_path / "fit.h5")
    hb.export.csv(tmp_path / "tables", loaded)
    hb.report(tmp_path / "report.html", loaded)
    assert_trees_close(loaded.paths(), fit.paths())
