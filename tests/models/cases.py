"""One case for each model: data simulated in NumPy, and what a fit must find in them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import hbjax as hb
from hbjax import models
from tests.oracles import approx


def more_rows(data):
    """Rows of rubbish that a mask hides."""
    return np.concatenate([data, np.full_like(data[:5], 1e9)]), np.arange(len(data) + 5) < len(data)


def more_frames(data):
    """A longer and an empty sequence."""
    widths = [(0, 1), (0, 4)] + [(0, 0)] * (data.ndim - 2)
    return np.pad(data, widths, constant_values=1e9), np.pad(np.ones(data.shape[:2], bool), widths[:2])


def more_pixels(data):
    return np.pad(data, (0, 2), constant_values=1e9), np.pad(np.ones(data.shape, bool), (0, 2))


def more_nodes(data):
    return np.pad(data, (0, 3), constant_values=1) * (1 - np.eye(len(data) + 3)), np.arange(
        len(data) + 3
    ) < len(data)


class Case(NamedTuple):
    """`simulate(rng)` gives data, `check(value)` asserts that the truth was found, and `sizes` are
    `sample`'s."""

    model: Any
    simulate: Callable
    arguments: tuple
    check: Callable
    options: dict | None = None
    pad: Callable = more_rows
    sizes: tuple = (50,)
    discrete: bool = False

    def call(self, name, data, **options):
        return getattr(self.model, name)(data, *self.arguments, **(self.options or {}) | options)


def near(found, expected, tolerance):
    assert np.ravel(found) == approx(np.ravel(expected), abs=tolerance)


CENTRES, ODDS = np.array([[-3.0, 0, 1], [3, 2, -1]]), np.array([[0.1] * 4 + [0.8] * 4, [0.9] * 4 + [0.3] * 4])
LOADINGS, MOVES = np.array([[3.0], [-2], [1]]), np.array([[0.9, 0.1], [0.25, 0.75]])
PARENTS, PATH = [-1, 0, 0, 1, 1, 1], [1, 2, 2, 3, 0, 0]
TREES = np.array([[-1, 0, 1, 2, 3, 4], [-1, 5, 0, 0, 2, 3]])
LINKS, PICTURE = np.array([[0.4, 0.03], [0.03, 0.25]]), np.add.outer(np.arange(24), np.arange(24)) > 20


def labels(rng, size=400):
    return (rng.random(size) < 0.4).astype(int)


def blobs(rng):
    return CENTRES[labels(rng)] + rng.normal(size=(400, 3))


def found_blobs(value):
    near(value.means, CENTRES, 0.25)
    near(value.weights, [0.6, 0.4], 0.07)


def line(rng):
    return CENTRES[0] + rng.normal(size=(400, 1)) @ LOADINGS.T + 0.5 * rng.normal(size=(400, 3))


def found_line(value):
    near(value.loadings, LOADINGS, 0.3)
    near(value.noise_variance, 0.25, 0.04)


def two_lines(rng):
    own = labels(rng)[:, None]
    return (
        2 * CENTRES[own[:, 0]]
        + rng.normal(size=(400, 1)) * np.where(own, LOADINGS.T, [0, 1, 2])
        + 0.5 * rng.normal(size=(400, 3))
    )


def holes(rng):
    x = line(rng)
    x[x[:, 0] > -1, 1] = np.nan
    return x


def chain(rng):
    states = np.zeros((8, 120), int)
    for t in range(1, 120):
        states[:, t] = rng.random(8) < MOVES[states[:, t - 1], 1]
    return states.astype(float)


def fading(rng):
    z = rng.normal(size=(8, 120))
    for t in range(1, 120):
        z[:, t] = 0.9 * z[:, t - 1] + 0.44 * z[:, t]
    return 50 + z[..., None] * LOADINGS[:2, 0] + 0.5 * rng.normal(size=(8, 120, 2))


def found_fading(value):
    near(value.dynamics, 0.9, 0.04)
    near(value.noise_covariance, 0.25 * np.eye(2), 0.2)
    near(value.loadings[1] / value.loadings[0], -2 / 3, 0.03)


def on_tree(rng, parents, flip, size):
    """Each node copies its parent, but for flips."""
    x, flips = np.zeros((size, 6)), rng.random((size, 6)) < np.where(np.array(parents) < 0, 0.5, flip)
    for _ in parents:
        x = (np.where(np.array(parents) < 0, 0, x[:, parents]) + flips) % 2
    return x


