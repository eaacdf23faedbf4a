"""MATLAB's version 7.3, which is HDF5, as the same variables that the older versions give."""

import functools
from typing import Any

import numpy as np

from hbjax.io.containers.tree import Entry
from hbjax.support.files import hdf5
from hbjax.support.files.limits import check_nesting
from hbjax.support.files.matlab import MatlabObject
from hbjax.support.files.source import Source

MAX_EAGER_BYTES = 2**24
"""A larger variable may be a movie that is never needed. It is loaded only when it is asked for."""


def is_matlab_73(file: Any) -> bool:
    return any("MATLAB_class" in node.attrs for node in hdf5.children(file).values())


def _numbers(source: Source, node: Any) -> np.ndarray:
    return hdf5.read_array(source, node).T.squeeze()


def _cells(source: Source, node: Any, depth: int) -> np.ndarray:
    references = hdf5.read_array(source, node).T
    cells = np.empty(references.size, object)
    for n, reference in enumerate(references.ravel()):
        source.budget.spend(source, 2**10)  # Cells that share their contents could multiply without end.
        cells[n] = _value(source, node.file[reference], depth + 1, True)
    return np.atleast_1d(cells.reshape(references.shape).squeeze())


def _value(source: Source, node: Any, depth: int, in_cell: bool) -> Any:
    check_nesting(source, depth)
    kind = hdf5.text(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_object_decode" in node.attrs:  # Its numbers are only a handle.
        return MatlabObject(kind)
    if not hasattr(node, "shape"):
        members = {name: child for name, child in hdf5.children(node).items() if not name.startswith("#")}
        fields = {name: _value(source, child, depth + 1, in_cell) for name, child in members.items()}
        # An array of structures has, for each field, references with no class of their own.
        bare = [
            hasattr(child, "shape") and child.dtype == object and "MATLAB_class" not in child.attrs
            for child in members.values()
        ]
        if bare and all(bare):
            return [
                dict(zip(fields, item, strict=True))
                for item in zip(*map(np.ravel, fields.values()), strict=True)
            ]
        return fields
    if node.attrs.get("MATLAB_empty"):
        return "" if kind == "char" else np.empty(0)
    if node.dtype == object:
        return _cells(source, node, depth)
    if kind == "char":
        return "".join(map(chr, hdf5.read_array(source, node).T.ravel()))
    if node.nbytes > MAX_EAGER_BYTES and not in_cell and node.dtype.kind in "iuf":
        shape = tuple(size for size in node.shape[::-1] if size != 1)
        return Entry("numbers", shape, functools.partial(_numbers, source, node))
    return _numbers(source, node)[()]


def load_matlab_73(source: Source, file: Any) -> dict[str, Any]:
    """The variables, with structures as dicts and without axes of length 1."""
    return _value(source, file["/"], 0, False)
