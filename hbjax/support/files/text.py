"""The characters of a text file, a block at a time."""

import codecs
import io
from collections.abc import Iterator

from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source

BLOCK_SIZE = 2**21

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says or, for UTF-16 without one, the zeros beside Latin characters."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.9 * len(high) and b"\n" in low.replace(b"\r", b"\n") and 0 not in low:
            return name
    return None


def check_encoding(encoding: str) -> None:
    try:
        b"\0\0\0\0".decode(encoding, "replace")
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Try such as utf-8, cp1252 or shift_jis."
        ) from None


def _blocks(source: Source, encoding: str, errors: str) -> Iterator[str]:
    with source.open() as stream:
        reader = io.TextIOWrapper(stream, encoding, errors, newline=None)
        while block := reader.read(BLOCK_SIZE):
            yield block + reader.readline()


def _decodes(source: Source, encoding: str) -> bool:
    try:
        return all(_blocks(source, encoding, "strict"))
    except UnicodeError:
        return False


def decoded(source: Source, encoding: str | None) -> Iterator[str]:
    """Whole lines that end in "\\n". With no `encoding`: the marked one, or else UTF-8, or else cp1252."""
    known = encoding or marked_encoding(source.read(1024))
    if _decodes(source, known or "utf-8"):
        blocks = _blocks(source, known or "utf-8", "strict")
        yield next(blocks, "").lstrip("\ufeff")
        yield from blocks
    elif known is None:
        yield from _blocks(source, "cp1252", "replace")
    else:
        text = source.read().decode(known, "replace").partition("\ufffd")[0]
        where = f"{source}, line {max(text.count(chr(10)), text.count(chr(13))) + 1}"
        raise FileError(where, f"this is not {known} text. Save it again, or name its encoding (--encoding).")
