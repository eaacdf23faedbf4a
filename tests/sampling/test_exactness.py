"""Whole sweeps, against enumeration of a tiny ensemble and by simulation-based calibration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import hbjax as hb
from hbjax.chains.lanes import Spans, plan_lanes
from hbjax.ensemble.em import Problem
from hbjax.ensemble.gibbs import Target, begin, sweep
from hbjax.ensemble.populations import Populations
from hbjax.numerics.trees import take
from tests.oracles import approx

pytestmark = pytest.mark.slow

NUM_TRACES, NUM_FRAMES = 3, 4
FITTED = hb.HMMDistribution(
    hb.Dirichlet([1.0, 1.0]), hb.Dirichlet([[2.0, 1.0], [1.0, 2.0]]), hb.BetaBernoulli([1.0, 3.0], [3.0, 1.0])
)


def from_the_hyperprior(rng, count):
    """The means and the spreads of five Betas: the first state, two rows of transitions, and two levels."""
    mean, spread = rng.beta(0.5, 0.5, (count, 5)), rng.random((count, 5))
    mean[:, 3:].sort(1)  # The states keep their order.
    total = spread**-2 - 1
    return mean, spread, total * mean + 1e-12, total * (1 - mean) + 1e-12


@jax.jit
def run_chain(key, values):
    """The same means and spreads, in 5,000 sweeps."""
    count, size = values.shape
    problem = Problem(Populations.single(count), jnp.ones(count), learn=jnp.array(True))
    zero, priors = jnp.zeros(1), take(FITTED, None)
    target = Target(
        problem, priors, jnp.ones((1, count), bool), zero, jnp.zeros((2, 2), bool), jnp.zeros(1, int), False
    )
    spans, plan = Spans.of_padded(values, None, jnp.full(count, size)), plan_lanes(count, size, "cpu")

    def step(chain, key):
        chain, _ = sweep(key, chain, spans, target, 0.0, plan)
        rows, levels = take(chain.priors(target), 0).blocks
        pairs = jnp.concatenate([rows.concentration[:, ::-1], jnp.stack([levels.alpha, levels.beta], 1)])
        return chain, jnp.concatenate([pairs[:, 0] / pairs.sum(1), (pairs.sum(1) + 1) ** -0.5])

    start = begin(key, target, FITTED.per_trace(count), jnp.zeros(count, int), zero, 10.0)
    return jax.lax.scan(step, start, jax.random.split(key, 5000))[1]


def test_the_posterior_is_that_of_summing_over_every_path():
    """Each trace's parameters and paths are summed out exactly, for many draws from the hyperprior."""
    values = np.array([[0, 0, 1, 1], [1, 1, 1, 1], [0, 1, 0, 0]])
    mean, spread, ones, zeros = from_the_hyperprior(np.random.default_rng(0), 100_000)
    weights = np.ones(len(mean))
    for trace in values:
        likelihood = 0
        for path in map(np.array, itertools.product(range(2), repeat=NUM_FRAMES)):
            counts = np.zeros((5, 2))
            np.add.at(counts, (np.r_[0, 1 + path[:-1], 3 + path], np.r_[path, trace]), 1)
            terms = special.betaln(ones + counts[:, 1], zeros + counts[:, 0]) - special.betaln(ones, zeros)
            likelihood += np.exp(terms.sum(1))
        weights *= likelihood
    exact = np.c_[mean, spread]
    draws = np.concatenate([run_chain(jax.random.key(n), jnp.array(values, float))[500:] for n in range(60)])
    assert np.abs(exact.mean(0) - np.average(exact, 0, weights)).max() > 0.05  # The data do say something.
    for power in 1, 2:
        assert np.mean(draws**power, 0) == approx(np.average(exact**power, 0, weights), abs=0.012)


@pytest.mark.long
def test_the_truth_has_a_uniform_rank_among_the_draws():
    rng, ranks = np.random.default_rng(1), []
    for n, (mean, spread, ones, zeros) in enumerate(zip(*from_the_hyperprior(rng, 100), strict=True)):
        own, rows = rng.beta(ones, zeros, (NUM_TRACES, 5)), np.arange(NUM_TRACES)
        state, values = np.full(NUM_TRACES, -1), []
        for _ in range(NUM_FRAMES):
            state = (rng.random(NUM_TRACES) < own[rows, 1 + state]).astype(int)
            values.append(rng.random(NUM_TRACES) < own[rows, 3 + state])
        draws = np.array(run_chain(jax.random.key(n), jnp.array(np.transpose(values), float)))[999::500]
        ranks.append(np.sum(draws < np.r_[mean, spread], 0))
    tests = [stats.chisquare(np.bincount(column, minlength=10)).pvalue for column in np.transpose(ranks)]
    assert min(tests) > 0.001 and stats.combine_pvalues(tests).pvalue > 0.01
