"""Identical channels: their rates against a sum of independent chains, and fits against known truth."""

import functools

import numpy as np
import pytest
from scipy import linalg, stats
from typer.testing import CliRunner

import hbjax as hb
from benchmarks.truth import molecules
from hbjax.cli.app import app
from hbjax.kinetics.rate_table import rate_table
from hbjax.kinetics.rates import with_diagonal
from hbjax.selection.units import rungs_of
from tests.oracles import approx


def patches(count, opening, closing, lengths):
    """Each trace sums so many channels, which step by 2 from a baseline of 1."""
    rng = np.random.default_rng(0)
    rates = [[0, opening], [closing, 0]]
    channels = [molecules(rng, rates, [0, 2], 0, lengths, blur=False)[0] for _ in range(count)]
    return rng.normal(1 + np.sum(channels, 0), 0.4)


def test_the_number_of_open_channels_moves_as_that_of_independent_ones():
    laws = {(0, 1): hb.laws.Proportional("dose")}
    table = rate_table(laws, np.ones((2, 2), bool), detailed_balance=False, timed=False).for_units(3)
    logs = (table.given + table.effects @ np.log([0.1, 0.7])) @ table.features_at({"dose": 2.0})
    lumped = linalg.expm(with_diagonal(np.exp(logs) * table.jumps))

    one = linalg.expm(with_diagonal(np.array([[0, 0.2], [0.7, 0]])))
    num_open = np.bitwise_count(np.arange(8))
    np.testing.assert_allclose(functools.reduce(np.kron, [one] * 3) @ np.eye(4)[num_open], lumped[num_open])
    assert [term.name for term in table.terms] == ["rate_constant_0_1", "rate_1_0"]


@pytest.mark.parametrize(
    "share, seen", [(0.05, [0, 1, 2, 3]), (0.95, [7, 8, 9, 10]), (0.5, list(range(1, 10)))]
)
def test_levels_are_placed_where_a_binomial_explains_their_shares(share, seen):
    frames = 1000 * stats.binom.pmf(seen, 10, share)
    assert rungs_of(7 + 0.3 * np.array(seen), frames, 10).tolist() == seen


@pytest.mark.parametrize(
    "options, message",
    [
        ({"num_states": 3}, "4 levels"),
        ({"scheme": hb.Scheme.chain(4)}, "scheme does not apply"),
        ({"emission": hb.GammaPoisson}, "channels does not apply"),
        ({"channels": 0}, "channels"),
        ({"channels": None}, "Give num_states"),
    ],
)
def test_what_contradicts_the_channels_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.fit([[1, 0, 2, 3, 1]], **{"channels": 3} | options)


def assert_holds(fit, opening, closing):
    for interval, truth in zip(fit.coefficients().values(), (opening, closing), strict=True):
        assert interval.lower < truth < interval.upper < 1.5 * interval.lower
    assert np.diff(fit.means, 2) == approx(0, abs=1e-4) and fit.means[:2] == approx([1, 3], abs=0.05)
    assert fit.converged


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_command_gives_the_rates_of_one_channel_though_all_are_never_open(tmp_path):
    np.save(tmp_path / "patches.npy", patches(3, 0.004, 0.1, [250] * 50))
    arguments = ["fit", str(tmp_path / "patches.npy"), "--channels", "3", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert "3 identical and independent channels" in result.stdout and "would do" not in result.stdout
    fit = hb.load(tmp_path / "out" / "fit.h5")
    assert_holds(fit, 0.004, 0.1)
    assert not fit.states.used[-1] and fit._dependence.table.num_units == 3


@pytest.mark.long
@pytest.mark.usefixtures("float32")
def test_one_long_record_keeps_its_equal_steps_when_it_is_sampled():
    fit = hb.fit(patches(4, 0.005, 0.08, [6000]), channels=4)
    assert_holds(fit, 0.005, 0.08)
    assert_holds(fit.refine(effective_draws=50, num_chains=2), 0.005, 0.08)
