"""What a Brownian mixture says of its states and its tracks. This part runs on the host, in float64."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from hbjax.diffusion.optics import Optics
from hbjax.diffusion.tracks import Jumps, Tracks
from hbjax.models.parts.mixture_steps import MixtureDistribution
from hbjax.numerics import Interval, Status
from hbjax.numerics.interval import CONFIDENCE, tails, with_ends
from hbjax.support.text import Block, as_html, as_text, count, figure, percent

Parameters = Float[np.ndarray, "3 states"]
"""The concentrations, and the shapes and the scales of the variances."""

_TINY_STEP = 1e-6


def parameters_of(distribution: MixtureDistribution) -> Parameters:
    emission = distribution.emission
    return np.array([distribution.weights.concentration, emission.shape, emission.scale], float)


def variance_interval(
    shape: np.ndarray, scale: np.ndarray, confidence: float, most: Any = np.inf
) -> Interval:
    """The mean and the quantiles of an inverse gamma, widened to those of a shape of at `most`."""
    mean = scale / (shape - 1)
    shape = np.clip(most, np.minimum(shape, 2), shape)
    return Interval(mean, *(mean * (shape - 1) / special.gammainccinv(shape, p) for p in tails(confidence)))


class BoundTerms(NamedTuple):
    """The seven terms that add up to the evidence lower bound, in nats.

    Here `x` is the tracks' summed squared jumps, `z` their states, `tau` the occupancies, and
    `phi = 4 (D dt + error²)` the states' scales. Expectations are under the posterior `q`.

    Attributes:
        likelihood: `E[ln p(x | z, phi)]`.
        assignments: `E[ln p(z | tau)]`.
        occupancy_prior: `E[ln p(tau)]`.
        scale_prior: `E[ln p(phi)]`.
        assignment_entropy: `-E[ln q(z)]`.
        occupancy_entropy: `-E[ln q(tau)]`.
        scale_entropy: `-E[ln q(phi)]`.
    """

    likelihood: float
    assignments: float
    occupancy_prior: float
    scale_prior: float
    assignment_entropy: float
    occupancy_entropy: float
    scale_entropy: float


def bound_terms(prior: Parameters, posterior: Parameters, sums: np.ndarray, shares: np.ndarray) -> BoundTerms:
    """`sums` holds each track's summed squares and their number, and `shares` its probabilities."""
    (alpha, a, b) = posterior
    x = sums[:, 0]
    m = sums[:, 1] / 2
    log_tau = special.psi(alpha) - special.psi(alpha.sum())
    log_phi = np.log(2 * b) - special.psi(a)
    inverse = a / b / 2

    def dirichlet(counts: np.ndarray) -> float:
        return special.gammaln(counts.sum()) - special.gammaln(counts).sum() + (counts - 1) @ log_tau

    def inverse_gamma(shape: np.ndarray, scale: np.ndarray) -> float:
        return np.sum(
            shape * np.log(2 * scale) - special.gammaln(shape) - (shape + 1) * log_phi - 2 * scale * inverse
        )

    base = np.sum((m - 1) * np.log(np.where(x > 0, x, 2)) - special.gammaln(m))
    terms = (
        base - m @ shares @ log_phi - x @ shares @ inverse,
        shares.sum(0) @ log_tau,
        dirichlet(prior[0]),
        inverse_gamma(*prior[1:]),
        special.entr(shares).sum(),
        -dirichlet(alpha),
        -inverse_gamma(a, b),
    )
    return BoundTerms(*map(float, terms))


