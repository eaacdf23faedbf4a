"""Tracks that each keep one of K states of free diffusion, by variational Bayes: Heckert's vbdiff.

A track enters by the sum of its squared jumps and their number, as a row of a mixture of inverse gammas.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.diffusion.brownian_data import (
    LENGTHS,
    MAX_GAP,
    Prepared,
    Summary,
    Weighting,
    length_classes,
    prepare,
)
from hbjax.diffusion.brownian_result import (
    BoundTerms,
    BrownianMixture,
    bound_terms,
    mixture_criterion,
    parameters_of,
    sampling_changes,
    variance_interval,
)
from hbjax.diffusion.calibration import as_tracks
from hbjax.diffusion.optics import Optics
from hbjax.diffusion.tracks import Tracks
from hbjax.families import Dirichlet, InverseGamma, Product
from hbjax.families.inverse_gamma import VAGUE_SHAPE
from hbjax.models.parts import mixture_steps as steps
from hbjax.models.parts.climbing import Effort, best_start, converge
from hbjax.models.parts.mixture_steps import Mixture, MixtureDistribution
from hbjax.models.parts.rows import Rows
from hbjax.numerics import Interval, Solution, Status
from hbjax.numerics.interval import CONFIDENCE
from hbjax.numerics.loop import DEFAULT_TOLERANCE
from hbjax.numerics.trees import Either, as_key, cast, repeat
from hbjax.support import checks
from hbjax.support.notes import Note
from hbjax.support.selection import Selection, by_criterion
from hbjax.support.text import count

__all__ = [
    "BoundTerms",
    "BrownianMixture",
    "Summary",
    "fit",
    "init",
    "select",
    "single_state",
    "step",
    "summarize",
]

TRIAL_STEPS = 10
"""The steps that each start gets, weighted by tracks, before the best goes on."""

MIN_DIFFERENCE = 0.05
"""Two states whose jumps differ in variance by less than this fraction get a note."""

MIN_TRACKS = 1.0
"""A state that is expected to hold fewer tracks than this gets a note."""


def summarize(
    tracks: Tracks,
    *,
    localization_error: float,
    weighting: Weighting = "jumps",
    focal_depth: float | None = None,
    max_gap: int = MAX_GAP,
) -> Summary:
    """Reduce tracks to the sufficient statistics that `init` and `step` take.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        weighting: `"jumps"` or `"tracks"`, as in `fit`.
        focal_depth: the thickness of the focal slice in µm, or None for no limit. Here it only makes the
            occupancies count jumps of one frame; the rest of the correction is left to `fit`.
        max_gap: the most missed frames that a jump may span, as in `fit`.

    Returns:
        A `Summary`, which is a pytree of arrays.
    """
    tracks = as_tracks(tracks)
    return prepare(tracks, localization_error, weighting, focal_depth, max_gap).summary


@functools.partial(jax.jit, static_argnums=1)
def _prior(rows: Rows, size: int, variances: Array | None) -> MixtureDistribution:
    if variances is None:
        emission = repeat(
            InverseGamma(1.0, 1.0, dimensions=None).vague_prior(rows.values, rows.weights, size), size
        )
    else:
        emission = InverseGamma(VAGUE_SHAPE, (VAGUE_SHAPE - 1) * variances, dimensions=None)
    return cast(MixtureDistribution(Dirichlet(jnp.full(size, VAGUE_SHAPE)), emission), rows.weights.dtype)


@jax.jit
def _seeded(prior: MixtureDistribution, rows: Rows, key: PRNGKeyArray) -> Mixture:
    return steps.seeded(prior, rows, jnp.zeros(2, rows.weights.dtype), "variational", key, 0)


def init(summary: Summary, num_states: int, *, key: int | PRNGKeyArray = 0) -> Mixture:
    """Draw one random starting point for `step`, under the default prior.

    Args:
        summary: the tracks, from `summarize`.
        num_states: the number of states, K.
        key: an integer seed or a JAX random key.

    Returns:
        A variational `Mixture`, whose components describe the variance of a jump along one axis, in µm².
    """
    size = checks.check_whole_number("num_states", num_states, 1)
    return _seeded(_prior(summary.rows, size, None), summary.rows, as_key(key))


@jax.jit
def step(model: Mixture, summary: Summary) -> tuple[Mixture, Float[Array, ""]]:
    """Take one step of variational Bayes.

    Args:
        model: the current `Mixture`, from `init` or an earlier step.
        summary: the tracks, from `summarize`.

    Returns:
        The updated `Mixture`, and the lower bound on the log evidence at the one that was given, in nats.
        Only with `weighting="tracks"` is the bound sure not to fall.
    """
    return steps.advance(model, *summary)


@eqx.filter_jit
def _fit(prior: MixtureDistribution, summary: Summary, key: PRNGKeyArray, effort: Effort) -> tuple:
    """The run, and each row's probabilities."""
    rows = summary.rows
    by_tracks = summary.votes is None
    count = jnp.sum(summary.rows.weights)
    start = best_start(
        steps.advance, functools.partial(_seeded, prior), steps.for_trials(rows) or rows, key, effort, count
    )
    tolerance = effort.tolerance if by_tracks else None
    run = converge(step, start, summary, count, effort.max_steps, tolerance=tolerance, ascends=by_tracks)
    emission = run.value.posterior.emission
    best = run.value._relabelled(jnp.argsort(emission.scale / (emission.shape - 1)))

    return run._holding(best), steps.e_step(best, rows).responsibilities


