"""Fits of two states. They are all of similar size, so they share one compilation."""

import copy
import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

import hbjax as hb
from hbjax.inference import search
from hbjax.selection import sizes as selection
from hbjax.support.programs import Program
from tests.oracles import all_finite, approx, assert_trees_close, blocks, precision, simple_prior, two_levels

pytestmark = pytest.mark.usefixtures("float32")

Y = two_levels()


def molecules(first_seed=0, number=12):
    """Traces like Y, each with an offset of its own."""
    offsets = np.linspace(-0.15, 0.15, number)
    return [two_levels(first_seed + n, 100 - n) + offset for n, offset in enumerate(offsets)]


@pytest.fixture(scope="module")
def fit():
    with precision("float32"):
        return hb.fit(molecules(), 2, dt=0.5, plain=True)


def assert_finds_the_blocks(paths):
    for path in paths:
        np.testing.assert_array_equal(path, blocks(len(path)))


def test_a_fit_finds_the_states_rates_and_paths(fit):
    assert fit.converged and fit.model == "hierarchical" and fit.notes == ()
    assert fit.means == approx([0, 1], abs=0.02)
    assert fit.states.noise == approx([0.1, 0.1], rel=0.1)
    assert fit.states.spread == approx([0.094, 0.094], rel=0.15)
    # Each trace leaves state 0 twice in 50 frames, and state 1 once in about 43.5.
    leave = np.array([2 / 50, 1 / 43.5])
    expected = -np.log1p(-leave.sum()) * leave / leave.sum() / 0.5
    np.testing.assert_allclose(fit.rates().value, expected[:, None] * [[-1, 1], [1, -1]], rtol=0.02)
    assert [len(path) for path in fit.paths()] == list(range(100, 88, -1))
    assert_finds_the_blocks(fit.paths())
    for path, probabilities in zip(fit.paths(), fit.state_probabilities(), strict=True):
        np.testing.assert_allclose(probabilities, np.eye(2)[path], atol=0.01)


def test_the_reported_bound_never_fell_and_is_the_public_one(fit):
    assert np.all(np.diff(fit.history) > -2e-3)
    assert (
        fit.elbo == fit.history[-1] == approx(hb.elbo(fit.prior, fit.posterior, fit.traces).sum(), abs=5e-3)
    )
    assert fit.gradient_check.passed


def test_the_summary_reads_well(fit):
    lines = str(fit).splitlines()
    assert lines[0] == "Hierarchical HMM: 2 states, 12 traces, 1,134 frames of 0.5 s"
    assert lines[2].split() == ["state", "level", "spread", "noise", "occupancy"]
    assert float(lines[4].split()[1]) == approx(fit.means[1], abs=1e-3)
    assert lines[6].split() == ["jump", "rate", "per", "second", "spread"]
    rates = fit.rates()
    printed = re.fullmatch(r"0 to 1 +(\S+) \((\S+) to (\S+)\) +0 \(0 to \S+\)", lines[7]).groups()
    assert list(map(float, printed)) == approx(
        [rates.value[0, 1], rates.lower[0, 1], rates.upper[0, 1]], rel=0.01
    )
    assert "not an error" in lines[-3]
    assert lines[-2] == f"Bound: {fit.elbo:.2f} (converged)"
    assert lines[-1].startswith("Gradient check: passed")


@pytest.mark.slow
def test_float64_gives_the_same_fit(fit):
    with precision("float64"):
        wide = hb.fit(molecules(), 2, dt=0.5, plain=True)
    assert (fit.prior.dtype, wide.prior.dtype) == ("float32", "float64")
    assert wide.converged and wide.gradient_check.passed
    assert np.all(np.diff(wide.history) > -1e-9)
    assert fit.elbo == approx(wide.elbo, abs=0.02)
    assert fit.means == approx(wide.means, abs=1e-4)
    np.testing.assert_allclose(fit.rates().value, wide.rates().value, rtol=1e-3)
    np.testing.assert_allclose(fit.rates().upper, wide.rates().upper, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "scale"), [(1e4, 1), (0, 1e-6), (0, 1e6), (3, -1)])
def test_other_units_give_the_same_fit(fit, shift, scale):
    for data, base in ((molecules(), fit), ([Y], hb.fit([Y], 2, plain=True))):
        moved = hb.fit([(shift + scale * x).astype("float32") for x in data], 2, plain=True)
        order = slice(None, None, 1 if scale > 0 else -1)
        assert moved.converged and moved.gradient_check.passed
        assert (moved.means[order] - shift) / scale == approx(base.means, abs=2e-3)
        assert moved.states.noise[order] / abs(scale) == approx(base.states.noise, rel=2e-3)
        assert moved.elbo + sum(map(len, data)) * np.log(abs(scale)) == approx(base.elbo, abs=0.3)
        assert_finds_the_blocks(path if scale > 0 else 1 - path for path in moved.paths())


