"""Several priors for one ensemble: a mixture of them, or one for each known group.

The steps see a flat batch of chains. With groups, a chain is a trace. In a mixture of M priors every
trace appears M times, and chain m N + n is trace n under prior m.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution, HMMStatistics
from hbjax.numerics.trees import Either, repeat, select, take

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

    def common_blocks(self, prior: HMMDistribution) -> tuple[Bool[Either, " rows"], ...]:
        """`common` for each row of each of the prior's `_blocks`."""
        parts = [0] + [1] * prior.num_states, [2] * prior.num_levels, [3]
        return tuple(self.common[np.array(rows)] for rows in parts[: 2 + (prior.outliers is not None)])

    def block_weights(
        self, priors: HMMDistribution, memberships: Float[Array, " chains"]
    ) -> list[Float[Array, "priors rows chains"]]:
        """How much each chain counts for each row of each block. A common row learns from all chains."""
        own = self.owner[None, None, :] == jnp.arange(priors.batch_shape[0])[:, None, None]
        return [
            (own | common[None, :, None]) * memberships[None, None] for common in self.common_blocks(priors)
        ]

    def improve(
        self,
        solve: Callable,
        priors: HMMDistribution,
        statistics: HMMStatistics,
        memberships: Float[Array, " chains"],
    ) -> HMMDistribution:
        """The priors after `solve(row, its statistics, weights)` on every row."""
        each = jax.vmap(jax.vmap(solve, (0, 1, 0)), (0, None, 0))
        blocks = map(each, priors._blocks, statistics._blocks, self.block_weights(priors, memberships))

        def agree(common: Any, block: Any) -> Any:
            # Equal arithmetic in two vector lanes may round differently.
            return jax.vmap(functools.partial(select, common))(
                repeat(take(block, 0), *priors.batch_shape), block
            )

        return priors._with_blocks(*map(agree, self.common_blocks(priors), blocks))
