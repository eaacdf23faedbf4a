"""`hb.e_step` beside a plain `vmap` of a scan that computes the same statistics.

python -m benchmarks.e_step [--traces 512] [--frames 1000] [--states 3] [--float64]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import hbjax as hb
from benchmarks.timing import describe_machine, race
from benchmarks.truth import ladder


@jax.jit
@jax.vmap
def plain_e_step(posterior, x):
    """The textbook scaled recursion on [K] vectors. It is spared masks and padding."""
    log_weights = posterior.emission.expected_log_weights(x[:, None])
    peaks = log_weights.max(1)
    weights = jnp.exp(log_weights - peaks[:, None])
    transition = jnp.exp(posterior.transition.expected_parameters())

    def forward(predicted, weight):
        joint = predicted * weight
        total = joint.sum()
        return (joint / total) @ transition, (joint / total, total)

    def backward(message, frame):
        weight, total = frame
        incoming = weight * message / total
        return transition @ incoming, (message, incoming)

    _, (filtered, totals) = jax.lax.scan(forward, jnp.exp(posterior.initial.expected_parameters()), weights)
    _, (messages, incoming) = jax.lax.scan(
        backward, jnp.ones_like(weights[0]), (weights, totals), reverse=True
    )
    marginals = filtered * messages
    sums = tuple((marginals * term).sum(0) for term in posterior.emission.statistics(x[:, None]))
    counts = transition * jnp.matmul(filtered[:-1].T, incoming[1:], precision="highest")
    statistics = hb.HMMStatistics(marginals[0], counts, posterior.emission.collect(sums))
    return statistics, (jnp.log(totals) + peaks).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=512)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--states", type=int, default=3)
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)

    prior = ladder(options.states, noise=0.08)
    traces = hb.simulate(prior, options.traces, options.frames).traces
    posterior = hb.m_step(prior, hb.e_step(prior, traces)[0])
    contenders = {
        "plain vmap of a scan": lambda: plain_e_step(posterior, traces.values),
        "hb.e_step": lambda: hb.e_step(posterior, traces),
    }
    plain, tuned = (jax.tree.leaves(run()) for run in contenders.values())
    for expected, found in zip(plain, tuned, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * options.frames)

    seconds = race(contenders)
    print(describe_machine())
    print(f"{options.traces} x {options.frames} frames, K = {options.states}, {traces.values.dtype}")
    for name, taken in seconds.items():
        speed = seconds["plain vmap of a scan"] / taken
        print(f"{name:22}{taken / traces.values.size * 1e9:8.1f} ns a frame{speed:7.1f}x")


if __name__ == "__main__":
    main()