@eqx.filter_jit
def _with_lengths(start: Mixture, summary: Summary, classes: Either, effort: Effort) -> tuple:
    """The same for the model in which each state also has its own distribution of lengths.

    Fast particles soon leave the focus, so a short track is likelier to be a fast one than its jumps say.
    The class of a track's length is one more column of its row.
    """
    rows, prior, posterior = summary.rows, start.prior, start.posterior
    lengths = Dirichlet(
        jnp.full((len(start.weights), len(LENGTHS)), VAGUE_SHAPE / len(LENGTHS), start.weights.dtype)
    )
    wide = Rows(
        jnp.concatenate([rows.values, classes[:, None].astype(rows.values.dtype)], 1), None, rows.weights
    )
    first = dataclasses.replace(
        start,
        prior=MixtureDistribution(prior.weights, Product(prior.emission, lengths)),
        posterior=MixtureDistribution(posterior.weights, Product(posterior.emission, lengths)),
        min_noise=jnp.zeros(3, start.weights.dtype),
    )
    run = converge(steps.advance, first, wide, jnp.sum(rows.weights), effort.max_steps, tolerance=None)
    responsibilities = steps.e_step(run.value, wide).responsibilities
    weights = prior.weights.update(jnp.sum(responsibilities * summary.votes[None], 1))  # type: ignore[index]
    distribution = MixtureDistribution(weights, run.value.posterior.emission.parts[0])
    return run._holding(
        dataclasses.replace(start, weights=weights.mean, posterior=distribution)
    ), responsibilities


def _prior_variances(optics: Optics, prior_diffusion: ArrayLike | None, size: int) -> np.ndarray | None:
    if prior_diffusion is None:
        return None
    variances = optics.variance(guesses := np.sort(np.ravel(np.asarray(prior_diffusion, float))))
    if len(guesses) not in (1, size) or not np.all((guesses >= 0) & (variances > 0) & (variances < np.inf)):
        raise ValueError(
            f"prior_diffusion takes one positive coefficient, or {size}; got {prior_diffusion!r}."
        )
    return np.broadcast_to(variances, size)


def _notes(mixture: BrownianMixture, data: Prepared, responsibilities: np.ndarray) -> list[str]:
    gaps = int(np.sum(data.jumps.frames > 1))
    lost = len(mixture.tracks._jumps.track) - len(data.jumps.track)
    notes = [f"Scaled to one frame: {count(gaps, 'jump')} over a gap."] if gaps else []
    if lost:
        notes.append(
            Note(
                "data", f"Left out: {count(lost, 'jump')} over a long gap.", "To keep them, raise `max_gap`."
            )
        )
    if mixture.status == Status.OUT_OF_STEPS:
        notes.append(
            Note(
                "not converged",
                "The fit had not converged when its steps ran out.",
                "Allow more with `max_steps`.",
            )
        )
    empty = np.flatnonzero(responsibilities.sum(0) < MIN_TRACKS)
    notes += [
        f"State {k} holds no track, so its coefficient is only the prior's. Try fewer states." for k in empty
    ]
    variances = mixture._variances()
    alike = np.flatnonzero(variances.value[1:] < (1 + MIN_DIFFERENCE) * variances.value[:-1])
    notes += [
        f"States {k} and {k + 1} move alike, so their shares are arbitrary. Try fewer states." for k in alike
    ]
    return notes + data.optics.cautions(variances)


