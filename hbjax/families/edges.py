"""Camera blur for Gaussian states: the weight of a frame, given the states at its start and at its end.

Within one level it is the usual Gaussian. Across two, the frame lies evenly between a draw y_i from
one state and a draw y_j from the other, which gives a plateau with each state's noise on its own side:

    p(x | i, j) = P(x lies between y_i and y_j) / E|y_i - y_j|
                = (Phi_i (1 - Phi_j) + Phi_j (1 - Phi_i)) / D_ij,      Phi_k = Phi((x - m_k) / sigma_k)

It is positive, integrates to 1, and stays smooth as two levels meet. It is taken at the posterior's
level and noise, and pays half of what each state's uncertainty costs an ordinary frame. With a `NoiseShape`,
Phi_k is the distribution function of that shape, and everything is a sum over its two Gaussians.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from hbjax.families.noise_shape import Component
from hbjax.numerics.kernels import computed_once
from hbjax.numerics.special import LOG_TWO_PI, tail_divisor
from hbjax.numerics.trees import Either, add_up

PerState = Float[Array, "states lanes"]
PerPart = Float[Array, "parts states lanes"]
PerEdge = Float[Array, "states states lanes"]

_NORMAL_PEAK = 1 / math.sqrt(2 * math.pi)

LEAST_HEIGHT = 1e-15
"""For instants, a state keeps this share of the greatest weight on its own level. An empty state under a
vague prior would have none, and with no plateau a frame near it alone would have no weight at all."""


class _Position(NamedTuple):
    """Where a frame lies in each state, with z its distance in noises from the level.

    The density `bell`, its products with z and with z^2, and the tails are divided by exp(`log_scale`).
    `stretch` is how fast the mass below the frame falls with the logarithm of the noise.
    """

    bell: PerState
    first: PerState
    second: PerState
    stretch: PerState
    below: PerState
    above: PerState
    balance: PerState
    log_scale: Float[Array, "1 lanes"]

    @property
    def between(self) -> PerEdge:
        return self.below[:, None] * self.above[None] + self.above[:, None] * self.below[None]


def _over_partners(terms: PerEdge) -> PerState:
    return add_up(terms[:, j] for j in range(len(terms)))


def _mean_distance(centre: PerPart, deviation: PerPart, weight: PerPart | None) -> list[PerEdge]:
    """D_ij, and its derivatives in m_i and in ln sigma_i."""
    gap = centre[:, None, :, None] - centre[None, :, None]
    variance = deviation[:, None, :, None] ** 2
    width = jnp.sqrt(variance + deviation[None, :, None] ** 2)
    sign = lax.erf(gap / width / math.sqrt(2))
    overlap = 2 * _NORMAL_PEAK * jnp.exp(-((gap / width) ** 2) / 2)
    both = 1 if weight is None else weight[:, None, :, None] * weight[None, :, None]
    return [
        add_up(add_up(both * term))
        for term in (gap * sign + width * overlap, sign, overlap * variance / width)
    ]


@final
class GaussianEdges(eqx.Module):
    """The weights and the statistics of blurred frames, with lanes on the last axis.

    Args:
        level, noise: of each state.
        height: the expected log-weight of an ordinary frame that lies on the level.
        same_level: the pairs of states that a frame cannot tell apart.
        parts: the Gaussians that each state's noise is made of, if it has a shape.
    """

    noise: PerState
    centre: PerPart
    deviation: PerPart
    weights_of_parts: tuple[PerPart, PerPart, PerPart] | None
    top: Float[Array, "1 lanes"]
    height: PerState
    plateau: PerEdge
    by_level: PerEdge
    by_noise: PerEdge
    instants: Bool[Array, "1 lanes"] | None
    same_level: tuple[tuple[bool, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        level: PerState,
        noise: PerState,
        height: PerState,
        same_level: Bool[np.ndarray, "states states"],
        parts: Sequence[Component] = (),
    ) -> None:
        self.noise = noise
        self.instants = None
        self.same_level = tuple(map(tuple, same_level.tolist()))
        self.top = lax.stop_gradient(jnp.max(height, 0, keepdims=True))
        self.height = jnp.exp(height - self.top)

        weight, centre, width = map(jnp.stack, zip(*parts, strict=True)) if parts else (None, 0, 1)
        self.centre = level[None] + centre
        self.deviation = noise[None] * width
        self.weights_of_parts = None if weight is None else (weight, weight / width, weight / width**2)
        distance, by_level, by_noise = _mean_distance(self.centre, self.deviation, weight)
        uncertainty = height + jnp.log(noise) + LOG_TWO_PI / 2
        plateau = jnp.exp((uncertainty[:, None] + uncertainty[None]) / 2 - self.top[None]) / distance
        self.plateau = jnp.where(same_level[..., None], 0, plateau)
        # The derivatives of -ln D_ij in m_i / sigma_i and in ln sigma_i.
        self.by_level = -noise[:, None] * by_level / distance
        self.by_noise = -by_noise / distance

    def or_instants(self, instants: Bool[Array, ""]) -> "GaussianEdges":
        """If `instants` is true, the model with no blur: each frame shows only the state at its end."""
        changed = (
            jnp.where(instants, 0, self.plateau),
            jnp.maximum(self.height, jnp.where(instants, LEAST_HEIGHT, 0)),
            jnp.broadcast_to(instants, self.top.shape),
        )
        return eqx.tree_at(
            lambda edges: (edges.plateau, edges.height, edges.instants),
            self,
            changed,
            is_leaf=lambda node: node is None,
        )

    @property
    def same(self) -> Bool[Either, "states states _"]:
        """The edges on which a frame is an ordinary observation of the last state."""
        same = np.array(self.same_level)[..., None]
        return same if self.instants is None else same | self.instants[None]

    def _locate(self, x: Float[Array, "1 lanes"]) -> _Position:
        z = (x[None] - self.centre) / self.deviation
        size = jnp.where(z < 0, -z, z)
        # Beyond all the levels every weight is a tail, so the largest tail is taken out of them.
        every = z.reshape(-1, z.shape[-1])
        beyond = jnp.maximum(jnp.min(every, 0, keepdims=True), -jnp.max(every, 0, keepdims=True))
        if self.instants is not None:  # With no plateau, so is every weight between the levels.
            beyond = jnp.where(self.instants, jnp.min(size.reshape(every.shape), 0, keepdims=True), beyond)
        beyond = lax.stop_gradient(jnp.maximum(beyond, 0))
        log_scale = -(beyond**2) / 2
        bell = jnp.exp((beyond[None] - size) * (beyond[None] + size) / 2)
        tail = bell / tail_divisor(size)
        bulk = 1 - tail * jnp.exp(log_scale)[None]
        mass, density, slope = self.weights_of_parts or (1, 1, 1)
        terms = (
            density * bell,
            slope * bell * z,
            density * bell * z**2,
            mass * bell * z,
            mass * jnp.where(z < 0, tail, bulk),
            mass * jnp.where(z < 0, bulk, tail),
            mass * jnp.where(z < 0, 2 * bulk - 1, 1 - 2 * bulk),
        )
        bell, first, second, stretch, *sides = map(add_up, terms)
        # Each edge reads these, and XLA would compute them again for each.
        return _Position._make([bell, first, second, stretch, *map(computed_once, sides), log_scale])

    def weights(self, x: Float[Array, "1 lanes"]) -> tuple[PerEdge, Float[Array, "1 lanes"]]:
        """The weight of each edge, and the logarithm of the factor taken out of them."""
        at = self._locate(x)
        weights = self.same.astype(at.bell.dtype) * (self.height * at.bell)[None] + self.plateau * at.between
        return weights, self.top + at.log_scale

    def sums(self, x: Float[Array, "1 lanes"], gradients: PerEdge) -> tuple[PerState, PerState, PerState]:
        """What the frames add to each state's sums of 1, x - m and (x - m)^2.

        `gradients` is the derivative of ln Z in `weights`. A frame that holds a jump adds half an observation
        to both states, whose moments carry the gradient of its log-weight in the level and the noise.
        The usual M-step then rests exactly where the bound is stationary.
        """
        # XLA would merge all of this into each of the three results, in loops too large to vectorise.
        at = self._locate(x)
        reverse = jnp.swapaxes(gradients, 0, 1)
        resting = computed_once(_over_partners(reverse * self.same.astype(reverse.dtype)) * self.height)
        both_ways = computed_once((gradients + reverse) * self.plateau)
        jumps = computed_once(both_ways * at.between)
        push = computed_once(_over_partners(both_ways * at.balance[None]) * _NORMAL_PEAK)
        count = _over_partners(jumps) / 2
        first = resting * at.first - push * at.bell + _over_partners(jumps * self.by_level)
        second = resting * at.second - push * at.stretch + count + _over_partners(jumps * self.by_noise)
        return resting * at.bell + count, first * self.noise, second * self.noise**2
