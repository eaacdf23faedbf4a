"""Comparisons between groups, replicates, and the intervals of spreads and of levels near a limit."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import hbjax as hb
from benchmarks import refining
from benchmarks.truth import molecules
from hbjax.cli.app import app
from hbjax.ensemble.pieces import cut
from hbjax.inference.covariance import Clusters, cluster_sums
from hbjax.results.errors import LevelRange
from hbjax.results.states import Measures
from tests.oracles import approx

pytestmark = pytest.mark.usefixtures("float32")

RATES = np.array([[0, 0.04], [0.07, 0]])


def width(interval):
    return interval.upper - interval.lower


def test_equal_clusters_give_students_error_of_their_means():
    values, days = np.random.default_rng(0).normal(size=20), np.arange(20) // 4
    sums, freedom = cluster_sums((values - values.mean())[:, None] / 20, days, np.zeros(20, int), np.ones(20))
    assert np.linalg.norm(sums) == approx(stats.sem(values.reshape(5, 4).mean(1))) and freedom == 4


def test_the_pieces_of_a_molecule_are_known_by_where_they_were_cut_and_not_by_a_name_alone():
    molecules = hb.Traces(np.ones((3, 100)), names=["a", "mol@12", "mol@30"])
    assert Clusters.of(molecules).molecules.tolist() == [0, 1, 2]
    starts = (0, 0), (0, 40), (1, 7), (2, 0), (1, 90)
    traces = cut(molecules, [(n, slice(start, start + 2)) for n, start in starts], [])
    assert traces.names == ("a", "a@40", "mol@12@7", "mol@30", "mol@12@90")
    assert Clusters.of(traces).molecules.tolist() == [0, 0, 2, 3, 2]
    for labels, words in ([1, 2], "replicates must be a list"), ([1, 2, None, 1, 1], "replicate label None"):
        with pytest.raises(ValueError, match=words):
            Clusters.of(traces, labels)


def test_a_level_that_was_never_seen_gets_the_upper_limit_of_a_count():
    limits = LevelRange(np.array([0, 0, -np.inf]), np.array([np.inf, 1, np.inf]), np.array([1, 10, 1e100]))
    found = limits.interval(np.array([[0, 1, 2.0]]), np.array([[0, 0, 0.5]]), np.array([100.0]), 0.95)
    assert found.lower[0] == approx([0, 1 - 0.00384, 1.5], abs=1e-4)
    assert found.upper[0] == approx([0.0384, 1, 2.5], abs=1e-4)


def test_printing_never_raises(small_fit):
    population = small_fit.ensemble
    wild = Measures(*(np.nan * part for part in population._errors.model))
    changes = [{"_errors": population._errors._replace(model=wild)}, {"_spreads": None}]
    for name, value in ("noise", 0), ("noise", np.nan), ("noise", np.inf), ("frames", 1e-30):
        changes.append({"states": dataclasses.replace(population.states, **{name: np.full(2, value)})})
    for matrix in np.eye(2), np.eye(2)[::-1], np.full((2, 2), 0.5):
        changes.append({"states": dataclasses.replace(population.states, transition_matrix=matrix)})
    for change in changes:
        odd = dataclasses.replace(population, **change)
        fit = dataclasses.replace(small_fit, ensemble=odd, populations=(odd,))
        assert "Bound" in str(fit) and "Bound" in fit._repr_html_()


def test_a_fit_with_no_groups_has_nothing_to_contrast(small_fit):
    with pytest.raises(ValueError, match="Fit with groups="):
        small_fit.contrast("a", "b")


@pytest.mark.slow
def test_a_dark_state_of_counts_has_no_negative_level():
    states = np.arange(200) // 25 % 2
    found = hb.fit(
        np.random.default_rng(0).poisson(8 * states, (10, 200)), 2, emission=hb.GammaPoisson, plain=True
    ).levels()
    assert found.lower[0] == approx(0, abs=1e-6) and found.upper[0] == approx(3.84 / 1000, rel=0.2)


@pytest.mark.long
def test_days_that_differ_are_no_difference_between_conditions():
    seeds = range(20)
    assert refining.differences(seeds, 1, replicates=False) > 0.15
    assert refining.differences(seeds, 1) <= 0.1 and refining.differences(seeds, 1.5) > 0.6
    assert refining.differences(seeds[:10], 1.5, paired=True) > 0.6


@pytest.mark.slow
def test_every_kind_of_contrast(tmp_path):
    traces, groups, days = refining.conditions(0, np.array([[1, 2], [1, 1]]), day_spread=0.05)
    traces[60:] += 0.05
    fit = hb.fit(traces, 2, groups=groups, replicates=days, share=(), plain=True)
    truths = {"rates": [[2, 2], [1, 1]], "lifetimes": [0.5, 1], "levels": 0.05, "occupancies": [-0.17, 0.17]}
    for kind, truth in truths.items():
        found = fit.contrast("treated", "control", of=kind, confidence=0.99)
        assert np.all((found.lower < truth) & (truth < found.upper))
        assert np.ravel(width(found))[0] < 2 * np.abs(np.ravel(truth)[0] - (kind in ("rates", "lifetimes")))
    assert np.allclose(fit.contrast("control", "treated").lower, 1 / fit.contrast("treated", "control").upper)
    hb.save(tmp_path / "fit.h5", fit)
    assert "treated / control" in str(fit) and str(hb.load(tmp_path / "fit.h5")) == str(fit)

    alike = hb.fit(traces, 2, groups=groups, replicates=groups, plain=True)
    assert sum("only one replicate" in note for note in alike.notes) == 2
    for words, labels, kind in [
        ("no group 'x'", ("x", "control"), "rates"),
        ("two different", ("control", "control"), "rates"),
        ("share=", ("treated", "control"), "levels"),
        ("occupancies", ("treated", "control"), "speeds"),
    ]:
        with pytest.raises(ValueError, match=words):
            alike.contrast(*labels, of=kind)


@pytest.mark.slow
def test_pieces_of_one_molecule_count_as_one():
    arrays, _ = molecules(
        np.random.default_rng(0), RATES, [0.3, 0.7], 0.07, [2560] * 12, blur=False, rate_spread=0.5
    )
    pieces = np.reshape(arrays, (120, 256)).astype("float32")
    firsts = [100 + n % 10 * 256 for n in range(120)]
    named = hb.Traces(pieces, names=[f"{n // 10}@{first}" for n, first in enumerate(firsts)])
    apart = hb.fit(named, 2, plain=True).rates()
    together = hb.fit(named.replace(metadata={"cut_at": firsts}), 2, plain=True).rates()
    assert np.allclose(together.value, apart.value) and np.all(width(together) > 2 * width(apart))


@pytest.mark.slow
def test_a_spread_has_an_interval_even_where_none_was_detected():
    for spread in 0, 0.4:
        arrays, _ = molecules(
            np.random.default_rng(0),
            RATES,
            [0.3, 0.7],
            0.07,
            [256] * 120,
            blur=False,
            rate_spread=spread,
            level_spread=spread / 10,
        )
        fit = hb.fit(np.array(arrays, "float32"), 2, plain=True)
        levels, rates = fit.level_spreads(), fit.rate_spreads()
        assert np.all((levels.lower <= spread / 10) & (spread / 10 < levels.upper) & (width(levels) < 0.015))
        jumps = RATES > 0
        assert np.all(
            (rates.lower <= spread * RATES) & (spread * RATES < rates.upper) & (width(rates) < 0.3 * RATES),
            where=jumps,
        )
        assert "none" not in str(fit) and not any("in doubt" in note for note in fit.notes)


@pytest.mark.slow
def test_intervals_say_so_if_the_fit_has_not_settled():
    arrays, _ = molecules(np.random.default_rng(0), RATES, [0.3, 0.7], 0.16, [256] * 120, blur=False)
    fit = hb.fit(np.array(arrays, "float32"), 2, search_rounds=0, max_steps=2, plain=True)
    assert "in doubt: the fit has not settled" in fit.notes[-1]


@pytest.mark.long
def test_each_group_may_have_populations(tmp_path):
    rng, arrays = np.random.default_rng(0), []
    for factor, count in (0.25, 45), (2, 15), (0.4, 20), (3, 40):
        arrays += molecules(rng, factor * RATES, [0.3, 0.7], 0.07, [256] * count, blur=False)[0]
    traces, groups = np.array(arrays, "float32"), ["a"] * 60 + ["b"] * 60
    fit = hb.fit(traces, 2, groups=groups, num_populations=2, plain=True)
    assert [each.name for each in fit.populations] == [("a", 0), ("a", 1), ("b", 0), ("b", 1)]
    assert fit.converged and fit.gradient_check.passed and fit.groups["b"].weight == approx(0.5)
    assert fit.weights * 120 == approx([45, 15, 20, 40], abs=2)
    assert [each.rates().value[0, 1] / 0.04 for each in fit.populations] == approx(
        [0.25, 2, 0.4, 3], rel=0.25
    )
    assert width(fit.populations[0].fraction()) == approx(1.96 * np.sqrt(0.75 * 0.25 / 60), rel=0.15)
    hb.save(tmp_path / "fit.h5", fit)
    assert str(hb.load(tmp_path / "fit.h5")) == str(fit) and "of its traces" in str(fit)
    assert len(set(map(str, hb.export.rates(fit).population))) == 7
    hb.report(tmp_path / "report.html", fit)
    decoded = fit.decode(traces[60:], groups=groups[60:])
    assert np.allclose(decoded.memberships, fit.memberships[60:, 2:], atol=0.02)


@pytest.mark.slow
def test_the_command_takes_each_file_as_a_replicate(tmp_path):
    traces, groups, days = refining.conditions(0, 1)
    for start in range(0, 120, 15):
        (tmp_path / groups[start]).mkdir(exist_ok=True)
        np.save(tmp_path / groups[start] / f"{days[start]}.npy", traces[start : start + 15])
    command = [
        "fit",
        str(tmp_path / "control"),
        str(tmp_path / "treated"),
        "--states",
        "2",
        "--groups",
        "c,t",
    ]
    result = CliRunner().invoke(app, [*command, "--replicates", "file", "--json"], catch_exceptions=False)
    expected = (
        hb.fit(traces, 2, groups=groups, replicates=days, plain=True).groups["control"].rates().upper[0, 1]
    )
    assert json.loads(result.stdout)["populations"][0]["rates"][0]["rate_upper"] == approx(expected, rel=1e-3)
