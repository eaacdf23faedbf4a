"""Where the components of a mixture start: k-means++, with a family's own log likelihood for the distance."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hbjax.families import AbstractEmission, AbstractFamily
from hbjax.models.parts.rows import Rows
from hbjax.numerics.trees import select, take

NUM_CANDIDATES = 1024
"""Seeds are chosen among this many rows, drawn by weight."""

SEED_WEIGHT = 4.0
"""A seed counts as this many rows, which outweighs a vague prior."""


GATHERING_STEPS = 10
"""Seeds then move as in k-means. Without that, a seed on a stray row stays a tiny component."""


def draw_by_weight(odds: Float[Array, " rows"], positions: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """By the inverse of the distribution function, so that rows with no weight change no draw."""
    below = jnp.cumsum(odds)
    return jnp.minimum(jnp.searchsorted(below, positions * below[-1], side="right"), jnp.argmax(below))


def thinned(rows: Rows, size: int, offset: Array | float = 0.5) -> Rows:
    """This many rows, drawn evenly by weight, which together weigh as much as all."""
    chosen = draw_by_weight(rows.weights, (jnp.arange(size, dtype=rows.weights.dtype) + offset) / size)
    return take(rows, chosen)._replace(weights=jnp.full(size, jnp.sum(rows.weights) / size))


def _seeded(prior: AbstractFamily, row: tuple[Array, Array | None]) -> Any:
    """One distribution, updated by one row, as a batch `[1, 1]`."""
    prior, (x, seen) = take((prior, row), (None, None))
    logs, statistics = prior.score_rows(x, seen)
    return prior.update(statistics(jnp.full_like(logs, SEED_WEIGHT)))


def seed_components(prior: Any, rows: Rows, key: PRNGKeyArray, num_steps: int = GATHERING_STEPS) -> Any:
    """Each component's prior, updated by a row that those before it explain badly, and then moved."""
    (size,) = prior.batch_shape
    common = take(prior, 0)
    dtype = rows.weights.dtype
    positions = jax.random.uniform(key, (size + 1,), dtype)
    candidates = thinned(rows, NUM_CANDIDATES, positions[0])[:2]
    self_scores = jax.vmap(
        lambda row: _seeded(common, row).score_rows(*take(row, (None, None))).log_weights[0, 0]
    )(candidates)

    def add(shortfall: Array, position: Array) -> tuple[Array, tuple[Array, Any]]:
        odds = jnp.where(jnp.isfinite(shortfall), shortfall, 1) + jnp.finfo(dtype).tiny ** 0.5
        chosen = draw_by_weight(odds, position)
        component = _seeded(common, take(candidates, chosen))
        logs = component.score_rows(*take(candidates, None)).log_weights[0]
        return jnp.minimum(shortfall, jnp.maximum(self_scores - logs, 0)), (chosen, take(component, (0, 0)))

    def gather(components: Any, _: None) -> tuple[Any, None]:
        """Each takes the candidates that it explains best, which still count as only one seed."""
        logs, statistics = components.score_rows(*take(candidates, None))
        nearest = jax.nn.one_hot(jnp.argmax(logs, 0), size, dtype=dtype, axis=0)
        responsibilities = SEED_WEIGHT * nearest / jnp.maximum(jnp.sum(nearest, 1, keepdims=True), 1)
        moved = take(prior, (slice(None), None)).update(statistics(responsibilities))
        return select(jnp.all(jnp.any(nearest > 0, 1)), moved, components), None

    chosen, by_seed = lax.scan(add, jnp.full_like(self_scores, jnp.inf), positions[1:])[1]
    if isinstance(prior, AbstractEmission):  # Where the priors differ, the lowest gets the lowest seed.
        chosen = chosen[jnp.argsort(by_seed.rank(by_seed.level))]
        chosen = chosen[jnp.argsort(jnp.argsort(prior.rank(prior.level)))]
    seeds = take(jax.vmap(_seeded)(prior, take(candidates, chosen)), (slice(None), 0))
    return take(lax.scan(gather, seeds, length=num_steps)[0], (slice(None), 0))
