"""A classical hidden Markov model, with one set of parameters for all sequences.

`fit` estimates it by Baum-Welch, with Gaussian emissions or those of any family. `gaussian` and `discrete`
make one from known parameters. `filter`, `fixed_lag`, `smooth`, `viterbi` and `forecast` infer the states.
For parameters that vary between traces, use `hb.fit`.

In shapes, N counts sequences, T frames and K states. A frame with any NaN is missing as a whole. Results are
padded to the longest sequence, with 0 or, in paths, -1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from hbjax import chains
from hbjax.chains.messages import forward, make_chain
from hbjax.families import (
    Dirichlet,
    MultivariateNormalParameters,
    NormalGamma,
    NormalParameters,
    NormalWishart,
)
from hbjax.families.choosing import Emission
from hbjax.models.parts.climbing import MAX_STEPS, NUM_STARTS, TOLERANCE, TRIAL_STEPS, Effort, solve
from hbjax.models.parts.hmm_steps import HMM, advance, normalized, sample_paths
from hbjax.models.parts.mixture_setup import as_floor, checked_model, prior_and_floor, rows_for
from hbjax.models.parts.mixture_steps import Mixture, MixtureDistribution, seeded
from hbjax.models.parts.rows import check_probabilities
from hbjax.models.parts.sequences import Sequences
from hbjax.numerics import Solution
from hbjax.numerics.matrices import Factors, einsum
from hbjax.numerics.trees import as_floats, as_key, is_traced
from hbjax.support.checks import check_whole_number

__all__ = [
    "HMM",
    "Forecast",
    "discrete",
    "filter",
    "fit",
    "fixed_lag",
    "forecast",
    "gaussian",
    "init",
    "log_density",
    "sample",
    "smooth",
    "step",
    "viterbi",
]


def _assemble(initial: ArrayLike, transition: ArrayLike, family: Any, parameters: Any) -> HMM:
    size = family.batch_shape[0]
    initial = check_probabilities("initial", initial, (size,))
    transition = check_probabilities("transition", transition, (size, size))
    vague = MixtureDistribution(Dirichlet(jnp.ones_like(initial)), family)
    return HMM(
        initial,
        transition,
        Mixture(initial, parameters, vague, vague, jnp.zeros(family.frame_shape, initial.dtype), "ml"),
    )


def discrete(
    initial: ArrayLike, transition: ArrayLike, probabilities: Float[ArrayLike, "states outcomes"]
) -> HMM:
    """Make an HMM that emits symbols, numbered from 0, from known parameters.

    Args:
        initial: the probabilities of the first state, `[K]`.
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        probabilities: each state's probability of each of M symbols, `[K, M]`.

    Returns:
        The `HMM`.
    """
    table = check_probabilities(
        "probabilities", probabilities, (np.size(initial), np.shape(probabilities)[-1])
    )
    return _assemble(initial, transition, Dirichlet(jnp.ones_like(table)), table)


def _are_covariances(given: np.ndarray) -> bool:
    matrices = given[:, None, None] if given.ndim == 1 else given
    return bool(
        np.allclose(matrices, matrices.mT, rtol=1e-4, atol=0) and np.linalg.eigvalsh(matrices).min() > 0
    )


def gaussian(initial: ArrayLike, transition: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> HMM:
    """Make an HMM with Gaussian emissions from known parameters.

    Args:
        initial: the probabilities of the first state, `[K]`.
        transition: the transition matrix, `[K, K]`, in which row i holds the probabilities of moving from i.
        means: each state's mean, `[K]` or `[K, D]`.
        covariances: each state's variance, `[K]`, or covariance matrix, `[K, D, D]`.

    Returns:
        The `HMM`.

    Example:
        >>> from hbjax.models import hmm
        >>> model = hmm.gaussian([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], means=[0, 3], covariances=[1, 1])
        >>> hmm.viterbi(model, [[0.1, -0.4, 3.2, 2.7], [2.9, 3.1]]).tolist()
        [[0, 0, 1, 1], [1, 1, -1, -1]]
    """
    (mean,) = as_floats(means)
    (covariance,) = as_floats(covariances)
    if mean.ndim not in (1, 2) or covariance.shape != mean.shape + mean.shape[1:]:
        raise ValueError(
            f"Give [K] and [K], or [K, D] and [K, D, D]; got {mean.shape} and {covariance.shape}."
        )
    if not is_traced(covariance) and not _are_covariances(np.asarray(covariance)):
        raise ValueError(
            "Each variance must be positive, and each covariance symmetric and positive definite."
        )
    if mean.ndim == 1:
        return _assemble(
            initial, transition, NormalGamma(mean, 1, 1, covariance), NormalParameters(mean, 1 / covariance)
        )
    point = MultivariateNormalParameters(mean, Factors.of(covariance).whitening)
    return _assemble(initial, transition, NormalWishart(mean, 1, mean.shape[1] + 1, covariance), point)


@eqx.filter_jit
def _begin(data: Sequences, key: PRNGKeyArray, model: Any, min_noise: Any, size: int) -> HMM:
    prior, floor = prior_and_floor(data.rows, model, min_noise, size)
    first, second = jax.random.split(key)
    emission = seeded(prior, data.rows, floor, "ml", first)
    odds = jax.random.uniform(second, (size, size + 1), floor.dtype)
    transition = 0.5 + odds[:, 1:] + 2 * size * jnp.diag(odds[:, 0])
    return HMM(emission.weights, normalized(transition, transition), emission)


@eqx.filter_jit
def _fit(
    data: Sequences, key: PRNGKeyArray, model: Any, min_noise: Any, size: int, effort: Effort
) -> Solution[HMM]:
    def begin(data: Sequences, key: PRNGKeyArray) -> HMM:
        return _begin(data, key, model, lax.stop_gradient(min_noise), size)

    run = solve(advance, begin, data, key, effort, jnp.sum(data.rows.weights))
    (initial, transition, emission) = vars(run.value).values()
    order = run.value.emission._ascending
    return run._holding(HMM(initial[order], transition[order][:, order], emission._relabelled(order)))


def _arguments(data: Any, mask: Any, key: Any, emission: Any, min_noise: Any, num_states: int) -> tuple:
    sequences = Sequences.of(data, mask).whole_frames()
    size = check_whole_number("num_states", num_states, 1)
    return (
        sequences,
        as_key(key),
        checked_model(sequences.rows, size, emission, None, "ml"),
        as_floor(min_noise),
        size,
    )


def fit(
    data: Any,
    num_states: int,
    *,
    key: int | PRNGKeyArray = 0,
    emission: Emission | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
    num_starts: int = NUM_STARTS,
    trial_steps: int = TRIAL_STEPS,
    max_steps: int = MAX_STEPS,
    tolerance: float | None = TOLERANCE,
) -> Solution[HMM]:
    """Fit a hidden Markov model by maximum likelihood, with the Baum-Welch (EM) algorithm.

    Args:
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_states: the number of hidden states, K.
        key: an integer seed or a JAX random key.
        emission: the emission family, such as `hb.GammaPoisson` for counts or `hb.Dirichlet` for symbols, or
            a list with one for each column. None means a Gaussian, with a full covariance if there are
            several columns.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.
        num_starts: how many random starts to try.
        trial_steps: how many steps each start takes before the best one goes on to converge.
        max_steps: the most steps to take.
        tolerance: stop when five steps together gain at most this many nats. None runs to rounding error.

    Returns:
        A `Solution` whose `value` is an `HMM` with its states sorted by ascending mean, and whose `objective`
        is the log likelihood of all sequences, in nats.

    Example:
        Five sequences that switch between 1 and 4 every ten frames:

        >>> import numpy as np
        >>> from hbjax.models import hmm
        >>> levels = np.tile(np.repeat([1, 4], 10), 5)
        >>> series = np.random.default_rng(0).normal(levels, 0.5, (5, 100))
        >>> model = hmm.fit(series, 2).value
        >>> np.asarray(model.emission.means).round().tolist()
        [1.0, 4.0]
        >>> print(np.asarray(model.transition).round(1))
        [[0.9 0.1]
         [0.1 0.9]]
    """
    effort = Effort.of(max_steps, tolerance, num_starts, trial_steps)
    return _fit(*_arguments(data, mask, key, emission, min_noise, num_states), effort)  # type: ignore[call-arg]


def init(
    data: Any,
    num_states: int,
    *,
    key: int | PRNGKeyArray = 0,
    emission: Emission | None = None,
    mask: ArrayLike | None = None,
    min_noise: ArrayLike | None = None,
) -> HMM:
    """Draw one random starting point for Baum-Welch.

    Args:
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_states: the number of hidden states, K.
        key: an integer seed or a JAX random key.
        emission: the emission family, such as `hb.GammaPoisson` for counts or `hb.Dirichlet` for symbols, or
            a list with one for each column. None means a Gaussian, with a full covariance if there are
            several columns.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.
        min_noise: the least standard deviation that maximum likelihood may estimate, in the data's units; one
            number, or one for each column. None means 0.0001 of the data's.

    Returns:
        An `HMM`, for `step`.
    """
    return _begin(*_arguments(data, mask, key, emission, min_noise, num_states))


def _sequences(model: HMM, data: Any, mask: ArrayLike | None) -> Sequences:
    sequences = Sequences.of(data, mask).whole_frames()
    return sequences.holding(rows_for(model.emission, sequences.rows))


def step(model: HMM, data: Any, *, mask: ArrayLike | None = None) -> tuple[HMM, Float[Array, ""]]:
    """Take one step of Baum-Welch (EM).

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The updated `HMM`, and the log likelihood of the one that was given, in nats.
    """
    return advance(model, _sequences(model, data, mask))


@eqx.filter_jit
def _each(function: Any, model: HMM, data: Sequences, *options: Any) -> Any:
    each = jax.vmap(lambda *sequence: function(*model._log_chain(), *sequence, *options))
    return each(model._log_weights(data), data.observed, data.lengths)


def _lagged(*arguments: Any) -> Float[Array, "frames states"]:
    chain = make_chain(*arguments[:-1])
    lag = arguments[-1]
    filtered = jnp.exp(forward(chain)[0]) * chain.active[:, None]
    joint = filtered[:, None, :] * jnp.exp(chain.log_transition).T[None]
    back = normalized(joint, 0 * joint)
    continues = jnp.append(chain.active[1:], False)[:, None]

    def look_further(known: Array, _: None) -> tuple[Array, None]:
        return jnp.where(continues, jnp.sum(jnp.roll(known, -1, 0)[..., None] * back, 1), filtered), None

    return lax.scan(look_further, filtered, length=min(lag, len(filtered)))[0]


def log_density(model: HMM, data: Any, *, mask: ArrayLike | None = None) -> Float[Array, " sequences"]:
    """Compute the log likelihood of each sequence by the forward algorithm.

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The log densities of the observed frames in nats, `[N]`.
    """
    return _each(chains.log_normalizer, model, _sequences(model, data, mask))


def fixed_lag(
    model: HMM, data: Any, lag: int, *, mask: ArrayLike | None = None
) -> Float[Array, "sequences frames states"]:
    """Compute each frame's state probabilities given the frames up to `lag` later (fixed-lag smoothing).

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        lag: how many later frames to use. 0 is filtering.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[N, T, K]`, with 0 on padding.
    """
    return _each(_lagged, model, _sequences(model, data, mask), check_whole_number("lag", lag, 0))


def filter(
    model: HMM, data: Any, *, mask: ArrayLike | None = None
) -> Float[Array, "sequences frames states"]:
    """Compute each frame's state probabilities given the frames up to and including it (filtering).

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[N, T, K]`, with 0 on padding.
    """
    return fixed_lag(model, data, 0, mask=mask)


def smooth(
    model: HMM, data: Any, *, mask: ArrayLike | None = None
) -> Float[Array, "sequences frames states"]:
    """Compute each frame's state probabilities given its whole sequence, by the forward-backward algorithm.

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The probabilities, `[N, T, K]`, with 0 on padding.
    """
    return _each(chains.forward_backward, model, _sequences(model, data, mask)).marginals


def viterbi(model: HMM, data: Any, *, mask: ArrayLike | None = None) -> Int[Array, "sequences frames"]:
    """Find each sequence's most probable path of states by the Viterbi algorithm.

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        The states, `[N, T]`, with -1 on padding.
    """
    return _each(chains.viterbi, model, _sequences(model, data, mask))


class Forecast(NamedTuple):
    """The prediction for the H frames after the end of each sequence.

    Attributes:
        states: the state probabilities, `[N, H, K]`.
        means: the expected frames, `[N, H]` or `[N, H, D]`; for symbols, the probability of each.
    """

    states: Float[Array, "sequences steps states"]
    means: Float[Array, "sequences steps ..."]


def forecast(model: HMM, data: Any, num_frames: int, *, mask: ArrayLike | None = None) -> Forecast:
    """Predict the states and the frames that follow the end of each sequence.

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        data: the sequences, as a list of arrays, one array `[N, T]` or `[N, T, D]`, or `hb.Traces`. For one
            sequence, pass `[y]`. NaN is missing.
        num_frames: how many frames to look ahead, H.
        mask: False marks missing values; shaped like `data`, or one per row or frame. None masks nothing.

    Returns:
        A `Forecast`, with the state probabilities and the expected frames.
    """
    sequences = _sequences(model, data, mask)
    size = check_whole_number("num_frames", num_frames, 1)
    last = filter(model, sequences)[jnp.arange(len(sequences.lengths)), sequences.lengths - 1]

    def later(probabilities: Array, _: None) -> tuple[Array, Array]:
        return einsum("ni,ij->nj", probabilities, model.transition), probabilities

    first = jnp.where(sequences.lengths[:, None] > 0, later(last, None)[0], model.initial[None])
    states = jnp.swapaxes(lax.scan(later, first, length=size)[1], 0, 1)
    return Forecast(states, einsum("ntk,k...->nt...", states, model.emission.means))


def sample(
    model: HMM,
    num_sequences: int,
    num_frames: int,
    *,
    key: int | PRNGKeyArray = 0,
    given: ArrayLike | None = None,
) -> tuple[Float[Array, "sequences frames ..."], Int[Array, "sequences frames"]]:
    """Draw new sequences from the model.

    Args:
        model: an `HMM`, from `gaussian`, `discrete` or the `value` of a fit.
        num_sequences: how many sequences to draw, N.
        num_frames: the length of each, T.
        key: an integer seed or a JAX random key.
        given: what the family does not draw, such as `(0, 50)` for a binomial out of 50, as in `hb.simulate`.
            None if it draws everything.

    Returns:
        The sequences, `[N, T]` or `[N, T, D]`, and their paths of states, `[N, T]`.
    """
    first, second = jax.random.split(as_key(key))
    paths = sample_paths(model.initial, model.transition, num_sequences, num_frames, first)
    return model.emission._emit(second, paths, None if given is None else jnp.asarray(given)), paths
