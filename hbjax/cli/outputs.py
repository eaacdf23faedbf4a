"""The folder that `--out` fills."""

import importlib
import itertools
import json
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hbjax as hb
from hbjax.fitting.selection import Result, best_of
from hbjax.io.export.files import GLOBAL_TABLES, TABLES
from hbjax.support.files.atomic import check_target, write_bytes

SAVED, REPORT, SUMMARY = "fit.h5", "report.html", "summary.json"
FILES = (SAVED, REPORT, SUMMARY, *(f"{table}.csv" for table in TABLES + GLOBAL_TABLES))


def as_json(values: Any) -> str:
    return json.dumps(values, indent=2, allow_nan=False)


def check_folder(folder: Path, overwrite: bool, names: Sequence[str] = FILES) -> None:
    """Refuse now what could not be written after the fit."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out takes a folder, but {nearest} is a file. Choose another name.")
    for name in names:
        check_target(folder / name, overwrite)
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise OSError(
            f"Nothing can be written in {nearest} ({error.strerror}). Choose another --out."
        ) from None


def import_ahead() -> None:
    """Import what `write_folder` needs on another thread, while the fit leaves Python idle."""
    names = "h5py", "pandas", "jinja2", "matplotlib.figure", "matplotlib.backends.backend_agg"
    threading.Thread(target=lambda: list(map(importlib.import_module, names))).start()


def unused_folder(stem: str) -> Path:
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return next(path for path in map(Path, names) if not path.exists())


def write_summary(folder: Path, result: Any, overwrite: bool) -> None:
    write_bytes(folder / SUMMARY, f"{as_json(hb.export.summary(result))}\n".encode(), overwrite)


def write_folder(
    folder: Path, result: Result, title: str, overwrite: bool, screening: hb.Screening | None = None
) -> Path:
    """Write everything, the fit first, and return the report's path."""
    hb.save(folder / SAVED, result, overwrite=overwrite)
    write_summary(folder, result, overwrite)
    if np.isfinite(best_of(result).elbo):
        hb.export.csv(folder, result, overwrite=overwrite)
    hb.report(folder / REPORT, result, title=title, overwrite=overwrite, screening=screening)
    return folder / REPORT


def saved_fit(run: Path) -> Path:
    return run / SAVED if run.is_dir() else run
