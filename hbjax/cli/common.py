"""The options that several commands take, and how a command fails."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from hbjax.support.files.conventions import FORMATS

BAD_INPUT = 2
NOT_CONVERGED = 3


def switch(flag: str, help: str) -> Any:
    return typer.Option(flag, help=help)


Key = Annotated[int, typer.Option(help="Seed of the random choices.", min=0, max=2**31 - 1)]
Progress = Annotated[
    bool | None,
    switch("--progress/--no-progress", "Show progress on standard error. [default: in a terminal]"),
]
Json = Annotated[bool, switch("--json", "Print JSON in place of text.")]
Overwrite = Annotated[bool, switch("--overwrite", "Replace earlier results, but never an input.")]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A saved fit, or the folder that --out made.")]

Paths = Annotated[list[Path], typer.Argument(metavar="PATH...", help="Trace files, folders or patterns.")]
FrameTime = Annotated[float | None, typer.Option(help="Frame time in seconds; overrules the files.")]
OwnFrameTimes = Annotated[bool, switch("--own-dt", "Let the files differ in their frame time.")]
Conditions = Annotated[
    Path | None,
    typer.Option(
        metavar="TABLE",
        help="A table with a row for each file or folder, and a column for each condition.",
    ),
]
Format = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"One of {', '.join(FORMATS)}. [default: detected]")
]
Columns = Annotated[
    str | None,
    typer.Option(
        metavar="ROLES", help="What the columns hold, such as time,-,donor,acceptor or signal=force."
    ),
]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="Of text files. [default: detected]")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark. [default: detected]")]
FretRange = Annotated[tuple[float, float], typer.Option(help="A ratio outside this range is missing.")]

Clean = Annotated[bool, switch("--clean", "Subtract the background, cut at bleaching, and mask blinks.")]
Background = Annotated[
    str | None,
    typer.Option(metavar="D,A", help="With --clean: one level or two. [default: from dark frames]"),
]
Leakage = Annotated[
    str | None,
    typer.Option(metavar="SHARE", help="With --clean: the donor's share in the acceptor's channel, or auto."),
]
Gamma = Annotated[
    str | None,
    typer.Option(metavar="FACTOR", help="With --clean: the acceptor's relative brightness, or auto."),
]
DirectExcitation = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE", help="With --clean and alternating lasers: that of the acceptor. [default: auto]"
    ),
]
Binding = Annotated[
    bool | None,
    switch(
        "--binding/--no-binding", "With --clean: each time a spot lights up is a trace. [default: detected]"
    ),
]
Choices = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Apply the choices that a report downloaded. May be repeated."),
]
MinFret = Annotated[
    str | None,
    typer.Option(metavar="E", help="With --clean: below it the acceptor is dark; or none. [default: 0.1]"),
]
MaxBlink = Annotated[
    int | None,
    typer.Option(help="With --clean: more dark frames end a trace. [default: 20 in a binding assay]"),
]
MinFrames = Annotated[int | None, typer.Option(help="With --clean: drop shorter traces. [default: 5]")]


@contextlib.contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        message = (
            "There is not enough memory. Read fewer traces." if isinstance(error, MemoryError) else error
        )
        typer.echo(f"Error: {' '.join(str(message).splitlines())}", err=True)
        raise typer.Exit(BAD_INPUT) from None
