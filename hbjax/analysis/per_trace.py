"""What a fit says of each trace in each state, for the tables and the figures."""

import numpy as np
from jaxtyping import Float, Int

from hbjax.analysis.result import Fit


def own_levels(fit: Fit) -> Float[np.ndarray, "traces states"]:
    """Each trace's level in each state."""
    return np.asarray(fit.posterior.emission.level, float)[:, fit.posterior.level_index]


def frames_in_states(fit: Fit) -> Int[np.ndarray, "traces states"]:
    """How many frames each trace's best path spends in each state, missing ones included."""
    return np.array([np.bincount(path, minlength=fit.num_states) for path in fit.paths()])
