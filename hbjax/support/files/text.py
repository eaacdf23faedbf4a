"""The characters of a text file, a block at a time, and JSON of limited depth."""

import io
import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import charset_normalizer
import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_nesting
from hbjax.support.files.source import Source

BLOCK_SIZE = 2**21

_RANKS = {"utf_8": 0, "utf_16": 1, "utf_32": 2, "cp1252": 3, "latin_1": 4, "utf_16_le": 5, "utf_16_be": 5}
"""The encodings that tables come in, the likeliest first. A table has too few letters for the library to rank
them: it would take the UTF-8 of a Greek letter for cp1252, and among all code pages it misreads a lone µ."""

_MAX_MESS = 2
"""Numbers look like noise to the library. At this limit it rejects only text that is full of zero bytes."""


def check_encoding(encoding: str) -> None:
    try:
        b"\0\0\0\0".decode(encoding, "replace")
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Try such as utf-8, cp1252 or shift_jis."
        ) from None


def _encoding_of(content: bytes) -> str:
    fitting = charset_normalizer.from_bytes(content, cp_isolation=list(_RANKS), threshold=_MAX_MESS)
    ranked = ((_RANKS.get(match.encoding, 0), match.chaos, match.encoding) for match in fitting)
    return min(ranked, default=(0, 0, "latin_1"))[2]


def beginning(source: Source, encoding: str | None) -> str:
    """The first characters of a file, whatever it is."""
    head = source.read(1024)
    return head.decode(encoding or _encoding_of(head), "replace").lstrip("\ufeff \t\r\n")


def decoded(source: Source, encoding: str | None) -> Iterator[str]:
    """Blocks of whole lines that end in "\\n". An accented letter is one character, however it was typed."""
    encoding = encoding or _encoding_of(source.read())
    with source.open() as stream:
        reader = io.TextIOWrapper(stream, encoding, newline=None)
        try:
            while block := reader.read(BLOCK_SIZE):
                yield unicodedata.normalize("NFC", block + reader.readline()).lstrip("\ufeff")
        except UnicodeError:
            before = source.read().decode(encoding, "replace").partition("\ufffd")[0]
            where = f"{source}, line {len((before + '.').splitlines())}"
            advice = "Save it again, or name its encoding (--encoding)."
            raise FileError(where, f"this is not {encoding} text. {advice}") from None


_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def load_json(source: Source, encoding: str | None) -> Any:
    text = "".join(decoded(source, encoding))
    brackets = np.frombuffer(_STRING.sub("", text).encode().translate(None, _NOT_BRACKETS), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    check_nesting(source, int(np.cumsum(steps, dtype=np.int32).max(initial=0)))
    # jsonlab, which MATLAB programs use, writes the numbers that JSON lacks as these strings.
    for name, number in (("_NaN_", "NaN"), ("_Inf_", "Infinity"), ("-_Inf_", "-Infinity")):
        text = text.replace(f'"{name}"', number)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        message = f"this JSON is damaged or cut short ({error.msg}). Copy or save it again."
        raise FileError(f"{source}, line {error.lineno}", message) from None
