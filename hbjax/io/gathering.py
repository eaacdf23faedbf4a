"""From paths, folders and patterns to the contents of their files."""

import dataclasses
import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from hbjax.io.formats.detection import is_hidden, read_source
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.files.limits import check_frames
from hbjax.support.files.source import Source
from hbjax.support.text import by_number, some
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents, Recording

Paths = PathLike | Iterable[PathLike]

_TAIL = 6


@dataclasses.dataclass(frozen=True)
class Found:
    """A file's contents, and which of the given paths led to it."""

    path: Path
    argument: int
    contents: Contents


def listed_paths(paths: Paths) -> list[PathLike]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise ValueError("No paths were given. Name at least one file or folder.")
    return listed


def files_in(given: PathLike) -> Iterator[tuple[Path, bool]]:
    """Each file, and whether it only happened to be there."""
    path = Path(given).expanduser()
    if path.is_dir():
        yield from ((p, True) for p in sorted(path.iterdir(), key=by_number) if not is_hidden(p.name))
    elif path.exists():
        yield path, False
    elif matches := sorted(map(Path, glob.glob(str(path), recursive=True)), key=by_number):
        for match in matches:
            yield from files_in(match) if match.is_dir() else [(match, True)]
    else:
        raise FileNotFoundError(f"{path}: there is no such file or folder. Check the path.")


def _mark(recording: Recording) -> tuple | None:
    """What a molecule has in common with its copy in another format: its last values."""
    tail = (recording.signal if recording.donor is None else recording.donor)[-_TAIL:]  # type: ignore[index]
    return (
        tuple(f"{value:.4g}" for value in tail)
        if len(np.unique(tail[np.isfinite(tail)])) > _TAIL // 2
        else None
    )


def nothing_in(given: PathLike, things: str, reasons: list[OtherFileError]) -> FileError:
    """The error for a folder or an archive whose files were all passed over."""
    first = f" For example, {reasons[0]}" if reasons else ""
    advice = 'For sub-folders, use a pattern such as "folder/**/*.dat".'
    return FileError(given, f"no file in this folder holds {things}. {advice}{first}")


def _with_halves_joined(found: list[Found]) -> list[Found]:
    """MASH-FRET may write a molecule's intensities and its FRET to two files, which then make one trace."""
    exports = {file.path: file for file in found if file.contents.format == "mash"}
    joined, used = {}, set()
    for path, file in exports.items():
        other = path.with_name(path.name.replace("_FRET.", "_I."))
        if other == path or other not in exports:
            continue
        (ratio, *_), (channels, *_) = file.contents.recordings, exports[other].contents.recordings
        if len(ratio) == len(channels):
            whole = dataclasses.replace(channels, name=ratio.name, signal=ratio.signal)
            contents = dataclasses.replace(file.contents, recordings=[whole])
            note = "Each _I file and its _FRET file were read as one molecule."
            joined[path] = dataclasses.replace(file, contents=contents.noted(note))
            used.add(other)
    return [joined.get(file.path, file) for file in found if file.path not in used]


def gather(paths: Paths, options: Options) -> tuple[list[Found], list[str]]:
    """The files that hold traces, and notes on the others. A damaged trace file is an error."""
    found: list[Found] = []
    skipped: list[str] = []
    copies: list[str] = []
    marks, visited = set(), set()
    num_frames = 0
    for argument, given in enumerate(listed_paths(paths)):
        before, reasons = (len(found), len(copies)), []
        for path, lenient in files_in(given):
            if not path.is_file():
                skipped.append(path.name)
                continue
            if path.resolve() in visited:
                copies.append(path.name)
                continue
            visited.add(path.resolve())
            for source, contents in read_source(Source(path), options, lenient):
                if not isinstance(contents, Contents):
                    skipped.append(source.name)
                    reasons += [contents] if contents else []
                    continue
                own = [mark for mark in map(_mark, contents.recordings) if mark]
                if lenient and len(own) > 1 and np.mean([mark in marks for mark in own]) > 0.9:
                    copies.append(source.name)
                    continue
                marks.update(own)
                found.append(Found(source.path, argument, contents))
                num_frames += sum(map(len, contents.recordings))
                check_frames(source, num_frames)
        if before == (len(found), len(copies)):
            raise nothing_in(given, "traces", reasons)
    notes = [f"Skipped as not holding traces: {some(skipped)}."] if skipped else []
    if copies:
        notes.append(f"Skipped as repeating traces that were already read: {some(copies)}.")
    return _with_halves_joined(found), notes
