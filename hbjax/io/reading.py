"""`hb.read` and `hb.fret_traces`: traces from files, and from intensities that are already in memory."""

from __future__ import annotations

import collections
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from hbjax.cleaning.screening import looks_raw
from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import REPLICATE, origins
from hbjax.ensemble.traces import traces_of, with_channels
from hbjax.io.choices import with_choices
from hbjax.io.gathering import Found, Paths, gather, listed_paths
from hbjax.support.checks import check_frame_time, is_data_frame
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.files.errors import SavedResultError
from hbjax.support.notes import Note
from hbjax.support.ratios import FRET, Ratios
from hbjax.tables import data_frames
from hbjax.tables.options import Columns, Options
from hbjax.tables.pooling import GIVEN_LATER, pooled

MANY_MOLECULES = 3
"""Files count as replicates if the typical one holds this many molecules."""


class Reading(NamedTuple):
    """The traces, and the files that they came from, in order."""

    traces: Traces
    files: list[Found]


def _names(files: list[Found]) -> list[str]:
    """Each trace's own name. Files of one name get their folders, and what still repeats gets a number."""
    shared = collections.Counter(file.path.name for file in files)
    root = os.path.commonpath([file.path.absolute().parent for file in files])
    names = []
    seen = collections.Counter[str]()
    for file in files:
        folder = file.path.absolute().parent.relative_to(root).as_posix()
        prefix = f"{folder}/" if shared[file.path.name] > 1 and folder != "." else ""
        for recording in file.contents.recordings:
            seen[name := prefix + recording.name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _with_replicates(traces: Traces, files: list[Found]) -> Traces:
    """Files that each hold many molecules are movies or days, whose molecules have much in common."""
    sizes = [len(file.contents.recordings) for file in files]
    if len(files) < 2 or np.median(sizes) < MANY_MOLECULES or REPLICATE in traces.metadata:
        return traces
    root = os.path.commonpath([file.path.absolute().parent for file in files])
    labels = np.repeat([file.path.absolute().relative_to(root).as_posix() for file in files], sizes).tolist()
    statement = (
        f"Each of the {len(files)} files counts as a replicate, so a fit's intervals cover their differences."
    )
    note = Note("data", statement, "If they are parts of one recording, set `replicates=False`.")
    return traces.replace(metadata=traces.metadata | {REPLICATE: labels}, notes=(*traces.notes, note))


def _with_raw_note(traces: Traces) -> Traces:
    if not looks_raw(traces):
        return traces
    statement = "These traces look raw: many go dark, or their lasers alternate."
    note = Note("looks raw", statement, "A fit cleans them, unless it is `plain` or has `clean=False`.")
    return traces.replace(notes=(*traces.notes, note))


def read_files(
    paths: Paths, dt: float | str | None, fret_range: tuple[float, float], options: Options
) -> Reading:
    checked = dt if isinstance(dt, str) and dt in ("each", GIVEN_LATER) else check_frame_time(dt)
    ratios = Ratios(fret_range)
    if is_data_frame(paths):
        files = [Found(Path(data_frames.NAME), 0, data_frames.contents_of(paths, options))]
        skipped = list[str]()
    else:
        files, skipped = gather(paths, options)
    contents = [file.contents for file in files]
    traces = traces_of(pooled(files[0].path, contents, checked, ratios, skipped), _names(files))
    return Reading(_with_raw_note(_with_replicates(traces, files)), files)


def check_not_input(path: PathLike, traces: Traces) -> None:
    """Refuse to write over a file that these traces were read from.

    Traces keep no paths, but are named for their files. A file of such a name is an input, unless it proves
    to be an earlier result: a saved fit, or an export, whose traces have other names.
    """
    target = Path(path).expanduser()
    named = re.compile(rf"(?:^|/)({re.escape(target.name)}(?::.*)?)$")
    names = {match[1] for molecule, _ in origins(traces) if (match := named.search(molecule))}
    if not names or not target.is_file():
        return
    try:
        is_input = not names.isdisjoint(read_files(target, GIVEN_LATER, FRET_RANGE, Options()).traces.names)
    except ValueError as error:
        is_input = not isinstance(error, SavedResultError)  # It may need options to be read.
    if is_input:
        raise FileExistsError(f"{target} holds these traces, so it is not replaced. Choose another name.")


def read(
    paths: Paths,
    *,
    dt: float | Literal["each"] | None = None,
    format: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    fret_range: tuple[float, float] = FRET_RANGE,
    choices: Paths | None = None,
) -> Traces:
    """Read traces from files, folders or glob patterns. Each file's format is detected from its content.

    It reads tables in text and Excel, arrays in NumPy, MATLAB, HDF5, NetCDF and JSON, and the files of common
    single-molecule programs, also packed by gzip or zip. Donor and acceptor become FRET,
    `acceptor / (donor + acceptor)`, which `hb.clean` corrects. Whatever was assumed, skipped or treated as
    missing is in the result's `notes`, which a fit repeats.

    Args:
        paths: a file, a folder or a pattern, or a list of them. A data frame is read as the same table in a
            file is.
        dt: the frame time in seconds, which overrules the files. None takes it from the files, which must
            agree. With `"each"` they may differ, and `hb.fit` then gives all the same rates per second.
        format: the layout of tables (`"long"`, `"stacked"`, `"wide"`, `"unstacked"`, `"rows"`, `"blocks"` or
            `"sf-tracer"`), or the one format to accept, such as `"spartan"` or `"ebfret"`. None detects it.
        columns: what the columns hold, from the roles `id`, `time`, `frame`, `donor`, `acceptor`, `alex` (the
            acceptor under its own laser), `fret` and `signal`. Give the roles in order, with None for a
            column to ignore, or a dict from roles to names or to positions from 0, or text such as
            `"donor=Cy3,acceptor=Cy5"`. A name may also be the path of an array, and a `*` in it stands for
            any text. None goes by the header and the numbers.
        encoding: the encoding of text files. None detects UTF-8, UTF-16, UTF-32 and cp1252.
        decimal: the decimal mark, `"."` or `","`, where a table leaves that in doubt. None detects it.
        fret_range: the lowest and the highest FRET to keep. A frame outside them is treated as missing.
        choices: the file of choices that you downloaded from the page of `hb.report`, or a list of them. The
            traces that it rejects and the frames that it crops are left out.

    Returns:
        The `Traces`, with their names, frame time, intensities and metadata.

    Example:
        >>> import hbjax as hb
        >>> folder = hb.examples.write_experiment("experiment")  # A CSV file for each molecule.
        >>> traces = hb.read(folder)
        >>> traces.values.shape
        (80, 600)
        >>> print(traces.names[0], traces.label, round(traces.dt, 3))
        molecule-01.csv FRET 0.1
    """
    traces = read_files(paths, dt, fret_range, Options.checked(format, columns, encoding, decimal)).traces
    return traces if choices is None else with_choices(traces, listed_paths(choices))


def fret_traces(
    donor: Iterable[ArrayLike | Sequence[Any]],
    acceptor: Iterable[ArrayLike | Sequence[Any]],
    dt: float | None = None,
    *,
    fret_range: tuple[float, float] = FRET_RANGE,
    names: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> Traces:
    """Compute FRET traces, `acceptor / (donor + acceptor)`, from intensities that are already in memory.

    No correction is applied, which `hb.clean` does. A frame becomes missing if its total intensity is zero or
    less, or if its ratio lies outside `fret_range`. The traces' `notes` count both kinds.

    Args:
        donor: the donor's intensities, as a list with one array for each trace or as an `[N, T]` array. NaN
            marks a missing frame.
        acceptor: the acceptor's intensities, with the same shapes and units.
        dt: the frame time in seconds. With None, a fit gives its rates per frame.
        fret_range: the lowest and the highest FRET to keep.
        names: a name for each trace, if they have any.
        notes: remarks to keep with the traces, which a fit repeats.

    Returns:
        `Traces` of FRET, which keep the intensities as `donor` and `acceptor`.

    Example:
        >>> import hbjax as hb
        >>> traces = hb.fret_traces(donor=[[75, 25, 0, 50]], acceptor=[[25, 75, 0, 50]], dt=0.1)
        >>> print(traces.to_list()[0])
        [0.25 0.75  nan 0.5 ]
    """
    ratios = Ratios(fret_range)
    donors = list(donor)
    acceptors = list(acceptor)
    if len(donors) != len(acceptors):
        raise ValueError(
            f"There are {len(donors)} donor traces but {len(acceptors)} acceptor traces. Pair them up."
        )
    channels = []
    for n, pair in enumerate(zip(donors, acceptors, strict=True)):
        first, second = (np.ma.filled(np.ma.asarray(channel, np.float64), np.nan) for channel in pair)
        if first.ndim != 1 or first.shape != second.shape:
            raise ValueError(
                f"Trace {n} has a donor of shape {first.shape} and an acceptor of shape {second.shape}. "
                "Pass two lists of one-dimensional arrays, of equal length within each pair."
            )
        if np.isinf(first).any() or np.isinf(second).any():
            raise ValueError(
                f"Trace {names[n] if names else n} has an infinite intensity. Mark it missing with NaN."
            )
        channels.append((first, second))
    signals = [ratios.of(*pair) for pair in channels]
    traces = Traces.from_list(signals, dt, names=names, notes=(*notes, *ratios.notes), label=FRET)
    return with_channels(
        traces, donor=[pair[0] for pair in channels], acceptor=[pair[1] for pair in channels]
    )
