"""SPARTAN's `.traces`, versions 4 and 5, and the format that came before them."""

import re
import struct

import numpy as np

from hbjax.io.formats.smd import read_series
from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_claim
from hbjax.support.files.source import Source
from hbjax.support.notes import Note
from hbjax.support.text import count
from hbjax.tables.layouts import not_used
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents, extent

SIGNATURE = b"\0\0\0\0TRCS"

_HEADER = struct.Struct("<8sHBBIII")
_FIRST_PAIR = ("donor", "acceptor", "fret")
_TYPES = {9: "<f4", 10: "<f8"}


def read_spartan(source: Source, options: Options) -> Contents:
    content = source.read()
    _, version, code, num_channels, num_traces, num_frames, name_size = _HEADER.unpack_from(content)
    if version not in (4, 5) or code not in _TYPES:
        raise FileError(
            source, f"this is SPARTAN version {version} with data type {code}. Save it again in SPARTAN."
        )
    dtype = np.dtype(_TYPES[code])
    start = _HEADER.size + name_size
    size = num_frames * (1 + num_channels * num_traces)
    check_claim(source, start + max(size, num_traces) * dtype.itemsize, len(content))
    names = re.split(r"[\x1f ]+", content[_HEADER.size : start].decode("latin-1").strip("\0 \x1f"))
    with np.errstate(invalid="ignore"):
        numbers = np.frombuffer(content, dtype, size, start).astype(float)
    time = numbers[:num_frames]
    blocks = numbers[num_frames:].reshape(num_channels, num_frames, num_traces)
    channels = dict(zip(names, blocks, strict=True))
    notes = []

    dark = channels["fret"] == 0 if "fret" in channels else np.zeros((num_frames, num_traces), bool)
    if dark.any():
        for block in channels.values() if options.columns else [channels["fret"]]:
            block[dark] = np.nan
        notes.append(f"Treated as missing: {count(int(dark.sum()), 'frame')} that SPARTAN marks as dark.")
    # SPARTAN counts frames from 1 or gives milliseconds. Other programs that use its format give seconds.
    is_own = "donor" in channels or "fret" in channels
    clock = "time (ms)" if num_frames > 1 and time[0] != 1 and (is_own or time[1] - time[0] >= 1) else "time"
    if clock != "time":
        notes.append(Note("data", "The times were read as milliseconds.", "If not, set `dt`."))
    if set(_FIRST_PAIR) <= set(channels) and options.columns is None:
        notes += not_used("channel", [name for name in channels if name not in _FIRST_PAIR])
        channels = {name: channels[name] for name in _FIRST_PAIR}
    parts = []
    for n in range(num_traces):
        frames = slice(extent(~dark[:, n]))  # The dark frames after bleaching are no part of a trace.
        series = {clock: time[frames]} | {name: block[frames, n] for name, block in channels.items()}
        parts.append(read_series(source, n + 1, series, options))
    return Contents.joined("spartan", parts, *notes)


def read_old_spartan(source: Source, options: Options) -> Contents | None:
    """The format of before 2012: the Ha lab's, with ids before the counts and times after them. None if it is
    not."""
    content = source.read()
    num_frames, num_channels = struct.unpack_from("<ih", content.ljust(6))
    for timed in (True, False):
        start = len(content) - num_frames * (2 * num_channels + 4 * timed)
        ids = content[6:start].split(b"-")[:-1] if min(num_frames, num_channels, start - 6) > 0 else []
        if ids and 2 * len(ids) == num_channels and content[6:start].decode("latin-1").isprintable():
            counts = np.frombuffer(content, "<i2", num_frames * num_channels, start).reshape(
                num_frames, -1, 2
            )
            clock = {"time (ms)": np.frombuffer(content[-4 * num_frames :], "<i4")} if timed else {}
            clock = {"time": clock["time (ms)"]} if timed and clock["time (ms)"][0] == 1 else clock
            parts = [
                read_series(
                    source, name.decode("latin-1"), clock | {"donor": donor, "acceptor": acceptor}, options
                )
                for name, (donor, acceptor) in zip(ids, counts.transpose(1, 2, 0), strict=True)
            ]
            return Contents.joined(
                "spartan", parts, "This is SPARTAN's format of before 2012. Its channels are raw."
            )
    return None