def fit(
    tracks: Tracks,
    num_states: int,
    *,
    localization_error: float,
    key: int | PRNGKeyArray = 0,
    weighting: Weighting = "jumps",
    focal_depth: float | None = None,
    max_gap: int = MAX_GAP,
    prior_diffusion: ArrayLike | None = None,
    num_starts: int = 4,
    max_steps: int = 10_000,
) -> Solution[BrownianMixture]:
    """Estimate the diffusion coefficients and the occupancies of K states by variational Bayes.

    Each track is taken to keep one state. `print(solution.value)` shows a table of the states, and
    `hb.plots.jumps(solution.value)` draws the jump lengths against the fit.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        num_states: the number of states, K.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        key: an integer seed or a JAX random key.
        weighting: whether an occupancy is a share of the `"jumps"` or of the `"tracks"`. Fast particles leave
            many short tracks, so the first is nearer to a share of the molecules. Only under the second does
            every step raise the bound.
        focal_depth: the thickness of the focal slice in µm, to correct for particles that leave it. Each
            state's jumps of one frame are divided by the probability of staying in focus for a frame, so that
            the occupancies are shares of the molecules. Each state also gets its own distribution of track
            lengths, in eight classes, since fast particles leave short tracks; `init` and `step` leave that
            out. It needs `weighting="jumps"`. None makes no correction.
        max_gap: a jump over more missed frames than this is left out. One over a shorter gap is scaled to one
            frame, allowing for the localisation error, which does not grow with the gap.
        prior_diffusion: the prior mean of the coefficients in µm²/s, one for all states or `[K]`. It weighs
            as much as two jumps in a plane. None puts it at the low end of the data.
        num_starts: how many random starts to try.
        max_steps: the most steps to take.

    Returns:
        A `Solution` whose `value` is a `BrownianMixture`, with its states from slow to fast, and whose
        `objective` is the lower bound on the log evidence, in nats. With a `focal_depth` and several states,
        that bound also covers the tracks' lengths.

    Example:
        >>> import hbjax as hb
        >>> from hbjax.models import brownian_mixture
        >>> tracks = hb.simulate_tracks([1, 6], [0.4, 0.6], 500, 12, dt=0.01, localization_error=0.03).tracks
        >>> found = brownian_mixture.fit(tracks, 2, localization_error=0.03).value
        >>> found.diffusion.round().tolist()  # µm²/s
        [1.0, 6.0]
        >>> found.occupancy.round(1).tolist()
        [0.4, 0.6]
    """
    tracks = as_tracks(tracks)
    data = prepare(tracks, localization_error, weighting, focal_depth, max_gap)
    size = checks.check_whole_number("num_states", num_states, 1)
    effort = Effort.of(max_steps, DEFAULT_TOLERANCE, num_starts, TRIAL_STEPS)
    prior = _prior(data.summary.rows, size, _prior_variances(data.optics, prior_diffusion, size))
    run, probabilities = _fit(prior, data.summary, as_key(key), effort)
    classes = None if focal_depth is None or size == 1 else length_classes(data.num_jumps[data.num_jumps > 0])
    if classes is not None:
        padded = np.pad(classes, (0, len(data.summary.rows.weights) - len(classes)))
        run, probabilities = _with_lengths(run.value, data.summary, padded, effort)
    if not np.isfinite(run.objective):
        raise ValueError(
            "The bound is not finite, so some jumps must be of an extreme size. Check the units."
        )

    prior, posterior = run.value.prior, run.value.posterior
    responsibilities = np.asarray(probabilities, float)[:, : len(data.sums)].T
    parameters = parameters_of(posterior)
    probabilities = np.tile(parameters[0] / parameters[0].sum(), (len(tracks), 1))
    probabilities[data.num_jumps > 0] = responsibilities
    votes = data.summary.rows.weights if data.summary.votes is None else data.summary.votes
    mixture = BrownianMixture(
        tracks,
        weighting,
        prior,
        posterior,
        probabilities,
        bound_terms(parameters_of(prior), parameters, data.sums, responsibilities),
        Status(int(run.status)),
        (),
        data.optics,
        data.num_jumps,
        sampling_changes(
            parameters,
            np.array([votes[: len(responsibilities)], *data.sums.T[::-1] / 2]),
            responsibilities,
            classes,
        ),
    )
    mixture = dataclasses.replace(mixture, notes=(*tracks.notes, *_notes(mixture, data, responsibilities)))
    return run._holding(mixture)


