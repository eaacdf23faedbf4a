"""`hbjax fit` and `hbjax select`, which take the same options."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated, Any

import typer

import hbjax as hb
from hbjax.cli.options import (
    NOT_CONVERGED,
    Cleaning,
    Json,
    Key,
    Overwrite,
    Paths,
    Progress,
    Reading,
    one_line_errors,
    option,
    switch,
    with_groups,
)


@dataclasses.dataclass(frozen=True)
class Output:
    """Results"""

    out: Annotated[Path | None, option("DIR", "Write the report, the fit and CSV files here.")] = None
    overwrite: Overwrite = False
    json: Json = False
    dwells: Annotated[bool, switch("--dwells", "Also show dwell times and jumps.")] = False
    memberships: Annotated[bool, switch("--memberships", "Also show each trace's population.")] = False
    check: Annotated[bool, switch("--check", "Also compare the data with simulations from the fit.")] = False


@dataclasses.dataclass(frozen=True)
class Kinetics:
    """States and rates"""

    states: Annotated[
        str | None,
        option("K", "The number of states, or a range. [default: fit finds them; select tries 1-6]"),
    ] = None
    levels: Annotated[
        str | None, option("RANKS", "Each state's level, 0 being the lowest, such as 1,0,0,1.")
    ] = None
    links: Annotated[
        str | None, option("JUMPS", "The jumps that exist: chain, such as 0-1,1to2,2to0, or find.")
    ] = None
    channels: Annotated[
        int | None, option("N", "The number of identical channels in a trace, in place of --states.")
    ] = None
    num_levels: Annotated[
        int | None, option("L", "With no --states: the number of levels, if it is known.")
    ] = None
    max_states: Annotated[int | None, option("K", "With no --states: the most states. [default: 8]")] = None
    law: Annotated[
        list[str] | None,
        option(
            "JUMP=LAW",
            "Such as 0to1=proportional:dose. Also arrhenius:NAME, eyring:NAME, bell:NAME, loglinear:NAME, "
            "fixed:RATE and same:1to0. Repeat it for other jumps. With no --states, a jump is between "
            "levels.",
        ),
    ] = None
    detailed_balance: Annotated[bool, switch("--detailed-balance", "No net flow around any cycle.")] = False


@dataclasses.dataclass(frozen=True)
class Measurement:
    """The measurement (the data decide what is not given)"""

    plain: Annotated[
        bool, switch("--plain", "The published model: clean, choose and sample only what is asked for.")
    ] = False
    emission: Annotated[
        str | None,
        option(
            "FAMILY",
            "The kind of signal: normal, poisson, bernoulli, categorical or inverse-gamma. For the "
            "intensities of donor and acceptor: wishart, diagonal, poisson or binomial. [default: normal; "
            "with no --states, photon counts are detected]",
        ),
    ] = None
    blur: Annotated[bool, switch("--blur", "Model jumps in mid-frame.")] = False
    exact_blur: Annotated[bool, switch("--exact-blur", "Allow any number of jumps in a frame.")] = False
    no_blur: Annotated[bool, switch("--no-blur", "Frames are instants.")] = False
    outliers: Annotated[bool, switch("--outliers", "Let spikes and blinks be outliers.")] = False
    no_outliers: Annotated[bool, switch("--no-outliers", "No frame is an outlier.")] = False
    noise_shape: Annotated[
        bool | None,
        switch(
            "--noise-shape/--no-noise-shape",
            "Let noise be skewed or heavy-tailed.",
        ),
    ] = None
    memory: Annotated[bool | None, switch("--memory/--no-memory", "Noise with memory, or a filter.")] = None
    offsets: Annotated[bool | None, switch("--offsets/--no-offsets", "An offset for each molecule.")] = None
    gains: Annotated[bool | None, switch("--gains/--no-gains", "A gain for each molecule.")] = None
    baseline: Annotated[bool | None, switch("--baseline/--no-baseline", "Drift and mains hum.")] = None
    static: Annotated[bool | None, switch("--static/--no-static", "Molecules that never switch.")] = None
    keep_blinks: Annotated[bool, switch("--keep-blinks", "With no --states: fit dark frames too.")] = False
    keep_constant: Annotated[bool, switch("--keep-constant", "Fit clipped and stuck values as they are.")] = (
        False
    )


@dataclasses.dataclass(frozen=True)
class Molecules:
    """How molecules differ"""

    populations: Annotated[
        str | None,
        option(
            "M",
            "The most sub-populations, or a range. [default: 1, or as many kinds as fit finds]",
        ),
    ] = None
    groups: Annotated[str | None, option("LABELS", "A group label for each PATH, such as 5nM,50nM.")] = None
    replicates: Annotated[
        str | None,
        option(
            "LABELS",
            "The movie or day of each PATH, such as mon,tue; file if each file is one; or none. [default: "
            "files that hold many molecules]",
        ),
    ] = None
    share: Annotated[
        str | None,
        option(
            "PARTS",
            "What populations or groups share, from initial,transition,emission,outliers, or none. "
            "[default: emission,outliers]",
        ),
    ] = None
    shared: Annotated[bool, switch("--shared", "One set of parameters for all traces.")] = False
    per_trace: Annotated[bool, switch("--per-trace", "Fit each trace alone, under a vague prior.")] = False
    prior: Annotated[Path | None, option("FILE", "Hold fixed the prior that ebFRET saved.")] = None
    tied: Annotated[bool, switch("--tied", "Learn the prior with beta = 2a - 1.")] = False


@dataclasses.dataclass(frozen=True)
class Computing:
    """Computing"""

    refine: Annotated[
        bool | None,
        switch("--refine/--no-refine", "Sample the exact posterior. [default: when the fit is in doubt]"),
    ] = None
    max_steps: Annotated[int, typer.Option(help="The most steps after the search.", min=1)] = 1000
    checkpoint: Annotated[
        Path | None, option("DIR", "Keep progress here, and go on from it if run again.")
    ] = None
    float64: Annotated[bool, switch("--float64", "Compute in double precision.")] = False
    key: Key = 0
    progress: Progress = None


def _pinned(flag: Any, on: bool, off: bool, name: str) -> Any:
    """The value of an option that one flag turns on and another off, or None if neither was given."""
    if on and off:
        raise ValueError(f"--{name} contradicts --no-{name}. Give one of the pair.")
    return flag if on else False if off else None


def _labels(molecules: Molecules, paths: list[Path]) -> tuple[Any, Any]:
    """The group and the replicate of each path, or None where none were given or each file is a replicate."""
    from hbjax.cli.parsing import path_labels

    replicates = None if molecules.replicates in ("file", "none") else molecules.replicates
    return path_labels("--groups", molecules.groups, len(paths)), path_labels(
        "--replicates", replicates, len(paths)
    )


def _show(selection: Any, is_compared: bool, output: Output, key: int) -> None:
    """Print the result, and the further tables that were asked for."""
    from hbjax.cli import outputs

    best = selection.best
    if output.json:
        typer.echo(outputs.as_json(hb.export.summary(selection)))
    else:
        typer.echo(f"{selection}\n\n{best}" if is_compared else best)
    further = (
        (output.dwells, outputs.dwell_report),
        (output.memberships, outputs.membership_report),
        (output.check, lambda fit: fit.predictive_check(key=key)),
    )
    for is_asked, describe in further if math.isfinite(best.elbo) else ():
        if is_asked:  # Standard output holds nothing but the JSON, if that was asked for.
            typer.echo(f"\n{describe(best)}", err=output.json)


@with_groups
def analyse(
    context: typer.Context,
    paths: Paths,
    output: Output,
    reading: Reading,
    cleaning: Cleaning,
    kinetics: Kinetics,
    measurement: Measurement,
    molecules: Molecules,
    computing: Computing,
) -> None:
    import jax

    from hbjax.cli import outputs, parsing
    from hbjax.cli.conditions import parse_laws
    from hbjax.cli.inputs import load_input, with_emission
    from hbjax.selection.measurement import EXTRAS
    from hbjax.support.devices import device_for

    if computing.float64:
        jax.config.update("jax_enable_x64", True)
    is_selecting = context.info_name == "select"
    if kinetics.channels is not None and kinetics.states is None:
        kinetics = dataclasses.replace(kinetics, states=str(kinetics.channels + 1))
    is_unknown = (kinetics.states, kinetics.levels, kinetics.links) == (None, None, None)
    is_finding = kinetics.links == "find" or (is_unknown and not is_selecting)

    with one_line_errors():
        # All that can be refused without the data is refused before they are read.
        is_held = molecules.per_trace or molecules.prior is not None
        if molecules.shared + molecules.per_trace + molecules.tied + (molecules.prior is not None) > 1:
            raise ValueError("--shared, --per-trace, --prior and --tied are different models. Choose one.")
        kind_of_blur = "exact" if measurement.exact_blur else True
        blur = _pinned(kind_of_blur, measurement.blur or measurement.exact_blur, measurement.no_blur, "blur")
        outliers = _pinned(True, measurement.outliers, measurement.no_outliers, "outliers")
        laws = parse_laws(kinetics.law) if kinetics.law else None
        pins = {"num_levels": kinetics.num_levels, "max_states": kinetics.max_states}
        pins = parsing.pins(
            pins | {"keep_blinks": measurement.keep_blinks or None}, kinetics.states, finding=is_finding
        )
        links = None if is_finding else kinetics.links
        sizes, scheme = parsing.states_and_scheme(
            kinetics.states, kinetics.levels, links, selecting=is_selecting or is_finding
        )
        copies = parsing.sizes(
            "--populations", "1" if molecules.populations is None else molecules.populations
        )
        if output.memberships and copies == [1]:
            raise ValueError("--memberships needs a mixture. Add --populations 2.")
        if is_held and (is_finding or len(sizes) > 1):
            raise ValueError("--per-trace and --prior need one number of states. Give it with --states.")
        if is_finding and kinetics.channels is not None:
            raise ValueError("--channels gives the jumps, so there are none to find. Drop --links.")
        if is_finding and measurement.plain:
            raise ValueError("--plain chooses nothing, so it needs the number of states. Add --states.")
        if is_finding and len(copies) > 1:
            raise ValueError("With no --states, --populations takes one number: the most that may be used.")
        if computing.refine and measurement.exact_blur:
            raise ValueError("--exact-blur has no variational bias for sampling to remove. Drop --refine.")
        groups, replicates = _labels(molecules, paths)
        folder = output.out and output.out.expanduser()
        if folder:
            of_global = (
                laws,
                measurement.exact_blur,
                kinetics.detailed_balance,
                kinetics.channels,
                reading.own_dt,
                reading.conditions,
            )
            names = outputs.file_names(is_global=any(of_global) or molecules.shared, has_groups=bool(groups))
            inputs = [*paths, *(reading.choices or ()), reading.conditions, molecules.prior]
            outputs.check_place(folder, names, output.overwrite, inputs)

        traces, files, origins, screening = load_input(paths, reading, cleaning, if_raw=not measurement.plain)
        if reading.conditions is not None and laws is None and traces.frame_times is None:
            raise ValueError("No law reads the conditions. Add one, such as --law 0to1=proportional:NAME.")
        traces, family = with_emission(traces, measurement.emission)
        if folder:
            outputs.import_ahead()

        arguments = [files[origin].argument for origin in origins]
        replicates = replicates and [replicates[argument] for argument in arguments]
        share = molecules.share
        options: dict[str, Any] = {
            "emission": family,
            "laws": laws,
            "detailed_balance": kinetics.detailed_balance,
            "groups": groups and [groups[argument] for argument in arguments],
            "replicates": {"file": origins, "none": False}.get(molecules.replicates or "", replicates),
            "clean": False,  # That is done, so that the report can show what was cut.
            "blur": blur,
            "outliers": outliers,
            **{part: getattr(measurement, part) for part in ("noise_shape", *EXTRAS)},
            "refine": computing.refine,
            "share": None if share is None else [] if share == "none" else parsing.items(share),
            "shared": molecules.shared,
            "tied": molecules.tied,
            "keep_constant": measurement.keep_constant,
            "max_steps": computing.max_steps,
            "checkpoint": computing.checkpoint,
            "devices": jax.local_devices(backend=device_for(traces.lengths).platform),
            "key": computing.key,
            "progress": computing.progress,
        }
        if is_finding:
            options |= pins | {"levels": scheme and scheme.levels}
            most = None if molecules.populations is None else copies[0]
            selection = hb.discover(traces, num_populations=most, **options)
        else:
            options |= {"plain": measurement.plain, "channels": kinetics.channels}
            if molecules.per_trace:
                options["prior"] = hb.default_prior(traces, sizes[0], scheme=scheme, emission=family)
            elif molecules.prior is not None:
                options["prior"] = hb.read_prior(molecules.prior, sizes[0])
            selection = hb.select(traces, sizes, num_populations=copies, scheme=scheme, **options)

        is_compared = is_selecting or is_finding or len(selection.fits) > 1
        page = None
        if folder:  # Written before anything is printed, so that a closed pipe cannot cost the fit.
            title = ", ".join(path.absolute().name for path in paths[:3]) + ", ..." * (len(paths) > 3)
            result = selection if is_compared else selection.best
            page = outputs.write_folder(folder, result, title, output.overwrite, screening)

    _show(selection, is_compared, output, computing.key)
    if page is not None:
        typer.echo(f"\nReport: {page}", err=output.json)
    if not selection.best.converged:
        raise typer.Exit(NOT_CONVERGED)
