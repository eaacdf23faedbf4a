"""What the command puts out: the folder that `--out` fills, and the tables that it prints when asked."""

import contextlib
import importlib
import itertools
import json
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hbjax as hb
from hbjax.fitting import Fit
from hbjax.io.export.files import GLOBAL_TABLES, GROUP_TABLES, TABLES
from hbjax.io.gathering import files_in
from hbjax.io.result_files import check_tables, is_result, results_in
from hbjax.selection.comparison import Result, best_of
from hbjax.support.devices import in_background
from hbjax.support.files.atomic import changing, check_folder, check_target
from hbjax.support.files.source import Source
from hbjax.support.text import figure, table

SAVED = "fit.h5"
REPORT = "report.html"
SUMMARY = "summary.json"
FIGURE = "jumps.png"


def as_json(values: Any) -> str:
    return json.dumps(values, indent=2, allow_nan=False)


def file_names(*, is_global: bool = False, has_groups: bool = False) -> list[str]:
    """The files that `write_folder` writes."""
    tables = TABLES + GROUP_TABLES * has_groups + GLOBAL_TABLES * is_global
    return [SAVED, REPORT, SUMMARY, *(f"{table}.csv" for table in tables)]


def check_place(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Iterable[Path | None] = ()
) -> None:
    """Refuse now what could not be written after the fit, or would replace or join one of the `inputs`."""
    check_folder(folder)
    existing = [folder / name for name in names if (folder / name).exists()]
    for given in (Path(path).expanduser() for path in inputs if path is not None):
        if given.is_dir() and folder.is_dir() and given.samefile(folder):
            advice = f"Choose another --out, such as {folder / 'results'}."
            raise FileExistsError(f"{folder} holds the inputs, so results are not written there. {advice}")
        for path, by_chance in files_in(given) if existing else ():
            # A folder or a pattern may also take in earlier results, which are no inputs.
            is_target = path.is_file() and any(map(path.samefile, existing))
            if is_target and not (by_chance and is_result(Source(path))):
                raise FileExistsError(f"{path} is an input, so it is not replaced. Choose another --out.")
    check_tables([path for path in existing if path.suffix == ".csv"], overwrite)
    for path in existing:
        check_target(path, overwrite)


def import_ahead() -> None:
    """Import what `write_folder` needs on another thread, while the fit leaves Python idle."""
    names = "h5py", "pandas", "jinja2", "matplotlib.figure", "matplotlib.backends.backend_agg"
    threading.Thread(target=lambda: list(map(importlib.import_module, names))).start()


def unused_folder(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())


@contextlib.contextmanager
def _new_result(folder: Path, result: Any, overwrite: bool) -> Iterator[Path]:
    """A hidden folder that has the summary. What it holds in the end replaces all of an earlier result."""
    with changing(folder, overwrite, results_in(folder) if overwrite else ()) as hidden:
        (hidden / SUMMARY).write_bytes(f"{as_json(hb.export.summary(result))}\n".encode())
        yield hidden
        check_tables([folder / path.name for path in hidden.glob("*.csv")], overwrite)


def write_folder(
    folder: Path, result: Result, title: str, overwrite: bool, screening: hb.Screening | None = None
) -> Path:
    """Write all results of a fit to traces, or none, and return the report's path."""
    with _new_result(folder, result, overwrite) as hidden:
        best = best_of(result)
        if np.isfinite(best.elbo):
            in_background(best.paths)  # They compile while the fit is saved and the plots are imported.
        hb.save(hidden / SAVED, result)
        hb.report(hidden / REPORT, result, title=title, screening=screening)
        if np.isfinite(best.elbo):
            hb.export.csv(hidden, result)
    return folder / REPORT


def write_diffusion(folder: Path, result: Any, overwrite: bool) -> Path:
    """Write all results of a fit to particle tracks, or none, and return the figure's path."""
    from hbjax.diffusion.switching import diffusion_of
    from hbjax.plots.style import as_png

    with _new_result(folder, result, overwrite) as hidden:
        if isinstance(best := diffusion_of(result), hb.TrackFit):
            hb.save(hidden / SAVED, best.fit)
        hb.export.csv(hidden, result)
        (hidden / FIGURE).write_bytes(as_png(lambda ax: hb.plots.jumps(result, ax=ax)))
    return folder / FIGURE


def saved_fit(run: Path) -> Path:
    return run / SAVED if run.is_dir() else run


_SURVIVING = (0.9, 0.75, 0.5, 0.25, 0.1)


def dwell_report(fit: Fit) -> str:
    """Points on each state's survival curve, and the jumps along the paths."""
    dwells = fit.dwells()
    used = np.flatnonzero(fit.states.used)
    rows: list[list[object]] = [["state", "dwells", "censored", *(f"{share:.0%}" for share in _SURVIVING)]]
    for k in used:
        of_state = dwells[dwells.state == k]
        curve = dwells.survival(int(k))
        times = [curve.time[curve.probability <= share] for share in _SURVIVING]
        censored = np.sum(of_state.left_censored | of_state.right_censored)
        rows.append([k, len(of_state), censored, *(figure(time[0]) if len(time) else "-" for time in times)])
    counts = dwells.transition_counts()
    jumps = [[f"from {i}", *("-" if i == j else counts[i, j] for j in used)] for i in used]
    unit = "frames" if fit.traces.dt is None else "seconds"
    return "\n".join(
        [
            f"Dwells along the best paths, and the {unit} after which this many still last",
            *table(rows),
            "",
            "Jumps along the best paths",
            *table([["", *(f"to {j}" for j in used)], *jumps]),
        ]
    )


def membership_report(fit: Fit) -> str:
    """The probability that each trace is in each population."""
    names = fit.traces.names or range(len(fit.traces))
    rows = [
        [name, *(f"{share:.3f}" for share in row)] for name, row in zip(names, fit.memberships, strict=True)
    ]
    return "\n".join(table([["trace", *(f"population {m}" for m in range(len(fit.populations)))], *rows]))
