"""The simulated ensembles of the benchmarks."""

import numpy as np
import scipy.linalg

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


def generator(rates):
    """Rates between states, with the diagonal that makes each row sum to zero."""
    rates = np.asarray(rates, float) * ~np.eye(len(rates), dtype=bool)
    return rates - np.diag(rates.sum(1))


def equilibrium(rates):
    vector = scipy.linalg.null_space(generator(rates).T)[:, 0]
    return vector / vector.sum()


def molecules(rng, rates, levels, noise, lengths, *, blur=True, rate_spread=0.0, level_spread=0.0):
    """Traces of a process in continuous time, by code that shares nothing with hbjax.

    Rates are per frame. With `blur` a frame is the signal's average over its exposure, and otherwise its
    value at one instant. Each molecule draws each rate from a log-normal with the given mean and the
    relative standard deviation `rate_spread`, which is not the Dirichlet that the fit assumes.
    Returns the traces, and the fraction of each frame spent in each state.
    """
    rates, size = generator(rates).clip(0), len(levels)
    width = np.sqrt(np.log1p(rate_spread**2))
    traces, shares = [], []
    for length in lengths:
        own = rates * rng.lognormal(-(width**2) / 2, width, rates.shape)
        times, states = [0.0], [rng.choice(size, p=equilibrium(own))]
        while times[-1] < length:
            waits = rng.exponential(size=size) / np.maximum(own[states[-1]], 1e-300)
            times.append(times[-1] + waits.min())
            states.append(np.argmin(waits))
        if blur:
            spent = np.cumsum(np.eye(size)[states[:-1]] * np.diff(times)[:, None], 0)
            share = np.diff([np.interp(np.arange(length + 1), times, [0, *column]) for column in spent.T]).T
        else:
            share = np.eye(size)[np.array(states)[np.searchsorted(times, np.arange(length), "right") - 1]]
        deviation = np.sqrt(share.clip(0) @ np.broadcast_to(np.square(noise), size))
        traces.append(rng.normal(share @ rng.normal(levels, level_spread, size), deviation))
        shares.append(share)
    return traces, shares


def with_wild_values(rng, traces, fraction, low, high):
    """The traces with this fraction of their frames replaced by values drawn evenly from a range."""
    return [np.where(rng.random(len(x)) < fraction, rng.uniform(low, high, len(x)), x) for x in traces]


def rate_error(found, truth):
    """The mean relative error of the rates that are not zero."""
    truth = np.asarray(truth)
    return float(np.mean(np.abs(found[truth > 0] / truth[truth > 0] - 1)))


def ensemble_rates(rng, rates, spread, size=4000):
    """The jumps over the time in each state, in a large population whose rates are log-normal about these."""
    width = np.sqrt(np.log1p(spread**2))
    each = rates * rng.lognormal(-(width**2) / 2, width, (size if spread else 1, *rates.shape))
    times = np.array([equilibrium(matrix) for matrix in each])[..., None]
    return np.sum(times * each, 0) / times.sum(0)
