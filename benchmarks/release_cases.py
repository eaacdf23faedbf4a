"""One process of `benchmarks.release`: it runs one case and prints its figures as JSON.

It runs under every release since 0.2.0, and imports nothing else of the benchmarks.
"""

import dataclasses
import functools
import importlib.util
import inspect
import json
import re
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
from jax.scipy.special import gammaln

import hbjax as hb

PLAIN = {"plain": True} if "plain" in inspect.signature(hb.fit).parameters else {}
"""What gives the published model, which was the default in 0.2.0."""


def seconds(function, repeats=1):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def hidden_states(rng, shape, num_states, switching=0.1):
    jumps = (rng.random(shape, "float32") < switching) * rng.integers(1, num_states, shape, "int8")
    return (
        np.cumsum(jumps, 1, "int16") + rng.integers(num_states, size=(shape[0], 1), dtype="int16")
    ) % num_states


def ladder(count, length, noise, spread, num_states=3, seed=0):
    """Traces on levels 0.2 apart that vary by `spread`, and a prior like the one behind them."""
    rng, levels = np.random.default_rng(seed), 0.2 + 0.2 * np.arange(num_states)
    own = rng.normal(levels, spread, (count, num_states)).astype("float32")
    values = np.take_along_axis(own, hidden_states(rng, (count, length), num_states), 1)
    values += noise * rng.standard_normal(values.shape, "float32")
    transition = np.where(np.eye(num_states), 45, 5 / (num_states - 1))
    emission = hb.NormalGamma.around(levels, spread, noise, shape=25)
    return values, hb.HMMDistribution(
        hb.Dirichlet(np.full(num_states, 5.0)), hb.Dirichlet(transition), emission
    )


def public(data, name):
    if name != "ebfret":
        return hb.read(Path(data) / "kinsoft" / name)
    path = Path(data) / "ebfret" / "simulated-K04-N350-ebfret-session.mat"
    return hb.Traces.from_list(
        [each["signal"] for each in scipy.io.loadmat(path, simplify_cells=True)["series"]]
    )


class Waiting(hb.AbstractNaturalFamily, hb.AbstractEmission):
    """The family of docs/guides/families.md."""

    shape: jax.Array
    rate: jax.Array

    def sufficient_statistics(self, x):
        return 1, x

    def log_partition(self):
        return gammaln(self.shape) - self.shape * jnp.log(self.rate)

    @classmethod
    def around(cls, level, spread, noise):
        return cls(jnp.full_like(level, 2), 2 * jnp.maximum(level, noise / 100))

    level = property(lambda self: self.rate / self.shape)
    spread = property(lambda self: self.level / jnp.sqrt(self.shape))
    noise = property(lambda self: self.level)


def first_fit(data, kind):
    """A fit and its summary, which has the intervals."""
    rng = np.random.default_rng(0)
    states = hidden_states(rng, (100, 300), 2, 0.05)
    if kind == "three columns":
        frames, emission = rng.normal(states[..., None] * np.array([1.0, -0.5, 0.3]), 0.2), hb.NormalWishart
    else:
        frames, emission = (
            rng.exponential(np.where(states, 30.0, 1.0) * rng.lognormal(0, 0.2, (100, 1))),
            Waiting,
        )
    return {f"first fit, {kind}": seconds(lambda: str(hb.fit(frames, 2, emission=emission, **PLAIN)))}


def warm_fits(data):
    found = {}
    for name, size in ("level1", 2), ("level2", 3), ("ebfret", 2), ("ebfret", 4):
        traces = public(data, name)
        hb.fit(traces, size, **PLAIN)
        found[f"warm fit, {name}, K = {size}"] = seconds(
            functools.partial(hb.fit, traces, size, **PLAIN), 3 if size == 4 else 5
        )
    return found


def spare_state(data):
    traces = public(data, "level2")
    hb.fit(traces, 4, search_rounds=1, max_steps=1, **PLAIN)
    return {"warm fit, level2, K = 4 (a spare state)": seconds(lambda: hb.fit(traces, 4, **PLAIN).rates())}


def million(data):
    traces = hb.Traces(ladder(1000, 1000, 0.04, 0.02)[0])
    hb.fit(traces, 3, **PLAIN).rates()
    return {"a million clear frames, with intervals": seconds(lambda: hb.fit(traces, 3, **PLAIN).rates(), 2)}


def overlap(data):
    traces = hb.Traces(ladder(1000, 1000, 0.08, 0.05)[0])
    hb.fit(traces, 3, search_rounds=1, max_steps=1, **PLAIN)
    return {"warm fit, a million frames that overlap": seconds(lambda: hb.fit(traces, 3, **PLAIN).rates(), 2)}


def photons(data):
    counts = list(np.load(Path(data) / "kinsoft" / "actr-ncbd-1ms.npz").values())
    traces = hb.fret_traces([each[:, 0] for each in counts], [each[:, 1] for each in counts], 0.001)
    return {"hb.discover on actr-ncbd-1ms, cold": seconds(lambda: str(hb.discover(traces)))}


