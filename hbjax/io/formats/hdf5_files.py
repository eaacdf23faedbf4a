"""HDF5 files, NetCDF-4 and MATLAB 7.3 among them: an SMD, MATLAB's variables, or named arrays."""

import dataclasses

from hbjax.io.containers.hdf5_tree import tree_of_hdf5
from hbjax.io.containers.matlab_73 import is_matlab_73, load_matlab_73
from hbjax.io.containers.reading import read_tree
from hbjax.io.containers.tree import outline
from hbjax.io.formats import smd
from hbjax.io.formats.matlab import read_variables
from hbjax.support.files import hdf5
from hbjax.support.files.errors import SavedResultError
from hbjax.support.files.source import Source
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents


def read_hdf5(source: Source, options: Options) -> Contents:
    with hdf5.opened(source) as file:
        if hdf5.text(file.attrs.get("format")).startswith("hbjax"):
            raise SavedResultError(
                source, "hbjax saved this result. Open it with hb.load, or with hbjax report."
            )
        if is_matlab_73(file):
            contents = read_variables(source, load_matlab_73(source, file), options)
            return dataclasses.replace(contents, format="hdf5") if options.format == "hdf5" else contents
        nodes = hdf5.walk(source, file)
        tree = tree_of_hdf5(source, nodes)
        if options.names_a_path or not (smd.tmaven_groups(nodes) or smd.biasd_groups(nodes)):
            return read_tree(source, "hdf5", tree, options)
        read = smd.read_tmaven if smd.tmaven_groups(nodes) else smd.read_biasd
        return dataclasses.replace(read(source, nodes, options), tree=outline(tree))
