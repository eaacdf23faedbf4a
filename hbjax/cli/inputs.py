"""From the options for reading and clean-up to traces, and what `hbjax inspect` says of them."""

import collections
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hbjax as hb
from hbjax.cleaning.screening import looks_raw
from hbjax.cli import parsing
from hbjax.cli.conditions import read_conditions, with_conditions
from hbjax.cli.options import Cleaning, Reading
from hbjax.ensemble.pieces import origins as molecules_of
from hbjax.ensemble.traces import count_observed, observed_frames
from hbjax.io.choices import with_choices
from hbjax.io.export.frames import plain
from hbjax.io.gathering import Found
from hbjax.io.reading import read_files
from hbjax.support.checks import check_choice
from hbjax.support.text import as_text, count, figure
from hbjax.tables.options import Options
from hbjax.tables.pooling import GIVEN_LATER


class Input(NamedTuple):
    """The traces, their files, and for each trace the index of the file that it came from."""

    traces: hb.Traces
    files: list[Found]
    origins: list[int]
    screening: hb.Screening | None


def _cleaning(given: Cleaning) -> dict[str, Any]:
    """The arguments of `hb.screen` that were given."""
    chosen = {name: value for name, value in vars(given).items() if name != "clean" and value is not None}
    if chosen and given.clean is False:
        raise ValueError(
            f"--{next(iter(chosen)).replace('_', '-')} is a part of the clean-up. Drop --no-clean."
        )
    if chosen.get("background", "auto") != "auto":
        levels = parsing.numbers("--background", chosen["background"], 2)
        chosen["background"] = levels[0], levels[-1]
    for name in ("leakage", "gamma", "direct_excitation"):
        if chosen.get(name, "auto") != "auto":
            chosen[name] = parsing.numbers(f"--{name.replace('_', '-')}", chosen[name], 1)[0]
    if chosen.get("min_fret", "auto") != "auto":
        text = chosen["min_fret"]
        chosen["min_fret"] = None if text.lower() == "none" else parsing.numbers("--min-fret", text, 1)[0]
    return chosen


def load_input(paths: list[Path], given: Reading, clean_up: Cleaning, *, if_raw: bool = False) -> Input:
    """Read the files, give them their conditions, and apply any choices.

    They are cleaned if that was asked for or, with `if_raw`, if they look raw.
    """
    cleaning = _cleaning(clean_up)
    options = Options.checked(given.format, given.columns, given.encoding, given.decimal)
    table = given.conditions and read_conditions(given.conditions, options)
    dt: Any = given.dt
    if given.own_dt and dt is not None:
        raise ValueError(
            "--dt gives all files one frame time, and --own-dt keeps each one's. Drop one of them."
        )
    if table and table.has_frame_times:
        if given.own_dt or dt is not None:
            flag = "--own-dt" if given.own_dt else "--dt"
            raise ValueError(f"{table.path} gives the frame times, and so does {flag}. Drop one of them.")
        dt = GIVEN_LATER
    elif dt is None and (given.own_dt or table):
        dt = "each"
    traces, files = read_files(paths, dt, given.fret_range, options)
    origins = dict(
        zip(traces.names, (n for n, f in enumerate(files) for _ in f.contents.recordings), strict=True)
    )
    if table:
        traces = with_conditions(traces, [files[origin].path for origin in origins.values()], table)
    if given.choices:
        traces = with_choices(traces, list(given.choices))
    is_cleaned = clean_up.clean or cleaning or (clean_up.clean is None and if_raw and looks_raw(traces))
    screening = hb.screen(traces, fret_range=given.fret_range, **cleaning) if is_cleaned else None
    traces = screening.traces if screening else traces
    return Input(
        traces,
        files,
        [origins[molecule] for molecule, _ in molecules_of(traces)],
        screening,
    )


def with_emission(traces: hb.Traces, name: str | None) -> tuple[hb.Traces, Any]:
    """The frames that `--emission` fits, and their family, which is None if it was not given."""
    if name is None:
        return traces, None
    paired = {"wishart": hb.NormalWishart, "diagonal": hb.NormalGamma, "binomial": hb.BetaBinomial}
    families = paired | {
        "normal": hb.NormalGamma,
        "poisson": hb.GammaPoisson,
        "bernoulli": hb.BetaBernoulli,
        "categorical": hb.Dirichlet,
        "inverse-gamma": hb.InverseGamma,
    }
    check_choice("--emission", name, tuple(families))
    if name in paired or (name == "poisson" and traces._has_channels):
        traces = traces.intensities(total=name == "binomial")
    return traces, families[name]


def facts(loaded: Input) -> dict[str, Any]:
    """What `hbjax inspect --json` prints."""
    traces = loaded.traces
    lengths = np.asarray(traces.lengths)
    files = [
        {
            "path": str(f.path),
            "format": f.contents.format,
            "columns": f.contents.columns,
            "num_traces": len(f.contents.recordings),
            "tree": f.contents.tree,
        }
        for f in loaded.files
    ]
    return plain(
        {
            "files": files,
            "num_traces": len(traces),
            "num_frames": lengths.sum(),
            "num_missing": lengths.sum() - count_observed(traces).sum(),
            "lengths": lengths,
            "names": traces.names,
            "dt": traces.dt,
            "frame_times": traces.frame_times,
            "metadata": traces.metadata,
            "signal": traces.label,
            "has_channels": traces._has_channels,
            "quantiles": dict(
                zip(
                    ("0.01", "0.5", "0.99"),
                    np.quantile(observed_frames(traces), [0.01, 0.5, 0.99]),
                    strict=True,
                )
            ),
            "verdicts": loaded.screening.verdicts if loaded.screening else None,
            "notes": traces.notes,
        }
    )


def describe(loaded: Input) -> str:
    known = facts(loaded)
    kinds = collections.Counter((file["format"], file["columns"]) for file in known["files"])
    low, middle, high = map(figure, known["quantiles"].values())
    names, lengths = known["names"], known["lengths"]
    some = [*names[:2], "...", names[-1]] if len(names) > 3 else names
    longest = f" to {max(known['frame_times']):g}" if known["frame_times"] else ""
    lines = [
        *(
            f"Format:     {kind}, {count(number, 'file')} ({columns})"
            for (kind, columns), number in kinds.items()
        ),
        f"Traces:     {len(names):,} ({', '.join(some)})",
        f"Frames:     {known['num_frames']:,}, of which {known['num_missing']:,} are missing; "
        f"{min(lengths):,} to {max(lengths):,} a trace",
        "Frame time: " + (f"{known['dt']:g}{longest} s" if known["dt"] else "unknown"),
        f"Signal:     {known['signal']}{', with donor and acceptor' * known['has_channels']}; "
        f"median {middle}, and 98% from {low} to {high}",
    ]
    if known["metadata"]:
        lines.append(f"Recorded:   {', '.join(known['metadata'])}")
    if containers := [file for file in loaded.files if file.contents.tree]:
        lines += [
            f"Arrays of {containers[0].path.name}:",
            *(f"  {line}" for line in containers[0].contents.tree),
        ]
    return as_text(lines, known["notes"])
