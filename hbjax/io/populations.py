"""The populations of a `Fit` and what a refined one adds, as trees of arrays, and back."""

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from hbjax.results import Convergence, Population, States
from hbjax.results.convergence import LAXEST_R_HAT
from hbjax.results.draws import SCORES, Draws, Quantiles, Sampling, Spreads
from hbjax.results.errors import Errors, LevelRange, Profiles
from hbjax.results.population import LawRates
from hbjax.results.states import Measures
from hbjax.support.files.hdf5 import Tree
from hbjax.support.notes import Note, NoteKind

_KINDS_BEFORE_VERSION_4: tuple[tuple[str, NoteKind], ...] = (
    ("Refined by sampling", "sampling"),
    ("The chains have not converged", "not converged"),
    ("had not converged when its steps ran out", "not converged"),
    ("The bound is not finite", "not converged"),
    ("The bound fell", "not converged"),
    ("In short traces their rates can then be too low", "overlap"),
    ("The intervals are in doubt", "uncertain intervals"),
    ("No spread detected", "no spread"),
    ("Clean-up: ", "corrections"),
    ("as a dark acceptor gives", "acceptor blinks"),
    ("where donor + acceptor is 0 or less", "no light"),
    ("where FRET is outside", "out of range"),
    ("These traces look raw", "looks raw"),
)
"""Older files hold only the words of a note. These migrate the notes whose kind any code asks for."""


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


def _with_ensemble_matrix(tree: Tree) -> Tree:
    """Before version 5 there is only the mean over molecules, which then stays the source of the rates."""
    return {"ensemble_matrix": tree["transition_matrix"]} | tree


def encode_errors(errors: Errors) -> Tree:
    """The errors of a population's measures, or of a global fit's numbers."""
    fields = {
        name: part._asdict() if hasattr(part, "_asdict") else part for name, part in errors._asdict().items()
    }
    return fields | {"freedom": float(errors.freedom), "replicate_freedom": float(errors.replicate_freedom)}


def decode_errors(tree: Tree) -> Errors:
    fields: dict[str, Any] = {
        name: Measures(**_with_ensemble_matrix(part)) if isinstance(part, dict) else part
        for name, part in read_profiles(tree).items()
    }
    return Errors(**fields)


def encode_notes(notes: Sequence[Note]) -> Tree:
    """The notes as text for anyone who opens the file, and in their parts for hbjax."""
    parts = [json.dumps([note.kind, note.statement, note.remedy]) for note in notes]
    return {"notes": list(map(str, notes)), "note_parts": parts}


def decode_notes(tree: Tree) -> tuple[Note, ...]:
    """The notes of a file of any version."""
    if "note_parts" in tree:
        return tuple(Note(*json.loads(parts)) for parts in tree["note_parts"])
    kinds = ((kind for words, kind in _KINDS_BEFORE_VERSION_4 if words in text) for text in tree["notes"])
    return tuple(Note(next(kind, "unknown"), text) for kind, text in zip(kinds, tree["notes"], strict=True))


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
        "errors": population._errors and encode_errors(population._errors),
        "spreads": spreads and {name: quantiles.table for name, quantiles in spreads._asdict().items()},
        "draws": population._draws and population._draws._asdict(),
        "rates": population._rates and with_profiles(population._rates),
        "dt": population.dt,
    }


def _quantiles(table: np.ndarray, shape: tuple[int, ...]) -> Quantiles:
    require(table.shape == (len(SCORES), *shape), "quantiles")
    return Quantiles(table)


def decode_population(
    tree: Tree, dt: float | None, allowed: np.ndarray, levels: np.ndarray, limits: LevelRange
) -> Population:
    states = States(**_with_ensemble_matrix(tree["states"]))
    shapes = [part.shape for part in vars(states).values()]
    level = (len(allowed), *limits.lowest.shape)
    require(shapes == [level, level, level, level[:1], *[allowed.shape] * 3], "states")
    spreads = tree.get("spreads")
    draws = Draws(**_with_ensemble_matrix(tree["draws"])) if "draws" in tree else None
    if draws is not None:
        require(
            [part.shape for part in draws] == [draws.weight.shape + shape for shape in (*shapes, ())], "draws"
        )
    rates = LawRates(**read_profiles(tree["rates"])) if "rates" in tree else None
    require(all(part.shape == allowed.shape for part in (rates or ())[:3]), "rates and states")
    return Population(
        _decode_label(json.loads(tree["name"])),
        float(tree["weight"]),
        states,
        float(tree["dt"]) if "dt" in tree else dt,
        decode_errors(tree["errors"]) if "errors" in tree else None,
        allowed,
        levels,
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
        "tail_draws": np.array(list(convergence.tail_draws.values())) if convergence.tail_draws else None,
        "levels": sampling.levels.table,
        "rates": sampling.rates.table,
    }


def decode_sampling(tree: Tree, num_traces: int, states: States) -> Sampling:
    by_result: dict[str, Any] = {
        name: dict(zip(tree["results"], tree[name].tolist(), strict=True))
        for name in ("r_hat", "effective_draws", "tail_draws")
        if name in tree
    }
    effort: dict[str, Any] = {name: int(tree[name]) for name in ("wanted", "num_chains", "num_sweeps")}
    effort["max_r_hat"] = float(tree.get("max_r_hat", LAXEST_R_HAT))  # Before version 4 that one applied.
    return Sampling(
        Convergence(**by_result, **effort),
        _quantiles(tree["levels"], (num_traces, *states.level.shape)),
        _quantiles(tree["rates"], (num_traces, *states.transition_matrix.shape)),
    )
