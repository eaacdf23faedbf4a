"""SPARTAN's `.traces`, versions 4 and 5."""

import dataclasses
import re
import struct

import numpy as np

from hbjax.io.formats.smd import read_series
from hbjax.io.options import Options
from hbjax.io.recording import Contents, extent
from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_claim
from hbjax.support.files.source import Source
from hbjax.support.text import count

SIGNATURE = b"\0\0\0\0TRCS"

_HEADER = struct.Struct("<8sHBBIII")
_TYPES = {9: "<f4", 10: "<f8"}


def read_spartan(source: Source, options: Options) -> Contents:
    content = source.read()
    _, version, code, num_channels, num_traces, num_frames, name_size = _HEADER.unpack_from(content)
    if version not in (4, 5) or code not in _TYPES:
        raise FileError(
            source, f"this is SPARTAN version {version} with data type {code}. Save it again in SPARTAN."
        )
    dtype, start = np.dtype(_TYPES[code]), _HEADER.size + name_size
    size = num_frames * (1 + num_channels * num_traces)
    check_claim(source, start + max(size, num_traces) * dtype.itemsize, len(content))
    names = re.split(r"[\x1f ]+", content[_HEADER.size : start].decode("latin-1").strip("\0 \x1f"))
    with np.errstate(invalid="ignore"):
        numbers = np.frombuffer(content, dtype, size, start).astype(float)
    time, blocks = numbers[:num_frames], numbers[num_frames:].reshape(num_channels, num_frames, num_traces)
    channels, notes = dict(zip(names, blocks, strict=True)), []

    if "fret" in channels and (dark := channels["fret"] == 0).any():
        channels["fret"][dark] = np.nan
        notes.append(f"Treated as missing: {count(int(dark.sum()), 'frame')} that SPARTAN marks as dark.")
    # SPARTAN counts frames from 1 or gives milliseconds. Other programs that use its format give seconds.
    clock = "time (ms)" if num_frames > 1 and time[1] - time[0] >= 1 and time[0] != 1 else "time"
    if clock != "time":
        notes.append("The times were read as milliseconds. If not, set dt (--dt).")
    if {"donor", "acceptor", "fret"} <= set(channels) and options.columns is None:
        channels = {name: channels[name] for name in ("donor", "acceptor", "fret")}
    parts = [
        read_series(
            source, n + 1, {clock: time, **{name: block[:, n] for name, block in channels.items()}}, options
        )
        for n in range(num_traces)
    ]
    contents = Contents.joined("spartan", parts, *notes)
    # The dark frames after bleaching are no part of a trace.
    ends = [len(r) if r.signal is None else extent(~np.isnan(r.signal)) for r in contents.recordings]
    return dataclasses.replace(
        contents, recordings=[r.cropped(0, end) for r, end in zip(contents.recordings, ends, strict=True)]
    )
