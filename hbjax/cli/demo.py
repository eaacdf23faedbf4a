"""`hbjax demo`: a simulated ensemble, its fit, and the truth."""

import itertools

import numpy as np
import scipy.linalg

import hbjax as hb
from hbjax.support.text import table

_LEVELS = np.array([0.25, 0.5, 0.75])
_SPREAD, _NOISE, _FRAME_TIME = 0.03, 0.06, 0.1
_RATES = np.array([[-0.8, 0.6, 0.2], [0.4, -0.9, 0.5], [0.3, 0.7, -1.0]])
_NUM_TRACES, _NUM_FRAMES = 256, 120


def run_demo(key: int, progress: bool | None) -> tuple[hb.Fit, str]:
    """Simulate three states whose levels, noise and rates vary between molecules, fit them, and compare."""
    truth = hb.HMMDistribution(
        hb.Dirichlet(np.full(3, 10.0)),
        hb.Dirichlet(100 * scipy.linalg.expm(_RATES * _FRAME_TIME)),
        hb.NormalGamma.around(_LEVELS, _SPREAD, _NOISE, shape=25),
    )
    simulation = hb.simulate(truth, _NUM_TRACES, _NUM_FRAMES, key=key, dt=_FRAME_TIME)
    fit = hb.fit(simulation.traces.replace(label="FRET"), 3, key=key, progress=progress)

    states = fit.states
    rates = fit.rates().value
    pairs = [(f"level {k}", _LEVELS[k], states.level[k]) for k in range(3)]
    pairs += [(f"spread {k}", _SPREAD, states.spread[k]) for k in range(3)]
    pairs += [(f"noise {k}", _NOISE, states.noise[k]) for k in range(3)]
    pairs += [(f"rate {i} to {j}", _RATES[i, j], rates[i, j]) for i, j in itertools.permutations(range(3), 2)]
    rows = [["", "truth", "fit"], *([name, f"{true:.3f}", f"{fitted:.3f}"] for name, true, fitted in pairs)]
    right = np.mean(np.stack(fit.paths()) == np.asarray(simulation.states))
    return fit, "\n".join(
        [str(fit), "", "Beside the truth", *table(rows), "", f"Frames in the right state: {right:.1%}"]
    )
