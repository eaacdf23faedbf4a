"""A family for frames that may lack some of their columns.

Such frames cost more, most of all where the channels vary together, so only data that have them pay.
"""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hbjax.families.independent import Independent
from hbjax.numerics.trees import align

STAND_IN = 0.5
"""Takes the place of a missing entry, whose NaN would spoil the derivatives."""


def _split(x: Array) -> tuple[Array, Array]:
    """The frames with stand-ins, and which entries were seen."""
    seen = jnp.isfinite(x)
    return jnp.where(seen, x, STAND_IN), seen


@final
class PartialFrames(eqx.Module):
    """What the E-step asks of `family`, for frames in which an entry that is not finite is missing."""

    family: Any

    def expected_parameters(self) -> Any:
        return self.family.expected_parameters()

    def expected_log_weights(self, x: Array, parameters: Any) -> Array:
        return self.family.partial_log_weights(*_split(x), parameters)

    def statistics(self, x: Array) -> Any:
        return self.family.partial_statistics(*_split(x))

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> "PartialEdges":
        return PartialEdges(self.family.blurred_frames(same_level), isinstance(self.family, Independent))


@final
class PartialEdges(eqx.Module):
    """Likewise for blurred frames. Independent channels count one by one, and other columns only together."""

    edges: Any
    by_channel: bool = eqx.field(static=True)

    def weights(self, x: Array) -> tuple[Array, Array]:
        x, seen = _split(x)
        if self.by_channel:
            return self.edges.weights(x, seen)
        (weights, peak) = self.edges.weights(x)
        whole = seen.all(-1)
        return jnp.where(whole[None], weights, 1), jnp.where(whole, peak, 0)

    def sums(self, x: Array, gradients: Array) -> Any:
        x, seen = _split(x)
        if self.by_channel:
            return self.edges.sums(x, gradients, seen)
        whole = seen.all(-1)
        return jax.tree.map(
            lambda term: jnp.where(align(whole, term), term, 0), self.edges.sums(x, gradients)
        )
