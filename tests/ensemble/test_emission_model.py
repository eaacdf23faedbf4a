"""Blur, outliers, shared levels and forbidden jumps, beside SciPy's densities and enumeration."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import hbjax as hb
from hbjax.chains.lanes import Plan
from hbjax.ensemble.expectation import emission_model_of_one, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.numerics.trees import cast, take
from tests.oracles import all_finite, approx, assert_trees_close, simple_prior, tuned_e_step

# The distance of an outlier from the centre, for each width.
BROAD = stats.burr(4, 0.25, scale=0.7 * np.array([1, 2.5, 6, 15, 100]))


def model(blur=True, outliers=True, noise=(0.15, 0.25)):
    """A chain of three states, of which the outer two share the upper level."""
    return hb.HMMDistribution(
        hb.Dirichlet([1.0, 2.0, 3.0]),
        hb.Dirichlet([[6.0, 2.0, 0.0], [1.0, 9.0, 2.0], [0.0, 1.5, 20.0]]),
        hb.NormalGamma.around([0.0, 1.0], 0.1, noise, 5.0),
        outliers=hb.Outliers.around(0.5, 0.7, 0.05, 60.0) if outliers else None,
        state_levels=[1, 0, 1],
        blur=blur,
    )


def expected_logs(concentration):
    alpha = np.asarray(concentration)
    return np.where(
        alpha > 0, special.psi(alpha + (alpha == 0)) - special.psi(alpha.sum(-1))[..., None], -np.inf
    )


def frame_weight(prior, x, i, j):
    """The weights of one frame as signal and as an outlier, between states i and j."""
    m, beta, a, b = (
        np.asarray(leaf)[[prior.state_levels[i], prior.state_levels[j]]]
        for leaf in jax.tree.leaves(prior.emission)
    )
    sigma = np.sqrt(b / a)
    weight = np.exp(np.mean(special.psi(a) - np.log(a) - 1 / beta) / 2)
    if m[0] == m[1]:
        weight *= stats.norm.pdf(x, m[0], sigma[0])
    else:
        below, above, width = stats.norm.cdf(x, m, sigma), stats.norm.sf(x, m, sigma), np.hypot(*sigma)
        weight *= below @ above[::-1] / stats.foldnorm.mean(abs(m[0] - m[1]) / width, scale=width)
    if prior.outliers is None:
        return weight, 0.0
    shares = np.exp(expected_logs(prior.outliers.shares.concentration))
    return shares[0] * weight, shares[1:] @ BROAD.pdf(abs(x - 0.5)) / 2


def enumerate_model(prior, x):
    """ln Z, the transition counts, each frame's chance of being an outlier, and the best path."""
    paths = np.array(list(itertools.product(range(3), repeat=len(x) + prior.blur)))
    weights = np.exp(expected_logs(prior.initial.concentration))[paths[:, 0]]
    weights *= np.exp(expected_logs(prior.transition.concentration))[paths[:, :-1], paths[:, 1:]].prod(1)
    strays = np.zeros((len(paths), len(x)))
    for t in np.flatnonzero(~np.isnan(x)):
        table = np.array([[frame_weight(prior, x[t], i, j) for j in range(3)] for i in range(3)])
        signal, broad = table[paths[:, t], paths[:, t + prior.blur]].T
        weights, strays[:, t] = weights * (signal + broad), broad / (signal + broad)
    odds, states = weights / weights.sum(), np.eye(3)[paths]
    counts = np.einsum("p,pti,ptj->ij", odds, states[:, :-1], states[:, 1:])
    return np.log(weights.sum()), counts, odds @ strays, paths[np.argmax(weights)]


@pytest.mark.slow
@pytest.mark.parametrize(("blur", "outliers"), [(False, True), (True, True)])
def test_the_e_step_matches_enumeration(blur, outliers):
    prior = model(blur, outliers)
    arrays = [np.array(x) for x in ([0.9, 0.3, 0.1, np.nan, 2.6, 1.1], [0.4], [0.0, -0.1, 0.8, 1.0, 1.0])]
    traces = hb.Traces.from_list([*arrays, [np.nan]])
    statistics, log_normalizer = hb.e_step(prior, traces)
    for n, x in enumerate(arrays):
        total, counts, strays, best = enumerate_model(prior, x)
        assert_trees_close((log_normalizer[n], statistics.transition[n]), (total, counts))
        assert statistics.emission.weight[n].sum() == approx(np.sum(~np.isnan(x)) - strays.sum())
    assert log_normalizer[3] == 0 and np.all(statistics.transition[:, 0, 2] == 0)
    if blur and outliers:
        assert statistics.outliers[2, 1:].sum() == approx(strays.sum())
        np.testing.assert_allclose(hb.outlier_probabilities(prior, traces)[2], [*strays, 0], atol=1e-12)
        # The frame at 0.8 holds the jump, and most of it is spent on the upper level.
        assert best.tolist() == [1, 1, 1, 2, 2, 2]
        assert hb.best_paths(prior, traces)[2].tolist() == [1, 1, 2, 2, 2, -1]
        probabilities = hb.state_probabilities(prior, traces)[2]
        assert probabilities.sum(1) == approx([1] * 5 + [0]) and 0.6 < probabilities[2, ::2].sum() < 0.95


