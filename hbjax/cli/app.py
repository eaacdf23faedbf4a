"""Arguments in, calls out. A command imports what it needs when it runs, so the help appears at once."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

import hbjax as hb
from hbjax.cli.diffusion import diffusion
from hbjax.cli.fitting import analyse
from hbjax.cli.options import (
    Cleaning,
    GroupedHelp,
    Json,
    Key,
    Overwrite,
    Paths,
    Progress,
    Reading,
    Run,
    one_line_errors,
    with_groups,
)
from hbjax.support.cache import enable_cache
from hbjax.support.files.errors import FileError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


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
    """States, rates and paths from an ensemble of single-molecule traces or particle tracks."""


app.command("fit", help="Find the states and rates of traces, or fit a given model.", cls=GroupedHelp)(
    analyse
)
app.command(
    "select", help="Compare numbers of states and populations, and print the best fit.", cls=GroupedHelp
)(analyse)
app.command()(diffusion)


@app.command(cls=GroupedHelp)
@with_groups
def inspect(
    paths: Paths,
    reading: Reading,
    cleaning: Cleaning,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(help="A .html file, or a folder, for a page on which to choose traces.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show what would be read, and what was assumed."""
    from hbjax.cli import inputs, outputs

    with one_line_errors():
        try:
            loaded = inputs.load_input(paths, reading, cleaning)
        except FileError as error:
            if error.tree and not json:
                typer.echo("\n  ".join(["Arrays:", *error.tree]))
            raise
        if out is not None:
            out = out if out.suffix.lower() in (".html", ".htm") else out / "traces.html"
            hb.report(
                out, loaded.screening or loaded.traces, title=paths[0].absolute().name, overwrite=overwrite
            )
    typer.echo(outputs.as_json(inputs.facts(loaded)) if json else inputs.describe(loaded))
    if out is not None:
        typer.echo(f"Traces: {out}", err=json)


@app.command()
def report(
    run: Run,
    out: Annotated[
        Path | None, typer.Option(help="A .html file, or a folder. [default: beside the fit]")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the HTML report of a saved fit."""
    from hbjax.cli import outputs

    saved = outputs.saved_fit(run)
    page = out or (run if run.is_dir() else saved.with_suffix(".html"))
    page = page if page.suffix.lower() in (".html", ".htm") else page / outputs.REPORT
    with one_line_errors():
        hb.report(page, hb.load(saved), title=run.absolute().name, overwrite=overwrite)
    typer.echo(f"Report: {page}")


@app.command()
def export(
    run: Run,
    target: Annotated[
        Path,
        typer.Argument(
            help="A folder for CSV, or an SMD file: .json, .json.gz or .mat for ebFRET, .hdf5 for tMAVEN."
        ),
    ],
    overwrite: Overwrite = False,
) -> None:
    """Write a saved fit for other programs."""
    from hbjax.cli import outputs

    with one_line_errors():
        write = hb.export.smd if target.suffix and not target.is_dir() else hb.export.csv
        saved = outputs.saved_fit(run)
        result = hb.load(saved)
        if target.exists() and target.samefile(saved):
            raise FileExistsError(f"{target} is the saved fit, so it is not replaced. Choose another name.")
        write(target, result, overwrite=overwrite)
    typer.echo(f"Wrote {target}")


@app.command()
def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write the results. [default: hbjax-demo]")
    ] = None,
    overwrite: Overwrite = False,
    key: Key = 0,
    progress: Progress = None,
) -> None:
    """Fit a simulated ensemble, print the result beside the truth, and write its report."""
    from hbjax.cli import outputs
    from hbjax.cli.demo import run_demo

    folder = (out or outputs.unused_folder("hbjax-demo")).expanduser()
    with one_line_errors():
        outputs.check_place(folder, outputs.file_names(), overwrite)
        fit, text = run_demo(key, progress)
        page = outputs.write_folder(folder, fit, "A simulated ensemble", overwrite)
    typer.echo(f"{text}\n\nReport: {page}")


def main() -> None:
    """Run the command line."""
    enable_cache()
    # On Windows, output that is sent to a file has a code page that lacks most characters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The matrices are tiny, so the threads of BLAS would only spin and take a core from the compiler.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Recording where each operation was traced slows every stage of a compilation.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Importing and tracing make millions of objects that last. Looking them over for garbage, as often
    # as Python would and again on the way out, is a tenth of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="hbjax")
