"""From the fit of the levels and the pooled rates of a scheme to the start of that scheme's own fit."""

import dataclasses

import equinox as eqx
import numpy as np
import scipy.linalg

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate, Position
from hbjax.fitting.design import Design
from hbjax.fitting.discovery.pooled import PooledData, PooledFit
from hbjax.kinetics.schemes import equilibrium
from hbjax.numerics.trees import take_on_host

START_JUMPS, START_FRAMES = 20.0, 1e5
"""With hidden states, a start is as firm as this many of a state's rarest jump, or this many frames."""


def _sharp_chain(fit: PooledFit, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's concentrations for the first state and for the transitions, close about the pooled fit."""
    levels, allowed = np.array(fit.scheme.levels), fit.scheme.allowed
    transition = np.maximum(scipy.linalg.expm(fit.rates), 1 / START_FRAMES)
    rarest = np.where(allowed, transition, 1).min(2, keepdims=True)
    occupancy = np.array([equilibrium(rates) for rates in fit.rates])
    initial = first[:, levels] * occupancy / (occupancy @ np.equal.outer(levels, levels))
    return START_JUMPS * initial + 1, transition * np.minimum(START_JUMPS / rarest, START_FRAMES)


def start_for(design: Design, estimate: Estimate, fit: PooledFit, data: PooledData) -> Position:
    """The position of `design` that has the levels of `estimate`, and the rates of `fit`."""
    levels = np.array(fit.scheme.levels)

    def converted(old: HMMDistribution, rows: np.ndarray, *, learned: bool) -> HMMDistribution:
        old = take_on_host(old, ...)
        initial, transition = (
            old.initial.concentration[:, levels],
            old.transition.concentration[:, levels][..., levels],
        )
        if design.shares_levels and learned:
            initial, transition = (part[rows] for part in _sharp_chain(fit, data.first))
        chain = [
            eqx.tree_at(lambda part: part.concentration, old.initial, counts.astype(old.dtype))
            for counts in (initial, transition * design.allowed)
        ]
        return dataclasses.replace(
            old,
            initial=chain[0],
            transition=chain[1],
            state_levels=design.state_levels,
            blur=design.blur,
            outliers=old.outliers if design.outliers else None,
            noise_shape=old.noise_shape if design.noise_shape else None,
        )

    prior = converted(estimate.prior, np.arange(len(data.first)), learned=design.model == "hierarchical")
    return Position(
        prior, estimate.position.log_weights, converted(estimate.posterior, data.groups, learned=True)
    )
