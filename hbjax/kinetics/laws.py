"""Laws for how a rate constant depends on the conditions of an experiment, for a global fit.

Give `hb.fit` each trace's conditions as `covariates`, and give a law to any transition `(from, to)`, as in
`laws={(0, 1): hb.laws.Proportional("dose")}`.

- `Proportional`: to a concentration.
- `Arrhenius` and `Eyring`: in the temperature.
- `Bell`: in a force.
- `LogLinear`: exponential in any covariates.
- `Fixed` and `SameAs`: a known rate, and one that is tied to another. They need no covariates.

`Fit.coefficients` has the fitted coefficients, each with its transition at the end of its name, as in
`activation_energy_0_1`. A transition with no law has one `rate` in all conditions. Rates are per second, or
per frame if the traces have no frame time.

A list of laws for one transition multiplies them. Their constant factors then become one `prefactor`, unless
`Eyring`, `Fixed` or `SameAs` is among them and sets the scale. Fixed rates, ties and detailed balance hold
exactly at any covariates. For a law of any other form, give `hb.fit` a `model`.
"""

from __future__ import annotations

import abc
import math
import re
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, final

import equinox as eqx
import numpy as np

from hbjax.support.checks import check_quantity

__all__ = ["Arrhenius", "Bell", "Eyring", "Fixed", "LogLinear", "Proportional", "SameAs"]

ZERO_CELSIUS = 273.15
"""In kelvin."""

MIN_KELVIN = 130.0
"""A lower temperature is refused as one in degrees Celsius, unless its name says that it is in kelvin."""

GAS_CONSTANT = 8.314462618
"""In J / (mol K)."""

BOLTZMANN = 0.01380649
"""In pN nm / K."""

BOLTZMANN_OVER_PLANCK = 2.083661912e10
"""In 1 / (s K)."""

LEAST_AMOUNT = 1e-30
"""A concentration of zero counts as this, so that it has a logarithm."""

Jump = tuple[int, int]


class Feature(NamedTuple):
    """1, a covariate or its logarithm, divided by a temperature if one is named."""

    covariate: str = ""
    logarithm: bool = False
    temperature: str = ""

    def of(self, covariates: Mapping[str, Any]) -> Any:
        value = np.asarray(covariates[self.covariate] if self.covariate else 1.0, float)
        value = np.log(np.maximum(value, LEAST_AMOUNT)) if self.logarithm else value
        return value / np.asarray(covariates[self.temperature], float) if self.temperature else value


ONE = Feature()


class Term(NamedTuple):
    """A part of the logarithm of a rate: factor x coefficient x feature.

    Attributes:
        name: that of the coefficient. With none, the coefficient is 1.
        unit: its unit, in which "{time}" stands for that of time.
        logarithmic: whether it is the logarithm of the number that is reported.
    """

    feature: Feature
    factor: float = 1.0
    name: str = ""
    unit: str = ""
    logarithmic: bool = False


def constant(name: str, unit: str = "1/{time}") -> Term:
    """The rate at which all other terms are zero."""
    return Term(ONE, 1.0, name, unit, True)


def _check_name(name: Any, law: str) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f'{law} takes the name of a covariate, such as {law}("name"); got {name!r}.')
    return name


class AbstractLaw(eqx.Module):
    """The form of a law. Its coefficients are fitted, and `Fit.coefficients` has them."""

    @property
    @abc.abstractmethod
    def _terms(self) -> tuple[Term, ...]:
        """What it adds to the logarithm of the rate."""

    @property
    @abc.abstractmethod
    def _description(self) -> str:
        """For a summary."""

    @property
    def _domains(self) -> dict[str, Literal["amount", "temperature"]]:
        """The covariates that cannot take every value."""
        return {}


@final
class Proportional(AbstractLaw):
    """A rate that is proportional to a covariate, as that of binding is to a concentration.

    The rate is `k = rate_constant * c`, for the covariate `c`. The fitted coefficient is `rate_constant`, per
    second (or per frame, with no frame time) and per unit of `c`.

    Args:
        covariate: the name of a covariate that is never negative.
    """

    covariate: str = eqx.field(static=True)

    def __init__(self, covariate: str) -> None:
        self.covariate = _check_name(covariate, "Proportional")

    @property
    def _terms(self) -> tuple[Term, ...]:
        return constant("rate_constant", f"1/{{time}} per {self.covariate}"), Term(
            Feature(self.covariate, True)
        )

    @property
    def _description(self) -> str:
        return f"proportional to {self.covariate}"

    @property
    def _domains(self) -> dict[str, Literal["amount", "temperature"]]:
        return {self.covariate: "amount"}


