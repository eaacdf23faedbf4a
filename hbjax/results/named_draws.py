"""The draws of a refined fit under the names and in the units of its results, also for ArviZ."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hbjax.results.population import Population

_JUMPS = ["from_state", "to_state"]
_AXES = {"rates": _JUMPS, "rate_spreads": _JUMPS, "weights": []}
_EACH = "population_"


def draws_of(population: Population) -> dict[str, np.ndarray]:
    """Those of one population, as `[chains, draws, ...]`."""
    draws = population._draws
    assert draws is not None
    rates = population._drawn_rates / (population.dt or 1)
    with np.errstate(divide="ignore"):
        lifetimes = 1 / np.diagonal(rates, 0, -2, -1)
    return {
        "levels": draws.level,
        "level_spreads": draws.spread,
        "noises": draws.noise,
        "rates": np.where(np.eye(rates.shape[-1], dtype=bool), 0 - rates, rates),
        "rate_spreads": rates * draws.relative_rate_spread,
        "lifetimes": lifetimes,
        "occupancies": draws.occupancy,
        "weights": draws.weight,
    }


def named_draws(ensemble: Population, populations: Sequence[Population]) -> dict[str, np.ndarray]:
    """Those of the ensemble and, if there are several populations, theirs with one more axis."""
    named = {name: draws for name, draws in draws_of(ensemble).items() if name != "weights"}
    if len(populations) > 1:
        each = list(map(draws_of, populations))
        named |= {_EACH + name: np.stack([own[name] for own in each], 2) for name in each[0]}
    return named


def as_arviz(ensemble: Population, populations: Sequence[Population]) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` since."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError('to_arviz needs ArviZ. Install it with: pip install "hbjax[arviz]"') from error

    draws, dims = named_draws(ensemble, populations), {}
    for name, values in draws.items():
        axes = ["population"] if name.startswith(_EACH) else []
        axes += _AXES.get(name.removeprefix(_EACH), ["state", "channel"])
        dims[name] = axes[: values.ndim - 2]
    coords = {"population": [str(population.name) for population in populations]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=draws, dims=dims, coords=coords)
    return arviz.from_dict({"posterior": draws}, dims=dims, coords=coords)
