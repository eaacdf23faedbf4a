import json

import numpy as np
import pytest
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from tests.oracles import approx

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

OPTICS = {"dt": 0.01, "localization_error": 0.02}


@pytest.fixture(scope="module")
def truth():
    return hb.simulate_tracks(
        [0.2, 4.0], [0.6, 0.4], 500, 100, rates=[[0, 2], [3, 0]], blinking=0.02, **OPTICS
    )


@pytest.mark.parametrize("shared", [True, False])
def test_the_coefficients_the_rates_and_the_paths_are_recovered(truth, shared):
    found = hb.fit_tracks(truth.tracks, 2, localization_error=0.02, shared=shared)
    assert found.fit.converged and found.fit.gradient_check.passed
    assert found.diffusion == approx([0.2, 4.0], rel=0.05) and found.occupancy == approx([0.6, 0.4], abs=0.03)
    assert found.rates().value[[0, 1], [1, 0]] == approx([2, 3], rel=0.1)
    starts = np.delete(truth.states, np.cumsum(truth.tracks.lengths) - 1)
    assert np.mean(np.concatenate(found.paths()) == starts) > 0.95
    assert "0 to 1" in str(found) and "over a gap" in str(found)


def test_the_number_of_states_is_chosen_on_the_command_line(truth, tmp_path):
    tracks = truth.tracks
    table = np.c_[np.repeat(range(500), tracks.lengths), tracks.frames, tracks.positions]
    table = np.append(table, [[500, 0, 1, 1]], 0)
    np.savetxt(tmp_path / "spots.csv", table, "%.6g", ",", header="particle,frame,x (um),y (um)", comments="")
    flags = f"{tmp_path}/spots.csv --dt 0.01 --localization-error 0.02 --switching --states 2-3 --json"
    result = CliRunner().invoke(app, ["diffusion", *flags.split(), "--out", str(tmp_path / "out")])
    summary = json.loads(result.stdout)
    assert result.exit_code == 0 and summary["num_states"] == 2 and len(summary["fits"]) == 2
    assert [row["rate"] for row in summary["rates"]] == approx([2, 3], rel=0.1)
    assert hb.load(tmp_path / "out" / "fit.h5").means == approx([0.24, 4.04], rel=0.05)
    assert (tmp_path / "out" / "tracks.csv").read_text().endswith("500,500,1,0,0\n")
