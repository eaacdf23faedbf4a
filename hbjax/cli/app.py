"""Arguments in, calls out."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import typer

import hbjax as hb
from hbjax.cli import parsing
from hbjax.cli.demo import run_demo
from hbjax.cli.reports import dwell_report, membership_report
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


def _analyse(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Trace files, or folders of them.")],
    states: Annotated[
        str | None,
        typer.Option(metavar="K", help="The number of states. select takes a range, by default 1-6."),
    ] = None,
    dt: Annotated[float | None, typer.Option(help="Frame time in seconds; overrules the files.")] = None,
    fret_range: Annotated[
        tuple[float, float], typer.Option(help="A ratio outside this range is missing.")
    ] = FRET_RANGE,
    blur: Annotated[bool, typer.Option("--blur", help="Model jumps in mid-frame.")] = False,
    outliers: Annotated[bool, typer.Option("--outliers", help="Let spikes and blinks be outliers.")] = False,
    levels: Annotated[
        str | None,
        typer.Option(metavar="RANKS", help="Each state's level, 0 being the lowest, such as 1,0,0,1."),
    ] = None,
    links: Annotated[
        str | None,
        typer.Option(metavar="JUMPS", help="The jumps that exist: chain, or such as 0-1,1to2,2to0."),
    ] = None,
    populations: Annotated[
        str, typer.Option(metavar="M", help="The most sub-populations. select takes a range.")
    ] = "1",
    groups: Annotated[
        str | None, typer.Option(metavar="LABELS", help="A group label for each PATH, such as 5nM,50nM.")
    ] = None,
    share: Annotated[
        str | None,
        typer.Option(
            metavar="PARTS",
            help="What populations or groups share, from initial,transition,emission,outliers, or none. "
            "[default: emission,outliers]",
        ),
    ] = None,
    shared: Annotated[bool, typer.Option("--shared", help="One set of parameters for all traces.")] = False,
    per_trace: Annotated[
        bool, typer.Option("--per-trace", help="Fit each trace alone, under a vague prior.")
    ] = False,
    tied: Annotated[bool, typer.Option("--tied", help="Learn the prior with beta = 2a - 1.")] = False,
    keep_constant: Annotated[
        bool, typer.Option("--keep-constant", help="Fit runs of identical values.")
    ] = False,
    dwells: Annotated[bool, typer.Option("--dwells", help="Also show dwell times and jumps.")] = False,
    memberships: Annotated[
        bool, typer.Option("--memberships", help="Also show each trace's population.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Also compare the data with simulations from the fit.")
    ] = False,
    max_steps: Annotated[int, typer.Option(help="The most steps after the search.", min=1)] = 1000,
    float64: Annotated[bool, typer.Option("--float64", help="Compute in double precision.")] = False,
    key: Key = 0,
    progress: Progress = None,
) -> None:
    """`fit` and `select`, which take the same options."""
    if float64:
        jax.config.update("jax_enable_x64", True)
    selecting = context.info_name == "select"
    with _one_line_errors():
        if shared + per_trace + tied > 1:
            raise ValueError("--shared, --per-trace and --tied are different models. Choose one.")
        sizes, scheme = parsing.states_and_scheme(states, levels, links, selecting=selecting)
        copies = parsing.sizes("--populations", populations, several=selecting)
        if memberships and copies == [1]:
            raise ValueError("--memberships needs a mixture. Add --populations 2.")
        if per_trace and len(sizes) > 1:
            raise ValueError("--per-trace needs one number of states. Drop it, or give one with --states.")
        traces = hb.read(paths, dt=dt, fret_range=fret_range)
        labels = parsing.group_labels(groups, paths, lambda path: len(hb.read(path, dt=dt)))
        selection = hb.select(
            traces,
            sizes,
            num_populations=copies,
            key=key,
            blur=blur,
            outliers=outliers,
            scheme=scheme,
            groups=labels,
            share=None if share is None else [] if share == "none" else parsing.items(share),
            prior=hb.default_prior(traces, sizes[0], scheme=scheme) if per_trace else None,
            shared=shared,
            tied=tied,
            keep_constant=keep_constant,
            max_steps=max_steps,
            progress=progress,
        )
    result = selection.best
    typer.echo(f"{selection}\n\n{result}" if selecting else result)
    if math.isfinite(result.elbo):
        if dwells:
            typer.echo(f"\n{dwell_report(result)}")
        if memberships:
            typer.echo(f"\n{membership_report(result)}")
        if check:
            typer.echo(f"\n{result.predictive_check(key=key)}")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


app.command("fit", help="Fit traces, and print their states and rates.")(_analyse)
app.command("select", help="Compare numbers of states and populations, and print the best fit.")(_analyse)


@app.command()
def demo(key: Key = 0, progress: Progress = None) -> None:
    """Fit a simulated ensemble, and print the result beside the truth."""
    typer.echo(run_demo(key, progress))


def main() -> None:
    """Run the command line."""
    app(prog_name="hbjax")
