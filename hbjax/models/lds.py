"""A linear dynamical system (a linear Gaussian state-space model): Kalman filtering, smoothing and EM.

`LDS` holds the parameters, which all sequences share, and `fit` estimates them. `filter`, `smooth` and
`forecast` infer the latent states. The filter and the smoother carry factors of their covariances, so they
stay accurate in float32 even when a vague initial state meets a precise sensor.

In shapes, N counts sequences, T frames, D observed columns and Q latent dimensions. Single entries of a frame
may be missing. Results are padded to the longest sequence, by repeating a sequence's last filtered frame.
"""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from hbjax.families.emission import moments
from hbjax.models.parts.climbing import MAX_STEPS, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.kalman import LDS, Covariances, Filtered, Means, Smoothed, filter_one, smooth_one
from hbjax.models.parts.lds_steps import advance, each_sequence
from hbjax.models.parts.rows import Rows
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics import Solution
from hbjax.numerics.matrices import Factors, apply, einsum, sandwich
from hbjax.numerics.trees import as_key, is_traced, select
from hbjax.support.checks import check_choice, check_whole_number

__all__ = [
    "LDS",
    "Filtered",
    "Forecast",
    "Smoothed",
    "filter",
    "fit",
    "forecast",
    "init",
    "log_density",
    "sample",
    "smooth",
    "step",
]

TOLERANCE = 1e-2
"""EM's last gains here are slow, and spent on a first state that a few sequences hardly determine."""

_advance = eqx.filter_jit(advance)


def _sequences(data: Any, mask: ArrayLike | None, model: LDS | None = None) -> Sequences:
    sequences = Sequences.of(data, mask)
    rows = Rows.table(sequences.rows)
    if model is None:
        return sequences.holding(rows)
    if not isinstance(model, LDS):
        raise TypeError(f"Expected an lds.LDS; got {type(model).__name__}.")
    for name in () if is_traced(model) else ("initial_covariance", "dynamics_covariance", "noise_covariance"):
        values = np.linalg.eigvalsh(np.asarray(getattr(model, name), float))
        if not values[0] >= -1e-5 * values[-1]:
            raise ValueError(f"{name} has the eigenvalue {values[0]:g}, so it is no covariance. Correct it.")
    return sequences.holding(rows.suiting(model.offset.shape, model.offset.dtype))


def _checked(fixed: Collection[str]) -> tuple[str, ...]:
    names = (fixed,) if isinstance(fixed, str) else tuple(sorted(fixed))
    for name in names:
        check_choice("Each name in fixed", name, tuple(LDS.__annotations__))
    return names


@eqx.filter_jit
def _begin(data: Sequences, key: PRNGKeyArray, size: int) -> LDS:
    """Loadings that lean toward the principal axes, and latents that fade at different rates."""
    rows = data.rows
    mean, deviation = moments(rows.with_gaps(), rows.weights)
    scores = jnp.nan_to_num((rows.with_gaps() - mean[None]) / deviation[None])
    values, axes = jnp.linalg.eigh(einsum("ni,nj->ij", scores, scores) / jnp.sum(rows.weights))
    leading = jnp.pad(axes * jnp.sqrt(jnp.abs(values))[None], [(0, 0), (size, 0)])[:, : -size - 1 : -1]
    loadings = deviation[:, None] * (0.8 * leading + 0.2 * jax.random.normal(key, leading.shape, mean.dtype))
    fading = jnp.linspace(0.9, 0.5, size, dtype=mean.dtype)
    first = jnp.zeros_like(fading), jnp.diag(jnp.ones_like(fading))
    return LDS(*first, jnp.diag(fading), jnp.diag(1 - fading**2), loadings, mean, jnp.diag(deviation**2 / 3))


