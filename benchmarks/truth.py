"""The simulated ensembles of the benchmarks."""

import numpy as np

import hbjax as hb


def ladder(num_states, noise, spread=0.05, switching=0.1):
    """Levels 0.2 apart that vary by `spread` between traces; any state can follow any other."""
    moves = np.full((num_states, num_states), switching / max(num_states - 1, 1))
    np.fill_diagonal(moves, 1 - switching)
    return hb.HMMDistribution(
        hb.Dirichlet(np.full(num_states, 5.0)),
        hb.Dirichlet(50 * moves),
        hb.NormalGamma.around(0.2 + 0.2 * np.arange(num_states), spread, noise, shape=25),
    )
