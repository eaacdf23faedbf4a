"""`hb.models`: standalone models. Each has a `fit` that returns a `Solution`, and pure `init` and `step`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hbjax.models import (
        bernoulli_mixture,
        block_model,
        brownian_mixture,
        epicentre,
        failing_components,
        gaussian_mixture,
        hmm,
        kmeans,
        lds,
        markov_chain,
        mixture,
        multivariate_normal,
        normal,
        potts,
        ppca,
        ppca_mixture,
        tree,
        tree_mixture,
    )

__all__ = [
    "bernoulli_mixture",
    "block_model",
    "brownian_mixture",
    "epicentre",
    "failing_components",
    "gaussian_mixture",
    "hmm",
    "kmeans",
    "lds",
    "markov_chain",
    "mixture",
    "multivariate_normal",
    "normal",
    "potts",
    "ppca",
    "ppca_mixture",
    "tree",
    "tree_mixture",
]


def _load(name: str) -> Any:
    """A model is imported when it is first used, so that nobody waits for the others."""
    if name not in __all__:
        raise AttributeError(f"module 'hbjax.models' has no attribute {name!r}")
    return importlib.import_module(f"hbjax.models.{name}")


if not TYPE_CHECKING:  # A type checker would accept any misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