def sampling_changes(
    posterior: Parameters,
    added: Float[np.ndarray, "3 tracks"],
    shares: Float[np.ndarray, "tracks states"],
    classes: Int[np.ndarray, " tracks"] | None = None,
) -> Float[np.ndarray, "changes 3 states"]:
    """Changes in the posterior's log-parameters, whose squares add up to their sampling variance.

    By linear response: what each track has `added` is carried through the Jacobian J of a step, as
    (1 - J)^-1, because it also moves the other tracks' shares. With `classes`, a track's prior is the count
    of each state in its class, and those counts are parameters too.
    """
    alpha, a, b = posterior[..., None]
    # The derivatives of each track's log-weight for a state, in that state's log-parameters.
    pull = added[2] * a / b
    gradients = np.stack(
        np.broadcast_arrays(
            alpha * special.zeta(2, alpha), added[1] * a * special.zeta(2, a) - pull, pull - added[1]
        )
    )
    parameters = posterior
    if classes is not None:
        members = np.equal.outer(np.unique(classes), classes)
        parameters = np.concatenate([posterior, members @ shares + 1])
        added = np.concatenate([added, members])
        gradients = np.concatenate([gradients, np.repeat(members[:, None], len(a), 1)])
        gradients[0] = 0
    direct = added[:, None] * shares.T[None] / parameters[..., None]
    size = parameters.size
    of_component = np.einsum("ikn,jkn->ikj", direct, gradients)[..., None] * np.eye(len(a))[None, :, None]
    direct = direct.reshape(size, -1)
    others = (gradients * shares.T[None]).reshape(size, -1)
    jacobian = of_component.reshape(size, size) - np.einsum("in,jn->ij", direct, others)
    direct -= direct.mean(1, keepdims=True)
    values, axes = np.linalg.eigh(np.einsum("in,jn->ij", direct, direct))
    changes = np.linalg.pinv(np.eye(size) - jacobian) @ (axes * np.sqrt(np.abs(values)))
    return changes.T.reshape(-1, *parameters.shape)[:, : len(posterior)]


