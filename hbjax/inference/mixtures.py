"""From one population to several: split one in two, for as long as that gains more than chance would."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool
from scipy.special import chdtri

from hbjax.ensemble.em import Estimate, Position
from hbjax.inference.checkpoint import Mark
from hbjax.inference.data import FitData
from hbjax.inference.search import Search
from hbjax.numerics import Status
from hbjax.numerics.trees import take, take_on_host
from hbjax.results.states import Snapshot
from hbjax.support.notes import Note
from hbjax.support.text import count

FALSE_SPLITS = 0.005
"""A split must gain what chance would give this rarely, by the chi-squared law for its parameters."""

SETTLING_STEPS = 4
"""Steps in which the two halves of a split keep their traces, while their priors move apart."""

NUM_AXES = 2
"""Besides slow against fast, a population is cut along this many principal axes of its traces."""

SPLIT_STEPS = 50
"""The most steps in which the mixture then settles."""

_PSEUDO_COUNT = 0.5
"""Added to the counts by which the traces are sorted for a split."""


def cuts(data: FitData, now: Snapshot, copy: int) -> Iterator[Bool[np.ndarray, " traces"]]:
    """Ways to divide the traces of population `copy`, by whatever the populations do not share."""
    share = data.model.share
    groups = data.trace_groups
    now = take(now, slice(copy * len(groups), (copy + 1) * len(groups)))
    weights = now.memberships
    if not weights.any():
        return
    features = []
    scores = []
    if "transition" not in share or "initial" not in share:
        # What each trace's own prior expects, so that the conditions of a global fit cause no cut.
        mean = now.prior_transition / now.prior_transition.sum(2, keepdims=True)
        expected = now.counts.sum(2, keepdims=True) * mean
        # The square root of a count has the same variance whatever its mean.
        excess = np.sqrt(now.counts + _PSEUDO_COUNT) - np.sqrt(expected + _PSEUDO_COUNT)
        features.append(excess[:, ~np.eye(data.model.num_states, dtype=bool)])
        features.append(np.sqrt(now.state_frames / (now.counts.sum((1, 2)) + 1)[:, None]))
        scores.append(features[0].sum(1))
    if "emission" not in share:
        features += [part.reshape(len(weights), -1) for part in (now.level, np.log(now.noise))]
    table = np.concatenate([*features, np.zeros((len(weights), 1))], 1)
    table -= np.average(table, 0, weights)
    table /= np.sqrt(np.average(table**2, 0, weights)) + 1e-30
    axes = np.linalg.svd(np.sqrt(weights)[:, None] * table, full_matrices=False)[2]
    for score in [*scores, *(axes[:NUM_AXES] @ table.T)]:
        # Each known group is cut about its own mean.
        upper = (
            score > (np.bincount(groups, weights * score) / (np.bincount(groups, weights) + 1e-30))[groups]
        )
        if 0 < weights @ upper < weights.sum():
            yield upper


def _split(search: Search, incumbent: Estimate, source: int, target: int, upper: np.ndarray) -> Estimate:
    """Give the unused population `target` the `upper` traces of `source`, and let the mixture settle."""
    copies = search.data.model.copies
    order = np.where(np.arange(copies) == target, source, np.arange(copies))
    chains = np.arange(len(incumbent.bounds)).reshape(copies, -1)[order].ravel()
    forced = np.asarray(incumbent.position.log_weights)[chains].reshape(copies, -1)
    forced[[source, target]] -= np.log(2)
    forced[source, upper] = forced[target, ~upper] = -np.inf
    position = Position(
        take_on_host(
            incumbent.prior, np.arange(search.data.model.num_priors).reshape(-1, copies)[:, order].ravel()
        ),
        forced.ravel(),
        take_on_host(incumbent.posterior, chains),
    )
    for _ in range(SETTLING_STEPS):
        following = search.steps("splitting", position, 1).value.following
        position = following._replace(log_weights=position.log_weights)
    return search.steps("splitting", following, SPLIT_STEPS, 0.01).value.estimate


def _widened(search: Search, single: Estimate) -> Estimate:
    """One population's estimate as a mixture in which the others are unused."""
    model = search.data.model
    size = len(single.bounds)
    log_weights = search.data.number(np.repeat([0.0] + [-np.inf] * (model.copies - 1), size))
    priors = take_on_host(single.prior, np.repeat(np.arange(model.num_groups), model.copies))
    posterior = take_on_host(single.posterior, np.tile(np.arange(size), model.copies))
    return search.steps("splitting", Position(priors, log_weights, posterior), 1).value.estimate


def refused_split(gain: float, num_added: int, num_used: int, copies: int) -> Note | None:
    """The note on a split that adds so many parameters, if its `gain` in nats could be chance."""
    needed = chdtri(num_added, FALSE_SPLITS) / 2
    if gain >= needed:
        return None
    return Note(
        "search",
        f"The data support only {count(num_used, 'population')}. A further split gained {max(gain, 0):.1f} "
        f"nats, and chance can give {needed:.1f}, so {copies - num_used} went unused.",
    )


def grow(search: Search, start: Estimate | Mark) -> tuple[Estimate, Status]:
    """Split the one-population estimate until the mixture is full, or until a split gains too little.

    Returns the converged mixture and its status. The search gets a note if a split was turned down.
    """
    model = search.data.model
    if isinstance(start, Mark) and start.is_final:
        return search.converge(start)
    incumbent = search.explore(start, relocate=False) if isinstance(start, Mark) else _widened(search, start)
    num_added = model.num_parameters(2 * model.num_groups) - model.num_parameters(model.num_groups)
    for target in range(search.stage + 1, model.copies):
        search.stage = target
        now = search.data.snapshot(incumbent)
        rivals = [
            _split(search, incumbent, source, target, upper)
            for source in range(target)
            for upper in cuts(search.data, now, source)
        ]
        if search.searching and rivals:
            best = search.race(rivals)[0]
        else:
            best = max([incumbent, *rivals], key=search.total)
        gain = search.total(best) - search.total(incumbent)
        if note := refused_split(gain, num_added, target, model.copies):
            search.notes.append(note)
            break
        incumbent = search.explore(best, relocate=False) if search.searching else best
    return search.converge(incumbent.position)
