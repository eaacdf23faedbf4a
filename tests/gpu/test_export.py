"""Every jitted function lowers for a GPU. That proves nothing about its speed, or its results there."""

import dataclasses
import functools
import importlib
import pkgutil
import re

import equinox as eqx
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import hbjax as hb
from hbjax.chains.lanes import plan_lanes
from hbjax.inference.sampler import run_strides
from hbjax.instrument import memory
from hbjax.numerics.ragged import Ragged
from hbjax.support.programs import Program
from tests.kinds import KINDS
from tests.oracles import simple_prior, two_levels

TINY = True

IN_THE_CONTRACT = re.compile(r"hbjax\.(__main__|models\..*)")
HOST_WORK = re.compile(r"callback|stablehlo\.(infeed|outfeed|send|recv)\b|@lapack_")
NARROW_TYPES = re.compile(r"[<x](bf16|f16|tf32|f8\w+)>")


def faults(function, *arguments, **options):
    """What in its lowering for CUDA would wait for the host or lose digits."""
    if isinstance(function, Program):
        function, options = jax.jit(functools.partial(function.function, **options)), {}
    elif isinstance(function, eqx.Module):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        filtered, arguments = function, [arrays]
        function = jax.jit(lambda arrays: filtered(*eqx.combine(arrays, rest)))
    try:
        text = jax.export.export(function, platforms=["cuda"])(*arguments, **options).mlir_module()
    except (NotImplementedError, ValueError) as error:  # Such as a callback.
        return [str(error)]
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    products = [line for line in lines if re.search(r"stablehlo\.(dot|convolution)", line)]
    return [line for line in lines if HOST_WORK.search(line) or NARROW_TYPES.search(line)] + [
        line for line in products if line.count("HIGHEST") != 2
    ]


def is_jitted_here(value):
    """JAX's own functions, such as `block_diag`, are lowered as parts of their callers."""
    return (
        callable(value)
        and callable(getattr(value, "lower", None))
        and not isinstance(value, type)
        and not value.__module__.startswith("jax.")
    )


def test_each_fault_would_be_seen():
    x = np.eye(2, dtype="float32")
    assert not faults(jax.jit(lambda x: jnp.matmul(x, x, precision="highest")), x)
    for function in (
        lambda x: x @ x,
        lambda x: (x.astype("bfloat16") ** 2).astype("float32"),
        lambda x: jax.pure_callback(np.sin, x, x),
    ):
        assert faults(jax.jit(function), x)


def use_the_memory():
    ones = np.ones((1, 2))
    levels = memory.Levels(ones * [0, 5], ones, np.full((1, 2, 2), 0.5), np.array([0.7]), np.array([0.5]))
    memory.predicted_noise(Ragged.of_rows([np.arange(9, dtype="float32")]), levels)


def use_everything():
    arrays = [two_levels(n, 100 - 5 * n) for n in range(6)]
    fit = hb.fit(arrays, 2, blur=True, outliers=True, plain=True)
    for method in fit.rates, fit.paths, fit.state_probabilities, fit.outlier_probabilities:
        method()
    fit.refine(num_chains=2, max_sweeps=200)
    hb.discover(arrays, max_states=3, refine=False)
    hb.fit(arrays, 2, shared=True, prior=fit.prior, search_rounds=0, plain=True).rates()
    hb.fit(
        [np.round(x) + np.arange(len(x)) % 3 for x in arrays],
        2,
        blur=True,
        outliers=True,
        search_rounds=2,
        plain=True,
    )
    hb.clean(hb.fret_traces([800 * (1.5 - x) for x in arrays], [800 * (0.5 + x) for x in arrays]))
    hb.train_prior(simple_prior(), hb.Traces.from_list(arrays), max_steps=2)


class Tilted(eqx.Module):
    prior: hb.HMMDistribution

    def __call__(self, dose):
        return eqx.tree_at(lambda own: own.emission.mean, self.prior, self.prior.emission.mean + dose / 100)


