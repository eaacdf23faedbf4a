"""How states with a `NoiseShape` weigh frames, and what the frames add to their Normal-Gammas.

A frame's log-weight is that of the shape at the posterior's level and noise, less what the posterior's
uncertainty costs a Gaussian frame. It counts as one observation. Its moments are its distance from each of
the two Gaussians and that distance squared, weighted by the probability and the precision of that Gaussian.
The usual M-step then raises the bound, and rests exactly where it is stationary.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hbjax.families.edges import GaussianEdges
from hbjax.families.noise_shape import NoiseShape
from hbjax.families.normal_gamma import NormalGamma


@final
class ShapedNormal(eqx.Module):
    """Stands in for a `NormalGamma` in the E-step. `shape` has an entry for each of its states."""

    normal: NormalGamma
    shape: NoiseShape

    def expected_parameters(self) -> list[tuple[Array, Array]]:
        """For the core and for the tail: the log-weight at its centre, and half of its precision."""
        height, _, curvature = self.normal.expected_parameters()
        return [
            (height + jnp.log(part.weight / part.width), -curvature / part.width**2)
            for part in self.shape.components
        ]

    def _distances(self, x: Array) -> list[Array]:
        deviation = jnp.subtract(*jnp.broadcast_arrays(x, self.normal.mean))
        return [deviation - part.centre for part in self.shape.components]

    def _log_weights(self, x: Array, parameters: list[tuple[Array, Array]]) -> list[Array]:
        pairs = zip(parameters, self._distances(x), strict=True)
        return [height - half_precision * distance**2 for (height, half_precision), distance in pairs]

    def expected_log_weights(self, x: Array, parameters: list[tuple[Array, Array]]) -> Array:
        """`parameters` are from `expected_parameters`."""
        return jnp.logaddexp(*self._log_weights(x, parameters))

    def statistics(self, x: Array) -> tuple[Array, Array, Array]:
        """What takes the place of 1, x - m and (x - m)^2."""
        log_core, log_tail = self._log_weights(x, self.expected_parameters())
        in_tail = jax.nn.sigmoid(log_tail - log_core)
        (core, tail) = self._distances(x)
        from_core = (1 - in_tail) * core
        from_tail = in_tail * tail * self.shape.width**-2
        return jnp.ones_like(core), from_core + from_tail, from_core * core + from_tail * tail

    def drawn_statistics(self, x: Array, uniform: Array) -> tuple[Array, Array, Array, Array]:
        """The sums of `WeightedStatistics`, once each frame has been drawn into the core or the tail."""
        log_core, log_tail = self._log_weights(x, self.expected_parameters())
        in_tail = uniform < jax.nn.sigmoid(log_tail - log_core)
        (core, tail) = self._distances(x)
        weight = jnp.where(in_tail, self.shape.width**-2, 1)
        distance = jnp.where(in_tail, tail, core)
        return weight, weight * distance, weight * distance**2, jnp.ones_like(weight)

    def blurred_frames(self, same_level: Bool[np.ndarray, "states states"]) -> GaussianEdges:
        """As in `AbstractEmission`."""
        normal = self.normal
        height = normal.expected_parameters()[0]
        return GaussianEdges(normal.mean, normal.noise, height, same_level, self.shape.components)
