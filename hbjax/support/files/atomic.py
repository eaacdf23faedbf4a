"""Writing files so that they change together and whole, or not at all.

Everything is first written to a hidden folder beside its place. Only then do the files move in, by renaming,
which takes no room on the disk and can be undone.
"""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_path(path: PathLike) -> Path:
    """The first argument of a function that writes, as a path."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The path comes first, and then what to write; got {type(path).__name__} as the path."
        )
    return Path(path).expanduser()


def check_target(path: PathLike, overwrite: bool) -> Path:
    """The path, if a file may be written there."""
    target = check_path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if target.exists():
        if not overwrite:
            advice = "Choose another name, or pass overwrite=True (--overwrite)."
            raise FileExistsError(f"{target} exists. {advice}")
        try:
            target.open("rb+").close()
        except OSError as error:
            advice = "Close it in any other program, or choose another name."
            raise type(error)(f"{target} is locked ({error.strerror}). {advice}") from error
    return target


def check_folder(folder: Path) -> None:
    """Refuse a folder that cannot be made, or in which nothing can be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"A folder is needed, but {nearest} is a file. Choose another name.")
    # One plain attempt, since on Windows the tempfile module tries without end where it may not write.
    probe = nearest / _hidden_name()
    try:
        probe.mkdir()
        probe.rmdir()
    except OSError as error:
        advice = "Choose another place."
        raise type(error)(f"Nothing can be written in {nearest} ({error.strerror}). {advice}") from error


def _hidden_name() -> str:
    return f".hbjax-{secrets.token_hex(6)}"


def _move_in(new: Path, old: Path, folder: Path, outdated: Iterable[Path]) -> None:
    """Move the files in `new` into the folder, and those that they replace into `old`, or move none."""
    arriving = sorted(new.iterdir())
    leaving = {folder / path.name for path in arriving} | set(outdated)
    moves = [(path, old / path.name) for path in sorted(leaving) if os.path.lexists(path)]
    moves += [(path, folder / path.name) for path in arriving]
    if len(leaving) == 1:
        moves = moves[-1:]  # One file replaces another in a single step, so its name never stands empty.
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise
    shutil.rmtree(old, ignore_errors=True)


@contextlib.contextmanager
def changing(folder: Path, overwrite: bool, outdated: Iterable[Path] = ()) -> Iterator[Path]:
    """A hidden folder to write files in. When the block ends they all move into `folder`, or none does.

    Args:
        folder: their place, which is made if it does not exist.
        overwrite: whether they may replace files.
        outdated: files in the folder that go at the same time.
    """
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    new = folder / _hidden_name()
    old = folder / _hidden_name()
    try:
        new.mkdir(parents=True)
        old.mkdir()
        yield new
        for path in new.iterdir():
            check_target(folder / path.name, overwrite)
            with path.open("rb+") as written:
                os.fsync(written.fileno())
        _move_in(new, old, folder, outdated)
    except OSError as error:
        # A block within this one has reported the system's error for its own, hidden folder.
        reason = error.strerror or getattr(error.__cause__, "strerror", None)
        if reason is None:
            raise
        failure = f"Writing in {folder} failed ({reason}), and nothing there was changed."
        advice = "Make room, close its files in other programs, or choose another place."
        raise type(error)(f"{failure} {advice}") from (error if error.strerror else error.__cause__)
    finally:
        shutil.rmtree(new, ignore_errors=True)
        # Each goes only if it is empty, so earlier files that could not be put back are never deleted.
        for path in (old, *absent):
            with contextlib.suppress(OSError):
                path.rmdir()


@contextlib.contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A hidden path to write to. It takes the place of `path` once it is whole and on the disk."""
    target = check_target(path, overwrite).resolve()
    with changing(target.parent, overwrite) as hidden:
        yield hidden / target.name


def write_bytes(path: PathLike, content: bytes, overwrite: bool) -> None:
    with replacing(path, overwrite) as partial:
        partial.write_bytes(content)
