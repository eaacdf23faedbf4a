"""The molecules of several files as one ensemble: one kind of signal, one frame time, and all the notes."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.text import count
from hbjax.tables.evidence import MAX_SERIES, look_raw
from hbjax.tables.ratios import FRET, SIGNAL, Ratios
from hbjax.tables.recording import GROUPINGS, Contents, Recording

FRAME_TIME_TOLERANCE = 0.02
"""Files whose frame times differ by more than this fraction are not read together."""

MAX_FILE_NOTES = 12
"""Notes from the files beyond this many are only counted."""


LOOKS_RAW = "These traces look raw: many go dark, as when they bleach. hb.clean (--clean) cuts that away."


class Pool(NamedTuple):
    """What `Traces` are made of. Each list has an entry for each of the recordings."""

    recordings: list[Recording]
    signals: list[np.ndarray]
    dt: Any
    label: str
    notes: list[str]
    metadata: dict[str, list]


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


def _about_groups(metadata: dict[str, list]) -> list[str]:
    return [
        f"The traces have {len(set(values))} different values of {name}. A fit pools them, unless it is "
        f"given groups=traces.metadata[{name!r}]."
        for name, values in metadata.items()
        if name.casefold() in GROUPINGS and len(set(values)) > 1
    ]


def pooled(where: object, files: list[Contents], dt: Any, ratios: Ratios, remarks: list[str]) -> Pool:
    """`dt` is None, a number that overrules the files, or "each". The `remarks` join the notes."""
    found = [recording for file in files for recording in file.recordings]
    label = _label(found)
    times, time_notes = _own_frame_times(found) if dt == "each" else _frame_time(found, dt)

    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    if len(notes) > MAX_FILE_NOTES:
        notes[MAX_FILE_NOTES:] = [f"And {count(len(notes) - MAX_FILE_NOTES, 'more note')} of this kind."]
    if len(formats := collections.Counter(file.format for file in files)) > 1:
        notes.append(
            f"The files differ in format: {', '.join(f'{n} {name}' for name, n in formats.items())}."
        )
    notes += time_notes + remarks
    if num_skipped := sum(recording.num_skipped for recording in found):
        notes.append(f"Treated as missing: {count(num_skipped, 'frame')} that the time column skips.")

    signals: list = [ratios.of(r.donor, r.acceptor, r.signal) if label == FRET else r.signal for r in found]
    if not any(np.any(signal == signal) for signal in signals):
        raise FileError(
            where, " ".join(["no frame has a usable value.", *ratios.notes, "Check the columns."])
        )
    notes += (
        [LOOKS_RAW]
        if look_raw([r.donor + r.acceptor for r in found[:MAX_SERIES] if r.donor is not None])
        else []
    )
    kinds = dict.fromkeys(name for recording in found for name in recording.metadata)
    metadata = {name: [own.metadata.get(name) for own in found] for name in kinds}
    return Pool(found, signals, times, label, notes + ratios.notes + _about_groups(metadata), metadata)
