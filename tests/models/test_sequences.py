"""The models of sequences, beside hmmlearn, statsmodels, networkx and dense algebra."""

import jax
import networkx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hmmlearn import hmm as peers
from scipy import linalg, stats

import hbjax as hb
from hbjax.models import hmm, lds, markov_chain
from tests.oracles import approx, assert_trees_close, brute_force, precision

TINY = True

INITIAL = np.array([0.3, 0.7])
MOVES = np.array([[0.8, 0.2], [0.4, 0.6]])
SYMBOLS = np.array([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]])


def test_filtering_smoothing_and_prediction_against_every_path():
    model, x = hmm.discrete(INITIAL, MOVES, SYMBOLS), np.array([0, 2, np.nan, 1, 2, 2])
    logs = np.append(
        np.where(np.isnan(x), 0, np.log(SYMBOLS[:, np.nan_to_num(x).astype(int)])).T, np.zeros((2, 2)), 0
    )

    def given(end):
        return brute_force(np.log(INITIAL), np.log(MOVES), logs[:end])

    data = [x[:3], x]
    assert hmm.log_density(model, data) == approx([given(3)[0], given(6)[0]])
    assert_trees_close(hmm.smooth(model, data)[1], given(6)[1])
    assert hmm.viterbi(model, data).tolist() == [[*given(3)[3], -1, -1, -1], given(6)[3].tolist()]
    for lag, found in (0, hmm.filter(model, data)), (2, hmm.fixed_lag(model, data, 2)):
        assert_trees_close(found[1], np.array([given(min(t + lag + 1, 6))[1][t] for t in range(6)]))
        assert not found[0, 3:].any()
    later = hmm.forecast(model, data, 2)
    assert_trees_close((later.states[1], later.means[1]), (given(8)[1][6:], given(8)[1][6:] @ SYMBOLS))
    assert_trees_close(later.states[0, 0], given(3)[1][2] @ MOVES)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["discrete", "gaussian"])
def test_baum_welch_takes_hmmlearns_steps(kind):
    options = {"init_params": "", "n_iter": 5, "tol": 0}
    if kind == "discrete":
        model, peer = hmm.discrete(INITIAL, MOVES, SYMBOLS), peers.CategoricalHMM(2, **options)
        peer.emissionprob_ = SYMBOLS
    else:
        means, covariances = np.array([[0.0, 0], [2, 1]]), np.array([[[1, 0.5], [0.5, 1]], np.eye(2)])
        model = hmm.gaussian(INITIAL, MOVES, means, covariances)
        peer = peers.GaussianHMM(2, "full", covars_prior=0, **options)
        peer.means_, peer.covars_ = means, covariances
    peer.startprob_, peer.transmat_, lengths = INITIAL, MOVES, [90, 1, 40]
    data = [x[:n] for x, n in zip(np.asarray(hmm.sample(model, 3, 90)[0]), lengths, strict=True)]
    peer.fit(np.concatenate(data).reshape(131, -1).astype(int if kind == "discrete" else float), lengths)
    for expected in peer.monitor_.history:
        model, objective = hmm.step(model, data)
        assert objective == approx(expected, rel=1e-9)
    means = peer.emissionprob_ if kind == "discrete" else peer.means_
    assert_trees_close(
        (model.initial, model.transition, model.emission.means), (peer.startprob_, peer.transmat_, means)
    )


@pytest.mark.slow
def test_the_earthquake_counts(public_data, float32):
    counts = pd.read_csv(public_data / "classic" / "earthquakes.csv")[["count"]].to_numpy()
    fits = [peers.PoissonHMM(3, n_iter=500, tol=1e-6, random_state=seed).fit(counts) for seed in range(10)]
    peer, run = max(fits, key=lambda each: each.score(counts)), hmm.fit(counts.T, 3, emission=hb.GammaPoisson)
    assert run.converged and run.objective > peer.score(counts) - 1e-3
    assert run.value.emission.means == approx(np.sort(peer.lambdas_.ravel()), rel=0.005)


@pytest.mark.parametrize("covariances", [[1, -1], [[[1, 2], [2, 1]]] * 2, [[[1, 0.5], [0, 1]]] * 2])
def test_a_gaussian_hmm_needs_covariances(covariances):
    with pytest.raises(ValueError, match="positive"):
        hmm.gaussian(INITIAL, MOVES, np.zeros(np.shape(covariances)[:2]), covariances)


