"""The remarks and warnings of a result. Code asks for a note's kind, and never reads its words."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Literal, final

__all__ = ["Note"]

NoteKind = Literal[
    # On the data.
    "data",
    "no frame time",
    "looks raw",
    "no light",
    "out of range",
    "corrections",
    "blinks",
    "acceptor blinks",
    # On a fit.
    "assumption",
    "choice",
    "not converged",
    "failed check",
    "states",
    "traces",
    "measurement",
    "blur",
    "rates",
    "laws",
    "no spread",
    "overlap",
    "uncertain intervals",
    "sampling",
    "search",
    "unknown",
]

FAILURES: tuple[NoteKind, ...] = "not converged", "failed check"
"""The kinds that say that a result should not be trusted. They stand above it."""

RECORDS: tuple[NoteKind, ...] = (
    "data",
    "no frame time",
    "no light",
    "out of range",
    "corrections",
    "blinks",
    "acceptor blinks",
    "assumption",
    "choice",
    "no spread",
    "sampling",
)
"""The kinds that only record what was assumed, chosen or left out. They go together, below the warnings."""

_FLAGS = {
    'blur="exact"': "--exact-blur",
    'dt="each"': "--own-dt",
    "hb.clean": "--clean",
    "hb.discover": "hbjax fit with no --states",
    "replicates=False": "--replicates none",
    "hb.screen": "hbjax inspect --clean",
    "hb.plots.laws": "the report",
    "fit.refine()": "--refine",
    "jax_enable_x64": "--float64",
    "refine(max_sweeps=...)": "hb.load(...).refine(max_sweeps=...) in Python",
}
"""What the command line has for the names of Python that do not simply turn into a flag."""

_is_command_line = False


@contextlib.contextmanager
def on_command_line() -> Iterator[None]:
    """Within this block, remedies name the flags of the command in place of the arguments of Python."""
    global _is_command_line
    before = _is_command_line
    _is_command_line = True
    try:
        yield
    finally:
        _is_command_line = before


def _flag(option: str) -> str:
    """Such as --max-steps for max_steps, --no-refine for refine=False, and --format wide for format=wide."""
    if option in _FLAGS:
        return _FLAGS[option]
    name, _, value = option.replace("_", "-").partition("=")
    if value == "False":
        return f"--no-{name}"
    return f"--{name}" if value in ("", "True") else f"--{name} " + value.strip('"')


def worded(remedy: str) -> str:
    """A remedy for Python or for the command line. It has each option in backticks, as Python writes it."""
    return re.sub("`([^`]*)`", lambda match: _flag(match[1]) if _is_command_line else match[1], remedy)


@final
class Note(str):
    """A remark or a warning, as the `notes` of traces and of fits hold them.

    It is a string, which says what was seen and what to do about it. That remedy names an argument in
    Python, and a flag on the command line.

    Attributes:
        kind: what it is about, such as `"overlap"` or `"not converged"`. Test this and not the wording,
            which may change.
        statement: what was seen or assumed.
        remedy: what to do, with each option in backticks, or `""`.
    """

    kind: NoteKind
    statement: str
    remedy: str

    def __new__(cls, kind: NoteKind, statement: str, remedy: str = "") -> Note:
        note = super().__new__(cls, f"{statement} {worded(remedy)}" if remedy else statement)
        note.kind = kind
        note.statement = statement
        note.remedy = remedy
        return note

    def __reduce__(self) -> tuple:
        return Note, (self.kind, self.statement, self.remedy)


def as_notes(texts: Iterable[str], kind: NoteKind) -> tuple[Note, ...]:
    """The notes as they are, and any plain text as a note of this kind."""
    return tuple(text if isinstance(text, Note) else Note(kind, text) for text in texts)


def of_kind(notes: Iterable[Note], *kinds: NoteKind) -> list[Note]:
    """The notes of these kinds."""
    return [note for note in notes if note.kind in kinds]


def without_kind(notes: Iterable[Note], *kinds: NoteKind) -> list[Note]:
    """The notes of all other kinds."""
    return [note for note in notes if note.kind not in kinds]
