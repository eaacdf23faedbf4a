"""Rate constants from the probabilities of switching within one frame."""

import warnings

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

Matrix = Float[np.ndarray, "states states"]

MAX_NEGATIVE_SHARE = 0.05
"""The matrix logarithm counts as valid while the rates that must be set to zero are below this share of
their row's."""


def _among(transition: Matrix, used: Bool[np.ndarray, " states"]) -> np.ndarray:
    block = transition[np.ix_(used, used)]
    return block / block.sum(1, keepdims=True)


def _logm(matrix: np.ndarray) -> np.ndarray:
    """By eigenvectors unless they nearly coincide. Intervals need many, and SciPy's is slow."""
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.cond(vectors) < 1e4:
        return ((vectors * np.log(values)) @ np.linalg.inv(vectors)).real
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's doubts are about the 13th digit.
        return scipy.linalg.logm(matrix).real


def has_logarithm(transition: Matrix, used: Bool[np.ndarray, " states"]) -> bool:
    """False if states switch so fast that a frame tells nothing, or the opposite, about the next."""
    eigenvalues = np.linalg.eigvals(_among(transition, used))
    return not np.any((eigenvalues.real < 1e-6) & (np.abs(eigenvalues.imag) < 1e-6))


def logarithm(transition: Matrix, used: Bool[np.ndarray, " states"]) -> Matrix:
    """logm(P) over the states in use. With no real logarithm, the rates for at most one jump in a frame."""
    value, block = np.zeros(transition.shape), _among(transition, used)
    if not used.any():
        return value
    if has_logarithm(transition, used):
        value[np.ix_(used, used)] = _logm(block)
    else:
        staying = np.clip(np.diag(block), 1e-12, 1 - 1e-12)
        value[np.ix_(used, used)] = (block - np.eye(len(block))) * (-np.log(staying) / (1 - staying))[:, None]
    return value


def generator(
    transition: Matrix, used: Bool[np.ndarray, " states"], allowed: Bool[np.ndarray, "states states"]
) -> tuple[Matrix, bool]:
    """Valid rates per frame, and whether they reproduce the transition matrix.

    Negative and forbidden rates become zero. The rest of their row is scaled to keep the state's lifetime.
    """
    raw = logarithm(transition, used) * ~np.eye(len(transition), dtype=bool)
    rates = np.where(allowed & (raw > 0), raw, 0)
    totals = rates.sum(1)
    exact = has_logarithm(transition, used) and np.all(
        np.abs(rates - raw).sum(1) <= MAX_NEGATIVE_SHARE * totals + 1e-9
    )
    rates *= (np.maximum(raw.sum(1), 0) / np.where(totals > 0, totals, 1))[:, None]
    return rates - np.diag(rates.sum(1)), bool(exact)


def stationary(
    transition: Matrix, used: Bool[np.ndarray, " states"], start: Float[np.ndarray, " states"]
) -> np.ndarray:
    """The long-run distribution. It depends on `start` only if some states never reach each other."""
    # Pausing half the time changes no long-run share, and ends any cycling.
    power = (_among(transition, used) + np.eye(used.sum())) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(1, keepdims=True)
    value = np.zeros(len(transition))
    value[used] = start[used] / start[used].sum() @ power
    return value