def ten_million(data):
    fit = hb.fit(ladder(10_000, 1000, 0.04, 0.02)[0], 3, **PLAIN)
    assert fit.converged and fit.gradient_check.passed and np.isfinite(fit.rates().upper).all()
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return {"ten million clear frames, peak GB": int(peak[1]) * 1024 / 1e9}


def refining(data):
    traces = hb.simulate(ladder(500, 100, 0.08, 0.05, 4)[1], 500, 100).traces
    fit = hb.fit(traces, 4, **PLAIN)
    assert fit.refine(key=1).convergence.effective_draws["rates"] >= 400
    return {"a warm refinement, 500 x 100": seconds(lambda: str(fit.refine()))}


def gradient(data):
    """The later calls are on several ensembles, since the slowest trace of each decides how long it takes."""
    prior = ladder(200, 300, 0.08, 0.05)[1]
    ensembles = [hb.Traces(ladder(200, 300, 0.08, 0.05, seed=seed)[0]) for seed in range(5)]
    step = jax.jit(jax.value_and_grad(lambda prior, traces: hb.log_evidence(prior, traces).sum()))
    first = seconds(lambda: step(prior, ensembles[0]))
    later = np.mean([seconds(functools.partial(step, prior, traces), 5) for traces in ensembles])
    mapped, stacked = (
        jax.jit(jax.vmap(step, (None, 0))),
        jax.tree.map(lambda *x: jnp.stack(x), *ensembles[:4]),
    )
    mapped(prior, stacked)
    return {
        "gradient of log_evidence, first call": first,
        "the same, later": later,
        "vmap over four ensembles, in calls": seconds(lambda: mapped(prior, stacked), 3) / later,
    }


def forced_jumps(data):
    """The prior forbids jumps that every trace plainly makes, so each needs the exact E-step every time."""
    values, prior = ladder(200, 300, 0.01, 0.01)
    prior = dataclasses.replace(prior, transition=hb.Dirichlet(45 * np.eye(3) + 5 * np.eye(3, k=1)))
    step = jax.jit(jax.value_and_grad(lambda prior, traces: hb.log_evidence(prior, traces).sum()))
    step(prior, hb.Traces(values))
    return {"gradient of log_evidence, with forced jumps": seconds(lambda: step(prior, hb.Traces(values)))}


def e_step(data):
    found, step = {}, jax.jit(hb.e_step)
    ragged = np.ceil(np.random.default_rng(0).exponential(1000, 512)).astype(int)
    for name, lengths in {"512 x 1,000": [1000] * 512, "ragged": ragged, "1 x 1,000,000": [10**6]}.items():
        values, prior = ladder(len(lengths), max(lengths), 0.08, 0.05)
        arguments = prior, hb.Traces(values, None, np.array(lengths))
        step(*arguments)
        found[f"e_step inside jit, {name}"] = seconds(lambda: step(*arguments), 101)  # noqa: B023
    return found


def _search(traces, is_full):
    """A brief search for three states, and the class of pooled data. Releases differ in both."""
    effort = {"search_rounds": 1, "max_steps": 10}
    if importlib.util.find_spec("hbjax.inference"):
        from hbjax.inference.search import Search
        from hbjax.model.options import Options, trace_model
        from hbjax.selection.pooled import PooledData

        given = Options(blur=is_full, outliers=is_full, noise_shape=is_full, **effort)
        return Search.of(traces, trace_model(traces, 3, given), given, lambda *_: None), PooledData
    from hbjax.fitting.discovery.pooled import PooledData
    from hbjax.fitting.processes import ProcessGroup

    from hbjax.fitting import options, running, search

    design = dataclasses.replace(
        options.chain_design(traces, 3, None, None, is_full, is_full), noise_shape=is_full
    )
    return running.new_search(
        traces, design, search.Effort(**effort), 0, lambda *_: None, ProcessGroup.of(None)
    ), PooledData


def passes(data):
    """One pass over level2, in a user's jit and as a fit compiles it."""
    from hbjax.ensemble.expectation import expect
    from hbjax.support.programs import HOT, Program

    traces, runs = public(data, "level2"), {}
    in_a_fit = Program(lambda posterior, spans, plan: expect(posterior, spans, plan), HOT)
    for name, on in ("plain", False), ("with blur, outliers and a shape", True):
        fitting, pooling = _search(traces, on)
        estimate, layout = fitting.run(None, None)[0], fitting.data.layout
        runs[f"E-step of a fit, {name}"] = functools.partial(
            in_a_fit, jax.device_put(estimate.posterior), layout.spans, plan=layout.setting.plan
        )
        posterior = jax.tree.map(lambda leaf: leaf[: len(traces)], estimate.posterior)
        in_users_units = posterior.rescaled(*fitting.data.units)
        runs[f"e_step inside jit, {name}"] = functools.partial(jax.jit(hb.e_step), in_users_units, traces)
    rates = np.where(np.eye(4), -0.09, 0.03)[None]
    pooled = pooling.of(fitting.data, estimate)
    runs["pooled pass, four states"] = lambda: pooled.evaluate(hb.Scheme([0, 0, 1, 2]), rates)[1]
    return {f"{name}, ms": 1e3 * seconds(run, 101) for name, run in runs.items()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
