"""An offset and a gain for each molecule, shared by its states.

Molecule n's mean signal on level k is mu_k + offset_n + (gain_n - 1) (mu_k - centre) + its own departure.
All three vary between molecules as Gaussians, whose variances maximise the likelihood of those means.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

MAX_STEPS, TOLERANCE = 30, 0.05
"""The coordinate ascent ends after so many steps, or when one changes the bound by fewer nats than this."""

LEAST_GAIN = 0.1
"""No molecule's gain is less than this, so that its levels keep their order."""

ByLevel = Float[np.ndarray, "traces levels"]


class Molecules(NamedTuple):
    """The result of `fit_molecules`.

    Attributes:
        offsets, gains: a molecule whose corrected level is m was recorded at `offset + gain * m`.
        levels: each molecule's corrected levels.
        spreads: the standard deviations of the offsets, at the centre of the levels, and of the gains.
        cost: how far the likelihood of the corrected means, as the EM will find it, lies above `bound`.
        bound: the log likelihood of the means, up to a constant.
    """

    offsets: Float[np.ndarray, " traces"]
    gains: Float[np.ndarray, " traces"]
    levels: ByLevel
    spreads: Float[np.ndarray, " 2"]
    cost: float
    bound: float


def _mixed_model(
    means: ByLevel, precisions: ByLevel, free: np.ndarray, held: ByLevel | None, alike: bool
) -> Molecules:
    seen = precisions.sum(1) > 1e-9 * precisions.max()
    common = np.average(means, 0, precisions)[None] if held is None else held
    centre = common.mean()
    scatter = np.average((means - common) ** 2, weights=precisions)
    variances = free * np.array([scatter, 0.1])
    # With two levels, gains and departures can describe the same. From this start, the gains get it.
    own_variance = np.full(means.shape[1], 0 if alike else np.median(1 / precisions.max(1)[seen]))
    bound = -np.inf
    for _ in range(MAX_STEPS):
        weights = 1 / (1 / precisions + own_variance)
        spreads = np.sqrt(variances)
        design = np.stack(np.broadcast_arrays(np.ones_like(means), common - centre), -1) * spreads
        weighted = weights[..., None] * design
        covariance = np.linalg.inv(np.eye(2) + weighted.swapaxes(1, 2) @ design)
        effects = np.einsum("nij,nkj,nk->ni", covariance, weighted, means - common)  # In their spreads.
        if held is None:  # What all molecules share belongs to the levels.
            effects -= effects[seen].mean(0) * seen[:, None]
        left = means - np.einsum("nki,ni->nk", design, effects)
        common = np.average(left, 0, weights)[None] if held is None else held
        departures = own_variance * weights * (left - common)
        misfit = np.sum(weights * (left - common) ** 2 + np.log(precisions / weights))
        before = bound
        bound = (np.linalg.slogdet(covariance)[1].sum() - np.sum(effects**2) - misfit) / 2
        if abs(bound - before) < TOLERANCE:
            break
        # MacKay's updates, which unlike those of EM are quick to find a variance of zero.
        known = np.sum(1 - np.diagonal(covariance, 0, 1, 2), 0)
        variances = variances * np.sum(effects**2, 0) / np.maximum(known, 1e-9)
        known = own_variance * np.sum(weights - np.sum(weighted @ covariance * weighted, 2), 0)
        own_variance = np.sum(departures**2, 0) / np.maximum(known, 1e-9)

    shifts, stretches = (effects * spreads).T
    gains = np.maximum(1 + stretches, LEAST_GAIN)
    levels = common + departures / gains[:, None]
    return Molecules(shifts - (gains - 1) * centre, gains, levels, spreads, 0.0, float(bound))


def fit_molecules(
    means: ByLevel, precisions: ByLevel, free: Bool[np.ndarray, " 2"], held: ByLevel | None, alike: bool
) -> Molecules:
    """Fit the model above.

    Args:
        means, precisions: each molecule's mean signal on each level, and one over its squared error.
        free: whether there are offsets, and whether there are gains.
        held: the levels of a prior that is held fixed, or None to learn them.
        alike: whether the departures are zero.
    """
    precisions = precisions + 1e-12 * precisions.max()
    fit = _mixed_model(means, precisions, free, held, alike)
    if not free.any():
        return fit
    # The EM takes the offsets and the gains as known, and learns a narrower prior on what they leave.
    left = means - fit.offsets[:, None] - (fit.gains[:, None] - 1) * fit.levels.mean(0)
    return fit._replace(cost=_mixed_model(left, precisions, 0 * free, held, alike).bound - fit.bound)