def test_a_markov_chain_is_its_normalised_counts():
    data = [[0, 1, 1, 2, 0, 1], [1, 1, np.nan, 2, 0]]
    assert markov_chain.ngram_counts(data, 2).tolist() == [[0, 2, 0], [0, 2, 1], [2, 0, 0]]
    assert markov_chain.ngrams(data, 3, pseudocount=1)[0, 1] == approx([0.25, 0.5, 0.25])
    found = markov_chain.fit(data[:1], pseudocount=0.5).value
    assert found.transition[1] == approx([1 / 7, 3 / 7, 3 / 7]) and found.initial == approx([0.6, 0.2, 0.2])
    moves = np.asarray(found.transition)
    chance = 0.2 * moves[1, 1] * (moves @ moves)[1, 2] * moves[2, 0]
    assert markov_chain.log_density(found, data)[1] == approx(np.log(chance))


def test_the_structure_of_a_chain_is_that_of_its_graph():
    def describe(matrix):
        return [
            ask(matrix)
            for ask in (
                markov_chain.is_irreducible,
                markov_chain.period,
                markov_chain.stationary,
                markov_chain.is_reversible,
            )
        ]

    rng, describe, periods = np.random.default_rng(0), jax.jit(describe), set()
    for _ in range(150):
        matrix = np.eye(6)[rng.permutation(6)] + (rng.random((6, 6)) < 0.05)
        matrix /= matrix.sum(1, keepdims=True)
        (irreducible, period, shares, _), graph = describe(matrix), networkx.DiGraph(matrix)
        own = graph.subgraph(
            next(part for part in networkx.strongly_connected_components(graph) if 0 in part)
        )
        assert irreducible == networkx.is_strongly_connected(graph) and shares @ matrix == approx(
            shares, abs=1e-12
        )
        assert period == np.gcd.reduce([len(cycle) for cycle in networkx.simple_cycles(own)])
        periods.add(int(period))
    flows = rng.random((6, 6))
    assert periods == {1, 2, 3, 4, 5, 6} and not describe(flows / flows.sum(1, keepdims=True))[3]
    assert describe((flows + flows.T) / (flows + flows.T).sum(1, keepdims=True))[3]
    with pytest.raises(ValueError, match="add up to 1"):
        markov_chain.stationary(flows)


SYSTEM = [1, -1], [[2, 0.5], [0.5, 1]], [[0.9, 0.3], [-0.2, 0.8]], [[0.3, 0.1], [0.1, 0.2]]
SYSTEM += [[1, 0], [0.5, 2], [-1, 1]], [3, 0, -2], [[0.5, 0.2, 0], [0.2, 0.4, 0.1], [0, 0.1, 0.3]]


def test_the_kalman_recursions_are_the_conditionals_of_one_gaussian():
    model, size = lds.LDS(*SYSTEM), 7
    first, doubt, dynamics, wander, loadings, offset, noise = map(np.array, SYSTEM)
    carry = np.block(
        [
            [np.linalg.matrix_power(dynamics, max(t - s, 0)) * (s <= t) for s in range(size)]
            for t in range(size)
        ]
    )
    mean = carry[:, :2] @ first
    covariance = carry @ linalg.block_diag(doubt, *[wander] * (size - 1)) @ carry.T
    x = np.random.default_rng(0).normal(size=(5, 3))
    x[1, 0] = x[3] = np.nan

    def given(end):
        seen = np.flatnonzero(~np.isnan(x[:end].ravel()))
        view = np.kron(np.eye(size), loadings)[seen]
        scatter = view @ covariance @ view.T + np.kron(np.eye(size), noise)[np.ix_(seen, seen)]
        surprise = (x - offset).ravel()[seen] - view @ mean
        gain = covariance @ view.T @ np.linalg.inv(scatter)
        blocks = (covariance - gain @ view @ covariance).reshape(size, 2, size, 2).transpose(0, 2, 1, 3)
        return (
            (mean + gain @ surprise).reshape(size, 2),
            blocks,
            stats.multivariate_normal.logpdf(surprise, cov=scatter),
        )

    data, (means, blocks, total), t = [x[:2], x], given(5), np.arange(size)
    found = jax.tree.map(lambda part: part[1], (lds.smooth(model, data), lds.forecast(model, data, 2)))
    later = (
        means[5:] @ loadings.T + offset,
        loadings @ blocks[t, t][5:] @ loadings.T + noise,
        means[5:],
        blocks[t, t][5:],
    )
    assert_trees_close(found, (means[:5], blocks[t, t][:5], blocks[t[1:5], t[:4]], total, *later))
    assert_trees_close(
        lds.filter(model, data).means[1], np.array([given(end + 1)[0][end] for end in range(5)])
    )
    assert_trees_close(lds.forecast(model, data, 2).latent_means[0], given(2)[0][2:4])


