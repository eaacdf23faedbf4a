import numpy as np
import pytest

from benchmarks.truth import molecules, with_wild_values
from hbjax.fitting.diagnosis import shows_blur
from hbjax.numerics.ragged import Ragged

CASES = {
    "two states": ([[0, 0.05], [0.08, 0]], [0.3, 0.7], 0.08),
    "a short-lived middle state": ([[0, 0.05, 0], [0.4, 0, 0.4], [0, 0.05, 0]], [0.2, 0.5, 0.8], 0.04),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("blur", [False, True])
def test_blur_is_seen_where_there_is_blur_and_nowhere_else(name, blur):
    rates, levels, noise = CASES[name]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        traces, _ = molecules(rng, rates, levels, noise, [300] * 60, blur=blur)
        values = np.array(with_wild_values(rng, traces, 0.002, -50, 50))
        values[:, 100:110] = np.nan
        assert (
            shows_blur(
                Ragged.of_rows(values), np.tile(levels[::-1], (60, 1)), np.full((60, len(levels)), noise)
            )
            == blur
        )


@pytest.mark.parametrize("num_frames", [1, 3, 5])
def test_traces_too_short_to_tell(num_frames):
    assert not shows_blur(
        Ragged.of_rows(np.zeros((2, num_frames))), np.array([[0.0, 1.0]] * 2), np.full((2, 2), 0.1)
    )
