"""How many numbers a fit is free to choose."""

import jax

from hbjax.ensemble.outliers import RELATIVE_WIDTHS
from hbjax.families import AbstractEmission
from hbjax.fitting.design import Design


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
    return sum(sizes.values()) + (num_populations - 1) * (own + (design.groups is None))
