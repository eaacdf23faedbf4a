"""The mixture of molecules that switch and molecules that never do.

The static ones are a population whose transitions are all forbidden, with levels and noises of its own. The
same loop fits the two populations in turns, each with the traces weighted by their memberships. The static
traces are then left out, so that schemes, laws, intervals and sampling concern the molecules that switch.
Kinds of molecule that never reach some level are found by the same counting.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.em import Estimate, Position
from hbjax.inference.search import LEARNING_STEPS, PROGRESS, SAME_BOUND
from hbjax.inference.trials import Trial, Trials
from hbjax.model.description import penalty
from hbjax.numerics.trees import take_on_host
from hbjax.results.static import Static, log_likelihoods, log_odds_of_counts, probabilities_of

MAX_ROUNDS = 8
"""The two populations are fitted in turns at most this often."""

LEAST_WEIGHT = 1e-6
"""Every trace keeps this weight in both populations, since the loop skips one that has none."""

MAX_KINDS, LEAST_KIND = 4, 0.1
"""The most kinds of molecule that are found unasked, and the least share of one."""

LEVEL_PARAMETERS = 5
"""The numbers in the prior of a level on which static molecules lie: four for the signal, and its share."""


def kinds_of(trial: Trial) -> Int[np.ndarray, " traces"]:
    """Each trace's kind, from 0 for the commonest, if molecules differ in which levels they can reach.

    A level counts if more traces never reach it than chance explains, at the rates of those that do.
    """
    counts = trial.level_counts
    size = trial.model.num_levels
    frames = counts.sum(2)
    is_observed = trial.data.lengths > 0
    # The gain must pay for a second prior over the transitions.
    cost = size * (size + 1) * penalty(trial.data.num_traces)
    shunned = np.zeros(frames.shape, bool)
    for level in range(size if size > 2 else 0):  # Of two levels, a molecule that shuns one is static.
        visits = frames[:, level] >= 1
        rates = counts[visits, :, level].sum(0) / np.maximum(frames[visits].sum(0), 1)
        log_odds = np.where(visits, -np.inf, np.delete(frames * rates, level, 1).sum(1))[is_observed]
        if log_likelihoods(log_odds).max() > cost:
            shunned[is_observed, level] = probabilities_of(log_odds) > 0.5
    _, patterns = np.unique(shunned, return_inverse=True, axis=0)
    sizes = np.bincount(patterns.ravel(), is_observed)
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    is_kept = (ranks < MAX_KINDS) & (sizes >= LEAST_KIND * is_observed.sum())
    return np.where(is_kept, ranks, 0)[patterns.ravel()]


def _without_jumps(batch: HMMDistribution) -> HMMDistribution:
    batch = take_on_host(batch, ...)
    staying = np.broadcast_to(
        np.eye(batch.num_states, dtype=batch.dtype), batch.transition.concentration.shape
    )
    return eqx.tree_at(
        lambda node: (node.initial.concentration, node.transition.concentration),
        batch,
        (np.ones_like(batch.initial.concentration), staying.copy()),
    )


def _chosen(probabilities: np.ndarray, groups: Int[np.ndarray, " traces"]) -> Bool[np.ndarray, " traces"]:
    """In each group, as many of the likeliest as are expected to be static. At least one trace stays."""
    chosen = np.zeros(len(groups), bool)
    for group in np.unique(groups[groups >= 0]):
        members = np.flatnonzero(groups == group)
        # Evenly through the traces in order of their probability, so that no length or level is favoured.
        order = members[np.argsort(-probabilities[members], kind="stable")]
        chosen[order] = np.diff(np.round(np.cumsum(probabilities[order])), prepend=0) > 0
        chosen[order[-1]] &= not chosen[members].all()
    return chosen


def with_static(trials: Trials, trial: Trial, *, pinned: bool) -> Trial:
    """The trial without its static molecules, if a population of those pays or is `pinned`. Else itself."""
    data = trial.data
    size = len(data.values)
    observed = data.lengths > 0
    groups = np.where(observed, data.trace_groups[:size], -1)
    members = [groups == group for group in range(trial.model.num_groups)]
    cost = penalty(data.num_traces)

    def gain_of(log_odds: np.ndarray) -> float:
        return sum(log_likelihoods(log_odds[each]).max() for each in members)

    def memberships(log_odds: np.ndarray) -> np.ndarray:
        shares = np.zeros(size)
        for each in members:
            shares[each] = probabilities_of(log_odds[each])
        return shares

    counts = trial.level_counts
    log_odds = np.zeros(size)
    for each in members:
        log_odds[each] = log_odds_of_counts(counts[each])
    if not (pinned or gain_of(log_odds) > LEVEL_PARAMETERS * cost):
        return trial

    def fitted(position: Position, shares: np.ndarray) -> Estimate:
        weights = np.pad(np.maximum(shares, LEAST_WEIGHT) * observed, (0, data.num_chains - size))
        problem = dataclasses.replace(data.problem, weights=data.number(weights))
        return data.layout.run(position, problem, data.stopping(LEARNING_STEPS, SAME_BOUND)).value.estimate

    prior, log_weights, posterior = trial.estimate.position
    positions = (
        trial.estimate.position,
        Position(_without_jumps(prior), log_weights, _without_jumps(posterior)),
    )
    total = -np.inf
    for _ in range(MAX_ROUNDS):
        shares = memberships(log_odds)
        switching, static = fitted(positions[0], 1 - shares), fitted(positions[1], shares)
        positions = switching.position, static.position
        bounds, static_bounds = (np.asarray(each.bounds, float)[:size] for each in (switching, static))
        log_odds = static_bounds - bounds
        before = total
        total = bounds.sum() + gain_of(log_odds)
        if not total > before + PROGRESS:
            break
    if not np.isfinite(total):
        return trial

    shares = memberships(log_odds)
    chosen = _chosen(shares, groups)
    now = data.snapshot(static)
    own = np.arange(size), now.frames[:size].argmax(1)
    num_parameters = LEVEL_PARAMETERS * len(set(own[1][chosen])) + len(members) - 1
    shift, scale = data.level_units
    log_weight = total - bounds[~chosen].sum() - cost * num_parameters
    found = Static(
        log_odds, chosen, shift + scale * now.level[own], scale * now.noise[own], float(log_weight)
    )
    rival = trials.continued(dataclasses.replace(trial.model, static=found), switching.position)
    return rival if pinned or (chosen.any() and rival.criterion > trial.criterion) else trial