def use_global_fits():
    arrays, doses = [two_levels(n) for n in range(6)], np.arange(1.0, 7)
    brief = {"max_steps": 1, "search_rounds": 0}
    tilted = hb.fit(arrays, 2, model=Tilted(simple_prior()), covariates=doses, plain=True, **brief)
    tilted.refine(num_chains=2, max_sweeps=200).rates(at=2.0)
    hb.fit(arrays, 2, blur="exact", plain=True, **brief)
    hb.fit(
        arrays,
        2,
        covariates={"u": np.arange(100.0)},
        laws={(0, 1): hb.laws.LogLinear("u")},
        plain=True,
        **brief,
    )
    hb.chains.exact_blur(arrays[0], np.ones((2, 2)), np.arange(2.0), 0.1)
    hb.chains.transition_matrix(np.ones((2, 2)))


def use_the_models():
    """Those that `tests/models/test_contract.py` does not export."""
    brownian = hb.models.brownian_mixture
    parts = hb.Product(*(KINDS[name].make() for name in ("wishart", "categorical", "scale", "product")))
    prior, given = dataclasses.replace(simple_prior(), emission=parts), [0] * 7 + [12, 0]
    traces = hb.simulate(prior, 2, 8, given=given).traces
    assert not faults(
        jax.jit(lambda p, t: hb.update_prior(p, hb.m_step(p, hb.e_step(p, t)[0]))), prior, traces
    )
    tracks = hb.simulate_tracks([1], [1], 9, 5, dt=0.01, localization_error=0).tracks
    summary = brownian.summarize(tracks, localization_error=0)
    brownian.fit(tracks, 2, localization_error=0, focal_depth=1)
    brownian.step(brownian.init(summary, 2), summary)


def trace_the_pure_functions(prior, traces):
    statistics, _ = hb.e_step(prior, traces)
    posterior = hb.m_step(prior, statistics)
    return (
        hb.elbo(prior, posterior, traces),
        hb.update_prior(prior, posterior),
        hb.optimize_prior(prior, statistics),
        hb.vbem(prior, traces),
        hb.check_gradients(prior, posterior, traces),
        hb.simulate(prior, 3, 8),
        hb.from_unconstrained(hb.to_unconstrained(prior), prior),
        jax.grad(lambda prior: hb.log_evidence(prior, traces).sum())(prior),
        eqx.filter_grad(lambda traces: hb.empirical_bayes(prior, traces).value.prior.emission.mean[0])(
            traces
        ),
    )


@pytest.mark.slow
def test_every_jitted_function_exports(float32, monkeypatch):
    names = [found.name for found in pkgutil.walk_packages(hb.__path__, "hbjax.")]
    modules = [importlib.import_module(name) for name in names if not IN_THE_CONTRACT.fullmatch(name)]
    places = [
        (module, name, value)
        for module in [hb, *modules]
        for name, value in vars(module).items()
        if isinstance(value, Program) or is_jitted_here(value)
    ]
    reached, calls = set(), {}

    def watched(function):
        def call(*arguments, **options):
            reached.update([id(function), id(getattr(function, "function", None))])
            # A call with tracers is lowered as a part of its caller.
            leaves = [*jax.tree.leaves((arguments, options)), jax.lax.stop_gradient(0)]
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                calls[id(function), jax.tree.structure(arguments)] = (
                    function,
                    arguments,
                    options,
                )
            return function(*arguments, **options)

        call.compile_ahead = getattr(function, "compile_ahead", None)
        return call

    for module, name, function in places:
        monkeypatch.setattr(module, name, watched(function))
    monkeypatch.setattr("hbjax.inference.search.CLOSED_COUNT", np.inf)  # So that every search reopens.
    jax.clear_caches()
    use_everything()
    use_the_memory()
    use_global_fits()
    use_the_models()
    traces = hb.Traces.from_list([two_levels(n, 90 - n) for n in range(3)])
    with monkeypatch.context() as on_a_gpu:
        on_a_gpu.setattr(hb.ensemble.expectation, "plan_lanes", lambda *sizes: plan_lanes(*sizes[:2], "gpu"))
        assert not faults(jax.jit(trace_the_pure_functions), simple_prior(), traces)
    monkeypatch.undo()

    # Only a GPU runs the chains as a batch, and another test lays them out for one.
    reached.add(id(run_strides))
    assert not [name for _, name, function in places if id(function) not in reached]
    for function, arguments, options in calls.values():
        assert not faults(function, *arguments, **options), function
