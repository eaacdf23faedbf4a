import numpy as np
import pytest
from scipy import stats

from benchmarks.truth import molecules
from hbjax.kinetics.dwells import find_dwells
from hbjax.numerics.ragged import Ragged
from tests.oracles import approx


def small():
    paths = np.array([[0, 0, 1, 1, 1, 0, 0, 0, 0, 1], [1, 1, 1, 1, 1, 1, 0, 0, -1, -1], [0] * 10])
    values = paths + np.arange(10) / 100
    values[0, 3] = values[1, 2:5] = values[1, 8:] = values[2] = np.nan
    return find_dwells(np.ravel(paths), Ragged.of_rows(values), 2, 0.5, max_gap=2)


def test_ends_and_long_gaps_censor_and_short_gaps_do_not():
    dwells = small()
    rows = np.c_[dwells.trace, dwells.state, dwells.start, dwells.frames, dwells.previous, dwells.following]
    assert rows.tolist() == [
        [0, 0, 0, 2, -1, 1],
        [0, 1, 2, 3, 0, 0],
        [0, 0, 5, 4, 1, 1],
        [0, 1, 9, 1, 0, -1],
        [1, 1, 0, 2, -1, -1],
        [1, 1, 5, 1, -1, 0],
        [1, 0, 6, 2, 1, -1],
    ]
    assert dwells.signal == approx([0.005, 1.03, 0.065, 1.09, 1.005, 1.05, 0.065])
    assert dwells[~dwells.left_censored & ~dwells.right_censored].duration.tolist() == [1.5, 2.0]
    with pytest.raises(ValueError, match="from 0 to 1"):
        dwells.survival(2)


def test_jumps_are_counted_within_traces_only():
    assert small().transition_counts().tolist() == [[0, 2], [2, 0]]
    assert small().transition_density(bins=[-0.5, 0.5, 1.5]).counts.tolist() == [[0, 2], [2, 0]]
    assert small()[small().state == 0].transition_density(bins=4).counts.sum() == 0


def test_survival_is_unbiased_where_traces_are_no_longer_than_dwells():
    values, shares = molecules(
        np.random.default_rng(0), [[0, 0.04], [0.1, 0]], [0, 1], 0.1, [40] * 3000, blur=False
    )
    dwells = find_dwells(np.argmax(shares, -1).ravel(), Ragged.of_rows(values), 2, None)
    curve, staying = dwells.survival(0), 1 + 0.04 / 0.14 * np.expm1(-0.14)
    np.testing.assert_allclose(curve.probability[:30], staying ** np.arange(30), atol=0.025)
    assert curve.median == approx(np.log(0.5) / np.log(staying), abs=1.5)

    begun = dwells[(dwells.state == 0) & ~dwells.left_censored]
    assert np.mean(begun.frames[~begun.right_censored]) < 0.5 / (1 - staying)
    sample = stats.CensoredData.right_censored(begun.frames - begun.right_censored, begun.right_censored)
    np.testing.assert_allclose(curve.probability, stats.ecdf(sample).sf.evaluate(curve.time))
