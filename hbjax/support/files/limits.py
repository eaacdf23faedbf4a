"""What a file may ask of the machine. Each limit is checked before the memory is allocated."""

import math

from hbjax.support.files.errors import FileError

MAX_UNPACKED_BYTES = 2**31
"""All that one file may unpack to, whether it is an archive or holds compressed arrays."""

MAX_NESTING = 64
"""How deep lists, structures, groups and archives may lie within each other."""

MAX_FRAMES = 200_000_000
"""The frames of all traces that are read together, and the cells of one table."""

MAX_COMPRESSION = 1100
"""Deflate shrinks nothing by more than 1032, so an array that claims more is not all there."""


class Budget:
    """The bytes that one file has left to unpack."""

    def __init__(self) -> None:
        self.left = MAX_UNPACKED_BYTES

    def spend(self, where: object, size: int) -> None:
        self.left -= size
        if self.left < 0:
            limit = f"{MAX_UNPACKED_BYTES / 2**30:g} GiB"
            raise FileError(
                where, f"it unpacks to more than the limit of {limit}. Split it into several files."
            )


def check_nesting(where: object, depth: int) -> None:
    if depth > MAX_NESTING:
        raise FileError(where, f"it is nested deeper than the limit of {MAX_NESTING} levels. Save it again.")


def check_frames(where: object, *shape: int) -> None:
    if math.prod(shape) > MAX_FRAMES:
        size = " x ".join(f"{length:,}" for length in shape)
        advice = "Read fewer traces at a time."
        raise FileError(where, f"{size} values are more than the limit of {MAX_FRAMES:,}. {advice}")


def check_claim(where: object, claimed: int, held: int) -> None:
    if claimed > held:
        raise FileError(
            where,
            f"a header claims {claimed:,} bytes, but the file holds at most {held:,}. It is damaged or "
            "cut short; "
            "copy it again.",
        )
