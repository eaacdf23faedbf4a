"""The attributes that make one kernel of a scan take effect, and change no result."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hbjax as hb
from hbjax.chains.lanes import Spans, plan_lanes
from hbjax.ensemble.expectation import expect
from hbjax.numerics import kernels
from tests.oracles import assert_trees_close, simple_prior, two_levels


def compiled_e_step(measurement, **options):
    """Freshly traced, with its arguments."""
    posterior = simple_prior()
    if measurement:
        shape, outliers = hb.NoiseShape([0.1, 0.1], 0.05, 2), hb.Outliers.around(0.5, 1)
        posterior = dataclasses.replace(posterior, blur=True, outliers=outliers, noise_shape=shape)
    values = np.array([two_levels(n, 300) for n in range(40)])
    arguments = posterior.per_trace(40), Spans.of_padded(values, None, np.arange(261, 301))
    step = jax.jit(lambda *given: expect.__wrapped__(*given, plan_lanes(40, 300, "cpu")))
    return step.lower(*arguments).compile(options), arguments


def has_kernel(compiled):
    """Whether XLA has kept a call with both attributes through its optimisations."""
    return bool(re.search(r' call\(.*inlineable="false",xla_cpu_small_call="true"', compiled.as_text()))


@pytest.mark.parametrize("measurement", [False, True])
def test_the_e_step_is_one_kernel_and_the_same_without(measurement, monkeypatch):
    tagged, arguments = compiled_e_step(measurement)
    monkeypatch.setattr(kernels, "ATTRIBUTES", {})
    plain, _ = compiled_e_step(measurement)
    assert has_kernel(tagged) and not has_kernel(plain)
    assert_trees_close(tagged(*arguments), plain(*arguments), 1e-10, 1e-10)


def test_the_attributes_leave_one_function_of_machine_code(tmp_path):
    # A constant that no cache has seen, or nothing would be compiled.
    start = np.random.default_rng().random(4096)

    def loop(x):
        return lax.fori_loop(0, 100, lambda _, x: jnp.sin(x[::-1]) / x[0], x + start)

    def code_of(function, name):
        options = {"xla_dump_to": str(tmp_path / name), "xla_cpu_parallel_codegen_split_count": 32}
        jax.jit(function).lower(jax.device_put(np.ones(4096), jax.devices("cpu")[0])).compile(options)
        return [path.name for path in (tmp_path / name).glob("*.o") if "whole" in path.name]

    assert code_of(kernels.one_kernel(loop), "tagged") and not code_of(loop, "plain")


@pytest.mark.parametrize(
    ("function", "is_kernel"),
    [
        (lambda x, unread: x * 2, True),
        (lambda x, y: jnp.sort(x * y), False),
        (lambda x, y: jnp.sum(x * y), False),
        (lambda x, y: x.at[y.astype(int)].add(1), False),
    ],
    ids=["an unread argument", "a sort", "a large sum", "a scatter"],
)
def test_what_would_break_a_kernel_still_runs(function, is_kernel):
    x, y = np.random.default_rng(0).random((2, 3, 5000))
    compiled = jax.jit(kernels.one_kernel(function)).lower(x[0], y[0]).compile()
    assert has_kernel(compiled) == is_kernel
    np.testing.assert_allclose(compiled(x[0], y[0]), function(jnp.asarray(x[0]), y[0]))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(kernels.one_kernel(function)))(x, y), jax.vmap(function)(x, y)
    )