@final
class Arrhenius(AbstractLaw):
    """A rate that depends on the temperature by the Arrhenius equation.

    The rate is `k = prefactor * exp(-activation_energy / (R * T))`. The fitted coefficients are `prefactor`,
    per second (or per frame, with no frame time), and `activation_energy`, in kJ/mol.

    Args:
        temperature: the name of the covariate `T`, in kelvin.
    """

    temperature: str = eqx.field(static=True)

    def __init__(self, temperature: str) -> None:
        self.temperature = _check_name(temperature, "Arrhenius")

    @property
    def _terms(self) -> tuple[Term, ...]:
        coldness = Feature(temperature=self.temperature)
        return constant("prefactor"), Term(coldness, -1000 / GAS_CONSTANT, "activation_energy", "kJ/mol")

    @property
    def _description(self) -> str:
        return f"Arrhenius in {self.temperature}"

    @property
    def _domains(self) -> dict[str, Literal["amount", "temperature"]]:
        return {self.temperature: "temperature"}


@final
class Eyring(AbstractLaw):
    """A rate that depends on the temperature by the Eyring equation of transition-state theory.

    The rate is `k = (k_B * T / h) * exp(entropy / R - enthalpy / (R * T))`, per second, so the traces need a
    frame time. The fitted coefficients are the `entropy` of activation, in J/(mol K), and the `enthalpy` of
    activation, in kJ/mol.

    Args:
        temperature: the name of the covariate `T`, in kelvin.
    """

    temperature: str = eqx.field(static=True)

    def __init__(self, temperature: str) -> None:
        self.temperature = _check_name(temperature, "Eyring")

    @property
    def _terms(self) -> tuple[Term, ...]:
        return (
            Term(ONE, 1 / GAS_CONSTANT, "entropy", "J/(mol K)"),
            Term(Feature(temperature=self.temperature), -1000 / GAS_CONSTANT, "enthalpy", "kJ/mol"),
            Term(ONE, math.log(BOLTZMANN_OVER_PLANCK)),
            Term(Feature(self.temperature, True)),
        )

    @property
    def _description(self) -> str:
        return f"Eyring in {self.temperature}"

    @property
    def _domains(self) -> dict[str, Literal["amount", "temperature"]]:
        return {self.temperature: "temperature"}


@final
class Bell(AbstractLaw):
    """A rate that depends on a force by Bell's model.

    The rate is `k = zero_force_rate * exp(F * distance / (k_B * T))`. The fitted coefficients are
    `zero_force_rate`, per second (or per frame, with no frame time), and the `distance` to the transition
    state, in nm, which is negative if force slows the transition.

    Args:
        force: the name of the covariate `F`, in pN.
        temperature: `T` in kelvin, or the name of a covariate that holds it.
    """

    force: str = eqx.field(static=True)
    temperature: float | str = eqx.field(static=True)

    def __init__(self, force: str, temperature: float | str = 298.15) -> None:
        self.force = _check_name(force, "Bell")
        named = isinstance(temperature, str)
        self.temperature = temperature if named else check_quantity("temperature", "in kelvin", temperature)
        if not named and float(temperature) < MIN_KELVIN:
            raise ValueError(
                f"Bell takes its temperature in kelvin, and {temperature:g} looks like degrees Celsius. Give "
                f"{float(temperature) + ZERO_CELSIUS:g}."
            )

    @property
    def _terms(self) -> tuple[Term, ...]:
        if isinstance(self.temperature, str):
            feature = Feature(self.force, temperature=self.temperature)
            factor = 1 / BOLTZMANN
        else:
            feature = Feature(self.force)
            factor = 1 / (BOLTZMANN * self.temperature)
        return constant("zero_force_rate"), Term(feature, factor, "distance", "nm")

    @property
    def _description(self) -> str:
        where = self.temperature if isinstance(self.temperature, str) else f"{self.temperature:g} K"
        return f"Bell in {self.force}, at {where}"

    @property
    def _domains(self) -> dict[str, Literal["amount", "temperature"]]:
        return {self.temperature: "temperature"} if isinstance(self.temperature, str) else {}


