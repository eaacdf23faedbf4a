"""`hb.read`: from files and folders to `Traces`."""

import collections
import math
import os
from typing import Any, Literal, NamedTuple

import numpy as np

from hbjax.ensemble import Traces
from hbjax.io.fret import FRET, SIGNAL, Ratios, with_channels
from hbjax.io.gathering import Found, Paths, gather
from hbjax.io.options import Columns, Options
from hbjax.io.recording import Recording
from hbjax.support.checks import check_frame_time
from hbjax.support.files.conventions import FRET_RANGE
from hbjax.support.files.errors import FileError
from hbjax.support.text import count

FRAME_TIME_TOLERANCE = 0.02
"""Files whose frame times differ by more than this fraction are not read together."""

MAX_FILE_NOTES = 12
"""Notes from the files beyond this many are only counted."""


class Reading(NamedTuple):
    """The traces, and the files that they came from, in order."""

    traces: Traces
    files: list[Found]


def _own_frame_times(found: list[Recording]) -> tuple[Any, list[str]]:
    """Each trace's frame time. Those that agree to within the tolerance get the same."""
    steps = np.array([(recording.step or np.nan) * (recording.seconds or 1) for recording in found])
    order = np.argsort(steps)
    breaks = np.flatnonzero(steps[order[1:]] > steps[order[:-1]] * (1 + FRAME_TIME_TOLERANCE)) + 1
    if not len(breaks):
        return _frame_time(found, None)
    if np.isnan(steps).any():
        raise ValueError(
            f"The files differ in their frame time, and {found[order[-1]].name} gives none. Read it "
            "separately, or give each file's in a dt column of --conditions."
        )
    notes = []
    for members in np.split(order, breaks):
        steps[members], assumed = _frame_time([found[n] for n in members], None)
        notes += assumed
    return steps, notes


def _frame_time(found: list[Recording], given: float | None) -> tuple[Any, list[str]]:
    """The one frame time of all the files in seconds, and what was assumed to get it."""
    timed = [recording for recording in found if recording.step is not None]
    if not timed:
        return given, [] if given else [
            "The files give no frame time, so rates are per frame. Set dt (--dt) for seconds."
        ]
    steps = np.array([(recording.step or 0) * (recording.seconds or 1) for recording in timed])
    if not 0 < steps.min() <= steps.max() < math.inf:
        raise FileError(timed[steps.argmin()].name, "its frame time is not a positive number. Save it again.")
    differ = steps.max() > steps.min() * (1 + FRAME_TIME_TOLERANCE)
    if differ and given is None:
        raise ValueError(
            f"{timed[steps.argmin()].name} has frames of {steps.min():g} but {timed[steps.argmax()].name} of "
            f"{steps.max():g}. Most fits need one frame time. Read them separately, or keep each one's "
            'with dt="each" (--own-dt), or if the files are wrong, set dt (--dt).'
        )
    step = float(f"{np.average(steps, weights=[len(recording) + 1 for recording in timed]):.6g}")
    stated = all(recording.seconds for recording in timed)
    if given is not None:
        own = f"times of {steps.min():g} to {steps.max():g}" if differ else f"time of {step:g} s"
        overruled = differ or (stated and abs(given / step - 1) > FRAME_TIME_TOLERANCE)
        return given, [f"dt={given:g} s overrules the files' own frame {own}."] * int(overruled)
    notes = [
        f"The time column has no unit, and was read as seconds: {step:g} s a frame. If not, set dt (--dt)."
    ]
    untimed = sum(recording.step is None and len(recording) > 1 for recording in found)
    notes = [] if stated else notes
    if untimed:
        notes.append(f"{count(untimed, 'trace')} with no frame time took the others'.")
    return step, notes


