"""HDF5 files, NetCDF-4 and MATLAB 7.3 among them: an SMD, or named arrays."""

import functools
from typing import Any

from hbjax.io.formats import smd
from hbjax.io.formats.arrays import read_arrays
from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.support.files import hdf5
from hbjax.support.files.errors import OtherFileError
from hbjax.support.files.source import Source


def _is_cell(node: Any) -> bool:
    return hdf5.text(node.attrs.get("MATLAB_class")) == "cell"


def _holds_numbers(path: str, node: Any) -> bool:
    if not hasattr(node, "shape") or path.startswith("#") or (node.size or 0) < (1 if path == "dt" else 2):
        return False
    # NetCDF keeps an empty array for each dimension, and MATLAB keeps text as integers.
    hollow = "not a netCDF variable" in hdf5.text(node.attrs.get("NAME"))
    return _is_cell(node) or (
        node.dtype.kind in "iuf" and not hollow and hdf5.text(node.attrs.get("MATLAB_class")) != "char"
    )


def _load(source: Source, node: Any) -> Any:
    array = hdf5.read_array(source, node)
    if _is_cell(node):
        return [hdf5.read_array(source, node.file[reference]).T for reference in array.ravel()]
    if (fill := node.attrs.get("_FillValue")) is not None:
        array = array.astype(float)
        array[array == fill] = float("nan")
    array = array * node.attrs.get("scale_factor", 1) + node.attrs.get("add_offset", 0)
    return array.T.squeeze() if "MATLAB_class" in node.attrs else array


def read_hdf5(source: Source, options: Options) -> Contents:
    with hdf5.opened(source) as file:
        if hdf5.text(file.attrs.get("format")).startswith("hbjax"):
            raise OtherFileError(
                source, "hbjax saved this result. Open it with hb.load, or with hbjax report."
            )
        nodes = hdf5.walk(source, file)
        if smd.tmaven_groups(nodes):
            return smd.read_tmaven(source, nodes, options)
        if smd.biasd_groups(nodes):
            return smd.read_biasd(source, nodes, options)
        loaders = {
            p: functools.partial(_load, source, node) for p, node in nodes.items() if _holds_numbers(p, node)
        }
        return read_arrays(source, "hdf5", loaders, options)
