"""`hb.read`: from files and folders to `Traces`."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hbjax.analysis.text import count
from hbjax.ensemble import Traces
from hbjax.ensemble.traces import check_frame_time
from hbjax.io.fret import FRET_RANGE, fret_traces
from hbjax.io.layouts import Recording, UnknownLayoutError, recordings
from hbjax.io.text import NoTableError, read_table

PathLike = str | os.PathLike[str]

FRAME_TIME_TOLERANCE = 0.02
"""Files whose frame times differ by more than this fraction are not read together."""


def _by_number(path: Path) -> list[str | int]:
    """Sorts trace_2 before trace_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path.name))]


def _read_folder(folder: Path, skipped: list[str]) -> list[Recording]:
    """Every trace file in a folder. Other things are skipped, but a damaged trace file is an error."""
    found = []
    for path in sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=_by_number):
        if not path.is_file() or path.name.lower().startswith(("readme", "license", "licence")):
            skipped.append(path.name)
            continue
        try:
            found += recordings(read_table(path))
        except (NoTableError, UnknownLayoutError):
            skipped.append(path.name)
    if not found:
        raise ValueError(
            f"{folder}: no file in this folder holds traces. Expected text with time (or trace id), "
            "donor and acceptor columns. Name one file to see why it is not read. "
            "Sub-folders are not searched."
        )
    return found


def _frame_time(found: list[Recording], given: float | None) -> tuple[float | None, list[str]]:
    """The one frame time of all the files in seconds, and what was assumed to get it."""
    timed = [recording for recording in found if recording.step is not None]
    if not timed:
        return given, [] if given else [
            "The files give no frame time, so rates are per frame. Set dt (--dt) for seconds."
        ]
    steps = np.array([(recording.step or 0) * (recording.seconds or 1) for recording in timed])
    if steps.max() > steps.min() * (1 + FRAME_TIME_TOLERANCE):
        raise ValueError(
            f"{timed[steps.argmin()].name} has frames of {steps.min():g} but {timed[steps.argmax()].name} of "
            f"{steps.max():g}. Traces that are fitted together need one frame time; read them separately."
        )
    step = float(f"{np.average(steps, weights=[len(recording.donor) for recording in timed]):.6g}")
    stated = all(recording.seconds for recording in timed)
    if given is not None:
        overruled = stated and abs(given / step - 1) > FRAME_TIME_TOLERANCE
        return given, [
            f"dt={given:g} s overrules the files' own frame time of {step:g} s."
        ] if overruled else []
    assumed = (
        f"The time column has no unit, and was read as seconds: {step:g} s a frame. If not, set dt (--dt)."
    )
    return step, [] if stated else [assumed]


def read(
    paths: PathLike | Iterable[PathLike],
    *,
    dt: float | None = None,
    fret_range: tuple[float, float] = FRET_RANGE,
) -> Traces:
    """Read FRET traces from text files, or from folders of them.

    A file holds one trace (time, donor, acceptor) or a stack of traces (id, donor, acceptor). Whatever
    was assumed, skipped or treated as missing is in the result's `notes`, which a fit repeats.

    Args:
        paths: a file or a folder, or several.
        dt: the frame time in seconds. It overrules the files' time column.
        fret_range: a frame whose ratio lies outside it is treated as missing.
    """
    dt = check_frame_time(dt)
    found: list[Recording] = []
    skipped: list[str] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.exists():
            raise FileNotFoundError(f"{path}: there is no such file or folder. Check the path.")
        found += _read_folder(path, skipped) if path.is_dir() else recordings(read_table(path))
    if not found:
        raise ValueError("No paths were given. Name at least one file or folder.")

    dt, time_notes = _frame_time(found, dt)
    notes = sorted({recording.assumption for recording in found} - {""}) + time_notes
    if skipped:
        names = ", ".join(skipped[:3]) + (f" and {len(skipped) - 3} more" if len(skipped) > 3 else "")
        notes.append(f"Skipped as not holding traces: {names}.")
    if num_skipped := sum(recording.num_skipped for recording in found):
        notes.append(f"Treated as missing: {count(num_skipped, 'frame')} that the time column skips.")
    return fret_traces(
        [recording.donor for recording in found],
        [recording.acceptor for recording in found],
        dt,
        fret_range=fret_range,
        names=[recording.name for recording in found],
        notes=notes,
    )
