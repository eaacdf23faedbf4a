"""The bytes of a file, on the disk or unpacked from an archive."""

import dataclasses
import gzip
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from hbjax.support.files.limits import MAX_COMPRESSION, Budget, check_claim, check_nesting

_CHUNK = 2**22
_ZIP_END = 2**16 + 22


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, which prints as its path.

    Attributes:
        path: where it is. For a member of an archive, the archive's path and then the member's.
        content: its bytes, if it was unpacked.
        budget, depth: what the outermost file has left to unpack, and how many archives this one is in.
    """

    path: Path
    content: bytes | None = dataclasses.field(default=None, repr=False)
    budget: Budget = dataclasses.field(default_factory=Budget)
    depth: int = 0

    def __str__(self) -> str:
        return str(self.path)

    @property
    def name(self) -> str:
        return self.path.name.encode(errors="replace").decode()

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.content is None else len(self.content)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def _inner(self, path: Path, content: bytes) -> "Source":
        check_nesting(self, self.depth + 1)
        return Source(path, content, self.budget, self.depth + 1)

    def gunzipped(self) -> "Source":
        with self.open() as stream:
            stream.seek(-4, io.SEEK_END)
            stated = int.from_bytes(stream.read(), "little")
            # In a file that is cut short these four bytes are no size, and unpacking says what is wrong.
            stated = stated if stated <= MAX_COMPRESSION * self.size else 0
            self.budget.spend(self, stated)
            self.budget.left += stated
            # The stated size wraps at 4 GiB and may be false, so the bytes are counted before any is kept.
            stream.seek(0)
            with gzip.open(stream) as unpacked:
                while chunk := unpacked.read(_CHUNK):
                    self.budget.spend(self, len(chunk))
                unpacked.seek(0)
                return self._inner(self.path, unpacked.read())

    def member_names(self) -> list[str]:
        """The files in a zip archive. Their stated sizes are spent, and zipfile holds them to those."""
        with self.open() as stream, zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
            stream.seek(max(self.size - _ZIP_END, 0))
            stated = int.from_bytes(stream.read().rpartition(b"PK\5\6")[2][6:8], "little")
        # zipfile stops without a word at a damaged entry of the index.
        if stated not in (len(entries), 0xFFFF):
            raise ValueError(f"its index lists {len(entries)} of {stated} files")
        files = [entry for entry in entries if not entry.is_dir()]
        self.budget.spend(self, sum(entry.file_size for entry in files))
        return [entry.filename for entry in files]

    def members(self, names: list[str]) -> Iterator["Source"]:
        with self.open() as stream, zipfile.ZipFile(stream) as archive:
            for name in names:
                entry = archive.getinfo(name)
                check_claim(self, entry.compress_size, self.size)
                with archive.open(entry) as member:
                    content = member.read(entry.file_size + 1)
                yield self._inner(self.path / PurePosixPath(name.lstrip("/")), content)
