"""The numbers that states and populations get in a result."""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from hbjax.ensemble.distribution import relabel
from hbjax.ensemble.em import Estimate
from hbjax.inference.data import FitData
from hbjax.model.description import Model
from hbjax.numerics.trees import take_on_host
from hbjax.results.states import States


def state_order(model: Model, states: States) -> Int[np.ndarray, " states"]:
    """By level. Under a scheme, the equivalent numbering that puts short-lived states first."""
    if model.scheme is None:
        return np.argsort(model.family.rank(states.level), kind="stable")
    staying = np.diag(states.transition_matrix)
    return min(model.scheme._symmetries(), key=lambda order: staying[order].tolist())


def population_order(model: Model, populations: list[States]) -> Int[np.ndarray, "groups copies"]:
    """In each group, from slow to fast or, if they share their transitions, from low to high.

    Unused ones come last.
    """

    def rank(states: States) -> tuple[bool, float]:
        by_level = "transition" in model.share or model.num_states == 1
        return not states.used.any(), states.occupancy @ (
            model.family.rank(states.level) if by_level else -np.diag(states.transition_matrix)
        )

    groups = np.arange(model.num_priors).reshape(-1, model.copies)
    return np.array(
        [sorted(range(model.copies), key=lambda m: rank(populations[members[m]])) for members in groups]
    )


def reordered(
    estimate: Estimate, states: np.ndarray, populations: np.ndarray, groups: np.ndarray
) -> Estimate:
    """New state k is old state `states[k]`, and likewise for each group's populations.

    `groups` has the group of each trace.
    """
    chains = (populations[groups].T * len(groups) + np.arange(len(groups))).ravel()
    moved = estimate.map_chains(lambda part: take_on_host(part, chains))
    prior = take_on_host(
        estimate.prior, (populations + np.arange(0, populations.size, populations.shape[1])[:, None]).ravel()
    )
    relabelled: Callable = functools.partial(
        relabel, order=states, move_levels=prior.state_levels is None, rank=1
    )
    position = moved.position._replace(prior=relabelled(prior), posterior=relabelled(moved.posterior))
    return moved._replace(position=position, sums=relabelled(moved.sums))


def in_order(data: FitData, estimate: Estimate) -> Estimate:
    """The estimate with its states and its populations numbered as a result has them."""
    return reordered(estimate, *orders_of(data, estimate))


def orders_of(data: FitData, estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `reordered` that number an estimate as a result has it."""
    model = data.model
    now = data.snapshot(estimate)
    populations = [data.viewpoint(m).states(now) for m in range(model.num_priors)]
    return (
        state_order(model, data.viewpoint().states(now)),
        population_order(model, populations),
        data.trace_groups,
    )
