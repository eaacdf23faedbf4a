"""Writing a file so that its name only ever shows a whole one."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_target(path: PathLike, overwrite: bool) -> Path:
    """The path, if a file may be written there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The path comes first, and then what to write; got {type(path).__name__} as the path."
        )
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or pass overwrite=True (--overwrite).")
    return target


@contextlib.contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A hidden path to write to. It takes the place of `path` once it is whole and on the disk."""
    target = check_target(path, overwrite).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".hbjax-{secrets.token_hex(6)}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, check_target(target, overwrite))
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes, overwrite: bool) -> None:
    with replacing(path, overwrite) as partial:
        partial.write_bytes(content)
