"""What every model must satisfy. The Brownian mixture takes tracks, not arrays, and has a file of its own."""

import dataclasses
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hbjax import models
from hbjax.numerics.trees import take
from tests.gpu.test_export import faults
from tests.models.cases import CASES
from tests.oracles import all_finite, approx, assert_trees_close, digest, precision

TINY = True
each_model = pytest.mark.parametrize("name", CASES)


def simulated(case, seed=0):
    return case.simulate(np.random.default_rng(seed))


def padded_state(state):
    """The models with a state for each pixel or node need room for the padding."""
    if not hasattr(state, "memberships"):
        return state
    widths = [(0, 2), (0, 2), (0, 0)] if hasattr(state, "coupling") else [(0, 3), (0, 0)]
    return dataclasses.replace(state, memberships=jnp.pad(state.memberships, widths))


def test_no_model_is_left_out():
    assert set(models.__all__) == {*CASES, "brownian_mixture"}


@each_model
def test_bad_input_is_named(name):
    case = CASES[name]
    data = simulated(case)
    wrong = data.copy()
    wrong.flat[1] = np.inf
    for message, bad, options in [
        ("infinite|adjacency matrix holds", wrong, {}),
        ("not an array of numbers", np.full(data.shape, "a"), {}),
        ("mask", data, {"mask": np.ones((7, 7, 7, 7), bool)}),
        ("max_steps must be", data, {"max_steps": 0}),
        ("key must be", data, {"key": "seed"}),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            case.call("fit", bad, **options)


@pytest.mark.slow
@each_model
def test_a_fit_in_float32_rises_to_the_truth_compiles_once_and_stays_finite(name, caplog, request):
    if name == "tree_mixture":
        request.getfixturevalue("optimized")
    case = CASES[name]
    data = simulated(case)
    with precision("float32"):
        run = case.call("fit", data)
        assert run.converged and run.objective.dtype == "float32"
        case.check(run.value)
        flat = np.where(np.isnan(data), np.nan, 0 * data if case.discrete else 0 * data + 3)
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            # The number of a graph's edges is a shape, so only the same graph has the same.
            again = case.call("fit", data if name == "block_model" else data[::-1], key=1)
        assert "Compiling" not in caplog.text and (
            name == "potts" or again.objective == approx(run.objective, abs=0.5)
        )
        assert all_finite(case.call("fit", flat))

    # Steps in float64 from a random start never fall, and cannot improve on that fit.
    state, objectives = case.call("init", data), []
    for _ in range(40):
        state, objective = case.model.step(state, data)
        objectives.append(float(objective))
    assert np.diff(objectives).min() > -1e-8 * abs(objectives[-1]) and objectives[-1] > objectives[0] - 1e-9
    wide = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == "float32" else leaf, run.value)
    following, objective = case.model.step(wide, data)
    assert (
        objective == approx(run.objective, abs=0.02)
        and case.model.step(following, data)[1] < objective + 0.02
    )

    padded, mask = case.pad(data)
    start = case.call("init", data)
    other, objective = case.model.step(padded_state(start), padded, mask=mask)
    assert objective == approx(objectives[0], rel=1e-9)
    assert case.model.step(other, padded, mask=mask)[1] == approx(objectives[1], rel=1e-9)


@pytest.mark.slow
@each_model
def test_the_transforms_agree_and_everything_exports(name):
    case = CASES[name]
    first, second = simulated(case), simulated(case, 1)
    state = case.call("init", first)

    def objective(data):
        return case.model.step(case.model.step(state, data)[0], data)[1]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective)))(np.stack([first, second]))
    assert values[0] == approx(objective(first), rel=1e-9) and all_finite(slopes) and values[1] != values[0]
    if not case.discrete:
        direction = np.random.default_rng(2).normal(size=first.shape) * (
            np.arange(first.shape[-1]) < 2 if name == "epicentre" else 1
        )
        change = (objective(first + 1e-6 * direction) - objective(first - 1e-6 * direction)) / 2e-6
        assert np.vdot(slopes[0], direction) == approx(change, rel=1e-4)

    def everything(data):
        value = case.call("fit", data).value
        new = jax.tree.leaves(case.model.sample(value, *case.sizes))[0]
        return case.model.log_density(value, new)

    assert not faults(jax.jit(everything), first)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=pytest.mark.slow if name in ("normal", "gaussian_mixture") else pytest.mark.long
        )
        for name in CASES
    ],
)
def test_a_whole_fit_goes_under_the_transforms(name):
    case = CASES[name]
    first, second = simulated(case), simulated(case, 1)
    options = {} if name in ("kmeans", "lds") else {"tolerance": None}
    if name == "tree_mixture":
        options["num_starts"] = 4  # Its 200 would take minutes, and go through the same code.

    def results(data):
        run = case.call("fit", data, **options)
        densities = case.model.log_density(run.value, jax.lax.stop_gradient(second))
        return jnp.stack([run.objective, digest(densities)])

    expected = results(first)
    assert_trees_close(take(jax.jit(jax.vmap(results))(np.stack([first, second])), 0), expected, rtol=1e-5)
    padded, mask = case.pad(first)
    assert case.call("fit", padded, mask=mask, **options).objective == approx(expected[0], abs=0.05)
    slopes = jax.jit(jax.jacrev(results))(first)
    assert all_finite(slopes)
    # An LDS stops on a ridge, where the first state's variance is still shrinking.
    if not case.discrete and name != "lds":
        direction = np.random.default_rng(2).normal(size=first.shape) * (
            np.arange(first.shape[-1]) < 2 if name == "epicentre" else 1
        )
        change = (results(first + 1e-4 * direction) - results(first - 1e-4 * direction)) / 2e-4
        assert np.tensordot(slopes, direction, first.ndim) == approx(change, rel=2e-3, abs=1e-4)
