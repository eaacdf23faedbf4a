"""Paths in continuous time, for simulating frames that average over any number of jumps."""

import numpy as np
from jaxtyping import Float


def time_in_states(
    rng: np.random.Generator,
    rates: Float[np.ndarray, "traces states states"],
    initial: Float[np.ndarray, "traces states"],
    num_frames: int,
) -> Float[np.ndarray, "traces frames states"]:
    """The fraction of each frame that a random path spends in each state, for rates per frame."""
    count, size = initial.shape
    state = np.argmin(rng.exponential(size=initial.shape) / (initial + 1e-300), 1)
    trace, time = np.arange(count), np.zeros(count)
    # A change of state at time t changes the frame around t by a part, and all later frames wholly.
    steps = np.zeros((count, num_frames + 1, size))
    steps[trace, 0, state] = 1
    between = rates * (1 - np.eye(size)) + 1e-300
    while len(trace):
        waits = rng.exponential(size=(len(trace), size)) / between[trace, state]
        time, following = time + waits.min(1), waits.argmin(1)
        trace, time, state, following = (part[time < num_frames] for part in (trace, time, state, following))
        frame, part = np.divmod(time, 1)
        for offset, share in (0, 1 - part), (1, part):
            steps[trace, frame.astype(int) + offset, following] += share
            steps[trace, frame.astype(int) + offset, state] -= share
        state = following
    return np.clip(np.cumsum(steps[:, :-1], 1), 0, 1)
