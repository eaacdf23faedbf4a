"""The Ha lab's `.traces`: frames and channels as two integers, then donor and acceptor by turns."""

import struct

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.tables.recording import Contents, Recording

_HEADER = struct.Struct("<ih")


def _shape(source: Source) -> tuple[int, int]:
    return _HEADER.unpack(source.read(_HEADER.size).ljust(_HEADER.size, b"\0"))


def is_halab(source: Source) -> bool:
    """It has no signature, but its size follows from its header."""
    frames, channels = _shape(source)
    return (
        frames > 0
        and channels > 0
        and channels % 2 == 0
        and source.size == _HEADER.size + 2 * frames * channels
    )


def read_halab(source: Source) -> Contents:
    frames, channels = _shape(source)
    if not is_halab(source):
        raise FileError(
            source,
            f"as a Ha-lab file, its header claims {frames:,} frames of {channels:,} channels, which does "
            "not fit "
            f"its {source.size:,} bytes. It is damaged or cut short; copy it again.",
        )
    counts = np.frombuffer(source.read(), "<i2", offset=_HEADER.size).reshape(frames, -1, 2)
    pairs = counts.transpose(1, 2, 0).astype(np.float32)
    recordings = [Recording(f"{source.name}:{n}", None, *pair) for n, pair in enumerate(pairs, 1)]
    return Contents("halab", recordings, "donor and acceptor by turns")
