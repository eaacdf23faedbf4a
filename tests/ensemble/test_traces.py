import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbjax as hb


def test_ragged_arrays_come_back_as_they_went_in():
    arrays = [[1.0, np.nan, 3.0, np.nan], [], np.ma.array([4, 5], mask=[True, False])]
    traces = hb.Traces.from_list(arrays, dt=0.1, names="abc")
    assert (len(traces), traces.dt, traces.names, traces.lengths.tolist()) == (
        3,
        0.1,
        ("a", "b", "c"),
        [4, 0, 2],
    )
    assert traces.mask.tolist() == [[True, False, True, False], [False] * 4, [False, True, False, False]]
    for found, expected in zip(traces.to_list(), [arrays[0], [], [np.nan, 5]], strict=True):
        np.testing.assert_array_equal(found, expected)


def test_an_array_padded_with_nan_ends_at_its_last_observation_inside_jit_too():
    values = jnp.array([[1.0, jnp.nan, 2.0, jnp.nan], [jnp.nan] * 4])
    for traces in (hb.Traces(values), jax.jit(hb.Traces)(values)):
        assert traces.lengths.tolist() == [3, 0]
        assert traces.mask[0].tolist() == [True, False, True, False]


def test_the_type_follows_the_input():
    assert hb.Traces.from_list([np.ones(2, "float32")]).values.dtype == "float32"
    assert hb.Traces.from_list([np.ones(2, "int16")]).values.dtype == "float64"


def test_a_signal_that_float32_would_erase_warns(float32):
    with pytest.warns(UserWarning, match="Subtract the offset"):
        hb.Traces.from_list([1e9 + np.arange(5.0)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hb.Traces.from_list([]), "no traces"),
        (lambda: hb.Traces.from_list([1.0, 2.0]), r"single number.*pass \[y\]"),
        (lambda: hb.Traces.from_list([[1.0], ["a"]]), "Trace 1 is not an array of real numbers"),
        (lambda: hb.Traces.from_list([[1j]]), "real numbers"),
        (lambda: hb.Traces.from_list([[1.0], [[1.0, 2.0]]]), "differ only in their first axis"),
        (lambda: hb.Traces.from_list([[1.0], [0.0, np.inf]]), "Trace 1 is infinite .* frame 1"),
        (lambda: hb.Traces.from_list([[1.0]], dt=0), "dt is the frame time"),
        (lambda: hb.Traces.from_list([[1.0]], names="ab"), "1 traces but 2 names"),
        (lambda: hb.Traces(np.ones(3)), "from_list"),
        (lambda: hb.Traces([[1.0], [1.0, 2.0]]), "from_list takes unequal lengths"),
        (lambda: hb.Traces(np.ones((2, 3)), np.ones((3, 2))), r"mask must have shape \(2, 3\)"),
        (lambda: hb.Traces(np.ones((2, 3)), None, [1, 4]), "from 0 to 3"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
