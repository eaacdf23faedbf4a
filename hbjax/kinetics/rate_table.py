"""The laws of all jumps as one linear map: from coefficients and features to the logarithms of the rates."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from hbjax.kinetics.laws import (
    ONE,
    AbstractLaw,
    Eyring,
    Feature,
    Fixed,
    Jump,
    SameAs,
    Term,
    check_jump,
    constant,
)

Laws = Mapping[Jump, Any]
"""For some jumps a law, or a list of laws to multiply."""

Allowed = Bool[np.ndarray, "states states"]


@dataclasses.dataclass(frozen=True, eq=False)
class RateTable:
    """ln rates = (given + effects . coefficients) . features, per second or else per frame.

    Attributes:
        features: the functions of the covariates. The first is 1.
        given, effects: as above.
        jumps: true for those that exist.
        terms: that of each coefficient, with its full name.
        origin, directions: detailed balance keeps the coefficients to origin + directions . z, for any z.
        domains: the covariates that are amounts or temperatures.
        description: a line for each law.
        num_units: if the states count the high ones among identical units, how many units there are.
    """

    features: tuple[Feature, ...]
    given: Float[np.ndarray, "states states features"]
    effects: Float[np.ndarray, "states states features coefficients"]
    jumps: Allowed
    terms: tuple[Term, ...]
    origin: Float[np.ndarray, " coefficients"]
    directions: Float[np.ndarray, "coefficients free"]
    domains: dict[str, str]
    description: tuple[str, ...]
    num_units: int | None = None

    @property
    def covariates(self) -> list[str]:
        """The names of those that the laws read."""
        names = (name for feature in self.features for name in (feature.covariate, feature.temperature))
        return list(dict.fromkeys(filter(None, names)))

    def features_at(self, covariates: Mapping[str, Any]) -> Float[np.ndarray, "*rows features"]:
        return np.stack(np.broadcast_arrays(*(feature.of(covariates) for feature in self.features)), -1)

    def for_units(self, count: int) -> "RateTable":
        """From the table of one unit with two states, that of the number of high units among `count`.

        The coefficients stay those of one unit. Any low unit may go up, and any high one down.
        """
        size = count + 1
        given = np.zeros((size, size, *self.given.shape[2:]))
        effects = np.zeros((size, size, *self.effects.shape[2:]))
        lower = np.arange(count)
        upper = lower + 1
        for jump, rows, num_ways in ((0, 1), (lower, upper), count - lower), ((1, 0), (upper, lower), upper):
            given[rows] = self.given[jump]
            given[*rows, 0] += np.log(num_ways)
            effects[rows] = self.effects[jump]
        jumps = np.abs(np.subtract.outer(range(size), range(size))) == 1
        line = f"{count} identical and independent channel{'s' * (count > 1)}, with the coefficients of one"
        return dataclasses.replace(
            self,
            given=given,
            effects=effects,
            jumps=jumps,
            description=(line, *self.description),
            num_units=count,
        )


def _words(jump: Jump) -> str:
    return f"{jump[0]} to {jump[1]}"


def _check_exists(jump: Jump, allowed: Allowed, subject: str) -> None:
    if max(jump) >= len(allowed):
        raise ValueError(
            f"{subject} the jump {_words(jump)}, but the states run from 0 to {len(allowed) - 1}."
        )
    if not allowed[jump]:
        raise ValueError(
            f"{subject} the jump {_words(jump)}, which the scheme forbids. Allow it, or drop the law."
        )


def as_list(laws: Any) -> list:
    """The laws of one jump, which may be given as one law or as a list."""
    return list(laws) if isinstance(laws, list | tuple) else [laws]


def _checked(laws: Any, allowed: Allowed) -> dict[Jump, list[AbstractLaw]]:
    if not isinstance(laws, Mapping):
        raise TypeError(
            f'laws must be a dict, such as {{(0, 1): hb.laws.Proportional("dose")}}; got {laws!r}.'
        )
    by_jump = {}
    for key, given in laws.items():
        jump = check_jump(key)
        listed = as_list(given)
        _check_exists(jump, allowed, "There is a law for")
        if not listed or not all(isinstance(law, AbstractLaw) for law in listed):
            raise TypeError(
                f'The law for {_words(jump)} must be from hb.laws, such as hb.laws.Proportional("dose"), or '
                f"a list of them; got {given!r}."
            )
        if (
            len(set(listed)) < len(listed)
            or sum(isinstance(law, Fixed | SameAs | Eyring) for law in listed) > 1
        ):
            raise ValueError(f"The laws for {_words(jump)} repeat or contradict each other. Drop one.")
        for law in listed:
            if isinstance(law, SameAs):
                _check_exists(law.jump, allowed, f"The rate of {_words(jump)} is tied to")
        by_jump[jump] = listed
    return by_jump


def _terms(laws: list[AbstractLaw]) -> list[Term]:
    """Those of a product, which has at most one free constant."""
    if len(laws) <= 1:
        return list(laws[0]._terms) if laws else [constant("rate")]
    terms = [term for law in laws for term in law._terms if not term.logarithmic]
    has_constant = any(isinstance(law, Fixed | SameAs | Eyring) for law in laws)
    amounts = "".join(f" per {term.feature.covariate}" for term in terms if term.feature.logarithm)
    return terms if has_constant else [constant("prefactor", "1/{time}" + amounts), *terms]


def _tied_to(jump: Jump, laws: dict[Jump, list[AbstractLaw]]) -> list[Jump]:
    """The jump, the one that it is tied to, and so on."""
    path = [jump]
    while ties := [law.jump for law in laws.get(path[-1], ()) if isinstance(law, SameAs)]:
        if ties[0] in path:
            circle = ", ".join(map(_words, path))
            raise ValueError(f"The rates of {circle} are tied in a circle. Leave one of them free.")
        path += ties
    return path


def _cycles(jumps: Allowed) -> Iterator[Float[np.ndarray, "states states"]]:
    """A basis of the flows around cycles, as antisymmetric matrices."""
    if (one_way := jumps & ~jumps.T).any():
        raise ValueError(
            "Detailed balance needs the reverse of every jump, but the scheme has "
            f"{_words(np.argwhere(one_way)[0])} alone. Allow its reverse, or drop detailed_balance."
        )
    links = np.argwhere(np.triu(jumps))
    identity = np.eye(len(jumps))
    for around in (
        scipy.linalg.null_space((identity[links[:, 0]] - identity[links[:, 1]]).T).T if len(links) else ()
    ):
        flow = np.zeros(jumps.shape)
        flow[*links.T] = around
        yield flow - flow.T


def _balanced(table: RateTable) -> RateTable:
    """With only those coefficients for which the rates around each cycle multiply to the same both ways."""
    flows = np.reshape(list(_cycles(table.jumps)), (-1, *table.jumps.shape))
    if not len(flows):
        return table
    system = np.einsum("nij,ijfc->nfc", flows, table.effects).reshape(len(flows) * len(table.features), -1)
    target = -np.einsum("nij,ijf->nf", flows, table.given)
    sizes = np.abs([term.factor for term in table.terms])
    system = np.where(np.abs(system / sizes) < 1e-9, 0, system / sizes)
    origin = np.linalg.lstsq(system, target.ravel(), 1e-9)[0]
    directions = scipy.linalg.null_space(system, 1e-9)
    unmet = np.abs(system @ origin - target.ravel()).reshape(target.shape).max(0) > 1e-6
    decided = np.abs(directions).max(1, initial=0) < 1e-9
    # A law on one jump of a cycle would be left with no slope at all.
    features = [*itertools.compress(table.features, unmet)]
    features += [term.feature for term in itertools.compress(table.terms, decided) if term.feature != ONE]
    if features:
        name = features[-1].covariate or features[-1].temperature
        cause = (
            f"as {name!r} changes. Give another jump of the cycle a law in it, as a second binding step would"
            if name
            else "with these fixed and tied rates. Leave one rate of each cycle free"
        )
        raise ValueError(f"The rates around a cycle cannot stay in detailed balance {cause}.")
    return dataclasses.replace(table, origin=origin / sizes, directions=directions / sizes[:, None])


def rate_table(laws: Laws | None, allowed: Allowed, *, detailed_balance: bool, timed: bool) -> RateTable:
    """From the options of `hb.fit`. A jump with no law has one rate in all conditions."""
    jumps = allowed & ~np.eye(len(allowed), dtype=bool)
    by_jump = _checked({} if laws is None else laws, jumps)
    every = [law for listed in by_jump.values() for law in listed]
    if not timed and any(isinstance(law, Eyring) for law in every):
        raise ValueError("Eyring's law gives a rate per second, but the traces have no frame time. Set dt.")
    terms_of = {(i, j): _terms(by_jump.get((i, j), [])) for i, j in np.argwhere(jumps).tolist()}
    features = list(dict.fromkeys([ONE, *(term.feature for terms in terms_of.values() for term in terms)]))
    named = [(jump, term) for jump, terms in terms_of.items() for term in terms if term.name]
    given = np.zeros((*jumps.shape, len(features)))
    effects = np.zeros((*given.shape, len(named)))
    for jump in terms_of:
        for source in _tied_to(jump, by_jump):
            for term in terms_of[source]:
                place = (*jump, features.index(term.feature))
                if term.name:
                    effects[*place, named.index((source, term))] += term.factor
                else:
                    given[place] += term.factor

    terms: list[Term] = []
    for (i, j), term in named:
        name = f"{term.name}_{i}_{j}"
        while name in (earlier.name for earlier in terms):  # As for two forces on one jump.
            name += "'"
        terms.append(term._replace(name=name, unit=term.unit.replace("{time}", "s" if timed else "frame")))
    domains = dict(sorted((item for law in every for item in law._domains.items()), key=lambda item: item[1]))
    lines = [
        f"{_words(jump)}: {' and '.join(law._description for law in by_jump[jump])}"
        for jump in sorted(by_jump)
    ]
    lines += ["detailed balance around every cycle"] if detailed_balance else []
    table = RateTable(
        tuple(features),
        given,
        effects,
        jumps,
        tuple(terms),
        np.zeros(len(terms)),
        np.eye(len(terms)),
        dict(domains),
        tuple(lines),
    )
    return _balanced(table) if detailed_balance else table