def _names(files: list[Found]) -> list[str]:
    """Each trace's own name. Files of one name get their folders, and what still repeats gets a number."""
    shared = collections.Counter(file.path.name for file in files)
    root = os.path.commonpath([file.path.absolute().parent for file in files])
    names, seen = [], collections.Counter[str]()
    for file in files:
        folder = file.path.absolute().parent.relative_to(root).as_posix()
        prefix = f"{folder}/" if shared[file.path.name] > 1 and folder != "." else ""
        for recording in file.contents.recordings:
            seen[name := prefix + recording.name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def _label(found: list[Recording]) -> str:
    """What the signal is. Ratios do not mix with anything else."""
    labels = {recording.label: recording.name for recording in found}
    if FRET in labels and len(labels) > 1:
        other = next(name for label, name in labels.items() if label != FRET)
        raise ValueError(
            f"{labels[FRET]} holds FRET but {other} holds another signal. Read them separately, or set "
            "columns (--columns)."
        )
    return next(iter(labels)) if len(labels) == 1 else SIGNAL


def read_files(
    paths: Paths, dt: float | str | None, fret_range: tuple[float, float], options: Options
) -> Reading:
    each = isinstance(dt, str) and dt == "each"
    given, ratios = None if each else check_frame_time(dt), Ratios(fret_range)
    files, skipped = gather(paths, options)
    found = [recording for file in files for recording in file.contents.recordings]
    label = _label(found)
    times, time_notes = _own_frame_times(found) if each else _frame_time(found, given)

    notes = list(dict.fromkeys(note for file in files for note in file.contents.notes))
    if len(notes) > MAX_FILE_NOTES:
        notes[MAX_FILE_NOTES:] = [f"And {count(len(notes) - MAX_FILE_NOTES, 'more note')} of this kind."]
    if len(formats := collections.Counter(file.contents.format for file in files)) > 1:
        notes.append(
            f"The files differ in format: {', '.join(f'{n} {name}' for name, n in formats.items())}."
        )
    notes += time_notes + skipped
    if num_skipped := sum(recording.num_skipped for recording in found):
        notes.append(f"Treated as missing: {count(num_skipped, 'frame')} that the time column skips.")

    signals: list = [ratios.of(r.donor, r.acceptor, r.signal) if label == FRET else r.signal for r in found]
    if not any(np.any(signal == signal) for signal in signals):
        raise FileError(
            files[0].path, " ".join(["no frame has a usable value.", *ratios.notes, "Check the columns."])
        )
    channels = [(r.donor, r.acceptor) for r in found]
    traces = Traces.from_list(signals, times, names=_names(files), notes=notes + ratios.notes, label=label)
    if kinds := dict.fromkeys(name for recording in found for name in recording.metadata):
        traces = traces.replace(metadata={name: [own.metadata.get(name) for own in found] for name in kinds})
    return Reading(with_channels(traces, channels), files)


def read(
    paths: Paths,
    *,
    dt: float | Literal["each"] | None = None,
    format: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    fret_range: tuple[float, float] = FRET_RANGE,
) -> Traces:
    """Read traces from files, folders or glob patterns. Each file's format is detected from its content.

    Whatever was assumed, skipped or treated as missing is in the result's `notes`, which a fit repeats.

    Args:
        paths: a file, a folder or a pattern, or several.
        dt: the frame time in seconds. It overrules the files. With "each", files may differ in theirs, and
            `hb.fit` then gives all of them the same rates per second.
        format: how tables are laid out ("long", "stacked", "wide", "unstacked", "rows", "sf-tracer"), or
            the one program's format to accept.
        columns: what the columns hold, from id, time, frame, donor, acceptor, fret and signal. Give the roles
            in order, with None for a column to ignore, or a dict from roles to names or to positions from 0.
            It also chooses among the channels or the arrays of other formats.
        encoding: of text. By default a byte-order mark decides, or else UTF-8, or else cp1252.
        decimal: "." or ",", where a table leaves that in doubt.
        fret_range: a frame whose ratio lies outside it is treated as missing.
    """
    return read_files(paths, dt, fret_range, Options.checked(format, columns, encoding, decimal)).traces
