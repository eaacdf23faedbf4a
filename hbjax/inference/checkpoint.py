"""A fit's progress on the disk, so that an interrupted fit can go on."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Position
from hbjax.model.description import Model
from hbjax.numerics.ragged import Ragged
from hbjax.numerics.trees import take_on_host
from hbjax.support.files import hdf5
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source

FORMAT, VERSION = "hbjax checkpoint", 1


def describe_fit(model: Model) -> dict[str, Any]:
    """What tells one model's checkpoint from another's. The keys are part of the format."""
    later = {"exposure": model.blur_fields["exposure"], "clipping": model.clipping}
    return {
        "num_states": model.num_states,
        "family": model.family,
        "model": model.kind,
        "tied": model.tied,
        "blur": model.blur,
        "outliers": model.outliers,
        "scheme": model.state_levels,
        "copies": model.copies,
        "groups": None,
        "share": model.share,
    } | {name: value for name, value in later.items() if value not in (None, 1)}


@dataclasses.dataclass(frozen=True)
class Mark:
    """All that the rest of a search depends on.

    Attributes:
        stage: the population that is being added, from 0.
        is_final: whether the search is over, and the final steps are running.
        counters: those of the loop that made the mark.
    """

    stage: int
    is_final: bool
    counters: tuple[int, ...]
    position: Position
    history: list[float]
    notes: list[str]
    random_state: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One fit's file. Its name is a digest of the data and the options, so no other fit can pick it up.

    Attributes:
        path: the file.
        gaussian: for a fit that learns the shape of its noise, the file of the same fit without. It serves as
            a start until this one has a mark of its own.
    """

    path: Path
    gaussian: Path | None = None

    @property
    def exists(self) -> bool:
        """Whether there is a mark to go on from."""
        return self.path.exists() or (self.gaussian is not None and self.gaussian.exists())

    @classmethod
    def of(cls, folder: PathLike, traces: Traces, model: Model, effort: Any, *arrays: Any) -> "Checkpoint":
        place = Path(folder).expanduser()
        if place.exists() and not place.is_dir():
            raise NotADirectoryError(
                f"checkpoint must be a folder, but {place} is a file. Choose another name."
            )
        place.mkdir(parents=True, exist_ok=True)
        owner = model.groups and model.groups.owner
        identity = describe_fit(model), effort, [part is None for part in arrays]
        digest = hashlib.sha256(repr(identity).encode())
        for name, shape in (("values", traces._shape), ("mask", traces._shape[:2])):
            array = traces._arrays[name]
            digest.update(repr((shape, array.dtype.name)).encode())
            # The digest is that of the padded array, of which only one row at a time is made.
            for row in array if isinstance(array, Ragged) else np.asarray(array):
                digest.update(row.tobytes().ljust(math.prod(shape[1:]) * row.itemsize, b"\0"))
        for leaf in map(np.asarray, jax.tree.leaves((traces.lengths, model.allowed, owner, arrays))):
            digest.update(repr((leaf.shape, leaf.dtype.name)).encode() + leaf.tobytes())
        plain = place / f"k{model.num_states}-{digest.hexdigest()[:20]}.h5"
        return cls(plain.with_suffix(".shaped.h5"), plain) if model.noise_shape else cls(plain)

    def save(self, mark: Mark) -> None:
        arrays = hdf5.numbered(jax.tree.leaves(mark.position))
        fields = {name: value for name, value in vars(mark).items() if name != "position"}
        fields["refining"] = fields.pop("is_final")
        small = json.dumps(fields)
        hdf5.write_tree(
            self.path, {"format": FORMAT, "version": VERSION, "mark": [small], "position": arrays}, True
        )

    def read(self, decode: Callable[[hdf5.Tree], Any]) -> Any:
        """What `decode` makes of the file's contents. Any damage gives an error that says what to do."""
        source = Source(self.path)
        try:
            with hdf5.opened(source) as file:
                tree = hdf5.read_tree(source, file)
                if (tree["format"], tree["version"]) != (FORMAT, VERSION):
                    raise FileError(source, "another version of hbjax made this checkpoint.")
                return decode(tree)
        except FileError as error:
            raise FileError(f"{error} Or delete it, to start this fit again.") from error

    def load(self, like: Position, size: int, num_groups: int) -> Mark:
        """The last mark. `like` is the fit's first position, and `size` its traces, padding included."""
        if self.gaussian is not None and not self.path.exists():
            return _with_shapes(
                Checkpoint(self.gaussian).load(_shaped_as(like, None), size, num_groups), like
            )

        def decode(tree: hdf5.Tree) -> Mark:
            position = jax.tree.unflatten(jax.tree.structure(like), hdf5.in_order(tree["position"]))
            # The file may have been padded to fewer traces. The further ones are empty, so any copy serves.
            copies = position.prior.batch_shape[0] // num_groups
            saved = np.arange(len(position.log_weights)).reshape(copies, -1)
            chains = saved[:, np.minimum(np.arange(size), saved.shape[1] - 1)].ravel()
            position = position.map_chains(lambda part: take_on_host(part, chains))
            fields = json.loads(tree["mark"][0])
            fields["is_final"] = fields.pop("refining")
            return Mark(position=jax.device_put(position), **fields)

        return self.read(decode)


def _shaped_as(position: Position, shape: Any) -> Position:
    """With this one shape of the noise in every distribution."""

    def shaped(batch: HMMDistribution) -> HMMDistribution:
        rows = np.zeros(batch.batch_shape, int)
        return dataclasses.replace(batch, noise_shape=take_on_host(shape, rows))

    return Position(shaped(position.prior), position.log_weights, shaped(position.posterior))


def _with_shapes(mark: Mark, like: Position) -> Mark:
    """A Gaussian fit's mark as one from which the shapes are still to be learned."""
    position = _shaped_as(mark.position, like.prior.noise_shape)
    counters = (0, 0, 0) if mark.is_final else mark.counters
    return dataclasses.replace(mark, position=position, is_final=False, counters=counters)
