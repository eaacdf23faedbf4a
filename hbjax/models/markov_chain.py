"""Markov chains whose states are observed: estimation, long-run behaviour, and n-grams.

States are numbered from 0, and a missing frame is summed over. `fit` estimates the transition matrix.
`stationary`, `period`, `is_irreducible` and `is_reversible` describe any transition matrix, and `ngrams`
estimates chains of higher order. In shapes, N counts sequences, T frames and K states.
"""

from __future__ import annotations

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from hbjax import chains
from hbjax.models.parts.climbing import MAX_STEPS, TOLERANCE, Effort, solve
from hbjax.models.parts.hmm_steps import log_of, normalized, sample_paths
from hbjax.models.parts.rows import check_probabilities, num_outcomes_of
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics import Solution
from hbjax.numerics.matrices import product
from hbjax.numerics.trees import as_key
from hbjax.support.checks import check_quantity, check_whole_number

__all__ = [
    "MarkovChain",
    "fit",
    "init",
    "is_irreducible",
    "is_reversible",
    "log_density",
    "ngram_counts",
    "ngrams",
    "period",
    "sample",
    "stationary",
    "step",
]

MAX_NGRAMS = 2**28
"""The most cells in a table of n-grams."""

_SQUARINGS = 64


@final
class MarkovChain(eqx.Module):
    """A Markov chain on K states.

    Args:
        initial: the probabilities of the first state, `[K]`.
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        pseudocount: what `step` adds to every count.
    """

    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    pseudocount: Float[ArrayLike, ""] = 0.0


def _sequences(data: Any, mask: ArrayLike | None, num_states: int | None) -> tuple[Sequences, int]:
    sequences = Sequences.of(data, mask)
    sequences.rows.suiting((), sequences.values.dtype)
    return sequences, num_outcomes_of(sequences.rows, "num_states", num_states)


def _counts(data: Sequences, size: int, order: int) -> Float[Array, "..."]:
    states = data.values.astype(jnp.int32)
    length = max(data.values.shape[1] - order + 1, 0)
    windows = [slice(first, first + length) for first in range(order)]
    whole = jnp.all(jnp.stack([data.observed[:, window] for window in windows]), 0)
    return (
        jnp.zeros((size,) * order, data.values.dtype)
        .at[*(states[:, w] for w in windows)]
        .add(whole.astype(data.values.dtype), mode="drop")
    )


@eqx.filter_jit
def _begin(given: tuple[Sequences, Array], size: int) -> MarkovChain:
    data, pseudocount = given
    # No step starts out impossible, since a gap may need it.
    counts = _counts(data, size, 2) + pseudocount + 1 / size
    return MarkovChain(jnp.full(size, 1 / size, counts.dtype), normalized(counts, counts), pseudocount)


@jax.jit
def _smooth(chain: MarkovChain, data: Sequences) -> chains.ChainPosterior:
    logs = log_of(jax.nn.one_hot(data.values.astype(jnp.int32), len(chain.initial), dtype=data.values.dtype))
    each = jax.vmap(chains.forward_backward, (None, None, 0, 0, 0))
    return each(log_of(chain.initial), log_of(chain.transition), logs, data.observed, data.ends)


@jax.jit
def _advance(chain: MarkovChain, given: tuple[Sequences, Array]) -> tuple[MarkovChain, Array]:
    (data, extra) = given
    size = len(chain.initial)
    if data.complete:
        first = jnp.zeros_like(chain.initial).at[data.values[:, 0].astype(jnp.int32)].add(1)
        transition = _counts(data, size, 2)
        total = jnp.sum(xlogy(first, chain.initial)) + jnp.sum(xlogy(transition, chain.transition))
    else:
        smoothed = _smooth(chain, data)
        total, first, transition = (
            jnp.sum(p, 0)
            for p in (smoothed.log_normalizer, smoothed.marginals[:, 0], smoothed.transition_counts)
        )
    total += jnp.sum(xlogy(extra, jnp.append(chain.initial, chain.transition)))
    return MarkovChain(
        normalized(first + extra, chain.initial), normalized(transition + extra, chain.transition), extra
    ), total


@eqx.filter_jit
def _fit(
    given: tuple[Sequences, Array], key: PRNGKeyArray, size: int, effort: Effort
) -> Solution[MarkovChain]:
    return solve(
        _advance, lambda held, _: _begin(held, size), given, key, effort, jnp.sum(given[0].rows.weights)
    )


