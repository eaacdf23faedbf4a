"""The options that several commands take, grouped by task, and how a command fails.

Each group is a dataclass. A command that takes one gets its fields as flags, under a heading in the help.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hbjax.support.files.conventions import FORMATS, FRET_RANGE
from hbjax.support.notes import on_command_line

BAD_INPUT = 2
NOT_CONVERGED = 3


def switch(flag: str, help: str) -> Any:
    return typer.Option(flag, help=help)


def option(metavar: str, help: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=help, **limits)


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
Encoding = Annotated[str | None, option("NAME", "Of text files. [default: detected]")]
Decimal = Annotated[str | None, option("MARK", "The decimal mark. [default: detected]")]


@dataclasses.dataclass(frozen=True)
class Reading:
    """Reading the files"""

    dt: FrameTime = None
    own_dt: Annotated[bool, switch("--own-dt", "Let the files differ in their frame time.")] = False
    format: Annotated[str | None, option("NAME", f"One of {', '.join(FORMATS)}. [default: detected]")] = None
    columns: Annotated[
        str | None, option("ROLES", "What the columns hold, such as time,-,donor,acceptor or signal=force.")
    ] = None
    encoding: Encoding = None
    decimal: Decimal = None
    fret_range: Annotated[
        tuple[float, float], typer.Option(help="A ratio outside this range is missing.")
    ] = FRET_RANGE
    conditions: Annotated[
        Path | None,
        option("TABLE", "A table with a row for each file or folder, and a column for each condition."),
    ] = None
    choices: Annotated[
        list[Path] | None, option("FILE", "Apply the choices that a report downloaded. May be repeated.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Cleaning:
    """Cleaning raw FRET"""

    clean: Annotated[
        bool | None,
        switch(
            "--clean/--no-clean",
            "Subtract the background, cut at bleaching, and mask blinks. [default: before a fit of traces "
            "that look raw, and with any option below]",
        ),
    ] = None
    background: Annotated[str | None, option("D,A", "One level or two. [default: from dark frames]")] = None
    leakage: Annotated[
        str | None, option("SHARE", "The donor's share in the acceptor's channel. [default: auto]")
    ] = None
    gamma: Annotated[str | None, option("FACTOR", "The acceptor's relative brightness. [default: auto]")] = (
        None
    )
    min_fret: Annotated[
        str | None, option("E", "Below it the acceptor is dark; or none. [default: auto]")
    ] = None
    max_blink: Annotated[
        int | None, option("N", "More dark frames end a trace. [default: 20 in a binding assay]")
    ] = None
    min_frames: Annotated[int | None, option("N", "Drop shorter traces. [default: 5]")] = None
    direct_excitation: Annotated[
        str | None, option("SHARE", "That of the acceptor, with alternating lasers. [default: auto]")
    ] = None
    binding: Annotated[
        bool | None,
        switch("--binding/--no-binding", "Each time a spot lights up is a trace. [default: detected]"),
    ] = None


class GroupedHelp(TyperCommand):
    """A command whose help has a heading for each group of options."""

    def format_options(self, context: Any, formatter: Any) -> None:
        sections: dict[str, list] = {}
        for parameter in self.get_params(context):
            if record := parameter.get_help_record(context):
                other = "Arguments" if parameter.param_type_name == "argument" else "Other options"
                sections.setdefault(getattr(parameter, "rich_help_panel", None) or other, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def _flags_of(group: Any) -> Iterator[inspect.Parameter]:
    """A parameter for each field of a group, under the first line of its docstring as a heading."""
    for field in dataclasses.fields(group):
        kind, flag = typing.get_args(field.type)
        flag = copy.copy(flag)
        flag.rich_help_panel = group.__doc__.splitlines()[0]
        yield inspect.Parameter(
            field.name,
            inspect.Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[kind, flag],
        )


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as typer takes it, with the flags of each group in place of the group."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in parameters if dataclasses.is_dataclass(each.annotation)
    }
    flags = [
        flag
        for each in parameters
        for flag in (
            _flags_of(each.annotation) if each.name in groups else [each.replace(kind=each.KEYWORD_ONLY)]
        )
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(
                **{field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            )
        command(**values)

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


@contextlib.contextmanager
def one_line_errors() -> Iterator[None]:
    """The body of a command. Its notes name flags, and bad input ends it with one line and no traceback."""
    try:
        with on_command_line():
            yield
    except (ValueError, OSError, MemoryError) as error:
        message = (
            "There is not enough memory. Read fewer traces." if isinstance(error, MemoryError) else error
        )
        typer.echo(f"Error: {' '.join(str(message).splitlines())}", err=True)
        raise typer.Exit(BAD_INPUT) from None
