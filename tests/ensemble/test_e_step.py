import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hbjax as hb
from hbjax.chains.lanes import Plan, Spans, plan_lanes
from hbjax.ensemble.expectation import expect, expect_exactly
from hbjax.ensemble.frames import Frames
from hbjax.numerics.trees import cast, take
from tests.oracles import (
    all_finite,
    approx,
    assert_trees_close,
    brute_force,
    expected_log_weights,
    simple_prior,
    tuned_e_step,
    two_levels,
)

PLANS = {
    "uncut": Plan(150, 7, 7),
    "blocks of whole chains": Plan(48, 6, 28),
    "chains across blocks": Plan(16, 4, 70, whole_chains=False),
    "gpu": plan_lanes(7, 150, "gpu"),
}


def ragged():
    rng = np.random.default_rng(0)
    arrays = [rng.uniform(size=length) for length in (1, 5, 7, 3, 6)]
    arrays[2][[0, 3, 6]] = arrays[4][:] = np.nan
    return arrays


def test_each_trace_matches_enumeration_alone_whatever_its_padding_holds():
    arrays, prior = ragged(), simple_prior((0.2, 0.5, 0.8), noise=0.2, stay=3.0)
    traces = hb.Traces.from_list(arrays)
    inside = np.arange(7) < np.asarray(traces.lengths)[:, None]
    for junk in (0.0, 1e30, np.inf, np.nan):
        dirty = jnp.where(inside, traces.values, junk), traces.mask | ~inside
        statistics, log_normalizer = hb.e_step(
            prior, eqx.tree_at(lambda t: (t.values, t.mask), traces, dirty)
        )
        for n, x in enumerate(arrays[:4]):
            total, marginals, counts, _ = brute_force(*expected_log_weights(prior, x))
            deviations = x[:, None] - np.asarray(prior.emission.mean)
            seen = ~np.isnan(x)
            sums = [(marginals * deviations**power)[seen].sum(0) for power in range(3)]
            expected = (marginals[0], counts, *sums, prior.emission.mean), total
            assert_trees_close(take((statistics, log_normalizer), n), expected)
    np.testing.assert_allclose(statistics.transition.sum((1, 2)), [0, 4, 6, 2, 0], atol=1e-12)
    assert hb.elbo(prior, hb.m_step(prior, statistics), traces)[4] == 0

    paths, probabilities = hb.best_paths(prior, traces), hb.state_probabilities(prior, traces)
    _, marginals, _, best = brute_force(*expected_log_weights(prior, arrays[1]))
    assert paths[1].tolist() == [*best, -1, -1]
    np.testing.assert_allclose(probabilities[1, :5], marginals)


@pytest.mark.slow
@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("float64", 1e-10)])
def test_the_tuned_e_step_gives_the_numbers_of_the_scan(plan, dtype, tolerance):
    arrays = [two_levels(n, length) for n, length in enumerate([150, 1, 9, 10, 0, 17, 100])]
    arrays[0][20:45] = arrays[6][0] = np.nan
    arrays[6][50] = 4.0
    frames = Frames.of(hb.Traces.from_list([x.astype(dtype) for x in arrays]))
    rng = np.random.default_rng(0)
    posterior = simple_prior((0.01, 0.5, 1.0), move=0.06).per_trace(7)
    posterior = cast(jax.tree.map(lambda leaf: leaf * rng.uniform(0.8, 1.2, leaf.shape), posterior), dtype)
    quick, underflow = tuned_e_step(posterior, frames, plan)
    assert np.all(underflow == 0)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(quick)} == {dtype}
    wide = eqx.tree_at(lambda f: f.values, frames, frames.values.astype("float64"))
    assert_trees_close(quick, jax.jit(expect_exactly)(cast(posterior, "float64"), wide), tolerance, tolerance)


