"""Answers that share no code with hbjax, and the data that several test files use."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import hbjax as hb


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