@jax.jit
def edge_log_weights(prior, x):
    return emission_model_of_one(prior).log_weights(x)


@pytest.mark.parametrize("gap", [0.0, 0.1, 1.0])
def test_a_jump_has_a_proper_density_that_is_close_to_an_even_time_of_jumping(gap):
    prior = dataclasses.replace(simple_prior((0.0, gap), 1e-4, np.array([0.08, 0.1]), shape=1e6), blur=True)
    x = np.linspace(-1, 2, 3001)
    density = np.exp(edge_log_weights(prior, x)[0, 1])
    assert integrate.trapezoid(density, x) == approx(1, abs=1e-5)
    after = (np.arange(500)[:, None] + 0.5) / 500
    physical = stats.norm.pdf(x, after * gap, np.sqrt((1 - after) * 0.08**2 + after * 0.1**2)).mean(0)
    assert integrate.trapezoid(np.abs(density - physical), x) / 2 < (0.01 if gap == 1 else 0.06)


@pytest.mark.parametrize(
    ("plan", "outliers", "dtype", "tolerance"),
    [
        (Plan(64, 4, 4), False, "float32", 3e-4),
        (Plan(16, 8, 16), True, "float32", 3e-4),
        (Plan(16, 2, 16, whole_chains=False), False, "float64", 1e-10),
    ],
)
@pytest.mark.slow
def test_the_tuned_blur_gives_the_numbers_of_the_scan(plan, outliers, dtype, tolerance):
    """The noise is so low that most weights underflow, and some frames lie far beyond the levels."""
    rng = np.random.default_rng(0)
    arrays = [np.arange(size) // 7 % 2 + 0.02 * rng.normal(size=size) for size in (60, 1, 0, 33)]
    arrays[0][[7, 20, 30, 31, 40]] = 0.5, 0.9, np.nan, 3.0, -0.8
    posterior = model(True, outliers, (0.02, 0.03)).per_trace(4)
    narrow, wide = (
        Frames.of(hb.Traces.from_list([x.astype(dtype).astype(kind) for x in arrays]))
        for kind in (dtype, float)
    )
    quick, _ = tuned_e_step(cast(posterior, dtype), narrow, plan)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(quick)} == {dtype}
    assert_trees_close(quick, jax.jit(expect_exactly)(posterior, wide), tolerance, tolerance)


@pytest.mark.long
def test_the_steps_rise_to_where_autodiff_finds_no_gradient():
    """So the statistics that blurred frames feed, which are derived by hand, are the right ones."""
    prior = model()
    traces = hb.simulate(prior, 6, 40, key=1).traces
    run = hb.vbem(prior, traces, tolerance=1e-12)
    assert run.converged and np.all(np.diff(run.history) > -1e-10)
    learned = hb.update_prior(prior, run.value)
    assert learned.transition.concentration[0, 2] == 0
    assert hb.check_gradients(prior, run.value, traces).posterior_gain < 1e-9
    check = hb.check_gradients(learned, run.value, traces)
    assert check.prior_gain < 1e-9 and all_finite(check)
    assert not hb.check_gradients(prior, prior.per_trace(6), traces).posterior_passed


@pytest.mark.slow
def test_a_simulation_has_the_blur_and_the_outliers_of_its_prior():
    prior = dataclasses.replace(model(), emission=hb.NormalGamma.around([0.0, 1.0], 1e-4, 1e-3, 1e4))
    simulation = hb.simulate(prior, 4000, 100)
    values, states = np.asarray(simulation.traces.values), np.asarray(simulation.states)
    assert np.all(take(simulation.transition, (slice(None), 0, 2)) == 0)
    beyond = 0.05 * np.mean(BROAD.sf(0.51))
    assert np.mean(np.abs(values - 0.5) > 0.51) == approx(beyond, rel=0.05)
    values, states = values[:400], states[:400]
    between = np.abs(values - 0.5) < 0.49
    assert np.mean((values[between] > 0.5) == (states[between] != 1)) > 0.95
    assert np.mean(between) > 0.1 and stats.kstest((values[between] - 0.01) / 0.98, "uniform").pvalue > 0.001


def test_parts_that_do_not_fit_together_are_named():
    prior = model()
    with pytest.raises(ValueError, match="leaving no number out"):
        dataclasses.replace(prior, state_levels=[2, 0, 2])
    with pytest.raises(ValueError, match="2 entries for 3 states"):
        dataclasses.replace(prior, state_levels=[1, 0])
    with pytest.raises(ValueError, match=r"must be an hb\.Outliers"):
        dataclasses.replace(prior, outliers=True)
    with pytest.raises(ValueError, match="different models"):
        hb.elbo(model(blur=False), model(blur=False, outliers=False), hb.Traces.from_list([[0.0]]))
