"""MATLAB's variables: a session of ebFRET, MASH-FRET or Deep-LASI, an SMD, vbFRET's cells, or named
arrays."""

import dataclasses
from typing import Any

import numpy as np

from hbjax.io.containers.choosing import names_arrays
from hbjax.io.containers.reading import read_tree, showing
from hbjax.io.containers.shapes import Array, read_array
from hbjax.io.containers.tree import Tree, outline, tree_of
from hbjax.io.formats import ebfret, mash, smd
from hbjax.support.files.source import Source
from hbjax.tables.layouts import not_used
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents


def _read_vbfret(source: Source, tree: Tree, options: Options) -> Contents:
    labels = list(map(str, np.ravel(tree["labels"].load()))) if "labels" in tree else []
    contents = read_array(Array(str(source), source.name, tree["data"].load()), options, labels)
    passed = [path for path, entry in tree.items() if entry.is_series and path != "data"]
    return dataclasses.replace(contents, format="vbfret").noted(*not_used("array", passed))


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
        return mash.read_project(source, tree, variables)
    if "donc" in tree and "accc" in tree:  # Deep-LASI's channels less their background.
        columns: dict[str, str | int] = {"donor": "donc", "acceptor": "accc"}
        return read_tree(source, "deeplasi", tree, dataclasses.replace(options, columns=columns))
    return None


def read_variables(source: Source, variables: dict[str, Any], options: Options) -> Contents:
    tree = tree_of(variables)
    with showing(tree):
        found = None if options.names_a_path else _read_program(source, variables, tree, options)
    return (
        dataclasses.replace(found, tree=outline(tree))
        if found
        else read_tree(source, "matlab", tree, options)
    )
