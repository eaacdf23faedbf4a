import numpy as np
import pytest

import hbjax as hb
from benchmarks.populations import slow_and_fast
from benchmarks.truth import molecules
from hbjax.numerics.trees import take_on_host
from tests.oracles import approx, assert_trees_close, two_levels

pytestmark = pytest.mark.usefixtures("float32")


def some(seed, rate, number=15, levels=(0.3, 0.7)):
    rng = np.random.default_rng(seed)
    return molecules(rng, [[0, rate], [0.08, 0]], levels, 0.06, [128] * number, blur=False)[0]


@pytest.mark.long
def test_two_populations_are_recovered_and_one_is_left_whole():
    traces, fast = slow_and_fast(0)
    fit = hb.fit(traces, 2, num_populations=2, plain=True)
    assert fit.converged and fit.gradient_check.passed and np.all(np.diff(fit.history) > -0.02)
    assert np.mean(fit.memberships.argmax(1) == fast) >= 0.93
    assert fit.memberships.sum(1) == approx(np.ones(300), abs=1e-5)
    share = fit.populations[1].fraction()
    assert share.lower < fast.mean() < share.upper and fit.weights == approx(
        fit.memberships.mean(0), abs=1e-5
    )
    assert share.upper - share.lower == approx(3.92 * np.sqrt(0.35 * 0.65 / 300), rel=0.15)
    for population, switching in zip(fit.populations, (0.03, 0.15), strict=True):
        rates = population.rates(confidence=0.999)
        assert rates.lower[0, 1] < -np.log1p(-2 * switching) / 2 < rates.upper[0, 1] < 1.4 * rates.lower[0, 1]
    assert_trees_close(take_on_host(fit.prior.emission, 0), take_on_host(fit.prior.emission, 1), 0, 0)
    assert f"Population 1: {share.value:.1%}" in str(fit)

    # The bound and the memberships again, from the public steps alone.
    priors = [take_on_host(fit.prior, m) for m in range(2)]
    bounds = np.array([hb.elbo(u, hb.vbem(u, fit.traces).value, fit.traces) for u in priors], float).T
    scores = bounds + np.log(fit.weights)
    assert np.logaddexp(*scores.T).sum() == approx(fit.elbo, abs=0.1)
    assert np.exp(scores[:, 1] - np.logaddexp(*scores.T)) == approx(fit.memberships[:, 1], abs=0.01)
    assert not hb.fit(traces, 2, num_populations=2, max_steps=1, search_rounds=0, plain=True).converged

    new, new_fast = slow_and_fast(1)
    decoded = fit.decode(new)
    assert np.mean(decoded.memberships.argmax(1) == new_fast) >= 0.93 and "Population 1" in str(decoded)

    whole = hb.fit(slow_and_fast(2, 0.0)[0], 2, num_populations=2, plain=True)
    assert whole.weights.tolist() == [1, 0] and whole.gradient_check.passed
    assert whole.populations[0].fraction().lower == approx(1)
    assert "only 1 population" in str(whole) and "Population 1: unused" in str(whole)


@pytest.mark.long
def test_populations_may_differ_in_their_levels_instead_and_select_counts_them():
    traces = some(0, 0.05) + some(1, 0.05, levels=(0.45, 0.9))
    selection = hb.select(traces, 2, num_populations=[1, 2], share=["initial", "transition"], plain=True)
    fit = selection.best
    assert fit.gradient_check.passed and fit.memberships.argmax(1).tolist() == [0] * 15 + [1] * 15
    assert fit.populations[1].states.level == approx([0.45, 0.9], abs=0.01)
    assert fit.populations[0].rates().value[0, 1] == approx(fit.populations[1].rates().value[0, 1])
    assert selection.table["num_parameters"].tolist() == [14, 23]
    assert len(hb.select(some(2, 0.05, 30), 2, num_populations=[1, 2], plain=True).best.populations) == 1


@pytest.mark.slow
def test_known_groups_share_their_levels_and_get_their_own_rates():
    fit = hb.fit(some(0, 0.12) + some(1, 0.02), 2, groups=[50] * 15 + [5] * 15, plain=True)
    assert fit.converged and fit.gradient_check.passed and list(fit.groups) == [5, 50]
    assert fit.memberships[:, 1].tolist() == [1] * 15 + [0] * 15
    assert fit.groups[5].levels().upper == approx(fit.groups[50].levels().upper, abs=1e-3)
    for label, truth in ((5, 0.02), (50, 0.12)):
        rates = fit.groups[label].rates(confidence=0.99)
        assert rates.lower[0, 1] < truth < rates.upper[0, 1] < 5 * rates.lower[0, 1]
    assert "Group 50: 15 traces" in str(fit)
    decoded = fit.decode(some(2, 0.12, 4), groups=[50] * 4)
    assert_trees_close(decoded.prior, take_on_host(fit.prior, slice(1, 2)), 0, 0)
    for labels in (None, [7]):
        with pytest.raises(ValueError, match=r"has the groups \[5, 50\]"):
            fit.decode([two_levels()], groups=labels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_populations": 0}, "num_populations must be a whole number"),
        ({"num_populations": 4}, "3 traces cannot form 4"),
        ({"tied": True, "shared": True}, "none is learned"),
        ({"groups": [0, 1]}, "each of the 3 traces; got 2"),
        ({"groups": "abc"}, "must be a list"),
        ({"groups": [0, np.nan, 1]}, "Trace 1 has the group label nan"),
        ({"share": ["emission"]}, "there are none"),
        ({"num_populations": 2, "share": ["levels"]}, "names from initial"),
        ({"num_populations": 2, "share": ["initial", "transition", "emission"]}, "could not differ"),
        ({"outliers": 0.01}, "True or False"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.fit([two_levels(n) for n in range(3)], 2, plain=True, **options)
