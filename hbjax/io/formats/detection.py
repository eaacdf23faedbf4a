"""Which format a file has, by its content. Its name only decides whether a strange file is a damaged one."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hbjax.io.containers.hdf5_tree import tree_of_hdf5
from hbjax.io.containers.matlab_73 import is_matlab_73, load_matlab_73
from hbjax.io.containers.reading import read_tree
from hbjax.io.containers.tree import outline, tree_of
from hbjax.io.formats import excel, halab, instruments, numpy_files, openfret, smd, spartan
from hbjax.io.formats.matlab import read_variables
from hbjax.support.files import hdf5
from hbjax.support.files.conventions import CHOICES_FORMAT, LAYOUTS
from hbjax.support.files.errors import FileError, OtherFileError, SavedResultError, blamed_on
from hbjax.support.files.matlab import is_mat, load_mat
from hbjax.support.files.source import Source
from hbjax.support.files.text import beginning, decoded, load_json
from hbjax.support.text import by_number
from hbjax.tables.names import is_known
from hbjax.tables.options import Options
from hbjax.tables.parsing import parse_table
from hbjax.tables.programs import without_fit_block
from hbjax.tables.questions import answered
from hbjax.tables.reading import read_table
from hbjax.tables.recording import Contents
from hbjax.tables.table import Table

Found = TypeVar("Found")

GZIP_SIGNATURE = b"\x1f\x8b"

MIN_UNNAMED_CELLS = 9
"""In a folder, fewer numbers than this, under no name that is known, are taken for a remark."""

MAX_REMARK_CELLS = 100
"""So are up to this many, if there are more lines of words, or if they are a rising list of whole numbers."""

_BINARY_SUFFIXES = (".mat", ".h5", ".hdf5", ".nc", ".npy", ".npz", ".xlsx", ".gz", ".zip", ".traces")
_INSTRUMENTS = {
    "ABF": (instruments.ABF_SIGNATURES, instruments.tree_of_abf),
    "TDMS": (instruments.TDMS_SIGNATURES, instruments.tree_of_tdms),
    "NetCDF": (instruments.NETCDF_SIGNATURES, instruments.tree_of_netcdf),
}
_TEXT_SUFFIXES = (".txt", ".dat", ".csv", ".tsv", ".json")
_DOCUMENTS = re.compile(r"(?i)(read.?me|licen[cs]e|mit-licen[cs]e).*|.*\.(md|html?|pdf|py|m|ipynb|log)")


def unpacked(source: Source) -> Source:
    with blamed_on(source, "gzip"):
        while source.read(2) == GZIP_SIGNATURE and not halab.is_halab(source):
            source = source.gunzipped()
    return source


def is_hidden(name: str) -> bool:
    """Also what macOS adds to an archive, and Excel's lock files."""
    return name.startswith((".", "~$", "__MACOSX"))


def is_json(text: str) -> bool:
    return re.match(r'\{\s*("|$)|\[\s*([\[{]|(-?[\d.eE+-]+|null|NaN)\s*,)', text) is not None


def _refuse_binary(source: Source, text: str) -> None:
    """A table with zeros after its first lines is damaged, and is refused with the line. Other files may be
    sound."""
    suffix = source.path.suffix.lower()
    if suffix in _BINARY_SUFFIXES and ("\0" in text or source.size < 8):
        raise FileError(
            source, f"it does not begin as a {suffix} file does. It may be damaged, or of another kind."
        )
    start = text.partition("\0")[0]
    is_table = suffix in _TEXT_SUFFIXES and (
        not text.strip("\0") or ("\n" in start and "".join(start.split()).isprintable())
    )
    if "\0" in text and not is_table:
        raise OtherFileError(
            source, "this is not a text file, and its format is unknown. Export the traces as a table."
        )


def _read_json(source: Source, options: Options) -> Contents:
    nested = load_json(source, options.encoding)
    if isinstance(nested, dict) and nested.get("format") == CHOICES_FORMAT:
        raise OtherFileError(
            source, "these are choices, and no traces. Pass the file as choices (--choices)."
        )
    if smd.is_nested_smd(nested) and not options.names_a_path:
        return smd.read_nested_smd(source, nested, options)
    if openfret.is_openfret(nested) and not options.names_a_path:
        return openfret.read_openfret(source, nested, options)
    return read_tree(source, "json", tree_of(nested, stack=True), options)


