"""Axon's ABF and LabVIEW's TDMS, through pyabf and npTDMS, and the classic NetCDF through SciPy.

Each reader returns the file's tree, and notes on it.
"""

import importlib
import io
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hbjax.io.containers.hdf5_tree import unit_of, unpacked_values
from hbjax.io.containers.tree import Entry, Tree
from hbjax.support.files.errors import FileError
from hbjax.support.files.limits import check_claim
from hbjax.support.files.source import Source
from hbjax.tables.names import meaning

ABF_SIGNATURES, TDMS_SIGNATURES, NETCDF_SIGNATURES = (b"ABF ", b"ABF2"), (b"TDSm",), (b"CDF\1", b"CDF\2")

_ABF_BLOCK, _ABF_SECTIONS = 512, 18
_TDMS_UNCLOSED = 2**64 - 1


def _library(source: Source, module: str, extra: str, export: str) -> Any:
    try:
        with np.printoptions():  # Importing pyabf would change how all the user's arrays print.
            return importlib.import_module(module)
    except ImportError:
        advice = (
            f"Install it (pip install {module}, or hbjax's extra {extra}), or export the file as {export}."
        )
        raise FileError(source, f"this is {extra.upper()}, which needs {module}. {advice}") from None


def _check_abf(source: Source) -> None:
    """pyabf trusts the counts in a header."""
    head = source.read(_ABF_BLOCK)
    if head.startswith(b"ABF2"):
        (num_sweeps,) = struct.unpack_from("<I", head, 12)
        sections = [struct.unpack_from("<IIq", head, 76 + 16 * n) for n in range(_ABF_SECTIONS)]
        num_samples = sections[10][2]
        # The tenth section holds strings, and its size is that of all of them together.
        ends = [
            block * _ABF_BLOCK + (size if n == 9 else max(size, 1) * number)
            for n, (block, size, number) in enumerate(sections)
            if number
        ]
    else:
        num_samples, _, num_sweeps = struct.unpack_from("<IhI", head, 10)
        ends = [struct.unpack_from("<I", head, 40)[0] * _ABF_BLOCK + 2 * num_samples]
    if not num_samples:
        raise FileError(
            source, "this is ABF, but it holds no samples. Open it in pCLAMP, and export it as ATF."
        )
    check_claim(source, max(*ends, num_sweeps), source.size)


def _abf_places(content: bytes) -> tuple[int, int, int]:
    """Where the sampling interval and the list of sweeps are, and how many entries that list has."""
    if content.startswith(b"ABF2"):
        protocol, *_ = struct.unpack_from("<IIq", content, 76)
        sweeps, _, size = struct.unpack_from("<IIq", content, 76 + 16 * 15)
        return protocol * _ABF_BLOCK + 2, sweeps * _ABF_BLOCK, size
    sweeps, size = struct.unpack_from("<ii", content, 92)
    return 122, sweeps * _ABF_BLOCK, size


def _sweep_lengths(content: bytes, file: Any) -> np.ndarray:
    """The samples of one channel in each sweep. Recorded events differ in length, and a list has each."""
    _, start, size = _abf_places(content)
    if size == file.sweepCount > 1 and 0 < start <= len(content) - 8 * size:
        lengths = np.frombuffer(content, "<i4", 2 * size, start)[1::2] // file.channelCount
        if lengths.min() > 0 and lengths.sum() <= file.data.shape[1] and np.ptp(lengths):
            return lengths
    return np.full(file.sweepCount, file.sweepPointCount)


def tree_of_abf(source: Source) -> tuple[Tree, list[str]]:
    """A list of sweeps for each channel."""
    _check_abf(source)
    pyabf = _library(source, "pyabf", "abf", "ATF")
    content = source.read()
    # pyabf cuts the rate to whole hertz, and fails under 1 Hz. So the interval is hidden from it.
    place = _abf_places(content)[0]
    (microseconds,) = struct.unpack_from("<f", content, place)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the stimulus, which is not read.
        path = Path(folder) / "recording.abf"  # pyabf needs a path, and a member of an archive has none.
        path.write_bytes(content[:place] + struct.pack("<f", 100) + content[place + 4 :])
        file = pyabf.ABF(path, cacheStimulusFiles=False)
        tree = Tree()
        # pyabf's own way to a sweep takes longer the more sweeps there are.
        ends = np.cumsum(_sweep_lengths(content, file))
        for samples, name, unit in zip(file.data, file.adcNames, file.adcUnits, strict=True):
            sweeps = np.split(samples, ends)[:-1]
            words = name.strip("? \0").removesuffix(unit).strip().replace("/", " ") or "channel"
            while f"{words} ({unit})" in tree:
                words += "+"
            tree[f"{words} ({unit})"] = Entry.of(sweeps)
    # Version 1 gives the time from one channel's sample to the next channel's.
    seconds = microseconds * 1e-6 * (1 if content.startswith(b"ABF2") else file.channelCount)
    return tree | {"dt": Entry.of(np.array(seconds), "s")}, []


def tree_of_tdms(source: Source) -> tuple[Tree, list[str]]:
    """Each group's channels."""
    nptdms = _library(source, "nptdms", "tdms", "CSV")
    content = source.read()
    start = 0
    notes = []
    while start < len(content):  # Each segment states its size. npTDMS only logs that one is cut short.
        (size,) = struct.unpack_from(">Q" if content[start + 4] & 64 else "<Q", content, start + 12)
        if size == _TDMS_UNCLOSED:
            notes.append(
                f"The program that wrote {source.name} stopped without closing it. It may end early."
            )
            break
        start += 28 + size
        check_claim(source, start, len(content))
    for group in nptdms.TdmsFile.read_metadata(io.BytesIO(content)).groups():
        check_claim(source, sum(map(len, group.channels())), len(content))
    tree = {}
    for group in nptdms.TdmsFile.read(io.BytesIO(content)).groups():
        for channel in group.channels():
            path = "/".join(name.replace("/", " ") for name in (group.name, channel.name))
            if len(channel) and channel.dtype.kind in "biuf":
                tree[path] = Entry.of(channel[:], str(channel.properties.get("unit_string", "")))
                unit = str(channel.properties.get("wf_xunit_string") or "s")
                # Along the x axis of a spectrum, the increment is no time.
                if "wf_increment" in channel.properties and meaning(f"x ({unit})").seconds:
                    tree[f"{path}/dt"] = Entry.of(np.array(channel.properties["wf_increment"], float), unit)
    return tree, notes


def tree_of_netcdf(source: Source) -> tuple[Tree, list[str]]:
    """Version 3, which is not HDF5. From memory, a false size cannot make SciPy ask for more than there
    is."""
    import scipy.io

    with scipy.io.netcdf_file(io.BytesIO(source.read())) as file:
        tree = {
            name: Entry.of(np.array(value)) for name, value in file._attributes.items() if np.ndim(value) == 0
        }
        for name, variable in file.variables.items():
            values = unpacked_values(np.array(variable.data), variable._attributes, True)
            entry = Entry.of(values, unit_of(variable._attributes))
            tree[name] = Entry(entry.kind, entry.shape, entry.load, entry.unit, variable.dimensions)
    return tree, []
