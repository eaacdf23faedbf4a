"""One-line errors that name a file."""

import contextlib
from collections.abc import Iterator


class FileError(ValueError):
    """A file cannot be read.

    Attributes:
        tree: a line for each of its arrays, if it is a container.
    """

    tree: tuple[str, ...] = ()

    def __init__(self, where: object, message: str | None = None) -> None:
        text = str(where) if message is None else f"{where}: {message}"
        super().__init__("".join(c if c.isprintable() else " " for c in text))


class OtherFileError(FileError):
    """A file is sound, but holds something else. In a folder it is passed over."""


class SavedResultError(OtherFileError):
    """A file is a result that hbjax wrote, and not data."""


@contextlib.contextmanager
def blamed_on(where: object, kind: str) -> Iterator[None]:
    """Report whatever goes wrong as damage. A parser may raise anything at all on a corrupted file."""
    try:
        yield
    except (FileError, ImportError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        if isinstance(error, KeyError) and " " not in str(error):
            raise FileError(
                where, f"this {kind} file lacks {error}. Export the traces as a table."
            ) from error
        cause = str(error) or type(error).__name__
        message = f"this {kind} file is damaged or cut short ({cause[:160]}). Copy or save it again."
        raise FileError(where, message) from error
