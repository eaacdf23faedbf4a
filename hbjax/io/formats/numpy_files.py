"""NumPy's `.npy` and `.npz`."""

import math

import numpy as np

from hbjax.io.containers.tree import Tree, tree_of
from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_claim
from hbjax.support.files.source import Source

SIGNATURE = b"\x93NUMPY"


def _load(source: Source) -> np.ndarray:
    npy = np.lib.format
    with source.open() as stream:
        version = npy.read_magic(stream)
        shape, _, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(
            stream
        )
        if dtype.hasobject:
            advice = "Pad the traces with NaN, or save them with np.savez(path, *traces)."
            raise FileError(source, f"it holds pickled objects, which can run code when opened. {advice}")
        check_claim(
            source, math.prod(max(size, 1) for size in shape) * dtype.itemsize, source.size - stream.tell()
        )
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _entries(name: str, source: Source) -> Tree:
    """An array, or each field of a structured one."""
    array = _load(source)
    if array.dtype.kind not in "biufUSV":
        raise FileError(source, f"the array holds {array.dtype}, not real numbers. Save it as floats.")
    return tree_of(
        {name: {field: array[field] for field in array.dtype.names} if array.dtype.names else array}
    )


def tree_of_numpy(source: Source, names: list[str] | None) -> Tree:
    """From an `.npz` with these members, or else from an `.npy`."""
    if not names:
        return _entries("array", source)
    tree: Tree = {}
    for name, member in zip(names, source.members(names), strict=True):
        tree |= _entries(name.removesuffix(".npy"), member)
    return tree
