"""How frames weigh the hidden states and feed the statistics, with or without blur and outliers.

Arrays have states first and lanes last. For the tuned E-step a lane is a trace or a chunk of one.
For the exact one it is a frame, and one trace's parameters broadcast along the lanes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.outliers import REACH, broad_densities
from hbjax.numerics.trees import add_up, align

Row = Float[Array, "lanes ..."]
Weights = Float[Array, "sources states lanes"]
PerLane = Float[Array, "1 lanes"]


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Zero where the denominator has underflowed, with finite derivatives there."""
    usable = denominator > jnp.finfo(denominator.dtype).tiny
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), 0)


def _total(weights: Weights) -> PerLane:
    return add_up(add_up(weights))[None]


class Observer:
    """The `chains.batched.Emitter` of some posteriors.

    Args:
        posterior: the distributions.
        lay_out: brings an array `[*traces, rows, ...]` to `[rows, lanes, ...]`.
        coefficients: the expected parameters of `posterior._state_emission`, if they are at hand.
    """

    def __init__(
        self, posterior: HMMDistribution, lay_out: Callable[[Array], Array], coefficients: Any = None
    ) -> None:
        emission = posterior._state_emission
        coefficients = emission.expected_parameters() if coefficients is None else coefficients
        self.family, self.coefficients = jax.tree.map(lay_out, (emission, coefficients))
        self.on_edges = posterior.blur
        self.same_level = np.equal.outer(posterior._level_index, posterior._level_index)
        self.edges = self.family._blurred(self.same_level) if self.on_edges else None
        self.has_outliers = posterior.outliers is not None
        if (outliers := posterior.outliers) is not None:
            log_shares = lay_out(outliers.shares.expected_parameters())
            self.centre, self.width = lay_out(outliers.centre[..., None]), lay_out(outliers.width[..., None])
            self.log_signal, self.broad_shares = log_shares[:1], jnp.exp(log_shares[1:]) / self.width

    def _frames(self, row: Row) -> Float[Array, "1 lanes ..."]:
        if not self.has_outliers:
            return row[None]
        return jnp.clip(row[None], self.centre - REACH * self.width, self.centre + REACH * self.width)

    def _signal(self, x: Array) -> tuple[Weights, PerLane]:
        if self.edges is not None:
            return self.edges.weights(x)
        logs = self.family.expected_log_weights(x, self.coefficients)
        peak = lax.stop_gradient(jnp.max(logs, 0, keepdims=True))
        return jnp.exp(logs - peak)[None], peak

    def _broad(self, x: Array) -> tuple[Float[Array, "densities lanes"], PerLane]:
        """The weight of each broad density, and the logarithm of their sum."""
        parts = self.broad_shares * broad_densities((x - self.centre) / self.width)
        return parts, jnp.log(jnp.maximum(_total(parts[None]), jnp.finfo(parts.dtype).tiny))

    def _mixing(self, x: Array, peak: PerLane) -> tuple[PerLane, PerLane, PerLane]:
        """The factor on the signal's weights, the weight that outliers add to each, and the new peak."""
        log_signal, log_broad = peak + self.log_signal, self._broad(x)[1]
        top = lax.stop_gradient(jnp.maximum(log_signal, log_broad))
        return jnp.exp(log_signal - top), jnp.exp(log_broad - top), top

    def weights(self, row: Row) -> tuple[Weights, PerLane]:
        """Weights whose largest is about 1, and the logarithm of the factor taken out of them."""
        x = self._frames(row)
        signal, peak = self._signal(x)
        if not self.has_outliers:
            return signal, peak
        gain, floor, top = self._mixing(x, peak)
        return signal * gain[None] + floor[None], top

    def log_weights(self, row: Row) -> Weights:
        """The logarithms of the weights. Only a blurred frame's can underflow, far below the best edge."""
        x = self._frames(row)
        logs = self.family.expected_log_weights(x, self.coefficients)[None]
        if self.edges is not None:
            weights, peak = self.edges.weights(x)
            blurred = jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)) + peak[None]
            logs = jnp.where(self.same_level[..., None], logs, blurred)
        if self.has_outliers:
            logs = jnp.logaddexp(logs + self.log_signal[None], self._broad(x)[1][None])
        return logs

    def sums(self, row: Row, shares: Weights) -> tuple[Any, Float[Array, "densities+1 lanes"] | None]:
        """What the frames add to the emission's sums, and to the counts of signal and outliers."""
        x = self._frames(row)
        signal, peak = self._signal(x)
        counts = None
        if self.has_outliers:
            gain, floor, _ = self._mixing(x, peak)
            slopes = _ratio(shares, signal * gain[None] + floor[None])
            parts = self._broad(x)[0]
            stray = _total(slopes) * floor * _ratio(parts, _total(parts[None]))
            slopes = slopes * gain[None]
            shares = slopes * signal
            counts = jnp.concatenate([_total(shares), stray])
        else:
            slopes = _ratio(shares, signal)
        if self.edges is not None:
            return self.edges.sums(x, slopes), counts
        return jax.tree.map(lambda term: align(shares[0], term) * term, self.family.statistics(x)), counts