@final
class LogLinear(AbstractLaw):
    """A rate whose logarithm is linear in some covariates, such as a stimulus or a voltage.

    For `LogLinear("u", "v")` the rate is `k = rate * exp(slope_u * u + slope_v * v)`. The fitted coefficients
    are `rate`, per second (or per frame, with no frame time), and a `slope_NAME` for each covariate, per unit
    of that covariate.

    Args:
        *covariates: the names of one or more covariates, whose values may have either sign.
    """

    covariates: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *covariates: str) -> None:
        self.covariates = tuple(_check_name(name, "LogLinear") for name in covariates or [None])

    @property
    def _terms(self) -> tuple[Term, ...]:
        slopes = (Term(Feature(name), 1.0, f"slope_{name}", f"per {name}") for name in self.covariates)
        return constant("rate"), *slopes

    @property
    def _description(self) -> str:
        return f"log-linear in {', '.join(self.covariates)}"


@final
class Fixed(AbstractLaw):
    """A rate that is known, and so has no coefficient to fit.

    Args:
        rate: a positive rate per second, or per frame if the traces have no frame time. To forbid a
            transition, use a `Scheme`.
    """

    rate: float = eqx.field(static=True)

    def __init__(self, rate: float) -> None:
        self.rate = check_quantity("rate", "a fixed rate (to forbid a jump, use a scheme)", rate)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return (Term(ONE, math.log(self.rate)),)

    @property
    def _description(self) -> str:
        return f"fixed at {self.rate:g}"


@final
class SameAs(AbstractLaw):
    """A rate that is tied to that of another transition, whatever law that one has.

    The rate is `k = factor * k_other`. It has no coefficient of its own.

    Args:
        *jump: the other transition, from and to, as in `SameAs((1, 0))` or `SameAs(1, 0)`.
        factor: the ratio of this rate to the other.
    """

    jump: Jump = eqx.field(static=True)
    factor: float = eqx.field(static=True)

    def __init__(self, *jump: Any, factor: float = 1.0) -> None:
        self.jump = check_jump(jump[0] if len(jump) == 1 else jump)
        self.factor = check_quantity("factor", "the ratio of two rates", factor)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return (Term(ONE, math.log(self.factor)),)

    @property
    def _description(self) -> str:
        times = "" if self.factor == 1 else f"{self.factor:g} times "
        return f"{times}the rate of {self.jump[0]} to {self.jump[1]}"


def check_jump(jump: Any) -> Jump:
    """A pair of different states."""
    pair = np.asarray(jump)
    if pair.shape != (2,) or pair.dtype.kind not in "iu" or pair.min() < 0 or pair[0] == pair[1]:
        raise ValueError(f"A jump is a pair of different states, such as (0, 1) for 0 to 1; got {jump!r}.")
    return int(pair[0]), int(pair[1])


def check_kelvin(domains: Mapping[str, str], covariates: Mapping[str, Any]) -> None:
    """Refuse a temperature that looks like degrees Celsius, unless its name says that it is in kelvin."""
    for name, domain in domains.items():
        in_kelvin = re.search(r"(?i)[ _(\[](k|kelvin)[)\]]?$|^kelvin$", name)
        if domain == "temperature" and not in_kelvin and (least := np.nanmin(covariates[name])) < MIN_KELVIN:
            raise ValueError(
                f"The covariate {name!r} is a temperature in kelvin, but {least:g} looks like degrees "
                f"Celsius. Add {ZERO_CELSIUS}, or if it is that cold, call it '{name} (K)'."
            )


def check_domains(domains: Mapping[str, str], covariates: Mapping[str, Any]) -> None:
    """Refuse a value that a law has no meaning for. NaN passes."""
    for name, domain in domains.items():
        least = np.nanmin(covariates[name])
        if domain == "temperature" and least <= 0:
            raise ValueError(
                f"The covariate {name!r} is a temperature in kelvin, but it has the value {least:g}. If that "
                "is in degrees Celsius, add 273.15."
            )
        if least < 0:
            raise ValueError(
                f"A rate is proportional to the covariate {name!r}, so that cannot be negative, but it has "
                f"the value {least:g}. For a covariate of either sign, use hb.laws.LogLinear."
            )
