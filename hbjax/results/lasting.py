"""Whether a fitted state is a state at all, or only a way to describe another state's noise.

A state earns its place by memory: being in it says something about the next frame. A part of the noise, such
as a skewed flank or a spike, is drawn afresh in every frame.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

from hbjax.results.states import States

OVERLAP = 3.0
"""Two states overlap if their levels are fewer than this many noises apart, by the noisier of the two."""

MIN_MEMORY = 0.2
"""Of two states that overlap, each must raise its own probability in the next frame by this much."""

SAME_FUTURE = 0.1
"""However far apart they lie, two states are one if the next state's probabilities differ by less in all."""

ONE_LEVEL = 1.0
"""Two states whose levels are closer than this many noises are on one level."""

OTHER_NOISE = 2.0
"""On one level, two states are still told apart if one has this many times the other's noise."""


def separations(states: States) -> Float[np.ndarray, "states states"]:
    """The distance between each two levels, in the larger of their noises."""
    level, noise = (part.reshape(len(part), -1) for part in (states.level, states.noise))
    return np.linalg.norm((level[:, None] - level[None]) / np.maximum(noise[:, None], noise[None]), axis=-1)


def _memory(states: States, first: int, second: int) -> float:
    """Within this pair of states, how much likelier `first` is after itself than after `second`."""
    block = states.transition_matrix[np.ix_([first, second], [first, second])] + 1e-30
    return float(block[0, 0] / block[0].sum() - block[1, 0] / block[1].sum())


def _pairs(states: States, level_index: Int[np.ndarray, " states"]) -> list[tuple[int, int]]:
    """Of the states in use, the rarer first. Those that a scheme puts on one level are taken on trust."""
    used = sorted(np.flatnonzero(states.used).tolist(), key=lambda state: states.frames[state])
    return [(i, j) for i, j in itertools.combinations(used, 2) if level_index[i] != level_index[j]]


def fleeting_state(states: States, level_index: Int[np.ndarray, " states"]) -> int | None:
    """A state that does not last, and so is a part of another's noise, if there is one."""
    distances, matrix = separations(states), states.transition_matrix
    for minor, major in _pairs(states, level_index):
        same_future = np.abs(matrix[minor] - matrix[major]).sum() / 2 < SAME_FUTURE
        if same_future or (distances[minor, major] < OVERLAP and _memory(states, minor, major) < MIN_MEMORY):
            return minor
    return None


def flaw(states: States, level_index: Int[np.ndarray, " states"]) -> str | None:
    """Why one of the states in use does not count, or None if all do."""
    if (state := fleeting_state(states, level_index)) is not None:
        return f"state {state} does not last"
    distances = separations(states)
    for i, j in _pairs(states, level_index):
        noise_ratio = np.exp(np.abs(np.log(states.noise[i] / states.noise[j])).max())
        if distances[i, j] < ONE_LEVEL and noise_ratio < OTHER_NOISE:
            return f"states {min(i, j)} and {max(i, j)} are on one level"
    return None
