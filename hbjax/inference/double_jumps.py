"""What two jumps within one frame do to a fit with blur, which allows for one.

A visit that begins and ends within a frame leaves the states at its boundaries as they were, and the matrix
logarithm makes up for such unseen jumps. But if the visit is deep enough, the fit sees it, places it across a
boundary, and counts it. It would then be counted twice.

So each kind of double jump i -> j -> k is put between a frame in i and a frame in k, and the transitions that
the fit would count there are compared with those for the frame that it expects. The excess is taken out of
the transition matrix. This removes the bias to first order in the rates per frame.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.expectation import emission_model_of_one
from hbjax.families import NormalGamma
from hbjax.kinetics.miscounts import DoubleJumps
from hbjax.numerics.trees import take_on_host
from hbjax.results.draws import relative_spread
from hbjax.results.states import States
from hbjax.support.programs import COLD, program

NUM_POINTS = 512
"""Quasi-random points over the times of the jumps and the noise of the three frames."""

MAX_KINDS = 400
"""Only this many of the most frequent kinds of double jump are corrected for. Seven states have fewer."""


def _points() -> Float[np.ndarray, "5 points"]:
    """An evenly spread sequence in the unit cube: multiples of irrational numbers, modulo 1."""
    return (np.sqrt([2, 3, 5, 7, 11])[:, None] * (np.arange(NUM_POINTS) + 0.5)) % 1


@program(COLD)
def _log_weights(template: HMMDistribution, level: Array, noise: Array, frames: Array) -> Array:
    """Gaussian states of this level and noise stand in for those of any family."""
    sharp = dataclasses.replace(
        template, emission=NormalGamma.around(level, noise / 100, noise), clipping=None
    )
    return emission_model_of_one(sharp).log_weights(frames)


def _counted(
    transition: np.ndarray, logs: np.ndarray, first: int, last: int
) -> Float[np.ndarray, "states states"]:
    """The mean transitions in three frames with these log-weights, between two known states."""
    steps = np.log(transition + 1e-300)[..., None, None] + logs
    paths = steps[first, :, None, 0] + steps[:, :, 1] + steps[None, :, last, 2]
    counts = softmax(paths, (0, 1)).mean(-1)
    entering = counts.sum(1)
    leaving = counts.sum(0)
    counts[first] += entering
    counts[:, last] += leaving
    return counts


def _one_channel(states: States) -> tuple[np.ndarray, np.ndarray]:
    """The levels and the noises along the direction in which the levels differ most."""
    if states.level.ndim == 1:
        return states.level, states.noise
    unit = states.noise.mean(0)
    level = (states.level - states.level.mean(0)) / unit
    direction = np.linalg.svd(level)[2][0]
    return level @ direction, np.linalg.norm(states.noise / unit * direction, axis=1)


def _taken_for_noise(states: States, template: HMMDistribution, first: int, second: int) -> float:
    """The share of the brief visits from one state to another that a learned shape of the noise describes.

    Those are part of the model, so they cause no excess. A tail is made of such visits if it points to their
    level and is as common as they are. A rarer one holds only some, and a commoner one is mostly true noise.
    """
    if template.noise_shape is None:
        return 0.0
    shape = take_on_host(template.noise_shape, template.level_index[first])
    if shape.share * shape.offset * (states.level[second] - states.level[first]) <= 0:
        return 0.0
    visits = states.transition_matrix[first, second] * states.transition_matrix[second, first] / 2
    return float(min(shape.share / visits, visits / shape.share))


def double_jumps(states: States, template: HMMDistribution) -> DoubleJumps:
    """What each kind does among these states. `template` is the fit's model, in the same units."""
    transition = states.transition_matrix
    size = len(states.level)
    used = states.used
    jumps = transition * ~np.eye(size, dtype=bool) * np.outer(used, used)
    frequency = states.occupancy[:, None, None] * jumps[:, :, None] * jumps[None] / 2
    kinds = np.argsort(-frequency, None)[: min(np.count_nonzero(frequency), MAX_KINDS)]
    points = _points()
    identity = np.eye(size)
    # The times of the jumps as shares of the exposure. What happens after it is not seen.
    times = np.minimum(points[:2] / template.exposure, 1)
    early, late = np.sort(times, 0)
    one_of_each = np.unique(template.level_index, return_index=True)[1]
    level, noise = _one_channel(states)
    emission = [value[one_of_each].astype(template.dtype) for value in (level, noise)]

    def counted(first: int, last: int, time_in: Float[np.ndarray, "points states"]) -> np.ndarray:
        fractions = np.stack(np.broadcast_arrays(identity[first], time_in, identity[last]))
        frames = fractions @ level + np.sqrt(fractions @ noise**2) * ndtri(points[2:])
        logs = _log_weights(template, *emission, frames.ravel().astype(template.dtype))
        return _counted(transition, np.asarray(logs, float).reshape(size, size, 3, -1), first, last)

    triples = np.transpose(np.unravel_index(kinds, frequency.shape)).astype(np.int32)
    excess = np.zeros((len(triples), size, size))
    for of_triple, (i, j, k) in zip(excess, triples, strict=True):
        twice = counted(i, k, np.c_[early, late - early, 1 - late] @ identity[[i, j, k]])
        if transition[i, k] > 0:
            once = counted(i, k, np.c_[times[0], 1 - times[0]] @ identity[[i, k]])
        else:  # A scheme forbids the direct jump, so the fit had to count two.
            once = identity[[i, i, k]].T @ identity[[i, k, k]]
        of_triple[:] = (twice - once) * (1 - _taken_for_noise(states, template, i, j) if i == k else 1)
    return DoubleJumps(triples, excess)


def true_states(states: States, template: HMMDistribution) -> States:
    """The states with the true transition matrices, from those with the ones that the E-step counts."""
    jumps = double_jumps(states, template)
    counted = states.transition_matrix
    corrected = jumps.true(counted, states.occupancy)
    # The spread of each jump, and of leaving at all, stays the same fraction of its mean.
    spread = relative_spread(counted, states.transition_spread) * np.abs(corrected - np.eye(len(counted)))
    return dataclasses.replace(
        states,
        transition_matrix=corrected,
        transition_spread=spread,
        ensemble_matrix=jumps.true(states.ensemble_matrix, states.occupancy),
    )
