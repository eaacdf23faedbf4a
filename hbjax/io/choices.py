"""The file in which the report keeps a user's choices, and what they do to the traces."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import ACCEPTED, CHOICE, channels_of, cut, names_of, split_name
from hbjax.numerics.ragged import Ragged
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.conventions import CHOICES_FORMAT
from hbjax.support.files.errors import FileError, blamed_on
from hbjax.support.files.source import Source
from hbjax.support.files.text import load_json
from hbjax.support.text import count, some

_REJECTED = "reject"


def _entries(source: Source) -> list[dict[str, Any]]:
    content = load_json(source, None)
    if not isinstance(content, dict) or content.get("format") != CHOICES_FORMAT:
        raise FileError(source, "this is not a file of choices. Download one from the report.")
    if content.get("version") != 1:
        raise FileError(
            source, f"its version is {content.get('version')!r}, and this hbjax reads 1. Upgrade hbjax."
        )
    entries = content.get("traces")
    if not isinstance(entries, list) or not all(
        isinstance(entry, dict) and isinstance(entry.get("name"), str) for entry in entries
    ):
        raise FileError(source, 'its "traces" must be a list of entries that each have a "name". Correct it.')
    for entry in entries:
        for key in {"crop", "within"} & set(entry):
            frames = entry[key]
            if np.shape(frames) != (2,) or not all(
                isinstance(frame, int | float) and frame % 1 == 0 for frame in frames
            ):
                raise FileError(
                    source, f"the {key} of {entry['name']} must be two whole numbers. Correct it."
                )
            entry[key] = list(map(int, frames))
    return entries


def _is_same_trace(values: np.ndarray, check: Any) -> bool:
    """By one value of the donor, or else of the signal, since other data may have the same names."""
    if check is None:
        return True
    frame, value = check["frame"], check["value"]
    return 0 <= frame < len(values) and bool(np.isclose(np.ravel(values[frame])[0], value, 1e-5, 0))


def _apply(source: Source, traces: Traces, kept: Ragged, said: list[str | None]) -> None:
    """Narrow `kept`, the frames that stay, and note in `said` what was chosen."""
    entries = _entries(source)
    # An accented letter has two spellings.
    index = {unicodedata.normalize("NFC", name): n for n, name in enumerate(names_of(traces))}
    names = [unicodedata.normalize("NFC", entry["name"]) for entry in entries]
    owners = [index.get(name, index.get(split_name(name)[0])) for name in names]
    pairs = list(zip(entries, owners, strict=True))
    values = traces._unpadded("donor" if traces._has_channels else "values")
    if strangers := [
        entry["name"] for entry, n in pairs if n is None or not _is_same_trace(values[n], entry.get("check"))
    ]:
        raise FileError(
            source,
            "these choices were made for other data: the files that were read do not hold "
            f"{some(strangers)}. Read the same files with the same options.",
        )
    for entry, n in ((entry, n) for entry, n in pairs if n is not None):
        choice = entry.get(CHOICE)
        length = len(kept[n])
        if choice not in (None, ACCEPTED, _REJECTED):
            raise FileError(source, f"the choice for {entry['name']} is {choice!r}. Write accept or reject.")
        first, last = entry.get("within") or (0, length + 1)  # A last cycle of two lasers may lack a frame.
        start, stop = entry.get("crop") or (first, last)
        if not (
            0 <= first <= start < stop <= last <= length + 1 or (choice == _REJECTED and "crop" not in entry)
        ):
            raise FileError(
                source, f"the crop of {entry['name']} lies outside its {length:,} frames. Correct it."
            )
        kept[n][first:last] = False
        kept[n][start:stop] = choice != _REJECTED
        said[n] = choice or said[n]


def with_choices(traces: Traces, paths: list[PathLike]) -> Traces:
    """Without the rejected traces and the cropped frames. A later file overrules an earlier one."""
    mask = traces._unpadded("mask")
    kept = mask.like(np.ones_like(mask.flat))
    said: list[str | None] = [None] * len(traces)
    for path in paths:
        source = Source(Path(path).expanduser())
        with blamed_on(source, "choices"):
            _apply(source, traces, kept, said)
    frames = [np.flatnonzero(row) for row in kept]
    pieces = [
        (n, slice(its_frames[0], its_frames[-1] + 1))
        for n, its_frames in enumerate(frames)
        if len(its_frames)
    ]
    if not pieces:
        raise FileError(paths[-1], "these choices reject every trace. Keep at least one.")
    num_kept = kept.reduce(np.add)
    gone = [names_of(traces)[n] for n in np.flatnonzero((num_kept == 0) & (kept.lengths > 0))]
    cropped = int(np.sum((kept.lengths - num_kept)[num_kept > 0]))
    named = f" ({some(gone)})" if gone else ""
    note = f"The choices left out {count(len(gone), 'trace')}{named} and cropped {count(cropped, 'frame')}."
    # A rejected visit of a binding assay lies between frames that stay.
    channels = {
        name: channel.like(np.where(kept.flat, channel.flat, np.nan))
        for name, channel in channels_of(traces).items()
    }
    metadata = traces.metadata | (
        {CHOICE: [choice if choice == ACCEPTED else None for choice in said]} if ACCEPTED in said else {}
    )
    chosen = traces.replace(mask=mask.like(mask.flat & kept.flat), metadata=metadata, **channels)
    return cut(chosen, pieces, [*traces.notes, note])
