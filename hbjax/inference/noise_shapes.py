"""The residuals of a fit, and the shape of each level's noise that their histogram shows.

Shapes are learned on the host, between rounds of the search. EM within the loop would take hundreds of steps
to settle two Gaussians that overlap so much, and a direct maximum on a histogram takes milliseconds.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate, Position
from hbjax.families import NormalGamma
from hbjax.families.noise_shape import two_components
from hbjax.inference.data import FitData
from hbjax.inference.layout import Layout
from hbjax.inference.processes import ProcessGroup
from hbjax.model.description import SHAPE_PARAMETERS, penalty
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import align, take_on_host


class Residuals(NamedTuple):
    """The frames of this process's chains, end to end, against each level.

    Attributes:
        signal: `[frames, channels]`, in standard units, with NaN wherever nothing was observed.
        level, noise: each chain's own.
        on_level, resting, stray: as in `Assignments`, by level, and times the chain's membership.
    """

    signal: Ragged
    level: Float[np.ndarray, "chains levels channels"]
    noise: Float[np.ndarray, "chains levels channels"]
    on_level: Float[np.ndarray, "frames levels"]
    resting: Float[np.ndarray, "frames levels"]
    stray: Float[np.ndarray, " frames"]

    def from_level(self, index: int) -> Float[np.ndarray, "frames channels"]:
        """How many of its noises each frame lies above this level."""
        level, noise = (
            np.repeat(part[:, index], self.signal.lengths, 0) for part in (self.level, self.noise)
        )
        return (self.signal.flat - level) / noise


def _on_one_device(data: FitData, estimate: Estimate) -> tuple[Layout, HMMDistribution, np.ndarray]:
    """This process's chains on one device: their layout, the posteriors there, and the chains' places."""
    if data.layout.mesh is None:
        return data.layout, estimate.posterior, data.local_chains.ravel()
    size = len(data.local_traces)
    copies = data.model.copies
    layout = Layout.of(data.values, data.lengths, size, copies, ProcessGroup.of(data.processes.local[:1]))
    places = np.arange(copies * size).reshape(copies, size).T
    return layout, take_on_host(estimate.posterior, data.local_chains.T.ravel()), places.ravel()


def compile_residuals(data: FitData, estimate: Estimate) -> None:
    """Begin to compile for `residuals_of`. Only the shapes of `estimate` count."""
    layout, posterior, _ = _on_one_device(data, estimate)
    layout.compile_assignments(posterior)


def residuals_of(data: FitData, estimate: Estimate) -> Residuals:
    """Decode every frame."""
    layout, posterior, places = _on_one_device(data, estimate)
    assigned = layout.assignments(posterior, places)
    chains = data.local_chains.ravel()
    now = data.snapshot(estimate)
    rows = np.repeat(np.arange(len(data.local_traces)), data.model.copies)
    signal = data.values.through(data.model.family.signal).take(rows)
    # A trace with no observation has frames, but no lane.
    decoded = np.repeat(data.lengths[rows] > 0, signal.lengths)
    weights = np.repeat(data.number(now.memberships[chains]), data.lengths[rows])

    def weighted(part: Any) -> np.ndarray:
        if decoded.all():
            return align(weights, part) * part
        whole = np.zeros((len(decoded), *part.shape[1:]), part.dtype)
        whole[decoded] = align(weights, part) * part
        return whole

    to_levels = data.number(np.eye(posterior.num_levels)[posterior.level_index])
    level, noise = (
        data.number(part[chains].reshape(len(chains), posterior.num_levels, -1))
        for part in (now.level, now.noise)
    )
    on_level, resting = (weighted(part @ to_levels) for part in (assigned.states, assigned.resting))
    channels = signal.like(signal.flat.reshape(len(signal.flat), -1))
    return Residuals(channels, level, noise, on_level, resting, weighted(assigned.stray))


SHARES = 1e-3, 0.6
"""The least and the most of the frames that a tail may hold."""

MAX_WIDTH = 8.0
"""A tail is at most this many times as wide as the core. Wilder values are for the outliers."""

MAX_LEAN = 2.0
"""A tail lies at most this many of its own widths from the core, so that it cannot pass for a level."""

DIFFERENCE = 1e-8
"""The step of a finite difference, about the square root of the precision of float64."""

NUM_BINS, REACH = 256, 64.0
"""The histogram's bins are even in arcsinh(residual), out to this many noises."""


class LevelNoise(NamedTuple):
    """A `NoiseShape` with its offset in noises, and how the level and the noise must change to go with it."""

    share: float = 0.0
    offset: float = 0.0
    width: float = 1.0
    shift: float = 0.0
    scale: float = 1.0

    def log_likelihood(self, centres: np.ndarray, counts: np.ndarray) -> Any:
        """Of a histogram of residuals, up to a constant. Fields of shape `[n, 1]` give n of them."""
        z = (centres - self.shift) / self.scale
        core, tail = (
            np.log(np.maximum(part.weight, 1e-300) / part.width / self.scale)
            - ((z - part.centre) / part.width) ** 2 / 2
            for part in two_components(self.share, self.offset, self.width)
        )
        return np.logaddexp(core, tail) @ counts


def _decode(coordinates: np.ndarray) -> LevelNoise:
    log_share, lean, log_width, shift, log_scale = coordinates
    width = np.exp(log_width)
    return LevelNoise(np.exp(log_share), lean * width, width, shift, np.exp(log_scale))


