"""The molecules of several files as one ensemble: one kind of signal, one frame time, and all the notes."""

import collections
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from hbjax.support.files.errors import FileError
from hbjax.support.notes import Note
from hbjax.support.ratios import FRET, SIGNAL, Ratios
from hbjax.support.text import count
from hbjax.tables.evidence import MIN_FRAMES
from hbjax.tables.recording import GROUPINGS, Contents, Recording

FRAME_TIME_TOLERANCE = 0.02
"""Files whose frame times differ by more than this fraction are not read together."""

MAX_FILE_NOTES = 12
"""Notes from the files beyond this many are only counted."""

GIVEN_LATER = "given later"
"""In place of a frame time: the caller sets one for each trace, so those of the files do not matter."""


class Pool(NamedTuple):
    """What `Traces` are made of. Each list has an entry for each of the recordings."""

    recordings: list[Recording]
    signals: list[np.ndarray]
    dt: Any
    label: str
    notes: list[str]
    metadata: dict[str, list]


def _seconds_of(recordings: list[Recording]) -> np.ndarray:
    """Each one's frame time, or NaN. One with no unit is taken for seconds."""
    stated = [recording.frame_time for recording in recordings]
    return np.array([np.nan if each.step is None else each.step * (each.seconds or 1) for each in stated])


def _own_frame_times(recordings: list[Recording]) -> tuple[Any, list[str]]:
    """Each trace's frame time. Those that agree to within the tolerance get the same."""
    steps = _seconds_of(recordings)
    order = np.argsort(steps)
    breaks = np.flatnonzero(steps[order[1:]] > steps[order[:-1]] * (1 + FRAME_TIME_TOLERANCE)) + 1
    if not len(breaks):
        return _frame_time(recordings, None)
    if np.isnan(steps).any():
        raise ValueError(
            f"The files differ in their frame time, and {recordings[order[-1]].name} gives none. Read it "
            "separately, or give each file's in a dt column of --conditions."
        )
    notes = []
    for members in np.split(order, breaks):
        steps[members], assumed = _frame_time([recordings[n] for n in members], None)
        notes += assumed
    return steps, notes


def _frame_time(recordings: list[Recording], given: float | None) -> tuple[Any, list[str]]:
    """The one frame time of all the files in seconds, and what was assumed to get it."""
    timed = [recording for recording in recordings if recording.frame_time.step is not None]
    if not timed:
        untimed_note = Note(
            "no frame time", "The files give no frame time, so rates are per frame.", "Set `dt` for seconds."
        )
        return given, [] if given else [untimed_note]
    steps = _seconds_of(timed)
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
    stated = all(recording.frame_time.seconds for recording in timed)
    if given is not None:
        theirs = f"times of {steps.min():g} to {steps.max():g}" if differ else f"time of {step:g} s"
        overruled = differ or (stated and abs(given / step - 1) > FRAME_TIME_TOLERANCE)
        return given, [f"dt={given:g} s overrules the files' own frame {theirs}."] * int(overruled)
    notes: list[str] = [
        Note(
            "data",
            f"The time column has no unit, and was read as seconds: {step:g} s a frame.",
            "If not, set `dt`.",
        )
    ]
    untimed = sum(recording.frame_time.step is None and len(recording) > 1 for recording in recordings)
    notes = [] if stated else notes
    if untimed:
        notes.append(f"{count(untimed, 'trace')} with no frame time took the others'.")
    return step, notes


def _label(recordings: list[Recording]) -> str:
    """What the signal is. Ratios do not mix with anything else."""
    labels = {recording.label: recording.name for recording in recordings}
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


def _dead_channel(recordings: list[Recording]) -> str | None:
    """The channel that is zero throughout all these molecules, while the other is not."""
    if any(each.donor is None or each.signal is not None for each in recordings):
        return None
    if sum(map(len, recordings)) < MIN_FRAMES:
        return None
    dead = [
        name
        for name in ("donor", "acceptor")
        if not any(np.any(np.nan_to_num(getattr(each, name))) for each in recordings)
    ]
    return dead[0] if len(dead) == 1 else None


def _without_dead_channel(files: list[Contents]) -> list[Contents]:
    """A recording in one colour may be saved with zeros as the other, whose ratio would mean nothing.

    One molecule may well have a dark dye, so its file is judged with all the others.
    """
    everywhere = _dead_channel([recording for file in files for recording in file.recordings])
    result = []
    for file in files:
        if dead := everywhere or (len(file.recordings) > 1 and _dead_channel(file.recordings)):
            live = "acceptor" if dead == "donor" else "donor"
            recordings = [
                dataclasses.replace(
                    each, signal=getattr(each, live), donor=None, acceptor=None, alex=None, label="Intensity"
                )
                for each in file.recordings
            ]
            note = f"The {dead} is zero in every frame, so the {live}'s intensity was read as the signal."
            file = dataclasses.replace(file, recordings=recordings).noted(note)
        result.append(file)
    return result


def _frame_times(recordings: list[Recording], dt: Any) -> tuple[Any, list[str]]:
    """The `dt` of the traces, and what was assumed to get it."""
    if dt == GIVEN_LATER:
        return None, []
    for recording in recordings if dt in (None, "each") else ():
        if recording.frame_time.doubt:
            raise FileError(recording.name, recording.frame_time.doubt)
    return _own_frame_times(recordings) if dt == "each" else _frame_time(recordings, dt)


def pooled(where: object, files: list[Contents], dt: Any, ratios: Ratios, remarks: list[str]) -> Pool:
    """`dt` is None, a number that overrules the files, "each" or `GIVEN_LATER`. `remarks` join the notes."""
    files = _without_dead_channel(files)
    recordings = [recording for file in files for recording in file.recordings]
    label = _label(recordings)
    times, time_notes = _frame_times(recordings, dt)

    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    if len(notes) > MAX_FILE_NOTES:
        notes[MAX_FILE_NOTES:] = [f"And {count(len(notes) - MAX_FILE_NOTES, 'more note')} of this kind."]
    if len(formats := collections.Counter(file.format for file in files)) > 1:
        notes.append(
            f"The files differ in format: {', '.join(f'{n} {name}' for name, n in formats.items())}."
        )
    notes += time_notes + remarks
    if num_skipped := sum(recording.num_skipped for recording in recordings):
        notes.append(f"Treated as missing: {count(num_skipped, 'frame')} that the time column skips.")

    signals: list = [
        ratios.of(r.donor, r.acceptor, r.signal) if label == FRET else r.signal for r in recordings
    ]
    if not any(np.any(signal == signal) for signal in signals):
        raise FileError(
            where, " ".join(["no frame has a usable value.", *ratios.notes, "Check the columns."])
        )
    kinds = dict.fromkeys(name for recording in recordings for name in recording.metadata)
    metadata = {name: [recording.metadata.get(name) for recording in recordings] for name in kinds}
    return Pool(
        recordings, signals, times, label, [*notes, *ratios.notes, *_about_groups(metadata)], metadata
    )
