"""MATLAB files: an ebFRET session, an SMD, vbFRET's cells, or named arrays."""

import functools
from typing import Any

import numpy as np

from hbjax.io.formats import ebfret, smd
from hbjax.io.formats.arrays import read_array, read_arrays
from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.support.files.matlab import load_mat
from hbjax.support.files.source import Source


def _is_numeric(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return all(isinstance(item, np.ndarray) and item.dtype.kind in "iuf" for item in value.ravel())
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1


def read_matlab(source: Source, options: Options) -> Contents:
    variables = load_mat(source)
    if ebfret.is_session(variables):
        return ebfret.read_session(source, variables, options)
    for tree in (variables, *variables.values()):
        if smd.is_nested_smd(tree):
            return smd.read_nested_smd(source, tree, options)
    cells = variables.get("data")
    if (
        _is_numeric(cells)
        and np.asarray(cells).dtype == object
        and not any(isinstance(c, str) for c in (options.columns or {}).values())
    ):
        labels = [str(label) for label in np.ravel(variables.get("labels", []))]
        return Contents.joined("vbfret", read_array(source, cells, options, labels))
    wanted = [name for name, value in variables.items() if _is_numeric(value) or name == "dt"]
    return read_arrays(
        source, "matlab", {name: functools.partial(variables.get, name) for name in wanted}, options
    )
