"""The rates of the schemes that a search has fitted, kept beside its checkpoints."""

import dataclasses
from pathlib import Path

import numpy as np

from hbjax.fitting.checkpoint import FORMAT, VERSION, Checkpoint
from hbjax.kinetics.scheme import Scheme
from hbjax.kinetics.schemes import describe_jumps
from hbjax.support.files import hdf5


def _name(scheme: Scheme) -> str:
    return f"{scheme.levels} {describe_jumps(scheme)}"


@dataclasses.dataclass
class Memo:
    """Rates by the name of their scheme. With no `path`, nothing is kept."""

    path: Path | None = None
    rates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def beside(cls, checkpoint: Checkpoint | None, name: str) -> "Memo":
        """The one of this name that belongs to the checkpoint of a fit of the levels."""
        if checkpoint is None:
            return cls()
        own = Checkpoint(checkpoint.path.with_name(f"{name}-{checkpoint.path.name}"))
        return cls(own.path, own.read(lambda tree: dict(tree["rates"])) if own.exists else {})

    def get(self, scheme: Scheme) -> np.ndarray | None:
        """The scheme's rates, if it has been fitted."""
        return self.rates.get(_name(scheme))

    def update(self, fitted: dict[Scheme, np.ndarray]) -> None:
        """Keep these rates too."""
        if self.path is not None and any(self.get(scheme) is None for scheme in fitted):
            self.rates |= {_name(scheme): rates for scheme, rates in fitted.items()}
            hdf5.write_tree(self.path, {"format": FORMAT, "version": VERSION, "rates": self.rates}, True)
