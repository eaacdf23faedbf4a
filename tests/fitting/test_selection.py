import numpy as np
import pytest

import hbjax as hb
from benchmarks.selection import ensemble
from tests.oracles import approx, blocks, two_levels

pytestmark = pytest.mark.usefixtures("float32")

TINY = True


@pytest.mark.slow
def test_the_criterion_finds_the_true_number_where_the_bound_creeps_up():
    for seed in range(2):
        selection = hb.select(ensemble(2, seed), [3, 1, 2], dt=0.1)
        table = selection.table
        assert selection.best is selection.fits[1] and table["num_states"].tolist() == [1, 2, 3]
        assert table["elbo"][2] > table["elbo"][1] - 0.01
    assert table["num_parameters"].tolist() == [4, 14, 24]
    assert table["criterion"] == approx(table["elbo"] - np.array([4, 14, 24]) * np.log(32) / 2)
    high = np.mean(np.concatenate(selection.best.paths()))
    assert table["effective_states"][:2] == approx([1, high**-high * (1 - high) ** (high - 1)], abs=0.01)
    assert str(selection).splitlines()[4].endswith("best") and "Note" not in str(selection)
    short = hb.select(ensemble(3, 0), range(1, 4))
    assert short.best.num_states == 3 and "most states that were tried" in str(short)


@pytest.mark.slow
def test_skewed_noise_earns_a_state_and_the_fit_says_what_it_is():
    rng = np.random.default_rng(0)
    skewed = [rng.normal(blocks(128), 0.05) + blocks(128) * rng.exponential(0.1, 128) for _ in range(30)]
    assert "States 1 and 2 overlap and trade places" in hb.select(skewed, [2, 3]).best.notes[0]


@pytest.mark.parametrize(
    ("sizes", "message"), [([], "is empty"), ([0, 1], "whole number"), (2.5, "whole number")]
)
def test_sizes_that_cannot_be_tried_are_named(sizes, message):
    with pytest.raises(ValueError, match=message):
        hb.select([two_levels()], sizes)
