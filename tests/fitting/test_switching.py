import itertools
import json

import numpy as np
import pytest
from scipy import special, stats
from typer.testing import CliRunner

import hbjax as hb
from hbjax.cli.app import app
from hbjax.diffusion.filtering import filtered_log_likelihood
from tests.oracles import approx

pytestmark = pytest.mark.usefixtures("float32")

OPTICS = {"dt": 0.01, "localization_error": 0.03}


@pytest.fixture(scope="module")
def truth():
    return hb.simulate_tracks(
        [0.2, 4.0], [0.6, 0.4], 500, 100, rates=[[0, 2], [3, 0]], blinking=0.02, **OPTICS
    )


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_the_coefficients_the_rates_and_the_paths_are_recovered(truth, shared):
    found = hb.fit_tracks(truth.tracks, 2, localization_error=0.03, shared=shared)
    assert found.fit.converged and found.fit.gradient_check.passed
    assert found.diffusion == approx([0.2, 4.0], rel=0.05) and found.occupancy == approx([0.6, 0.4], abs=0.03)
    assert found.rates().value[[0, 1], [1, 0]] == approx([2, 3], rel=0.1)
    starts = np.delete(truth.states, np.cumsum(truth.tracks.lengths) - 1)
    assert np.mean(np.concatenate(found.paths()) == starts) > 0.95
    assert "0 to 1" in str(found) and "over a gap" in str(found)


@pytest.mark.long
def test_the_number_of_states_is_chosen_on_the_command_line(truth, tmp_path):
    tracks = truth.tracks
    table = np.c_[np.repeat(range(500), tracks.lengths), tracks.frames, tracks.positions]
    table = np.append(table, [[500, 0, 1, 1]], 0)
    np.savetxt(tmp_path / "spots.csv", table, "%.6g", ",", header="particle,frame,x (um),y (um)", comments="")
    flags = f"{tmp_path}/spots.csv --dt 0.01 --localization-error 0.03 --switching --states 2-3 --json"
    result = CliRunner().invoke(app, ["diffusion", *flags.split(), "--out", str(tmp_path / "out")])
    summary = json.loads(result.stdout)
    assert result.exit_code == 0 and summary["num_states"] == 2 and len(summary["fits"]) == 2
    assert [row["rate"] for row in summary["rates"]] == approx([2, 3], rel=0.1)
    assert hb.load(tmp_path / "out" / "fit.h5").means == approx([0.29, 4.09], rel=0.05)
    assert (tmp_path / "out" / "tracks.csv").read_text().endswith("500,500,1,0,0\n")


@pytest.mark.parametrize(
    ("error", "motion", "accuracy"), [(0, [1, 9], 1e-9), (0.7, [2, 2], 1e-9), (0.7, [1, 9], 0.05)]
)
def test_the_filter_against_every_path(error, motion, accuracy):
    """It is exact with no error or with states that move alike, and close otherwise."""
    jumps = np.random.default_rng(0).normal(0, 2, (5, 2))
    initial = np.array([0.3, 0.7])
    moves = np.array([[0.8, 0.2], [0.4, 0.6]])
    edges = np.add.outer(motion, motion) / 2
    terms = []
    for path in map(np.array, itertools.product(range(2), repeat=6)):
        covariance = np.diag(edges[path[:-1], path[1:]] + 2 * error) - error * (
            np.eye(5, k=1) + np.eye(5, k=-1)
        )
        chance = initial[path[0]] * moves[path[:-1], path[1:]].prod()
        terms.append(np.log(chance) + stats.multivariate_normal.logpdf(jumps.T, cov=covariance).sum())
    padded = np.append(jumps, [[np.nan] * 2], 0)[None]
    found = filtered_log_likelihood(
        padded, initial[None], moves[None], edges[None, ..., None], np.array([error], float)
    )
    assert found == approx([special.logsumexp(terms)], abs=accuracy)


@pytest.mark.slow
def test_short_tracks_that_switch_fast_give_their_rates():
    rates = np.array([[0, 8], [12, 0]])
    tracks = hb.simulate_tracks([0.1, 3.0], [0.5, 0.5], 20_000, 10, rates=rates, **OPTICS).tracks
    found = hb.fit_tracks(tracks, 2, localization_error=0.03)
    plain = -np.log(np.linalg.det(found.fit.posterior.transition.mean[0])) / 0.01
    assert found.rates().value[rates > 0] == approx([8, 12], rel=0.04) and plain < 0.95 * 20
    assert found.diffusion == approx([0.1, 3.0], rel=0.03)
