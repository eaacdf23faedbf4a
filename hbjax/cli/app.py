"""Arguments in, calls out."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import typer

import hbjax as hb
from hbjax.cli.demo import run_demo
from hbjax.io.fret import FRET_RANGE

BAD_INPUT = 2
NOT_CONVERGED = 3

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

Key = Annotated[int, typer.Option(help="Seed of the random choices.", min=0, max=2**31 - 1)]
Progress = Annotated[
    bool | None,
    typer.Option(
        "--progress/--no-progress", help="Show progress on standard error. [default: in a terminal]"
    ),
]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"hbjax {hb.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """States, rates and paths from an ensemble of single-molecule traces."""


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from None


@app.command()
def fit(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Trace files, or folders of them.")],
    states: Annotated[int, typer.Option(help="The number of states.", min=1)],
    dt: Annotated[float | None, typer.Option(help="Frame time in seconds; overrules the files.")] = None,
    fret_range: Annotated[
        tuple[float, float], typer.Option(help="A ratio outside this range is missing.")
    ] = FRET_RANGE,
    shared: Annotated[bool, typer.Option("--shared", help="One set of parameters for all traces.")] = False,
    per_trace: Annotated[
        bool, typer.Option("--per-trace", help="Fit each trace alone, under a vague prior.")
    ] = False,
    tied: Annotated[bool, typer.Option("--tied", help="Learn the prior with beta = 2a - 1.")] = False,
    keep_constant: Annotated[
        bool, typer.Option("--keep-constant", help="Fit runs of identical values.")
    ] = False,
    max_steps: Annotated[int, typer.Option(help="The most steps after the search.", min=1)] = 1000,
    float64: Annotated[bool, typer.Option("--float64", help="Compute in double precision.")] = False,
    key: Key = 0,
    progress: Progress = None,
) -> None:
    """Fit traces, and print their states and rates."""
    if float64:
        jax.config.update("jax_enable_x64", True)
    with _one_line_errors():
        if shared + per_trace + tied > 1:
            raise ValueError("--shared, --per-trace and --tied are different models. Choose one.")
        traces = hb.read(paths, dt=dt, fret_range=fret_range)
        prior = hb.default_prior(traces, states) if per_trace else None
        result = hb.fit(
            traces,
            states,
            key=key,
            prior=prior,
            shared=shared,
            tied=tied,
            keep_constant=keep_constant,
            max_steps=max_steps,
            progress=progress,
        )
    typer.echo(result)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def demo(key: Key = 0, progress: Progress = None) -> None:
    """Fit a simulated ensemble, and print the result beside the truth."""
    typer.echo(run_demo(key, progress))


def main() -> None:
    """Run the command line."""
    app(prog_name="hbjax")
