"""What a reader does when the data do not settle a guess: it asks, and offers the options that work."""

import dataclasses
import shlex
from collections.abc import Callable, Sequence

import numpy as np

from hbjax.support.files.errors import FileError, OtherFileError
from hbjax.support.text import count
from hbjax.tables.options import Options
from hbjax.tables.recording import Contents

MAX_CHOICES = 6
"""No more than this many options are tried."""

Choice = dict[str, str]
"""A `format` or `columns`, as the command line takes it."""


class Question(FileError):
    """A file could be read in several ways.

    Attributes:
        doubt: what is unclear, as a sentence.
        choices: the options that may settle it.
        passable: the file may hold no traces at all, so that in a folder it is passed over.
    """

    def __init__(self, where: str, doubt: str, choices: Sequence[Choice], *, passable: bool = False) -> None:
        super().__init__(where, doubt)
        self.where, self.doubt, self.choices, self.passable = where, doubt, choices, passable


def formats(*names: str) -> list[Choice]:
    return [{"format": name} for name in names]


def columns(**roles: object) -> Choice:
    return {"columns": ",".join(f"{role}={column}" for role, column in roles.items())}


def _outcome(read: Callable[[Options], Contents], options: Options, choice: Choice) -> str | None:
    """What this choice gives, in words, or None if it gives no traces."""
    try:
        chosen = Options.checked(choice.get("format"), choice.get("columns"), None, None)
        recordings = read(
            dataclasses.replace(options, format=chosen.format, columns=chosen.columns)
        ).recordings
    except ValueError:
        return None
    lengths = sorted({len(recording) for recording in recordings})
    is_dark = all(each.signal is None and not np.any(each.donor + each.acceptor > 0) for each in recordings)  # type: ignore[operator]
    if is_dark or lengths[-1] < 2:
        return None
    kind = "trace" if recordings[0].donor is None else "FRET trace"
    return f"{count(len(recordings), kind)} of {'up to ' if len(lengths) > 1 else ''}{lengths[-1]:,} frames"


def answered(read: Callable[[Options], Contents], options: Options) -> Contents:
    """`read(options)`. If that asks a question, each choice is tried, and the error lists those that work."""
    try:
        return read(options)
    except Question as question:
        offers = [
            f"--{name} {shlex.quote(value)} gives {outcome}"
            for choice in question.choices[:MAX_CHOICES]
            if (outcome := _outcome(read, options, choice))
            for name, value in choice.items()
        ]
        advice = (
            f"Choose, with the flag or the argument of hb.read: {'; '.join(offers)}."
            if offers
            else "Save the traces as a table whose header names each column."
        )
        kind = OtherFileError if question.passable else FileError
        raise kind(question.where, f"{question.doubt} {advice}") from None
