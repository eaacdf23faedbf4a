"""The standalone models beside scikit-learn, hmmlearn and dynamax, and the block model on large graphs.

python -m benchmarks.models [peers] [graphs]
"""

import argparse
import functools
import logging
import warnings

import jax
import numpy as np
from dynamax.hidden_markov_model import GaussianHMM as DynamaxHMM
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from hmmlearn.hmm import GaussianHMM
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from benchmarks.timing import describe_machine, race, show
from hbjax.models import block_model, gaussian_mixture, hmm, lds, ppca

STEPS = 20


def _row(model, name, ours, theirs, score):
    """`score` turns the peer's result into a log likelihood, outside the timing."""
    seconds = race({"ours": ours, "theirs": theirs}, 3, 0.3)
    times = (f"{1000 * each:.1f}" for each in seconds.values())
    gain = float(ours().objective) - float(score(theirs()))
    return [
        model,
        name,
        *times,
        f"{seconds['theirs'] / seconds['ours']:.1f}",
        f"{gain:+z.1f}" if np.isfinite(gain) else "its fit is NaN",
    ]


def _one_start(fit, x, size):
    """The fit of at most `STEPS` steps, and how many it takes. The peer is given no more."""
    run = functools.partial(fit, x, size, num_starts=1, max_steps=STEPS, tolerance=0)
    return run, int(run().num_steps)


def _dynamax(model, steps, x, **options):
    """Under `jit`, without which it would compile in every call."""

    def fit(x):
        return model.fit_em(
            *model.initialize(jax.random.key(0), **options), x, num_iters=steps, verbose=False
        )

    return functools.partial(jax.jit(fit), x), lambda found: found[1][-1]


def mixtures(rng):
    for rows, columns, size in (1000, 2, 3), (100_000, 2, 3), (20_000, 10, 5):
        centres = rng.normal(size=(size, columns)) * 3 / columns**0.5
        x = (centres[rng.integers(size, size=rows)] + rng.normal(size=(rows, columns))).astype("float32")
        label, (ours, steps) = (
            f"Mixture, {rows:,} x {columns}, K = {size}",
            _one_start(gaussian_mixture.fit, x, size),
        )

        def score(peer, x=x):
            return peer.score_samples(x).sum(dtype=float)

        peer = GaussianMixture(size, max_iter=steps, tol=0, init_params="k-means++", random_state=0)
        yield _row(f"{label}, {steps} steps", "scikit-learn", ours, functools.partial(peer.fit, x), score)
        peer = GaussianMixture(size, n_init=10, random_state=0)
        # Its tolerance is for one row and one step.
        ours = functools.partial(gaussian_mixture.fit, x, size, tolerance=peer.tol * rows)
        yield _row(f"{label}, 10 starts", "scikit-learn", ours, functools.partial(peer.fit, x), score)


def subspaces(rng):
    for rows, columns, size, mean in (1000, 12, 2, 0), (100_000, 50, 5, 0), (100_000, 50, 5, 10):
        x = rng.normal(size=(rows, size)) @ rng.normal(size=(size, columns)) + rng.normal(
            size=(rows, columns)
        )
        x = (mean + x).astype("float32")
        yield _row(
            f"PPCA, {rows:,} x {columns}, {size} latents, mean {mean}",
            "scikit-learn",
            functools.partial(ppca.fit, x, size),
            functools.partial(PCA(size).fit, x),
            lambda peer, x=x: peer.score_samples(x).sum(dtype=float),
        )


def chains():
    truth = hmm.gaussian(np.ones(3) / 3, 0.05 + 0.85 * np.eye(3), [0.0, 1, 2], [0.4] * 3)
    for count, length in (100, 1000), (1, 100_000):
        x = np.asarray(hmm.sample(truth, count, length)[0])
        (ours, steps), frames, lengths = _one_start(hmm.fit, x, 3), x.reshape(-1, 1), [length] * count
        label = f"HMM, {count:,} x {length:,}, K = 3, {steps} steps"

        def theirs(steps=steps, frames=frames, lengths=lengths):
            peer = GaussianHMM(3, n_iter=steps, tol=-np.inf, implementation="scaling", random_state=0)
            return peer.fit(frames, lengths)

        yield _row(label, "hmmlearn", ours, theirs, lambda peer: peer.monitor_.history[-1])
        yield _row(label, "dynamax", ours, *_dynamax(DynamaxHMM(3, 1), steps, x[..., None]))


def systems(rng):
    dynamics, loadings = [[0.9, 0.3], [-0.2, 0.8]], rng.normal(size=(4, 2))
    truth = lds.LDS(np.zeros(2), np.eye(2), dynamics, np.eye(2) / 4, loadings, np.zeros(4), np.eye(4) / 2)
    for count, length in (50, 200), (1, 5000):
        x = np.asarray(lds.sample(truth, count, length)[0])
        ours, steps = _one_start(lds.fit, x, 2)
        label = f"LDS, {count:,} x {length:,} x 4, 2 latents, {steps} steps"
        yield _row(label, "dynamax", ours, *_dynamax(LinearGaussianSSM(2, 4), steps, x))


def beside_peers():
    warnings.simplefilter("ignore", ConvergenceWarning)
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    rng, header = np.random.default_rng(0), ["", "peer", "hbjax, ms", "peer, ms", "ratio", "gain, nats"]
    show("Warm fits", [header, *mixtures(rng), *subspaces(rng), *chains(), *systems(rng)])


def planted(rng, num_nodes, degree, size=4, strays=0.2):
    """Edges that stay inside a block, but for strays that go anywhere. A node's block is its remainder."""
    senders, receivers = rng.integers(num_nodes, size=(2, num_nodes * degree // 2))
    inside = receivers - receivers % size + senders % size
    edges = np.c_[senders, np.where(rng.random(len(senders)) < strays, receivers, inside)]
    return edges[edges[:, 0] != edges[:, 1]]


def graphs():
    rng, rows = np.random.default_rng(0), [["nodes", "edges", "fit, s", "step, ns an edge", "Rand index"]]
    for num_nodes, degree in (10_000, 10), (100_000, 10), (100_000, 20), (100_000, 40):
        edges = planted(rng, num_nodes, degree)
        graph = jax.device_put(block_model.graph(edges, num_nodes=num_nodes))
        fit = functools.partial(block_model.fit, graph, 4, num_starts=1)
        found = fit().value
        seconds = race({"fit": fit, "step": functools.partial(block_model.step, found, graph)}, 3)
        agreement = adjusted_rand_score(np.arange(num_nodes) % 4, found.labels)
        figures = f"{seconds['fit']:.2f}", f"{seconds['step'] / len(edges) * 1e9:.0f}", f"{agreement:.3f}"
        rows.append([f"{num_nodes:,}", f"{len(edges):,}", *figures])
    show("The block model on sparse graphs, from one start", rows)


def main():
    parts = {"peers": beside_peers, "graphs": graphs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    chosen = parser.parse_args().parts or list(parts)
    if set(chosen) - set(parts):
        parser.error(f"Choose parts from {', '.join(parts)}.")
    print(describe_machine())
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
