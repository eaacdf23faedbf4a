"""A fit's progress on the disk, so that an interrupted fit can go on."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.em import Position
from hbjax.fitting.design import Design
from hbjax.support.files import hdf5
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source

FORMAT, VERSION = "hbjax checkpoint", 1


@dataclasses.dataclass(frozen=True)
class Mark:
    """All that the rest of a search depends on.

    Attributes:
        stage: the population that is being added, from 0.
        refining: whether the search is over, and the final steps are running.
        counters: those of the loop that made the mark.
    """

    stage: int
    refining: bool
    counters: tuple[int, ...]
    position: Position
    history: list[float]
    notes: list[str]
    random_state: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One fit's file. Its name is a digest of the data and the options, so no other fit can pick it up."""

    path: Path

    @classmethod
    def of(cls, folder: PathLike, traces: Traces, design: Design, effort: Any, *arrays: Any) -> "Checkpoint":
        place = Path(folder).expanduser()
        if place.exists() and not place.is_dir():
            raise NotADirectoryError(
                f"checkpoint must be a folder, but {place} is a file. Choose another name."
            )
        place.mkdir(parents=True, exist_ok=True)
        model = {**vars(design), "scheme": design.state_levels, "groups": None}
        owner = design.groups and design.groups.owner
        digest = hashlib.sha256(repr((model, effort, [part is None for part in arrays])).encode())
        for leaf in map(
            np.asarray,
            jax.tree.leaves((traces.values, traces.mask, traces.lengths, design.allowed, owner, arrays)),
        ):
            digest.update(repr((leaf.shape, leaf.dtype.name)).encode() + leaf.tobytes())
        return cls(place / f"k{design.num_states}-{digest.hexdigest()[:20]}.h5")

    def save(self, mark: Mark) -> None:
        arrays = hdf5.numbered(jax.tree.leaves(mark.position))
        small = json.dumps({name: value for name, value in vars(mark).items() if name != "position"})
        hdf5.write_tree(
            self.path, {"format": FORMAT, "version": VERSION, "mark": [small], "position": arrays}, True
        )

    def load(self, like: Position) -> Mark:
        source = Source(self.path)
        try:
            with hdf5.opened(source) as file:
                tree = hdf5.read_tree(source, file)
                if (tree["format"], tree["version"]) != (FORMAT, VERSION):
                    raise FileError(source, "another version of hbjax made this checkpoint.")
                leaves = hdf5.in_order(tree["position"])
                position = jax.device_put(jax.tree.unflatten(jax.tree.structure(like), leaves))
                return Mark(position=position, **json.loads(tree["mark"][0]))
        except FileError as error:
            raise FileError(f"{error} Or delete it, to start this fit again.") from error
