"""How the transitions that the E-step counts with `blur=True` relate to the true ones.

That blur allows one jump in a frame, and miscounts where there are two. Free priors learn the counted
transitions, and their states are read through `true`. Laws give the true ones, and their priors expect
`counted`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hbjax.numerics.trees import Either

LEAST_KEPT = 1e-6
"""The correction for double jumps leaves at least this share of a transition's count."""

MAX_LOSS, MAX_GAIN = 0.75, 0.2
"""Double jumps take at most this share of a transition's probability, and add at most this much to it."""

LEAST_OCCUPANCY = 1e-3
"""In a global fit, this is added to each state's occupancy at equilibrium, which may be zero."""


class DoubleJumps(NamedTuple):
    """The states i, j, k of each kind of double jump, and the excess counts that one of them causes."""

    kinds: Int[Either, "kinds 3"]
    excess: Float[Either, "kinds states states"]

    def excess_flows(
        self, transition: Float[Any, "states states lanes"], occupancy: Float[Any, "states lanes"]
    ) -> Float[Any, "states states lanes"]:
        """The excess counts in a frame, to first order in the rates. It takes arrays of NumPy or of JAX."""
        i, j, k = self.kinds.T
        frequency = occupancy[i] * transition[i, j] * transition[j, k] / 2
        return (frequency[:, None, None] * self.excess[..., None]).sum(0)

    def true(self, transition: np.ndarray, occupancy: np.ndarray) -> Float[np.ndarray, "states states"]:
        """The true transition matrix, from the one that was counted."""
        counted = occupancy[:, None] * transition
        excess = self.excess_flows(transition[..., None], occupancy[:, None])[..., 0]
        # A row keeps some weight even where states switch so fast that the correction means nothing.
        flows = np.maximum(counted - excess, LEAST_KEPT * counted)
        return flows / flows.sum(1, keepdims=True)

    def counted(self, true: Float[Array, "states states lanes"], occupancy: Array) -> Array:
        """The inverse of `true`, by iteration, in JAX. A transition that cannot happen stays at zero."""
        diagonal = np.eye(len(true), dtype=bool)[..., None]
        counted = true
        for _ in range(2):
            excess = self.excess_flows(counted, occupancy) / occupancy[:, None]
            change = excess - true * jnp.sum(excess, 1, keepdims=True)
            # A first-order correction means little where jumps are frequent, so it is bounded.
            change = jnp.clip(change, -MAX_LOSS * true, jnp.where(diagonal, 1, MAX_GAIN))
            counted = jnp.where(true > 0, true + change, 0)
            counted /= jnp.sum(counted, 1, keepdims=True)
        return counted

    def relabelled(self, order: Int[np.ndarray, " states"]) -> "DoubleJumps":
        """The same, where new state k is old state `order[k]`."""
        return DoubleJumps(np.argsort(order).astype(np.int32)[self.kinds], self.excess[:, order][:, :, order])
