"""A filter that has smoothed the signal together with its noise, as a running mean or an amplifier does.

It is undone by an autoregression, x_t = sum_k a_k x_(t-k) + (1 - sum_k a_k) u_t, in which u is the signal
before the filter. A constant passes unchanged. With enough terms that fits any filter that can be undone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.numerics.ragged import Ragged

MAX_ORDER = 32
"""The most terms. A running mean needs many, since it removes some frequencies altogether."""

LEAST_RESPONSE = 0.01
"""A jump shows in its own frame by at least this fraction of its height."""

BATCH = 2**16
"""The frames of a regression are gathered in batches of this many."""


class Unfiltered(NamedTuple):
    """The frames before the filter, its coefficients, and its log Jacobian less their penalty."""

    signal: Ragged
    coefficients: tuple[float, ...] = ()
    log_weight: float = 0.0


def _history(signal: Ragged) -> Int[np.ndarray, " frames"]:
    """How many observed frames lie directly before each one in its trace."""
    index = np.arange(len(signal.flat))
    is_first = (signal.time == 0) | np.roll(~signal.present, 1)
    return index - np.maximum.accumulate(np.where(is_first, index, 0))


def _nested_regressions(
    signal: Ragged, expected: np.ndarray, precision: np.ndarray, history: np.ndarray, most: int
) -> tuple[Float[np.ndarray, "orders terms"], Float[np.ndarray, " orders"]]:
    """The coefficients of each order from 0 to `most`, and the squares that each leaves."""
    rows = np.flatnonzero((history >= most) & (precision > 0))
    products = np.zeros((most + 1, most + 1))
    for batch in np.array_split(rows, len(rows) // BATCH + 1):
        lagged = signal.flat[batch[:, None] - np.arange(most + 1)] - expected[batch, None]
        products += lagged.T @ (precision[batch, None] * lagged)
    table = np.zeros((most + 1, most))
    for order in range(1, most + 1):
        past = slice(1, order + 1)
        table[order, :order] = np.linalg.lstsq(products[past, past], products[past, 0], rcond=None)[0]
    return table, products[0, 0] - table @ products[1:, 0] + 1e-300


def unfiltered(
    signal: Ragged,
    expected: Float[np.ndarray, " frames"],
    precision: Float[np.ndarray, " frames"],
    penalty: float,
) -> Unfiltered:
    """Learn the filter, and undo it.

    The first frames of a trace, and those after a gap, have fewer frames before them and get a lower order.

    Args:
        signal: as it was recorded.
        expected, precision: the mean of each frame before the filter, and how much that frame counts.
        penalty: the nats that each coefficient costs.
    """
    history = _history(signal)
    most = min(MAX_ORDER, int(np.median(history[signal.present])))
    table, squares = _nested_regressions(signal, expected, precision, history, most)
    responses = 1 - table.sum(1)
    scores = -np.count_nonzero(precision) / 2 * np.log(np.abs(squares)) - penalty * np.arange(most + 1)
    is_possible = np.logical_and.accumulate(responses > LEAST_RESPONSE)
    order = int(np.argmax(np.where(is_possible, scores, -np.inf)))

    orders = np.minimum(history, order)
    known = np.nan_to_num(signal.flat)
    predicted = sum(table[orders, lag] * np.roll(known, lag + 1) for lag in range(order))
    log_jacobian = -np.log(responses[orders[signal.present]]).sum()
    return Unfiltered(
        signal.like((signal.flat - predicted) / responses[orders]),
        tuple(table[order, :order].tolist()),
        float(log_jacobian - penalty * order),
    )
