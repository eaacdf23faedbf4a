import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hbjax import Status
from hbjax.numerics import iterate, maximize
from hbjax.numerics.trees import as_key


def banana(x):
    return -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2


def box(size, limit=np.inf):
    return jnp.full(size, -limit), jnp.full(size, limit)


def test_newton_follows_a_curved_valley_and_never_descends(dtype):
    run = jax.jit(jax.vmap(lambda n: maximize(banana, jnp.array([-1.2, 1.0]), *box(2), max_steps=n)))
    points = run(jnp.arange(50))
    assert np.all(np.diff(jax.vmap(banana)(points)) >= -1e-6)
    np.testing.assert_allclose(points[-1], [1, 1], atol=1e3 * np.finfo(dtype).eps)


def test_newton_stops_on_a_bound_with_the_other_coordinate_at_its_best():
    np.testing.assert_allclose(maximize(banana, jnp.array([-3.0, 0.0]), *box(2, 0.5)), [0.5, 0.25], atol=1e-9)


@pytest.mark.parametrize(
    ("function", "start", "best"),
    [
        (lambda x: jnp.cos(x[0]), 3.0, 0.0),  # Plain Newton goes to the minimum at pi.
        (lambda x: -jnp.sqrt(1 + x[0] ** 2), 3.0, 0.0),  # Plain Newton diverges.
        (lambda x: jnp.log(x[0]) - 10 * x[0], 1.5, 0.1),  # Plain Newton leaves the domain.
        (lambda x: 0 * x[0], 1.5, 1.5),
    ],
)
def test_newton_is_safeguarded(function, start, best):
    np.testing.assert_allclose(maximize(function, jnp.array([start]), *box(1, 50.0)), [best], atol=1e-9)


def replay(values, **options):
    table = jnp.array(values, float)
    return iterate(lambda i: (i + 1, table[i]), 0, **{"max_steps": 12, "tolerance": 1e-6, **options})


@pytest.mark.parametrize(
    ("values", "options", "status", "num_steps"),
    [
        ([1, 2, 3], {}, Status.CONVERGED, 8),
        ([1, 1], {"max_steps": 1}, Status.OUT_OF_STEPS, 1),
        (range(20), {}, Status.OUT_OF_STEPS, 12),
        (range(20), {"stop_after": 3}, Status.OUT_OF_STEPS, 3),
        ([1, 2, 1.999], {}, Status.BOUND_FELL, 3),
        ([1, 1, 1, 1, 1, 0], {}, Status.BOUND_FELL, 6),
        ([1, 1 - 1e-15], {}, Status.CONVERGED, 6),
        ([1, np.nan], {}, Status.NOT_FINITE, 2),
        ([-np.inf], {}, Status.NOT_FINITE, 1),
        ([1, np.inf], {}, Status.NOT_FINITE, 2),
    ],
)
def test_the_loop_says_why_it_ended(values, options, status, num_steps):
    solution = replay(list(values), **options)
    assert (solution.status, solution.num_steps, solution.value) == (status, num_steps, num_steps)
    assert solution.converged == (status == Status.CONVERGED)
    np.testing.assert_array_equal(solution.history[num_steps - 1 :], solution.objective)


def test_each_member_of_a_batch_of_loops_stops_on_its_own():
    def solve(rate):
        return iterate(lambda x: (rate * x, -rate * x), jnp.ones(()), max_steps=50, tolerance=1e-6)

    solutions = jax.vmap(solve)(jnp.array([0.1, 0.99]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.OUT_OF_STEPS]
    assert solutions.num_steps[0] == solve(0.1).num_steps < 20


def test_every_kind_of_key_is_the_same_key():
    kinds = (7, np.int32(7), jax.random.key(7), jax.random.PRNGKey(7))
    assert all(as_key(kind) == jax.random.key(7) for kind in kinds)
    for bad in (0.5, "7", None, jax.random.split(jax.random.key(0))):
        with pytest.raises(TypeError, match="integer or one JAX key"):
            as_key(bad)


@pytest.mark.parametrize("offset", [-1e-3, -3e-5, -1e-7, 3e-5])
def test_newton_settles_where_a_ridge_meets_a_bound(offset):
    def ridge(x):
        return -((x[0] - x[1] + 0.3) ** 2) + 1e-6 * x[1]

    solve = jax.jit(lambda start: maximize(ridge, start, jnp.full(2, -5.0), jnp.full(2, 1.0)))
    np.testing.assert_allclose(solve(jnp.array([0.7 + offset, 1.0])), [0.7, 1.0], atol=1e-12)
