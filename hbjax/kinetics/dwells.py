"""Dwells along decoded paths: their table, their survival curves, and the density of their transitions."""

from __future__ import annotations

import dataclasses
from typing import Any, final

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from hbjax.numerics.ragged import Ragged

CENSORED = -1
"""The state before or after a dwell, where the recording does not show it."""

MAX_GAP = 5
"""A dwell goes on through this many missing frames. A longer gap could hide a jump, so it censors."""


@final
@dataclasses.dataclass(frozen=True)
class Survival:
    """The Kaplan-Meier survival curve of the dwell times in one state, as `Dwells.survival` gives it.

    Each array has an entry for each whole number of frames from 0.

    Attributes:
        time: the time in seconds, or in frames if there is no frame time.
        probability: the probability that a dwell lasts longer than that time.
        at_risk: how many dwells were seen to last at least that long.
    """

    time: Float[np.ndarray, " times"]
    probability: Float[np.ndarray, " times"]
    at_risk: Int[np.ndarray, " times"]

    @property
    def median(self) -> float:
        """The median dwell time, in the units of `time`, or NaN if too many dwells were censored to tell."""
        reached = self.time[self.probability <= 0.5]
        return float(reached[0]) if len(reached) else np.nan


@final
@dataclasses.dataclass(frozen=True)
class TransitionDensity:
    """A 2D histogram of the signal before and after each transition, for a transition density plot.

    Attributes:
        counts: the number of transitions from bin i of the signal to bin j, at `[i, j]` of `[bins, bins]`.
        edges: the edges of the bins on both axes, `[bins + 1]`, in the signal's units.
    """

    counts: Float[np.ndarray, "bins bins"]
    edges: Float[np.ndarray, " bins+1"]


