import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbjax as hb
from tests.oracles import all_finite, assert_trees_close, simple_prior


def full_prior():
    moves = hb.Dirichlet([[5.0, 1, 0], [1, 5, 1], [0, 1, 8]])
    model = {"blur": True, "state_levels": [0, 1, 1], "outliers": hb.Outliers.around(0.5, 1.0)}
    return hb.HMMDistribution(hb.Dirichlet([1, 2, 3]), moves, simple_prior().emission, **model)


@pytest.mark.parametrize(
    "make",
    [
        full_prior,
        lambda: full_prior().per_trace(3),
        lambda: full_prior().transition,
        lambda: full_prior().emission,
        lambda: full_prior().outliers,
        lambda: {"prior": simple_prior(), "layer": eqx.nn.MLP(1, 2, 3, 1, key=jax.random.key(0)), "n": 3},
    ],
)
@pytest.mark.slow
def test_the_maps_are_inverses_and_any_parameters_are_proper(make):
    model, rng = make(), np.random.default_rng(0)
    parameters = hb.to_unconstrained(model)
    assert eqx.tree_equal(hb.from_unconstrained(parameters, model), model, rtol=1e-12)

    wild = jax.tree.map(lambda leaf: 5 * rng.normal(size=leaf.shape), parameters)
    other = hb.from_unconstrained(wild, model)
    assert jax.tree.structure(other) == jax.tree.structure(model)
    again = hb.from_unconstrained(hb.to_unconstrained(other), model)
    assert_trees_close(*eqx.filter((again, other), eqx.is_array))
    if isinstance(model, hb.HMMDistribution):
        assert all_finite(other.kl(model)) and np.all(other.kl(model) > 1)
        np.testing.assert_array_equal(other.transition.support, model.transition.support)
        np.testing.assert_array_equal(other.outliers.width, model.outliers.width)


def test_parameters_of_another_shape_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        hb.from_unconstrained(hb.to_unconstrained(simple_prior((0, 1, 2))), simple_prior())
    with pytest.raises(ValueError, match="do not fit"):
        hb.from_unconstrained(jnp.zeros(3), simple_prior())