def state_table(coefficients: Interval, occupancies: Interval) -> Block:
    rows = [
        [k, with_ends(coefficients, k, figure), with_ends(occupancies, k, percent)]
        for k in range(len(coefficients.value))
    ]
    return [["state", "diffusion in um^2/s", "occupancy"], *rows]


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BrownianMixture:
    """The K states of free diffusion that `brownian_mixture.fit` found, from slow to fast.

    `print` shows their coefficients and occupancies, with intervals.

    Attributes:
        tracks: the `hb.Tracks` that were fitted.
        weighting: whether an occupancy is a share of the `"jumps"` or of the `"tracks"`.
        prior: the prior over the occupancies, before any correction for the focal depth, and over each
            state's variance of a jump along one axis, `2 (D dt + error²)` in µm².
        posterior: the posterior over the same.
        memberships: the probability that each track is in each state, `[tracks, K]`. A track with no jump
            gets the occupancies, before any correction for the focal depth.
        terms: the seven `BoundTerms`, which add up to the bound.
        status: why the fit stopped, an `hb.Status`.
        notes: assumptions and warnings, as sentences.
    """

    tracks: Tracks
    weighting: str
    prior: MixtureDistribution
    posterior: MixtureDistribution
    memberships: Float[np.ndarray, "tracks states"]
    terms: BoundTerms
    status: Status
    notes: tuple[str, ...]
    _optics: Optics
    _num_jumps: Int[np.ndarray, " tracks"]
    _changes: Float[np.ndarray, "changes 3 states"]

    @property
    def diffusion(self) -> Float[np.ndarray, " states"]:
        """Each state's posterior mean diffusion coefficient, `[K]`, in µm²/s.

        It is 0 if the localisation error alone explains the state's jumps.
        """
        return self._optics.diffusion(_variance(parameters_of(self.posterior)))

    @property
    def occupancy(self) -> Float[np.ndarray, " states"]:
        """Each state's share of the jumps or the tracks or, given a focal depth, of the molecules, `[K]`."""
        return self._occupancy(parameters_of(self.posterior))

    @property
    def labels(self) -> Int[np.ndarray, " tracks"]:
        """The most probable state of each track, `[tracks]`, or -1 if it has no jump."""
        return np.where(self._num_jumps > 0, self.memberships.argmax(1), -1)

    def _occupancy(self, parameters: Parameters) -> np.ndarray:
        counts = parameters[0] / self._optics.remaining(_variance(parameters))
        return counts / counts.sum()

    def _sampling_variance(self, function: Callable[[Parameters], np.ndarray]) -> np.ndarray:
        at = parameters_of(self.posterior)
        steps = _TINY_STEP / np.maximum(np.abs(self._changes).max((1, 2)), 1)
        moves = [
            (function(at * np.exp(step * change)) - function(at)) / step
            for step, change in zip(steps, self._changes, strict=True)
        ]
        return np.sum(np.square(moves), 0) + 1e-300

    def _variances(self, confidence: float = CONFIDENCE) -> Interval:
        most = 1 / self._sampling_variance(lambda at: np.log(_variance(at)))
        _, shape, scale = parameters_of(self.posterior)
        return variance_interval(shape, scale, confidence, most)

    def _jump_shares(self) -> Float[np.ndarray, " states"]:
        """Those of the jumps of one frame."""
        jumps = self.tracks._jumps
        return self.memberships[jumps.track[jumps.frames == 1]].mean(0)

    def coefficients(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Compute the diffusion coefficients with their credible intervals.

        The intervals are the posterior's, widened where the scatter between tracks is larger than that
        allows, as it is when states overlap. They take the localisation error as exact.

        Args:
            confidence: the probability that each interval covers, between 0 and 1.

        Returns:
            An `hb.Interval` whose `value`, `lower` and `upper` are `[K]`, in µm²/s.
        """
        return self._optics.coefficients(self._variances(confidence))

    def occupancies(self, *, confidence: float = CONFIDENCE) -> Interval:
        """Compute the occupancies with their credible intervals, widened as in `coefficients`.

        Args:
            confidence: the probability that each interval covers, between 0 and 1.

        Returns:
            An `hb.Interval` whose `value`, `lower` and `upper` are `[K]`, between 0 and 1.
        """
        share = self.occupancy
        ends = tails(confidence)
        if len(share) == 1:
            return Interval(share, share, share)
        most = share * (1 - share) / self._sampling_variance(self._occupancy) - 1
        total = np.clip(most, len(share), parameters_of(self.posterior)[0].sum())
        return Interval(share, *(special.betaincinv(total * share, total * (1 - share), p) for p in ends))

    def _summary(self) -> list[Block]:
        depth = self._optics.depth
        meaning = (
            f"of the molecules, for a focal depth of {depth:g} um" if depth else f"of the {self.weighting}"
        )
        return [
            f"Brownian mixture: {count(len(self.diffusion), 'state')}, {self.tracks._headline}",
            "",
            state_table(self.coefficients(), self.occupancies()),
            f"In brackets: 95% intervals. An occupancy is a share {meaning}.",
            f"Bound: {sum(self.terms):.2f} ({self.status})",
        ]

    def __repr__(self) -> str:
        return as_text(self._summary(), self.notes)

    def _repr_html_(self) -> str:
        return as_html(self._summary(), self.notes)


def _variance(parameters: Parameters) -> Float[np.ndarray, " states"]:
    return parameters[2] / (parameters[1] - 1)


def mixture_criterion(mixture: BrownianMixture, jumps: Jumps, sums: np.ndarray) -> float:
    """The bound of a fit weighted by tracks, plus ln K! for the labels, with the exact likelihood in it.

    The mixture takes a track's jumps as independent, but each spot's error enters two of them. Slow tracks
    then scatter more than it expects, and the bound alone would pay for a second slow state.
    """
    variances = mixture._variances().value
    log_shares = np.log(mixture.occupancy)
    exact = np.stack([mixture._optics.log_likelihood(jumps, v, len(mixture.tracks)) for v in variances], 1)
    x = sums[:, :1]
    m = sums[:, 1:] / 2
    assumed = (
        (m - 1) * np.log(np.where(x > 0, x, 2))
        - special.gammaln(m)
        - m * np.log(2 * variances)
        - x / (2 * variances)
    )
    gain = special.logsumexp(log_shares + exact, 1).sum() - special.logsumexp(log_shares + assumed, 1).sum()
    return sum(mixture.terms) + float(gain) + math.lgamma(len(variances) + 1)
