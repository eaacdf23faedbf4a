"""From paths, folders and patterns to the contents of their files, each counted once."""

import dataclasses
import glob
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from hbjax.io.formats.detection import is_hidden, read_source
from hbjax.io.result_files import is_result
from hbjax.support.files.atomic import PathLike
from hbjax.support.files.errors import FileError, OtherFileError, SavedResultError
from hbjax.support.files.limits import check_frames
from hbjax.support.files.source import Source
from hbjax.support.text import by_number, some
from hbjax.tables.evidence import MIN_FRAMES
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents, Recording

Paths = PathLike | Iterable[PathLike]
Held = TypeVar("Held")

MAX_NAMED = 12
"""A note names at most this many of the files that were skipped as copies."""

_TAIL = 6


@dataclasses.dataclass(frozen=True)
class Found(Generic[Held]):
    """A file's contents, which of the given paths led to it, and whether it only happened to be there."""

    path: Path
    argument: int
    contents: Held
    by_chance: bool = False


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


def digest_of(arrays: Iterable[np.ndarray]) -> bytes | None:
    """What a file's numbers share with their copy. None if they are so few that two may agree by chance."""
    digest = hashlib.sha1(usedforsecurity=False)
    num_changes = 0
    for array in arrays:
        # Single precision is what survives most programs.
        digest.update(np.ascontiguousarray(array, np.float32).data)
        if num_changes < MIN_FRAMES:
            num_changes += int(np.sum(np.abs(np.diff(array, axis=0)) > 0))
    return digest.digest() if num_changes >= MIN_FRAMES else None


def _nothing_in(given: PathLike, things: str, reasons: list[OtherFileError]) -> FileError:
    """The error for a folder or an archive whose files were all passed over."""
    first = f" For example, {reasons[0]}" if reasons else ""
    advice = 'For sub-folders, use a pattern such as "folder/**/*.dat".'
    return FileError(given, f"no file in this folder holds {things}. {advice}{first}")


def _without_copies(
    files: list[Found[Held]], digest: Callable[[Held], bytes | None], repeats: Callable[[Held], bool]
) -> tuple[list[Found[Held]], list[str]]:
    """The originals, and the names of the copies. The functions are those of `gather_files`."""
    originals: dict[object, Found[Held]] = {}
    copies = []
    for file in files:
        key = digest(file.contents) or object()
        if (earlier := originals.get(key)) is not None:
            # "a - Copy.csv" sorts before "a.csv", but the name that was extended is the original.
            extended = earlier.path.suffix == file.path.suffix and file.path.stem in earlier.path.stem[:-1]
            if extended and earlier.argument == file.argument:
                originals[key] = file
                copies.append(earlier.path.name)
            else:
                copies.append(file.path.name)
        elif repeats(file.contents) and file.by_chance:
            copies.append(file.path.name)
        else:
            originals[key] = file
    return list(originals.values()), copies


def gather_files(
    paths: Paths,
    things: str,
    read: Callable[[Source, bool], Iterable[tuple[Source, Held | OtherFileError | None]]],
    digest: Callable[[Held], bytes | None],
    repeats: Callable[[Held], bool] = lambda _: False,
) -> tuple[list[Found[Held]], list[str]]:
    """Read every file that the paths lead to. A damaged one is an error.

    Args:
        paths: files, folders or patterns.
        things: what the files should hold, such as "traces".
        read: as `each_file` does, given a file and whether it only happened to be there.
        digest: what a file shares with an exact copy of it.
        repeats: whether a file holds what earlier ones did, in another form.

    Returns:
        The files that hold such things, and notes on the others.
    """
    listed = listed_paths(paths)
    files: list[Found[Held]] = []
    skipped: list[str] = []
    copies: list[str] = []
    visited = set()
    for argument, given in enumerate(listed):
        before = len(files) + len(copies)
        reasons: list[OtherFileError] = []
        is_expanded_result = False
        for path, by_chance in files_in(given):
            if not path.is_file():
                skipped.append(path.name)
            # A shell turns *.csv into a list of paths, so a result is read only if it is named alone.
            elif (by_chance or len(listed) > 1) and is_result(Source(path)):
                skipped.append(path.name)
                reasons.append(SavedResultError(path, "hbjax wrote this result."))
                is_expanded_result = not by_chance
            elif path.resolve() in visited:
                copies.append(path.name)
            else:
                visited.add(path.resolve())
                for source, contents in read(Source(path), by_chance):
                    if contents is None or isinstance(contents, OtherFileError):
                        skipped.append(source.name)
                        reasons += [contents] if contents else []
                    else:
                        files.append(Found(source.path, argument, contents, by_chance))
        if before == len(files) + len(copies) and not is_expanded_result:
            raise _nothing_in(given, things, reasons)
    if not files:
        raise FileError(listed[0], f"these are results of hbjax, and not {things}. Name the data instead.")
    if len(files) > 1:
        files, more_copies = _without_copies(files, digest, repeats)
        copies += more_copies
    notes = [f"Skipped as not holding {things}: {some(skipped)}."] if skipped else []
    if copies:
        notes.append(f"Skipped as repeating {things} that were already read: {some(copies, MAX_NAMED)}.")
    return files, notes


def _mark(recording: Recording) -> tuple | None:
    """What a molecule has in common with its copy in another format: its last values."""
    tail = (recording.signal if recording.donor is None else recording.donor)[-_TAIL:].tolist()  # type: ignore[index]
    is_varied = len(set(filter(np.isfinite, tail))) > _TAIL // 2
    return tuple(f"{value:.4g}" for value in tail) if is_varied else None


def _with_halves_joined(files: list[Found[Contents]]) -> list[Found[Contents]]:
    """MASH-FRET may write a molecule's intensities and its FRET to two files, which then make one trace."""
    exports = {file.path: file for file in files if file.contents.format == "mash"}
    joined = {}
    used = set()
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
    return [joined.get(file.path, file) for file in files if file.path not in used]


def gather(paths: Paths, options: Options) -> tuple[list[Found[Contents]], list[str]]:
    """The files that hold traces, and notes on the others."""
    marks: set[tuple] = set()
    num_frames = 0

    def read(source: Source, by_chance: bool) -> Iterator[tuple[Source, Contents | OtherFileError | None]]:
        nonlocal num_frames
        for member, contents in read_source(source, options, by_chance):
            if isinstance(contents, Contents):
                num_frames += sum(map(len, contents.recordings))
                check_frames(member, num_frames)
            yield member, contents

    def digest(contents: Contents) -> bytes | None:
        return digest_of(series for recording in contents.recordings for series in recording.series.values())

    def repeats(contents: Contents) -> bool:
        its_marks = [mark for mark in map(_mark, contents.recordings) if mark]
        is_repeat = len(its_marks) > 1 and bool(np.mean([mark in marks for mark in its_marks]) > 0.9)
        marks.update(its_marks)
        return is_repeat

    files, notes = gather_files(paths, "traces", read, digest, repeats)
    return _with_halves_joined(files), notes
