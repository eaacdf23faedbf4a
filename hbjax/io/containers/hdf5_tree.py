"""The tree of an HDF5 or NetCDF file, with its units, fills, compound tables and links."""

import functools
import posixpath
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hbjax.io.containers.tree import Entry, Tree, last_name
from hbjax.support.files import hdf5
from hbjax.support.files.source import Source
from hbjax.tables.names import is_known

_NETCDF_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
}
"""What NetCDF puts in the places that were never written, unless an attribute says otherwise. Single bytes
have too few values for one to be set aside."""

_MAX_HOPS = 8


def unpacked_values(array: np.ndarray, attributes: Mapping[str, Any], is_netcdf: bool) -> np.ndarray:
    """With NaN for the fill values, and with any scale and offset applied."""
    if array.dtype.kind not in "iuf":
        return array
    fills = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    has_default = array.dtype.kind == "f" or (is_netcdf and "_FillValue" not in attributes)
    if has_default and (default := _NETCDF_FILLS.get(array.dtype.str[1:])):
        fills.append(np.array(default, array.dtype))
    for fill in fills:
        if (filled := array == np.ravel(fill)[0]).any():
            array = np.where(filled, np.nan, array)
    if "scale_factor" in attributes or "add_offset" in attributes:
        array = array * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return array


def unit_of(attributes: Mapping[str, Any]) -> str:
    stated = next((attributes[name] for name in ("units", "unit", "Units", "Unit") if name in attributes), "")
    return hdf5.text(stated).partition(" since ")[0]


def _load(source: Source, node: Any, field: str | None = None) -> Any:
    array = hdf5.read_array(source, node, field)
    if array.dtype.kind == "S" or (array.dtype == object and not isinstance(array.flat[0], np.ndarray)):
        return np.array([hdf5.text(item) for item in array.ravel()]).reshape(array.shape)
    if array.dtype == object:
        return list(array.ravel())
    return hdf5.without_unwritten(node, unpacked_values(array, node.attrs, "DIMENSION_LIST" in node.attrs))


def _axes(node: Any) -> tuple[str, ...]:
    if "DIMENSION_LIST" not in node.attrs:
        return ()
    return tuple(last_name(axis[0].name or "") if len(axis) else "" for axis in node.dims)


def _arrays(source: Source, path: str, node: Any) -> Iterator[tuple[str, Entry]]:
    import h5py

    # NetCDF keeps an empty array for each dimension.
    if node.shape is None or not node.size or "not a netCDF variable" in hdf5.text(node.attrs.get("NAME")):
        return
    for field in node.dtype.names or [None]:
        dtype = node.dtype if field is None else node.dtype[field]
        load = functools.partial(_load, source, node, field)
        field_path = path if field is None else f"{path}/{field}"
        if dtype.base.kind in "biuf":
            yield (
                field_path,
                Entry("numbers", node.shape + dtype.shape, load, unit_of(node.attrs), _axes(node)),
            )
        elif h5py.check_string_dtype(dtype):
            yield field_path, Entry("text", node.shape, load)
        elif h5py.check_vlen_dtype(dtype) is not None:
            yield field_path, Entry("list", (node.size,), load, unit_of(node.attrs))


def _attributes(path: str, node: Any) -> Iterator[tuple[str, Entry]]:
    """Those that are one number or one text, and not the format's own."""
    for name in node.attrs:
        is_technical = (
            name.startswith("_") or name.isupper() or name.lower() in ("units", "unit", "missing_value")
        )
        if not is_technical and (value := node.attrs[name]) is not None:
            array = np.asarray(hdf5.text(value) if isinstance(value, bytes) else value)
            if array.size == 1 and array.dtype.kind in "biufU":
                yield f"{path}/{name}".lstrip("/"), Entry.of(array.reshape(()))


def _follow_links(nodes: dict[str, Any], tree: Tree) -> Tree:
    """A soft link whose name says what it holds renames its target. No link out of the file is followed."""
    import h5py

    links = {
        f"{path}/{name}".lstrip("/"): link
        for path, node in nodes.items()
        if isinstance(node, h5py.Group)
        for name in node
        if not isinstance(link := node.get(name, getlink=True), h5py.HardLink)
    }
    names, outside = {}, {}
    for path, link in links.items():
        target = path
        for _ in range(_MAX_HOPS):
            if isinstance(link, h5py.SoftLink):
                target = posixpath.normpath(posixpath.join("/", posixpath.dirname(target), link.path)).lstrip(
                    "/"
                )
                link = links.get(target)
        if isinstance(link, h5py.ExternalLink):
            reason = (
                f"no array is stored at {path}: it is a link to {link.filename}, which is not followed. Read "
                "that file instead."
            )
            outside[path] = Entry("unreadable", (), functools.partial(str, reason))
        elif target in tree and is_known(last_name(path)):
            names[target] = path
    return {names.get(path, path): entry for path, entry in tree.items()} | outside


def tree_of_hdf5(source: Source, nodes: dict[str, Any]) -> Tree:
    """`nodes` are those of `hdf5.walk`. The file must stay open while the entries are loaded."""
    tree: Tree = {}
    for path, node in nodes.items():
        if hasattr(node, "shape"):
            tree.update(_arrays(source, path, node))
    for path, node in nodes.items():
        tree.update((name, entry) for name, entry in _attributes(path, node) if name not in tree)
    return _follow_links(nodes, tree)
