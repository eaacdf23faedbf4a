"""NumPy's `.npy` and `.npz`."""

import functools
import math

import numpy as np

from hbjax.io.formats.arrays import read_array, read_arrays
from hbjax.io.options import Options
from hbjax.io.recording import Contents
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


def read_npy(source: Source, options: Options) -> Contents:
    return Contents.joined("numpy", read_array(source, _load(source), options))


def read_npz(source: Source, names: list[str], options: Options) -> Contents:
    members = zip(names, source.members(names), strict=True)
    loaders = {name.removesuffix(".npy"): functools.partial(_load, member) for name, member in members}
    return read_arrays(source, "numpy", loaders, options)