@pytest.mark.parametrize("scale", [10, 1000])
def test_integer_counts(fit, scale):
    counts = hb.fit([np.round(scale * x + 50).astype(int) for x in molecules()], 2, plain=True)
    assert (counts.means - 50) / scale == approx(fit.means, abs=0.01)
    assert_finds_the_blocks(counts.paths())


@pytest.mark.slow
def test_keys_and_the_order_of_the_traces_change_nothing(fit):
    alone = hb.fit([Y], 2, plain=True)
    for key in range(10):
        assert hb.fit([Y], 2, key=key, plain=True).means == approx(alone.means, abs=1e-4)
        order = np.random.default_rng(key).permutation(12)
        other = hb.fit([molecules()[n] for n in order], 2, key=jax.random.key(key), plain=True)
        assert other.means == approx(fit.means, abs=1e-3)
        np.testing.assert_allclose(
            other.posterior.emission.mean, np.asarray(fit.posterior.emission.mean)[order], atol=1e-3
        )


def test_missing_frames_and_empty_traces(fit):
    data = [*molecules(), np.full(40, np.nan), np.zeros(0)]
    whole = hb.fit(data, 2, plain=True)
    assert whole.elbo == approx(fit.elbo, abs=0.01)
    assert "2 traces with no observed frame" in str(whole)
    data[0][10] = np.nan
    gappy = hb.fit(data, 2, plain=True)
    assert gappy.converged and all_finite(gappy.gradient_check)
    assert gappy.states.frames.sum() == approx(1134)
    assert [len(path) for path in gappy.paths()[-2:]] == [40, 0]
    assert_finds_the_blocks(gappy.paths()[:12])


def test_the_other_traces_survive_constant_runs(fit):
    data = [0.3 + 0.4 * x for x in molecules()]
    data[3][40:] = data[5][-3:] = 0
    result = hb.fit([*data, np.full(100, 5.0)], 2, plain=True)
    assert result.means == approx(0.3 + 0.4 * fit.means, abs=0.005)
    assert "160 frames stuck at a constant value (0, 5) in 3 traces (3, 5, 12)" in result.notes[0]

    kept = hb.fit(data, 2, keep_constant=True, plain=True)
    assert np.isfinite(kept.elbo) and all_finite(kept.posterior) and kept.traces.mask.sum() == 1134
    assert_finds_the_blocks(kept.paths()[:3] + kept.paths()[6:])
    assert "a state sits on constant values" in " ".join(kept.notes)


def test_a_signal_with_no_noise_is_not_taken_for_stuck():
    result = hb.fit([blocks(), blocks(80)], 2, plain=True)
    assert result.means == approx([0, 1], abs=1e-4)
    assert_finds_the_blocks(result.paths())


def test_one_trace_gets_a_vague_prior_and_says_so():
    result = hb.fit([Y], 2, plain=True)
    assert result.converged and result.gradient_check.passed
    assert result.means == approx([Y[blocks() == k].mean() for k in (0, 1)], abs=0.005)
    assert "One trace is too few" in str(result) and result.rates().unit == "frame"
    assert_finds_the_blocks(result.paths())


def test_molecules_that_are_alike_show_no_spread():
    result = hb.fit([Y] * 6, 2, plain=True)
    assert result.converged and result.gradient_check.passed
    assert np.all(result.states.spread == 0) and "No spread detected" in str(result)


@pytest.mark.parametrize("search_rounds", [0, 30])
def test_one_step_is_never_called_converged(search_rounds):
    result = hb.fit(molecules(), 2, max_steps=1, search_rounds=search_rounds, plain=True)
    assert result.status == hb.Status.OUT_OF_STEPS and not result.converged
    assert "out of steps" in str(result) and "max_steps" in str(result)


@pytest.mark.slow
def test_a_bound_that_overflows_is_never_called_converged():
    result = hb.fit([np.append(Y, 1e30)] * 2, 2, prior=simple_prior(), search_rounds=0, plain=True)
    assert result.status == hb.Status.NOT_FINITE and "not finite" in str(result)


