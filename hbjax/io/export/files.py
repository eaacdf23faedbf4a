"""A fit's results as CSV files, and its traces as SMD."""

from __future__ import annotations

import functools
import gzip
import hashlib
import json
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from hbjax.diffusion.switching import is_diffusion
from hbjax.ensemble import Traces
from hbjax.fitting import Fit
from hbjax.io.export import frames, tracks
from hbjax.io.reading import check_not_input
from hbjax.io.result_files import check_tables, results_in
from hbjax.results.tables import trace_levels
from hbjax.selection.comparison import Result, best_of
from hbjax.support.files import hdf5
from hbjax.support.files.atomic import PathLike, changing, check_path, check_target, replacing, write_bytes
from hbjax.support.ratios import FRET

TABLES = ("states", "rates", "level_rates", "traces", "paths", "dwells")
GROUP_TABLES = ("contrasts",)
GLOBAL_TABLES = ("coefficients", "conditions")

# Where a cell begins, or would if a spreadsheet took semicolons or tabs for the separator.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])')


def _as_text(cell: Any) -> Any:
    """With the apostrophe that keeps a spreadsheet from running it as a formula."""
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def csv(folder: PathLike, result: Any, *, overwrite: bool = False) -> list[Path]:
    """Write a fit's tables as CSV files.

    The files are `states.csv`, `rates.csv`, `level_rates.csv`, `traces.csv`, `paths.csv` and `dwells.csv`,
    with the columns of the functions of `hb.export` that have those names. A fit with groups also has
    `contrasts.csv`, and a global fit `coefficients.csv` and `conditions.csv`. A fit to particle tracks has
    `states.csv`, with the diffusion coefficients and the occupancies, `tracks.csv` and, if the particles
    switch, `rates.csv`.

    A name that a spreadsheet would run as a formula gets an apostrophe in front, as in `'=1+1`.

    Args:
        folder: where to write. It is made if it does not exist.
        result: a `Fit`, a fit to particle tracks, or a `Selection`, which stands for its best fit.
        overwrite: whether to replace the tables of an earlier result. If not, one that exists is an error.
            Data of your own under one of these names are never replaced. After an error, no file has changed.

    Returns:
        The paths of the files.
    """
    if is_diffusion(result):
        makers = tracks.tables(result)
    else:
        fit = best_of(result)
        names = TABLES + GROUP_TABLES * bool(fit.groups) + GLOBAL_TABLES * bool(fit.covariates)
        makers = {name: functools.partial(getattr(frames, name), result) for name in names}
    folder = Path(folder).expanduser()
    targets = [folder / f"{name}.csv" for name in makers]
    for target in () if is_diffusion(result) else targets:
        check_not_input(target, best_of(result).traces)
    check_tables(targets, overwrite)
    # Tables that only the earlier result had would pass for part of this one.
    outdated = [path for path in results_in(folder) if overwrite and path.suffix == ".csv"]
    with changing(folder, overwrite, outdated) as hidden:
        for make, target in zip(makers.values(), targets, strict=True):
            table = make()
            for column in {"name", "population", "unit", "group", "against"} & set(table.columns):
                table[column] = table[column].map(_as_text)
            path = hidden / target.name
            table.to_csv(path, index=False, lineterminator="\n", encoding="utf-8", errors="replace")
    return targets


def _series(traces: Traces, fit: Fit | None) -> list[dict[str, np.ndarray]]:
    """Each trace's columns, as ebFRET names them. It numbers states from 1."""
    signals = traces.to_list()
    series = [
        frames.by_channel("fret" if traces.label == FRET else "signal", x.astype(float)) for x in signals
    ]
    if traces._has_channels:
        pairs = zip(traces._unpadded("donor"), traces._unpadded("acceptor"), series, strict=True)
        series = [
            {"donor": d.astype(float), "acceptor": a.astype(float), **columns} for d, a, columns in pairs
        ]
    if fit is not None:
        for columns, path, level in zip(series, fit.paths(), trace_levels(fit), strict=True):
            columns |= {"viterbi_state": path + 1.0} | frames.by_channel("viterbi_mean", level[path])
    return series


def _nested(traces: Traces, fit: Fit | None) -> dict[str, Any]:
    series = _series(traces, fit)
    data: list[dict[str, Any]] = []
    for n, columns in enumerate(series):
        values = np.stack(list(columns.values()), 1)
        label = traces.names[n] if traces.names else str(n)
        identity = hashlib.md5(
            label.encode(errors="replace") + values.tobytes(), usedforsecurity=False
        ).hexdigest()
        data.append(
            {
                "id": identity,
                "index": np.arange(1.0, len(values) + 1)[:, None],
                "values": values,
                "attr": {"label": label},
            }
        )
    identity = hashlib.md5("".join(entry["id"] for entry in data).encode(), usedforsecurity=False).hexdigest()
    attributes = {"signal": traces.label} | ({"frame_time_s": traces.dt} if traces.dt else {})
    return {"type": "hbjax", "id": identity, "attr": attributes, "columns": list(series[0]), "data": data}


