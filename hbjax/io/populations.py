"""The populations of a `Fit` and what a refined one adds, as trees of arrays, and back."""

import dataclasses
import json
from collections.abc import Hashable
from typing import Any

import numpy as np

from hbjax.results import Convergence, Population, States
from hbjax.results.draws import Draws, Sampling
from hbjax.results.errors import Errors
from hbjax.results.intervals import LevelRange
from hbjax.results.population import LawRates
from hbjax.results.profiles import Profiles
from hbjax.results.quantiles import SCORES, Quantiles
from hbjax.results.spreads import Spreads
from hbjax.results.states import Measures
from hbjax.support.files.hdf5 import Tree


def require(agree: Any, what: str) -> None:
    if not agree:
        raise ValueError(f"its {what} do not fit together")


def _encode_label(label: Hashable) -> str:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, tuple):
            return list(map(plain, value))
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError(f"The group label {label!r} cannot be saved. Use text, numbers, or tuples of those.")

    return json.dumps(plain(label))


def _decode_label(value: Any) -> Hashable:
    return tuple(map(_decode_label, value)) if isinstance(value, list) else value


def _encode_errors(errors: Errors) -> Tree:
    return {
        "model": errors.model._asdict(),
        "sample": errors.sample._asdict(),
        "freedom": float(errors.freedom),
        "replicates": errors.replicates and errors.replicates._asdict(),
        "replicate_freedom": float(errors.replicate_freedom),
    }


def _decode_errors(tree: Tree) -> Errors:
    replicates = Measures(**tree["replicates"]) if "replicates" in tree else None
    model, sample = Measures(**tree["model"]), Measures(**tree["sample"])
    return Errors(model, sample, float(tree["freedom"]), replicates, float(tree.get("replicate_freedom", 0)))


def with_profiles(record: Any) -> Tree:
    """A named tuple that may hold `profiles`."""
    return record._asdict() | {"profiles": record.profiles and record.profiles._asdict()}


def read_profiles(tree: Tree) -> Tree:
    """The inverse of `with_profiles`, as the tuple's arguments."""
    return tree | {"profiles": Profiles(**tree["profiles"]) if "profiles" in tree else None}


def encode_population(population: Population) -> Tree:
    spreads = population._spreads
    return {
        "name": _encode_label(population.name),
        "weight": population.weight,
        "states": vars(population.states),
        "errors": population._errors and _encode_errors(population._errors),
        "spreads": spreads and {name: quantiles.table for name, quantiles in spreads._asdict().items()},
        "draws": population._draws and population._draws._asdict(),
        "rates": population._rates and with_profiles(population._rates),
        "dt": population.dt,
    }


def _quantiles(table: np.ndarray, shape: tuple[int, ...]) -> Quantiles:
    require(table.shape == (len(SCORES), *shape), "quantiles")
    return Quantiles(table)


def decode_population(tree: Tree, dt: float | None, allowed: np.ndarray, limits: LevelRange) -> Population:
    shapes = [tree["states"][field.name].shape for field in dataclasses.fields(States)]
    level = (len(allowed), *limits.lowest.shape)
    require(shapes == [level, level, level, level[:1], allowed.shape, allowed.shape], "states")
    spreads, draws = tree.get("spreads"), Draws(**tree["draws"]) if "draws" in tree else None
    if draws is not None:
        require(
            [part.shape for part in draws] == [draws.weight.shape + shape for shape in (*shapes, ())], "draws"
        )
    rates = LawRates(**read_profiles(tree["rates"])) if "rates" in tree else None
    require(all(part.shape == allowed.shape for part in (rates or ())[:3]), "rates and states")
    return Population(
        _decode_label(json.loads(tree["name"])),
        float(tree["weight"]),
        States(**tree["states"]),
        float(tree["dt"]) if "dt" in tree else dt,
        _decode_errors(tree["errors"]) if "errors" in tree else None,
        allowed,
        limits,
        Spreads(_quantiles(spreads["level"], level), _quantiles(spreads["relative_rate"], allowed.shape))
        if spreads
        else None,
        draws,
        rates,
    )


def encode_sampling(sampling: Sampling) -> Tree:
    convergence = sampling.convergence
    return vars(convergence) | {
        "results": list(convergence.r_hat),
        "r_hat": np.array(list(convergence.r_hat.values())),
        "effective_draws": np.array(list(convergence.effective_draws.values())),
        "levels": sampling.levels.table,
        "rates": sampling.rates.table,
    }


def decode_sampling(tree: Tree, num_traces: int, states: States) -> Sampling:
    r_hat, effective = (
        dict(zip(tree["results"], tree[name].tolist(), strict=True)) for name in ("r_hat", "effective_draws")
    )
    return Sampling(
        Convergence(r_hat, effective, *(int(tree[name]) for name in ("wanted", "num_chains", "num_sweeps"))),
        _quantiles(tree["levels"], (num_traces, *states.level.shape)),
        _quantiles(tree["rates"], (num_traces, *states.transition_matrix.shape)),
    )
