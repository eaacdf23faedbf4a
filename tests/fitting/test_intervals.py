"""Intervals on fits of two states, which share their compilation with those of `test_fit`."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import hbjax as hb
from benchmarks.coverage import SETTINGS, coverage
from benchmarks.truth import molecules
from hbjax.results.draws import level_spreads
from tests.oracles import approx

pytestmark = pytest.mark.usefixtures("float32")


def ensemble(seed=0, noise=0.08, number=30, rates=((0, 0.04), (0.07, 0)), **options):
    rng = np.random.default_rng(seed)
    return molecules(rng, rates, [0.3, 0.7], noise, [128] * number, **{"blur": False, **options})[0]


def likelihood_errors(traces):
    """Standard errors of both rates and both levels, from the curvature of one HMM's likelihood."""
    values = np.array(traces)

    def deviance(x):
        moves = linalg.expm([[-x[0], x[0]], [x[1], -x[1]]])
        message, total = np.tile([x[6], 1 - x[6]], (len(values), 1)), 0
        for weights in stats.norm.pdf(values.T[..., None], x[2:4], x[4:6]):
            sums = (message * weights).sum(1, keepdims=True)
            message, total = message * weights / sums @ moves, total + np.log(sums).sum()
        return -total

    start = [0.04, 0.07, 0.3, 0.7, 0.2, 0.2, 0.6]
    best = optimize.minimize(deviance, start, bounds=[(0.01, 0.99)] * 7).x
    steps = 1e-4 * np.eye(7)
    curvature = [
        [sum(s * t * deviance(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 4e-8)))[:4]


def test_intervals_include_what_the_hidden_states_leave_unknown():
    traces = ensemble(noise=0.22)
    fit, expected = hb.fit(traces, 2, shared=True, plain=True), likelihood_errors(traces)
    rates, levels = fit.rates(), fit.levels()
    found = np.append((rates.upper - rates.lower)[[0, 1], [1, 0]], levels.upper - levels.lower) / 2 / 1.96
    # Known paths would give far less. The scatter of 30 traces may give a little more.
    assert np.all(np.sqrt(rates.value[[0, 1], [1, 0]] / fit.states.frames) < 0.85 * expected[:2])
    assert np.all((found > 0.93 * expected) & (found < 1.3 * expected))


def test_molecules_that_differ_widen_the_interval_and_their_spread_is_kept_apart():
    rates = ((0, 0.08), (0.08, 0))
    alike, differ = (
        hb.fit(ensemble(1, rates=rates, rate_spread=spread), 2, plain=True).rates(average="molecules")
        for spread in (0, 0.8)
    )
    widths = [(each.upper - each.lower)[0, 1] / each.value[0, 1] for each in (alike, differ)]
    assert widths[1] > 1.4 * widths[0]
    assert differ.spread[0, 1] / differ.value[0, 1] == approx(0.8, abs=0.3)
    assert alike.spread[0, 1] < 0.25 * alike.value[0, 1]


@pytest.mark.parametrize("model", ["hierarchical", "shared", "fixed prior", "one trace"])
def test_every_kind_of_fit_has_consistent_intervals(model):
    traces = ensemble(number=1 if model == "one trace" else 30)
    prior = hb.default_prior(traces, 2) if model == "fixed prior" else None
    fit = hb.fit(traces, 2, dt=0.1, shared=model == "shared", prior=prior, plain=True)
    rates, lifetimes = fit.rates(), fit.lifetimes()
    truths = {"rates": [[-0.4, 0.4], [0.7, -0.7]], "levels": [0.3, 0.7], "lifetimes": [2.5, 1 / 0.7]}
    for name, truth in (truths | dict.fromkeys(["occupancies", "stationary"], (7 / 11, 4 / 11))).items():
        narrow, wide = getattr(fit, name)(), getattr(fit, name)(confidence=0.999)
        assert np.all(np.diff([wide.lower, narrow.lower, narrow.value, narrow.upper, wide.upper], axis=0) > 0)
        assert np.all((wide.lower < truth) & (truth < wide.upper))
    # With well-separated levels, the error is that of counting the jumps.
    jumps = rates.value[0, 1] * 0.1 * fit.states.frames[0]
    assert (rates.upper - rates.lower)[0, 1] / rates.value[0, 1] == approx(3.92 / np.sqrt(jumps), rel=0.35)
    assert lifetimes.lower == approx(1 / rates.upper[[0, 1], [1, 0]])
    assert fit.stationary().value @ rates.value == approx([0, 0], abs=1e-9)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.rates(confidence=95)


def test_a_jump_that_was_never_seen_still_gets_an_upper_limit():
    rng = np.random.default_rng(0)
    fit = hb.fit([rng.normal(np.arange(100) >= 30 + n, 0.1) for n in range(20)], 2, plain=True)
    rates = fit.rates()
    assert rates.lower[1, 0] == rates.value[1, 0] == 0 and fit.lifetimes().upper[1] == np.inf
    assert rates.upper[1, 0] == approx(1.96**2 / fit.states.frames[1], rel=0.05)


def test_switching_too_fast_for_the_frames_has_no_upper_limit():
    rng = np.random.default_rng(0)
    fit = hb.fit([rng.normal(np.cumsum(rng.random(100) < 0.8) % 2, 0.1) for _ in range(10)], 2, plain=True)
    assert not fit.rates().exact and fit.rates().upper[0, 1] == np.inf and fit.lifetimes().lower[0] == 0
    assert "No continuous-time process" in str(fit)


def test_a_plain_fit_says_when_it_sees_blur():
    assert "blur=True" in str(hb.fit(ensemble(noise=0.04, blur=True), 2, plain=True))
    assert "blur" not in str(hb.fit(ensemble(noise=0.04), 2, plain=True))


@pytest.mark.slow
def test_the_predictive_check_passes_the_true_model_and_names_what_is_wrong():
    fit = hb.fit(ensemble(), 2, dt=0.1, plain=True)
    check = fit.predictive_check()
    assert check.passed and "DIFFERS" not in str(check)
    assert check.histogram.simulated.shape == (99, 100) and check.dwells[0].x[1] == 0.1
    assert len(fit.dwells()) == sum(1 + np.count_nonzero(np.diff(path)) for path in fit.paths())

    rng = np.random.default_rng(0)
    clockwork = hb.fit(
        [rng.normal((np.arange(128) + n) // 16 % 2, 0.1) for n in range(30)], 2, plain=True
    ).predictive_check()
    assert clockwork.histogram.passed and not any(each.passed for each in clockwork.dwells)
    skewed = [
        np.argmax(s, 1) + rng.exponential(0.1, 128)
        for s in molecules(rng, [[0, 0.05], [0.05, 0]], [0, 1], 1, [128] * 30)[1]
    ]
    assert not hb.fit(skewed, 2, plain=True).predictive_check().histogram.passed


@pytest.mark.long
@pytest.mark.parametrize("molecules", ["alike", "differ"])
def test_the_intervals_cover_the_truth(molecules):
    """Two clear levels need no search, which would take most of the time. The benchmark runs it."""
    for name, share in coverage(SETTINGS[molecules], 200, search_rounds=0).items():
        assert 0.91 <= share <= 0.98, name


def test_the_interval_of_a_spread_uses_every_one_of_many_traces():
    """Every other molecule is far from the mean, so any even thinning would see only one kind."""
    rng, size = np.random.default_rng(0), 6000
    own = rng.normal(0, np.where(np.arange(size) % 2, 0.1, 0.3))[:, None]
    found = level_spreads(own + rng.normal(0, 0.05, own.shape), np.full(own.shape, 0.05**2), np.ones(size))
    interval = found.interval(0.95)
    assert interval.lower < own.std() < interval.upper < 1.3 * interval.lower
