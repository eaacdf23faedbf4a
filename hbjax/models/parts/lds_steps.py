"""EM for a linear dynamical system.

Each regression is of the present residuals, so no large moment cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hbjax.families.emission import moments
from hbjax.families.survey import MIN_RELATIVE_NOISE
from hbjax.models.parts.kalman import LDS, Smoothed, smooth_one
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics.matrices import Factors, apply, composed, diagonal_of, einsum, outer, product, sandwich
from hbjax.numerics.trees import align


def masks(
    data: Sequences, ends: Array
) -> tuple[Bool[Array, "#sequences frames columns"], Bool[Array, "#sequences frames"]]:
    """The observed entries and the active frames. Complete sequences share theirs, and so all covariances."""
    if data.complete:
        return jnp.ones((1, *data.values.shape[1:]), bool), jnp.ones((1, data.values.shape[1]), bool)
    seen = jnp.broadcast_to(data.observed[..., None], data.values.shape)
    active = jnp.arange(seen.shape[1], dtype=ends.dtype)[None] < ends[:, None]
    return seen if data.rows.seen is None else data.by_sequence(data.rows.seen), active


def each_sequence(function: Any, data: Sequences, ends: Array) -> Any:
    """`function(values, seen, active)`."""
    seen, active = masks(data, ends)
    if data.complete:
        return jax.vmap(function, (0, None, None))(data.values, seen[0], active[0])
    return jax.vmap(function)(data.values, seen, active)


def _floored(covariance: Array, floor: Array) -> Array:
    lower, _, pivots = Factors.of(covariance, floor)
    return composed(lower, pivots)


class _Sums(NamedTuple):
    """The expected products of features and residuals."""

    gram: Float[Array, "features features"]
    cross: Float[Array, "targets features"]
    squares: Float[Array, "targets targets"]
    num_frames: Float[Array, ""]


def _regress(sums: _Sums, free: Bool[Array, " features"]) -> tuple[Array, Array]:
    """The change in the coefficients of the `free` features, and the covariance that is then left."""
    dtype = sums.gram.dtype
    gram = jnp.where(outer(free, free), sums.gram, jnp.diag((~free).astype(dtype)))
    cross = jnp.where(free[None], sums.cross, 0)
    change = product(cross, Factors.of(gram, jnp.finfo(dtype).tiny ** 0.5).inverse)
    return change, (sums.squares - product(change, cross.T)) / jnp.maximum(sums.num_frames, 1)


def _sums(model: LDS, values: Array, seen: Array, active: Array) -> tuple[Smoothed, _Sums, _Sums]:
    """One sequence's sums for the regressions of the next z and of x."""
    smoothed, gains, conditionals = smooth_one(model, values, seen, active)
    (means, covariances), dynamics, size = smoothed[:2], model.dynamics[None], smoothed.means.shape[1]

    def total(weights: Array, terms: Array) -> Array:
        return jnp.sum(jnp.where(align(weights, terms), terms, 0), 0)

    def summed(
        used: Array, features: Array, residuals: Array, gram: Array, cross: Array, squares: Array
    ) -> _Sums:
        features, residuals = (jnp.where(used[:, None], part, 0) for part in (features, residuals))
        return _Sums(
            einsum("ti,tj->ij", features, features).at[:size, :size].add(total(used, gram)),
            einsum("ti,tj->ij", residuals, features).at[:, :size].add(total(used, cross)),
            einsum("ti,tj->ij", residuals, residuals) + total(used, squares),
            jnp.sum(used, dtype=values.dtype),
        )

    kept = jnp.eye(size, dtype=values.dtype)[None] - product(dynamics, gains[:-1])
    later = covariances[1:]
    of_dynamics = summed(
        active[1:],
        means[:-1],
        means[1:] - apply(dynamics, means[:-1]),
        covariances[:-1],
        product(kept, smoothed.pair_covariances) - product(dynamics, conditionals[:-1]),
        sandwich(kept, later) + sandwich(dynamics, conditionals[:-1]),
    )

    # The noise of the missing entries, regressed on that of the observed ones.
    noise = model.noise_covariance[None]
    precision = jnp.where(outer(seen, seen), Factors.of(jax.vmap(model._noise_given)(seen)).inverse, 0)
    identity = jnp.eye(seen.shape[1], dtype=values.dtype)[None]
    carried = jnp.where(seen[..., None], identity, product(noise, precision))
    unknown = jnp.where(outer(~seen, ~seen), noise - product(carried, noise), 0)
    slopes = product(carried, model.loadings[None])
    residuals = jnp.where(seen, values - model.offset[None] - apply(model.loadings[None], means), 0)
    of_frames = summed(
        jnp.any(seen, 1),
        jnp.concatenate([means, jnp.ones_like(means[:, :1])], 1),
        apply(carried, residuals),
        covariances,
        -product(slopes, covariances),
        sandwich(slopes, covariances) + unknown,
    )
    return smoothed, of_dynamics, of_frames


def advance(model: LDS, data: Sequences, fixed: tuple[str, ...]) -> tuple[LDS, Float[Array, ""]]:
    smoothed, *sums = each_sequence(lambda *sequence: _sums(model, *sequence), data, data.ends)
    of_dynamics, of_frames = jax.tree.map(lambda part: jnp.sum(part, 0), sums)
    size = len(model.dynamics)
    used = jnp.any(data.observed, 1).astype(model.offset.dtype)
    turn, wander = _regress(of_dynamics, jnp.full(size, "dynamics" not in fixed))
    change, noise = _regress(of_frames, jnp.array(["loadings" not in fixed] * size + ["offset" not in fixed]))

    responsibilities = used / jnp.sum(used)
    first = smoothed.means[:, 0]
    start = model.initial_mean if "initial_mean" in fixed else einsum("n,nq->q", responsibilities, first)
    scatter = einsum(
        "n,nqr->qr",
        responsibilities,
        smoothed.covariances[:, 0] + outer(first - start[None], first - start[None]),
    )
    least = MIN_RELATIVE_NOISE**2 * diagonal_of(of_frames.gram)[:size] / of_frames.num_frames
    deviation = moments(data.rows.with_gaps(), data.rows.weights)[1]
    following = {
        "initial_mean": start,
        "initial_covariance": _floored(scatter, least),
        "dynamics": model.dynamics + turn,
        "dynamics_covariance": jnp.where(
            of_dynamics.num_frames > 0, _floored(wander, least), model.dynamics_covariance
        ),
        "loadings": model.loadings + change[:, :size],
        "offset": model.offset + change[:, size],
        "noise_covariance": _floored(noise, (MIN_RELATIVE_NOISE * deviation) ** 2),
    }
    return LDS(**following | {name: getattr(model, name) for name in fixed}), jnp.sum(smoothed.log_likelihood)
