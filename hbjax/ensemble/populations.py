"""Several priors for one ensemble: a mixture of them, one for each known group, or a mixture in each group.

The steps see a flat batch of chains. With groups, a chain is a trace. In a mixture of M priors every
trace appears M times, and chain m N + n is trace n under prior m or, in group g, under prior g M + m.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.numerics.trees import Either

PARTS = ("initial", "transition", "emission", "outliers")
"""The parts of a prior that populations may share."""


class Populations(eqx.Module):
    """Which prior each chain has, and what the priors have in common.

    Attributes:
        owner: the index of each chain's prior.
        common: for each of `PARTS`, whether all priors share it.
        copies: how many chains each trace has.
    """

    owner: Int[Either, " chains"]
    common: Bool[Either, " 4"]
    copies: int = eqx.field(static=True, default=1)

    @classmethod
    def single(cls, num_traces: int) -> "Populations":
        """One prior for all traces."""
        return cls(np.zeros(num_traces, np.int32), np.ones(len(PARTS), bool))

    def common_blocks(self, prior: HMMDistribution) -> tuple[Bool[Either, " rows"], ...]:
        """`common` for each row of each of the prior's `blocks`."""
        parts = [0] + [1] * prior.num_states, [2] * prior.num_levels, [3]
        return tuple(self.common[np.array(rows)] for rows in parts[: 2 + (prior.outliers is not None)])

    def block_weights(
        self, priors: HMMDistribution, memberships: Float[Array, " chains"]
    ) -> list[Float[Array, "priors rows chains"]]:
        """How much each chain counts for each row of each block. A common row learns from all chains."""
        is_member = self.owner[None, None, :] == jnp.arange(priors.batch_shape[0])[:, None, None]
        return [
            (is_member | common[None, :, None]) * memberships[None, None]
            for common in self.common_blocks(priors)
        ]

    def memberships(
        self, scores: Float[Array, " chains"]
    ) -> tuple[Float[Array, " chains"], Float[Array, " traces"]]:
        """From each chain's L_nm + ln rho_m: their softmax over populations, and each trace's bound."""
        if self.copies == 1:
            return jnp.ones_like(scores), scores
        by_copy = scores.reshape(self.copies, -1)
        return jax.nn.softmax(by_copy, 0).ravel(), jax.nn.logsumexp(by_copy, 0)
