"""Molecules that never switch: which they are, and what share of all."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logit, softmax

from hbjax.ensemble import HMMDistribution
from hbjax.numerics.interval import Interval, tails
from hbjax.numerics.trees import take_on_host

FRACTIONS = np.sin(np.linspace(0, np.pi / 2, 1001)) ** 2
"""The shares that are weighed. Jeffreys' prior is even over these."""

SURE = 50.0
"""Log odds beyond this leave no doubt, and would overflow."""

FIRM_COUNT = 1e6
"""The pseudo-count of a posterior that is certain."""


def log_likelihoods(log_odds: Float[np.ndarray, " traces"]) -> Float[np.ndarray, " fractions"]:
    """Of each of the `FRACTIONS`, against none. `log_odds` is ln p(trace | static) - ln p(trace | not)."""
    odds, counts = np.unique(np.clip(log_odds, -SURE, SURE).round(2), return_counts=True)
    beyond = np.maximum(log_odds - SURE, 0).sum() * (FRACTIONS > 0)
    return np.log(1 - FRACTIONS[:, None] + FRACTIONS[:, None] * np.exp(odds)) @ counts + beyond


def fraction_of(log_odds: Float[np.ndarray, " traces"], confidence: float) -> Interval:
    """The likeliest share, and a credible interval that holds it."""
    logs = log_likelihoods(log_odds)
    value = FRACTIONS[logs.argmax()]
    lower, upper = np.interp(tails(confidence), np.cumsum(softmax(logs)), FRACTIONS)
    return Interval(*map(np.asarray, (value, min(lower, value), max(upper, value))))


def probabilities_of(log_odds: Float[np.ndarray, " traces"]) -> Float[np.ndarray, " traces"]:
    """The probability that each trace is static, at the likeliest share."""
    return expit(log_odds + logit(np.clip(FRACTIONS[log_likelihoods(log_odds).argmax()], 1e-6, 1 - 1e-6)))


def log_odds_of_counts(counts: Float[np.ndarray, "traces levels levels"]) -> Float[np.ndarray, " traces"]:
    """The `log_odds` from the transitions alone, if all molecules that switch have the same rates."""
    frames = counts.sum(2)
    jumps = frames - np.diagonal(counts, 0, 1, 2)
    switches = jumps.sum(1) >= 1
    rates = jumps[switches].sum(0) / np.maximum(frames[switches].sum(0), 1)
    return np.where(switches, -np.inf, frames @ rates)


@dataclasses.dataclass(frozen=True, eq=False)
class Static:
    """The molecules that the kinetics leave out.

    Attributes:
        log_odds: ln p(trace | static) - ln p(trace | switching), for each trace.
        chosen: the traces that are left out. Of those in doubt it takes as many as are expected to be static,
            so that the rest still hold their share of traces in which no jump happened to fall.
        level, noise: each trace's, if it is static, in the signal's units.
        log_weight: what to add to the bound on the other traces, to have that of the mixture, in nats.
    """

    log_odds: Float[np.ndarray, " traces"]
    chosen: Bool[np.ndarray, " traces"]
    level: Float[np.ndarray, " traces"]
    noise: Float[np.ndarray, " traces"]
    log_weight: float

    def placed_in(self, posterior: HMMDistribution) -> HMMDistribution:
        """The traces' posteriors, with each chosen one held on its own level, in the nearest state."""
        posterior = take_on_host(posterior, np.arange(len(self.chosen)))
        rows = np.flatnonzero(self.chosen)
        emission = posterior.emission
        nearest = np.abs(emission.mean[rows] - self.level[rows, None]).argmin(1)
        states = (posterior.level_index == nearest[:, None]).argmax(1)
        firm = FIRM_COUNT * np.eye(posterior.num_states)
        changes = [
            (posterior.initial.concentration, rows, firm[states]),
            (posterior.transition.concentration, rows, firm),
            (emission.mean, (rows, nearest), self.level[rows]),
            (emission.count, (rows, nearest), FIRM_COUNT),
            (emission.shape, (rows, nearest), FIRM_COUNT),
            (emission.rate, (rows, nearest), FIRM_COUNT * self.noise[rows] ** 2),
        ]
        for array, places, values in changes:  # These are copies.
            array[places] = values
        return posterior
