"""The laws as formulas, and every option that is refused before anything is fitted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants

import hbjax as hb
from hbjax.inference.law_map import StandardLaws
from hbjax.kinetics.rate_table import rate_table
from hbjax.results.dependence import LawSource
from tests.oracles import approx, simple_prior, two_levels

pytestmark = pytest.mark.usefixtures("float32")

laws = hb.laws
TRACES, DOSES = [two_levels(n) for n in range(4)], [1.0, 1, 2, 2]
BINDING = {(0, 1): laws.Proportional("dose")}


def table_of(given, size=2, balanced=False):
    return rate_table(given, np.ones((size, size), bool), detailed_balance=balanced, timed=True)


def rates_of(table, values, **covariates):
    return LawSource(table, np.array(values, float), None, None, None).rates_at(covariates)


def test_each_law_is_its_formula():
    warmth, at = constants.R * 300, {"c": 2.0, "T": 300.0, "F": 5.0}
    tilt = np.exp(5e-12 * 0.8e-9 / (constants.k * 300))
    eyring = constants.k * 300 / constants.h * np.exp(-60 / constants.R - 50e3 / warmth)
    for law, values, expected in [
        (laws.Proportional("c"), [np.log(3)], 6),
        (laws.Arrhenius("T"), [20, 50], np.exp(20 - 50e3 / warmth)),
        (laws.Eyring("T"), [-60, 50], eyring),
        (laws.Bell("F", 300), [np.log(3), 0.8], 3 * tilt),
        (laws.Bell("F", "T"), [np.log(3), 0.8], 3 * tilt),
        (laws.LogLinear("c", "F"), [1, 0.5, -0.1], np.exp(1.5)),
        (laws.Fixed(2.5), [], 2.5),
        (laws.SameAs(1, 0, factor=2), [], 14),
        ([laws.Proportional("c"), laws.Arrhenius("T")], [20, 50], 2 * np.exp(20 - 50e3 / warmth)),
        ([laws.SameAs((1, 0)), laws.Bell("F", 300)], [0.8], 7 * tilt),
    ]:
        found = rates_of(table_of({(0, 1): law}), [*values, np.log(7)], **at)
        assert [found[0, 1], found[1, 0]] == approx([expected, 7], rel=1e-8), law
    assert rates_of(table_of(BINDING), [3, 0], dose=0.0)[0, 1] == 0


def test_any_coefficients_that_balance_allows_are_balanced_at_any_covariates():
    given = {(0, 1): laws.Proportional("c"), (2, 1): laws.Proportional("c"), (3, 1): laws.Proportional("c")}
    given |= {(0, 2): laws.Arrhenius("T"), (2, 0): laws.Arrhenius("T"), (3, 0): laws.Fixed(2.0)}
    table, rng = table_of(given, 4, balanced=True), np.random.default_rng(0)
    covariates = {"c": rng.uniform(0, 9, 5), "T": rng.uniform(280, 320, 5)}
    standard = StandardLaws.of(table, covariates, np.full(5, 0.1))
    point = rng.normal(size=standard.directions.shape[1])
    rates = rates_of(table, standard.origin + standard.directions @ point, **covariates)
    for cycle in [0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]:
        forward, backward = (rates[:, cycle, np.roll(cycle, way)].prod(1) for way in (1, -1))
        assert forward == approx(backward, rel=1e-9)
    # The form that the fit works in gives the same rates, per frame.
    logs = np.einsum("ijf,nf->nij", standard.constant + standard.basis @ point, standard.features)
    assert (
        np.allclose(np.exp(logs)[:, table.jumps], 0.1 * rates[:, table.jumps])
        and len(point) == 12 - 1 - 3 + 1
    )


ONE_WAY = hb.Scheme(allowed=[[0, 1, 0], [0, 0, 1], [1, 0, 0]])
STEPS = np.tile(np.arange(100.0), (4, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": None}, "covariate 'dose', but there is none"),
        ({"covariates": {"Dose": DOSES}}, r"covariate 'dose'.* only \['Dose'\]"),
        ({"covariates": {"dose": [1, np.nan, 2, 3]}}, "'dose' is missing or infinite for trace 1"),
        ({"covariates": {"dose": [1, None, 2, 3]}}, "'dose' is missing or infinite for trace 1"),
        ({"covariates": {"dose": [2, 2, 2, 2]}}, "'dose' is constant"),
        ({"covariates": {"dose": 0 * STEPS + 2}}, "'dose' is constant"),
        ({"covariates": {"dose": [1, 2, 3]}}, "'dose' has 3 values, but there are 4 traces"),
        ({"covariates": {"dose": 1.0}}, "'dose' has one value"),
        ({"covariates": {"dose": list("abab")}}, "'dose' must be an array of numbers"),
        ({"covariates": {"dose": STEPS[:, :90]}}, r"'dose' has shape \(90,\) for trace 0"),
        (
            {"covariates": {"dose": np.where(STEPS == 7, np.nan, STEPS)}},
            "'dose' is missing .* frame 7 of trace 0",
        ),
        ({"covariates": {"dose": [1, -1, 2, 3]}}, "proportional to the covariate 'dose'.* -1"),
        (
            {"covariates": {"T": [0, 5, 9, 9]}, "laws": {(0, 1): laws.Arrhenius("T")}},
            "'T' is a temperature in kelvin",
        ),
        ({"laws": {(0, 1): laws.Eyring("dose")}}, "no frame time"),
        ({"laws": None}, "No law reads the covariates"),
        ({"laws": {(0, 2): laws.Fixed(1)}}, "0 to 2, but the states run from 0 to 1"),
        ({"laws": {(1, 1): laws.Fixed(1)}}, "pair of different states"),
        ({"laws": {(0, 1): laws.Proportional}}, "law for 0 to 1 must be from hb.laws"),
        ({"laws": {(0, 1): laws.SameAs(1, 0), (1, 0): laws.SameAs(0, 1)}}, "tied in a circle"),
        ({"laws": {(0, 1): [laws.Fixed(1), laws.SameAs(1, 0)]}}, "contradict"),
        ({"scheme": hb.Scheme.chain(3), "laws": {(0, 2): laws.Fixed(1)}}, "0 to 2, which the scheme forbids"),
        (
            {"scheme": hb.Scheme.chain(3), "laws": {(0, 1): laws.SameAs(2, 0)}},
            "tied to the jump 2 to 0, which",
        ),
        ({"scheme": ONE_WAY, "detailed_balance": True}, "has 0 to 1 alone"),
        ({"scheme": hb.Scheme(range(3)), "detailed_balance": True}, "balance as 'dose' changes"),
        ({"blur": "exakt"}, 'or "exact"'),
        ({"blur": "exact", "noise_shape": True}, "noise_shape does not apply"),
        ({"blur": "exact", "covariates": {"dose": STEPS}}, "must hold through each trace"),
        ({"prior": jax.tree.map(np.float32, simple_prior())}, "prior does not apply"),
        ({"dt": [0.1, 0.2]}, "one for each of the 4 traces"),
    ],
)
def test_a_mistake_is_named(options, message):
    size = options["scheme"].num_states if "scheme" in options else 2
    with pytest.raises((ValueError, TypeError), match=message):
        hb.fit(TRACES, size, plain=True, **{"covariates": {"dose": DOSES}, "laws": BINDING} | options)


class Scaled(eqx.Module):
    count: jax.Array

    def __call__(self, covariates):
        rows = hb.Dirichlet(self.count * jnp.log(covariates["dose"]) * jnp.ones((2, 2)))
        return eqx.tree_at(lambda prior: prior.transition, simple_prior(), rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": None}, "there are none"),
        ({"covariates": {"force": DOSES}}, "reads the covariate 'dose', but it is missing"),
        ({"covariates": {"dose": [3, 3, 3, 3]}}, "'dose' is constant"),
        ({"covariates": {"dose": [2, 3]}}, "'dose' has 2 values"),
        ({"covariates": {"dose": [2, 0.5, 3, 3]}}, r"no distribution for 1 trace \(1\), as at {'dose': 0.5}"),
        ({"laws": BINDING}, "laws does not apply"),
        ({"groups": DOSES}, "groups does not apply"),
        ({"model": Scaled}, "must be an instance"),
        ({"model": Scaled(2.0)}, "nothing to learn"),
    ],
)
def test_a_mistake_with_a_module_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.fit(
            TRACES,
            2,
            plain=True,
            **{"covariates": {"dose": [2, 2, 3, 3]}, "model": Scaled(jnp.ones(()))} | options,
        )


def test_an_ordinary_fit_has_no_coefficients(small_fit):
    assert small_fit.covariates is small_fit.reference is small_fit.module is None
    for attempt in (
        small_fit.coefficients,
        lambda: small_fit.rates(at={"dose": 1}),
        lambda: hb.plots.laws(small_fit),
    ):
        with pytest.raises(ValueError, match="Only a global fit"):
            attempt()


def test_states_that_last_under_two_frames_point_to_the_exact_blur(small_fit):
    rng = np.random.default_rng(0)
    brief = np.cumsum(rng.random((6, 100)) < 0.45, 1) % 2 + rng.normal(0, 0.05, (6, 100))
    assert 'blur="exact"' in " ".join(hb.fit(brief, 2, plain=True).notes) and "exact" not in " ".join(
        small_fit.notes
    )
