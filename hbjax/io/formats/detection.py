"""Which format a file has, by its content. Its name only decides whether a strange file is a damaged one."""

import re
from collections.abc import Callable, Iterator
from typing import TypeVar

from hbjax.io.formats import excel, halab, numpy_files, openfret, smd, spartan
from hbjax.io.formats.hdf5_files import read_hdf5
from hbjax.io.formats.matlab import read_matlab
from hbjax.io.options import Options
from hbjax.io.recording import Contents
from hbjax.io.tables.parsing import parse_table
from hbjax.io.tables.reading import read_table
from hbjax.support.files import hdf5
from hbjax.support.files.conventions import LAYOUTS
from hbjax.support.files.errors import FileError, OtherFileError, blamed_on
from hbjax.support.files.json import load_json
from hbjax.support.files.matlab import is_mat
from hbjax.support.files.source import Source
from hbjax.support.files.text import decoded, marked_encoding

Found = TypeVar("Found")

GZIP_SIGNATURE = b"\x1f\x8b"

MIN_UNNAMED_CELLS = 9
"""In a folder, fewer cells than this with no header are taken for a remark."""

_BINARY_SUFFIXES = (".mat", ".h5", ".hdf5", ".nc", ".npy", ".npz", ".xlsx", ".gz", ".zip", ".traces")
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


def by_number(name: object) -> list[str | int]:
    """Sorts trace_2 before trace_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]{1,18})", str(name)))]


def _read_text(source: Source, options: Options, lenient: bool) -> Contents:
    head = source.read(1024)
    text = head.decode(options.encoding or marked_encoding(head) or "latin-1", "replace").lstrip(
        "\ufeff \t\r\n"
    )
    suffix = source.path.suffix.lower()
    if suffix == ".traces" and (len(head) < 8 or "\0" in text):
        return halab.read_halab(source)
    if (suffix not in _TEXT_SUFFIXES and "\0" in text) or (suffix in _BINARY_SUFFIXES and len(head) < 8):
        kind = FileError if suffix in _BINARY_SUFFIXES else OtherFileError
        raise kind(source, "this is not a text file, nor any format that hbjax reads. It may be damaged.")
    if re.match(r'\{\s*("|$)', text):
        tree = load_json(source, options.encoding)
        if smd.is_nested_smd(tree):
            return smd.read_nested_smd(source, tree, options)
        if openfret.is_openfret(tree):
            return openfret.read_openfret(source, tree, options)
        raise OtherFileError(source, "this JSON is neither SMD nor OpenFRET. Export the traces as a table.")
    table = parse_table(str(source), source.name, decoded(source, options.encoding), options.decimal)
    if lenient and not table.header and table.rows.size < MIN_UNNAMED_CELLS:
        raise OtherFileError(source, "it has too few numbers.")
    return read_table(table, options)


def _read_one(source: Source, members: list[str] | None, options: Options, lenient: bool) -> Contents:
    head = source.read(8)
    if members is not None and excel.MARKER in members:
        with blamed_on(source, "Excel"):
            return excel.read_excel(source, options)
    if head.startswith(excel.OLD_SIGNATURE):
        kind = FileError if source.path.suffix.lower() == ".xls" else OtherFileError
        raise kind(source, "this is an Office file of before 2007. Save it as .xlsx or .csv.")
    if members is not None or head.startswith(numpy_files.SIGNATURE):
        with blamed_on(source, "NumPy"):
            return (
                numpy_files.read_npz(source, members, options)
                if members
                else numpy_files.read_npy(source, options)
            )
    if hdf5.is_hdf5(source):
        return read_hdf5(source, options)
    if is_mat(source):
        with blamed_on(source, "MATLAB"):
            return read_matlab(source, options)
    if head == spartan.SIGNATURE:
        with blamed_on(source, "SPARTAN"):
            return spartan.read_spartan(source, options)
    if (options.format == "halab" and not lenient) or halab.is_halab(source):
        return halab.read_halab(source)
    with blamed_on(source, "text"):
        return _read_text(source, options, lenient)


def each_file(
    source: Source, lenient: bool, read: Callable[[Source, list[str] | None, bool], Found]
) -> Iterator[tuple[Source, Found | None]]:
    """`read(source, its zip members, lenient)` on a file, or on each in an archive.

    If `lenient`, a file that holds something else gives None.
    """
    if lenient and _DOCUMENTS.fullmatch(source.name):
        yield source, None
        return
    source, members = unpacked(source), None
    if source.read(4) == b"PK\3\4":
        with blamed_on(source, "zip"):
            members = source.member_names()
            if excel.MARKER not in members and not all(name.endswith(".npy") for name in members):
                visible = [name for name in members if not any(map(is_hidden, name.split("/")))]
                for member in source.members(sorted(visible, key=by_number)):
                    yield from each_file(member, lenient or len(visible) > 1, read)
                return
    try:
        found = read(source, members, lenient)
    except OtherFileError:
        if not lenient:
            raise
        yield source, None
    else:
        yield source, found


def read_source(source: Source, options: Options, lenient: bool) -> Iterator[tuple[Source, Contents | None]]:
    """The traces in a file, or in each of an archive's."""

    def read(source: Source, members: list[str] | None, lenient: bool) -> Contents:
        contents = _read_one(source, members, options, lenient)
        if options.format not in (None, contents.format, *LAYOUTS):
            raise OtherFileError(
                source, f"its format is {contents.format}, not {options.format}. Drop format."
            )
        if not contents.recordings:
            raise OtherFileError(source, "it holds no traces.")
        return contents

    return each_file(source, lenient, read)