def _is_remark(table: Table) -> bool:
    """Whether a file is somebody's note, such as a list of the molecules to keep."""
    if table.rows.size > MAX_REMARK_CELLS * table.width or any(map(is_known, table.header)):
        return False
    numbers = table.rows[~np.isnan(table.rows)]
    # A column of text, such as the names of molecules, is no prose.
    stray_words = [rows for rows, _ in table.words.values() if len(rows) < len(table.rows)]
    num_wordy = len(set().union(*stray_words))
    is_loose = table.width == 1 or num_wordy > 0
    is_prose = is_loose and len(table.preamble) + num_wordy > len(table.rows) - num_wordy
    is_list = min(table.rows.shape) == 1 and np.all(numbers % 1 == 0) and np.all(np.diff(numbers) > 0)
    return len(numbers) < MIN_UNNAMED_CELLS or (
        len(numbers) <= MAX_REMARK_CELLS and bool(is_prose or is_list)
    )


def _read_text(source: Source, options: Options, lenient: bool) -> Contents:
    text = beginning(source, options.encoding)
    if source.path.suffix.lower() == ".traces" and (source.size < 8 or "\0" in text):
        return spartan.read_old_spartan(source, options) or halab.read_halab(source, options)
    _refuse_binary(source, text)
    if is_json(text):
        return _read_json(source, options)
    if text.startswith("<?xml"):
        raise OtherFileError(
            source, "this is XML. If it holds tracks, use hb.read_tracks or hbjax diffusion."
        )
    table = parse_table(
        str(source), source.name, without_fit_block(decoded(source, options.encoding)), options.decimal
    )
    if lenient and _is_remark(table):
        raise OtherFileError(source, "it is a remark with a few numbers.")
    return answered(functools.partial(read_table, table), options)


def _read_one(source: Source, members: list[str] | None, lenient: bool, options: Options) -> Contents:
    head = source.read(8)
    if members is not None and excel.MARKER in members:
        with blamed_on(source, "Excel"):
            return excel.read_excel(source, options)
    if head.startswith(excel.OLD_SIGNATURE):
        kind = FileError if source.path.suffix.lower() == ".xls" else OtherFileError
        raise kind(source, "this is an Office file of before 2007. Save it as .xlsx or .csv.")
    if members is not None or head.startswith(numpy_files.SIGNATURE):
        with blamed_on(source, "NumPy"):
            return read_tree(source, "numpy", numpy_files.tree_of_numpy(source, members), options)
    if hdf5.is_hdf5(source):
        return read_hdf5(source, options)
    if is_mat(source):
        with blamed_on(source, "MATLAB"):
            return read_variables(source, load_mat(source), options)
    for name, (signatures, read) in _INSTRUMENTS.items():
        if head.startswith(signatures) and b"\0" in source.read(64):
            with blamed_on(source, name):
                tree, notes = read(source)
                return read_tree(source, name.lower(), tree, options).noted(*notes)
    if head == spartan.SIGNATURE:
        with blamed_on(source, "SPARTAN"):
            return spartan.read_spartan(source, options)
    if (options.format == "halab" and not lenient) or halab.is_halab(source):
        return halab.read_halab(source, options)
    with blamed_on(source, "text"):
        return _read_text(source, options, lenient)


def each_file(
    source: Source, lenient: bool, read: Callable[[Source, list[str] | None, bool], Found]
) -> Iterator[tuple[Source, Found | OtherFileError | None]]:
    """`read(source, its zip members, lenient)` on a file, or on each in an archive.

    If `lenient`, a file that holds something else gives the error that says why, or None if it is a document.
    """
    if lenient and _DOCUMENTS.fullmatch(source.name):
        yield source, None
        return
    source = unpacked(source)
    members = None
    if source.read(4) == b"PK\3\4":
        with blamed_on(source, "zip"):
            members = source.member_names()
            if excel.MARKER not in members and not all(name.endswith(".npy") for name in members):
                visible = [name for name in members if not any(map(is_hidden, name.split("/")))]
                for member in source.members(sorted(visible, key=by_number)):
                    yield from each_file(member, lenient or len(visible) > 1, read)
                return
    try:
        content = read(source, members, lenient)
    except OtherFileError as error:
        if not lenient:
            raise
        yield source, error.with_traceback(None)
    else:
        yield source, content


def read_source(
    source: Source, options: Options, lenient: bool
) -> Iterator[tuple[Source, Contents | OtherFileError | None]]:
    """The traces in a file, or in each of an archive's."""

    def read(source: Source, members: list[str] | None, lenient: bool) -> Contents:
        contents = answered(functools.partial(_read_one, source, members, lenient), options)
        if options.format not in (None, contents.format, *LAYOUTS):
            raise OtherFileError(
                source, f"its format is {contents.format}, not {options.format}. Drop format."
            )
        if not contents.recordings:
            raise OtherFileError(source, "it holds no traces.")
        return contents

    return each_file(source, lenient, read)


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