@final
@dataclasses.dataclass(frozen=True)
class Dwells:
    """A table of dwells, the uninterrupted stays in one state, as `Fit.dwells` gives it.

    Each array is `[dwells]`, in the order of the traces and of time. Index the table to choose rows, as in
    `dwells[dwells.state == 0]`. A dwell is censored if its beginning or its end was not seen, at an end of
    the trace or at a long gap.

    Attributes:
        trace: the number of the dwell's trace, from 0.
        state: its state.
        start: its first frame, from 0.
        frames: its length in frames.
        previous: the state before it, or -1 if its beginning was not seen.
        following: the state after it, or -1 if its end was not seen.
        signal: the median of its observed frames, in the signal's units, or NaN if it has none.
        num_states: the number of states, K.
        dt: the frame time in seconds, or None if it is not known. If the traces differ in it, there is one
            for each dwell.
    """

    trace: Int[np.ndarray, " dwells"]
    state: Int[np.ndarray, " dwells"]
    start: Int[np.ndarray, " dwells"]
    frames: Int[np.ndarray, " dwells"]
    previous: Int[np.ndarray, " dwells"]
    following: Int[np.ndarray, " dwells"]
    signal: Float[np.ndarray, " dwells"]
    num_states: int
    dt: Any

    def __len__(self) -> int:
        return len(self.trace)

    def __getitem__(self, rows: ArrayLike | slice) -> Dwells:
        """Some of the rows, such as `dwells[dwells.trace < 10]`."""
        index = rows if isinstance(rows, slice) else np.atleast_1d(np.asarray(rows))
        columns: dict[str, Any] = {
            name: value[index] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return dataclasses.replace(self, **columns)

    @property
    def duration(self) -> Float[np.ndarray, " dwells"]:
        """The length of each dwell, `[dwells]`, in seconds, or in frames if there is no frame time.

        A censored dwell lasted at least this long.
        """
        return self.frames * (1.0 if self.dt is None else self.dt)

    @property
    def left_censored(self) -> Bool[np.ndarray, " dwells"]:
        """Whether each dwell's beginning was not seen, `[dwells]`."""
        return self.previous == CENSORED

    @property
    def right_censored(self) -> Bool[np.ndarray, " dwells"]:
        """Whether each dwell's end was not seen, `[dwells]`."""
        return self.following == CENSORED

    def survival(self, state: int) -> Survival:
        """Estimate the survival curve of the dwell times in one state, by the Kaplan-Meier method.

        Dwells whose beginning was not seen are left out. Those whose end was not seen count for as long as
        they were observed.

        Args:
            state: the state's number, from 0.

        Returns:
            A `Survival`, with the probability that a dwell lasts longer than each time.
        """
        if state not in range(self.num_states):
            raise ValueError(f"state must be from 0 to {self.num_states - 1}; got {state!r}.")
        chosen = self[(self.state == state) & ~self.left_censored]
        step = float(np.min(self.dt)) if len(self) and self.dt is not None else 1.0  # The shortest frames.
        # A dwell cut off in its nth frame had n - 1 chances to be seen ending.
        seen = chosen.duration * (1 - chosen.right_censored / chosen.frames)
        steps = np.round(seen / step).astype(int)
        opportunities = np.bincount(steps, minlength=1)
        ended = np.bincount(steps[~chosen.right_censored], minlength=len(opportunities))
        at_risk = np.cumsum(opportunities[::-1])[::-1]
        probability = np.cumprod(1 - ended / np.maximum(at_risk, 1))
        return Survival(np.arange(len(opportunities)) * step, probability, at_risk)

    def transition_counts(self) -> Int[np.ndarray, "states states"]:
        """Count the transitions between each pair of states.

        Returns:
            An integer array `[K, K]`, with the number from state i to state j at `[i, j]`.
        """
        jumps = (self.state * self.num_states + self.following)[~self.right_censored]
        return np.bincount(jumps, minlength=self.num_states**2).reshape(self.num_states, -1)

    def transition_density(self, *, bins: int | ArrayLike = 50) -> TransitionDensity:
        """Make a 2D histogram of the signal before each transition against the signal after it.

        Args:
            bins: the number of bins on each axis, or their edges in the signal's units.

        Returns:
            A `TransitionDensity`, in which each dwell is represented by its median signal.
        """
        joined = (self.trace[1:] == self.trace[:-1]) & (self.start[1:] == (self.start + self.frames)[:-1])
        before, after = self.signal[:-1], self.signal[1:]
        seen = joined & ~np.isnan(before + after)
        edges = np.histogram_bin_edges(np.append(before[seen], after[seen]), np.asarray(bins))
        return TransitionDensity(np.histogram2d(before[seen], after[seen], (edges, edges))[0], edges)


def _recorded(
    seen: Bool[np.ndarray, " cells"], inside: np.ndarray, max_gap: int
) -> Bool[np.ndarray, " cells"]:
    """The observed frames, and the short gaps between them. Cells that are not `inside` part the traces."""
    place = np.arange(len(seen))
    known = seen | ~inside
    last = np.maximum.accumulate(np.where(known, place, 0))
    upcoming = np.minimum.accumulate(np.where(known, place, place[-1])[::-1])[::-1]
    return seen[last] & seen[upcoming] & (upcoming - last - 1 <= max_gap)


def find_dwells(
    paths: Int[np.ndarray, " frames"],
    values: Ragged,
    num_states: int,
    dt: float | None,
    max_gap: int = MAX_GAP,
) -> Dwells:
    """The dwells of paths that lie end to end as `values` do, which are NaN at missing frames."""
    # One cell stands before each trace and after the last, so that no dwell runs on into the next trace.
    borders = np.append(values.starts, len(paths))
    signal = np.insert(values.flat.astype(float), borders, np.nan)
    inside = np.insert(np.ones(len(paths), bool), borders, False)
    flat = np.where(_recorded(~np.isnan(signal), inside, max_gap), np.insert(paths, borders, 0), CENSORED)
    changes = np.flatnonzero(np.diff(flat)) + 1
    real = flat[changes[:-1]] != CENSORED
    first, stop = changes[:-1][real], changes[1:][real]

    # Sorted by dwell and then by value, the medians can be read off by position.
    where = np.flatnonzero(~np.isnan(signal))
    dwell = np.searchsorted(first, where, "right") - 1
    ordered = np.append(signal[where][np.lexsort((signal[where], dwell))], np.nan)
    counts = np.bincount(dwell, minlength=len(first))
    offsets = np.cumsum(counts) - counts
    medians = np.where(
        counts > 0, (ordered[offsets + (counts - 1) // 2] + ordered[offsets + counts // 2]) / 2, np.nan
    )
    beginnings = np.flatnonzero(~inside) + 1
    trace = np.searchsorted(beginnings, first, "right") - 1
    return Dwells(
        trace,
        flat[first],
        first - beginnings[trace],
        stop - first,
        flat[first - 1],
        flat[stop],
        medians,
        num_states,
        dt,
    )
