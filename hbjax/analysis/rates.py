"""Rate constants from the probabilities of switching within one frame."""

import dataclasses
import warnings

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

MAX_NEGATIVE_SHARE = 0.05
"""The matrix logarithm counts as valid while its negative rates are below this share of their row's."""


@dataclasses.dataclass(frozen=True)
class Rates:
    """The rate constants of a fit.

    Attributes:
        value: `[K, K]`, row = from. Each diagonal entry is minus the rest of its row. The rows and
            columns of unused states are zero.
        unit: "second", or "frame" if the traces have no frame time.
        exact: whether a continuous-time process gives the fitted switching probabilities. If
            not, `value` is an approximation.
    """

    value: Float[np.ndarray, "states states"]
    unit: str
    exact: bool


def _generator(moves: np.ndarray) -> tuple[np.ndarray, bool]:
    """The off-diagonal rates per frame, and whether they reproduce the transition matrix."""
    off_diagonal = ~np.eye(len(moves), dtype=bool)
    eigenvalues = np.linalg.eigvals(moves)
    if np.any((eigenvalues.real < 1e-9) & (np.abs(eigenvalues.imag) < 1e-9)):
        # No real logarithm. Assume at most one jump in a frame.
        staying = np.clip(np.diag(moves), 1e-12, 1 - 1e-12)
        return off_diagonal * moves * (-np.log(staying) / (1 - staying))[:, None], False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's doubts are about the 13th digit.
        logarithm = off_diagonal * scipy.linalg.logm(moves).real
    rates = np.maximum(logarithm, 0)
    return rates, bool(np.all((rates - logarithm).sum(1) <= MAX_NEGATIVE_SHARE * rates.sum(1) + 1e-9))


def rates_from(
    transition_matrix: Float[np.ndarray, "states states"], used: Bool[np.ndarray, " states"], dt: float | None
) -> Rates:
    """logm(P) / dt over the states in use, with any negative rate set to zero."""
    block = np.ix_(used, used)
    moves = np.asarray(transition_matrix, np.float64)[block]
    value = np.zeros(transition_matrix.shape)
    value[block], exact = _generator(moves / moves.sum(1, keepdims=True))
    value -= np.diag(value.sum(1))
    return Rates(value / (dt or 1), "frame" if dt is None else "second", exact)
