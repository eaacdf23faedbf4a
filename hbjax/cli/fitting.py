"""`hbjax fit` and `hbjax select`, which take the same options."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import hbjax as hb
from hbjax.cli import common
from hbjax.cli.common import switch
from hbjax.support.files.conventions import FRET_RANGE


def analyse(
    context: typer.Context,
    paths: common.Paths,
    states: Annotated[
        str | None,
        typer.Option(
            metavar="K",
            help="The number of states, or a range. [default: fit finds them; select tries 1-6]",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the report, the fit and CSV files here.")
    ] = None,
    overwrite: common.Overwrite = False,
    json: common.Json = False,
    dt: common.FrameTime = None,
    own_dt: common.OwnFrameTimes = False,
    format: common.Format = None,
    columns: common.Columns = None,
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    fret_range: common.FretRange = FRET_RANGE,
    clean: common.Clean = False,
    background: common.Background = None,
    leakage: common.Leakage = None,
    gamma: common.Gamma = None,
    min_fret: common.MinFret = None,
    max_blink: common.MaxBlink = None,
    min_frames: common.MinFrames = None,
    direct_excitation: common.DirectExcitation = None,
    binding: common.Binding = None,
    choices: common.Choices = None,
    emission: Annotated[
        str,
        typer.Option(
            metavar="FAMILY",
            help="The kind of signal: normal, poisson, bernoulli, categorical or inverse-gamma. For the "
            "intensities of donor and acceptor: wishart, diagonal, poisson or binomial.",
        ),
    ] = "normal",
    blur: Annotated[bool, switch("--blur", "Model jumps in mid-frame.")] = False,
    exact_blur: Annotated[bool, switch("--exact-blur", "Allow any number of jumps in a frame.")] = False,
    outliers: Annotated[bool, switch("--outliers", "Let spikes and blinks be outliers.")] = False,
    no_blur: Annotated[bool, switch("--no-blur", "With no --states: frames are instants.")] = False,
    no_outliers: Annotated[
        bool, switch("--no-outliers", "With no --states: no frame is an outlier.")
    ] = False,
    noise_shape: Annotated[
        bool | None,
        switch(
            "--noise-shape/--no-noise-shape",
            "Let noise be skewed or heavy-tailed. [default: when states are compared]",
        ),
    ] = None,
    num_levels: Annotated[
        int | None, typer.Option(metavar="L", help="With no --states: the number of levels, if it is known.")
    ] = None,
    max_states: Annotated[
        int | None, typer.Option(metavar="K", help="With no --states: the most states. [default: 8]")
    ] = None,
    keep_blinks: Annotated[bool, switch("--keep-blinks", "With no --states: fit dark frames too.")] = False,
    levels: Annotated[
        str | None,
        typer.Option(metavar="RANKS", help="Each state's level, 0 being the lowest, such as 1,0,0,1."),
    ] = None,
    links: Annotated[
        str | None,
        typer.Option(metavar="JUMPS", help="The jumps that exist: chain, such as 0-1,1to2,2to0, or find."),
    ] = None,
    conditions: common.Conditions = None,
    law: Annotated[
        list[str] | None,
        typer.Option(
            metavar="JUMP=LAW",
            help="Such as 0to1=proportional:dose. Also arrhenius:NAME, eyring:NAME, bell:NAME, "
            "loglinear:NAME, fixed:RATE and same:1to0. Repeat it for other jumps.",
        ),
    ] = None,
    detailed_balance: Annotated[bool, switch("--detailed-balance", "No net flow around any cycle.")] = False,
    populations: Annotated[
        str, typer.Option(metavar="M", help="The most sub-populations, or a range.")
    ] = "1",
    groups: Annotated[
        str | None, typer.Option(metavar="LABELS", help="A group label for each PATH, such as 5nM,50nM.")
    ] = None,
    replicates: Annotated[
        str | None,
        typer.Option(
            metavar="LABELS",
            help="The movie or day of each PATH, such as mon,tue, or file if each file is one.",
        ),
    ] = None,
    share: Annotated[
        str | None,
        typer.Option(
            metavar="PARTS",
            help="What populations or groups share, from initial,transition,emission,outliers, or none. "
            "[default: emission,outliers]",
        ),
    ] = None,
    shared: Annotated[bool, switch("--shared", "One set of parameters for all traces.")] = False,
    per_trace: Annotated[bool, switch("--per-trace", "Fit each trace alone, under a vague prior.")] = False,
    prior: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Hold fixed the prior that ebFRET saved.")
    ] = None,
    tied: Annotated[bool, switch("--tied", "Learn the prior with beta = 2a - 1.")] = False,
    keep_constant: Annotated[bool, switch("--keep-constant", "Fit runs of identical values.")] = False,
    refine: Annotated[
        bool | None,
        switch("--refine/--no-refine", "Sample the exact posterior. [default: when the fit is in doubt]"),
    ] = None,
    dwells: Annotated[bool, switch("--dwells", "Also show dwell times and jumps.")] = False,
    memberships: Annotated[bool, switch("--memberships", "Also show each trace's population.")] = False,
    check: Annotated[bool, switch("--check", "Also compare the data with simulations from the fit.")] = False,
    max_steps: Annotated[int, typer.Option(help="The most steps after the search.", min=1)] = 1000,
    checkpoint: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep progress here, and go on from it if run again.")
    ] = None,
    float64: Annotated[bool, switch("--float64", "Compute in double precision.")] = False,
    key: common.Key = 0,
    progress: common.Progress = None,
) -> None:
    import jax

    from hbjax.cli import outputs, parsing
    from hbjax.cli.conditions import parse_laws
    from hbjax.cli.inputs import load_input, with_emission
    from hbjax.cli.tables import dwell_report, membership_report
    from hbjax.fitting.selection import with_refined_best

    if float64:
        jax.config.update("jax_enable_x64", True)
    selecting = context.info_name == "select"
    with common.one_line_errors():
        if shared + per_trace + tied + (prior is not None) > 1:
            raise ValueError("--shared, --per-trace, --prior and --tied are different models. Choose one.")
        if ((blur or exact_blur) and no_blur) or (outliers and no_outliers):
            raise ValueError(
                "--blur and --outliers contradict --no-blur and --no-outliers. Give one of a pair."
            )
        finding = links == "find" or (not selecting and (states, levels, links) == (None, None, None))
        laws = parse_laws(law) if law else None
        if finding and (laws or exact_blur or detailed_balance):
            raise ValueError(
                "--law, --exact-blur and --detailed-balance need the states. Give them with --states."
            )
        given = {"num_levels": num_levels, "max_states": max_states, "keep_blinks": keep_blinks or None}
        pins = parsing.pins(given, states, finding=finding)
        sizes, scheme = parsing.states_and_scheme(
            states, levels, None if finding else links, selecting=selecting or finding
        )
        copies = parsing.sizes("--populations", populations)
        if memberships and copies == [1]:
            raise ValueError("--memberships needs a mixture. Add --populations 2.")
        if (per_trace or prior) and (finding or len(sizes) > 1):
            raise ValueError("--per-trace and --prior need one number of states. Give it with --states.")
        if finding and len(copies) > 1:
            raise ValueError("With no --states, --populations takes one number: the most that may be used.")
        if out is not None:
            out = out.expanduser()
            is_global = bool(laws or exact_blur or detailed_balance or own_dt or conditions)
            inputs = [*paths, *(choices or ()), conditions, prior]
            outputs.check_place(out, outputs.file_names(is_global=is_global), overwrite, inputs)
        labels = parsing.path_labels("--groups", groups, len(paths))
        days = None if replicates == "file" else parsing.path_labels("--replicates", replicates, len(paths))
        traces, files, origins, screening = load_input(context.params)
        if conditions is not None and laws is None and traces.frame_times is None:
            raise ValueError("No law reads the conditions. Add one, such as --law 0to1=proportional:NAME.")
        arguments = [files[origin].argument for origin in origins]
        traces, family = with_emission(traces, emission)
        fixed = hb.default_prior(traces, sizes[0], scheme=scheme, emission=family) if per_trace else None
        if out is not None:
            outputs.import_ahead()
        options: dict[str, Any] = {
            "key": key,
            "groups": labels and [labels[argument] for argument in arguments],
            "replicates": origins
            if replicates == "file"
            else days and [days[argument] for argument in arguments],
            "share": None if share is None else [] if share == "none" else parsing.items(share),
            "shared": shared,
            "tied": tied,
            "keep_constant": keep_constant,
            "max_steps": max_steps,
            "checkpoint": checkpoint,
            "devices": jax.local_devices(),
            "progress": progress,
        }
        if finding:
            source = context.get_parameter_source("emission")
            selection = hb.discover(
                traces,
                levels=scheme and scheme.levels,
                blur=blur if blur or no_blur else None,
                outliers=outliers if outliers or no_outliers else None,
                noise_shape=noise_shape,
                emission=None if source is None or source.name == "DEFAULT" else family,
                num_populations=copies[0],
                refine=refine,
                **pins,
                **options,
            )
        else:
            if noise_shape is not None or (len(sizes) == 1 and not selecting):
                options["noise_shape"] = bool(noise_shape)
            if refine and (laws or exact_blur or detailed_balance or traces.frame_times is not None):
                raise ValueError("The sampler has no moves for the numbers of a global fit. Drop --refine.")
            selection = hb.select(
                traces,
                sizes,
                num_populations=copies,
                emission=family,
                blur="exact" if exact_blur else blur,
                laws=laws,
                detailed_balance=detailed_balance,
                outliers=outliers,
                scheme=scheme,
                prior=fixed if prior is None else hb.read_prior(prior, sizes[0]),
                **options,
            )
            selection = with_refined_best(selection, refine, key, progress)
        best = selection.best
        compared = selecting or finding or len(selection.fits) > 1
        # Written before anything is printed, so that a closed pipe cannot cost the fit.
        page = None
        if out is not None:
            title = ", ".join(path.absolute().name for path in paths[:3]) + ", ..." * (len(paths) > 3)
            page = outputs.write_folder(out, selection if compared else best, title, overwrite, screening)
    typer.echo(
        outputs.as_json(hb.export.summary(selection))
        if json
        else f"{selection}\n\n{best}"
        if compared
        else best
    )
    if math.isfinite(best.elbo):
        # Standard output holds nothing but the JSON, if that was asked for.
        if dwells:
            typer.echo(f"\n{dwell_report(best)}", err=json)
        if memberships:
            typer.echo(f"\n{membership_report(best)}", err=json)
        if check:
            typer.echo(f"\n{best.predictive_check(key=key)}", err=json)
    if page is not None:
        typer.echo(f"\nReport: {page}", err=json)
    if not best.converged:
        raise typer.Exit(common.NOT_CONVERGED)
