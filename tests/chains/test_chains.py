import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy import special, stats

from hbjax import chains
from tests.oracles import all_finite, approx, assert_trees_close, brute_force, enumerate_paths


def random_chain(seed, num_states, num_frames=6):
    rng = np.random.default_rng(seed)
    return tuple(
        2 * rng.normal(size=shape) for shape in (num_states, (num_states,) * 2, (num_frames, num_states))
    )


@hypothesis.given(
    seed=st.integers(0, 1000),
    num_states=st.integers(1, 3),
    length=st.integers(1, 6),
    mask=st.lists(st.booleans(), min_size=6, max_size=6),
    forbid=st.booleans(),
)
def test_against_enumeration_of_every_path(seed, num_states, length, mask, forbid):
    initial, transition, weights = random_chain(seed, num_states)
    if forbid and num_states > 1:
        initial[-1] = transition[0, -1] = -np.inf
    mask = np.array(mask)
    total, marginals, counts, best = brute_force(initial, transition, (weights * mask[:, None])[:length])
    weights[~mask] = weights[length:] = np.nan

    arguments = initial, transition, weights, mask, length
    padded = np.pad(marginals, [(0, 6 - length), (0, 0)])
    assert_trees_close(chains.forward_backward(*arguments), (total, padded, counts))
    assert chains.log_normalizer(*arguments) == approx(total)
    path = np.asarray(chains.viterbi(*arguments))
    assert np.all(path[length:] == -1)
    # Missing frames allow ties, so paths are compared by their scores.
    paths, scores = enumerate_paths(initial, transition, np.nan_to_num(weights)[:length])
    assert scores[np.all(paths == path[:length], 1)] == approx(scores.max())
    assert not mask.all() or np.array_equal(path[:length], best)
    gradient = jax.grad(chains.log_normalizer, (0, 1, 2))(*arguments)
    assert_trees_close(gradient, (marginals[0], counts, padded * mask[:, None]))


def test_a_batch_equals_its_members_and_its_marginals_differentiate():
    members = [(*random_chain(seed, 3), np.ones(6, bool), length) for seed, length in enumerate([0, 1, 6])]
    batch = jax.tree.map(lambda *parts: jnp.array(parts), *members)
    for function in (chains.forward_backward, chains.viterbi):
        alone = jax.tree.map(lambda *parts: jnp.stack(parts), *(function(*member) for member in members))
        assert_trees_close(jax.jit(jax.vmap(function))(*batch), alone)
    assert chains.forward_backward(*members[0]).log_normalizer == 0

    initial, transition, weights = members[2][:3]
    step = 1e-6 * np.random.default_rng(0).normal(size=weights.shape)
    slope = jax.grad(lambda w: chains.forward_backward(initial, transition, w).marginals[2, 1])(weights)
    up, down = (brute_force(initial, transition, weights + sign * step)[1][2, 1] for sign in (1, -1))
    assert np.sum(slope * step) == approx((up - down) / 2, rel=1e-5)


def test_sampled_paths_have_their_enumerated_frequencies():
    initial, transition, weights = (part / 3 for part in random_chain(0, 2, 5))
    mask = np.array([True, False, True, True, True])
    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.vmap(lambda key: chains.sample_path(initial, transition, weights, mask, 4, key=key))(keys)
    assert np.all(draws[:, 4] == -1)
    paths, scores = enumerate_paths(initial, transition, (weights * mask[:, None])[:4])
    seen = np.all(np.asarray(draws)[:, None, :4] == paths, -1).sum(0)
    assert stats.chisquare(seen, special.softmax(scores) * len(keys)).pvalue > 0.001


def test_a_forced_path_keeps_its_tiny_weight(dtype):
    chain = jnp.log(jnp.array([1.0, 0.0])), jnp.log(jnp.eye(2)), jnp.array([[0.0, 0.0], [-200.0, 0.0]])
    result = chains.forward_backward(*chain)
    assert result.log_normalizer.dtype == dtype
    assert_trees_close(result, (-200.0, np.array([[1, 0], [1, 0]]), np.array([[1, 0], [0, 0]])), 1e-6)
    assert chains.viterbi(*chain).tolist() == [0, 0]
    assert all_finite(jax.grad(chains.log_normalizer, (0, 1, 2))(*chain))


def test_a_rare_switch_is_found(dtype):
    moves = np.array([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
    chain = np.log([0.5, 0.5]), np.log(moves), np.array([[0.0, -30], [-30, 0], [-30, 0]])
    assert_trees_close(chains.forward_backward(*chain), brute_force(*chain)[:3], 1e-5, 1e-12)


def test_wrong_shapes_are_named():
    with pytest.raises(AssertionError, match=r"A chain takes \[K\], \[K, K\]"):
        chains.forward_backward(np.zeros(2), np.zeros((2, 2)), np.zeros((5, 3)))


def test_transitions_may_vary_in_time():
    rng = np.random.default_rng(0)
    initial, steps, weights = (rng.normal(size=shape) for shape in (2, (5, 2, 2), (6, 2)))
    paths, scores = enumerate_paths(initial, np.zeros((2, 2)), weights[:5])
    scores += steps[np.arange(4), paths[:, :-1], paths[:, 1:]].sum(1)
    states, odds = np.eye(2)[paths], special.softmax(scores)
    pairs = np.einsum("p,pti,ptj->tij", odds, states[:, :-1], states[:, 1:])
    steps[4] = np.nan
    result = chains.forward_backward(initial, steps, weights, length=5)
    assert result.log_normalizer == approx(special.logsumexp(scores))
    np.testing.assert_allclose(result.transition_counts, [*pairs, np.zeros((2, 2))])
    assert chains.viterbi(initial, steps, weights, length=5).tolist() == [*paths[np.argmax(scores)], -1]
