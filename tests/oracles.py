"""Answers that share no code with hbjax, and the data that several test files use."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import hbjax as hb
from hbjax.chains.lanes import Spans
from hbjax.ensemble.expectation import expect

HOSTILE_NAMES = (
    "<script>document.title='run'</script>",
    "=1+1",
    "$x^{$ </script><!--",
    'a;=2+2",b',
    "@SUM(A1)",
    "\N{MICRO SIGN}M \N{GREEK SMALL LETTER ALPHA}",
)


def precision(dtype):
    """A context in which JAX's default float is `dtype`."""
    enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    return enable_x64(dtype == "float64")


def enumerate_paths(log_initial, log_transition, log_weights):
    """Every path, and its log-weight."""
    log_initial, log_transition, log_weights = (
        np.asarray(part, np.float64) for part in (log_initial, log_transition, log_weights)
    )
    num_frames, num_states = log_weights.shape
    paths = np.array(list(itertools.product(range(num_states), repeat=num_frames)))
    scores = log_initial[paths[:, 0]] + log_transition[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, scores + log_weights[np.arange(num_frames), paths].sum(1)


def brute_force(log_initial, log_transition, log_weights):
    """The log normaliser, the marginals, the transition counts and the best path."""
    paths, scores = enumerate_paths(log_initial, log_transition, log_weights)
    total = special.logsumexp(scores)
    indicators = np.eye(len(log_initial))[paths]
    odds = np.exp(scores - total)
    marginals = np.einsum("p,ptk->tk", odds, indicators)
    counts = np.einsum("p,pti,ptj->ij", odds, indicators[:, :-1], indicators[:, 1:])
    return total, marginals, counts, paths[np.argmax(scores)]


def expected_log_weights(distribution, x):
    """One trace's initial, transition and emission log-weights, from SciPy's digamma."""
    alpha, moves, m, beta, a, b = (np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(distribution))
    emission = (special.psi(a) - np.log(2 * np.pi * b) - 1 / beta - a / b * (x[:, None] - m) ** 2) / 2
    rows = special.psi(moves) - special.psi(moves.sum(1, keepdims=True))
    return special.psi(alpha) - special.psi(alpha.sum()), rows, np.nan_to_num(emission)


def tuned_e_step(posterior, frames, plan):
    """Not an oracle: the statistics and ln Z under this plan, with no fallback, and the underflow."""
    found = expect(posterior, Spans.of_padded(frames.values, frames.mask, frames.lengths), plan)
    return (found.sums, found.log_normalizer), found.underflow


def two_levels(seed=0, num_frames=100):
    """Levels 0 and 1 in blocks of 25 frames, with noise 0.1."""
    return blocks(num_frames) + 0.1 * np.random.default_rng(seed).normal(size=num_frames)


def blocks(num_frames=100):
    return np.arange(num_frames) // 25 % 2


def simple_prior(levels=(0.0, 1.0), spread=0.1, noise=0.1, stay=20.0, move=1.0, shape=5.0):
    size = len(levels)
    return hb.HMMDistribution(
        hb.Dirichlet(1.0 + np.arange(size)),
        hb.Dirichlet(np.where(np.eye(size), stay, move)),
        hb.NormalGamma.around(levels, spread, noise, shape),
    )


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array."""
    return pytest.approx(np.asarray(expected, np.float64).tolist(), **tolerances)


def assert_trees_close(found, expected, rtol=1e-9, atol=1e-9):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, equal_nan=False)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def gappy_traces(seed, prior, num_traces=16, num_frames=40):
    """Ragged traces with missing frames, one of them empty, and rubbish wherever nothing was observed."""
    rng = np.random.default_rng(seed)
    values = np.asarray(hb.simulate(prior, num_traces, num_frames, key=seed).traces.values)
    lengths = np.append(rng.integers(num_frames // 2, num_frames + 1, num_traces - 1), 0)
    traces = hb.Traces(values, rng.uniform(size=values.shape) > 0.1, lengths)
    rubbish = rng.choice([np.nan, np.inf, -1e30], values.shape)
    return eqx.tree_at(lambda t: t.values, traces, jnp.asarray(np.where(traces.mask, values, rubbish)))


def random_direction(tree, seed=0):
    """A change of each float by a fraction of itself, and None for the other leaves."""
    rng = np.random.default_rng(seed)
    return jax.tree.map(
        lambda leaf: np.nan_to_num(leaf, posinf=0) * rng.uniform(-0.5, 0.5, leaf.shape),
        eqx.filter(jax.device_get(tree), eqx.is_inexact_array),
    )


def moved(tree, direction, distance):
    return eqx.apply_updates(tree, jax.tree.map(lambda leaf: distance * leaf, direction))


def inner_product(first, second):
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return sum(np.vdot(a, b) for a, b in pairs)


def finite_difference(function, tree, direction, step=1e-5):
    up, down = (jax.device_get(function(moved(tree, direction, h))) for h in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), up, down)


def digest(tree):
    """One number in which every entry counts, and the largest no more than the rest."""
    entries = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])
    return jnp.sum(jnp.arcsinh(entries) * np.cos(np.arange(len(entries)), dtype=entries.dtype))


class Inputs(NamedTuple):
    """All that the pure functions take."""

    prior: Any
    posterior: Any
    statistics: Any
    traces: Any
    weights: Any
    min_noise: Any = None


def solved(solution):
    """Rounding decides the number of steps, so that may differ between compilations."""
    return solution.value, solution.objective