def hidden_node(rng):
    return np.where(np.arange(6) == 1, np.nan, on_tree(rng, PARENTS, 0.15, 800))


def two_trees(rng):
    return np.concatenate([on_tree(rng, TREES[0], 0.08, 500), on_tree(rng, TREES[1], 0.92, 300)])


def found_trees(value):
    assert list(map(models.tree_mixture.robinson_foulds, value.trees.parents, TREES)) == [0, 0]


def grids(rng):
    chances = np.random.default_rng(0).uniform(0.5, 1, (4, 6))
    chances[PATH, range(6)] = 0.1
    return (rng.random((60, 4, 6)) < chances).astype(float)


def found_path(value):
    assert value.path.tolist() == PATH
    near(value.failing.level, 0.1, 0.05)


def communities(rng):
    blocks = (np.arange(80) >= 50).astype(int)
    upper = np.triu(rng.random((80, 80)) < LINKS[blocks][:, blocks], 1)
    return (upper + upper.T).astype(float)


def found_picture(value):
    assert np.mean(value.labels == PICTURE) > 0.97
    near(value.emission.means, [0, 2], 0.2)


def found_states(value):
    near(value.transition, MOVES, 0.06)
    near(value.emission.means, [0, 3], 0.15)


CASES = {
    "mixture": Case(models.mixture, blobs, (2,), found_blobs, {"emission": hb.NormalGamma}),
    "gaussian_mixture": Case(models.gaussian_mixture, blobs, (2,), found_blobs, {"covariance": "spherical"}),
    "kmeans": Case(models.kmeans, blobs, (2,), found_blobs),
    "bernoulli_mixture": Case(
        models.bernoulli_mixture,
        lambda rng: (rng.random((400, 8)) < ODDS[labels(rng)]) * 1.0,
        (2,),
        lambda value: near(value.means, ODDS, 0.1),
        discrete=True,
    ),
    "epicentre": Case(
        models.epicentre,
        lambda rng: np.c_[(x := blobs(rng))[:, :2], rng.poisson(np.where(x[:, 0] > 0, 9, 2))],
        (2,),
        lambda value: near(value.means, [[-3, 0, 2], [3, 2, 9]], 0.6),
        {"method": "variational"},
    ),
    "ppca": Case(models.ppca, holes, (1,), found_line),
    "ppca_mixture": Case(
        models.ppca_mixture,
        two_lines,
        (2,),
        lambda value: near(value.components.loadings, [[0, 1, 2], [3, -2, 1]], 0.4),
        {"num_latents": 1},
    ),
    "multivariate_normal": Case(
        models.multivariate_normal,
        holes,
        (),
        lambda value: near(
            models.multivariate_normal.moments(value)[1] / 9, (LOADINGS @ LOADINGS.T + np.eye(3) / 4) / 9, 0.2
        ),
    ),
    "normal": Case(
        models.normal,
        lambda rng: rng.normal(5, 2, 400),
        (),
        lambda q: near([q.mean, q.rate / q.shape / 4], [5, 1], 0.25),
    ),
    "markov_chain": Case(
        models.markov_chain,
        chain,
        (2,),
        lambda value: near(value.transition, MOVES, 0.06),
        None,
        more_frames,
        (3, 9),
        True,
    ),
    "hmm": Case(
        models.hmm,
        lambda rng: 3 * chain(rng) + rng.normal(size=(8, 120)),
        (2,),
        found_states,
        None,
        more_frames,
        (3, 9),
    ),
    "lds": Case(models.lds, fading, (1,), found_fading, None, more_frames, (3, 9)),
    "tree": Case(
        models.tree,
        hidden_node,
        (PARENTS,),
        lambda value: near(np.min(value.tables[1:], -1), np.full(10, 0.15), 0.06),
        {"num_outcomes": 2},
        discrete=True,
    ),
    "tree_mixture": Case(
        models.tree_mixture, two_trees, (2,), found_trees, {"num_outcomes": 2}, discrete=True
    ),
    "failing_components": Case(models.failing_components, grids, (), found_path, discrete=True),
    "potts": Case(
        models.potts,
        lambda rng: 2 * PICTURE + rng.normal(size=(24, 24)),
        (2,),
        found_picture,
        None,
        more_pixels,
        (24, 24),
    ),
    "block_model": Case(
        models.block_model,
        communities,
        (2,),
        lambda value: near(value.connections, LINKS, 0.05),
        {"directed": False},
        more_nodes,
        (80,),
        True,
    ),
}
