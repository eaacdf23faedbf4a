"""A global fit with the other options: sampling, groups, populations, discovery, and parts of one's own."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hbjax as hb
from benchmarks import global_fits as simulated
from benchmarks.global_fits import holds
from benchmarks.truth import molecules
from hbjax.fitting.pipeline import fit_model
from hbjax.inference.objective import ChainObjective, ChainValues
from hbjax.inference.prior_maps import PathStatistics
from hbjax.kinetics.laws import AbstractLaw, Feature, Term, constant
from hbjax.model.options import Options, describe_model
from tests.global_fits.test_fits import BETWEEN, BINDING, DOSES, Binding, reloaded, titration
from tests.oracles import approx, precision

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32")]

LAWS = {"covariates": {"dose": DOSES}, "laws": BINDING}
BRIEF = {"effective_draws": 100}

# Two titrations, of which the second binds three times as fast and is released at the same rate.
BOTH = {"covariates": {"dose": np.tile(DOSES, 2)}, "laws": BINDING}
LABELS = ["slow"] * 30 + ["fast"] * 30


def two_kinds(factor=3):
    fast = titration(1, binding=lambda dose: 0.2 * factor * dose)
    return hb.Traces.from_list(titration().to_list() + fast.to_list(), 0.1)


@pytest.fixture(scope="module")
def fit():
    with precision("float32"):
        return hb.fit(titration(), 2, plain=True, **LAWS)


@pytest.fixture(scope="module")
def grouped():
    with precision("float32"):
        return hb.fit(two_kinds(), 2, groups=LABELS, plain=True, **BOTH)


def agree(refined, fit):
    """On clear data the variational answer is right, so sampling must give it too."""
    assert refined.converged
    pairs = [(refined.coefficients()[name], interval) for name, interval in fit.coefficients().items()]
    pairs += [(refined.levels(), fit.levels()), (refined.lifetimes(at=4.0), fit.lifetimes(at=4.0))]
    for sampled, expected in pairs:
        width = expected.upper - expected.lower
        known = np.isfinite(width)
        assert np.all((np.abs(sampled.value - expected.value) <= 0.3 * width) | ~known)
        assert np.all(
            (np.abs(np.log((sampled.upper - sampled.lower) / np.where(known, width, 1))) < 0.6) | ~known
        )


def test_a_refined_global_fit_agrees_on_clear_data_and_is_saved(fit, tmp_path):
    refined = fit.refine(**BRIEF)
    agree(refined, fit)
    assert refined.rates(at=30).value[0, 1] == approx(30 * refined.coefficients()["rate_constant_0_1"].value)
    assert np.allclose(refined.at(4).draws["rates"][..., 0, 1], 2 * refined.draws["rates"][..., 0, 1], 1e-3)
    assert holds(refined.trace_rates(), 0.6)[:, 1, 0].mean() > 0.8
    assert np.array_equal(reloaded(refined, tmp_path).rates(at=5).lower, refined.rates(at=5).lower)
    assert refined.decode(fit.traces, covariates={"dose": DOSES}).converged


def test_sampling_removes_the_bias_of_a_global_fit_whose_states_overlap():
    """The first of the simulations of `benchmarks.global_fits overlap`."""
    (_, ratios, _), (refined_held, refined_ratios, converged) = simulated.refined_coverage(range(3), **BRIEF)
    assert converged.all() and refined_held.mean() > 0.7
    assert np.all(refined_ratios[:, 2] > 1.05 * ratios[:, 2]) and np.all(ratios[:, 2] < 0.9)


def test_groups_get_coefficients_of_their_own(grouped, tmp_path):
    found = grouped.coefficients(confidence=0.99)
    assert grouped.converged and grouped.gradient_check.passed
    assert holds(found["rate_constant_0_1[slow]"], 0.2) and holds(found["rate_constant_0_1[fast]"], 0.6)
    ratio = grouped.at(1).contrast("fast", "slow", confidence=0.99)
    assert holds(ratio, np.array([[3, 3], [1, 1]])).all() and ratio.lower[0, 1] > 1
    by_group = [group.rates().value for group in grouped.at(5).groups.values()]
    assert np.allclose(grouped.rates(at=5).value, np.mean(by_group, 0))

    loaded = reloaded(grouped, tmp_path)
    hb.report(tmp_path / "report.html", loaded)
    again = loaded.decode(grouped.traces, groups=LABELS, covariates=BOTH["covariates"])
    assert again.elbo == approx(grouped.elbo, abs=0.1)
    fast = loaded.decode(grouped.traces.to_list()[30:], groups=LABELS[30:], covariates={"dose": DOSES})
    assert np.array_equal(fast.paths(), grouped.paths()[30:])


def test_groups_with_laws_are_refined(grouped):
    refined = grouped.refine(**BRIEF)
    agree(refined, grouped)
    assert holds(refined.contrast("fast", "slow", confidence=0.99), np.array([[3, 3], [1, 1]])).all()


def test_populations_are_told_from_the_conditions():
    mixture = hb.fit(two_kinds(8), 2, num_populations=2, plain=True, **BOTH)
    found = mixture.coefficients(confidence=0.99)
    assert mixture.converged and mixture.weights == approx([0.5, 0.5], abs=0.15)
    assert holds(found["rate_constant_0_1[0]"], 0.2) and holds(found["rate_constant_0_1[1]"], 1.6)
    dosed = BOTH["covariates"]["dose"] > 0
    assert np.mean((mixture.memberships.argmax(1) == np.repeat([0, 1], 30))[dosed]) > 0.9
    # Doses alone make no populations, though their rates differ eightfold.
    alike = hb.fit(two_kinds(1), 2, num_populations=2, plain=True, **BOTH)
    assert alike.weights.tolist() == [1, 0] and "only 1 population" in " ".join(alike.notes)


def test_groups_of_molecules_that_are_alike_are_fits_of_each_group():
    traces = two_kinds().to_list()[18:24] + two_kinds().to_list()[48:54]
    both = hb.fit(traces, 2, shared=True, groups=list("aaaaaabbbbbb"), share=(), plain=True)
    for group, own in zip(both.groups.values(), (traces[:6], traces[6:]), strict=True):
        alone = hb.fit(own, 2, shared=True, plain=True)
        assert np.allclose(group.rates().value, alone.rates().value, 0.04)
        assert group.levels().value == approx(alone.means, abs=0.5) and not group.rates().spread.any()


def test_a_discovery_finds_the_states_and_the_blur_under_a_law():
    found = hb.discover(titration(blur=True), **LAWS)
    assert found.best.num_states == 2 and found.best.prior.blur and found.best.prior.outliers is None
    coefficients = found.best.coefficients(confidence=0.99)
    assert holds(coefficients["rate_constant_0_1"], 0.2) and holds(coefficients["rate_1_0"], 0.6)


@pytest.mark.long
def test_a_discovery_finds_a_hidden_state_and_puts_the_law_on_its_jump():
    rng = np.random.default_rng(0)
    traces = []
    for dose in DOSES[6:]:
        rates = np.array([[0, 0.02 * dose, 0], [0.15, 0, 0.02], [0, 0.015, 0]])
        traces += molecules(rng, rates, [0.3, 0.7, 0.7], 0.05, [1500], blur=False)[0]
    found = hb.discover(traces, covariates={"dose": DOSES[6:]}, laws=BINDING)
    assert found.best.scheme.levels == (0, 1, 1)
    assert -found.best.rates(at=1.0).value[0, 0] == approx(0.02, rel=0.15)
    assert found.best.rates(at=3.0).value[0] == approx(3 * found.best.rates(at=1.0).value[0])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["module", "shared", "populations"])
def test_other_global_fits_are_refined(kind):
    if kind == "module":
        guess = Binding(jnp.zeros(2), jnp.zeros(()), jnp.zeros(()), hb.NormalGamma.around([700, 300], 20, 50))
        fit = hb.fit(titration(), 2, model=guess, covariates=DOSES, plain=True)
    elif kind == "shared":
        fit = hb.fit(titration(), 2, shared=True, plain=True, **LAWS)
    else:
        fit = hb.fit(two_kinds(8), 2, num_populations=2, plain=True, **BOTH)
    refined = fit.refine(**BRIEF)
    ours, theirs = refined.rates(at=4.0), fit.rates(at=4.0)
    assert refined.converged and holds(theirs, ours.value).all() and holds(ours, theirs.value).all()


class PowerLaw(AbstractLaw):
    """k = prefactor x c^order, which is a whole new law."""

    covariate: str = eqx.field(static=True)
    _description = "a power of the dose"

    @property
    def _terms(self):
        return constant("prefactor"), Term(Feature(self.covariate, logarithm=True), name="order")


def test_a_new_law_needs_no_edit_of_the_pipeline():
    doses = np.maximum(DOSES, 0.5)
    traces = titration(binding=lambda dose: 0.3 * np.sqrt(max(dose, 0.5)))
    found = hb.fit(
        traces, 2, covariates={"dose": doses}, laws={(0, 1): PowerLaw("dose")}, plain=True
    ).coefficients()
    assert holds(found["order_0_1"], 0.5) and found["order_0_1"].upper < 1


@jax.jit
def likelihoods(function, numbers, rows, frames):
    def log_likelihood(numbers, offsets, covariates, frames):
        prior = function.prior(numbers, type(rows)(covariates, offsets))
        logs = jax.scipy.stats.t.logpdf(
            frames.values[:, None], 5, prior.emission.level[None], prior.emission.noise[None]
        )
        chain = hb.chains.forward_backward(
            jnp.log(prior.initial.mean), jnp.log(prior.transition.mean), logs, frames.mask, frames.lengths
        )
        sums = hb.HMMStatistics(chain.marginals[0], chain.transition_counts, None)
        return chain.log_normalizer, (prior, sums)

    with_gradients = jax.vmap(jax.value_and_grad(log_likelihood, (0, 1), has_aux=True))
    (values, (priors, sums)), gradients = with_gradients(numbers, rows.offsets, rows.covariates, frames)
    return ChainValues(values, *gradients, priors, priors, PathStatistics(None, sums))


class StudentLikelihood(ChainObjective):
    """A whole new objective: the exact likelihood of molecules that are alike, with Student's noise."""

    has_posteriors = False

    def evaluate_chains(self, numbers, rows, statistics, num_steps):
        return likelihoods(self.priors.function, self.data.number(numbers), rows, self.frames)