def _given(
    data: Any, mask: ArrayLike | None, num_states: int | None, pseudocount: float
) -> tuple[tuple, int]:
    sequences, size = _sequences(data, mask, num_states)
    extra = check_quantity("pseudocount", "added to every count", pseudocount, zero=True)
    return (sequences, np.asarray(extra, sequences.values.dtype)), size


def fit(
    data: Any,
    num_states: int | None = None,
    *,
    key: int | PRNGKeyArray = 0,
    pseudocount: float = 0.0,
    mask: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[MarkovChain]:
    """Estimate a Markov chain by normalising its transition counts, or by EM if frames are missing.

    A state with no transitions counted from it gets a uniform row.

    Args:
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        num_states: the number of states, K. None means the largest state in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        key: not used, since the start is not random. Every model takes one.
        pseudocount: a number added to every count, so that nothing unseen is impossible.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is a `MarkovChain`, and whose `objective` is the log likelihood in nats,
        with the pseudocounts taken as data.

    Example:
        >>> import numpy as np
        >>> from hbjax.models import markov_chain
        >>> walks = [[0, 0, 0, 1], [1, 1, 0, 0]]
        >>> chain = markov_chain.fit(walks).value
        >>> print(np.asarray(chain.transition).round(2))
        [[0.75 0.25]
         [0.5  0.5 ]]
        >>> print(np.asarray(markov_chain.stationary(chain.transition)).round(2))
        [0.67 0.33]
    """
    given, size = _given(data, mask, num_states, pseudocount)
    return _fit(given, as_key(key), size, Effort.of(max_steps, tolerance))


def init(
    data: Any,
    num_states: int | None = None,
    *,
    key: int | PRNGKeyArray = 0,
    pseudocount: float = 0.0,
    mask: ArrayLike | None = None,
) -> MarkovChain:
    """Make a starting point for EM from the observed transitions, smoothed so that none is impossible.

    Args:
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        num_states: the number of states, K. None means the largest state in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        key: not used, since the start is not random. Every model takes one.
        pseudocount: a number added to every count, so that nothing unseen is impossible.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `MarkovChain` whose first state is uniform.
    """
    return _begin(*_given(data, mask, num_states, pseudocount))


def step(
    model: MarkovChain, data: Any, *, mask: ArrayLike | None = None
) -> tuple[MarkovChain, Float[Array, ""]]:
    """Take one step of EM.

    Args:
        model: a `MarkovChain`, such as the `value` of a fit.
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `MarkovChain`, and the log likelihood of the one that was given, in nats, with the
        pseudocounts taken as data.
    """
    sequences = _sequences(data, mask, len(model.initial))[0]
    return _advance(model, (sequences, jnp.asarray(model.pseudocount, model.initial.dtype)))


def log_density(
    model: MarkovChain, data: Any, *, mask: ArrayLike | None = None
) -> Float[Array, " sequences"]:
    """Compute the log probability of the observed frames of each sequence.

    Args:
        model: a `MarkovChain`, such as the `value` of a fit.
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log probabilities in nats, `[N]`.
    """
    return _smooth(model, _sequences(data, mask, len(model.initial))[0]).log_normalizer


def sample(
    model: MarkovChain, num_sequences: int, num_frames: int, *, key: int | PRNGKeyArray = 0
) -> Int[Array, "sequences frames"]:
    """Draw new sequences from the chain.

    Args:
        model: a `MarkovChain`, such as the `value` of a fit.
        num_sequences: how many sequences to draw, N.
        num_frames: the length of each, T.
        key: an integer seed or a JAX random key.

    Returns:
        The states, `[N, T]`.
    """
    return sample_paths(model.initial, model.transition, num_sequences, num_frames, as_key(key))


def ngram_counts(
    data: Any, order: int, *, num_states: int | None = None, mask: ArrayLike | None = None
) -> Array:
    """Count the n-grams, the runs of n consecutive states. A run with a missing frame is not counted.

    Args:
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        order: the length of a run, n.
        num_states: the number of states, K. None means the largest state in the data plus 1, and at least 2.
            Traced data, as under `jit`, need a number.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The counts, `[K, ..., K]`, with an axis for each of the n places in a run.
    """
    (sequences, size) = _sequences(data, mask, num_states)
    order = check_whole_number("order", order, 1)
    if size**order > MAX_NGRAMS:
        raise ValueError(f"{size} states have more than {MAX_NGRAMS:,} runs of {order}. Lower the order.")
    return _counts(jax.tree.map(jnp.asarray, sequences), size, order)


def ngrams(data: Any, order: int, *, pseudocount: float = 0.0, **options: Any) -> Array:
    """Estimate an n-gram model, the probability of a state given the n - 1 states before it.

    Args:
        data: sequences of states, as a list of arrays, one array `[N, T]`, or `hb.Traces`. For one sequence,
            pass `[y]`. NaN is missing.
        order: the length of a run, n, with the predicted state included.
        pseudocount: a number added to every count, so that nothing unseen is impossible.
        **options: `num_states` and `mask`, which `ngram_counts` describes.

    Returns:
        The probabilities, `[K, ..., K]` with n axes, which sum to 1 along the last. So
        `ngrams(data, 3)[0, 1]` is the distribution of what follows 0, 1. It is uniform after a run that was
        never seen.
    """
    counts = ngram_counts(data, order, **options) + check_quantity(
        "pseudocount", "a count", pseudocount, zero=True
    )
    return normalized(counts, jnp.full_like(counts, 1 / counts.shape[-1]))


def _matrix(transition: ArrayLike) -> Float[Array, "states states"]:
    return check_probabilities("transition", transition, np.shape(transition)[:1] * 2)


def stationary(transition: ArrayLike, *, initial: ArrayLike | None = None) -> Float[Array, " states"]:
    """Compute the stationary distribution, the share of time spent in each state in the long run.

    Args:
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        initial: the probabilities of the first state, `[K]`, which matter only if the chain is reducible.
            None means uniform.

    Returns:
        The probabilities, `[K]`.
    """
    matrix = _matrix(transition)
    start = (
        jnp.ones_like(matrix[0]) / len(matrix)
        if initial is None
        else check_probabilities("initial", initial, matrix.shape[:1])
    )

    def square(power: Array, _: None) -> tuple[Array, None]:
        return normalized(product(power, power), power), None

    # Pausing half the time changes no long-run share, and ends any cycling. Nothing is subtracted.
    lazy = (matrix + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    return product(start[None], jax.lax.scan(square, lazy, length=_SQUARINGS)[0])[0]


def _distances(matrix: Array) -> Float[Array, " states"]:
    """The fewest steps from state 0."""

    def relax(_: Array, known: Array) -> Array:
        return jnp.minimum(known, jnp.min(jnp.where(matrix > 0, known[:, None] + 1, jnp.inf), 0))

    return jax.lax.fori_loop(0, len(matrix), relax, jnp.full(len(matrix), jnp.inf).at[0].set(0))


def is_irreducible(transition: ArrayLike) -> Bool[Array, ""]:
    """Test whether every state can reach every other.

    Args:
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.

    Returns:
        True if the chain is irreducible, as a scalar array.
    """
    matrix = _matrix(transition)
    return jnp.all(jnp.isfinite(_distances(matrix) + _distances(matrix.T)))


def period(transition: ArrayLike, *, state: int = 0) -> Int[Array, ""]:
    """Compute the period of a state, the greatest common divisor of the times at which it can recur.

    Args:
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        state: which state. In an irreducible chain all have the same period.

    Returns:
        The period in steps, as a scalar array. It is 1 for an aperiodic state, and 0 for one that cannot
        recur.
    """
    matrix = _matrix(transition)
    matrix = jnp.roll(matrix, [-check_whole_number("state", state, 0, len(matrix) - 1)] * 2, (0, 1))
    there = _distances(matrix)
    in_class = jnp.isfinite(_distances(matrix) + _distances(matrix.T))
    detours = jnp.where(
        (matrix > 0) & in_class[:, None] & in_class[None], there[:, None] + 1 - there[None], 0
    )
    divisors = jnp.arange(1, len(matrix) + 1)
    divides = jax.lax.map(lambda d: jnp.all(detours.astype(divisors.dtype) % d == 0), divisors)
    return jnp.where(jnp.any(detours > 0), jnp.max(divisors * divides), 0)


def is_reversible(transition: ArrayLike, *, tolerance: float | None = None) -> Bool[Array, ""]:
    """Test for detailed balance, in which each stationary flow between two states equals its reverse.

    Args:
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        tolerance: the largest difference between two flows, relative to their sum. None means the square root
            of the machine epsilon.

    Returns:
        True if the chain is reversible, as a scalar array.
    """
    matrix = _matrix(transition)
    flows = stationary(matrix)[:, None] * matrix
    slack = math.sqrt(jnp.finfo(matrix.dtype).eps) if tolerance is None else tolerance
    return jnp.all(jnp.abs(flows - flows.T) <= slack * (flows + flows.T) + jnp.finfo(matrix.dtype).tiny)
