import numpy as np
import pytest

import hbjax as hb
from tests.oracles import simple_prior, two_levels


def test_a_chain_links_neighbours_and_may_read_the_same_backwards():
    chain = hb.Scheme.chain([1, 0, 0, 1])
    assert chain.allowed[1].tolist() == [True, True, True, False]
    assert [order.tolist() for order in chain._symmetries()] == [[0, 1, 2, 3], [3, 2, 1, 0]]
    assert len(list(hb.Scheme([1, 0, 0, 1])._symmetries())) == 4
    assert hb.Scheme.chain(3) == hb.Scheme(allowed=[[0, 1, 0], [1, 0, 1], [0, 1, 0]]) != hb.Scheme([0, 1, 2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs levels, allowed, or both"),
        ({"levels": [0.2, 0.7]}, "the number of its level"),
        ({"levels": [1, 2]}, "counting from 0"),
        ({"levels": [0, 0]}, "same level"),
        ({"levels": [0, 1], "allowed": np.ones((3, 3))}, "2 x 2 table"),
        ({"allowed": [(0, 1), (1, 2)]}, "True and False"),
    ],
)
def test_what_is_no_scheme_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        hb.Scheme(**arguments)


def test_a_scheme_must_agree_with_the_other_options(float32):
    traces, one_way = [two_levels()], hb.Scheme(allowed=[[0, 1], [0, 0]])
    with pytest.raises(ValueError, match="scheme has 3 states but num_states is 2"):
        hb.fit(traces, 2, scheme=hb.Scheme.chain(3), plain=True)
    with pytest.raises(ValueError, match="other shared levels or forbidden transitions"):
        hb.fit(traces, 2, scheme=one_way, prior=simple_prior(), plain=True)
    with pytest.raises(TypeError, match=r"must be an hb\.Scheme"):
        hb.fit(traces, 2, scheme="chain", plain=True)
    with pytest.raises(ValueError, match="scheme fixes the number of states"):
        hb.select(traces, scheme=one_way, plain=True)


def test_a_forbidden_jump_has_no_rate_and_data_that_need_it_get_a_note(float32):
    rng, one_way = np.random.default_rng(0), hb.Scheme(allowed=[[0, 0], [1, 0]])
    falling = [rng.normal(np.arange(100) < 30 + 2 * n, 0.1) for n in range(20)]
    fit = hb.fit(falling, 2, scheme=one_way, plain=True)
    assert fit.converged and fit.gradient_check.passed and fit.scheme == one_way
    assert fit.rates().upper[0, 1] == 0 and fit.lifetimes().value[0] == np.inf
    assert fit.lifetimes().lower[1] < 49 < fit.lifetimes().upper[1] and "0 to 1 " not in str(fit)
    falling[0][70:] += 1
    assert "1 jump that the scheme forbids" in " ".join(hb.fit(falling, 2, scheme=one_way, plain=True).notes)
