"""Rates in continuous time: from transition matrices, and to the occupancies, dwells and paths they give.

A matrix of rates is `[K, K]`, with rows that sum to zero.
"""

import itertools
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from hbjax.kinetics.scheme import Scheme
from hbjax.numerics.trees import AnyArray

Matrix = Float[np.ndarray, "*batch states states"]

MAX_NEGATIVE_SHARE = 0.05
"""The matrix logarithm counts as valid while the rates that must be set to zero are below this share of
their row's."""

LEAST_EIGENVALUE = 1e-6
"""A transition matrix with an eigenvalue whose real part is below this has no logarithm that means rates."""

MAX_LEAVING = 0.95
"""For the spread of its rate, a state counts as left with at most this probability a frame."""


def _among(transition: Matrix, used: Bool[np.ndarray, " states"]) -> np.ndarray:
    block = transition[..., used, :][..., used]
    return block / block.sum(-1, keepdims=True)


def _logm(matrices: Float[np.ndarray, "batch states states"]) -> np.ndarray:
    """By eigenvectors unless they nearly coincide. Intervals need many, and SciPy's is slow."""
    values, vectors = np.linalg.eig(matrices)
    sound = np.linalg.cond(vectors) < 1e4
    logs = np.empty(matrices.shape)
    logs[sound] = ((vectors[sound] * np.log(values[sound])[:, None]) @ np.linalg.inv(vectors[sound])).real
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's doubts are about the 13th digit.
        for n in np.flatnonzero(~sound):
            logs[n] = scipy.linalg.logm(matrices[n]).real
    return logs


def has_logarithm(transition: Matrix, used: Bool[np.ndarray, " states"]) -> Bool[np.ndarray, "*batch"]:
    """False if states switch so fast that a frame tells nothing, or the opposite, about the next."""
    eigenvalues = np.linalg.eigvals(_among(transition, used))
    return ~np.any(eigenvalues.real < LEAST_EIGENVALUE, -1)


def logarithm(transition: Matrix, used: Bool[np.ndarray, " states"]) -> Matrix:
    """logm(P) over the states in use. With no real logarithm, the rates for at most one jump in a frame."""
    value = np.zeros(transition.shape)
    block = _among(transition, used)
    if not used.any():
        return value
    staying = np.clip(np.diagonal(block, 0, -2, -1), 1e-12, 1 - 1e-12)
    logs = (block - np.eye(used.sum())) * (-np.log(staying) / (1 - staying))[..., None]
    if (real := has_logarithm(transition, used)).any():
        logs[real] = _logm(block[real])
    value[..., np.outer(used, used)] = logs.reshape(*logs.shape[:-2], -1)
    return value


def generator(
    transition: Matrix, used: Bool[np.ndarray, " states"], allowed: Bool[np.ndarray, "states states"]
) -> tuple[Matrix, bool]:
    """Valid rates per frame, and whether they reproduce every transition matrix.

    Negative and forbidden rates become zero. The rest of their row is scaled to keep the state's lifetime.
    """
    identity = np.eye(len(used))
    raw = logarithm(transition, used) * (1 - identity)
    rates = np.where(allowed & (raw > 0), raw, 0)
    totals = rates.sum(-1)
    exact = has_logarithm(transition, used).all() and np.all(
        np.abs(rates - raw).sum(-1) <= MAX_NEGATIVE_SHARE * totals + 1e-9
    )
    rates *= (np.maximum(raw.sum(-1), 0) / np.where(totals > 0, totals, 1))[..., None]
    return rates - identity * rates.sum(-1, keepdims=True), bool(exact)


LOGARITHM_TERMS = 8
"""Of the series for a matrix logarithm. Cut short, it is finite even for a molecule too fast to resolve."""


def _product(left: Any, right: Any) -> Any:
    """A product of matrices, written out so that a GPU does not round it."""
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def _short_logarithm(
    matrices: Float[Any, "molecules states states"],
) -> Float[Any, "molecules states states"]:
    leaving = np.eye(matrices.shape[-1], dtype=matrices.dtype)[None] - matrices
    power, total = leaving, -leaving
    for order in range(2, LOGARITHM_TERMS + 1):
        power = _product(power, leaving)
        total = total - power / order
    return total


