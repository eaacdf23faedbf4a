"""HDF5 files as trees of arrays. No link out of a file is followed, and no array is taken on trust."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hbjax.support.files.atomic import PathLike, write_bytes
from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.limits import MAX_COMPRESSION, check_claim, check_nesting
from hbjax.support.files.source import Source

SIGNATURE = b"\x89HDF\r\n\x1a\n"

Tree = dict[str, Any]

_SMALL = 2**20


def is_hdf5(source: Source) -> bool:
    """MATLAB puts 512 bytes of its own first."""
    head = source.read(520)
    return SIGNATURE in (head[:8], head[512:])


@contextlib.contextmanager
def opened(source: Source) -> Iterator[Any]:
    import h5py

    with blamed_on(source, "HDF5"), source.open() as stream, h5py.File(stream, "r") as file:
        yield file


def walk(source: Source, file: Any) -> dict[str, Any]:
    """Every group and dataset by its path, each once, with the root as ""."""
    import h5py

    nodes: dict[str, Any] = {}
    seen = set()

    def visit(path: str, node: Any, depth: int) -> None:
        check_nesting(source, depth)
        if node.id in seen:
            return
        seen.add(node.id)
        nodes[path] = node
        for name, child in children(node).items() if isinstance(node, h5py.Group) else ():
            visit(f"{path}/{name}".lstrip("/"), child, depth + 1)

    visit("", file["/"], 0)
    return nodes


def children(group: Any) -> dict[str, Any]:
    """The members of a group, without its links."""
    import h5py

    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def read_array(source: Source, dataset: Any, field: str | None = None) -> np.ndarray:
    """A dataset, or one field of a compound one."""
    if dataset.is_virtual or dataset.external:
        raise FileError(source, f"{dataset.name} lies in other files. Save it within this one.")
    if dataset.nbytes > _SMALL:
        stored = min(dataset.id.get_storage_size(), source.size)
        if not dataset.chunks:
            check_claim(source, dataset.nbytes, stored)
        # Chunks may be packed by any filter, and those that were never written take no room.
        elif dataset.nbytes > stored * MAX_COMPRESSION:
            raise FileError(
                source,
                f"for {dataset.name} a header claims {dataset.nbytes:,} bytes, of which only {stored:,} are "
                "stored. Save just the part that was written.",
            )
    chunk = int(np.prod(dataset.chunks or 0, dtype=object)) * dataset.dtype.itemsize
    source.budget.spend(source, max(dataset.nbytes // len(dataset.dtype.names or "1"), chunk))
    return np.asarray(dataset[()] if field is None else dataset[field])


def without_unwritten(dataset: Any, values: np.ndarray) -> np.ndarray:
    """The dataset's values, with NaN in the chunks that were never written."""
    if not dataset.chunks or dataset.id.get_num_chunks() >= np.prod(
        -(-np.array(dataset.shape) // dataset.chunks)
    ):
        return values
    written = np.full(values.shape, np.nan, np.promote_types(values.dtype, np.float32))
    for n in range(dataset.id.get_num_chunks()):
        corner = dataset.id.get_chunk_info(n).chunk_offset
        block = tuple(slice(start, start + size) for start, size in zip(corner, dataset.chunks, strict=True))
        written[block] = values[block]
    return written


def text(value: Any) -> str:
    """An attribute that may be stored as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def numbered(items: list) -> Tree:
    """A list of groups or of arrays, as a tree holds it."""
    return {str(n): item for n, item in enumerate(items)}


def in_order(tree: Tree) -> list:
    return [tree[str(n)] for n in range(len(tree))]


def _encoded(words: str) -> bytes:
    return words.encode(errors="backslashreplace")


def _write(group: Any, tree: Mapping[str, Any]) -> None:
    # Text has a fixed length, since that of any other is kept where no checksum covers it.
    for name, value in tree.items():
        if isinstance(value, Mapping):
            _write(group.create_group(name), value)
        elif isinstance(value, str):
            group.attrs[name] = np.bytes_(_encoded(value))
        elif value is not None:
            array = (
                np.array(list(map(_encoded, value)), "S") if isinstance(value, list) else np.asarray(value)
            )
            if array.ndim == 0:
                group.attrs[name] = array
            else:
                packing = {"fletcher32": True, "shuffle": True, "compression": 1} if array.size else {}
                group.create_dataset(name, data=array, track_times=False, **packing)


@contextlib.contextmanager
def created(path: PathLike, overwrite: bool, **settings: Any) -> Iterator[Any]:
    """A new HDF5 file. It is built in memory, since a write that fails within the library crashes Python."""
    import h5py

    content = io.BytesIO()
    with h5py.File(content, "w", **settings) as file:
        yield file
    write_bytes(path, content.getvalue(), overwrite)


def write_tree(path: PathLike, tree: Mapping[str, Any], overwrite: bool) -> None:
    """Dicts become groups, arrays and lists of text datasets, and scalars attributes. None is left out."""
    with created(path, overwrite, libver=("v110", "v110")) as file:
        _write(file, tree)


def read_tree(source: Source, file: Any) -> Tree:
    """The inverse of `write_tree`. Numbers come back as NumPy's."""
    import h5py

    groups: dict[str, Tree] = {}
    for path, node in walk(source, file).items():
        value: Any
        if isinstance(node, h5py.Group):
            value = groups[path] = {k: text(v) if isinstance(v, bytes) else v for k, v in node.attrs.items()}
        else:
            value = read_array(source, node)
            value = list(map(text, value)) if value.dtype.kind == "S" else value
        if path:
            parent, _, name = path.rpartition("/")
            groups[parent][name] = value
    return groups[""]
