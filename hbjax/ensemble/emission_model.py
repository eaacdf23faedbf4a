"""How frames weigh the hidden states and feed the statistics, with or without blur, outliers and a shape.

Arrays have states first and lanes last. For the tuned E-step a lane is a trace or a chunk of one.
For the exact one it is a frame, and one trace's parameters broadcast along the lanes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.outliers import REACH, broad_densities
from hbjax.families.partial import PartialFrames
from hbjax.families.shaped_normal import ShapedNormal
from hbjax.numerics.draws import draw_one_hot
from hbjax.numerics.trees import add_up, align, take

Row = Float[Array, "lanes ..."]
Weights = Float[Array, "sources states lanes"]
PerLane = Float[Array, "1 lanes"]


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Zero where the denominator has underflowed, with finite derivatives there."""
    usable = denominator > jnp.finfo(denominator.dtype).tiny
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), 0)


def _total(weights: Weights) -> PerLane:
    return add_up(add_up(weights))[None]


class _Broad(NamedTuple):
    """The outliers' centre and width, E[ln] of the share of signal, and each density's share per width."""

    centre: PerLane
    width: PerLane
    log_signal: PerLane
    heights: Float[Array, "densities lanes"]


@final
class EmissionModel(eqx.Module):
    """The `chains.batched.Emitter` of some posteriors.

    Args:
        posterior: the distributions.
        lay_out: brings an array `[*traces, rows, ...]` to `[rows, lanes, ...]`.
        partial: whether frames may lack some of their columns, which are then not finite.
    """

    family: Any
    coefficients: Any
    edges: Any
    broad: Any
    level_index: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, posterior: HMMDistribution, lay_out: Callable[[Array], Array], partial: bool = False
    ) -> None:
        emission: Any = PartialFrames(posterior.state_emission) if partial else posterior.state_emission
        if posterior.noise_shape is not None:
            emission = ShapedNormal(
                emission, lax.stop_gradient(posterior.for_each_state(posterior.noise_shape))
            )
        self.family, self.coefficients = jax.tree.map(lay_out, (emission, emission.expected_parameters()))
        self.level_index = tuple(posterior.level_index.tolist())
        self.edges = self.family.blurred_frames(self.same_level) if posterior.blur else None
        self.broad = None
        if (outliers := posterior.outliers) is not None:
            log_shares = lay_out(outliers.shares.expected_parameters())
            centre, width = lay_out(outliers.centre[..., None]), lay_out(outliers.width[..., None])
            self.broad = _Broad(centre, width, log_shares[:1], jnp.exp(log_shares[1:]) / width)

    @property
    def on_edges(self) -> bool:
        return self.edges is not None

    @property
    def same_level(self) -> Bool[np.ndarray, "states states"]:
        return np.equal.outer(self.level_index, self.level_index)

    @property
    def has_outliers(self) -> bool:
        return self.broad is not None

    def on_lanes(self, chains: Int[Array, " lanes"]) -> "EmissionModel":
        """The model whose lanes are these lanes of this one."""
        by_state = take((self.family, self.coefficients), (slice(None), chains))
        by_edge = take((self.edges, self.broad), (..., chains))
        return jax.tree.unflatten(jax.tree.structure(self), jax.tree.leaves((by_state, by_edge)))

    def _frames(self, row: Row) -> Float[Array, "1 lanes ..."]:
        if not self.has_outliers:
            return row[None]
        return jnp.clip(
            row[None],
            self.broad.centre - REACH * self.broad.width,
            self.broad.centre + REACH * self.broad.width,
        )

    def _signal(self, x: Array) -> tuple[Weights, PerLane]:
        if self.edges is not None:
            return self.edges.weights(x)
        logs = self.family.expected_log_weights(x, self.coefficients)
        peak = lax.stop_gradient(jnp.max(logs, 0, keepdims=True))
        return jnp.exp(logs - peak)[None], peak

    def _broad(self, x: Array) -> tuple[Float[Array, "densities lanes"], PerLane]:
        """The weight of each broad density, and the logarithm of their sum."""
        parts = self.broad.heights * broad_densities((x - self.broad.centre) / self.broad.width)
        return parts, jnp.log(jnp.maximum(_total(parts[None]), jnp.finfo(parts.dtype).tiny))

    def _mixing(self, x: Array, peak: PerLane) -> tuple[PerLane, PerLane, PerLane]:
        """The factor on the signal's weights, the weight that outliers add to each, and the new peak."""
        log_signal, log_broad = peak + self.broad.log_signal, self._broad(x)[1]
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

    def log_signal_weights(self, row: Row) -> Weights:
        """`log_weights` for frames that are known not to be outliers."""
        x = self._frames(row)
        logs = self.family.expected_log_weights(x, self.coefficients)[None]
        if self.edges is not None:
            weights, peak = self.edges.weights(x)
            blurred = jnp.log(jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)) + peak[None]
            logs = jnp.where(self.same_level[..., None], logs, blurred)
        return logs + self.broad.log_signal[None] if self.has_outliers else logs

    def log_weights(self, row: Row) -> Weights:
        """The logarithms of the weights. Only a blurred frame's can underflow, far below the best edge."""
        logs = self.log_signal_weights(row)
        return jnp.logaddexp(logs, self._broad(self._frames(row))[1][None]) if self.has_outliers else logs

    def sums(self, row: Row, probabilities: Weights) -> tuple[Any, Float[Array, "densities+1 lanes"] | None]:
        """What the frames add to the emission's sums, and to the counts of signal and outliers."""
        x = self._frames(row)
        signal, peak = self._signal(x)
        counts = None
        if self.has_outliers:
            gain, floor, _ = self._mixing(x, peak)
            gradients = _ratio(probabilities, signal * gain[None] + floor[None])
            parts = self._broad(x)[0]
            stray = _total(gradients) * floor * _ratio(parts, _total(parts[None]))
            gradients = gradients * gain[None]
            probabilities = gradients * signal
            counts = jnp.concatenate([_total(probabilities), stray])
        else:
            gradients = _ratio(probabilities, signal)
        if self.edges is not None:
            return self.edges.sums(x, gradients), counts
        return jax.tree.map(
            lambda term: align(probabilities[0], term) * term, self.family.statistics(x)
        ), counts

    def drawn_sums(
        self, row: Row, chosen: Weights, uniform: Callable[[int], Float[Array, " lanes"]]
    ) -> tuple[Any, Float[Array, "densities+1 lanes"] | None]:
        """`sums` along a drawn path. Whether a frame is an outlier, or in a shape's tail, is drawn too.

        A frame that holds a jump has no conjugate statistics, and adds none. The time of its jump is
        unknown, so it would say little about the levels.
        """
        x, counts = self._frames(row), None
        if self.has_outliers:
            signal, peak = self._signal(x)
            gain, floor, _ = self._mixing(x, peak)
            parts = self._broad(x)[0]
            stray = _total(chosen) * floor * _ratio(parts, _total(parts[None]))
            counts = draw_one_hot(jnp.concatenate([_total(chosen * signal) * gain, stray]), uniform(1))
            chosen = chosen * counts[None, :1]
        resting = add_up(jnp.where(self.same_level[..., None], chosen, 0) if self.on_edges else chosen)
        if isinstance(self.family, ShapedNormal):
            terms = self.family.drawn_statistics(x, uniform(2)[None])
        else:
            terms = self.family.statistics(x)
        return jax.tree.map(lambda term: jnp.where(align(resting > 0, term), term, 0), terms), counts
