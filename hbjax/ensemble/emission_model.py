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

from hbjax.chains.batched import Row, Weighed, Weights
from hbjax.chains.lanes import is_seen
from hbjax.ensemble.clipping import CensoredModel
from hbjax.ensemble.distribution import HMMDistribution
from hbjax.ensemble.outliers import REACH, broad_densities
from hbjax.families.partial import PartialFrames
from hbjax.families.shaped_normal import ShapedNormal
from hbjax.numerics.draws import draw_one_hot
from hbjax.numerics.trees import add_up, align, take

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
class _PartlyExposed(eqx.Module):
    """Blurred frames that see only this share of their time. A later jump leaves no trace in the frame."""

    edges: Any
    share: float = eqx.field(static=True)

    def weights(self, x: Array) -> tuple[Weights, PerLane]:
        weights, log_factor = self.edges.weights(x)
        resting = jnp.stack([weights[state, state] for state in range(len(weights))])
        return self.share * weights + (1 - self.share) * resting[:, None], log_factor

    def sums(self, x: Array, gradients: Weights) -> Any:
        identity = np.eye(len(gradients), dtype=gradients.dtype)[..., None]
        by_first_state = add_up(jnp.swapaxes(gradients, 0, 1))[:, None]
        return self.edges.sums(x, self.share * gradients + (1 - self.share) * identity * by_first_state)


