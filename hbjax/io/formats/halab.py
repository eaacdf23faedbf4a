"""The Ha lab's `.traces`: frames and channels as two integers, then donor and acceptor by turns.

Some versions of the program begin each frame with its number.
"""

import struct

import numpy as np

from hbjax.io.formats.smd import read_series
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents, Recording

_HEADER = struct.Struct("<ih")


def _shape(source: Source) -> tuple[int, int]:
    return _HEADER.unpack(source.read(_HEADER.size).ljust(_HEADER.size, b"\0"))


def _leading_numbers(source: Source) -> int | None:
    """How many integers stand before the channels of each frame, 0 or 1. None if the size fits neither."""
    frames, channels = _shape(source)
    if frames <= 0 or channels <= 0 or channels % 2:
        return None
    return {_HEADER.size + 2 * frames * (channels + extra): extra for extra in (0, 1)}.get(source.size)


def is_halab(source: Source) -> bool:
    """It has no signature, but its size follows from its header."""
    return _leading_numbers(source) is not None


def read_halab(source: Source, options: Options) -> Contents:
    frames, channels = _shape(source)
    if not is_halab(source):
        raise FileError(
            source,
            f"as a Ha-lab file, its header claims {frames:,} frames of {channels:,} channels, which does "
            "not fit "
            f"its {source.size:,} bytes. It is damaged or cut short; copy it again.",
        )
    rows = np.frombuffer(source.read(), "<i2", offset=_HEADER.size).reshape(frames, -1)
    # The count wraps around in 16 bits, and so does its difference.
    if _leading_numbers(source) and np.any(np.diff(rows[:, 0]) != 1):
        raise FileError(source, "its frames do not begin with their numbers. It is damaged; copy it again.")
    pairs = rows[:, -channels:].reshape(frames, -1, 2).transpose(1, 2, 0).astype(np.float32)
    if options.columns:
        named = (dict(zip(("donor", "acceptor"), pair, strict=True)) for pair in pairs)
        return Contents.joined(
            "halab", [read_series(source, n, channels, options) for n, channels in enumerate(named, 1)]
        )
    recordings = [Recording(f"{source.name}:{n}", None, *pair) for n, pair in enumerate(pairs, 1)]
    return Contents("halab", recordings, "donor and acceptor by turns")