@eqx.filter_jit
def _fit(
    data: Sequences, start: LDS | None, key: PRNGKeyArray, size: int, fixed: tuple[str, ...], effort: Effort
) -> Solution[LDS]:
    def begin(given: tuple[Sequences, LDS | None], key: PRNGKeyArray) -> LDS:
        return _begin(given[0], key, size)

    def held(model: LDS, given: tuple[Sequences, LDS | None]) -> tuple[LDS, Array]:
        return advance(
            LDS(**vars(model) | {name: getattr(given[1], name) for name in fixed}), given[0], fixed
        )

    given = (data, start)
    num_terms = jnp.sum(data.rows.weights) * data.values.shape[-1]
    if start is None:
        return solve(held, begin, given, key, effort, num_terms)
    run = solve(held, lambda arguments, _: arguments[1], given, key, effort._replace(num_starts=1), num_terms)
    if effort.num_starts == 1:
        return run
    rival = solve(held, begin, given, key, effort._replace(num_starts=effort.num_starts - 1), num_terms)
    return select(rival.objective > run.objective, rival, run)


def fit(
    data: Any,
    num_latents: int,
    *,
    key: int | PRNGKeyArray = 0,
    start: LDS | None = None,
    fixed: Collection[str] = (),
    mask: ArrayLike | None = None,
    num_starts: int = 1,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[LDS]:
    """Fit a linear dynamical system by maximum likelihood, with EM.

    Unless some parameters are `fixed`, the latent states are determined only up to a change of basis.

    Args:
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_latents: the dimension of the latent state, Q.
        key: an integer seed or a JAX random key.
        start: an `LDS` to use as the first of the `num_starts` starts. The others are random, and with None
            all are.
        fixed: the names of the fields of `LDS` that keep their values from `start`, such as `["loadings"]`.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is the fitted `LDS`, and whose `objective` is the log likelihood of all
        sequences, in nats.

    Example:
        A random walk with steps of size 1, seen through noise of size 2:

        >>> import numpy as np
        >>> from hbjax.models import lds
        >>> rng = np.random.default_rng(0)
        >>> level = np.cumsum(rng.normal(size=200)) + rng.normal(0, 2, 200)
        >>> start = lds.LDS(
        ...     initial_mean=[0],
        ...     initial_covariance=[[100]],
        ...     dynamics=[[1]],
        ...     dynamics_covariance=[[10]],
        ...     loadings=[[1]],
        ...     offset=[0],
        ...     noise_covariance=[[10]],
        ... )
        >>> model = lds.fit([level], 1, start=start, fixed=["dynamics", "loadings", "offset"]).value
        >>> round(model.dynamics_covariance.item() ** 0.5), round(model.noise_covariance.item() ** 0.5)
        (1, 2)
    """
    sequences = _sequences(data, mask, start)
    size = check_whole_number("num_latents", num_latents, 1)
    names = _checked(fixed)
    if names and start is None:
        raise ValueError("fixed keeps parameters at their first values. Give those as start.")
    if start is not None and len(start.dynamics) != size:
        raise ValueError(
            f"start has {len(start.dynamics)} latents but num_latents is {size}. Make them agree."
        )
    return _fit(
        sequences, start, as_key(key), size, names, Effort.of(max_steps, tolerance, num_starts, trial_steps)
    )


def init(data: Any, num_latents: int, *, key: int | PRNGKeyArray = 0, mask: ArrayLike | None = None) -> LDS:
    """Draw one random starting point for EM, with loadings near the data's principal axes.

    Args:
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_latents: the dimension of the latent state, Q.
        key: an integer seed or a JAX random key.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        An `LDS`, for `step`.
    """
    return _begin(_sequences(data, mask), as_key(key), check_whole_number("num_latents", num_latents, 1))


def step(
    model: LDS, data: Any, *, fixed: Collection[str] = (), mask: ArrayLike | None = None
) -> tuple[LDS, Float[Array, ""]]:
    """Take one step of EM.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        fixed: the names of the fields of `LDS` that keep their values.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `LDS`, and the log likelihood of the one that was given, in nats.
    """
    return _advance(model, _sequences(data, mask, model), _checked(fixed))


@jax.jit
def _filter(model: LDS, data: Sequences) -> Filtered:
    return each_sequence(functools.partial(filter_one, model), data, data.lengths)


@jax.jit
def _smooth(model: LDS, data: Sequences) -> Smoothed:
    return each_sequence(lambda *sequence: smooth_one(model, *sequence)[0], data, data.lengths)


def filter(model: LDS, data: Any, *, mask: ArrayLike | None = None) -> Filtered:
    """Run the Kalman filter, which infers each latent state from the frames up to and including its own.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Filtered`, with the states' means and covariances, and each sequence's log likelihood.
    """
    return _filter(model, _sequences(data, mask, model))


def smooth(model: LDS, data: Any, *, mask: ArrayLike | None = None) -> Smoothed:
    """Run the Kalman (Rauch-Tung-Striebel) smoother, which infers each latent state from its whole sequence.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Smoothed`, with the states' means and covariances, the covariances of consecutive states, and each
        sequence's log likelihood.
    """
    return _smooth(model, _sequences(data, mask, model))


def log_density(model: LDS, data: Any, *, mask: ArrayLike | None = None) -> Float[Array, " sequences"]:
    """Compute the log likelihood of each sequence by the Kalman filter.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities of the observed entries in nats, `[N]`.
    """
    return filter(model, data, mask=mask).log_likelihood


class Forecast(NamedTuple):
    """The Gaussian prediction for the H frames after the end of each sequence.

    Attributes:
        means: the means of the frames, `[N, H, D]`.
        covariances: their covariances, observation noise included, `[N, H, D, D]`.
        latent_means: the means of the latent states, `[N, H, Q]`.
        latent_covariances: their covariances, `[N, H, Q, Q]`.
    """

    means: Means
    covariances: Covariances
    latent_means: Means
    latent_covariances: Covariances


def forecast(model: LDS, data: Any, num_frames: int, *, mask: ArrayLike | None = None) -> Forecast:
    """Predict the frames and the latent states that follow the end of each sequence.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_frames: how many frames to look ahead, H.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Forecast`, with the means and the covariances of both.
    """
    size = check_whole_number("num_frames", num_frames, 1)
    means, covariances, _ = filter(model, data, mask=mask)

    def later(now: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Forecast]:
        mean, covariance = model._advanced(*now)
        frame = (
            apply(model.loadings, mean) + model.offset,
            sandwich(model.loadings, covariance) + model.noise_covariance,
        )
        return (mean, covariance), Forecast(*frame, mean, covariance)

    return jax.vmap(lambda *last: lax.scan(later, last, length=size)[1])(means[:, -1], covariances[:, -1])


def sample(
    model: LDS, num_sequences: int, num_frames: int, *, key: int | PRNGKeyArray = 0
) -> tuple[Means, Means]:
    """Draw new sequences from the model.

    Args:
        model: an `LDS`, such as the `value` of a fit.
        num_sequences: how many sequences to draw, N.
        num_frames: the length of each, T.
        key: an integer seed or a JAX random key.

    Returns:
        The sequences, `[N, T, D]`, and their latent states, `[N, T, Q]`.
    """
    count = check_whole_number("num_sequences", num_sequences, 1)
    size = check_whole_number("num_frames", num_frames, 1)

    def noise(key: PRNGKeyArray, covariance: Array, *shape: int) -> Array:
        root = Factors.of(covariance).root
        return einsum("ij,...j->...i", root, jax.random.normal(key, (*shape, len(root)), root.dtype))

    keys = jax.random.split(as_key(key), 3)
    first = model.initial_mean[None] + noise(keys[0], model.initial_covariance, count)
    pushes = noise(keys[1], model.dynamics_covariance, size, count)
    latents = jnp.swapaxes(
        lax.scan(lambda z, push: (apply(model.dynamics[None], z) + push, z), first, pushes)[1], 0, 1
    )
    frames = einsum("dq,ntq->ntd", model.loadings, latents) + model.offset[None, None]
    return frames + noise(keys[2], model.noise_covariance, count, size), latents
