"""MATLAB's variables: a program's session or project, an SMD, vbFRET's cells, or named arrays."""

import dataclasses
from typing import Any

import numpy as np

from hbjax.io.containers.choosing import names_arrays, split_channel
from hbjax.io.containers.reading import passed_over, read_tree, showing
from hbjax.io.containers.shapes import Array, read_array
from hbjax.io.containers.tree import Tree, outline, tree_of
from hbjax.io.formats import ebfret, mash, smd
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents

_ARRAYS: dict[str, dict[str, str | int]] = {
    # The channels less their background.
    "deeplasi": {"donor": "donc", "acceptor": "accc"},
    # The columns are the spot, the frame, five numbers of a fitted Gaussian, and the summed intensity.
    "imscroll": {"id": "aoifits/data[0]", "frame": "aoifits/data[1]", "signal": "aoifits/data[7]"},
}
"""The programs that only need their arrays named."""


def _read_vbfret(source: Source, tree: Tree, options: Options) -> Contents:
    labels = (
        list(map(str, np.ravel(tree["labels"].load())))
        if "labels" in tree and tree["labels"].kind != "unreadable"
        else []
    )
    contents = read_array(Array(str(source), source.name, tree["data"].load()), options, labels)
    return dataclasses.replace(contents, format="vbfret").noted(*passed_over(tree, ["data"]))


def _read_program(source: Source, variables: dict[str, Any], tree: Tree, options: Options) -> Contents | None:
    if ebfret.is_session(variables):
        return ebfret.read_session(source, variables, options)
    for nested in (variables, *variables.values()):
        if smd.is_nested_smd(nested):
            return smd.read_nested_smd(source, nested, options)
    if names_arrays(options.columns):
        return None
    if "data" in tree and tree["data"].kind == "list":
        return _read_vbfret(source, tree, options)
    if mash.is_project(tree):
        if options.columns:
            raise FileError(source, "a MASH-FRET project has no columns to count. Drop columns.")
        return mash.read_project(source, tree, variables)
    for format, arrays in _ARRAYS.items():
        if all(split_channel(str(address))[0] in tree for address in arrays.values()):
            if options.columns:
                example = ",".join(f"{role}={address}" for role, address in arrays.items())
                raise FileError(source, f"its arrays have names. Give columns such as {example}, or drop it.")
            return read_tree(source, format, tree, dataclasses.replace(options, columns=arrays))
    return None


def read_variables(source: Source, variables: dict[str, Any], options: Options) -> Contents:
    tree = tree_of(variables)
    with showing(tree):
        contents = None if options.names_a_path else _read_program(source, variables, tree, options)
    return (
        dataclasses.replace(contents, tree=outline(tree))
        if contents
        else read_tree(source, "matlab", tree, options)
    )