@final
class EmissionModel(eqx.Module):
    """The `chains.batched.Emitter` of some posteriors.

    Args:
        posterior: the distributions.
        lay_out: brings an array `[*traces, rows, ...]` to `[rows, lanes, ...]`.
        partial: whether frames may lack some of their columns, which are then not finite.
        instants: as in `Spans`, for blurred frames of one Gaussian channel.
    """

    family: Any
    coefficients: Any
    edges: Any
    broad: Any
    level_index: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        posterior: HMMDistribution,
        lay_out: Callable[[Array], Array],
        partial: bool = False,
        instants: Bool[Array, ""] | None = None,
    ) -> None:
        emission: Any = PartialFrames(posterior.state_emission) if partial else posterior.state_emission
        if posterior.noise_shape is not None:
            emission = ShapedNormal(
                emission, lax.stop_gradient(posterior.for_each_state(posterior.noise_shape))
            )
        self.family, self.coefficients = jax.tree.map(lay_out, (emission, emission.expected_parameters()))
        self.level_index = tuple(posterior.level_index.tolist())
        self.edges = self.family.blurred_frames(self.same_level) if posterior.blur else None
        if instants is not None:
            self.edges = self.edges.or_instants(instants)
        if posterior.blur and posterior.exposure < 1:
            self.edges = _PartlyExposed(self.edges, posterior.exposure)
        self.broad = None
        if (outliers := posterior.outliers) is not None:
            log_shares = lay_out(outliers.shares.expected_parameters())
            centre = lay_out(outliers.centre[..., None])
            width = lay_out(outliers.width[..., None])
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
        log_total = jnp.log(jnp.maximum(_total(parts[None]), jnp.finfo(parts.dtype).tiny))
        # Where the signal's share is all there is, not even a frame that no state explains is an outlier.
        return parts, jnp.where(_total(self.broad.heights[None]) > 0, log_total, -jnp.inf)

    def weights(self, row: Row) -> tuple[Weights, PerLane]:
        """Weights whose largest is about 1, and the logarithm of the factor taken out of them."""
        x = self._frames(row)
        signal, peak = self._signal(x)
        if not self.has_outliers:
            return signal, peak
        log_signal = peak + self.broad.log_signal
        log_broad = self._broad(x)[1]
        top = lax.stop_gradient(jnp.maximum(log_signal, log_broad))
        return signal * jnp.exp(log_signal - top)[None] + jnp.exp(log_broad - top)[None], top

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

    def _strays(self, frames: Weighed, gradients: Weights) -> Float[Array, "densities lanes"]:
        """The probability that a frame is from each broad density. `gradients` are ln Z's in the weights."""
        parts, log_broad = self._broad(self._frames(frames.row))
        floor = jnp.exp(log_broad - frames.log_factor)
        return _ratio(_total(gradients) * floor, _total(parts[None])) * parts

    def sums(
        self, frames: Weighed, probabilities: Weights
    ) -> tuple[Any, Float[Array, "densities+1 lanes"] | None]:
        """What the frames add to the emission's sums, and to the counts of signal and outliers."""
        x = self._frames(frames.row)
        counts = None
        gradients = _ratio(probabilities, frames.weights)
        if self.has_outliers:
            strays = self._strays(frames, gradients)
            signal, peak = self._signal(x)
            gradients *= jnp.exp(peak + self.broad.log_signal - frames.log_factor)[None]
            counts = jnp.concatenate([jnp.maximum(_total(probabilities) - _total(strays[None]), 0), strays])
            probabilities = gradients * signal
        if self.edges is not None:
            return self.edges.sums(x, gradients), counts
        terms = self.family.statistics(x)
        return jax.tree.map(lambda term: align(probabilities[0], term) * term, terms), counts

    def assignments(self, frames: Weighed, probabilities: Weights) -> Float[Array, "2*states+1 lanes"]:
        """Where each frame belongs, as the rows of `Assignments` one below another."""
        seen = is_seen(frames.row)
        stray = jnp.zeros_like(probabilities)
        if self.has_outliers:
            floor = jnp.exp(self._broad(self._frames(frames.row))[1] - frames.log_factor)
            stray = jnp.minimum(_ratio(probabilities, frames.weights) * floor[None], probabilities)
        states = add_up(probabilities)
        resting = probabilities - stray
        if self.on_edges:
            # Each pair of states counts for both of them, unless the frame shows only the last.
            has_instants = getattr(self.edges, "instants", None) is not None
            halved = (states + add_up(jnp.swapaxes(probabilities, 0, 1))) / 2
            states = jnp.where(self.edges.instants, states, halved) if has_instants else halved
            resting = jnp.where(self.edges.same if has_instants else self.same_level[..., None], resting, 0)
        observed = [jnp.where(seen, part, 0) for part in (add_up(resting), _total(stray))]
        return jnp.concatenate([states, *observed])

    def drawn_sums(
        self, frames: Weighed, chosen: Weights, uniform: Callable[[int], Float[Array, " lanes"]]
    ) -> tuple[Any, Float[Array, "densities+1 lanes"] | None]:
        """`sums` along a drawn path. Whether a frame is an outlier, or in a shape's tail, is drawn too.

        A frame that holds a jump has no conjugate statistics, and adds none. The time of its jump is
        unknown, so it would say little about the levels.
        """
        x = self._frames(frames.row)
        counts = None
        if self.has_outliers:
            strays = self._strays(frames, _ratio(chosen, frames.weights))
            signal = jnp.maximum(_total(chosen) - _total(strays[None]), 0)
            counts = draw_one_hot(jnp.concatenate([signal, strays]), uniform(1))
            chosen = chosen * counts[None, :1]
        resting = add_up(jnp.where(self.same_level[..., None], chosen, 0) if self.on_edges else chosen)
        if isinstance(self.family, ShapedNormal):
            terms = self.family.drawn_statistics(x, uniform(2)[None])
        else:
            terms = self.family.statistics(x)
        return jax.tree.map(lambda term: jnp.where(align(resting > 0, term), term, 0), terms), counts


def emission_model(
    posterior: HMMDistribution,
    lay_out: Callable[[Array], Array],
    partial: bool = False,
    instants: Bool[Array, ""] | None = None,
) -> EmissionModel | CensoredModel:
    """The `EmissionModel` with these arguments, which censors the frames that were clipped, if any were."""
    model = EmissionModel(posterior, lay_out, partial, instants)
    return model if posterior.clipping is None else CensoredModel(model, lay_out(posterior.clipping))
