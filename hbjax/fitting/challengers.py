"""The search within each trace: fresh posteriors compete with the incumbent, the one that it holds.

The host proposes their levels. From there on a round stays on the device.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbjax.ensemble.em import Estimate, Position, Problem
from hbjax.fitting.moves import challenger, swap_labels
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.proposals import TRACE_PROPOSALS
from hbjax.fitting.racing import may_catch_up
from hbjax.numerics.trees import Either, select
from hbjax.support.programs import COLD, HOT, program
from hbjax.support.threads import in_threads

CHALLENGER_STEPS = 3
"""E-steps that a challenger gets before its labels are swapped, and again after."""

SETTLED_GAIN = 0.01
"""A trace's challenger, or the learning in a round, stops early once a step gains fewer nats than this."""

SAME_PATHS = 0.5
"""A challenger drops out if it has only found the incumbent's paths again, to within so many transitions."""


@program(HOT)
def _after_swaps(
    problem: Problem, rival: Estimate, incumbent: Estimate
) -> tuple[Position, Float[Array, " chains"]]:
    """A challenger with its labels swapped, and weights that are zero wherever it deserves no more steps."""
    position, jumps = swap_labels(problem, rival)
    distance = jnp.sum(jnp.abs(rival.sums.transition - incumbent.sums.transition), (1, 2))
    lag, pace = incumbent.bounds - rival.bounds, rival.gains + jumps
    known = (distance < SAME_PATHS) & (jnp.maximum(jumps, -lag) < SETTLED_GAIN)
    may_win = (pace > SETTLED_GAIN) & may_catch_up(lag, pace) & ~known
    return position, jnp.where(may_win, problem.weights, 0)


@program(COLD)
def _keep_better(best: Estimate, rival: Estimate, weights: Float[Array, " chains"]) -> Estimate:
    """For each chain that took part, the posterior with the higher bound, and its statistics."""
    wins = (weights > 0) & (rival.bounds > jnp.where(jnp.isnan(best.bounds), -jnp.inf, best.bounds))
    posterior, sums, bounds = select(
        wins, (rival.posterior, rival.sums, rival.bounds), (best.posterior, best.sums, best.bounds)
    )
    return best._replace(position=best.position._replace(posterior=posterior), sums=sums, bounds=bounds)


def challenge(
    data: Prepared,
    incumbent: Estimate,
    chains: Bool[np.ndarray, " chains"],
    rng: np.random.Generator,
    lender: Estimate | None = None,
) -> tuple[Position, float]:
    """Each chain's best of its own posterior and its challengers, and the nats that they gained in all.

    Only these `chains` get challengers: a fresh posterior of each kind, and one with the paths that the
    `lender`, an estimate under other priors, has found. All compete under the incumbent's priors.
    """
    now, held = data.snapshot(incumbent), data.independent
    doubtful = dataclasses.replace(held, weights=held.weights * chains)
    stopping = data.stopping(CHALLENGER_STEPS, 0.0, 1, SETTLED_GAIN)

    def compete(start: Position) -> list[tuple[Estimate, Either]]:
        first = data.layout.run(start, doubtful, stopping).value.estimate
        swapped, hopeful = _after_swaps(doubtful, first, incumbent)
        second = data.layout.run(swapped, dataclasses.replace(held, weights=hopeful), stopping).value.estimate
        return [(first, doubtful.weights), (second, hopeful)]

    starts = [
        challenger(held, incumbent.position, *map(data.number, propose(data, now, rng)))
        for propose in TRACE_PROPOSALS
    ]
    if lender is not None:
        borrowed = lender._replace(position=incumbent.position._replace(posterior=lender.posterior))
        starts.append(_after_swaps(held, borrowed, incumbent)[0])
    best = incumbent
    for rivals in in_threads(compete, starts, data.layout.workers):
        for rival, weights in rivals:
            best = _keep_better(best, rival, weights)
    position, _ = _after_swaps(held, best, incumbent)
    with np.errstate(invalid="ignore"):
        gains = now.memberships * (np.asarray(best.bounds) - np.asarray(incumbent.bounds))
    return position, float(np.nansum(gains))