@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
def test_the_tuned_e_step_holds_where_probabilities_underflow(plan):
    """Switches weigh about 1e-14, just above the floor, and frames favour a state by up to e^200."""
    rng = np.random.default_rng(0)
    posterior = simple_prior((0.0, 0.5, 1.0), noise=0.05, move=0.035).per_trace(7)
    for hold in (1, 2, 5):
        values = np.repeat(rng.uniform(size=(7, 150 // hold)), hold, 1).astype("float32")
        wide = Frames.of(hb.Traces(values.astype("float64")))
        quick, underflow = tuned_e_step(cast(posterior, "float32"), Frames.of(hb.Traces(values)), plan)
        assert np.all(underflow == 0)
        assert_trees_close(quick, jax.jit(expect_exactly)(posterior, wide), 1e-4, 1e-4)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(("count", "longest"), [(2, 50_000), (300, 40), (70, 3000)])
@pytest.mark.slow
def test_every_plan_counts_every_frame_once(count, longest, platform):
    rng, posterior = np.random.default_rng(0), simple_prior().per_trace(count)
    values = rng.uniform(size=(count, longest))
    for plan in plan_lanes(count, longest, platform), plan_lanes(count, longest, platform, count * longest):
        for mean in longest / 30, longest / 3, 1e9:
            lengths = rng.exponential(mean, count).clip(0, longest).astype("int32")
            frames, deviations, _ = expect(
                posterior, Spans.of_padded(values, None, lengths), plan
            ).sums.emission
            np.testing.assert_allclose(frames.sum(1), lengths, atol=1e-6)
            totals = np.sum(values * (np.arange(longest) < lengths[:, None]), 1)
            np.testing.assert_allclose(
                (deviations + frames * posterior.emission.mean).sum(1), totals, atol=1e-6
            )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("float64", 1e-10)])
def test_chunks_that_forget_their_start_soon_late_or_never(dtype, tolerance):
    plan = Plan(400, 8, 8)
    values = np.array([two_levels(n, 1500) for n in range(2)])
    gaps = values.copy()
    gaps[0, 300:800] = gaps[1, 370:420] = np.nan
    for noise, x in (0.1, values), (1.0, values), (30.0, values), (0.1, gaps):
        posterior = simple_prior((0.0, 1.0), noise=noise, move=0.5).per_trace(2)
        narrow, wide = (Frames.of(hb.Traces(x.astype(dtype).astype(kind))) for kind in (dtype, float))
        quick, _ = tuned_e_step(cast(posterior, dtype), narrow, plan)
        assert_trees_close(quick, expect_exactly(posterior, wide), tolerance, 10 * tolerance)


AS_USERS_COMPILE = """
import dataclasses, jax, numpy as np, hbjax as hb
from hbjax.ensemble.expectation import collect, expect_exactly
from hbjax.ensemble.frames import Frames
from tests.oracles import assert_trees_close, simple_prior, two_levels

arrays = [two_levels(n, length) for n, length in enumerate([3000, 1, 700, 33, *range(100, 300, 10)])]
arrays[0][200:450] = np.nan
traces = hb.Traces.from_list(arrays)
for blur in False, True:
    posterior = dataclasses.replace(simple_prior(noise=0.3), blur=blur).per_trace(len(arrays))
    sums, log_normalizer = expect_exactly(posterior, Frames.of(traces))
    found = jax.jit(hb.e_step)(posterior, traces)
    assert_trees_close(found, (collect(posterior, sums), log_normalizer), 2e-4, 2e-3)
fit = hb.fit(traces, 2, blur=True)
assert fit.converged and fit.gradient_check.passed
np.testing.assert_allclose(fit.elbo, hb.elbo(fit.prior, fit.posterior, traces).sum(), atol=0.02)
"""


@pytest.mark.long
def test_the_kernel_as_users_compile_it():
    """The suite's own settings, which shorten compilation, give other machine code."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    subprocess.run(
        [sys.executable, "-c", AS_USERS_COMPILE], env=plain, cwd=Path(__file__).parents[2], check=True
    )


@pytest.mark.slow
def test_weak_dirichlet_counts_are_exact_in_float32(float32):
    """Their weights are e^-1000, below the tuned path's floor, and this trace needs them."""
    y = two_levels()[20:30] * 10
    for stay in (0.001, 20.0):
        prior = simple_prior((0.0, 10.0), noise=0.2, stay=stay, move=0.001)
        total, marginals, counts, _ = brute_force(*expected_log_weights(prior, y))
        statistics, log_normalizer = hb.e_step(prior, hb.Traces.from_list([y]))
        assert counts[0, 1] == approx(1)
        assert_trees_close((log_normalizer[0], statistics.transition[0]), (total, counts), 1e-4, 1e-4)
        probabilities = hb.state_probabilities(prior, hb.Traces.from_list([y, y[:3]]))
        np.testing.assert_allclose(probabilities[0], marginals, atol=1e-4)
        assert np.isfinite(hb.elbo(prior, hb.m_step(prior, statistics), hb.Traces.from_list([y])))


def test_with_one_state_the_bound_is_the_exact_evidence():
    y, (m, beta, a, b) = two_levels()[:30], (0.3, 0.7, 2.5, 0.4)
    prior = hb.HMMDistribution(hb.Dirichlet([2.0]), hb.Dirichlet([[3.0]]), hb.NormalGamma([m], beta, a, b))
    solution = hb.vbem(prior, hb.Traces.from_list([y]))
    evidence = stats.multivariate_t(np.full(30, m), b / a * (np.eye(30) + 1 / beta), df=2 * a).logpdf(y)
    assert solution.converged
    assert solution.objective == approx(evidence, abs=1e-10)


def test_gradients_in_the_data_are_right_beside_missing_frames():
    prior, traces = simple_prior((0.2, 0.5, 0.8), noise=0.2, stay=3.0), hb.Traces.from_list(ragged())
    values = jnp.where(traces.mask, traces.values, jnp.nan)

    def bound(prior, values):
        return hb.elbo(prior, prior, hb.Traces(values, None, traces.lengths)).sum()

    gradient = jax.jit(jax.grad(bound, (0, 1)))(prior, values)
    assert all_finite(gradient)
    assert np.all(gradient[1][~traces.mask] == 0)
    x, step = ragged()[2], 1e-6 * np.eye(7)[2]
    up, down = (brute_force(*expected_log_weights(prior, x + sign * step))[0] for sign in (1, -1))
    assert gradient[1][2, 2] == approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_a_million_frames_in_float32():
    y = two_levels(num_frames=1_000_000).astype("float32")
    prior = cast(simple_prior(), "float32")
    traces = hb.Traces.from_list([y])
    posterior = hb.m_step(prior, hb.e_step(prior, traces)[0])
    narrow = hb.elbo(prior, posterior, traces)
    wide = hb.elbo(*cast((prior, posterior), "float64"), traces)
    assert (narrow.dtype, wide.dtype) == ("float32", "float64")
    assert narrow[0] == approx(wide[0], rel=1e-6)


def test_a_categorical_emission_needs_no_other_code():
    tables = np.array([[8.0, 1.0, 1.0], [1.0, 2.0, 7.0]])
    prior = hb.HMMDistribution(simple_prior().initial, simple_prior().transition, hb.Dirichlet(tables))
    x = np.array([0, 0, 2, 1, 2, 2])
    initial, transition, _ = expected_log_weights(simple_prior(), x)
    weights = np.array([[stats.beta(row[k], row.sum() - row[k]).expect(np.log) for row in tables] for k in x])
    total, marginals, _, _ = brute_force(initial, transition, weights)
    statistics, log_normalizer = hb.e_step(prior, hb.Traces.from_list([x]))
    assert log_normalizer[0] == approx(total)
    updated = hb.m_step(prior, statistics).emission.concentration[0]
    np.testing.assert_allclose(updated, tables + marginals.T @ np.eye(3)[x], rtol=1e-6)


def test_mismatched_arguments_are_named():
    prior, traces = simple_prior(), hb.Traces.from_list(ragged())
    with pytest.raises(ValueError, match="there are 5 traces"):
        hb.e_step(prior.per_trace(3), traces)
    with pytest.raises(TypeError, match="from_list"):
        hb.e_step(prior, ragged())
    with pytest.raises(ValueError, match=r"shapes \[K\], \[K, K\] and \[K\]"):
        hb.HMMDistribution(hb.Dirichlet([1, 1, 1]), prior.transition, prior.emission)
    with pytest.raises(TypeError, match=r"initial must be a distribution"):
        hb.HMMDistribution(np.ones(2), prior.transition, prior.emission)
