"""What a matrix of rates predicts. Rates are `[K, K]`, with rows that sum to zero."""

import itertools

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from hbjax.kinetics.scheme import Scheme

Matrix = Float[np.ndarray, "states states"]


def with_diagonal(rates: Float[np.ndarray, "*batch states states"]) -> np.ndarray:
    """The rates between states, with the diagonal that makes each row sum to zero."""
    identity = np.eye(rates.shape[-1])
    between = rates * (1 - identity)
    return between - identity * between.sum(-1, keepdims=True)


def equilibrium(rates: Matrix) -> Float[np.ndarray, " states"]:
    """The long-run occupancies."""
    size = len(rates)
    system = np.vstack([rates.T / max(np.abs(rates).max(), 1e-300), np.ones(size)])
    return np.maximum(np.linalg.lstsq(system, np.eye(size + 1)[-1], rcond=None)[0], 1e-12)


def relaxation_times(rates: Matrix) -> Float[np.ndarray, " states-1"]:
    """The time constants with which a disturbed ensemble returns to equilibrium, from short to long."""
    return 1 / np.maximum(-np.sort(np.linalg.eigvals(rates).real)[:-1], 1e-300)


def level_occupancies(rates: Matrix, levels: Int[np.ndarray, " states"]) -> Float[np.ndarray, " levels"]:
    """The fraction of the time spent on each level."""
    return np.bincount(levels, equilibrium(rates))


def level_lifetimes(rates: Matrix, levels: Int[np.ndarray, " states"]) -> Float[np.ndarray, " levels"]:
    """The mean time from arriving on a level until leaving it."""
    leaving = equilibrium(rates) * np.sum(rates * np.not_equal.outer(levels, levels), 1)
    return level_occupancies(rates, levels) / np.maximum(np.bincount(levels, leaving), 1e-300)


def level_survival(
    rates: Matrix, levels: Int[np.ndarray, " states"], level: int, num_frames: int
) -> Float[np.ndarray, " num_frames"]:
    """The probability that a dwell on a level lasts longer than 0, 1, ... frames, for rates per frame."""
    on, transition = levels == level, scipy.linalg.expm(rates)
    staying, curve = equilibrium(rates)[~on] @ transition[~on][:, on], []
    for _ in range(num_frames):
        curve.append(staying.sum())
        staying = staying @ transition[on][:, on]
    return np.array(curve) / (curve[0] or np.nan)


def describe_jumps(scheme: Scheme) -> str:
    """Such as "0-1,1to2", as the option `--links` takes them."""
    names = []
    for i, j in itertools.combinations(range(scheme.num_states), 2):
        forward, backward = scheme.allowed[i, j], scheme.allowed[j, i]
        if forward or backward:
            names.append(f"{i}-{j}" if forward and backward else f"{i}to{j}" if forward else f"{j}to{i}")
    return ",".join(names) or "none"