def pooling_factors(
    matrices: Float[Any, "molecules states states"], frames: Float[Any, "molecules states"]
) -> Float[Any, "states states"]:
    """The factors on the summed transitions of molecules that make their logarithm the ensemble's rates.

    A fast molecule hides more of its jumps between two frames than a slow one, so the logarithm of the mean
    matrix is smaller than the mean of the logarithms. It takes arrays of NumPy or of JAX.

    Args:
        matrices: each molecule's transition matrix.
        frames: its frames in each state, by which its rows count.

    Returns:
        The factors, which are 1 if the molecules are alike, and near 1 if they are slow.
    """
    weights = ((frames + 1e-20) / (frames + 1e-20).sum(0)[None])[..., None]
    mean = (weights * matrices).sum(0)
    missed = (weights * _short_logarithm(matrices)).sum(0) - _short_logarithm(mean[None])[0]
    # The change in the matrix is of first order, and means little once it is as large as the matrix itself.
    change = (_product(mean, missed) + _product(missed, mean)) / 2
    return (1 + change / (mean + 1e-20)).clip(0.5, 2)


def stationary(
    transition: Matrix, used: Bool[np.ndarray, " states"], start: Float[np.ndarray, " states"]
) -> Float[np.ndarray, "*batch states"]:
    """The long-run distribution. It depends on `start` only if some states never reach each other."""
    # Pausing half the time changes no long-run share, and ends any cycling.
    power = (_among(np.maximum(transition, 0), used) + np.eye(used.sum())) / 2
    for _ in range(40):
        power = power @ power
        power /= power.sum(-1, keepdims=True)
    value = np.zeros(transition.shape[:-1])
    value[..., used] = start[used] / start[used].sum() @ power
    return value


def relative_variance(leaving: AnyArray) -> AnyArray:
    """1 / (a Dirichlet's total count), per squared relative spread of the rate at which its state is left.

    `leaving` is the probability of that in a frame, which is also the result while it is small.
    """
    xp = leaving.__array_namespace__()
    leaving = xp.clip(leaving, 1e-12, MAX_LEAVING)
    return (1 - leaving) * xp.log1p(-leaving) ** 2 / leaving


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


def between_levels(
    rates: Matrix, occupancy: Float[np.ndarray, "*batch states"], levels: Int[np.ndarray, " states"]
) -> Float[np.ndarray, "*batch levels levels"]:
    """The jumps from each level to each other, over the time on the first. The diagonal has their total."""
    members = np.eye(levels.max() + 1)[levels]
    identity = np.eye(members.shape[1])
    jumps = members.T @ (occupancy[..., None] * rates) @ members * (1 - identity)
    between = jumps / ((occupancy @ members)[..., None] + 1e-300)
    return between + identity * between.sum(-1, keepdims=True)


def level_survival(
    rates: Matrix, levels: Int[np.ndarray, " states"], level: int, num_frames: int
) -> Float[np.ndarray, " num_frames"]:
    """The probability that a dwell on a level lasts longer than 0, 1, ... frames, for rates per frame."""
    on = levels == level
    transition = scipy.linalg.expm(rates)
    staying = equilibrium(rates)[~on] @ transition[~on][:, on]
    curve = []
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


def time_in_states(
    rng: np.random.Generator,
    rates: Float[np.ndarray, "traces states states"],
    initial: Float[np.ndarray, "traces states"],
    num_frames: int,
) -> Float[np.ndarray, "traces frames states"]:
    """The fraction of each frame that a random path spends in each state, for rates per frame."""
    count, size = initial.shape
    state = np.argmin(rng.exponential(size=initial.shape) / (initial + 1e-300), 1)
    trace = np.arange(count)
    time = np.zeros(count)
    # A change of state at time t changes the frame around t by a part, and all later frames wholly.
    steps = np.zeros((count, num_frames + 1, size))
    steps[trace, 0, state] = 1
    between = rates * (1 - np.eye(size)) + 1e-300
    while len(trace):
        waits = rng.exponential(size=(len(trace), size)) / between[trace, state]
        time = time + waits.min(1)
        following = waits.argmin(1)
        trace, time, state, following = (part[time < num_frames] for part in (trace, time, state, following))
        frame, part = np.divmod(time, 1)
        for offset, share in (0, 1 - part), (1, part):
            steps[trace, frame.astype(int) + offset, following] += share
            steps[trace, frame.astype(int) + offset, state] -= share
        state = following
    return np.clip(np.cumsum(steps[:, :-1], 1), 0, 1)
