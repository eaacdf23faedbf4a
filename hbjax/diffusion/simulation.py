"""Tracks of particles that diffuse, switch state, blink, and leave the focal depth."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from hbjax.diffusion.tracks import Tracks
from hbjax.numerics.trees import as_key
from hbjax.support.checks import check_quantity, check_whole_number

__all__ = ["simulate_tracks"]


class TrackSimulation(NamedTuple):
    """Simulated tracks, with their true states.

    Attributes:
        tracks: the `hb.Tracks`.
        states: the true state at each spot, `[spots]`, in the order of `tracks.positions`.
    """

    tracks: Tracks
    states: Int[np.ndarray, " spots"]


def _choose(rng: np.random.Generator, odds: Float[np.ndarray, "draws states"]) -> Int[np.ndarray, " draws"]:
    below = np.cumsum(odds, 1)
    return np.sum(below < rng.random((len(odds), 1)) * below[:, -1:], 1)


def _one_frame(
    rng: np.random.Generator, state: np.ndarray, diffusion: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """Each particle's mean coefficient over a frame. `rates` are per frame, and `state` moves on in place."""
    mean = np.zeros(len(state))
    left = np.ones(len(state))
    while len(moving := np.flatnonzero(left > 0)):
        with np.errstate(divide="ignore"):
            stay = np.minimum(rng.exponential(size=len(moving)) / rates[state[moving]].sum(1), left[moving])
        mean[moving] += stay * diffusion[state[moving]]
        left[moving] -= stay
        state[left > 0] = _choose(rng, rates[state[left > 0]])
    return mean


def simulate_tracks(
    diffusion: ArrayLike,
    occupancy: ArrayLike,
    num_particles: int,
    num_frames: int | Int[ArrayLike, " particles"],
    *,
    dt: float,
    localization_error: float,
    rates: ArrayLike | None = None,
    dimensions: int = 2,
    blinking: float = 0.0,
    focal_depth: float | None = None,
    key: int | PRNGKeyArray = 0,
) -> TrackSimulation:
    """Simulate the tracks of particles that diffuse freely, and may switch between K states.

    Motion and switching are in continuous time. Each frame sees an instant, so there is no motion blur.

    Args:
        diffusion: each state's diffusion coefficient, `[K]`, in µm²/s.
        occupancy: the probability that a particle starts in each state, `[K]`.
        num_particles: how many particles to simulate.
        num_frames: how many frames a particle lasts; one number for all, or `[num_particles]`.
        dt: the frame time, in seconds.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        rates: the rate of switching from state i to state j, `[K, K]`, per second. The diagonal is ignored.
            None means that particles keep their state.
        dimensions: how many coordinates a position has.
        blinking: the probability that a spot is missed, which leaves a gap.
        focal_depth: the thickness of the focal slice, in µm. Particles then move in a layer ten times as
            thick, and each visit to the slice is a track. None keeps them all in focus.
        key: an integer seed or a JAX random key.

    Returns:
        A named tuple of `tracks`, the `hb.Tracks`, and `states`, the true state at each of their spots,
        `[spots]`.

    Example:
        The mean squared jump along one axis is `2 D dt`:

        >>> import numpy as np
        >>> import hbjax as hb
        >>> tracks, states = hb.simulate_tracks([2.0], [1.0], 100, 51, dt=0.01, localization_error=0)
        >>> print(tracks)
        100 tracks, 5,000 jumps in 2 dimensions, frames of 0.01 s
        >>> jumps = np.diff(tracks.to_list(), axis=1)
        >>> round(float(np.mean(jumps**2)) / (2 * tracks.dt))
        2
    """
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    coefficients = np.ravel(diffusion)
    shares = np.ravel(occupancy)
    dt = check_quantity("dt", "the frame time", dt)
    size = len(coefficients)
    count = check_whole_number("num_particles", num_particles, 1)
    transition = np.zeros((size, size)) if rates is None else np.asarray(rates, float)
    if shares.shape != (size,) or transition.shape != (size, size):
        raise ValueError(f"For {size} coefficients, occupancy must be [{size}] and rates [{size}, {size}].")
    transition = transition * (1 - np.eye(size)) * dt
    lengths = np.broadcast_to(num_frames, count)
    if (
        not all(np.all((part >= 0) & (part < np.inf)) for part in (coefficients, shares, transition))
        or not shares.any()
    ):
        raise ValueError("diffusion, occupancy and rates must be finite, and none negative.")
    if lengths.dtype.kind not in "iu" or lengths.min() < 1 or not 0 <= blinking < 1:
        raise ValueError(
            "num_frames must be whole numbers of at least 1, and blinking a probability below 1."
        )
    error = check_quantity("localization_error", "in micrometres", localization_error, zero=True)
    depth = None if focal_depth is None else check_quantity("focal_depth", "in micrometres", focal_depth)

    state = _choose(rng, np.tile(shares, (count, 1)))
    particle = np.arange(count)
    spots = []
    place = np.zeros((count, check_whole_number("dimensions", dimensions, 1) + 1))
    visits = np.zeros(count, int)
    place[:, -1] = rng.uniform(0, 10 * (depth or 0), count)
    for frame in range(lengths.max()):
        alive = lengths[particle] > frame
        state, particle, place, visits = state[alive], particle[alive], place[alive], visits[alive]
        inside = place[:, -1] % (10 * depth) < depth if depth else np.ones(len(place), bool)
        visits += ~inside
        seen = inside & (rng.random(len(place)) >= blinking)
        spots.append(
            (
                (particle * lengths.max() + visits)[seen],
                np.full(seen.sum(), frame),
                place[seen, :-1],
                state[seen],
            )
        )
        place += np.sqrt(2 * dt * _one_frame(rng, state, coefficients, transition))[:, None] * rng.normal(
            size=place.shape
        )
    ids, frames, positions, states = map(np.concatenate, zip(*spots, strict=True))
    order = np.lexsort((frames, ids))
    positions = positions + error * rng.normal(size=positions.shape)
    ids = np.unique(ids, return_inverse=True)[1]
    return TrackSimulation(Tracks(ids[order], frames[order], positions[order], dt), states[order])
