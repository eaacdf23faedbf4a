import jax
import jax.numpy as jnp
import numpy as np

from hbjax.numerics.implicit import at_optimum, follow_fixed_point, follow_maximum
from tests.oracles import approx


def test_a_fixed_point_has_the_derivatives_of_its_closed_form():
    """Heron's step for the square root, with coordinates in very different units."""
    sizes = np.array([1e-8, 1.0, 1e8])

    def root(a):
        def step(x, a):
            return sizes * (0.7 * x / sizes + 0.3 * a / jnp.roll(x / sizes, 1))

        return follow_fixed_point(step, sizes * jnp.sqrt(a), a)[2] / sizes[2]

    assert jax.jit(jax.grad(root))(4.0) == approx(1 / 4)
    assert jax.jit(jax.hessian(root))(4.0) == approx(-1 / 32)
    assert jax.jit(jax.jacrev(jax.jacfwd(jax.jacrev(root))))(4.0) == approx(3 / 256)


def test_a_fixed_point_does_not_move_along_a_flat_direction():
    def point(a):
        # The step sets the sum of the coordinates to a, and leaves their difference.
        return follow_fixed_point(lambda x, a: x + (a - jnp.sum(x)) / 2, jnp.array([1.0, 2.0]), a)

    assert jax.jit(jax.jacfwd(point))(3.0) == approx([0.5, 0.5], rel=1e-4)


def test_a_maximum_follows_its_limit_and_ignores_a_flat_direction():
    def objective(x, inputs):
        return (
            -((x[0] - inputs[0]) ** 2)
            - (x[1] - 2 * x[0] - inputs[0] ** 2) ** 2
            - (x[2] + x[3] - inputs[0]) ** 2
        )

    def box(x, inputs):
        return jnp.full(4, -jnp.inf), jnp.full(4, jnp.inf).at[0].set(inputs[1]), jnp.ones(4)

    def best(inputs):
        return follow_maximum(jax.grad(objective), box, jnp.array([1.0, 11, 1, 2]), inputs)

    slopes = jax.jit(jax.jacrev(best))(jnp.array([3.0, 1.0]))
    np.testing.assert_allclose(slopes, [[0, 1], [6, 2], [0.5, 0], [0.5, 0]], atol=1e-12)


def test_the_value_at_an_optimum_has_the_curvature_of_the_envelope():
    def conjugate(a):
        """The maximum of a x - exp(x), which is a ln a - a."""

        def objective(x, at, _):
            x = follow_fixed_point(lambda x, a: x + (a - jnp.exp(x)) / 4, x[None], at)[0]
            return lambda a: a * x - jnp.exp(x)

        return at_optimum(objective, a * jnp.log(a) - a, jnp.log(a), a)

    assert jax.jit(jax.grad(conjugate))(2.0) == approx(np.log(2))
    assert jax.jit(jax.hessian(conjugate))(2.0) == approx(1 / 2)