def _write_mat(path: Path, tree: dict[str, Any]) -> None:
    import scipy.io

    fields = list(tree["data"][0])
    data = np.empty((1, len(tree["data"])), [(name, object) for name in fields])
    for n, entry in enumerate(tree["data"]):
        data[0, n] = tuple(entry.values())
    with path.open("wb") as stream:
        scipy.io.savemat(
            stream, tree | {"data": data, "columns": np.array(tree["columns"], object)}, do_compression=True
        )


def _json(tree: dict[str, Any]) -> bytes:
    """jsonlab, which ebFRET reads with, spells a missing number "_NaN_"."""
    return json.dumps(
        tree, default=lambda array: np.where(np.isnan(array), "_NaN_", array.astype(object)).tolist()
    ).encode()


def _channels_for_ratio(traces: Traces) -> list[Any]:
    """tMAVEN works the FRET out from the channels. Where it was corrected, their total is divided anew."""
    ratio = np.asarray(traces.values, float)
    if traces.donor is None:
        return [1 - ratio, ratio]
    donor = np.asarray(traces.donor, float)
    acceptor = np.asarray(traces.acceptor, float)
    total = np.where(donor + acceptor > 0, donor + acceptor, 1)
    agree = (donor + acceptor > 0) & (np.abs(acceptor / total - ratio) < 1e-5)
    return [np.where(agree, donor, total * (1 - ratio)), np.where(agree, acceptor, total * ratio)]


def _write_tmaven(path: PathLike, traces: Traces, overwrite: bool) -> None:
    mask = np.asarray(traces.mask)
    lengths = np.asarray(traces.lengths)
    values = np.asarray(traces.values, float)
    if traces.label == FRET:
        colours = _channels_for_ratio(traces)
    elif traces.donor is not None:
        colours = [traces.donor, traces.acceptor]
    else:
        colours = list(np.moveaxis(np.atleast_3d(values), -1, 0))
    inside = np.arange(mask.shape[1]) < lengths[:, None]
    raw = np.where(
        mask[..., None], np.moveaxis(np.array(colours, float), 0, -1), np.where(inside, np.nan, 0)[..., None]
    )
    now = time.ctime()
    with hdf5.created(path, overwrite) as file:
        group = file.create_group("dataset")
        group.attrs.update(
            {"format": "SMD", "date_created": now, "date_modified": now}
            | ({"frame_time_s": traces.dt} if traces.dt else {})
        )
        group.create_dataset("data/raw", data=raw, compression="gzip")
        group["data/source_index"] = group["tMAVEN/classes"] = group["tMAVEN/pre_list"] = np.zeros(
            len(raw), np.int64
        )
        group["tMAVEN/post_list"] = lengths.astype(np.int64)
        group["data"].attrs["description"] = traces.label
        group["tMAVEN"].attrs.update({"format": "tMAVEN", "date_modified": now})
        group.create_group("sources/0").attrs["source_name"] = "hbjax"
        group["sources"].attrs["source_list"] = "['hbjax']"
        if traces.names:
            group["hbjax/names"] = np.array([name.encode(errors="replace") for name in traces.names])


def smd(path: PathLike, source: Result | Traces, *, overwrite: bool = False) -> None:
    """Write traces in the single-molecule dataset (SMD) format, for ebFRET or tMAVEN.

    Missing frames are written as NaN, which ebFRET cannot fit.

    Args:
        path: the file. A name that ends in `.json`, `.json.gz` or `.mat` gets ebFRET's layout, and one in
            `.hdf5` or `.h5` gets tMAVEN's.
        source: `Traces`, a `Fit` or a `Selection`, with one frame time for all traces. With a fit, ebFRET's
            layout also gets the most probable paths, with states numbered from 1.
        overwrite: whether to replace a file that exists. If not, that is an error. A file that the
            traces were read from is never replaced.
    """
    check_path(path)
    fit = None if isinstance(source, Traces) else best_of(source)
    traces = source if isinstance(source, Traces) else best_of(source).traces
    check_not_input(path, traces)
    name = check_target(path, overwrite).name.lower()
    if traces.frame_times is not None:
        raise ValueError("An SMD file has one frame time, but these traces have several. Write them as CSV.")
    if name.endswith((".json", ".json.gz")):
        content = _json(_nested(traces, fit))
        write_bytes(path, gzip.compress(content) if name.endswith(".gz") else content, overwrite)
    elif name.endswith(".mat"):
        with replacing(path, overwrite) as partial:
            _write_mat(partial, _nested(traces, fit))
    elif name.endswith((".hdf5", ".h5")):
        _write_tmaven(path, traces, overwrite)
    else:
        raise ValueError(
            f"{path}: end the name in .json, .json.gz or .mat for ebFRET, or in .hdf5 for tMAVEN."
        )
