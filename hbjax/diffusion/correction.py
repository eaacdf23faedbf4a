"""Coefficients and rates that allow for the error that two jumps share, and for switches within a frame.

The HMM leaves both out, and so misses brief visits and pulls the coefficients together. The fit is moved by
the distance between two maxima: that of the likelihood which it assumed, and that of the full one. Both are
taken with the same parameters for all tracks, so whatever else they miss cancels.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from hbjax.diffusion.filtering import Jumps, assumed_log_likelihood, full_log_likelihood
from hbjax.fitting.result import Fit
from hbjax.kinetics.rates import with_diagonal
from hbjax.results.population import Population
from hbjax.results.states import Measures

MAX_FRAMES, PIECE = 50_000, 25
"""The correction is measured on about this many jumps, in pieces of track no longer than this."""

NUM_STEPS = 2
"""Steps of Fisher scoring toward the full maximum. The two are close, so the first goes most of the way."""

MAX_STEP = 0.3
"""The most that one step moves the logarithm of a parameter."""

RIDGE = 10.0
"""The information that holds each logarithm in place. A jump that was hardly seen is then hardly moved."""

_NUDGE = 1e-5


def _pieces(jumps: Jumps) -> Jumps:
    """Short pieces of even length, so that the filter takes few steps on many tracks."""
    size = min(PIECE, jumps.shape[1])
    rows, frames = np.nonzero(~np.isnan(jumps[..., 0]))
    _, piece = np.unique(rows * jumps.shape[1] + frames // size, return_inverse=True)
    pieces = np.full((piece.max() + 1, size, jumps.shape[2]), np.nan)
    pieces[piece, frames % size] = jumps[rows, frames]
    return pieces[:: len(rows) // MAX_FRAMES + 1]


def _scaled(matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The transition matrix in which the odds of each jump against staying are multiplied by its factor."""
    return matrix * factors / np.sum(matrix * factors, -1, keepdims=True)


def _factors(population: Population, jumps: Jumps, dt: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """What the full likelihood does to each level, and to the odds of each jump."""
    states = population.states
    size = len(population.states.level)
    errors = np.full(len(jumps), min(error**2, dt * states.level[states.used].min()))

    def log_likelihoods(function: Callable, logs: Float[np.ndarray, "states+1 states"]) -> np.ndarray:
        """Row 0 moves the levels. The rest moves the jumps and, on its diagonal, the first state."""
        factors = np.exp(logs)
        transition = _scaled(states.transition_matrix, np.where(np.eye(size, dtype=bool), 1, factors[1:]))
        parts = (
            _scaled(states.occupancy, np.diag(factors[1:])),
            transition,
            2 * dt * states.level * factors[0],
        )
        return function(jumps, *(np.broadcast_to(part, (len(jumps), *part.shape)) for part in parts), errors)

    def newton_step(function: Callable, logs: np.ndarray) -> np.ndarray:
        here = log_likelihoods(function, logs)
        nudges = _NUDGE * np.eye(logs.size).reshape(-1, *logs.shape)
        scores = np.array([log_likelihoods(function, logs + nudge) - here for nudge in nudges]) / _NUDGE
        step = np.linalg.solve(scores @ scores.T + RIDGE * np.eye(logs.size), scores.sum(1))
        return (step / max(np.abs(step).max() / MAX_STEP, 1)).reshape(logs.shape)

    logs = np.zeros((size + 1, size))
    assumed = newton_step(assumed_log_likelihood, logs)
    for _ in range(NUM_STEPS):
        logs += newton_step(full_log_likelihood, logs)
    factors = np.exp(logs - assumed)
    return factors[0], np.where(np.eye(size, dtype=bool), 1, factors[1:])


def _moved(population: Population, levels: np.ndarray, odds: np.ndarray) -> Population:
    """With its spreads and its errors in proportion."""
    states = population.states
    identity = np.eye(len(levels))
    matrices = {
        name: _scaled(getattr(states, name), odds) for name in ("transition_matrix", "ensemble_matrix")
    }
    growth = {
        name: np.abs(matrix - identity) / (np.abs(getattr(states, name) - identity) + 1e-300)
        for name, matrix in matrices.items()
    }

    def stretched(changes: Measures) -> Measures:
        kinetics = {name: with_diagonal(getattr(changes, name) * factors) for name, factors in growth.items()}
        return changes._replace(level=changes.level * levels, **kinetics)

    errors = population._errors and population._errors.map(stretched)
    moved = dataclasses.replace(
        states,
        level=states.level * levels,
        spread=states.spread * levels,
        noise=states.noise * levels,
        transition_spread=states.transition_spread * growth["transition_matrix"],
        **matrices,
    )
    return dataclasses.replace(population, states=moved, _errors=errors)


def corrected(fit: Fit, jumps: Jumps, error: float) -> Fit:
    """The fit with the results of every population corrected. Its distributions stay as they are."""
    if not np.isfinite(fit.elbo) or fit.states.used.sum() < 2:
        return fit
    owners = fit.memberships.argmax(1)
    dt = fit.traces.dt or 1.0
    size = fit.num_states
    factors = [
        _factors(each, _pieces(jumps[owners == m]), dt, error)
        if each.used and np.any(owners == m)
        else (np.ones(size), np.ones((size, size)))
        for m, each in enumerate(fit.populations)
    ]

    moved = [_moved(population, *pair) for population, pair in zip(fit.populations, factors, strict=True)]

    def pool(whole: Population, parts: Sequence[Population]) -> Population:
        members = [moved.index(part) for part in parts]
        weights = fit.weights[members] + 1e-300
        return _moved(
            whole, *(np.average(np.array(part)[members], 0, weights) for part in zip(*factors, strict=True))
        )

    return fit._with_populations(moved, pool)