@pytest.mark.long
def test_em_with_missing_entries_rises_to_where_the_gradient_vanishes():
    truth = lds.LDS(*SYSTEM)
    x = np.array(lds.sample(truth, 40, 12)[0])
    x[np.random.default_rng(0).random(x.shape) < 0.25] = np.nan
    run = lds.fit(x, 2, start=truth, tolerance=1e-9, max_steps=5000)
    slopes = jax.grad(lambda model: lds.log_density(model, x).sum())(run.value)
    assert run.converged and np.diff(run.history).min() > -1e-9 and run.objective > run.history[0] + 3
    assert max(np.abs(part).max() for part in jax.tree.leaves(slopes)) < 0.02


@pytest.mark.long
def test_further_starts_compete_with_a_given_one():
    x = np.array(lds.sample(truth := lds.LDS(*SYSTEM), 40, 12)[0])
    poor = lds.LDS(**vars(truth) | {"loadings": 100 * truth.loadings})
    alone, raced = (lds.fit(x, 2, start=poor, num_starts=n, max_steps=1).objective for n in (1, 3))
    assert raced > alone + 10


@pytest.mark.slow
def test_the_nile_series_as_statsmodels_has_it(dtype):
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy(copy=True)
    flow[20:30] = np.nan
    peer = sm.tsa.UnobservedComponents(flow, "llevel", loglikelihood_burn=0)
    peer.initialize_known(np.array([1000.0]), np.array([[1e7]]))
    peer.loglikelihood_burn = 0
    best = peer.fit([1e4, 1e3], method="nm", maxiter=2000, disp=False)
    start = lds.LDS([1000], [[1e7]], [[1]], [[1e4]], [[1]], [0], [[1e3]])
    fixed = "initial_mean", "initial_covariance", "dynamics", "loadings", "offset"
    run = lds.fit([flow], 1, start=start, fixed=fixed, tolerance=1e-6)
    assert run.converged and run.objective == approx(best.llf, abs=2e-3)
    variances = [run.value.noise_covariance[0, 0], run.value.dynamics_covariance[0, 0]]
    assert variances == approx(best.params, rel=0.05)
    expected, found = peer.smooth(np.array(variances, float)), lds.smooth(run.value, [flow])
    theirs = (
        expected.smoothed_state[0],
        expected.smoothed_state_cov[0, 0],
        expected.smoother_results.smoothed_state_autocov[0, 0, :-1],
    )
    assert_trees_close([part.ravel() for part in found[:3]], theirs, rtol=1e-4)


def test_a_stiff_system_keeps_its_covariances_in_float32():
    """A vague start, a precise sensor and no noise in the position: the textbook filter goes negative."""
    parts = [0, 0], 1e4 * np.eye(2), [[1, 1], [0, 1]], [[0, 0], [0, 1e-4]], [[1, 0]], [0], [[1e-3]]
    x = [np.cumsum(np.cumsum(np.random.default_rng(0).normal(0, 0.01, 300)))]
    with precision("float32"):
        narrow = jax.device_get(lds.smooth(lds.LDS(*parts), x))
    wide = lds.smooth(lds.LDS(*parts), x)
    assert np.linalg.eigvalsh(narrow.covariances).min() > 0 and narrow.log_likelihood == approx(
        wide.log_likelihood, abs=0.2
    )
    assert_trees_close(narrow.means, wide.means, 1e-3, 1e-3)
    assert_trees_close(narrow.covariances, wide.covariances, 1e-3, 1e-7)
