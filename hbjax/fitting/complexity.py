"""How many numbers a fit is free to choose, and what each costs."""

import math

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.outliers import RELATIVE_WIDTHS
from hbjax.families import AbstractEmission
from hbjax.fitting.design import Design

LEAST_PRICE = 1.5
"""The least nats that a parameter costs. With few traces, ln(N) / 2 is less than chance can gain."""

SHAPE_PARAMETERS = 3
"""The numbers in the shape of one level's noise."""


def price(num_traces: int) -> float:
    """The nats that a learned number costs: that of BIC, with traces as the independent draws."""
    return max(math.log(num_traces) / 2, LEAST_PRICE)


def count_shapes(design: Design, priors: HMMDistribution) -> int:
    """The numbers in the shapes of the noise that were learned."""
    if not design.noise_shape or priors.noise_shape is None:
        return 0
    return SHAPE_PARAMETERS * int(np.count_nonzero(np.asarray(priors.noise_shape.share)[0]))


def _per_level(family: AbstractEmission, tied: bool) -> int:
    return jax.eval_shape(lambda level: level.prior_space(tied=tied).encode(level), family).size


def count_parameters(design: Design, num_populations: int) -> int:
    """The numbers in the learned priors, and the weights of a mixture. A prior held fixed has none."""
    if design.model != "hierarchical":
        return 0
    # A Dirichlet with one outcome is certain, whatever its concentration.
    outcomes = design.allowed.sum(1)
    sizes = {
        "initial": design.num_states * (design.num_states > 1),
        "transition": int(outcomes[outcomes > 1].sum()),
        "emission": design.num_levels * _per_level(design.family, design.tied),
        "outliers": (1 + len(RELATIVE_WIDTHS)) * design.outliers,
    }
    own = sum(size for part, size in sizes.items() if part not in design.share)
    return sum(sizes.values()) + (num_populations - 1) * own + max(num_populations - design.num_groups, 0)
