"""`hbjax diffusion`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import hbjax as hb
from hbjax.cli.options import (
    NOT_CONVERGED,
    Decimal,
    Encoding,
    FrameTime,
    Json,
    Key,
    Overwrite,
    Progress,
    one_line_errors,
    switch,
)


def diffusion(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Track files, folders or patterns.")],
    states: Annotated[
        str, typer.Option(metavar="K", help="The number of states, or a range to choose from.")
    ] = "1-4",
    dt: FrameTime = None,
    pixel_size: Annotated[
        str | None, typer.Option(metavar="UM", help="Micrometres in a unit of position; one, or one an axis.")
    ] = None,
    localization_error: Annotated[
        float | None, typer.Option(metavar="UM", help="Of a spot along one axis, in micrometres. [required]")
    ] = None,
    focal_depth: Annotated[
        float | None, typer.Option(metavar="UM", help="Correct the occupancies for jumps out of this depth.")
    ] = None,
    weighting: Annotated[
        str | None,
        typer.Option(metavar="BY", help="Occupancy as a share of jumps or tracks. [default: jumps]"),
    ] = None,
    max_gap: Annotated[
        int | None, typer.Option(help="Leave out jumps over more missed frames. [default: 5]", min=0)
    ] = None,
    switching: Annotated[bool, switch("--switching", "Let tracks switch state, and find the rates.")] = False,
    hierarchical: Annotated[bool, switch("--hierarchical", "With --switching: let tracks differ.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the figure and CSV files here.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
    dimensions: Annotated[
        int | None, typer.Option(help="How many of x, y and z to use. [default: x and y]")
    ] = None,
    columns: Annotated[
        str | None,
        typer.Option(metavar="ROLES", help="What the columns hold, such as track,frame,-,x,y or track=id."),
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    key: Key = 0,
    progress: Progress = None,
) -> None:
    """Find the diffusion coefficients and occupancies in particle tracks."""
    from hbjax.cli import outputs, parsing
    from hbjax.diffusion.switching import diffusion_of

    given = {"focal_depth": focal_depth, "weighting": weighting, "max_gap": max_gap}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    with one_line_errors():
        if switching and options:
            raise ValueError(
                f"--{next(iter(options)).replace('_', '-')} does not apply with --switching. Drop it."
            )
        if hierarchical and not switching:
            raise ValueError("--hierarchical is a kind of switching model. Add --switching.")
        sizes = parsing.sizes("--states", states)
        pixels = None if pixel_size is None else parsing.numbers("--pixel-size", pixel_size, 3)
        if out is not None:
            names = [
                outputs.SUMMARY,
                outputs.FIGURE,
                "states.csv",
                "tracks.csv",
                *[outputs.SAVED, "rates.csv"] * switching,
            ]
            out = out.expanduser()
            outputs.check_place(out, names, overwrite, paths)
        tracks = hb.read_tracks(
            paths,
            dt=dt,
            pixel_size=pixels[0] if pixels and len(pixels) == 1 else pixels,
            dimensions=dimensions,
            columns=columns,
            encoding=encoding,
            decimal=decimal,
        )
        if localization_error is None:
            raise ValueError(
                "Give the localisation error in micrometres, as --localization-error. It may be 0."
            )
        options |= {"localization_error": localization_error, "key": key}
        model = hb.models.brownian_mixture
        several = len(sizes) > 1
        run: Any = model.select if several else model.fit
        if switching:
            run = hb.select_tracks if several else hb.fit_tracks
            options |= {"shared": not hierarchical, "progress": progress}
        result = run(tracks, sizes if several else sizes[0], **options)
        summary = hb.export.summary(result)
        figure = None if out is None else outputs.write_diffusion(out, result, overwrite)
    compared = f"{result}\n\n" if several else ""
    typer.echo(outputs.as_json(summary) if json else f"{compared}{diffusion_of(result)}")
    if figure is not None:
        typer.echo(f"\nFigure: {figure}", err=json)
    if not summary["converged"]:
        raise typer.Exit(NOT_CONVERGED)
