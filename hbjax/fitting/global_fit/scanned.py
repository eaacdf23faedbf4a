"""What the two objectives that run the log-space scan have in common.

The tuned E-step has one transition matrix for each trace and conjugate weights, so neither can use it. They
run on the CPU, as the other log-space functions do.
"""

from typing import Any

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution, HMMStatistics
from hbjax.ensemble.em import Estimate, Position
from hbjax.ensemble.frames import Frames
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.sizes import round_up
from hbjax.numerics.trees import is_observed, take_on_host


def padded_length(data: Prepared) -> int:
    return round_up(data.values.longest, 16, 4)


def padded_frames(data: Prepared, dtype: Any) -> Frames:
    """Each trace ends at its last observation. Later frames say nothing, and would loosen the bound."""
    values = data.values.padded(np.nan, padded_length(data)).astype(dtype)
    ends = np.max(is_observed(values) * np.arange(1, values.shape[1] + 1, dtype=np.int32), 1)
    return Frames.of_observed(values, ends, data.layout.setting.plan.partial)


def for_every_chain(data: Prepared, tree: Any) -> Any:
    """From a row for each trace, with zeros for the traces that are empty and for padding."""
    counted = np.asarray(data.problem.weights) > 0
    return jax.tree.map(lambda leaf: np.where(counted, leaf[data.chain_traces].T, 0).T, tree)


def as_estimate(
    data: Prepared,
    prior: HMMDistribution,
    posterior: HMMDistribution,
    sums: HMMStatistics,
    bounds: np.ndarray,
) -> Estimate:
    """What the loop would have given, from a row for each trace."""
    prior, posterior = take_on_host((prior, posterior), data.chain_traces)
    sums, bounds = for_every_chain(data, (sums, bounds))
    zeros = np.zeros_like(bounds)
    found = Position(prior, zeros, posterior), sums, zeros, bounds, zeros, data.problem.weights, bounds
    return Estimate(*jax.tree.map(data.number, found))
