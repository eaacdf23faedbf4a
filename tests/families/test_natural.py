"""What autodiff supplies to a family, against the closed forms of the Normal-Gamma."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special

import hbjax as hb
from hbjax.numerics.trees import take
from tests.oracles import approx, assert_trees_close


class Gaussian(hb.AbstractNaturalFamily):
    """The Normal-Gamma in its natural parameters: beta, a, beta m and b + beta m^2 / 2."""

    count: jax.Array
    shape: jax.Array
    first: jax.Array
    second: jax.Array
    signed = ("first",)

    def sufficient_statistics(self, x):
        return 1, 0.5, x, x**2 / 2

    def log_base_measure(self, x):
        return -np.log(2 * np.pi) / 2

    def log_partition(self):
        rate = self.second - self.first**2 / self.count / 2
        return gammaln(self.shape) - self.shape * jnp.log(rate) - jnp.log(self.count) / 2


class Categorical(hb.AbstractNaturalFamily):
    """A field with an axis of its own, beside one without."""

    first: jax.Array
    others: jax.Array

    def sufficient_statistics(self, x):
        return x == 0, jnp.stack([x == 1, x == 2], -1)

    def log_partition(self):
        total = self.first + jnp.sum(self.others, -1)
        return gammaln(self.first) + jnp.sum(gammaln(self.others), -1) - gammaln(total)


class Waiting(hb.AbstractNaturalFamily):
    shape: jax.Array
    rate: jax.Array

    def sufficient_statistics(self, x):
        return 1, x

    def log_partition(self):
        return gammaln(self.shape) - self.shape * jnp.log(self.rate)


def natural(family):
    m, beta, a, b = jax.tree.leaves(family)
    return Gaussian(beta, a, beta * m, b + beta * m**2 / 2)


def normal_gammas(seed, size=6):
    rng = np.random.default_rng(seed)
    return hb.NormalGamma(rng.normal(size=size) / 2 - 1, *rng.uniform(2, 9, (3, size)))


def test_expectations_divergences_and_evidence():
    x = jnp.linspace(-2, 1, 5)[:, None]

    @jax.jit
    def results(q, p):
        statistics = q.collect(jax.tree.map(lambda term: term.sum(0), q.statistics(x)))
        return q.expected_log_weights(x), q.kl(p), q.log_marginal(statistics), q.update(statistics).kl(q)

    pair = normal_gammas(0), normal_gammas(1)
    assert_trees_close(results(*map(natural, pair)), results(*pair))


def test_a_field_may_have_axes_of_its_own():
    q, p = np.random.default_rng(0).uniform(0.5, 5, (2, 4, 3))
    x = jnp.arange(3.0)[:, None]
    results = jax.jit(lambda q, p: (q.expected_log_weights(x), q.kl(p), hb.to_unconstrained(q)))
    found = results(Categorical(q[:, 0], q[:, 1:]), Categorical(p[:, 0], p[:, 1:]))
    assert_trees_close(found[:2], results(hb.Dirichlet(q), hb.Dirichlet(p))[:2])
    assert_trees_close(hb.from_unconstrained(found[2], Categorical(p[:, 0], p[:, 1:])), (q[:, 0], q[:, 1:]))


@pytest.mark.slow
def test_the_newton_m_step_and_the_fisher_norm():
    posteriors, weights = normal_gammas(2), jnp.arange(1.0, 7) / 21

    @jax.jit
    def solve(posteriors):
        space, start = posteriors.prior_space(), take(posteriors, 0)
        x = space.encode(start)
        slope = jax.grad(lambda x: take(posteriors, 1).kl(space.decode(x)))(x)
        return space.match(posteriors, weights), space.fisher_norm(x, slope)

    best, norm = solve(posteriors)
    assert_trees_close(solve(natural(posteriors)), (natural(best), norm), 1e-7)


@pytest.mark.parametrize("size", [0.1, 3, 30, 1e3, 1e4, 1e6])
def test_float32_holds_from_weak_priors_to_the_cap(size, float32):
    prior, added = Waiting(np.float32(size), np.float32(2 * size)), (np.float32(40), np.float32(64))
    posterior = prior.update(added)
    (a, b), (c, d) = (np.array(jax.tree.leaves(family), np.float64) for family in (prior, posterior))
    evidence = special.gammaln(c) - c * np.log(d) - special.gammaln(a) + a * np.log(b)
    divergence = (c - a) * (special.psi(c) - np.log(d)) - (d - b) * c / d - evidence
    assert jax.jit(Waiting.log_marginal)(prior, added) == approx(evidence, abs=5e-4)
    assert jax.jit(Waiting.kl)(posterior, prior) == approx(divergence, abs=5e-4)


def test_mistakes_in_a_family_are_named():
    class Short(Waiting):
        def sufficient_statistics(self, x):
            return x

    class SignedCount(Waiting):
        signed = ("shape",)

    one = jnp.ones(2)
    for error, message, attempt in [
        (TypeError, "arrays of floats", lambda: Waiting(1, 2)),
        (ValueError, "share their leading axes", lambda: Waiting(one, jnp.ones(3))),
        (ValueError, "one entry for each", lambda: Short(one, one).statistics(one)),
        (ValueError, "pseudo-count", lambda: SignedCount(one, one).prior_space()),
        (ValueError, "no tied form", lambda: Waiting(one, one).prior_space(tied=True)),
        (NotImplementedError, "sample and emit", lambda: Waiting(one, one).sample(jax.random.key(0))),
    ]:
        with pytest.raises(error, match=message):
            attempt()
