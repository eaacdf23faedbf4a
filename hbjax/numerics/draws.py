"""Random numbers for the sampler's inner loops, as plain arithmetic of fixed length.

On a CPU, `jax.random` runs a loop for every call, and for a Gamma one for every entry. That would be most of
a sweep. Here a uniform number is a hash of its place and of a key, so it fuses with the kernel that uses it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from hbjax.numerics.special import log_gap, normal_quantile
from hbjax.numerics.trees import add_up

GAMMA_ATTEMPTS = 3
"""Proposals for each Gamma. The last is taken untested, which misplaces less than 1e-4 of the mass."""

Seed = UInt32[Array, " words"]
"""The data of a key."""


def _scramble(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection in which every bit of the input reaches every bit of the output: MurmurHash3's."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


class Streams(NamedTuple):
    """One sequence of uniform numbers for each entry of an array."""

    offset: UInt32[Array, ""]
    seeds: UInt32[Array, "*shape"]

    @classmethod
    def named(cls, seed: Seed, names: Int[Array, "*shape"]) -> "Streams":
        """Entries get independent sequences if their `names` differ."""
        first, second = seed[-2:]
        return cls(first, _scramble(names.astype(jnp.uint32) + second))

    @classmethod
    def of_shape(cls, key: PRNGKeyArray, shape: tuple[int, ...]) -> "Streams":
        return cls.named(
            jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        )

    def uniform(self, index: Array | int, dtype: Any) -> Float[Array, "*shape"]:
        """Each sequence's number at `index`, which lies strictly between 0 and 1."""
        bits = _scramble(_scramble(jnp.asarray(index).astype(jnp.uint32) + self.offset) ^ self.seeds)
        return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23

    def normal(self, index: Array | int, dtype: Any) -> Float[Array, "*shape"]:
        """The standard normal value at the same quantile."""
        return normal_quantile(self.uniform(index, dtype))


def draw_gamma(key: PRNGKeyArray, shape: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """Draws of unit scale, by Marsaglia and Tsang's method. With a tiny shape they underflow to zero."""
    # On a flat array, since XLA vectorises along the last axis only.
    batch = shape.shape
    shape = lax.optimization_barrier(shape.ravel())
    streams = Streams.of_shape(key, shape.shape)
    dtype = shape.dtype
    # A Gamma of shape a is one of shape a + 1, times a uniform number to the power 1 / a.
    centre = shape + 2 / 3
    ratio = jnp.ones_like(shape)
    for attempt in range(GAMMA_ATTEMPTS):  # A later proposal that passes replaces an earlier one.
        normal = streams.normal(2 * attempt, dtype)
        step = jnp.maximum(normal * lax.rsqrt(9 * centre), -0.999)
        proposal = (1 + step) ** 3
        growth = step * (3 + step * (3 + step))
        log_odds = normal**2 / 2 - centre * log_gap(jnp.ones_like(step), proposal, -growth)
        passes = attempt == 0 or jnp.log(streams.uniform(2 * attempt + 1, dtype)) < log_odds
        ratio = jnp.where(passes, proposal, ratio)
    return (centre * ratio / jnp.exp(-jnp.log(streams.uniform(1, dtype)) / shape)).reshape(batch)


def draw_one_hot(
    weights: Float[Array, "outcomes ..."], uniform: Float[Array, "..."]
) -> Float[Array, "outcomes ..."]:
    """The indicator of an outcome drawn in proportion to its weight, or zeros if all weights are zero."""
    totals = [weights[0]]
    for weight in weights[1:]:
        totals.append(totals[-1] + weight)
    threshold = totals[-1] * (uniform * (1 - 2.0**-22))
    passed = add_up((total <= threshold).astype(weights.dtype) for total in totals)
    # A division by one. XLA would otherwise repeat all of this inside every kernel that uses the result.
    chosen = passed / jnp.maximum(uniform, 1)
    return (lax.broadcasted_iota(weights.dtype, weights.shape, 0) == chosen[None]).astype(weights.dtype)