@pytest.mark.slow
def test_a_start_is_used_as_given():
    start, traces = simple_prior((0.2, 0.7)), hb.Traces.from_list(molecules())
    result = hb.fit(traces, 2, start=start, search_rounds=0, max_steps=1, plain=True)
    assert_trees_close(result.prior, start, 1e-5, 1e-6)
    assert not result.gradient_check.passed
    # The fit works in other units, and must bring the gradient back to these.
    gradient = hb.check_gradients(result.prior, result.posterior, traces)
    assert_trees_close(result.gradient_check.posterior, gradient.posterior, 1e-3, 1e-2)
    assert hb.fit(traces, 2, start=start, plain=True).means == approx([0, 1], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("max_steps", [3, 1000])
def test_from_a_start_and_with_no_search_it_is_empirical_bayes(max_steps):
    with precision("float64"):
        start, traces = simple_prior((0.2, 0.7)), hb.Traces.from_list(molecules())
        fit = hb.fit(traces, 2, start=start, search_rounds=0, max_steps=max_steps, plain=True)
        pure = hb.empirical_bayes(start, traces, max_steps=1000, tolerance=1e-3)
        np.testing.assert_allclose(fit.history, pure.history[: len(fit.history)], rtol=0, atol=1e-7)
        if max_steps == 1000:
            assert fit.converged and pure.converged and len(fit.history) == pure.num_steps
            assert_trees_close((fit.prior, fit.posterior), tuple(pure.value), 1e-5)


def test_a_fit_is_plain_data(fit, monkeypatch):
    copies = pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit), copy.copy(fit)
    with monkeypatch.context() as idle, jax.transfer_guard_host_to_device("disallow"):
        idle.delattr(Program, "__call__")
        assert {repr(each) for each in copies} == {repr(fit)}
    for each in copies:
        assert_trees_close(
            (each.prior, each.posterior, each.paths()), (fit.prior, fit.posterior, fit.paths()), 0, 0
        )
        np.testing.assert_array_equal(each.rates(confidence=0.5).upper, fit.rates(confidence=0.5).upper)
    fit.paths()[0][:] = 1
    assert_finds_the_blocks(fit.paths())


@pytest.mark.slow
def test_a_worker_process_can_return_a_fit(fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        returned = pool.submit(hb.fit, molecules(), 2, dt=0.5, plain=True).result()
    assert returned.elbo == approx(fit.elbo, abs=0.01)
    assert_finds_the_blocks(returned.decode(molecules(50)).paths())


def test_the_search_follows_the_evidence(monkeypatch):
    """Clear traces get no challengers, a doubtful one among them does, and overlapping states all do."""
    challenged, challenge = [], search.restart_traces

    def watched(data, estimate, chains, *rest):
        challenged.append(set(np.flatnonzero(chains & (data.problem.weights > 0))))
        return challenge(data, estimate, chains, *rest)

    monkeypatch.setattr(search, "restart_traces", watched)
    for data, expected in [
        (molecules(), set()),
        ([*molecules(), 0.5 + 0.1 * Y], {12}),
        (
            [x + 0.5 * np.random.default_rng(n).normal(size=len(x)) for n, x in enumerate(molecules())],
            set(range(12)),
        ),
    ]:
        challenged.clear()
        assert hb.fit(data, 2, plain=True).converged
        assert set().union(*challenged) == expected
        assert len(challenged) <= 2 or len(expected) == 12


def test_a_fixed_prior_stays_as_given_and_leaves_each_trace_alone():
    prior = simple_prior((0.2, 0.7), spread=0.5)
    result = hb.fit(molecules(), 2, prior=prior, plain=True)
    assert result.model == "fixed prior" and result.gradient_check.passed
    assert not result.gradient_check.prior_passed
    assert_trees_close(result.prior, prior, 0, 0)
    alone = hb.fit(molecules()[4:5], 2, prior=prior, plain=True)
    assert_trees_close(
        alone.posterior, jax.tree.map(lambda a: np.asarray(a)[4:5], result.posterior), 1e-3, 1e-4
    )
    assert result.means == approx([0, 1], abs=0.02)


@pytest.mark.parametrize("search_rounds", [0, 30])
def test_a_prior_with_counts_of_a_thousandth_gives_the_exact_bound(search_rounds):
    prior = simple_prior(move=0.001)
    result = hb.fit(molecules(), 2, prior=prior, search_rounds=search_rounds, plain=True)
    assert result.converged and result.gradient_check.passed
    assert result.elbo == approx(hb.elbo(prior, result.posterior, result.traces).sum(), abs=5e-3)
    assert_finds_the_blocks(result.paths())


@pytest.mark.parametrize("levels", [(0.5, 0.5), (1.0, 0.0)], ids=["alike", "descending"])
def test_states_ascend_whatever_the_fixed_prior(levels):
    prior = simple_prior(levels, spread=1.0)
    prior = hb.HMMDistribution(hb.Dirichlet([1.0, 1.0]), prior.transition, prior.emission)
    assert_finds_the_blocks(hb.fit(molecules(), 2, prior=prior, plain=True).paths())


def test_shared_parameters_get_the_posterior_of_the_pooled_frames():
    data = [two_levels(n) for n in range(5)]
    prior = hb.default_prior(data, 2)
    result = hb.fit(data, 2, shared=True, plain=True)
    assert result.model == "shared" and result.converged and result.gradient_check.passed
    assert_trees_close(result.prior, prior, 1e-5)
    added = np.asarray(result.posterior.transition.concentration) - np.asarray(prior.transition.concentration)
    np.testing.assert_allclose(added, np.tile([[240, 10], [5, 240]], (5, 1, 1)), atol=0.01)
    assert result.means == approx([np.mean(np.array(data)[:, blocks() == k]) for k in (0, 1)], abs=1e-3)
    assert_finds_the_blocks(result.decode(molecules(50)).paths())


def test_new_traces_are_decoded_under_the_learned_prior(fit):
    decoded = fit.decode([*molecules(50, 3), np.full(70, 1.05), [0.02]])
    assert_trees_close(decoded.prior, fit.prior, 0, 0)
    assert decoded.traces.dt == 0.5
    assert_finds_the_blocks(decoded.paths()[:3])
    assert [set(path) for path in decoded.paths()[3:]] == [{1}, {0}]
    with pytest.raises(ValueError, match=r"frames of 0\.1 s but the fit's were 0\.5 s"):
        fit.decode(molecules(), dt=0.1)


def test_other_data_of_similar_size_compile_nothing(fit, caplog):
    fit.paths(), str(fit)
    with jax.log_compiles():
        other = hb.fit(
            hb.Traces.from_list(molecules(70, 15)[1:], dt=0.2, names="abcdefghijklmn"), 2, key=3, plain=True
        )
        other.paths(), str(other)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_progress_goes_to_standard_error_when_asked(capsys):
    hb.fit([Y], 2, plain=True)
    assert capsys.readouterr() == ("", "")
    hb.fit([Y], 2, progress=True, plain=True)
    output = capsys.readouterr()
    assert output.out == "" and "E-steps" in output.err


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([np.full(100, 5.0)], {}, "constant: every observed frame equals 5"),
        ([], {}, "no traces"),
        ([[np.nan] * 3], {}, "No trace has an observed frame"),
        ([[0.1], [0.9], [0.2]], {}, "single frame"),
        (Y, {}, r"from_list\(\[y\]\)"),
        ([np.ones((5, 2))], {}, "one number a frame"),
        ("traces.dat", {}, "hb.read"),
        ({"a": Y}, {}, "list of arrays"),
        ([Y], {"num_states": 0}, "num_states must be a whole number"),
        ([Y], {"num_states": 2.5}, "num_states must be a whole number"),
        ([Y], {"max_steps": 0}, "max_steps"),
        ([Y], {"tolerance": -1}, "tolerance"),
        ([Y], {"dt": -1}, "dt is the frame time"),
        ([Y], {"key": 0.5}, "key must be"),
        ([Y], {"tied": True}, "one trace is too few"),
        ([Y, Y], {"tied": True, "shared": True}, "none is learned"),
        ([Y], {"emission": "poisson"}, "family with levels"),
        ([Y], {"prior": "flat"}, "must be an hb.HMMDistribution"),
        ([Y], {"blurr": True}, "blurr"),
    ],
)
def test_what_cannot_be_fitted_is_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.fit(data, plain=True, **{"num_states": 2, **options})


