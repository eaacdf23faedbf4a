"""What a fit says about each state, for the whole ensemble or for one population of it.

A `Snapshot` is an estimate as NumPy arrays. A `Viewpoint` reads one population's `States` off it.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hbjax.ensemble import HMMDistribution
from hbjax.kinetics.rates import pooling_factors
from hbjax.numerics.trees import align, take_on_host

PerLevel = Float[np.ndarray, "chains levels ..."]


class Snapshot(NamedTuple):
    """What each chain and its prior look like, in standard units and in float64.

    Attributes:
        memberships: how much each chain counts. An empty trace counts for nothing.
        state_frames, frames: the expected frames in each state and on each level, missing ones included.
        counts: the expected transitions.
        transition, prior_transition: the concentrations of the transitions.
        level, noise: of the posterior.
        prior_level, prior_spread, prior_noise: of the chain's prior.
    """

    memberships: Float[np.ndarray, " chains"]
    state_frames: Float[np.ndarray, "chains states"]
    frames: Float[np.ndarray, "chains levels"]
    counts: Float[np.ndarray, "chains states states"]
    transition: Float[np.ndarray, "chains states states"]
    prior_transition: Float[np.ndarray, "chains states states"]
    level: PerLevel
    noise: PerLevel
    prior_level: PerLevel
    prior_spread: PerLevel
    prior_noise: PerLevel

    def averages(self, weights: Float[np.ndarray, " chains"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chains' mean level, its standard deviation, and their noise, weighted also by frames."""
        fractions = align(weights[:, None] * self.frames + 1e-30, self.level)
        fractions /= fractions.sum(0)
        level = np.sum(fractions * self.level, 0)
        spread, noise = np.sqrt(np.sum(fractions * np.square([self.level - level, self.noise]), 1))
        return level, np.where(np.ptp(self.level, 0) > 0, spread, 0), noise


MIN_FRAMES = 0.5
"""A state in which the whole ensemble is expected to spend fewer frames than this is unused."""

FEW_FRAMES = 3.0
"""In the mean level, a molecule with this many frames in the state counts half. One that never visits the
state has no level of its own, and all that stay there for long count alike."""

MIN_DETECTED_SPREAD = 0.1
"""A learned spread is reported as zero when the traces' own estimates vary by less than this
fraction of it. It is then far below what one trace can resolve, and is heading for the cap."""


@dataclasses.dataclass(frozen=True)
class States:
    """The estimates for each state, with no intervals, as `Fit.states` gives them.

    A spread is a standard deviation between molecules, and not an error bar. If the signal has several
    channels, `level`, `spread` and `noise` have a last axis of channels.

    Attributes:
        level: the mean over molecules of the signal in each state, `[K]`, in the signal's units.
        spread: the spread of that level, `[K]`, in the signal's units. It is zero if no variation was
            detected.
        noise: the standard deviation of a frame about its own trace's level, `[K]`, in the signal's units.
        frames: the expected number of frames in each state, `[K]`, over all traces.
        transition_matrix: the mean over molecules of the probability that state i is followed by state j one
            frame later, at `[i, j]` of `[K, K]`.
        transition_spread: the spread of those probabilities, `[K, K]`. It is zero if no variation was
            detected.
        ensemble_matrix: the share of all frames in state i that state j follows, `[K, K]`. A molecule counts
            by its time in the state, with an allowance for the jumps that fast ones hide between two frames.
            `Fit.rates` comes from this matrix.
    """

    level: Float[np.ndarray, "states ..."]
    spread: Float[np.ndarray, "states ..."]
    noise: Float[np.ndarray, "states ..."]
    frames: Float[np.ndarray, " states"]
    transition_matrix: Float[np.ndarray, "states states"]
    transition_spread: Float[np.ndarray, "states states"]
    ensemble_matrix: Float[np.ndarray, "states states"]

    @property
    def occupancy(self) -> Float[np.ndarray, " states"]:
        """The fraction of all frames that is spent in each state, `[K]`."""
        return self.frames / self.frames.sum()

    @property
    def used(self) -> Bool[np.ndarray, " states"]:
        """Whether each state holds at least half a frame, `[K]`. If not, its other entries mean nothing."""
        return self.frames >= MIN_FRAMES

    @property
    def effective_number(self) -> float:
        """The effective number of states, which is the exponential of the entropy of the occupancies.

        It is K if all states are equally occupied, and an almost empty state adds almost nothing.
        """
        fractions = self.occupancy[self.occupancy > 0]
        return float(np.exp(-fractions @ np.log(fractions)))

    def _with_shape(self, priors: HMMDistribution, scale: Any = 1.0) -> States:
        """From the noise of each state's core to the whole standard deviation.

        `priors` is a batch, and `scale` leads from its units to those of these states.
        """
        if priors.noise_shape is None:
            return self
        shape = take_on_host(priors.noise_shape, (0, priors.level_index))
        return dataclasses.replace(self, noise=scale * np.asarray(shape.deviation(self.noise / scale), float))


class Measures(NamedTuple):
    """The results that get intervals, or with a leading axis, changes in them."""

    level: Any
    occupancy: Any
    transition_matrix: Any
    weight: Any
    ensemble_matrix: Any


