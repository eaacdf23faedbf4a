"""MAT files of versions 5 to 7. SciPy trusts their headers, so those are checked first."""

import dataclasses
import math
import struct
import zlib
from typing import Any

import numpy as np

from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.limits import check_claim, check_nesting
from hbjax.support.files.source import Source

_MATRIX, _COMPRESSED = 14, 15
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _OBJECT, _CHARACTERS, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_OPAQUE = 17
_COMPLEX = 0x800
_TAG = 8
_MAX_NAME = 2**12
_CHUNK = 2**22

Element = tuple[int, memoryview]


@dataclasses.dataclass(frozen=True)
class MatlabObject:
    """A string, a table, a datetime or the like. Only MATLAB knows how its contents are stored."""

    kind: str = "object"


def is_mat(source: Source) -> bool:
    head = source.read(128)
    return head.startswith(b"MATLAB") or head[124:] in (b"\0\1IM", b"\1\0MI")


class _Checker:
    def __init__(self, source: Source, order: str) -> None:
        self.source, self.order = source, order

    def elements(self, data: memoryview) -> list[Element]:
        parts, at = [], 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # Up to four bytes share the tag.
                check_claim(self.source, kind >> 16, 4)
                parts.append((kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]))
                size = 0
            else:
                check_claim(self.source, size, len(data) - at - _TAG)
                parts.append((kind, data[at + _TAG : at + _TAG + size]))
            at += _TAG + size + (0 if kind == _COMPRESSED else -size % 8)
        return parts

    def inflated(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        tag = stream.decompress(data, _TAG)
        size = struct.unpack(f"{self.order}II", tag)[1]
        self.source.budget.spend(self.source, size)
        body = stream.decompress(stream.unconsumed_tail, size + _TAG)
        if not stream.eof:
            raise ValueError("a variable does not end where it should")
        return memoryview(tag + body)

    def matrix(self, kind: int, data: memoryview, depth: int) -> None:
        check_nesting(self.source, depth)
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array should")
        if not len(data):
            return
        parts = self.elements(data)
        if any(kind != _MATRIX and kind not in _WIDTHS for kind, _ in parts) or len(parts[0][1]) != 8:
            raise ValueError("an array has an element of no known type")
        flags = struct.unpack_from(f"{self.order}I", parts[0][1])[0]
        family = flags & 0xFF
        children = [part for part in parts if part[0] == _MATRIX]
        if family <= _LAST_NUMERIC:
            self.sizes(family, bool(flags & _COMPLEX), parts, len(children))
        for child in children:
            self.matrix(*child, depth + 1)

    def describe(self, data: memoryview) -> tuple[str, bool | MatlabObject]:
        """A checked variable's name, and the object that it is or else whether it is a lone cell."""
        parts = [bytes(part[:_MAX_NAME]) for _, part in self.elements(data)[:4]]
        family = struct.unpack_from(f"{self.order}I", parts[0])[0] & 0xFF
        if family == _OPAQUE:  # It has no dimensions, and names its class instead.
            return parts[1].decode("latin-1"), MatlabObject(parts[3].decode("latin-1"))
        shape = struct.unpack(f"{self.order}{len(parts[1]) // 4}I", parts[1])
        return parts[2].decode("latin-1"), family == _CELL and shape == (1, 1)

    def sizes(self, family: int, is_complex: bool, parts: list[Element], num_children: int) -> None:
        shape = struct.unpack(f"{self.order}{len(parts[1][1]) // 4}I", parts[1][1])
        count = math.prod(shape)
        if family == _CELL:
            check_claim(self.source, count * _TAG, num_children * _TAG)
        elif family in (_STRUCT, _OBJECT):
            (_, width), (_, names) = parts[2 + family - 1 : 2 + family + 1]
            fields = len(names) // max(struct.unpack(f"{self.order}I", width)[0], 1)
            check_claim(
                self.source, count * max(fields, 1) * _TAG, max(num_children * _TAG, 0 if fields else _CHUNK)
            )
        elif family == 0 or num_children or len(parts) != 4 + is_complex + 2 * (family == _SPARSE):
            raise ValueError("an array has the wrong parts")
        elif family != _SPARSE:
            # MATLAB writes a short run of blanks with no data.
            held = len(parts[3][1]) or (256 if family == _CHARACTERS else 0)
            check_claim(self.source, count * _WIDTHS[parts[3][0]], held)


def load_mat(source: Source) -> dict[str, Any]:
    """The variables, with structures as dicts and without axes of length 1."""
    import scipy.io

    with blamed_on(source, "MATLAB"):
        content = memoryview(source.read())
        if len(content) <= 128:
            raise FileError(source, "this MATLAB file is empty or cut short. Copy or save it again.")
        checker = _Checker(source, "<" if content[126:128] == b"IM" else ">")
        described: dict[str, bool | MatlabObject] = {}
        for kind, data in checker.elements(content[128:]):
            for element in (
                checker.elements(checker.inflated(data)) if kind == _COMPRESSED else [(kind, data)]
            ):
                checker.matrix(*element, 1)
                described.update([checker.describe(element[1])] if len(element[1]) else [])
        objects = {name: what for name, what in described.items() if isinstance(what, MatlabObject)}
        # The variable with no name holds the contents of the objects.
        readable = [name for name in described if name and name not in objects]
        with source.open() as stream:
            variables = scipy.io.loadmat(stream, simplify_cells=True, variable_names=readable)
    # One molecule's two channels must stay in their cell, or they would pass for two traces.
    for name in readable:
        if described[name] and np.ndim(variables[name]) == 2 and len(variables[name]) == 2:
            variables[name] = np.array([variables[name], None], object)[:1]
    return {name: value for name, value in variables.items() if not name.startswith("__")} | objects
