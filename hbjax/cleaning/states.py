"""The hidden Markov model of the photophysics, and each molecule's best path through it.

A state allows a range of intensities and not one level, since FRET changes and molecules differ. A frame's
log-weight is that of a normal noise about the nearest point of the range, with limits that keep a spike from
counting for much.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbjax.chains import viterbi
from hbjax.cleaning.averages import Channel, Frames
from hbjax.support.devices import host_device, running_on

MAX_FOR, MAX_AGAINST = 3.5, 12.0
"""The most nats by which one frame can speak for a dye being lit, and against it. Noise is skewed upward."""


class State(enum.IntEnum):
    """A dark donor leaves both channels dark. Nothing leads back from a bleached dye."""

    BOTH_LIT = 0
    ACCEPTOR_BLINKS = 1
    DONOR_BLINKS = 2
    ACCEPTOR_BLEACHED = 3
    LONE_DONOR_BLINKS = 4
    BLEACHED = 5


_NEVER = 1e4
"""The cost of a step that cannot happen."""
_START_COSTS = np.array([0, 5, 4, 3, 7, 3], np.float32)
"""Minus the log probability of starting in each state."""

_COSTS = np.array(
    [
        [0, 6, 6, 5, _NEVER, 5],
        [2, 0.04, 5, _NEVER, _NEVER, _NEVER],
        [2, 5, 0.04, _NEVER, _NEVER, _NEVER],
        [_NEVER, _NEVER, _NEVER, 0, 6, 4],
        [_NEVER, _NEVER, _NEVER, 2, 0.04, _NEVER],
        [_NEVER, _NEVER, _NEVER, _NEVER, _NEVER, 0],
    ],
    np.float32,
)
"""Minus the log probability of each transition, with row = from. A blink lasts about 25 frames."""


class Paths(NamedTuple):
    """The state of each frame, or -1 where nothing was recorded."""

    states: Int[np.ndarray, "traces frames"]

    @property
    def fret(self) -> Frames:
        return self.states == State.BOTH_LIT

    @property
    def donor_only(self) -> Frames:
        return (self.states == State.ACCEPTOR_BLINKS) | (self.states == State.ACCEPTOR_BLEACHED)

    @property
    def lit(self) -> Frames:
        return self.fret | self.donor_only

    @property
    def dark(self) -> Frames:
        return (self.states >= 0) & ~self.lit


def odds_of_light(signal: Channel, level: np.ndarray, noise: np.ndarray) -> Channel:
    """The log odds that the mean is at least `level`, and not zero or less. A vector is by trace."""
    level, noise = (
        (array[:, None] if array.ndim == 1 else array).astype(np.float32) for array in (level, noise)
    )
    odds = (np.maximum(signal, 0) ** 2 - np.maximum(level - signal, 0) ** 2) / (2 * noise**2)
    return np.clip(odds, -MAX_AGAINST, MAX_FOR)


@jax.jit
def _best_states(
    donor_odds: Float[Array, "traces frames"],
    acceptor_odds: Float[Array, "traces frames"],
    lengths: Int[Array, " traces"],
    costs: Float[Array, "states states"],
) -> Int[Array, "traces frames"]:
    def one(donor: Array, acceptor: Array, length: Array) -> Array:
        both = donor + jnp.minimum(acceptor, 0)
        alone = donor - jnp.maximum(acceptor, 0)
        dark = 0 * donor
        weights = jnp.stack([both, alone, dark, alone, dark, dark], 1)
        return viterbi(-_START_COSTS, -costs, weights, None, length).astype(np.int8)

    return jax.vmap(one)(donor_odds, acceptor_odds, lengths)


def best_paths(
    donor_odds: Channel, acceptor_odds: Channel, seen: Frames, lengths: np.ndarray, binding: bool
) -> Paths:
    """In a binding assay, a spot may stay dark for any time and still light up again."""
    costs = _COSTS * (1 - np.eye(len(State), dtype=np.float32)) if binding else _COSTS
    odds = (
        np.where(seen, np.nan_to_num(of_dye), 0).astype(np.float32) for of_dye in (donor_odds, acceptor_odds)
    )
    with running_on(host_device()):  # A scan over frames is serial, and a GPU is slow at it.
        return Paths(np.where(seen, _best_states(*odds, lengths.astype(np.int32), costs), np.int8(-1)))