def best_noise(centres: np.ndarray, counts: np.ndarray, least_gain: float) -> LevelNoise:
    """The most likely shape for a histogram, or a Gaussian unless the shape gains this many nats on it."""
    from scipy.optimize import minimize

    total = counts.sum()
    if total < 2 * SHAPE_PARAMETERS:
        return LevelNoise()
    mean = counts @ centres / total
    deviation = max(math.sqrt(counts @ (centres - mean) ** 2 / total), 0.1)
    gaussian = LevelNoise(shift=mean, scale=deviation)
    side = math.copysign(1, counts @ (centres - mean) ** 3)
    limits = [np.log(SHARES), (-MAX_LEAN, MAX_LEAN), (0, math.log(MAX_WIDTH)), (None, None), (-3, 4)]
    starts = [  # One is skewed, and the other has heavy tails.
        [math.log(share), lean * side, math.log(width), mean, math.log(0.8 * deviation)]
        for share, lean, width in ((0.3, 0.7, 1.3), (0.05, 0.2, 3.0))
    ]
    centres, counts = centres[counts > 0], counts[counts > 0]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient by finite differences, which all take one call."""
        points = x[:, None] + DIFFERENCE * np.eye(len(x), len(x) + 1, 1)
        values = -_decode(points[..., None]).log_likelihood(centres, counts) / total
        return values[0], (values[1:] - values[0]) / DIFFERENCE

    runs = [minimize(loss, start, jac=True, bounds=limits) for start in starts]
    shaped = _decode(min(runs, key=lambda run: run.fun).x)
    gain = shaped.log_likelihood(centres, counts) - gaussian.log_likelihood(centres, counts)
    return shaped if gain > least_gain else gaussian


def _histograms(data: FitData, estimate: Estimate) -> tuple[Float[np.ndarray, "levels bins"], ...]:
    """The mean residual in each bin, and the expected frames there, over all processes."""
    residuals = residuals_of(data, estimate)
    end = math.asinh(REACH)
    sums = np.zeros((2, data.model.num_levels, NUM_BINS))
    for level in range(data.model.num_levels):
        kept = residuals.resting[..., level] > 1e-6
        z = np.clip(residuals.from_level(level)[..., 0][kept], -REACH, REACH)
        bins = np.clip(((np.arcsinh(z) / end + 1) / 2 * NUM_BINS).astype(int), 0, NUM_BINS - 1)
        weights = residuals.resting[..., level][kept]
        sums[:, level] = np.bincount(bins, weights * z, NUM_BINS), np.bincount(bins, weights, NUM_BINS)
    moments, counts = data.processes.stack(sums).sum(0)
    return moments / np.maximum(counts, 1e-30), counts


def gain_of_own_noises(data: FitData, estimate: Estimate) -> float:
    """The nats that a Gaussian fit would gain from the best noise and shape for each level, on its paths."""
    return sum(
        best_noise(centres, counts, 0).log_likelihood(centres, counts)
        - LevelNoise().log_likelihood(centres, counts)
        for centres, counts in zip(*_histograms(data, estimate), strict=True)
    )


def _moved(normal: NormalGamma, noise: LevelNoise, *, tied: bool = False) -> NormalGamma:
    """With the level and the noise that go with new shapes. Unless it is tied, it keeps its spread."""
    normal = take_on_host(normal, ...)
    mean = normal.mean + noise.shift * np.sqrt(normal.rate / normal.shape)
    count = normal.count if tied else normal.count * noise.scale**2
    fields = [part.astype(normal.mean.dtype) for part in (mean, count, normal.rate * noise.scale**2)]
    return eqx.tree_at(lambda family: [family.mean, family.count, family.rate], normal, fields)


def _with_noise(distribution: HMMDistribution, noise: LevelNoise, emission: NormalGamma) -> HMMDistribution:
    """With these shapes and this emission. No constructor of a family is called, since that would compile."""
    like = emission.mean
    fields = [np.broadcast_to(part, like.shape).astype(like.dtype) for part in noise[:SHAPE_PARAMETERS]]
    shape = jax.tree.unflatten(jax.tree.structure(distribution.noise_shape), fields)
    return dataclasses.replace(distribution, emission=emission, noise_shape=shape)


def propose_shapes(data: FitData, estimate: Estimate, least_gain: float) -> Position | None:
    """The position with the best shapes for its residuals, if they promise more nats than `least_gain`."""
    now = data.snapshot(estimate)
    _, _, usual = now.averages(now.memberships)
    share, offset, width = jax.tree.leaves(take_on_host(estimate.prior.noise_shape, 0))
    held = np.c_[share, offset / usual, width].tolist()
    shapes, gain = [], 0.0
    for level, (centres, counts) in enumerate(zip(*_histograms(data, estimate), strict=True)):
        before = LevelNoise(*held[level])
        # A level pays for a shape once, and then keeps one.
        after = best_noise(
            centres, counts, 0 if before.share else SHAPE_PARAMETERS * penalty(data.num_traces)
        )
        own_gain = after.log_likelihood(centres, counts) - before.log_likelihood(centres, counts)
        changes = own_gain > 0 and (after.share > 0 or before.share > 0)
        shapes.append(after if changes else before)
        gain += own_gain if changes else 0
    if not gain > least_gain:
        return None
    noise = LevelNoise(*np.transpose(shapes))
    noise = noise._replace(offset=noise.offset * noise.scale * usual)
    (prior, log_weights, posterior) = estimate.position
    learned = data.model.kind == "hierarchical"
    emission = _moved(prior.emission, noise, tied=data.model.tied) if learned else prior.emission
    posterior = _with_noise(posterior, noise, _moved(posterior.emission, noise))
    return Position(_with_noise(prior, noise, emission), log_weights, posterior)
