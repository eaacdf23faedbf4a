"""The numbers that states and populations get in a result."""

import jax
import numpy as np
from jaxtyping import Array, Int

from hbjax.analysis.design import Design
from hbjax.analysis.states import States
from hbjax.ensemble.ascent import Estimate
from hbjax.ensemble.distribution import relabel
from hbjax.numerics.trees import take_on_host


@jax.jit
def _relabelled(estimate: Estimate, order: Int[Array, " states"]) -> Estimate:
    move = jax.vmap(lambda tree: relabel(tree, order, move_levels=estimate.prior.state_levels is None))
    return estimate._replace(
        prior=move(estimate.prior), posterior=move(estimate.posterior), sums=move(estimate.sums)
    )


def state_order(design: Design, states: States) -> Int[np.ndarray, " states"]:
    """By level. Under a scheme, the equivalent numbering that puts short-lived states first."""
    if design.scheme is None:
        return np.argsort(design.family.rank(states.level), kind="stable")
    staying = np.diag(states.transition_matrix)
    return min(design.scheme._symmetries(), key=lambda order: staying[order].tolist())


def population_order(design: Design, populations: list[States]) -> Int[np.ndarray, " populations"]:
    """From slow to fast or, if they share their transitions, from low to high. Unused ones come last."""

    def rank(states: States) -> tuple[bool, float]:
        by_level = "transition" in design.share or design.num_states == 1
        return not states.used.any(), states.occupancy @ (
            design.family.rank(states.level) if by_level else -np.diag(states.transition_matrix)
        )

    return np.array(sorted(range(design.copies), key=lambda m: rank(populations[m])))


def reordered(estimate: Estimate, states: np.ndarray, populations: np.ndarray) -> Estimate:
    """New state k is old state `states[k]`, and likewise for the populations of a mixture."""
    if len(populations) > 1:
        chains = np.arange(len(estimate.bounds)).reshape(len(populations), -1)[populations].ravel()
        estimate = Estimate(take_on_host(estimate.prior, populations), *take_on_host(estimate[1:], chains))
    return _relabelled(estimate, states)
