"""The parts of `benchmarks.speed` that time `hb.e_step`."""

import functools
import importlib.util

import jax
import numpy as np

import hbjax as hb
from benchmarks import peers
from benchmarks.timing import race, show
from benchmarks.truth import ladder
from hbjax.support.devices import enable_x64

TURNS, SECONDS = 11, 0.3


def ensemble(lengths, num_states, noise=0.08):
    """Simulated traces, and posteriors one step from their true prior."""
    prior = ladder(num_states, noise)
    traces = jax.device_put(hb.simulate(prior, len(lengths), lengths).traces, jax.devices()[0])
    return hb.m_step(prior, hb.e_step(prior, traces)[0]), traces


def _row(count, length, num_states, dtype):
    posterior, traces = ensemble([length] * count, num_states)
    contenders = {
        "hbjax": functools.partial(hb.e_step, posterior, traces),
        "inside jit": functools.partial(jax.jit(hb.e_step), posterior, traces),
        "plain": functools.partial(peers.plain_e_step, posterior, traces.values),
    }
    if importlib.util.find_spec("dynamax"):
        contenders["dynamax"] = functools.partial(peers.dynamax_e_step, posterior, traces.values)
    expected, *others = (jax.tree.leaves(run()) for run in contenders.values())
    for found in others:
        for ours, theirs in zip(expected, found, strict=True):
            # The peers' float32 sums lose digits along a trace.
            np.testing.assert_allclose(
                theirs, ours, rtol=1e-3 if length < 10**4 else 0.02, atol=1e-5 * length
            )
    if importlib.util.find_spec("hmmlearn"):
        contenders["hmmlearn"] = peers.hmmlearn_e_step(traces.to_list(), num_states)
    seconds = race(contenders, TURNS, SECONDS)
    return [
        f"{count:,} x {length:,}, K = {num_states}, {dtype}",
        *(f"{seconds[name] / (count * length) * 1e9:.1f}" for name in ("hbjax", "inside jit")),
        *(
            f"{seconds[name] / seconds['hbjax']:.1f}" if name in seconds else "-"
            for name in ("plain", "dynamax", "hmmlearn")
        ),
    ]


def beside_peers():
    # The peers go frame by frame, which takes a GPU minutes for a million.
    long_trace = 10**6 if jax.default_backend() == "cpu" else 10_000
    rows = [["", "ns a frame", "inside jit", "plain vmap", "dynamax", "hmmlearn"]]
    for case in (
        (512, 1000, 3, "float32"),
        (512, 1000, 3, "float64"),
        (512, 1000, 6, "float32"),
        (1, long_trace, 3, "float32"),
    ):
        with enable_x64(case[-1] == "float64"):
            rows.append(_row(*case))
    show("hb.e_step, and how many times as long its peers take", rows)


def _costs(cases):
    """Nanoseconds for each real frame."""
    seconds = race(
        {name: functools.partial(hb.e_step, *case) for name, case in cases.items()}, TURNS, SECONDS
    )
    return {name: seconds[name] / int(cases[name][1].lengths.sum()) * 1e9 for name in cases}


def ragged():
    lengths = np.ceil(np.random.default_rng(0).exponential(1000, 512)).astype(int)
    rows = [["noise", "equal, ns a frame", "exponential", "ratio"]]
    for noise in 0.04, 0.08, 0.3:
        costs = _costs({"equal": ensemble([1000] * 512, 3, noise), "ragged": ensemble(lengths, 3, noise)})
        rows.append(
            [noise, *(f"{cost:.1f}" for cost in costs.values()), f"{costs['ragged'] / costs['equal']:.2f}"]
        )
    show("hb.e_step on 512 traces of mean length 1,000, with K = 3 and levels 0.2 apart", rows)


def growth():
    shapes = [
        (512, 1000, 3),
        *((count, 1000, 3) for count in (32, 128, 4096)),
        *((512, length, 3) for length in (100, 10_000)),
        *((512, 1000, size) for size in (2, 6, 10)),
    ]
    costs = _costs({shape: ensemble([shape[1]] * shape[0], shape[2]) for shape in shapes})
    rows = [[*shape, f"{cost:.1f}", f"{cost / costs[shapes[0]]:.2f}"] for shape, cost in costs.items()]
    show("hb.e_step as the problem grows", [["N", "T", "K", "ns a frame", "relative"], *rows])
