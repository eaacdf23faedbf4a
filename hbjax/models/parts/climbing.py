"""What every model's `fit` does: restarts, the shared loop, and the derivatives of the optimum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from hbjax.numerics import Solution, iterate
from hbjax.numerics.implicit import at_optimum, differentiated_as, follow_iteration
from hbjax.numerics.trees import select
from hbjax.support.checks import check_tolerance, check_whole_number

State = TypeVar("State")

Step = Callable[[State, Any], tuple[State, Float[Array, ""]]]
"""From a state and the data to the next state, and the objective at the first."""

Begin = Callable[[Any, PRNGKeyArray], State]

MAX_STEPS, TOLERANCE, NUM_STARTS, TRIAL_STEPS = 1000, 1e-4, 10, 20
"""The defaults of the options with these names."""


class Effort(NamedTuple):
    """Each of `num_starts` starts gets `trial_steps` steps, and the best goes on to converge."""

    max_steps: int
    tolerance: float | None
    num_starts: int
    trial_steps: int

    @classmethod
    def of(
        cls, max_steps: int, tolerance: float | None, num_starts: int = 1, trial_steps: int = 1
    ) -> "Effort":
        return cls(
            check_whole_number("max_steps", max_steps, 1),
            None if tolerance is None else float(check_tolerance(tolerance)),
            check_whole_number("num_starts", num_starts, 1),
            check_whole_number("trial_steps", trial_steps, 1),
        )


def converge(
    step: Step, start: State, data: Any, num_terms: Array, max_steps: int, **options: Any
) -> Solution[State]:
    """`numerics.iterate`, which takes the `options`. The value is the last state that was scored."""

    def scored(pair: tuple[State, State]) -> tuple[tuple[State, State], Array]:
        following, objective = step(pair[1], data)
        return (pair[1], following), objective

    run = iterate(scored, (start, start), max_steps=max_steps, num_terms=num_terms, **options)
    return run._holding(run.value[0])


def _race(
    step: Step,
    begin: Begin,
    data: Any,
    key: PRNGKeyArray,
    effort: Effort,
    num_terms: Array,
    finish: bool,
    judge: Any = None,
) -> Solution:
    """The trials and, to `finish`, the winner's run. They are turns of one loop, which compiles once."""
    begin = jax.jit(begin)
    steps = effort.max_steps if finish else effort.trial_steps

    def turn(best: Solution, trial: tuple[PRNGKeyArray, Array]) -> tuple[Solution, None]:
        last = trial[1] == effort.num_starts
        start = select(last, best.value, begin(data, trial[0]))
        limit = jnp.where(last, steps, effort.trial_steps)
        run = converge(step, start, data, num_terms, steps, tolerance=effort.tolerance, stop_after=limit)
        if judge is not None:
            run = dataclasses.replace(run, objective=step(run.value, judge)[1])
        higher = jnp.isfinite(run.objective) & (run.objective > best.objective)
        return select(last | higher | ~jnp.isfinite(best.objective), run, best), None

    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(begin, data, key))
    history = jnp.full(steps, -jnp.inf, num_terms.dtype)
    first = Solution(blank, history[0], history, jnp.int32(0), jnp.int32(0))
    count = effort.num_starts + finish
    return lax.scan(turn, first, (jax.random.split(key, count), jnp.arange(count)))[0]


def best_start(
    step: Step,
    begin: Begin,
    data: Any,
    key: PRNGKeyArray,
    effort: Effort,
    num_terms: Array,
    trial_data: Any = None,
) -> Any:
    """The winner of the trials. They run on `trial_data`, which they may overfit, so all the data judge."""
    if effort.num_starts == 1:
        return begin(data, key)
    some, judge = (data, None) if trial_data is None else (trial_data, data)
    return _race(step, begin, some, key, effort, num_terms, False, judge).value


def solve(
    step: Step[State],
    begin: Begin[State],
    data: Any,
    key: PRNGKeyArray,
    effort: Effort,
    num_terms: Float[Array, ""],
    trial_data: Any = None,
) -> Solution[State]:
    """The best optimum that the starts lead to, with its derivatives in `data`.

    `num_terms` is how many terms the objective sums. The trials run on `trial_data`, if that is given.
    """
    held, some, num_terms = lax.stop_gradient((data, trial_data, num_terms))
    if effort.num_starts > 1 and some is None:
        run = _race(step, begin, held, key, effort, num_terms, True)
    else:
        start = best_start(step, begin, held, key, effort, num_terms, some)
        run = converge(step, start, held, num_terms, effort.max_steps, tolerance=effort.tolerance)

    def follow(point: State, data: Any) -> State:
        return follow_iteration(lambda *both: step(*both)[0], point, data, max(effort.max_steps, MAX_STEPS))

    def held_objective(point: State, at: Any, _: Any) -> Callable[[Any], Array]:
        held = follow(point, at)
        return lambda data: step(held, data)[1]

    value = differentiated_as(lambda both: follow(*both), run.value, (run.value, data))
    objective = at_optimum(held_objective, run.objective, run.value, data)
    return Solution(value, objective, run.history, run.num_steps, run.status)