def select(
    tracks: Tracks,
    num_states: int | Iterable[int] = range(1, 6),
    *,
    localization_error: float,
    **options: Any,
) -> Selection[Solution[BrownianMixture]]:
    """Choose the number of diffusing states, by fitting each and comparing them.

    Consecutive jumps share a spot's localisation error, which extra states can mimic, so the bound alone
    would choose too many. The criterion is the bound, plus what that shared error changes in the log
    likelihood, plus `ln K!` for the labels. The table is always of fits weighted by tracks and with no focal
    depth, since only their bounds are maximised. The fits that are returned follow the `options`.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        num_states: the numbers of states to compare.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        **options: `key`, `weighting`, `focal_depth`, `max_gap`, `prior_diffusion`, `num_starts` and
            `max_steps`, which `fit` describes.

    Returns:
        An `hb.Selection`, with a `Solution` for each number in `fits`, and their criteria in `table`.
        `best.value` is the `BrownianMixture` with the highest.
    """
    tracks = as_tracks(tracks)
    each: Any = functools.partial(fit, tracks, localization_error=localization_error)
    sizes = checks.check_sizes("num_states", num_states)
    exact = options | {"weighting": "tracks", "focal_depth": None}
    fits = [each(size, **options) for size in sizes]
    compared = fits if options.get("weighting") == "tracks" else [each(size, **exact) for size in sizes]
    data = prepare(tracks, localization_error, "tracks", None, options.get("max_gap", MAX_GAP))
    rows = [
        (
            size,
            sum(b.value.terms),
            mixture_criterion(b.value, data.jumps, data.sums),
            bool(a.converged & b.converged),
        )
        for size, a, b in zip(sizes, fits, compared, strict=True)
    ]
    return by_criterion(fits, rows)


def single_state(
    tracks: Tracks,
    *,
    localization_error: float,
    confidence: float = CONFIDENCE,
    max_gap: int = MAX_GAP,
    prior_diffusion: float | None = None,
) -> Interval:
    """Estimate each track's own diffusion coefficient, from the conjugate posterior of a single state.

    For one coefficient from all tracks together, use `fit(tracks, 1, ...)`.

    Args:
        tracks: `hb.Tracks`, or a data frame of spots whose header gives the units.
        localization_error: the standard deviation of a spot's position along one axis, in µm.
        confidence: the probability that each interval covers, between 0 and 1.
        max_gap: the most missed frames that a jump may span, as in `fit`.
        prior_diffusion: the prior mean of a coefficient in µm²/s, as in `fit`. None puts it at the low end of
            the data.

    Returns:
        An `hb.Interval` with the posterior mean and the ends of the credible interval, each `[tracks]` in
        µm²/s. They are NaN for a track with no jump.
    """
    tracks = as_tracks(tracks)
    data = prepare(tracks, localization_error, "tracks", None, max_gap)
    _, shape, scale = parameters_of(
        _prior(data.summary.rows, 1, _prior_variances(data.optics, prior_diffusion, 1))
    )
    sums = np.full((len(tracks), 2), np.nan)
    sums[data.num_jumps > 0] = data.sums
    return data.optics.coefficients(
        variance_interval(shape + sums[:, 1] / 2, scale + sums[:, 0] / 2, confidence)
    )