def test_a_new_objective_needs_no_edit_of_the_pipeline():
    """It gets the optimiser, the covariance and the tables. SciPy maximises the same likelihood by itself."""
    rng = np.random.default_rng(0)
    doses = np.repeat([1.0, 4.0], 10)
    rates = np.broadcast_to(np.c_[0.03 * doses, np.full(20, 0.1)][:, None], (20, 128, 2))
    values = simulated.markov_paths(rng, rates) + 0.2 * rng.standard_t(5, (20, 128))
    options = Options(shared=True, covariates={"dose": doses}, laws=BINDING)
    traces, model, notes = describe_model(hb.Traces(values), 2, options)
    model = dataclasses.replace(model, objective=StudentLikelihood)
    fit = hb.Fit._of(fit_model(traces, model, options, lambda *_: None, notes))

    def loss(x):
        up, down = np.exp(x[0]) * doses, np.exp(x[1])
        leaving = -np.expm1(-up - down) / (up + down) * [up, down + 0 * up]
        weights = stats.t.pdf(values[..., None], 5, x[2:4], np.exp(x[4:6]))
        high, total = np.asarray(fit.prior.initial.mean[:, 1], float), 0.0
        for frame in weights.transpose(1, 2, 0):
            evidence = (1 - high) * frame[0] + high * frame[1]
            high = high * frame[1] / evidence
            high = high * (1 - leaving[1]) + (1 - high) * leaving[0]
            total += np.log(evidence).sum()
        return -total

    best = optimize.minimize(loss, [-3, -2, 0, 1, -1.5, -1.5])
    assert fit.converged and fit.elbo == approx(-best.fun, abs=0.05)
    hessian = optimize.approx_fprime(best.x, lambda x: optimize.approx_fprime(x, loss, 1e-4), 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))
    for number, interval in enumerate(fit.coefficients().values()):
        assert np.log(interval.value) == approx(best.x[number], abs=0.01)
        assert np.log(interval.upper / interval.value) == approx(1.96 * errors[number], rel=0.35)
    assert hb.export.rates(fit).rate.tolist() == approx(fit.rates().value[BETWEEN])