@dataclasses.dataclass(frozen=True)
class Viewpoint:
    """How to read one population, or the whole ensemble, off a `Snapshot`.

    Attributes:
        members: the chains that belong to it.
        level_index: each state's level.
        shift, scale: the way back to the user's units.
        learned: read the mean transitions, the noises and the spreads off the priors, and not the posteriors.
        alike: whether all molecules of a population have the same parameters.
        populations: each chain's.
    """

    members: Bool[np.ndarray, " chains"]
    level_index: Int[np.ndarray, " states"]
    shift: np.ndarray
    scale: np.ndarray
    learned: bool
    alike: bool
    populations: Int[np.ndarray, " chains"]

    def _weights(self, now: Snapshot) -> Float[np.ndarray, " chains"]:
        return self.members * (now.memberships + 1e-30)

    def _row_weights(self, now: Snapshot) -> Float[np.ndarray, "chains states states"]:
        """A population says nothing of the way out of a state that it never visits."""
        members = np.eye(self.populations.max() + 1)[self.populations]
        frames = members @ (members.T @ (now.memberships[:, None] * now.state_frames))
        is_known = (frames >= FEW_FRAMES) + 1e-9
        return np.broadcast_to((self._weights(now)[:, None] * is_known)[..., None], now.counts.shape)

    def ratios(self, now: Snapshot) -> Measures:
        """Each measure as a numerator and a denominator with a term for each chain."""
        weights = self._weights(now)
        rows = weights[:, None]
        tables = weights[:, None, None]
        # A prior's own mean would not do, since it favours the molecules with the least noise.
        level = now.prior_level if self.learned and self.alike else now.level
        level = self.shift + self.scale * level[:, self.level_index]
        on_level = now.frames[:, self.level_index]
        has_visited = 1.0 if self.alike else on_level / (on_level + FEW_FRAMES) + 1e-30
        fractions = align(rows * has_visited * np.ones_like(on_level), level)
        mean_matrices = _normalized(now.prior_transition)
        by_molecule = (tables if self.alike else self._row_weights(now)) * (
            mean_matrices if self.learned else now.counts + now.prior_transition / weights.sum()
        )
        # The priors give a row to a state that nothing visits.
        by_time = by_molecule if self.alike else tables * (now.counts + 1e-9 * mean_matrices)
        frames = rows * (now.state_frames + 1e-30)
        if not self.alike:
            by_time = by_time * pooling_factors(_normalized(now.transition), frames)
        return Measures(
            level=(fractions * level, fractions),
            occupancy=(frames, frames.sum(1, keepdims=True)),
            transition_matrix=(by_molecule, by_molecule.sum(2, keepdims=True)),
            weight=(weights, now.memberships),
            ensemble_matrix=(by_time, by_time.sum(2, keepdims=True)),
        )

    def measures(self, now: Snapshot) -> Measures:
        """The values of the `ratios`."""
        return Measures(*(top.sum(0) / bottom.sum(0) for top, bottom in self.ratios(now)))

    def states(self, now: Snapshot) -> States:
        """The table of states."""
        weights = self._weights(now)
        measures = self.measures(now)
        _, spread, noise = now.averages(weights)
        own_matrices = _normalized(now.transition)
        if self.learned:
            noise = np.sqrt(np.average(now.prior_noise**2, 0, weights))
            fractions = np.broadcast_to(
                align(weights[:, None] * (now.frames + 1e-30), now.level), now.level.shape
            )
            spread = _learned_spread(now.level, now.prior_level, now.prior_spread**2, weights, fractions)
            mean = _normalized(now.prior_transition)
            variance = mean * (1 - mean) / (now.prior_transition.sum(2, keepdims=True) + 1)
            by_row = self._row_weights(now)
            transition_spread = _learned_spread(own_matrices, mean, variance, by_row, by_row)
        else:
            transition_spread = _deviation(own_matrices, weights)
        spread, noise = (self.scale * value[self.level_index] for value in (spread, noise))
        frames = weights @ (now.state_frames + 1e-30)
        kinetics = measures.transition_matrix, transition_spread, measures.ensemble_matrix
        return States(measures.level, spread, noise, frames, *kinetics)


def _normalized(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(-1, keepdims=True)


def _deviation(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted standard deviation over chains, and exactly zero if they all agree."""
    offsets = values - values[np.argmax(weights.reshape(len(values), -1).sum(1))]
    return np.sqrt(np.average((offsets - np.average(offsets, 0, weights)) ** 2, 0, weights))


def _learned_spread(
    estimates: np.ndarray, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, fractions: np.ndarray
) -> np.ndarray:
    """The priors' spread where the posteriors bear it out, together with that between the priors."""
    within = np.average(variance, 0, weights)
    detected = np.average((estimates - mean) ** 2, 0, fractions) > MIN_DETECTED_SPREAD**2 * within
    return np.sqrt(np.where(detected, within, 0) + _deviation(mean, weights) ** 2)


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
    distances = separations(states)
    matrix = states.transition_matrix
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
