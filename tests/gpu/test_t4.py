"""What a step of a fit costs on a T4, counted in what XLA's CUDA compiler makes. Nothing is run."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hbjax import Traces
from hbjax.chains.lanes import plan_lanes
from hbjax.inference import layout, restarts, starts
from hbjax.inference.data import prepare
from hbjax.model.options import Options, trace_model
from hbjax.numerics.trees import take_on_host
from tests.gpu import t4

MAX_WAITS, MAX_LAUNCHES = 2, 300

pytestmark = [
    pytest.mark.skipif(
        not (t4.AVAILABLE or os.environ.get("HBJAX_REQUIRE_CUDA")), reason="run .ci/versions colab"
    ),
    pytest.mark.usefixtures("float32"),
]


@pytest.fixture(autouse=True)
def _nothing_is_cached():
    """JAX cannot store a program that it compiled with no device to load it on."""
    name = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, name)
    jax.config.update(name, float("inf"))
    yield
    jax.config.update(name, before)


def test_launches_and_waits_would_be_seen():
    def turn(x):
        x = lax.fori_loop(0, 50, lambda _, x: jnp.sin(x[::-1]), x)
        x = lax.cond(x[0] > 0, jnp.cos, jnp.tanh, x)
        return lax.while_loop(lambda x: x[1] < 3, jnp.exp, x)

    text = t4.optimised(lambda x: lax.while_loop(lambda x: x[2] < 9, turn, x), np.ones(64, "float32"))
    inner, outer = t4.Program(text).turns
    assert (inner.waits, outer.waits) == (1, 2) and inner.launches < 10 and 50 < outer.launches < 250


def loop_arguments(blur):
    """Those of a fit of three states to 150 traces of 550 frames, laid out as on a GPU."""
    traces = Traces(np.random.default_rng(0).random((150, 550)))
    data = prepare(traces, trace_model(traces, 3, Options(blur=blur)))
    prior = take_on_host(starts.weak_prior(data, starts.starting_levels(data)[0]), None)
    start = restarts.begin(data.problem, prior, data.problem.weights, data.number(0))
    cells = layout.tape_size(150 * 550, "gpu")
    setting = data.layout.setting._replace(plan=plan_lanes(data.num_chains, 550, "gpu", cells))
    return data, start, (np.zeros(cells, "float32"), data.layout.places), setting


def assert_within_limits(text):
    program = t4.Program(text)
    (step,) = program.turns  # A second loop of unknown length would wait at each of its turns.
    print(step)
    assert step.waits <= MAX_WAITS and 50 < step.launches <= MAX_LAUNCHES
    assert step.transfers == program.outside.transfers == program.outside.waits == 0


@pytest.mark.parametrize("blur", [False, True])
def test_a_whole_step_of_a_fit(blur):
    data, start, frames, setting = loop_arguments(blur)
    assert data.problem.learn
    loop = functools.partial(layout.run_loop.function, setting=setting, mesh=None)
    assert_within_limits(t4.optimised(loop, start, *frames, data.problem, data.stopping(100, 1e-3)))
