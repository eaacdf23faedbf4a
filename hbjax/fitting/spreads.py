"""The intervals of a variational fit's spreads: what `results.spreads` needs of an estimate."""

import numpy as np
from jaxtyping import Array

from hbjax.ensemble.em import Estimate
from hbjax.fitting.preparation import Prepared
from hbjax.numerics.trees import align
from hbjax.results.snapshot import Snapshot
from hbjax.results.spreads import Spreads, level_spreads, relative_rate_spreads
from hbjax.results.states import Viewpoint
from hbjax.support.programs import COLD, program

WEAK_SPREAD = 10.0
"""A trace's own estimate of a level is made under a prior that is this many noises wide."""


@program(COLD)
def own_levels(estimate: Estimate) -> Array:
    """Each chain's levels as its own frames alone would have them."""
    emission = estimate.posterior.emission
    weak = emission.around(emission.level, WEAK_SPREAD * emission.noise, emission.noise)
    return weak.update(estimate.statistics.emission).level


def measure_spreads(
    data: Prepared,
    estimate: Estimate,
    now: Snapshot,
    views: list[Viewpoint],
    typical: np.ndarray | None = None,
) -> list[Spreads | None]:
    """Those of each viewpoint. Shared parameters have none.

    In a global fit they are those about each trace's own prior, given for the `typical` transition matrix.
    """
    if data.design.model == "shared":
        return [None] * len(views)
    own, means = np.asarray(own_levels(estimate), float), None
    if typical is not None:
        own, means = own - now.prior_level, now.prior_transition / now.prior_transition.sum(2, keepdims=True)
    variances = now.noise**2 / align(now.frames * data.num_observed / data.num_frames + 1e-9, own) + 1e-30

    def measure(view: Viewpoint) -> Spreads:
        weights, states = view.members * now.memberships, view.level_index
        levels = level_spreads(view.scale * own[:, states], view.scale**2 * variances[:, states], weights)
        mean = view.measures(now).transition_matrix if typical is None else typical
        return Spreads(levels, relative_rate_spreads(now.counts, mean, weights, means))

    if data.design.num_priors == 1:  # The one population is the whole ensemble.
        return [measure(views[0])] * len(views)
    return list(map(measure, views))
