"""The Single-Molecule Dataset, as ebFRET and smd-matlab nest it and as tMAVEN and BIASD put it in HDF5."""

import re
from typing import Any

import numpy as np

from hbjax.support.files import hdf5
from hbjax.support.files.errors import FileError
from hbjax.support.files.source import Source
from hbjax.support.text import count
from hbjax.tables import questions
from hbjax.tables.clocks import FrameTime
from hbjax.tables.names import meaning
from hbjax.tables.options import Options
from hbjax.tables.reading import read_table
from hbjax.tables.recording import GROUPINGS, Contents, extent
from hbjax.tables.table import Table


def listed(value: Any) -> list:
    """MATLAB's list of one is its item."""
    return [value] if isinstance(value, dict | str) else list(value)


def read_series(source: Source, key: object, columns: dict[str, Any], options: Options) -> Contents:
    """One molecule from its named series. A ratio among them is kept, since it may be corrected."""
    series = {name: np.asarray(values, float) for name, values in columns.items()}
    table = Table.of_columns(f"{source}, trace {key}", f"{source.name}:{key}", series)
    return read_table(table, Options(columns=options.columns), prefer_signal=True)


def is_nested_smd(tree: Any) -> bool:
    return isinstance(tree, dict) and "data" in tree and ("columns" in tree or "types" in tree)


def read_nested_smd(source: Source, tree: dict, options: Options) -> Contents:
    parts = []
    for number, entry in enumerate(listed(tree["data"]), 1):
        values = entry["values"]
        attributes = entry.get("attr")
        if not isinstance(values, dict):
            names = [str(name) for name in np.ravel(tree["columns"])]
            values = dict(zip(names, np.array(values, float).reshape(-1, len(names)).T, strict=True))
        timed = any(meaning(name).role == "time" for name in values)
        columns = values if timed or "index" not in entry else {"time": entry["index"], **values}
        label = attributes.get("label") if isinstance(attributes, dict) else None
        part = read_series(source, label if isinstance(label, str) else number, columns, options)
        known = attributes if isinstance(attributes, dict) else {}
        parts.append(part.described({name: known[name] for name in GROUPINGS if name in known}))
    contents = Contents.joined("smd", parts)
    attributes = tree.get("attr")
    return contents.timed(
        FrameTime(attributes.get("frame_time_s") if isinstance(attributes, dict) else None, 1.0)
    )


def tmaven_groups(nodes: dict[str, Any]) -> list[str]:
    return [
        path
        for path, node in nodes.items()
        if f"{path}/data/raw".lstrip("/") in nodes and hdf5.text(node.attrs.get("format")).upper() == "SMD"
    ]


def read_tmaven(source: Source, nodes: dict[str, Any], options: Options) -> Contents:
    groups = tmaven_groups(nodes)
    parts = []
    notes = []
    for group in groups:

        def get(name: str, group: str = group) -> Any:
            node = nodes.get(f"{group}/{name}".lstrip("/"))
            return None if node is None else hdf5.read_array(source, node)

        raw, starts, stops, titles = map(
            get, ("data/raw", "tMAVEN/pre_list", "tMAVEN/post_list", "hbjax/names")
        )
        if raw.ndim != 3:
            raise FileError(
                source, f"{group}/data/raw has shape {raw.shape}, and not three axes. Save it again."
            )
        if raw.shape[2] > 2 and options.columns is None:
            choices = [questions.columns(donor=n, acceptor=n + 1) for n in range(raw.shape[2] - 1)]
            raise questions.Question(str(source), f"it has {raw.shape[2]} colours.", choices)
        names = (
            ["donor", "acceptor"]
            if raw.shape[2] == 2
            else ["Signal"]
            if raw.shape[2] == 1
            else [f"colour {c}" for c in range(raw.shape[2])]
        )
        recordings = []
        for n, frames in enumerate(raw):
            # With no crop, a trace ends where the zeros that pad it begin.
            stop = extent(frames.any(1)) if stops is None else stops[n]
            start, stop = np.clip([0 if starts is None else starts[n], stop], 0, len(frames))
            key = hdf5.text(titles[n]) if titles is not None else f"{group}/{n}" if len(groups) > 1 else n
            recordings.append(
                read_series(source, key, dict(zip(names, frames[start:stop].T, strict=True)), options)
            )
        contents = Contents.joined("smd", recordings)
        for name, path in {"class": "tMAVEN/classes", "source": "data/source_index"}.items():
            if (labels := get(path)) is not None and labels.shape == raw.shape[:1] and labels.any():
                contents = contents.each_described({name: labels})
        if cut := raw.shape[0] * raw.shape[1] - sum(map(len, contents.recordings)):
            notes.append(
                f"{source.name}: left out {count(cut, 'frame')} of padding or outside tMAVEN's crop."
            )
        parts.append(contents.timed(FrameTime(nodes[group].attrs.get("frame_time_s"), 1.0)))
    return Contents.joined("smd", parts, *notes)


def biasd_groups(nodes: dict[str, Any]) -> list[str]:
    """The group of each trace, in the order of their numbers."""
    matches = [match for path in nodes if (match := re.fullmatch(r"(trajectory (\d+))/data", path))]
    return [match[1] for match in sorted(matches, key=lambda match: int(match[2]))]


def read_biasd(source: Source, nodes: dict[str, Any], options: Options) -> Contents:
    """The groups beside a trace's series hold its conditions, as their attributes."""
    parts = []
    for group in biasd_groups(nodes):
        members = {name: nodes.get(f"{group}/data/{name}") for name in nodes[f"{group}/data"]}
        arrays = {
            name: hdf5.read_array(source, member)
            for name, member in members.items()
            if hasattr(member, "shape")
        }
        contents = read_series(source, int(group.split()[1]), arrays, options)
        for name, member in members.items():
            contents = (
                contents if member is None or name in arrays else contents.described(dict(member.attrs))
            )
        parts.append(contents)
    return Contents.joined("smd", parts)
