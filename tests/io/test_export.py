import csv
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import hbjax as hb
from tests.oracles import HOSTILE_NAMES, approx

pytestmark = pytest.mark.usefixtures("float32")


def test_the_tables_hold_the_fits_own_numbers(small_fit, tmp_path):
    tables = {path.stem: pd.read_csv(path) for path in hb.export.csv(tmp_path, small_fit)}
    rates = small_fit.rates()
    assert tables["states"].level.tolist() == approx(small_fit.means)
    assert tables["states"].lifetime_upper.tolist() == approx(small_fit.lifetimes().upper)
    assert tables["rates"][["from_state", "to_state"]].values.tolist() == [[0, 1], [1, 0]]
    assert tables["rates"].rate_lower.tolist() == approx(rates.lower[[0, 1], [1, 0]])
    assert tables["traces"].level_1.tolist() == approx(small_fit.posterior.emission.mean[:, 1])
    assert tables["traces"].missing.tolist() == [0, 3, 0, 0, 0, 0]
    second = tables["paths"].query("trace == 1")
    np.testing.assert_array_equal(second.state, small_fit.paths()[1])
    np.testing.assert_allclose(second.signal, small_fit.traces.to_list()[1], 1e-6)
    assert second.time_s.tolist() == approx(0.1 * np.arange(95))
    assert tables["dwells"].frames.sum() == len(tables["paths"]) and tables["dwells"].duration_s[0] == 2.5
    with pytest.raises(FileExistsError):
        hb.export.csv(tmp_path, small_fit)
    assert (
        json.loads(json.dumps(hb.export.summary(small_fit), allow_nan=False))["rates"][0]["rate"]
        == rates.value[0, 1]
    )


@pytest.mark.parametrize("separator", ",;")
def test_no_cell_is_a_formula(small_fit, tmp_path, separator):
    for path in hb.export.csv(tmp_path, small_fit):
        with path.open(encoding="utf-8", newline="") as stream:
            cells = {cell for row in csv.reader(stream, delimiter=separator) for cell in row}
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
        if separator == "," and path.stem in ("traces", "paths", "dwells"):
            assert {"'=1+1", "'@SUM(A1)", HOSTILE_NAMES[0], HOSTILE_NAMES[5]} <= cells
    assert tuple(hb.export.traces(small_fit)["name"]) == HOSTILE_NAMES


@pytest.mark.parametrize("suffix", ["json", "json.gz", "mat", "hdf5"])
def test_smd_reads_back(small_fit, tmp_path, suffix):
    hb.export.smd(tmp_path / f"a.{suffix}", small_fit)
    traces = hb.read(tmp_path / f"a.{suffix}")
    assert traces.dt == 0.1 and traces.names == tuple(f"a.{suffix}:{name}" for name in HOSTILE_NAMES)
    np.testing.assert_array_equal(traces.mask, small_fit.traces.mask)
    np.testing.assert_allclose(traces.values, small_fit.traces.values, 1e-6)
    np.testing.assert_array_equal(traces.donor, small_fit.traces.donor)


def test_smd_has_the_layouts_of_ebfrets_and_tmavens_own_files(small_fit, tmp_path, public_data):
    hb.export.smd(tmp_path / "a.mat", small_fit)
    ours, theirs = map(scipy.io.loadmat, (tmp_path / "a.mat", next(public_data.glob("ebfret/*smd-K04.mat"))))
    assert set(ours) == set(theirs) and ours["data"].dtype == theirs["data"].dtype
    assert ours["columns"].tolist() == theirs["columns"].tolist()
    assert [ours["data"][0, 0][name].shape[1] for name in ("index", "values")] == [1, 5]

    def layout(path):
        found = {}
        with h5py.File(path) as file:
            file.visititems(
                lambda name, node: found.update({name: (getattr(node, "dtype", 0), set(node.attrs))})
            )
        return found

    hb.export.smd(tmp_path / "a.hdf5", small_fit.traces)
    ours, theirs = map(layout, (tmp_path / "a.hdf5", public_data / "formats/smd-hdf5-tmaven/smd_2mol.hdf5"))
    for name, (dtype, attributes) in theirs.items():
        if "sources/" not in name:
            assert ours[name][0] == dtype and ours[name][1] >= attributes
    with pytest.raises(ValueError, match="end the name in"):
        hb.export.smd(tmp_path / "a.smd", small_fit)