def test_a_wrong_prior_or_frame_time_is_refused():
    with pytest.raises(ValueError, match="prior has 2 states but num_states is 3"):
        hb.fit([Y], 3, prior=simple_prior(), plain=True)
    with pytest.raises(ValueError, match="start is not a distribution"):
        hb.fit([Y], 2, start=simple_prior(move=-1.0), plain=True)
    with pytest.raises(ValueError, match="one prior for all traces"):
        hb.fit([Y], 2, prior=simple_prior().per_trace(1), plain=True)
    with pytest.raises(ValueError, match="contradicts"):
        hb.fit(hb.Traces.from_list([Y], dt=0.1), 2, dt=0.2, plain=True)


def test_the_gradient_check_keeps_its_limit_and_a_transformation_is_pointed_elsewhere(small_fit, float32):
    loose = hb.fit(small_fit.traces, 2, tolerance=10, plain=True)
    assert loose.gradient_check.tolerance == approx(small_fit.gradient_check.tolerance, rel=0.01)
    with pytest.raises(TypeError, match=r"hb\.empirical_bayes"):
        jax.vmap(lambda values: hb.fit(values, 2, plain=True))(np.ones((2, 3, 10)))


def test_processes_price_a_parameter_by_the_traces_of_all(small_fit, float32, monkeypatch):
    def stack(self, array):
        """Another process has 94 traces. The fit itself is replaced, so only `select` asks."""
        return np.array([array, False if isinstance(array, bool) else 94])

    monkeypatch.setattr(selection, "fit_measured", lambda *_, **__: small_fit)
    monkeypatch.setattr(selection.ProcessGroup, "stack", stack)
    found = hb.select(small_fit.traces, [2], plain=True).table["criterion"][0]
    assert found == approx(small_fit.elbo - small_fit.num_parameters * np.log(100) / 2)
